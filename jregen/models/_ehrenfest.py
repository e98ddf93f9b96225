"""The Ehrenfest urn."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jregen._chain import AbstractChain, Move, Traits
from jregen._validation import whole_number
from jregen.finite import FiniteChain
from jregen.finite._matrices import check_size
from jregen.random import Noise


class Ehrenfest(AbstractChain):
    """The number of balls in one of two urns, when a random ball changes urn at each step.

    It has period 2, and is the example of Calvin and Nakayama (1997). It starts from its binomial
    stationary law and observes the state. Every state is an atom of weight 1.

    Args:
        size: The number of balls, so the states are 0 to `size`.
    """

    size: int = eqx.field(static=True)

    def __init__(self, size: int = 8) -> None:
        self.size = whole_number("size", size, least=1)

    @property
    def chain(self) -> FiniteChain:
        """The same chain as a matrix, for exact answers and other minorizations."""
        check_size(self.size + 1)
        down = np.arange(1, self.size + 1) / self.size
        return FiniteChain(np.diag(down, -1) + np.diag(down[::-1], 1))

    @property
    def mean(self) -> float:
        """The exact mean, size / 2."""
        return self.size / 2

    @property
    def tavc(self) -> float:
        """The exact σ², size (size - 1) / 4."""
        return self.size * (self.size - 1) / 4

    def init(self, key: PRNGKeyArray, /) -> Int[Array, ""]:
        return jax.random.bernoulli(key, shape=(self.size,)).sum(dtype=jnp.int32)

    def noise(self, draw: Noise, /) -> Array:
        return draw.uniform()

    def step(self, state: Int[Array, ""], noise: Array, /) -> tuple[Array, Move]:
        # The less likely move takes the draws near 0, so a chance of 0 survives rounding.
        outward = noise * self.size < jnp.minimum(state, self.size - state)
        new = jnp.where(outward == (2 * state < self.size), state - 1, state + 1)
        return new, Move(1.0, new)

    def traits(self) -> Traits:
        return Traits(atoms=self.size + 1, stationary=True)
