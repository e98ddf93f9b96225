"""From the sums of a finished run to its mean, σ², error bar and status."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jregen._xla import choose, namespace
from jregen.checks._blocks import block_findings, read_blocks
from jregen.checks._durations import degenerate_durations
from jregen.checks._mixing import (
    ChainEvidence,
    PartEvidence,
    are_several,
    chains_disagree,
    drift,
    drift_is_large,
    follows_a_trend,
    frozen_chain,
    halves_differ,
    startup_bias,
    stuck_chain,
)
from jregen.checks._one_chain import frozen_ends, lopsided_and_short, trend
from jregen.checks._precedence import (
    Drift,
    Findings,
    any_of,
    flag,
    flags_fault,
    gravest,
    status_of,
    winner,
)
from jregen.checks._precision import out_of_range, rounds_away
from jregen.checks._samplers import sampler_findings
from jregen.checks._shared_randomness import shared_randomness
from jregen.checks._status import Status
from jregen.checks._tails import heavy_tail
from jregen.checks._variance import (
    RunEvidence,
    TotalVariance,
    has_nothing_to_compare,
    is_constant,
    too_short,
)
from jregen.results._statistics import SufficientStatistics
from jregen.sums._blocks import used_blocks
from jregen.sums._centring import mean_offset, transform
from jregen.sums._forms import Columns
from jregen.sums._pooling import RunSums


class Judgement(NamedTuple):
    """The numbers of an `Estimate`, by column and lane."""

    mean: Columns
    tavc: Columns
    mcse: Columns
    ess: Columns
    dof: Columns
    variance: Columns
    status: Int[Array, "column lane"]
    rhat: Columns
    split_rhat: Columns
    skew: Columns
    excess: Columns
    candidate: Int[Array, "column lane"]
    covariance: Float[Array, "column column lane"] | None


class _Comparison(NamedTuple):
    """What the chains of a pool show beside one another. The defaults are a lone chain's."""

    variance: TotalVariance  # the method's, or that between the chains if they disagree with it
    findings: Findings = {}  # noqa: RUF012
    disagree: Any = np.False_
    frozen: Any = np.False_
    effective: Any = 1  # chains, going by their shares of the time
    rhat: Any = np.nan
    split_rhat: Any = np.nan


