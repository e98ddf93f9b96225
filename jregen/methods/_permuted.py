"""The squared cycle sums, averaged over all permutations of the w-cycles.

Let h cycles reach w, and let E, L and R be the totals of the exits, loops and returns that
`_passages.py` defines. By Theorem 2 of Calvin and Nakayama (1998), the average of Σ Y² is

    Σ passage² + 2 (E R − B) / (h − 1) + 2 (E + R) L / h + 2 (L² − Σ loop²) / (h + 1)

where B sums each exit times the return before it. If h is 1, the second term is 2 E R.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
from jaxtyping import ArrayLike, Int

from jregen._validation import require
from jregen._xla import namespace
from jregen.checks._status import Status
from jregen.checks._variance import RunEvidence, TotalVariance, blocks_vary_more
from jregen.methods._method import AbstractEstimator
from jregen.methods._passages import AbstractTwoAtoms, CycleMemory, CycleTotals, EndedPassages, only
from jregen.methods._regenerative import cycle_variance
from jregen.results._per_cycle import CycleMean, cycle_mean
from jregen.results._statistics import SufficientStatistics
from jregen.sums._centring import mean_offset, transform
from jregen.sums._draws import Segment
from jregen.sums._forms import Form, PerLane, Sum, fraction_of, pair
from jregen.sums._pooling import square_of_first
from jregen.sums._quadratic import CycleSums


class Squares(NamedTuple):
    """The sums over passages that the average needs."""

    ends: Form  # the squares of the stays, exits and returns
    loop_squares: Form
    neighbours: Form  # each exit times the return before it, which no permutation separates
    exits: Sum
    loops: Sum
    returns: Sum
    first_exit: Sum


def square_sums(passages: EndedPassages, full: bool) -> Squares:
    """What each row's passage adds, if passages are summarised by their sum of z."""
    z: Sum = passages.summary
    square = pair(z, z, full)
    return Squares(
        only(passages.stays | passages.exits | passages.returns, square),
        only(passages.loops, square),
        only(passages.exits, pair(z, passages.previous, full)),
        *(
            only(x, z)
            for x in (passages.exits, passages.loops, passages.returns, passages.first_exit)
        ),
    )


def permuted_squares(memory: CycleMemory, totals: CycleTotals) -> Form:
    """Theorem 2 of Calvin and Nakayama (1998), times the number of cycles."""
    sums: Squares = totals.passages.own
    xp = namespace(sums)
    h, full = totals.passages.crossings, sums.ends.full
    every = pair(sums.exits, sums.returns, full)
    barred = sums.neighbours + pair(sums.first_exit, memory.trail.last_return.summary, full)
    # An exit meets every return but the one before it, unless that is the only one.
    matched = jax.tree.map(
        lambda pairs, out: xp.where(h > 1, (pairs - out) / xp.maximum(h - 1, 1), pairs),
        every,
        barred,
    )
    with_loops = pair(sums.exits + sums.returns, sums.loops, full) * (1 / xp.maximum(h, 1))
    among_loops = (pair(sums.loops, sums.loops, full) - sums.loop_squares) * (1 / (h + 1))
    return sums.ends + sums.loop_squares + (matched + with_loops + among_loops) * 2


class AbstractSquares(AbstractTwoAtoms):
    """A permuted estimator whose passages are summarised by their sums of z."""

    def _draws(self, segment: Segment) -> Sum:
        return segment.z

    def _extend(self, summary: Sum, draw: Sum) -> Sum:
        return summary + draw


