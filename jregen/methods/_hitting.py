"""Sums over cycles that stop counting when a set is hit, averaged over permutations.

Close the path into a ring, so that each return and the exit after it are one w-cycle. After an
exit that misses come some loops that miss, and then a *stop*: a loop that hits, or a return.
Every stop is equally likely except the exit's own return, and which one it is does not depend on
the loops before it (Calvin and Nakayama 1998, appendix A.3).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jregen._loops import loops
from jregen._validation import require
from jregen._xla import choose, namespace
from jregen.checks._precedence import gravest
from jregen.methods._passages import (
    AbstractTwoAtoms,
    CycleMemory,
    CycleTotals,
    EndedPassages,
    PerLane,
    only,
)
from jregen.results._per_cycle import CycleMean, Hitting, cycle_mean, hitting
from jregen.results._statistics import SufficientStatistics
from jregen.sums._draws import Segment

Rows = Float[Array, "*time row lane"]


class Stops(NamedTuple):
    """The sums over passages that the average needs."""

    direct: Rows  # the amounts of the stays and exits, which open their cycles
    onward: PerLane  # what the exits pass on: 0 from one that hits
    first_onward: PerLane
    stops: Rows  # the amounts of the loops that hit and of the returns
    neighbours: Rows  # what each exit passes on, times the amount of its own return
    hitting_loops: PerLane
    hits: PerLane  # passages of any kind


class HittingSums(NamedTuple):
    stops: Stops
    misses: Rows  # of the loops that miss: their rewards, or their number


def stop_sums(
    passages: EndedPassages,
    hit: Bool[Array, "time 1 lane"],
    amounts: tuple[Rows, Rows],
    factor: Array,
) -> Stops:
    """What each row's passage adds, from its amount, the last return's, and an exit's factor."""
    amount, previous = amounts
    onward = only(passages.exits & ~hit, factor)
    ended = passages.stays | passages.exits | passages.loops | passages.returns
    return Stops(
        only(passages.stays | passages.exits, amount),
        onward,
        only(passages.first_exit, onward),
        only((passages.loops & hit) | passages.returns, amount),
        onward * previous,
        (passages.loops & hit).astype(amount.dtype),
        (ended & hit).astype(amount.dtype),
    )


def stop_total(sums: Stops, crossings: PerLane, last_return: Rows) -> Rows:
    """The sum over exits of what each passes on, times the mean amount of its possible stops."""
    others = crossings - 1 + sums.hitting_loops
    every = sums.onward * sums.stops
    allowed = every - sums.neighbours - sums.first_onward * last_return
    return choose(others > 0, allowed / others, every)


