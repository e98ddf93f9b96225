"""Draws, as a whole path and as the segments that a method is fed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from jregen._xla import namespace
from jregen.random import _streams as streams
from jregen.random._words import Word
from jregen.sums._centring import Centring
from jregen.sums._forms import PerLane, Sum

Marks = Bool[Array, "time 1 #lane"]
Seeds = UInt32[Array, "4 lane"]


def row_numbers(rows: Array) -> Int[Array, "time 1 1"]:
    return jnp.arange(len(rows), dtype=jnp.int32)[:, None, None]


class Draws(NamedTuple):
    """One path, with all its floats in one dtype. The drivers add axes for chains or lanes."""

    values: Float[Array, "n *column"]
    weights: Float[Array, " n"] | Any  # None: there are none
    atoms: Int[Array, " n"] | None
    durations: Float[Array, " n"] | None

    def rows(self, since: int, until: int) -> "Draws":
        """A stretch of the path."""
        return jax.tree.map(lambda x: x[since:until], self)


class Segment(NamedTuple):
    """Consecutive draws, with time on the first axis and lanes on the last.

    A row that is not `live` is padding, or lies outside the cycles that were asked for. Its z is
    zero and so is its weight, except for the move that closes a run of whole cycles, which has
    weight 1. Its values and durations are arbitrary.
    """

    values: Float[Array, "time column lane"]
    weights: Float[Array, "time 1 lane"] | Any  # None: there are none
    atoms: Int[Array, "time 1 lane"] | None  # None: all are 0
    durations: Float[Array, "time 1 lane"] | None  # None: all are 1
    coins: Float[Array, "time 1 lane"] | None  # uniform; a coin comes up if it is below the weight
    live: Marks
    first: Marks  # marks draw 0 of a chain
    length: Int[Array, "*lane"]  # the rows from here on are padding
    z: Sum = None  # type: ignore[assignment]  # set before any method sees the segment

    @staticmethod
    def of(
        draws: Draws, seeds: Seeds | None, earlier: Word, length: Int[Array, "*lane"]
    ) -> "Segment":
        """The first `length` of these rows, which follow `earlier` draws of their chain."""
        rows = row_numbers(draws.values)
        live = rows < length
        first = live & (rows == 0) & earlier.is_zero()
        weights = None if draws.weights is None else jnp.where(live, draws.weights, 0)
        coins = None if seeds is None else streams.coins(seeds, earlier.plus(rows))
        return Segment(*draws._replace(weights=weights), coins, live, first, length)

    def centred(self, centring: Centring) -> "Segment":
        """The segment with its z."""
        return self._replace(z=centring.z(self.values, self.durations, self.live))

    def rows(self) -> Int[Array, "time 1 1"]:
        return row_numbers(self.values)

    def weights_of(self, atom: int) -> Float[Array, "time 1 lane"]:
        """The weights of one regeneration sequence."""
        return jnp.where((0 if self.atoms is None else self.atoms) == atom, self.weights, 0)

    def flips(self, chances: Float[Array, "time 1 lane"]) -> Marks:
        """Whether each draw's coin comes up. All methods of a run see the same coins."""
        assert self.coins is not None
        return self.coins < chances

    def zeros(self) -> PerLane:
        return namespace(self.values).zeros((1, self.values.shape[-1]), self.values.dtype)

    def zero_sum(self, *leading: int) -> Sum:
        x = namespace(self.values).zeros((*leading, *self.values.shape[1:]), self.values.dtype)
        return Sum(x, x[..., :1, :])

    def after(self, recent: PyTree, rows: PyTree) -> tuple[Any, Any]:
        """Some remembered rows followed by the segment's, and as many to remember next."""

        def join(old: Array, new: Array) -> Array:
            return jnp.concatenate([old, jnp.broadcast_to(new, (len(new), *old.shape[1:]))])

        def last(old: Array, both: Array) -> Array:
            return lax.dynamic_slice_in_dim(both, self.length, len(old))

        joined = jax.tree.map(join, recent, rows)
        return joined, jax.tree.map(last, recent, joined)
