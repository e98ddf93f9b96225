"""What stored draws add to the totals and blocks that all methods share, and their faults.

These sums go through the methods' loop over the pieces. Where no method has one they are plain
reductions, which on the host have nothing to compile.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jregen._xla import constant, namespace
from jregen.checks._input import Bounds, limits
from jregen.checks._precedence import Flags, flag, gravest
from jregen.drivers._running import CHANGES_SEEN, RunningTotals
from jregen.random._words import known
from jregen.sums._blocks import fill_blocks, sum_by_block
from jregen.sums._centring import Centring
from jregen.sums._draws import Segment
from jregen.sums._forms import Columns, Form, PerLane, Sum, add_trees, dot
from jregen.sums._stored import ReverseScan, StoredPaths


class _DrawSums(NamedTuple):
    xx: Columns  # Σ x x / d
    x: Columns
    d: PerLane | None  # None: every duration is 1
    changes: Columns  # of the value
    faults: list[PerLane]  # for each limit, above 0 if a number breaks it


class _LaterDraws(NamedTuple):
    """The last draws of a piece."""

    sums: _DrawSums
    value: Columns  # of the first of them


class SharedSums(NamedTuple):
    totals: RunningTotals  # with none of the methods'
    flags: Flags
    x_by_block: Float[Array, "block column lane"]

    @staticmethod
    def at_once(paths: StoredPaths, bounds: Bounds) -> "SharedSums":
        values, z = paths.draws.values, paths.z
        sums = _DrawSums(
            xx=dot(paths.deviations, z.x),
            x=z.x.sum(0),
            d=None if paths.draws.durations is None else z.d.sum(0),
            changes=_changes(values[:-1], values[1:]),
            # Not by the extremes, in which XLA may overlook a NaN.
            faults=[~limit.allows(limit.rows).all(0) for limit in limits(paths.draws, bounds)],
        )
        return _shared(sums, sum_by_block(z.x, known(paths.earlier)), paths, bounds)

    @staticmethod
    def of_pieces(
        pieces: _LaterDraws, length: int, paths: StoredPaths, bounds: Bounds
    ) -> "SharedSums":
        """From the sums of `shared_scan`, with pieces of this length on the first axis."""
        values, since = paths.draws.values, known(paths.earlier)
        sums = jax.tree.map(lambda x: x.sum(0), pieces.sums)
        between_pieces = _changes(values[length - 1 : -1 : length], values[length::length])
        sums = sums._replace(changes=sums.changes + between_pieces)
        if fill_blocks(length, since, len(values)):
            x_by_block = sum_by_block(pieces.sums.x, since, length)
        else:
            x_by_block = sum_by_block(paths.z.x, since)
        return _shared(sums, x_by_block, paths, bounds)


def shared_scan(segment: Segment, centring: Centring, bounds: Bounds) -> ReverseScan:
    """That of the piece in each lane. Its padding is zeros, which break no limit."""
    ranges, is_timed = limits(segment, bounds), segment.durations is not None

    def step(
        later: _LaterDraws, z: Sum, value: Columns, place: Array, numbers: list
    ) -> _LaterDraws:
        deviation = centring.z(value, None, live=place < segment.length).x
        changes = (place + 1 < segment.length) & (value != later.value)
        faults = [~limit.allows(x) for limit, x in zip(ranges, numbers, strict=True)]
        own = _DrawSums(deviation * z.x, z.x, z.d if is_timed else None, changes, faults)
        return _LaterDraws(add_trees(later.sums, own), constant(value))

    zero = segment.zero_sum()
    start = _DrawSums(
        zero.x, zero.x, zero.d if is_timed else None, zero.x, [zero.d for _ in ranges]
    )
    rows = segment.values, segment.rows(), [limit.rows for limit in ranges]
    return ReverseScan(_LaterDraws(start, zero.x), step, rows)


def _changes(values: Array, following: Array) -> Columns:
    return (values != following).sum(0, dtype=np.uint32).astype(values.dtype)


def _shared(sums: _DrawSums, x_by_block: Array, paths: StoredPaths, bounds: Bounds) -> SharedSums:
    count = namespace(sums.x).asarray(len(paths.draws.values), sums.x.dtype)
    moments = Form(sums.xx, sums.x, count if sums.d is None else sums.d, power=1)
    faults = zip(limits(paths.draws, bounds), sums.faults, strict=True)
    flags = gravest(0, *(flag(limit.status, found > 0) for limit, found in faults))
    totals = RunningTotals(moments, count, CHANGES_SEEN * sums.changes, methods=())
    return SharedSums(totals, flags, x_by_block)
