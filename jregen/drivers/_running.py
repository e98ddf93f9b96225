"""The running state of some methods: starting it, recentring it, adding draws, and reading it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, UInt32

from jregen._loops import loops
from jregen._xla import choose, constant, namespace, numpy_unless_traced, power_of_two_below
from jregen.checks._alarms import chain_alarms
from jregen.checks._input import Limit, limits, with_bad_sums
from jregen.checks._precedence import Flags, flag, gravest
from jregen.checks._tails import TailEvidence
from jregen.methods._method import Methods, bounds_of
from jregen.random._words import Word
from jregen.results._estimate import estimate_of
from jregen.results._result import AbstractResult
from jregen.results._statistics import SufficientStatistics
from jregen.sums._blocks import BLOCKS, Blocks, record_rows
from jregen.sums._centring import Centring, recentre
from jregen.sums._draws import Draws, Segment
from jregen.sums._forms import Columns, Form, PerLane, Sum, add_compensated
from jregen.sums._pooling import RunFacts, RunSums

CHANGES_SEEN = 0.25
"""The share of a chain's moves that is searched for changes. It tells one that hardly moves."""

_SHIFT_ERRORS = 2  # how far the shift may lag behind the mean, in errors of independent draws


class RunningTotals(NamedTuple):
    """The part of the running state that only grows."""

    moments: Form  # Σ z z / d
    draws: PerLane
    changes: Columns  # of the value, in that share of the moves
    methods: tuple[PyTree, ...]


class RunningStatistics(NamedTuple):
    """The state of some methods on some lanes. Its size does not grow."""

    centring: Centring
    memories: tuple[PyTree, ...]
    totals: RunningTotals
    rounding: RunningTotals | None  # what float32 has lost from the totals
    wrapped_draws: UInt32[Array, "1 lane"]  # exact, but modulo 2^32
    flags: Flags
    half_first: Columns  # half the value of the first draw
    blocks: Blocks

    def tail_evidence(self) -> TailEvidence:
        return TailEvidence(self.centring, self.totals.moments, self.totals.draws, self.blocks)

    def centring_for(self, coming: Blocks, longest: PerLane | None) -> Centring:
        """One that suits the draws so far, and the coming ones with their longest duration.

        The shift moves only when the mean has left it. That is rare, so the sums gather no
        rounding error from it. No result depends on the centring, so it needs no derivative.
        """
        xp, old = namespace(self.centring, coming), self.centring
        moments, draws = constant((self.totals.moments, self.totals.draws))
        empty, time = moments.dd == 0, moments.dd * old.tick
        theirs = self.half_first + xp.where(xp.isfinite(coming.means), coming.means, 0)
        half_mean = old.half_mean(moments)
        half_mean += coming.times / (time + coming.times) * (theirs - half_mean)
        gap = (half_mean - old.half_shift) / old.unit
        lags = gap * gap * moments.dd * draws > _SHIFT_ERRORS**2 * moments.xx
        half_shift = xp.where(empty, theirs, xp.where(lags, half_mean, old.half_shift))

        reach = xp.maximum(coming.highest * 0.5 - half_shift, half_shift - coming.lowest * 0.5)
        unit = xp.maximum(old.unit, power_of_two_below(reach))
        tick = xp.ones_like(old.tick)
        if longest is not None:
            tick = xp.maximum(xp.where(empty, 0, old.tick), power_of_two_below(longest))
        return Centring(half_shift, unit, tick)

    def recentred(self, new: Centring, *, timed: bool) -> "RunningStatistics":
        """The same sums in another centring. Unless they are `timed` its tick is the same."""
        old = choose(
            self.totals.moments.dd == 0, new._replace(unit=self.centring.unit), self.centring
        )
        state = self.memories, self.totals, self.rounding
        memories, totals, rounding = recentre(state, old, new, timed=timed)
        return self._replace(centring=new, memories=memories, totals=totals, rounding=rounding)

    def plus(
        self, memories: tuple, added: RunningTotals, count: Any, flags: Flags
    ) -> "RunningStatistics":
        """The state after `count` more draws."""
        totals, rounding = add_compensated(self.totals, added, self.rounding)
        return self._replace(
            memories=memories,
            totals=totals,
            rounding=rounding,
            wrapped_draws=self.wrapped_draws + count,
            flags=gravest(self.flags, flags),
        )


def start(methods: Methods, draws: Draws, *, end_apart: bool = False) -> RunningStatistics:
    """The statistics of no draws, for rows shaped like these. Lanes of whole cycles `end_apart`."""
    live: Any = np.zeros((len(draws.values), 1, 1), bool)
    segment = Segment(*draws, coins=None, live=live, first=live, length=live.sum())
    x, zero = segment.zero_sum().x, segment.zeros()
    memories, own = zip(*(method.start(segment) for method in methods), strict=True)
    totals = RunningTotals(Form(x, x, zero, power=1), zero, x, own)
    by_block = segment.zero_sum(BLOCKS)
    own_times = draws.durations is not None or end_apart
    return RunningStatistics(
        centring=Centring(x, x, zero),
        memories=memories,
        totals=totals,
        rounding=None if x.dtype == np.float64 else totals,
        wrapped_draws=zero.astype(np.uint32),
        flags=zero.astype(np.int32),
        half_first=x,
        blocks=Blocks.empty(by_block.x, by_block.d if own_times else by_block.d[..., :1]),
    )


