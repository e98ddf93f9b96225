"""The (s, S) inventory."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jregen._chain import AbstractChain
from jregen._validation import parameter, require, whole_number
from jregen.finite import FiniteChain
from jregen.finite._matrices import check_size
from jregen.random import Noise


class Inventory(AbstractChain):
    """Stock that falls by a random demand, and is refilled to S when it would be s or less.

    It observes the stock, starts full, and regenerates whenever it is full. If demand is never 0,
    cycles are bounded although the chain need never reach its steady state exactly (Andradóttir,
    Calvin and Glynn 1995, section 5). The position is the index of the stock, stock - s - 1.

    Args:
        reorder: The level s, which may be negative for backlogs.
        capacity: The level S, above s.
        demand: The chances of a demand of 0, 1, 2, … in one step.
    """

    reorder: int = eqx.field(static=True)
    capacity: int = eqx.field(static=True)
    demand: Float[Array, " amounts"]
    _by_chance: Int[Array, " amounts"]
    _cumulative: Float[Array, " amounts"]

    def __init__(
        self,
        reorder: int = 2,
        capacity: int = 10,
        demand: Float[ArrayLike, " amounts"] | tuple[float, ...] = (0.0, 0.4, 0.3, 0.2, 0.1),
    ) -> None:
        self.reorder = whole_number("reorder", reorder, least=-(2**24))
        self.capacity = whole_number("capacity", capacity, least=self.reorder + 1)
        self.demand = parameter("demand", demand)
        message = "demand must list the chances of 0, 1, 2, …, none negative and with a sum of 1."
        require(self.demand.ndim == 1, message)
        require(self.valid(), message)
        # Small chances come first, where uniform draws are finest.
        self._by_chance = self.demand.argsort().astype(np.int32)
        self._cumulative = self.demand[self._by_chance].cumsum() / self.demand.sum()

    @property
    def chain(self) -> FiniteChain:
        """The same chain as a matrix. Its labels are the stocks s + 1 to S."""
        size, demand = self.capacity - self.reorder, np.asarray(self.demand, np.float64)
        check_size(size)
        matrix = np.zeros((size, size))
        for index, row in enumerate(matrix):
            met = demand[: index + 1]
            row[index - np.arange(len(met))] = met
            row[-1] += demand[index + 1 :].sum()
        return FiniteChain(matrix / demand.sum(), range(self.reorder + 1, self.capacity + 1))

    @property
    def mean(self) -> float:
        """The exact mean stock."""
        return self.chain.mean()

    @property
    def tavc(self) -> float:
        """The exact σ²."""
        return self.chain.tavc()

    def init(self, key: PRNGKeyArray, /) -> Int[Array, ""]:
        return jnp.int32(self._full)

    def noise(self, draw: Noise, /) -> Int[Array, ""]:
        method = "compare_all" if len(self.demand) <= 32 else "scan_unrolled"
        place = jnp.searchsorted(self._cumulative[:-1], draw.uniform(), "right", method=method)
        return jnp.asarray(self._by_chance)[place]

    def step(self, state: Int[Array, ""], noise: Int[Array, ""], /) -> tuple[Array, Array]:
        new = jnp.where(noise > state, self._full, state - noise)
        return new, (new == self._full).astype(float)

    def observe(self, position: Int[Array, ""], /) -> Int[Array, ""]:
        return position + self.reorder + 1

    def valid(self) -> Bool[ArrayLike, ""]:
        return (self.demand >= 0).all() & (abs(self.demand.sum() - 1) <= 1e-5)

    @property
    def _full(self) -> int:
        return self.capacity - self.reorder - 1
