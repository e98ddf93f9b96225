"""The quadratic form Σ K_jk z_j z_k, with K_jk the product of 1 − w_i over j < i ≤ k.

Both scans only multiply and add, so they cannot underflow into a division by zero. A stretch of
draws reduces to a `Summary`, and summaries merge, so stretches can run side by side.

Rounding 1 − w costs a few ulps within a short stretch, but over a million draws it would distort
a weight of 1e-7 beyond recognition in float32. So each stretch tracks the chance `lost` that it
regenerates, which is accurate however small, and the discounts of stretches add in log space.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jregen._fastmath import log_complement
from jregen.methods.block import UNROLLED, total
from jregen.results.forms import Form, Sum, Timed, pair

Weights = Float[Array, "time 1 lane"]
PerLane = Float[Array, "1 lane"]


class End(NamedTuple):
    """The draws of a stretch, each discounted to one of its ends."""

    z: Sum  # by K
    squared: Timed  # the durations, by K²

    def plus(self, other: "End") -> "End":
        return jax.tree.map(jnp.add, self, other)

    def kept(self, keep: PerLane) -> "End":
        """Discounted further, by `keep`."""
        return End(self.z * keep, Timed(self.squared.value * (keep * keep), 1))

    def change(self, lost: PerLane) -> "End":
        """What a discount of 1 − `lost` adds. Unlike `kept`, it does not round a tiny chance."""
        return End(self.z * -lost, Timed(self.squared.value * (lost * (lost - 2)), 1))

    def times(self, other: "End", full: bool) -> "Forms":
        return Forms(
            pair(self.z, other.z, full), Timed(self.squared.value * other.squared.value, 2)
        )


class Forms(NamedTuple):
    """The quadratic forms of a stretch."""

    cross: Form  # Σ K z z
    squares: Timed  # Σ K² d d, for the degrees of freedom

    def plus(self, other: "Forms", times: int = 1) -> "Forms":
        return jax.tree.map(lambda a, b: a + times * b, self, other)


class Summary(NamedTuple):
    """All that the rest of a path needs to know about a stretch of it."""

    log_keep: PerLane  # Σ log(1 − w)
    lost: PerLane  # 1 − exp(log_keep)
    head: End  # discounted back to the draw before the stretch
    tail: End  # discounted on to its last draw
    forms: Forms


def merge(early: Summary, late: Summary) -> Summary:
    """The summary of one stretch followed by another. This is associative."""
    tail, forms = additions(early.tail, late)
    log_keep = early.log_keep + late.log_keep
    head = early.head.plus(late.head.kept(jnp.exp(early.log_keep)))
    return Summary(
        log_keep, -jnp.expm1(log_keep), head, early.tail.plus(tail), early.forms.plus(forms)
    )


def additions(tail: End, late: Summary) -> tuple[End, Forms]:
    """What a further stretch adds to the tail and to the forms of a path with this tail."""
    across = tail.times(late.head, late.forms.cross.full)
    return late.tail.plus(tail.change(late.lost)), late.forms.plus(across, 2)


def nothing(columns: Float[Array, "column lane"], full: bool) -> tuple[End, Forms]:
    """The end and the forms of no draws."""
    zero = jnp.zeros_like(columns[:1])
    end = End(Sum(jnp.zeros_like(columns), zero), Timed(zero, 1))
    return end, end.times(end, full)


def forward(z: Sum, weights: Weights, carried: Sum | None, full: bool) -> Summary:
    """Summarise from the first draw on. A regeneration keeps the `carried` draws before it."""

    def step(kept: Array, head: End, tail: End, forms: Forms, row: _Row) -> tuple[End, End, Forms]:
        past = tail.kept(row.keep)
        if row.saved is not None:
            past = past.plus(row.saved)
        tail = past.plus(row.draw)
        head = head.plus(row.draw.kept(kept * row.keep))
        return head, tail, forms.plus(row.draw.times(past.plus(tail), full))

    return _run(step, z, weights, carried, full, reverse=False)


def reverse(z: Sum, weights: Weights, carried: Sum | None, full: bool) -> Summary:
    """The same summary, from the last draw back."""

    def step(kept: Array, head: End, tail: End, forms: Forms, row: _Row) -> tuple[End, End, Forms]:
        future = head.plus(row.draw)
        forms = forms.plus(row.draw.times(head.plus(future), full))
        tail = tail.plus(row.draw.kept(kept))
        if row.saved is not None:
            forms = forms.plus(row.saved.times(future, full), 2)
            tail = tail.plus(row.saved.kept(kept))
        return future.kept(row.keep), tail, forms

    return _run(step, z, weights, carried, full, reverse=True)


def summarise(z: Sum, weights: Weights, carried: Sum | None, full: bool) -> Summary:
    """A short block by the forward scan; a long one by reverse scans of its pieces, in lanes."""
    if len(weights) <= UNROLLED:
        return forward(z, weights, carried, full)
    lanes = z.x.shape[-1]

    def into_lanes(rows: Array) -> Array:
        rows = jnp.broadcast_to(rows, (*rows.shape[:2], lanes))
        pieces = rows.reshape(-1, UNROLLED, *rows.shape[1:]).transpose(1, 2, 0, 3)
        return pieces.reshape(UNROLLED, rows.shape[1], -1)

    def out_of_lanes(part: Array) -> Array:
        return jnp.moveaxis(part.reshape(*part.shape[:-1], -1, lanes), -2, 0)

    pieces = reverse(*jax.tree.map(into_lanes, (z, weights, carried)), full)
    return _merge_all(jax.tree.map(out_of_lanes, pieces))


class _Row(NamedTuple):
    draw: End
    keep: PerLane
    saved: End | None  # what a regeneration here leaves of the past


def _run(
    step: Callable, z: Sum, weights: Weights, carried: Sum | None, full: bool, *, reverse: bool
) -> Summary:
    def one_draw(state: tuple, inputs: tuple[Sum, PerLane, Sum | None]) -> tuple[tuple, None]:
        (kept, lost, *sums), (draw, weight, before) = state, inputs
        saved = before and End(before * weight, Timed(before.d * (weight * (2 - weight)), 1))
        row = _Row(End(draw, Timed(draw.d, 1)), 1 - weight, saved)
        return (kept * row.keep, lost * row.keep + weight, *step(kept, *sums, row)), None

    end, forms = nothing(z.x[0], full)
    start = (end.z.d + 1, end.z.d, end, end, forms)
    unroll = len(weights) <= UNROLLED
    last, _ = lax.scan(one_draw, start, (z, weights, carried), reverse=reverse, unroll=unroll)
    return Summary(log_complement(last[1]), *last[1:])


def _merge_all(pieces: Summary) -> Summary:
    """Merge summaries stacked on a leading axis, by a reverse scan over their heads."""

    def step(later: tuple[End, PerLane], piece: tuple) -> tuple[tuple, tuple]:
        head, log_keep, lost = piece
        return (later[0].plus(head.plus(later[0].change(lost))), later[1] + log_keep), later

    rows = (pieces.head, pieces.log_keep, pieces.lost)
    start = jax.tree.map(lambda part: jnp.zeros_like(part[0]), rows[:2])
    (head, log_keep), (later_head, later_log_keep) = lax.scan(step, start, rows, reverse=True)
    forms = pieces.forms.plus(pieces.tail.times(later_head, pieces.forms.cross.full), 2)
    tail, forms = total((pieces.tail.kept(jnp.exp(later_log_keep)), forms))
    return Summary(log_keep, -jnp.expm1(log_keep), head, tail, forms)
