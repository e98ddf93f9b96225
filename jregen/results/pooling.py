"""Adding up the records of independent chains."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jregen._fastmath import power_of_two_below
from jregen.results.forms import Frame, mean_offset, reframe
from jregen.results.record import Record
from jregen.results.status import joined_flags


def pool_records(stacked: Record) -> Record:
    """Pool records that are stacked on a leading axis, centring them near the grand mean."""
    record = jax.tree.map(lambda part: jnp.moveaxis(part[..., 0], 0, -1), stacked)
    old, new = _frames(record)

    def add(part: Array) -> Array:
        return part.sum(-1, keepdims=True, dtype=part.dtype)

    return dataclasses.replace(
        record,
        frame=new,
        sums=jax.tree.map(add, reframe(record.sums, old, new)),
        extremes=jax.tree.map(lambda part: part.min(-1, keepdims=True), record.extremes),
        flags=joined_flags(record.flags, 1)[:, None],
    )


def _frames(record: Record) -> tuple[Frame, Frame]:
    """The chains' own frames and a common one. A chain with no draws has no say in it."""
    frame, moments = record.frame, record.sums.moments
    used = moments.dd > 0

    def largest(part: Array) -> Array:
        return power_of_two_below(jnp.where(used, part, 0).max(-1, keepdims=True))

    tick = largest(frame.tick)
    time = jnp.where(used, moments.dd * (frame.tick / tick), 0)
    means = frame.half_shift + frame.unit * mean_offset(moments)
    # Averaging differences from one chain keeps a common constant exact.
    anchor = means[:, jnp.argmax(time[0]), None]
    gaps = jnp.where(used, means - anchor, 0)
    share = time / jnp.where(time.sum() > 0, time.sum(), 1)
    unit = largest(jnp.maximum(frame.unit, jnp.abs(gaps)))
    new = Frame(anchor + (share * gaps).sum(-1, keepdims=True), unit, tick)
    return jax.tree.map(lambda own, common: jnp.where(used, own, common), frame, new), new
