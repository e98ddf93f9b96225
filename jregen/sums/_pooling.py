"""Comparing the chains of a pool by their block sums: their parts, and their random numbers."""

import itertools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jregen._validation import is_traced
from jregen._xla import namespace
from jregen.sums._forms import Form, PerLane, Sum, fraction_of, pair


class PartSums(NamedTuple):
    """Sums over the halves and the eighths of chains, which are cut between blocks."""

    halves: Form  # the square of each one's total, over its time
    eighths: Form
    half_count: PerLane  # those that are not empty
    eighth_count: PerLane
    drift: Sum  # each chain's second half less its first
    drift_squares: Form
    halved_chains: PerLane

    @staticmethod
    def empty(zero: Sum) -> "PartSums":
        x, d = zero.x, zero.d
        over_time = Form(x, x, d, power=1)
        return PartSums(over_time, over_time, d, d, zero, Form(x, x, d), d)

    @staticmethod
    def of(blocks: Sum) -> "PartSums":
        """Those of the chain in each lane."""
        xp, ends = namespace(blocks), np.arange(1, len(blocks.d) + 1, dtype=np.int32)[:, None, None]
        used = (ends * (blocks.d > 0)).max(0)
        cuts = np.arange(1, 9, dtype=np.int32)[:, None, None] * used // 8

        def in_eighths(sums: Array) -> Array:
            # NumPy's own running sum down the rows takes ten times as long.
            running = sums.cumsum(0) if is_traced(sums) else np.stack([*itertools.accumulate(sums)])
            so_far = xp.take_along_axis(running, xp.maximum(cuts - 1, 0), 0)
            return xp.diff(xp.where(cuts > 0, so_far, 0), axis=0, prepend=0)

        eighths = jax.tree.map(in_eighths, blocks)
        halves = jax.tree.map(lambda x: x.reshape(2, 4, *x.shape[1:]).sum(1), eighths)
        halved = (halves.d > 0).all(0).astype(halves.d.dtype)
        drift = (halves[1] - halves[0]) * halved
        return PartSums(
            halves=_squares_over_time(halves),
            eighths=_squares_over_time(eighths),
            half_count=(halves.d > 0).sum(0).astype(halved.dtype),
            eighth_count=(eighths.d > 0).sum(0).astype(halved.dtype),
            drift=drift,
            drift_squares=pair(drift, drift, False),
            halved_chains=halved,
        )


def _squares_over_time(parts: Sum) -> Form:
    squares = parts.x * fraction_of(parts.x, parts.d)
    return Form(squares.sum(0), parts.x.sum(0), parts.d.sum(0), power=1)
