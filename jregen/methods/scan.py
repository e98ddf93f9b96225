"""The quadratic form Σ K_jk z_j z_k, with K_jk the product of 1 − w_i over j < i ≤ k.

Both scans only multiply and add, so they cannot underflow into a division by zero. A stretch of
draws reduces to a `Summary`, and summaries merge, so stretches can run side by side.

Rounding 1 − w costs a few ulps within a short stretch, but over a million draws it would distort
a weight of 1e-7 beyond recognition in float32. So each stretch tracks the chance `lost` that it
regenerates, which is accurate however small, and stretches combine in log space.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jregen._fastmath import log_complement
from jregen.methods.block import LONGEST_UNROLLED
from jregen.results.forms import Form, Sum, pair

PIECE = 16
"""The length of the stretches that a long block is cut into. Block lengths are multiples of it."""

Weights = Float[Array, "time 1 lane"]


class Summary(NamedTuple):
    """All that the rest of a path needs to know about a stretch of it."""

    log_keep: Float[Array, "1 lane"]  # Σ log(1 − w)
    head: Sum  # its draws, each discounted back to the draw before the stretch
    tail: Sum  # its draws, each discounted on to the end of the stretch
    total: Form  # its own quadratic form


def merge(early: Summary, late: Summary) -> Summary:
    """The summary of one stretch followed by another. This is associative."""
    return Summary(
        early.log_keep + late.log_keep,
        early.head + (late.head + late.head * jnp.expm1(early.log_keep)),
        early.tail + tail_change(early.tail, late),
        early.total + total_change(early.tail, late),
    )


def tail_change(tail: Sum, late: Summary) -> Sum:
    """What a further stretch adds to the tail of a path."""
    return late.tail + tail * jnp.expm1(late.log_keep)


def total_change(tail: Sum, late: Summary) -> Form:
    """What a further stretch adds to the quadratic form of a path with this tail."""
    return late.total + pair(tail, late.head, late.total.full) * 2


def forward(z: Sum, weights: Weights, carried: Sum | None, full: bool) -> Summary:
    """Summarise from the first draw on. A regeneration keeps the `carried` draws before it."""

    def step(state: tuple, row: tuple) -> tuple[tuple, None]:
        kept, lost, head, tail, form = state
        draw, weight, before = row
        keep = 1 - weight
        past = tail * keep if before is None else tail * keep + before * weight
        tail, kept = past + draw, kept * keep
        form = form + pair(draw, past + tail, full)
        return (kept, lost * keep + weight, head + draw * kept, tail, form), None

    return _run(step, (z, weights, carried), full, reverse=False)


def reverse(z: Sum, weights: Weights, carried: Sum | None, full: bool) -> Summary:
    """The same summary, from the last draw back."""

    def step(state: tuple, row: tuple) -> tuple[tuple, None]:
        kept, lost, head, tail, form = state
        draw, weight, before = row
        keep = 1 - weight
        future = head + draw
        form, tail = form + pair(draw, head + future, full), tail + draw * kept
        if before is not None:
            form = form + pair(before * (2 * weight), future, full)
            tail = tail + before * (weight * kept)
        return (kept * keep, lost * keep + weight, future * keep, tail, form), None

    return _run(step, (z, weights, carried), full, reverse=True)


def summarise(z: Sum, weights: Weights, carried: Sum | None, full: bool) -> Summary:
    """A short block by the forward scan; a long one by reverse scans of its pieces, in lanes."""
    if len(weights) <= LONGEST_UNROLLED:
        return forward(z, weights, carried, full)
    lanes = z.x.shape[-1]

    def into_lanes(rows: Array) -> Array:
        rows = jnp.broadcast_to(rows, (*rows.shape[:2], lanes))
        pieces = rows.reshape(-1, PIECE, *rows.shape[1:]).transpose(1, 2, 0, 3)
        return pieces.reshape(PIECE, rows.shape[1], -1)

    def out_of_lanes(part: Array) -> Array:
        return jnp.moveaxis(part.reshape(*part.shape[:-1], -1, lanes), -2, 0)

    pieces = reverse(*jax.tree.map(into_lanes, (z, weights, carried)), full)
    return _merge_all(jax.tree.map(out_of_lanes, pieces))


def _run(step: Any, rows: tuple, full: bool, *, reverse: bool) -> Summary:
    z, weights, _ = rows
    zero = jnp.zeros((1, z.x.shape[-1]), weights.dtype)
    nothing = Sum(jnp.zeros_like(z.x[0]), zero)
    start = (zero + 1, zero, nothing, nothing, pair(nothing, nothing, full))
    unroll = len(weights) <= LONGEST_UNROLLED
    (_, lost, head, tail, form), _ = lax.scan(step, start, rows, reverse=reverse, unroll=unroll)
    return Summary(log_complement(lost), head, tail, form)


def _merge_all(pieces: Summary) -> Summary:
    """Merge summaries stacked on a leading axis, by a reverse scan over their heads."""
    heads = jnp.concatenate([pieces.head.x, pieces.head.d], axis=1)

    def step(later: tuple[Array, Array], piece: tuple) -> tuple[tuple, tuple]:
        head, log_keep, change = piece
        return (later[0] + (head + change * later[0]), later[1] + log_keep), later

    start = (jnp.zeros_like(heads[0]), jnp.zeros_like(pieces.log_keep[0]))
    rows = (heads, pieces.log_keep, jnp.expm1(pieces.log_keep))
    (head, log_keep), (later_head, later_log_keep) = lax.scan(step, start, rows, reverse=True)
    across = pair(pieces.tail, Sum(later_head[:, :-1], later_head[:, -1:]), pieces.total.full)
    parts = (pieces.tail * jnp.exp(later_log_keep), pieces.total + across * 2)
    tail, form = jax.tree.map(lambda part: part.sum(0), parts)
    return Summary(log_keep, Sum(head[:-1], head[-1:]), tail, form)
