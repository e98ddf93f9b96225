"""Any chain with its weights scaled down."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from jregen._chain import AbstractChain, Traits, Weighting
from jregen._validation import parameter, require
from jregen._wrapper import AbstractWrapper, Step
from jregen.random import Noise


class Thinned(AbstractWrapper):
    """`chain` with every weight multiplied by `epsilon`, which is again a valid minorization.

    The path, the mean and σ² are unchanged. `epsilon` is an array, so a sweep compiles once.
    """

    chain: AbstractChain
    epsilon: Float[Array, ""]

    def __init__(self, chain: AbstractChain, epsilon: Float[ArrayLike, ""]) -> None:
        self.chain, self.epsilon = chain, parameter("epsilon", epsilon)
        require(isinstance(self.chain, AbstractChain), "Thinned takes a chain, then epsilon.")
        require(self.valid(), f"epsilon must be between 0 and 1, but is {self.epsilon}.")

    def init(self, key: PRNGKeyArray, /) -> PyTree:
        return self.chain.init(key)

    def noise(self, draw: Noise, /) -> PyTree:
        return self.chain.noise(draw)

    def _wrapped_step(self, state: Any, noise: Any, /) -> Step:
        state, move, signals = self.chain._signalling_step(state, noise)
        require(move.weight is not None, "Thinned needs a chain whose step reports a weight.")
        weight = jnp.asarray(move.weight)
        # A weight out of range must not be scaled into it.
        most = 1 if self._weighting().bounded else jnp.inf
        sound = (weight >= 0) & (weight <= most)
        weight = jnp.where(sound, self.epsilon * weight, weight)
        return state, move._replace(weight=weight), signals

    def position(self, state: Any, /) -> PyTree:
        return self.chain.position(state)

    def observe(self, position: Any, /) -> PyTree:
        return self.chain.observe(position)

    def traits(self) -> Traits:
        return self.chain.traits()

    def _weighting(self) -> Weighting:
        return self.chain._weighting()

    def valid(self) -> Bool[ArrayLike, ""]:
        return (self.epsilon >= 0) & (self.epsilon <= 1) & self.chain.valid()
