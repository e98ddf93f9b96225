"""A chain that is built on another."""

import abc
from typing import Any

from jaxtyping import PyTree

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
