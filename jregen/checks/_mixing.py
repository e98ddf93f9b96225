"""Whether the chains of a pool have reached one steady state."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from jregen._xla import namespace
from jregen.checks._blocks import BlockEvidence, bad_start
from jregen.checks._precedence import Alarm
from jregen.checks._scores import f_score, t_score
from jregen.checks._variance import ONE_DOF, RunEvidence, TotalVariance
from jregen.sums._forms import Columns, PerLane
from jregen.sums._pooling import BetweenChains, ChainExtremes, PartSums


def rhat(variance: Any, variance_of_means: Any, groups: Any, draws: Any) -> Any:
    """R-hat (Gelman and Rubin 1992), from the variances of all draws and of their groups' means."""
    xp, length = namespace(variance, variance_of_means), draws / groups
    within = xp.maximum(variance - variance_of_means, 0) * length / (length - 1)
    between = variance_of_means * groups / (groups - 1)
    return xp.sqrt((length - 1) / length + between / within)


class ChainEvidence(NamedTuple):
    """How the whole chains of a pool compare."""

    number: Columns
    between: TotalVariance  # from their totals alone
    rhat: Columns
    variance_of_means: Columns
    farthest_mean: Columns  # its distance from the grand mean
    whole_cycles: Bool[Array, "1 lane"]  # whether they all ran whole cycles

    @staticmethod
    def of(
        sums: BetweenChains, run: RunEvidence, farthest_mean: Columns, whole_chains: PerLane
    ) -> "ChainEvidence":
        """From sums that are centred at the grand mean."""
        shrinkage = sums.totals.dd / (run.time * run.time)
        between = TotalVariance(sums.totals.xx, shrinkage, dof=1 / shrinkage)
        variance_of_means = sums.means.xx / run.time
        unsplit = rhat(run.variance, variance_of_means, run.chains, run.draws)
        return ChainEvidence(
            number=run.chains,
            between=between,
            rhat=namespace(sums).where(are_several(run.chains, between), unsplit, np.nan),
            variance_of_means=variance_of_means,
            farthest_mean=farthest_mean,
            whole_cycles=whole_chains >= run.chains,
        )


def are_several(chains: PerLane, between: TotalVariance) -> Alarm:
    """Whether more than one chain has any time to speak of."""
    return (chains > 1) & (between.dof > ONE_DOF)


DISAGREEMENT_SCORE = 4
DISAGREEMENT_RATIO = 1.5  # Thousands of chains would else detect the harmless O(1/n) bias of σ².


def chains_disagree(chains: ChainEvidence, within: TotalVariance) -> Alarm:
    """An F test at 3e-5: the chains' totals vary more than σ² allows."""
    ratio = chains.between.unbiased / within.unbiased
    score = f_score(ratio, chains.between.dof - 1, within.dof)
    return (ratio > DISAGREEMENT_RATIO) & (score > DISAGREEMENT_SCORE)


STUCK_RHAT = 1.1
THIN_POOL_DRAWS = 100  # effective ones, going by the spread of the chains
STUCK_FRACTION = 0.5  # of the squared deviations of the chains' means


def stuck_chain(chains: ChainEvidence, run: RunEvidence) -> Alarm:
    """`CHAINS_DISAGREE` too. A rule on R-hat, since a stuck chain swells its own σ².

    Short chains have a high R-hat and are none the worse, unless they are few or one stands out.
    """
    thin = THIN_POOL_DRAWS * chains.between.unbiased > run.variance * run.time * run.time
    stands_out = chains.farthest_mean**2 > STUCK_FRACTION * chains.number * chains.variance_of_means
    return (chains.rhat > STUCK_RHAT) & (thin | stands_out) & ~chains.whole_cycles


FROZEN_CHANGES = 20


def frozen_chain(chains: ChainExtremes) -> Alarm:
    """A test at e^−20: a chain is constant where the slowest other would change 20 times."""
    return chains.most_frozen_draws * chains.least_change_rate >= FROZEN_CHANGES


class PartEvidence(NamedTuple):
    """How the halves of a pool's chains compare, and the eighths within them."""

    halves: Columns  # how many there are
    eighths: Columns
    between_halves: Columns  # Σ time (mean of a half − grand mean)²
    within_halves: Columns  # Σ time (mean of an eighth − mean of its half)²
    chains: Columns  # those that have two halves
    drift: Columns  # the sum over them of the second half's centred total less the first's
    drift_variance: Columns  # of that sum, going by the spread of its terms
    time: Columns
    variance: Columns  # of one draw

    @staticmethod
    def of(sums: PartSums, variance: Columns) -> "PartEvidence":
        """From sums that are centred at the grand mean."""
        xp, time, chains = namespace(sums), sums.halves.dd, sums.halved_chains
        drift = sums.drift.x
        scatter = xp.maximum(sums.drift_squares.xx - drift * drift / chains, 0)
        return PartEvidence(
            halves=sums.half_count,
            eighths=sums.eighth_count,
            between_halves=sums.halves.xx - sums.halves.xd * sums.halves.xd / time,
            within_halves=xp.maximum(sums.eighths.xx - sums.halves.xx, 0),
            chains=chains,
            drift=drift,
            drift_variance=scatter * chains / (chains - 1),
            time=time,
            variance=variance,
        )

    def split_rhat(self, draws: PerLane) -> Columns:
        split = rhat(self.variance, self.between_halves / self.time, self.halves, draws)
        return namespace(self).where(self.chains > 1, split, np.nan)


