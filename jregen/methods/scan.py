"""The quadratic form Σ K_jk z_j z_k, with K_jk the product of 1 − w_i over j < i ≤ k.

Both scans only multiply and add, so they cannot underflow into a division by zero. A stretch of
draws reduces to a `Summary`, and summaries merge, so stretches can run side by side.

Rounding 1 − w costs a few ulps within a short stretch, but over a million draws it would distort
a weight of 1e-7 beyond recognition in float32. So each stretch tracks the chance `lost` that it
regenerates, which is accurate however small, and the discounts of stretches add in log space.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jregen._compile import computed_once, unrolling
from jregen._fastmath import log_complement
from jregen.methods.block import in_pieces, is_long, over_pieces
from jregen.results.forms import Form, Sum, Timed, pair

Weights = Float[Array, "time 1 lane"]
PerLane = Float[Array, "1 lane"]


class Rows(NamedTuple):
    """A stretch of draws."""

    z: Sum
    weights: Weights
    carried: Sum | None = None  # for each draw, those before it that a regeneration there keeps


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


def extend(tail: End, rows: Rows, full: bool) -> tuple[End, Forms]:
    """What a block of draws adds to the tail and to the forms of a path with this tail."""
    if is_long(rows):
        pieces = computed_once(summarise(in_pieces(rows), full))
        return additions(tail, _merge_all(pieces))
    if rows.weights.dtype != jnp.float64:
        return additions(tail, summarise(rows, full))
    # In float64 rounding 1 − w is harmless, and running on from the tail saves the head.
    after, forms = forward(rows, full, tail)
    return jax.tree.map(jnp.subtract, after, tail), forms


def forward(rows: Rows, full: bool, tail: End | None = None) -> tuple[End, Forms]:
    """The tail and the forms, from the first draw on."""

    def step(tail: End, forms: Forms, row: _Row) -> tuple[End, Forms]:
        past = tail.kept(row.keep)
        if row.saved is not None:
            past = past.plus(row.saved)
        tail = past.plus(row.draw)
        return tail, forms.plus(row.draw.times(past.plus(tail), full))

    end, forms = nothing(rows.z.x[0], full)
    return _run(step, (tail or end, forms), rows)


def reverse(rows: Rows, full: bool) -> tuple[End, Forms]:
    """The head and the same forms, from the last draw back."""

    def step(head: End, forms: Forms, row: _Row) -> tuple[End, Forms]:
        future = head.plus(row.draw)
        forms = forms.plus(row.draw.times(head.plus(future), full))
        if row.saved is not None:
            forms = forms.plus(row.saved.times(future, full), 2)
        return future.kept(row.keep), forms

    return _run(step, nothing(rows.z.x[0], full), rows, reverse=True)


def summarise(rows: Rows, full: bool) -> Summary:
    """The summary of a short stretch."""

    def lose(lost: PerLane, weight: PerLane) -> tuple[PerLane, None]:
        return lost * (1 - weight) + weight, None

    lost, _ = _scan(lose, jnp.zeros_like(rows.weights[0]), rows.weights)
    (head, forms), (tail, _) = reverse(rows, full), forward(rows, full)
    return Summary(log_complement(lost), lost, head, tail, forms)


class _Row(NamedTuple):
    draw: End
    keep: PerLane
    saved: End | None  # what a regeneration here leaves of the past


def _scan(step: Callable, start: Any, rows: Any, reverse: bool = False) -> Any:
    return lax.scan(step, start, rows, reverse=reverse, unroll=unrolling())


def _run(
    step: Callable, start: tuple[End, Forms], rows: Rows, reverse: bool = False
) -> tuple[End, Forms]:
    def one_draw(sums: tuple[End, Forms], row: Rows) -> tuple[tuple[End, Forms], None]:
        draw, weight, before = row
        saved = None
        if before is not None:
            saved = End(before * weight, Timed(before.d * (weight * (2 - weight)), 1))
        return step(*sums, _Row(End(draw, Timed(draw.d, 1)), 1 - weight, saved)), None

    return _scan(one_draw, start, rows, reverse)[0]


def _merge_all(pieces: Summary) -> Summary:
    """Merge summaries that lie side by side in lanes, by a reverse scan over their heads."""

    def step(later: tuple[End, PerLane], piece: tuple) -> tuple[tuple, tuple]:
        head, log_keep, lost = piece
        return (later[0].plus(head.plus(later[0].change(lost))), later[1] + log_keep), later

    rows = jax.tree.map(lambda x: x.T[..., None], (pieces.head, pieces.log_keep, pieces.lost))
    start = jax.tree.map(lambda part: jnp.zeros_like(part[0]), rows[:2])
    (head, log_keep), later = lax.scan(step, start, rows, reverse=True)
    later_head, later_log_keep = jax.tree.map(lambda x: x[..., 0].T, later)
    forms = pieces.forms.plus(pieces.tail.times(later_head, pieces.forms.cross.full), 2)
    least = float(np.log(jnp.finfo(log_keep.dtype).tiny)) + 1  # An exp that underflows is slow.
    keep = jnp.exp(jnp.maximum(later_log_keep, least)) * (later_log_keep > least)
    tail, forms = over_pieces(jnp.sum, (pieces.tail.kept(keep), forms))
    return Summary(log_keep, -jnp.expm1(log_keep), head, tail, forms)
