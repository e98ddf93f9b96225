"""From the sums of a finished run to its mean, σ², error bar and status.

This file measures. Every threshold of a status is in `results/_checks.py`.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array

from jregen._xla import choose, namespace
from jregen.checks._blocks import (
    BlockEvidence,
    bad_start,
    blocks_matter,
    one_excursion,
    read_blocks,
    wild_first_draws,
)
from jregen.checks._mixing import (
    ChainEvidence,
    PartEvidence,
    chains_disagree,
    drift,
    drift_is_large,
    follows_a_trend,
    frozen_chain,
    halves_differ,
    rhat,
    startup_bias,
    stuck_chain,
)
from jregen.checks._precedence import (
    Alarm,
    Drift,
    Findings,
    flag,
    flags_fault,
    gravest,
    status_of,
    winner,
)
from jregen.checks._samplers import sampler_findings
from jregen.checks._scores import f_score
from jregen.checks._shared_randomness import shared_randomness
from jregen.checks._status import Status
from jregen.checks._tails import heavy_tail
from jregen.checks._variance import (
    TotalVariance,
    few_regenerations,
    is_constant,
    negative_variance,
    short_batches,
    too_short,
    wrong_weights,
    zero_variance,
)
from jregen.results._estimate import METHOD_CODES, Reason
from jregen.sums._blocks import used_blocks
from jregen.sums._centring import mean_offset, transform
from jregen.sums._forms import Columns

if TYPE_CHECKING:
    from jregen.methods._statistics import PooledMinima, PooledSums, SufficientStatistics

_ONE_DOF = 1.001  # one cycle, or one chain, with room for rounding


def conclude(statistics: "SufficientStatistics") -> dict[str, Any]:
    """Centre the sums at their mean and judge them: the numbers of an `Estimate`, in lanes."""
    xp, (half_shift, unit, tick) = namespace(statistics), statistics.centring
    offset, minima = mean_offset(statistics.sums.moments), statistics.minima
    blocks_in_use = statistics.sums.blocks[: used_blocks(statistics.sums.blocks.d)]
    sums: PooledSums = transform(statistics.sums._replace(blocks=blocks_in_use), offset)
    time, draws = sums.moments.dd, sums.draws
    constant = is_constant(sums.moments.xx, statistics.sums.moments.xx)
    variance = xp.where(constant, 0, sums.moments.xx / time)
    blocks = read_blocks(sums.blocks, variance)
    within, reason = _choose_estimator(sums, minima, variance, blocks)
    total = xp.where(constant, 0, within.total)

    chains = _compare_chains(statistics, sums, variance)
    parts = PartEvidence.of(sums.parts, variance)
    disagree = _disagree(chains, parts, within, variance, time)
    wider = disagree & ~(chains.between.unbiased < within.unbiased)
    spread = choose(wider, _numbers_alone(chains.between), _numbers_alone(within, total))

    short = too_short(draws, time)
    frozen = ~constant & frozen_chain(-minima.minus_frozen_draws, minima.change_rate)
    uninformed = short | frozen | (spread.dof < _ONE_DOF) | (spread.shrinkage >= 1)
    if sums.cycles is not None:
        uninformed = uninformed | ((sums.cycles.regenerations == 0) & (reason <= Reason.ENOUGH))
    error = xp.where(uninformed | (spread.total <= 0), np.inf, spread.unbiased / (time * time))
    periodic = (total == 0) & ~(uninformed | constant | disagree)
    ess = xp.where(periodic, np.inf, 1 + variance / error)

    drifts, noise = drift(parts, chains), statistics.likeness
    findings: Findings = {
        Status.TOO_SHORT: short,
        Status.CONSTANT: constant,
        Status.FROZEN_CHAIN: frozen,
        Status.NEGATIVE_VARIANCE: negative_variance(total),
        Status.ZERO_VARIANCE: total == 0,
        Status.CHAINS_DISAGREE: disagree,
        Status.STARTUP_BIAS: startup_bias(sums.cold_chains, minima.burn_in, ess, draws),
        Status.HEAVY_TAIL: heavy_tail(sums.heavy_chains, sums.chains),
        Status.SHARED_RANDOMNESS: noise.repeated_seed | shared_randomness(noise),
        Status.DRIFT: drifts,
        Drift.LARGE: drifts & drift_is_large(parts),
        Drift.SMOOTH: drifts & follows_a_trend(blocks) & ~noise.repeated_seed,
        **_path_findings(sums, variance, blocks, total),
        **sampler_findings(sums.sampler, draws, sums.chains),
    }
    flags = gravest(statistics.flags, within.flags, winner(findings))
    void = flags_fault(flags) | (time == 0)

    def known(number: Array) -> Array:
        return xp.where(void, np.nan, number).astype(offset.dtype)

    covariance, unknown = None, xp.full_like(offset, np.nan)
    if within.matrix is not None:
        varies = known(total != 0)
        covariance = 4 * within.matrix / time * (unit * varies)[:, None] * (unit * varies * tick)
    # Scales are undone in an order that overflows only if the answer does.
    return {
        "mean": known(2 * (half_shift + unit * offset)),
        "tavc": known((4 * total / time * unit) * (unit * tick)),
        "mcse": known(2 * xp.sqrt(error) * unit),
        "ess": known(ess),
        "dof": known(spread.dof),
        "variance": known(4 * variance * unit * unit),
        "status": status_of(flags),
        "rhat": known(chains.rhat),
        "split_rhat": known(_split_rhat(parts, sums)),
        "covariance": covariance,
        "_q5": unknown,
        "_q95": unknown,
        "_skew": known(blocks.skew),
        "_excess": known(blocks.excess),
        "_reason": xp.broadcast_to(reason, flags.shape).astype(np.int32),
    }


def _numbers_alone(spread: TotalVariance, total: Columns | None = None) -> TotalVariance:
    return TotalVariance(spread.total if total is None else total, spread.shrinkage, spread.dof)


def _choose_estimator(
    sums: "PooledSums", minima: "PooledMinima", variance: Columns, blocks: BlockEvidence
) -> tuple[TotalVariance, Any]:
    """The view of the method, and the `Reason` for it. `Auto` has two to choose from."""
    if sums.spectral is not None:
        spectral = sums.spectral.spread(sums.draws, sums.chains)
        if sums.cycles is None:
            return spectral, np.int32(Reason.NO_WEIGHTS)
    cycles = _regenerative(sums, minima, variance, blocks)
    if sums.spectral is None:
        return cycles, np.int32(Reason.ASKED)
    xp = namespace(cycles)
    wrong = spectral_is_larger(cycles, spectral)
    wrong |= cycles.flags == flag(Status.WRONG_WEIGHTS, True)
    reason = xp.where(wrong, Reason.WRONG_WEIGHTS, Reason.ENOUGH)
    reason = xp.where(enough_regenerations(cycles, spectral), reason, Reason.TOO_FEW)
    regenerates = reason == Reason.ENOUGH
    chosen = choose(regenerates, cycles._replace(matrix=None), spectral._replace(matrix=None))
    matrix = cycles.matrix
    if matrix is not None:  # Correlations come from one estimator, so that they are consistent.
        matrix = xp.where(regenerates.all(0), matrix, spectral.matrix)
        diagonal = xp.einsum("iil->il", matrix)
        scale = xp.where(diagonal > 0, xp.sqrt(chosen.total / diagonal), 0)
        matrix = matrix * scale * scale[:, None]
    return chosen._replace(matrix=matrix), reason


def _regenerative(
    sums: "PooledSums", minima: "PooledMinima", variance: Columns, blocks: BlockEvidence
) -> TotalVariance:
    cycles, time, xp = sums.cycles, sums.moments.dd, namespace(sums)
    assert cycles is not None
    total, matrix = cycles.form.diagonal, cycles.form.xx if cycles.form.full else None
    linked, apart, atoms = xp.zeros_like(variance), np.False_, 1
    if cycles.links is not None:
        terms, apart = cycles.links.cross_terms(cycles.form.full)
        if matrix is not None:
            matrix, terms = matrix + terms, xp.einsum("iil->il", terms)
        total, atoms = total + terms, len(cycles.links.transitions)
        # Dependence across atoms is worth this share of the run, in bias and in noise.
        linked = xp.where(variance > 0, xp.maximum(terms, 0) / (variance * time * time), 0)
    independent = variance * time * (time / sums.draws)  # the total, were the draws independent
    lone_cycle = (cycles.regenerations == 0) & (sums.chains == 1)
    vanishes = lone_cycle | zero_variance(total, independent)
    total = xp.where(vanishes, 0, total if cycles.signed else xp.maximum(total, 0))
    dof = xp.maximum(1 / (cycles.squares.dd / (time * time) + 2 * linked), 1)
    spread = TotalVariance(total, cycles.form.dd / (time * time) + linked, dof)

    length = sums.draws / dof
    cut_cycles = blocks.number * sums.chains * (atoms * length) ** 2 / 4 * independent / sums.draws
    too_small = wrong_weights(blocks, spread, cut_cycles)
    are_short = short_batches(length, total, independent)
    batched = minima.method == METHOD_CODES["BatchMeans"]
    flags = gravest(
        flag(Status.FEW_REGENERATIONS, few_regenerations(dof, cycles.regenerations)),
        flag(Status.CHAINS_DISAGREE, apart & (sums.chains > 1)),
        flag(Status.WRONG_WEIGHTS, too_small & ~batched),
        flag(Status.LONG_MEMORY, (too_small | are_short) & batched),
    )
    return spread._replace(flags=flags, matrix=matrix)


def _compare_chains(
    statistics: "SufficientStatistics", sums: "PooledSums", variance: Columns
) -> ChainEvidence:
    xp, chains, time = namespace(sums), sums.chains, sums.moments.dd
    shrinkage = sums.between.dd / (time * time)
    between = TotalVariance(sums.between.xx, shrinkage, 1 / shrinkage)
    means = sums.chain_means.xx / time
    unsplit = rhat(variance, means, chains, sums.draws)
    centring, minima = statistics.centring, statistics.minima
    centre = centring.half_mean(statistics.sums.moments)
    farthest = xp.maximum(centre - minima.half_mean, -minima.minus_half_mean - centre)
    return ChainEvidence(
        number=chains,
        between=between,
        rhat=xp.where(_are_several(chains, between), unsplit, np.nan),
        variance_of_means=means,
        farthest_mean=farthest / centring.unit,
        whole_cycles=sums.whole_chains >= chains,
    )


def _are_several(chains: Columns, between: TotalVariance) -> Alarm:
    return (chains > 1) & (between.dof > _ONE_DOF)


def _split_rhat(parts: PartEvidence, sums: "PooledSums") -> Columns:
    means = parts.between_halves / parts.time
    split = rhat(parts.variance, means, parts.halves, sums.draws)
    return namespace(parts).where(parts.chains > 1, split, np.nan)


def _disagree(
    chains: ChainEvidence,
    parts: PartEvidence,
    within: TotalVariance,
    variance: Columns,
    time: Columns,
) -> Alarm:
    found = (
        chains_disagree(chains, within)
        | stuck_chain(chains, variance, time)
        | halves_differ(parts, chains)
        | (within.flags == flag(Status.CHAINS_DISAGREE, True))  # their atoms never meet
    )
    return found & _are_several(chains.number, chains.between)


ENOUGH_CYCLES = (100, 2000)  # at least, and in any case


def enough_regenerations(cycles: TotalVariance, spectral: TotalVariance) -> Alarm:
    """A rule: V has about the relative variance of the spectral estimate, and 2 / ν more."""
    wanted = namespace(spectral).clip(2 * spectral.dof, *ENOUGH_CYCLES)
    return (cycles.dof >= wanted) & (cycles.total > 0)


SPECTRAL_SCORE = 3
SPECTRAL_RATIO = 1.5
CYCLES_PER_DOF = 4  # since cycles differ in size


def spectral_is_larger(cycles: TotalVariance, spectral: TotalVariance) -> Alarm:
    """An F test at 1e-3."""
    ratio = spectral.total / cycles.unbiased
    score = f_score(ratio, spectral.dof, cycles.dof / CYCLES_PER_DOF)
    return (ratio > SPECTRAL_RATIO) & (score > SPECTRAL_SCORE)


def _path_findings(
    sums: "PooledSums", variance: Columns, blocks: BlockEvidence, total: Columns
) -> Findings:
    material = blocks_matter(blocks, total)
    wild = wild_first_draws(sums.first_draws.xx, variance, sums.draws, sums.chains)
    starts_badly = (bad_start(blocks) & material) | (wild & (blocks.variance > 0))
    return {
        Status.BAD_START: starts_badly & (sums.cold_chains > 0),
        Status.ONE_EXCURSION: one_excursion(blocks) & material,
    }
