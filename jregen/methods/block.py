"""What a method is fed: consecutive draws of several chains, side by side."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jregen._compile import unrolling
from jregen.results.forms import Sum

UNROLLED = 32
"""Loops this short are written out, so that XLA fuses them. Block lengths are multiples of it."""


class Block(NamedTuple):
    """Draws with time on the first axis and chains on the last. Axes of length 1 broadcast.

    A row that is not `live` is padding, or lies outside the cycles that were asked for. Its z is
    zero and so is its weight, except for the move that closes a run of whole cycles, which has
    weight 1. Its values and durations are arbitrary.
    """

    values: Float[Array, "time column lane"]
    weights: Float[Array, "time 1 lane"]
    atoms: Int[Array, "time 1 lane"] | None  # None: all are 0
    durations: Float[Array, "time 1 lane"] | None  # None: all are 1
    coins: Float[Array, "time 1 lane"] | None  # uniform; a coin comes up if it is below the weight
    live: Bool[Array, "time 1 #lane"]
    first: Bool[Array, "time 1 #lane"]  # marks draw 0 of a chain
    length: Int[Array, ""]  # the rows from here on are padding
    z: Sum = None  # type: ignore[assignment]  # set before any method sees the block

    def weights_of(self, atom: int) -> Float[Array, "time 1 lane"]:
        """The weights of one regeneration sequence."""
        return jnp.where((0 if self.atoms is None else self.atoms) == atom, self.weights, 0)

    def flips(self, chances: Float[Array, "time 1 lane"]) -> Bool[Array, "time 1 lane"]:
        """Whether each draw's coin comes up. All methods of a run see the same coins."""
        assert self.coins is not None
        return self.coins < chances

    def zeros(self) -> Float[Array, "1 lane"]:
        """One zero per lane."""
        return jnp.zeros((1, self.values.shape[-1]), self.values.dtype)

    def zero_sum(self, *leading: int) -> Sum:
        """An empty linear sum per lane."""
        x = jnp.zeros((*leading, *self.values.shape[1:]), self.values.dtype)
        return Sum(x, x[..., :1, :])


def in_pieces(rows: Any) -> Any:
    """A long block, which has one lane, as short pieces in many; a short block as it is.

    Every pass over a long block goes through here, so that XLA transposes each array only once.
    """

    def one(part: Array) -> Array:
        return jnp.moveaxis(part.reshape(-1, UNROLLED, *part.shape[1:-1]), 0, -1)

    return jax.tree.map(one, rows) if is_long(rows) else rows


def from_pieces(pieces: Any) -> Any:
    """The long block that `in_pieces` cut up."""
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0).reshape(-1, *x.shape[1:-1], 1), pieces)


def over_pieces(reduce: Callable, parts: Any) -> Any:
    """The pieces' results, reduced to one lane."""
    return jax.tree.map(lambda part: reduce(part, axis=-1, keepdims=True), parts)


def is_long(rows: Any) -> bool:
    """Whether these rows are a tile of a stored path, and not a few draws of many chains."""
    return len(jax.tree.leaves(rows)[0]) > UNROLLED


def total(rows: Any, term: Callable[[Any], Any] = lambda row: row) -> Any:
    """The sum over time of `term(row)`. Rows and terms are arrays, or pytrees of them."""
    sums = _fold(jnp.add, in_pieces(rows), term)
    return over_pieces(jnp.sum, sums) if is_long(rows) else sums


def largest(rows: Any, term: Callable[[Any], Any] = lambda row: row) -> Any:
    """The same for the maximum, of terms that are never negative."""
    most = _fold(jnp.maximum, in_pieces(rows), term)
    return over_pieces(jnp.max, most) if is_long(rows) else most


def _fold(combine: Callable, rows: Any, term: Callable[[Any], Any]) -> Any:
    """Combine the terms of a few rows, from zero. Applied to all at once they would be stored."""

    def step(so_far: Any, row: Any) -> tuple[Any, None]:
        return jax.tree.map(combine, so_far, term(row)), None

    like = jax.eval_shape(lambda every: term(jax.tree.map(lambda x: x[0], every)), rows)
    return jax.lax.scan(step, jax.tree.map(jnp.zeros_like, like), rows, unroll=unrolling())[0]