class Permuted(AbstractSquares, AbstractEstimator):
    """The standard estimator on v-cycles, averaged over all permutations of the w-cycles.

    The standard estimate of σ² is Σ Y² / Σ τ, over cycles with centred sums Y and lengths τ. Over
    a fixed number of cycles, its average keeps the same expectation and has no more variance
    (Calvin and Nakayama 1997; 1998, Corollary 3). The average is in closed form, in one pass.

    Only complete v-cycles count, in the mean too, so a path with none gives NaN. Draw 0 opens a
    cycle if its atom is v and its weight is 1. Weights between 0 and 1 get coins, and a stored
    path then needs a key.

    Args:
        v: The atom whose cycles are squared.
        w: The atom whose cycles are permuted. If it is v or `None`, or is never visited, this is
            the standard estimator. It may be traced.
        covariance: Whether to estimate the whole matrix for vector values.
    """

    covariance: bool = eqx.field(static=True)
    _uses_cycles: ClassVar[bool] = True

    def __init__(
        self, v: int = 0, w: Int[ArrayLike, ""] | None = None, *, covariance: bool = False
    ) -> None:
        AbstractTwoAtoms.__init__(self, v, w)
        self.covariance = covariance

    def _passage_sums(self, passages: EndedPassages, segment: Segment) -> Squares:
        return square_sums(passages, self.covariance)

    def _draw_sums(self, segment: Segment) -> Form:
        x, d = segment.z.x, segment.z.d
        return Form(x * fraction_of(x, d), x, d, power=1)

    def finish(
        self, memory: CycleMemory, totals: CycleTotals, path: SufficientStatistics
    ) -> SufficientStatistics:
        """Only complete cycles count, so their draws take the place of the path's."""
        xp, form = namespace(totals), permuted_squares(memory, totals)
        draws, moments = totals.draws.number, totals.draws.own
        is_cut_short = memory.pending.draws.number > 0
        complete = path.with_sums(
            moments=moments,
            first_draws=square_of_first(mean_offset(moments)),  # The start is left out.
            wrapped_draws=memory.draws,
            draws=draws,
            changes=path.sums.changes / path.sums.draws * draws,
            cold_chains=xp.where(is_cut_short, _truncation_bias(form, moments), 0),
        )
        # No burn-in shortens the unfinished cycle.
        no_burn_in, flags = xp.zeros_like(path.burn_in), self._flags(memory, totals, path)
        complete = dataclasses.replace(complete, burn_in=no_burn_in, flags=flags)
        # Each K is 0 or 1 in any one permutation, so the averages of K² and of K are the same.
        squares = Form(None, None, form.dd)
        return complete.estimated_by(self, CycleSums(form, squares, totals.passages.cycles))

    def variance(self, sums: CycleSums, run: RunEvidence) -> TotalVariance:
        V = cycle_variance(sums, run)
        return V.flagged(Status.WRONG_WEIGHTS, blocks_vary_more(run, V))


def _truncation_bias(cross: Form, moments: Form) -> PerLane:
    """The bias from dropping the unfinished cycle, counted in chains that start cold.

    That cycle is picked in proportion to its length, so its centred sum has mean E[Y τ] / E[τ].
    """
    xp = namespace(cross)
    cross, moments = transform((cross, moments), mean_offset(moments))
    bias = 2 * abs(cross.xd) * xp.sqrt(moments.xx / moments.dd) / cross.diagonal
    return xp.where(xp.isfinite(bias), xp.maximum(bias, 1), 1).max(0, keepdims=True)


class SecondMoment(AbstractSquares):
    """E[Y²], where Y is the sum over one v-cycle of value × duration. It gives a `CycleMean`.

    The mean of Y² over the complete cycles is averaged over all permutations of the w-cycles.
    Over a fixed number of cycles that is unbiased, and has no more variance than the standard
    estimator (Calvin and Nakayama 1998, Theorem 2). Cycles are found as by `Permuted`.

    Args:
        v: The atom whose cycles are meant.
        w: The atom whose cycles are permuted; v or `None` gives the standard estimator.
        conversion: Say that the durations are the *means* of exponential holding times, as from
            `ContinuousChain.model(conversion=True)`. Given the jumps, E[Y²] is then
            (Σ f d)² + Σ (f d)², and only the first term is permuted (their Theorem 4). Leave it
            off if the durations are the holding times themselves.
    """

    conversion: bool = eqx.field(static=True)

    def __init__(
        self, v: int = 0, w: Int[ArrayLike, ""] | None = None, *, conversion: bool = False
    ) -> None:
        AbstractTwoAtoms.__init__(self, v, w)
        self.conversion = conversion

    def _passage_sums(self, passages: EndedPassages, segment: Segment) -> Squares:
        return square_sums(passages, False)

    def _draw_sums(self, segment: Segment) -> Form | None:
        if not self.conversion:
            return None
        require(
            segment.durations is not None,
            "conversion=True needs durations: the mean holding time of each draw.",
        )
        return pair(segment.z, segment.z, False)

    def finish(
        self, memory: CycleMemory, totals: CycleTotals, path: SufficientStatistics
    ) -> CycleMean:
        form = permuted_squares(memory, totals)
        if self.conversion:
            form += totals.draws.own
        centring = path.centring
        # A reward is 2 tick (unit x + half_shift d).
        half_shift, unit = (2 * centring.tick * x for x in (centring.half_shift, centring.unit))
        total = unit * (unit * form.xx + 2 * half_shift * form.xd) + half_shift**2 * form.dd
        total, flags = (
            x.T.reshape(-1, *path.shape) for x in (total, self._flags(memory, totals, path))
        )
        return cycle_mean(total, totals.passages.cycles[0], flags)