def judge(statistics: SufficientStatistics) -> Judgement:
    """Centre, ask the method, compare the chains, and run the checks."""
    xp, centring, uncentred = namespace(statistics), statistics.centring, statistics.sums

    # Centre.
    offset = mean_offset(uncentred.moments)
    blocks = uncentred.blocks[: used_blocks(uncentred.blocks.d)]
    sums: RunSums = transform(uncentred._replace(blocks=blocks), offset)
    time, constant = sums.moments.dd, is_constant(sums.moments.xx, uncentred.moments.xx)
    variance = xp.where(constant, 0, sums.moments.xx / time)
    run = RunEvidence(sums.draws, time, sums.chains, variance, read_blocks(sums.blocks, variance))

    # Ask the method.
    within = statistics.method.variance(sums.own, run)
    total = xp.where(constant, 0, within.total)

    # Compare the chains.
    chains = _compare_chains(statistics, run, within, total)
    short = too_short(run.draws, time, statistics.method._fewest_draws)
    frozen = chains.frozen & ~constant
    uninformed = short | frozen | within.uninformed | has_nothing_to_compare(chains.variance)
    has_no_error = uninformed | (chains.variance.total <= 0)
    squared_error = xp.where(has_no_error, np.inf, chains.variance.unbiased / (time * time))
    periodic = (total == 0) & ~(uninformed | constant | chains.disagree)
    ess = xp.where(periodic, np.inf, 1 + variance / squared_error)

    # Scales are undone in an order that overflows only if the answer does.
    unit, tick, covariance = centring.unit, centring.tick, None
    mean, mcse = 2 * (centring.half_shift + unit * offset), 2 * xp.sqrt(squared_error) * unit
    tavc, variance_of_draw = (4 * total / time * unit) * (unit * tick), 4 * variance * unit * unit

    # Run the checks.
    alarms = sums.alarms
    does_not_fit = (total > 0) & (out_of_range(tavc) | out_of_range(variance_of_draw))
    findings = any_of(
        {
            Status.LOW_PRECISION: rounds_away(mean, mcse) | does_not_fit,
            Status.TOO_SHORT: short,
            Status.CONSTANT: constant,
            Status.FROZEN_CHAIN: frozen | frozen_ends(alarms.frozen_end, run.chains),
            Status.NEGATIVE_VARIANCE: total < 0,
            Status.ZERO_VARIANCE: total == 0,
            Status.STARTUP_BIAS: startup_bias(sums.cold_chains, statistics.burn_in, ess, run.draws),
            Status.HEAVY_TAIL: heavy_tail(alarms.heavy_tail, run.chains),
            Status.DEGENERATE_DURATIONS: degenerate_durations(
                alarms.degenerate_durations, run, chains.effective
            ),
            Status.DRIFT: trend(run, total),
            Status.LOPSIDED: lopsided_and_short(alarms.lopsided, run.chains, ess),
        },
        block_findings(sums, variance, run.blocks, total),
        sampler_findings(sums.sampler, run.draws, run.chains),
        chains.findings,
    )
    flags = gravest(statistics.flags, within.flags, winner(findings))
    # No check finds a fault. Asking `flags` would compile every check into each number below.
    void = flags_fault(statistics.flags) | (time == 0)

    def known(number: Any) -> Array:
        return xp.where(void, np.nan, number).astype(offset.dtype)

    if within.matrix is not None:
        varies = known(total != 0)
        covariance = 4 * within.matrix / time * (unit * varies)[:, None] * (unit * varies * tick)
    return Judgement(
        mean=known(mean),
        tavc=known(tavc),
        mcse=known(mcse),
        ess=known(ess),
        dof=known(chains.variance.dof),
        variance=known(variance_of_draw),
        status=status_of(flags),
        rhat=known(chains.rhat),
        split_rhat=known(chains.split_rhat),
        skew=known(run.blocks.skew),
        excess=known(run.blocks.excess),
        candidate=xp.broadcast_to(within.candidate, flags.shape).astype(np.int32),
        covariance=covariance,
    )


def _compare_chains(
    statistics: SufficientStatistics, run: RunEvidence, within: TotalVariance, total: Columns
) -> _Comparison:
    own, pool = TotalVariance(total, within.shrinkage, within.dof), statistics.pool
    if pool is None:
        return _Comparison(own)
    xp, centring, moments = namespace(statistics), statistics.centring, statistics.sums.moments
    between, extremes = transform(pool.between, mean_offset(moments)), pool.extremes
    centre = centring.half_mean(moments)
    farthest = xp.maximum(centre - extremes.least_half_mean, extremes.most_half_mean - centre)
    chains = ChainEvidence.of(between, run, farthest / centring.unit, statistics.sums.whole_chains)
    parts = PartEvidence.of(between.parts, run.variance)

    disagree = are_several(run.chains, chains.between) & (
        chains_disagree(chains, within)
        | stuck_chain(chains, run)
        | halves_differ(parts, chains)
        | (within.flags == flag(Status.CHAINS_DISAGREE, True))
    )
    is_wider = disagree & ~(chains.between.unbiased < within.unbiased)
    drifts, repeated_seed = drift(parts, chains), pool.noise.repeated_seed
    return _Comparison(
        variance=choose(is_wider, chains.between, own),
        findings={
            Status.CHAINS_DISAGREE: disagree,
            Status.SHARED_RANDOMNESS: repeated_seed | shared_randomness(pool.noise),
            Status.DRIFT: drifts,
            Drift.LARGE: drifts & drift_is_large(parts),
            Drift.SMOOTH: drifts & follows_a_trend(run.blocks) & ~repeated_seed,
        },
        disagree=disagree,
        frozen=frozen_chain(extremes),
        effective=chains.between.dof,
        # R-hat compares chains of a fixed length. Whole cycles end where their values say.
        rhat=xp.where(chains.whole_cycles, np.nan, chains.rhat),
        split_rhat=xp.where(chains.whole_cycles, np.nan, parts.split_rhat(run.draws)),
    )