def half_of(first: Columns) -> Columns:
    """The origin of a chain's block means, from its first value."""
    xp = namespace(first)
    return constant(xp.where(xp.isfinite(first), first * 0.5, 0))


def add_segment(
    methods: Methods, running: RunningStatistics, segment: Segment, earlier: Word, room: Word | None
) -> RunningStatistics:
    """Add the next rows of live chains, which follow `earlier` ones: recentre, then scan.

    `room` is the number of draws that the blocks have been lengthened for, if they have been.
    """
    values = constant(segment.values)
    first = values[0]
    if segment.live.shape[-1] > 1:  # Whole cycles begin at any row.
        first = jnp.take_along_axis(values, jnp.argmax(segment.live, 0)[None], 0)[0]
    half_first = jnp.where(running.totals.draws == 0, half_of(first), running.half_first)
    durations, longest = segment.live.astype(values.dtype), None
    if segment.durations is not None:
        durations = jnp.where(segment.live, constant(segment.durations), 0)
        longest = durations.max(0)
    blocks = running.blocks
    if room is None:
        room = earlier.plus(segment.length)
        # A lane that has its whole cycles keeps its blocks, however long the others run.
        blocks = blocks.lengthened(earlier, room, where=segment.live.any(0), most=1)
    blocks, coming = record_rows(
        blocks, values, durations, segment.live, half_first, earlier, segment.length, room
    )
    running = running._replace(half_first=half_first, blocks=blocks)
    running = running.recentred(running.centring_for(coming, longest), timed=longest is not None)
    segment = segment.centred(running.centring)
    states = zip(methods, running.memories, running.totals.methods, strict=True)
    updates = (method.update(memory, totals, segment) for method, memory, totals in states)
    memories, own = zip(*updates, strict=True)
    added, flags = _added_up(segment, running.centring, limits(segment, bounds_of(methods)))
    return running.plus(memories, added._replace(methods=own), added.draws.astype(np.uint32), flags)


def _added_up(
    segment: Segment, centring: Centring, bounded: list[Limit]
) -> tuple[RunningTotals, Flags]:
    """What a segment adds to the totals that all methods share, and its faults, in one loop."""
    values, counted = segment.values, segment.live.astype(segment.values.dtype)

    def of_row(value: Columns, z: Sum, count: PerLane, numbers: list[PerLane]) -> tuple:
        deviation = z.x
        if segment.durations is not None:
            deviation = jnp.where(count > 0, centring.deviations(value), 0)
        allowed = (limit.allows(x) for limit, x in zip(bounded, numbers, strict=True))
        return deviation * z.x, z.x, [jnp.where(good, 0, count) for good in allowed]

    limited = [limit.rows for limit in bounded]
    xx, xd, bad = loops().sum_rows(of_row, values, segment.z, counted, limited)
    faults = (flag(limit.status, count > 0) for limit, count in zip(bounded, bad, strict=True))
    seen = range(int(CHANGES_SEEN * len(values)))
    changes: Any = sum(jnp.where(values[t] != values[t + 1], counted[t + 1], 0) for t in seen)
    moments = Form(xx, xd, segment.z.d.sum(0), power=1)
    return RunningTotals(moments, counted.sum(0), changes, ()), gravest(0, *faults)


def finished(
    methods: Methods, running: RunningStatistics, shape: tuple[int, ...], facts: RunFacts
) -> tuple[SufficientStatistics | AbstractResult, ...]:
    """What each method makes of the lanes: their statistics, or a result of its own kind."""
    centring, totals = running.centring, running.totals
    facts = facts._replace(alarms=chain_alarms(running.tail_evidence(), facts))
    sums = RunSums.of_chains(
        moments=totals.moments,
        first=(running.half_first - centring.half_shift) / centring.unit,
        blocks=running.blocks.sums(running.half_first, centring, constant(totals.draws)),
        wrapped_draws=running.wrapped_draws,
        draws=totals.draws,
        changes=totals.changes,
        facts=facts,
    )
    flags = with_bad_sums(running.flags, totals.moments, totals.draws)
    path = SufficientStatistics.of_chains(centring, sums, flags, shape, facts)
    states = zip(methods, running.memories, totals.methods, strict=True)
    return tuple(method.finish(memory, own, path) for method, memory, own in states)


@numpy_unless_traced
def results_of(
    methods: Methods,
    running: RunningStatistics,
    shape: tuple[int, ...],
    batch: tuple[int, ...],
    facts: RunFacts,
) -> tuple[AbstractResult, ...]:
    """Each method's result for draws of this shape, with the lanes as the leading axes `batch`."""
    return tuple(
        estimate_of(own, batch)
        if isinstance(own, SufficientStatistics)
        else jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), own)
        for own in finished(methods, running, shape, facts)
    )
