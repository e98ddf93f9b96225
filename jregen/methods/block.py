"""What a method is fed: consecutive draws of several chains, side by side."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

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


def total(rows: Any, term: Callable[[Any], Any] = lambda row: row) -> Any:
    """The sum over time of `term(row)`. Rows and terms are arrays, or pytrees of them."""
    return _over_time(jnp.add, jnp.sum, rows, term)


def largest(rows: Any, term: Callable[[Any], Any] = lambda row: row) -> Any:
    """The same for the maximum, of terms that are never negative."""
    return _over_time(jnp.maximum, jnp.max, rows, term)


def reduce_time(reduce: Callable, rows: Any) -> Any:
    """`reduce` over time, as the last axis: XLA is slow on the first when the others are short."""
    return jax.tree.map(
        lambda x: reduce(x.reshape(len(x), -1).T, axis=1).reshape(x.shape[1:]), rows
    )


def _over_time(combine: Callable, reduce: Callable, rows: Any, term: Callable) -> Any:
    """XLA fuses `term` into a written-out loop; applied to whole blocks it would be stored."""
    length = len(jax.tree.leaves(rows)[0])
    if length > UNROLLED:
        parts = math.gcd(length, UNROLLED)
        folded = jax.tree.map(lambda x: x.reshape(parts, -1, *x.shape[1:]), rows)
        return reduce_time(reduce, _over_time(combine, reduce, folded, term))

    def step(so_far: Any, row: Any) -> tuple[Any, None]:
        return jax.tree.map(combine, so_far, term(row)), None

    like = jax.eval_shape(lambda every: term(jax.tree.map(lambda x: x[0], every)), rows)
    return jax.lax.scan(step, jax.tree.map(jnp.zeros_like, like), rows, unroll=True)[0]
