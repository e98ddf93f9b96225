"""A chain that is built on another."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jregen._chain import AbstractChain, Move, Signals

Step = tuple[PyTree, Move, Signals | None]


class AbstractWrapper(AbstractChain):
    """A chain built on the steps of another, whose signals it passes on."""

    @abc.abstractmethod
    def _wrapped_step(self, state: Any, noise: Any, /) -> Step:
        """The next state and the move, with the signals of the inner chain."""

    def step(self, state: Any, noise: Any, /) -> tuple[PyTree, Move]:
        return self._wrapped_step(state, noise)[:2]

    def _signalling_step(self, state: Any, noise: Any, /) -> Step:
        if type(self).step is not AbstractWrapper.step:  # a subclass has its own
            return super()._signalling_step(state, noise)
        return self._wrapped_step(state, noise)


class AbstractReweighted(AbstractWrapper):
    """`chain` with weights and atoms that are a costly function of both ends of its moves.

    The drivers take a segment of its steps first, and weigh them afterwards. The loop of the steps
    is then that of `chain`, and so is rounded alike.
    """

    chain: eqx.AbstractVar[AbstractChain]

    @abc.abstractmethod
    def _weigh(self, old: Any, new: Any, /) -> tuple[Float[Array, ""], Int[Array, ""]]:
        """The weight and the atom of the move between two states."""

    def _wrapped_step(self, state: Any, noise: Any, /) -> Step:
        new, move, signals = self.chain._signalling_step(state, noise)
        # Work that XLA shared between the weight and the step could be rounded otherwise.
        ends = lax.optimization_barrier(jax.tree.map(jnp.asarray, (state, new)))
        return new, Move(*self._weigh(*ends), move.duration), signals
