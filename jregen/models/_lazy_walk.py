"""The lazy walk on N states."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jregen._chain import AbstractChain, Traits
from jregen._validation import whole_number
from jregen.finite import FiniteChain
from jregen.finite._matrices import check_size
from jregen.random import Noise

_MOST_STATES = 2**24


class LazyWalk(AbstractChain):
    """Stay with chance 1/2, or else move to any other state with equal chances.

    This is Example 2 of Andradóttir, Calvin and Glynn (1995). The weights are those of the uniform
    φ, which is the best: 1 for a move and 1 / (N - 1) for a stay. It starts from its uniform
    stationary law and observes the state.

    Args:
        size: The number N of states, 0 to N - 1; at most 2²⁴.
    """

    size: int = eqx.field(static=True)

    def __init__(self, size: int = 10) -> None:
        self.size = whole_number("size", size, least=2)
        if self.size > _MOST_STATES:
            raise ValueError(f"size must be at most {_MOST_STATES:,}, but is {self.size:,}.")

    @property
    def chain(self) -> FiniteChain:
        """The same chain as a matrix, for exact answers and other minorizations."""
        check_size(self.size)
        return FiniteChain(np.where(np.eye(self.size), 0.5, 0.5 / (self.size - 1)))

    @property
    def mean(self) -> float:
        """The exact mean, (N - 1) / 2."""
        return (self.size - 1) / 2

    @property
    def rate(self) -> float:
        """The exact regeneration rate, N / (2 (N - 1))."""
        return self.size / (2 * (self.size - 1))

    @property
    def tavc(self) -> float:
        """The exact σ². The correlation at lag k is (1 - rate)ᵏ."""
        return (self.size**2 - 1) / 12 * (2 / self.rate - 1)

    def init(self, key: PRNGKeyArray, /) -> Int[Array, ""]:
        return jax.random.randint(key, (), 0, self.size, jnp.int32)

    def noise(self, draw: Noise, /) -> Int[Array, ""]:
        # A remainder of 32 bits would favour small offsets when N is large, so 8 more follow.
        others, high, low = np.uint32(self.size - 1), draw.bits(), draw.bits()
        offset = (((high % others) << 8) | (low >> 24)) % others
        return ((low & 1) * (1 + offset)).astype(jnp.int32)

    def step(self, state: Int[Array, ""], noise: Int[Array, ""], /) -> tuple[Array, Array]:
        return (state + noise) % self.size, jnp.where(noise > 0, 1.0, 1 / (self.size - 1))

    def traits(self) -> Traits:
        return Traits(stationary=True)