HALVES_SCORE = 3.09
MOST_FEW_CHAINS = 15
MANY_CHAINS_RATIO = 4  # Many would else detect a faint memory, and the dependence of the eighths.
MEMORIES_PER_EIGHTH = 5
FEWEST_EIGHTHS_PER_HALF = 3
LEAST_ROUNDINGS = 64


def halves_differ(parts: PartEvidence, chains: ChainEvidence) -> Alarm:
    """`CHAINS_DISAGREE` too. An F test at 1e-3: half chains differ more than their eighths do.

    It uses nothing that a shifted chain can inflate. Many chains may be too short for it, so they
    count only if the spread within their halves shows that they are long.
    """
    between = parts.between_halves / (parts.halves - 1)
    within = parts.within_halves / (parts.eighths - parts.halves)
    score = f_score(between / within, parts.halves - 1, parts.eighths - parts.halves)
    variance_in_a_half = parts.variance - parts.between_halves / parts.time
    are_long = parts.time / parts.eighths * variance_in_a_half > MEMORIES_PER_EIGHTH * within
    differ_widely = between > MANY_CHAINS_RATIO * within
    counts = (chains.number <= MOST_FEW_CHAINS) | (are_long & differ_widely)
    applies = _has_eighths(parts, chains) & _beyond_rounding(between, parts)
    return (score > HALVES_SCORE) & counts & applies


def _has_eighths(parts: PartEvidence, chains: ChainEvidence) -> Alarm:
    enough = parts.eighths >= FEWEST_EIGHTHS_PER_HALF * parts.halves
    return enough & (parts.chains > 1) & ~chains.whole_cycles


def _beyond_rounding(mean_square: Columns, parts: PartEvidence) -> Alarm:
    rounding = LEAST_ROUNDINGS * np.finfo(mean_square.dtype).eps
    return mean_square > rounding**2 * parts.variance * parts.time


DRIFT_SCORE = 3.29
FEW_CHAINS_DRIFT_SCORE = 3.89
LEAST_DRIFT_VARIANCE = 0.25  # of what the eighths say: chains of whole numbers can drift alike


def drift(parts: PartEvidence, chains: ChainEvidence) -> Alarm:
    """A t test at 1e-3, on each chain's second half less its first. Short chains pass it too.

    A few chains give that test little power, so their drift is also set against their eighths,
    at 1e-4. Whole cycles all begin and end alike, and are not tested.
    """
    square, within_dof = parts.drift * parts.drift, parts.eighths - parts.halves
    by_eighths = parts.time * parts.within_halves / within_dof
    by_chains = namespace(parts).fmax(parts.drift_variance, LEAST_DRIFT_VARIANCE * by_eighths)
    in_any = t_score(square / by_chains, parts.chains - 1) > DRIFT_SCORE
    in_few = t_score(square / by_eighths, within_dof) > FEW_CHAINS_DRIFT_SCORE
    found = in_any | (in_few & (chains.number <= MOST_FEW_CHAINS) & _has_eighths(parts, chains))
    applies = (parts.chains > 1) & ~chains.whole_cycles
    return found & applies & _beyond_rounding(square / parts.time, parts)


LARGE_DRIFT = 1  # deviations of a draw, from the first half's mean to the second's


def drift_is_large(parts: PartEvidence) -> Alarm:
    """`Drift.LARGE`: more than `startup_bias` allows for."""
    return (2 * parts.drift / parts.time) ** 2 > LARGE_DRIFT**2 * parts.variance


TREND_CORRELATION = 0.7


def follows_a_trend(blocks: BlockEvidence) -> Alarm:
    """`Drift.SMOOTH`. Shared random numbers can pass for a drift too, but are not smooth."""
    return ((blocks.y[1:] * blocks.y[:-1]).sum(0) > TREND_CORRELATION) | bad_start(blocks)


BIAS_ERRORS = 2


def startup_bias(cold_chains: Columns, burn_in: Columns, ess: Columns, draws: Columns) -> Alarm:
    """A rule: the bias could pass two standard errors.

    A cold chain is taken to start one deviation off, and to stay so for half its integrated
    autocorrelation time, draws / ess. A burn-in shrinks that by e for each such time.
    """
    xp = namespace(ess, burn_in)
    still_cold = cold_chains * xp.exp(-burn_in * ess / draws)
    return still_cold > 2 * BIAS_ERRORS * xp.sqrt(ess)


MAX_RHAT = 1.01  # the default of `summary`
MOST_CHAINS_OF_ANY_LENGTH = 32
LONG_CHAIN_DRAWS = 200  # effective ones, at which R-hat is about 1.005


def high_rhat(split_rhat: Array, max_rhat: Any, chains: int, ess: Array, draws: Any) -> Alarm:
    """The rule of Vehtari and others (2021), which marks most sound chains of 50 effective draws.

    Many short chains fail it by their nature, so past 32 chains it applies only to long ones.
    """
    are_long = namespace(ess, draws).minimum(ess, draws) >= LONG_CHAIN_DRAWS * chains
    return (split_rhat > max_rhat) & (are_long | (chains <= MOST_CHAINS_OF_ANY_LENGTH))