def is_not_mark(values: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """Where a finite value is neither 0 nor 1."""
    return jnp.isfinite(values) & (values != 0) & (values != 1)


class HittingReward(AbstractTwoAtoms):
    """The expected reward from a visit to v until a set F is hit. It gives a `Hitting`.

    The values are `(reward, hit)`: one or more reward rates, and last a mark that is 1 in F and 0
    elsewhere. A reward of 1 gives the mean hitting time. Each draw before the first one in F earns
    reward × duration.

    The answer is ξ / γ, where ξ is the mean reward of a cycle up to the hit or to its end, and γ
    is the chance that a cycle hits. Each is averaged over all permutations of the w-cycles, which
    over a fixed number of cycles leaves it unbiased, with no more variance (Calvin and Nakayama
    1998, Theorem 5). Cycles are found as by `Permuted`.

    Args:
        v: The atom to start from.
        w: The atom whose cycles are permuted; v or `None` gives the standard estimator. The best
            is often outside F, and visited often among the visits to F.
    """

    def __init__(self, v: int = 0, w: Int[ArrayLike, ""] | None = None) -> None:
        AbstractTwoAtoms.__init__(self, v, w)

    def _draws(self, segment: Segment) -> Rows:
        require(
            segment.values.shape[1] >= 2,
            "HittingReward needs values with the columns (reward, hit), but there is only one. "
            "For the time to reach state 7, observe lambda x: (1.0, x == 7).",
        )
        rewards = segment.values[:, :-1] * (1 if segment.durations is None else segment.durations)
        return only(segment.live, jnp.concatenate([rewards, segment.values[:, -1:]], axis=1))

    def _extend(self, summary: Rows, draw: Rows) -> Rows:
        is_mark = (jnp.arange(len(draw)) == len(draw) - 1)[:, None]
        counts = (summary[-1:] == 0) & (is_mark | (draw[-1:] == 0))
        return summary + jnp.where(counts, draw, 0)

    def _passage_sums(self, passages: EndedPassages, segment: Segment) -> HittingSums:
        amount = passages.summary
        hit = amount[:, -1:] > 0
        stops = stop_sums(passages, hit, (amount, passages.previous), jnp.ones((), amount.dtype))
        return HittingSums(stops, only(passages.loops & ~hit, amount))

    def _bad_marks(self, segment: Segment) -> Bool[Array, "time 1 lane"]:
        return is_not_mark(segment.values[:, -1:])

    def finish(
        self, memory: CycleMemory, totals: CycleTotals, path: SufficientStatistics
    ) -> Hitting:
        cycles, crossings, (sums, misses) = totals.passages
        # The loops that miss fall evenly into the gaps between the stops.
        gaps = namespace(sums).maximum(crossings + sums.hitting_loops, 1)
        total = sums.direct + sums.onward * misses / gaps
        total += stop_total(sums, crossings, memory.trail.last_return.summary)
        flags, rewards = self._flags(memory, totals, path), 0 if len(total) == 2 else slice(-1)
        return hitting(
            cycle_mean(total[rewards].T, cycles[0], gravest(flags[rewards], flags[-1]).T),
            cycle_mean(total[-1], cycles[0], flags[-1], sums.hits[0]),
        )


LONGEST_RUN = 16
"""The most loops between an exit and its stop that are averaged over."""


class TiltedPassage(NamedTuple):
    """A draw; or a passage, with the product of the ratios of its moves up to the hit."""

    ratio: PerLane
    hit: PerLane
    present: PerLane


class RunProducts(NamedTuple):
    means: Float[Array, "size lane"]  # over all sets of 1, 2, ... such loops, of their product
    beyond: PerLane  # the total of the cycles with longer runs, as they happened


class LoopRuns(NamedTuple):
    """What is known of the runs of loops that miss."""

    running: RunProducts
    settled: RunProducts  # as at the last v-time
    misses: PerLane
    length: PerLane  # of the present run
    carried: PerLane  # the ratio of the present cycle so far; 0 once it has hit


class HittingChance(AbstractTwoAtoms):
    """γ, the chance that a v-cycle hits a rare set F, from a path of another, tilted chain.

    The values are `(hit, ratio)`: a mark that is 1 in F and 0 elsewhere, and the likelihood ratio
    P(x, y) / P'(x, y) of the move into the draw. The result is a `CycleMean`. The tilted chain P'
    must be Markov and recurrent, must allow every move that P does, and must open its v-cycles and
    w-cycles with the same laws as P, as it does if v and w are single states.

    The standard estimator is the mean over cycles of the product of the ratios up to the hit, or of
    0 if there is none. Here it is averaged over all permutations of the w-cycles. A cycle that
    makes over 16 loops at w before it hits is counted without permuting, which keeps the memory
    fixed. Over a fixed number of cycles the sum is exactly unbiased.

    Args:
        v: The atom to start from.
        w: The atom whose cycles are permuted; v or `None` gives the standard estimator.
    """

    def __init__(self, v: int = 0, w: Int[ArrayLike, ""] | None = None) -> None:
        AbstractTwoAtoms.__init__(self, v, w)

    def _draws(self, segment: Segment) -> TiltedPassage:
        require(
            segment.values.shape[1] == 2,
            "HittingChance needs values with the two columns (hit, likelihood ratio), "
            f"but there are {segment.values.shape[1]}.",
        )
        hit, ratio = segment.values[:, :1], segment.values[:, 1:]
        return only(segment.live, TiltedPassage(ratio, hit, jnp.ones_like(hit)))

    def _extend(self, summary: TiltedPassage, draw: TiltedPassage) -> TiltedPassage:
        # The move into a passage's first draw belongs to the passage before.
        moved = summary.ratio * jnp.where((summary.hit == 0) & (draw.present > 0), draw.ratio, 1)
        return TiltedPassage(
            jnp.where(summary.present > 0, moved, 1),
            jnp.maximum(summary.hit, draw.hit),
            jnp.maximum(summary.present, draw.present),
        )

    def _passage_sums(self, passages: EndedPassages, segment: Segment) -> HittingSums:
        hit = passages.summary.hit > 0
        amounts = _amount(passages.summary), _amount(passages.previous)
        stops = stop_sums(passages, hit, amounts, _whole_ratio(passages, segment))
        return HittingSums(stops, (passages.loops & ~hit).astype(segment.values.dtype))

    def _bad_marks(self, segment: Segment) -> Bool[Array, "time 1 lane"]:
        return is_not_mark(segment.values[:, :1]) | (segment.values[:, 1:] < 0)

    def _start_own(self, segment: Segment) -> LoopRuns:
        zero = segment.zeros()
        products = RunProducts(zero.repeat(LONGEST_RUN, axis=0), zero)
        return LoopRuns(products, products, zero, zero, zero)

    def _update_own(self, own: LoopRuns, passages: EndedPassages, segment: Segment) -> LoopRuns:
        return loops().scan(_follow_runs, own, (passages, _whole_ratio(passages, segment)))[0]

    def finish(
        self, memory: CycleMemory, totals: CycleTotals, path: SufficientStatistics
    ) -> CycleMean:
        cycles, crossings, (sums, misses) = totals.passages
        xp, (means, beyond) = namespace(sums), memory.own.settled
        chances = _run_chances(misses, crossings - 1 + sums.hitting_loops)
        run = chances[:1] + xp.where(chances[1:] > 0, chances[1:] * means, 0).sum(0)
        stops = stop_total(sums, crossings, _amount(memory.trail.last_return.summary))
        total = sums.direct + run * xp.maximum(stops, 0) + beyond
        flags = self._flags(memory, totals, path).max(0)
        return cycle_mean(total[0], cycles[0], flags, sums.hits[0])


def _amount(passage: TiltedPassage) -> PerLane:
    return choose(passage.hit > 0, passage.ratio, 0)


def _whole_ratio(passages: EndedPassages, segment: Segment) -> PerLane:
    """The ratio of a passage that misses, with the move that ends it."""
    return only(
        segment.live & (passages.summary.hit == 0), passages.summary.ratio * segment.values[:, 1:]
    )


def _follow_runs(runs: LoopRuns, row: tuple[EndedPassages, PerLane]) -> tuple[LoopRuns, None]:
    passage, ratio = row
    missed = passage.loops & (passage.summary.hit == 0)
    misses, (means, beyond) = runs.misses + missed, runs.running
    # A share j / n of the sets of j loops out of n hold the newest one.
    fractions = jnp.arange(1, len(means) + 1, dtype=means.dtype)[:, None] / jnp.maximum(misses, 1)
    with_newest = ratio * jnp.concatenate([jnp.ones_like(ratio), means[:-1]])
    late = (passage.loops | passage.returns) & (runs.length > LONGEST_RUN)
    running = RunProducts(
        means + only(missed, fractions * (with_newest - means)),
        beyond + only(late, runs.carried * _amount(passage.summary)),
    )
    ends = passage.stays | passage.returns
    settled = choose(ends, running, runs.settled)
    carried = jnp.where(passage.exits, ratio, runs.carried * jnp.where(passage.loops, ratio, 1))
    return LoopRuns(
        running, settled, misses, only(~passage.exits, runs.length + missed), carried
    ), None


def _run_chances(misses: PerLane, stops: PerLane) -> Float[Array, "length lane"]:
    """The chances that 0, 1, 2, ... misses come before the first stop, in a random order."""
    xp = namespace(misses)
    left = xp.maximum(misses - np.arange(LONGEST_RUN + 1, dtype=misses.dtype)[:, None], 0)
    rest = xp.maximum(left + stops, 1)
    reached = xp.cumprod(xp.concatenate([xp.ones_like(misses), (left / rest)[:-1]]), axis=0)
    return reached * xp.where(left > 0, stops / rest, 1)
