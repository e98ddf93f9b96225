"""When a result is not reliable: a function for each status, after the thresholds that it uses.

A *test* says the false-alarm rate that it was set for, in one column of one sound run. A *rule*
has none: it marks runs that are too small to tell. A *score* is a statistic turned into a standard
normal one. Bad input, and a run that met its cap, need no judgement and are not here. The order
and the names are those of the table in docs/diagnostics.md.
"""

import math
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from jregen._xla import namespace
from jregen.results._evidence import (
    BlockEvidence,
    ChainEvidence,
    Columns,
    NoiseEvidence,
    PartEvidence,
    Spread,
    f_score,
    t_score,
)

Alarm = Bool[Array, "..."]


# Any run.

FEWEST_DRAWS = 4


def too_short(draws: Columns, time: Columns) -> Alarm:
    """A rule."""
    return (draws < FEWEST_DRAWS) | (time == 0)


CONSTANT_ROUNDINGS = 8


def constant(centred_squares: Columns, squares: Columns) -> Alarm:
    """A rule: centring leaves nothing but rounding error."""
    return centred_squares <= CONSTANT_ROUNDINGS * np.finfo(squares.dtype).eps * squares


def negative_variance(total: Columns) -> Alarm:
    """A rule."""
    return total < 0


VANISHING_ROUNDINGS = 16


def zero_variance(total: Columns, total_if_independent: Columns) -> Alarm:
    """A rule: n V is no more than the rounding error of its terms."""
    return abs(total) <= VANISHING_ROUNDINGS * np.finfo(total.dtype).eps * total_if_independent


FEWEST_CYCLES = 20
FEWEST_REGENERATIONS = 10


def few_regenerations(effective_cycles: Columns, regenerations: Columns) -> Alarm:
    """A rule: at 20 effective cycles σ² is already uncertain by a third."""
    return (effective_cycles < FEWEST_CYCLES) | (regenerations < FEWEST_REGENERATIONS)


EARLY_FRACTION = 0.13  # of the time: an eighth, with room for rounding
STEP_FRACTION = 0.5  # of Σ Y²


def bad_start(blocks: BlockEvidence) -> Alarm:
    """A test: a step after the first few blocks explains half their variation.

    For independent normal blocks the rate is 3e-5 with 32 of them, and 1e-2 with 12.
    """
    first = len(blocks.y) // 8
    early, elapsed = blocks.y[:first].cumsum(0), blocks.fractions[:first].cumsum(0)
    stepped = early * early > STEP_FRACTION * blocks.number * elapsed * (1 - elapsed)
    return (stepped & (elapsed > 0) & (elapsed <= EARLY_FRACTION)).any(0)


WILD_DEVIATIONS = 6
WILD_FRACTION = 0.25  # of Σ g²


def wild_first_draws(squares: Columns, variance: Columns, draws: Columns, chains: Columns) -> Alarm:
    """`BAD_START` too, at 2e-9 for normal draws: they swell the ESS before any block shows it."""
    allowed = namespace(variance).maximum(WILD_FRACTION * draws, WILD_DEVIATIONS**2 * chains)
    return squares > variance * allowed


TAIL_REACH = 1.2  # times n^¼ deviations
MOST_TAIL_INDEX = 0.5  # above which there is no variance
FEWEST_DRAWS_FOR_A_TAIL = 100
FEWEST_DRAWS_FOR_BLOCK_MAXIMA = 3000  # The maxima of shorter blocks vary like a heavy tail.
TAIL_MAXIMA = 16
MOST_STILL_BLOCKS = 1


def tail_reach(deviation: Columns, draws: Columns) -> Columns:
    """How far out a draw must lie before its tail is fitted. No variance puts one near √n."""
    return TAIL_REACH * draws**0.25 * deviation


def heavy_maxima(hill: Columns, still_blocks: Columns) -> Alarm:
    """A rule for live chains. Blocks that are still mean a rare event, and not a tail."""
    return (hill > MOST_TAIL_INDEX) & (still_blocks <= MOST_STILL_BLOCKS)


def heavy_tail(heavy_chains: Columns, chains: Columns) -> Alarm:
    """A rule: half the chains pass `tail_reach`, with a tail index above `MOST_TAIL_INDEX`."""
    return 2 * heavy_chains >= chains


EXCURSION_FRACTION = 0.9  # of Σ Y²
MOST_EXCURSIONS = 2


def one_excursion(blocks: BlockEvidence) -> Alarm:
    """A test, below 1e-4 for independent normal blocks: two neighbours hold most of Σ Y².

    A longer excursion shows as a path that is mostly still, and changes in one or two places.
    """
    squares, changes = blocks.y * blocks.y, blocks.changes
    concentrated = (squares[1:] + squares[:-1]).max(0) > EXCURSION_FRACTION
    pairs = ((blocks.fractions[1:] > 0) & (blocks.fractions[:-1] > 0)).sum(0)
    places = changes[0] + (changes[1:] & ~changes[:-1]).sum(0)
    mostly_still = (2 * changes.sum(0) <= pairs) & (places > 0) & (places <= MOST_EXCURSIONS)
    return concentrated | mostly_still


MATERIAL_FACTOR = 10


def blocks_matter(blocks: BlockEvidence, total: Columns) -> Alarm:
    """Whether `bad_start` and `one_excursion` apply: smaller block sums are edge effects."""
    return MATERIAL_FACTOR * blocks.variance > total


WRONG_WEIGHTS_SCORE = 3.72


def wrong_weights(blocks: BlockEvidence, cycles: Spread, cut_cycles: Columns) -> Alarm:
    """An F test at 1e-4: blocks vary more than V allows, with the cycles that their ends cut."""
    ratio = blocks.variance / (cycles.unbiased + cut_cycles)
    return f_score(ratio, blocks.number - 1, cycles.dof - 1) > WRONG_WEIGHTS_SCORE


FEWEST_EFFECTIVE_DRAWS = 20
FEWEST_SPECTRAL_DOF = 3


def long_memory(draws: Columns, autocorrelation_time: Columns, dof: Columns) -> Alarm:
    """A rule, for `Spectral`."""
    return (draws < FEWEST_EFFECTIVE_DRAWS * autocorrelation_time) | (dof < FEWEST_SPECTRAL_DOF)


SHORTEST_JUDGED_BATCH = 8
MEMORIES_PER_BATCH = 3


def short_batches(length: Columns, total: Columns, total_if_independent: Columns) -> Alarm:
    """`LONG_MEMORY` for batch means, as is `wrong_weights`. A rule: a batch is under 3 memories."""
    remembers = MEMORIES_PER_BATCH * total > length * total_if_independent
    return (length >= SHORTEST_JUDGED_BATCH) & remembers


# Pools.

FROZEN_CHANGES = 20


def frozen_chain(frozen_draws: Columns, slowest_change_rate: Columns) -> Alarm:
    """A test at e^−20: a chain is constant where the slowest other would change 20 times."""
    return frozen_draws * slowest_change_rate >= FROZEN_CHANGES


DISAGREEMENT_SCORE = 4
DISAGREEMENT_RATIO = 1.5  # Thousands of chains would else detect the harmless O(1/n) bias of σ².


def chains_disagree(chains: ChainEvidence, within: Spread) -> Alarm:
    """An F test at 3e-5: the chains' totals vary more than σ² allows."""
    ratio = chains.between.unbiased / within.unbiased
    score = f_score(ratio, chains.between.dof - 1, within.dof)
    return (ratio > DISAGREEMENT_RATIO) & (score > DISAGREEMENT_SCORE)


STUCK_RHAT = 1.1
THIN_POOL_DRAWS = 100  # effective ones, going by the spread of the chains
STUCK_FRACTION = 0.5  # of the squared deviations of the chains' means


def stuck_chain(chains: ChainEvidence, variance: Columns, time: Columns) -> Alarm:
    """`CHAINS_DISAGREE` too. A rule on R-hat, since a stuck chain swells its own σ².

    Short chains have a high R-hat and are none the worse, unless they are few or one stands out.
    """
    thin = THIN_POOL_DRAWS * chains.between.unbiased > variance * time * time
    stands_out = chains.farthest_mean**2 > STUCK_FRACTION * chains.number * chains.variance_of_means
    return (chains.rhat > STUCK_RHAT) & (thin | stands_out) & ~chains.whole_cycles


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
    """Whether to name a drift in place of `STARTUP_BIAS`, which allows for no more than this."""
    return (2 * parts.drift / parts.time) ** 2 > LARGE_DRIFT**2 * parts.variance


SHARED_INFLATION = 1.2  # of the variance; with fewer differences it is noisier, and allowed more
ALL_DIFFERENCES = 63
SHARED_CORRELATION = 0.8
FEWEST_CHANGES_TO_COMPARE = 15
SPARE_CHANGES = 10


def shared_randomness(alike: NoiseEvidence) -> Alarm:
    """A test at about 1e-4: the differences of the chains' block sums are correlated, or equal.

    resultant² / C is about 1 for C independent chains, and C for copies. Live chains with seeds
    of their own may share a daily pattern or the like, so only near copies of them count.
    """
    xp = namespace(alike)
    inflation = alike.resultant * alike.resultant / alike.chains - 1
    near_copies = inflation > SHARED_CORRELATION * (alike.chains - 1)
    differences = alike.changes / alike.chains
    correlated = inflation > SHARED_INFLATION * xp.sqrt(ALL_DIFFERENCES / differences)
    return alike.copies | ((alike.chains > 1) & (near_copies | (correlated & ~alike.is_seeded)))


def varies_enough_to_compare(changes: Columns) -> Alarm:
    """Whether a chain whose block sums change so often counts in `shared_randomness`."""
    return changes >= FEWEST_CHANGES_TO_COMPARE


def varies_too_much_to_coincide(changes: Columns, chains: int) -> Alarm:
    """Whether a copy of such a chain is no accident, if each change is worth one bit."""
    return changes >= max(FEWEST_CHANGES_TO_COMPARE, 2 * math.log2(chains) + SPARE_CHANGES)


TREND_CORRELATION = 0.7


def follows_a_trend(blocks: BlockEvidence) -> Alarm:
    """Whether to name a drift or shared numbers. Each can set off both tests; a drift is smooth."""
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


CYCLES_PER_CHAIN = 10


def cycle_count_bias(counts: Float[Array, " chain"], cycles: Float[Array, "..."]) -> Alarm:
    """`STARTUP_BIAS` for averages over cycles. A rule: the chains are too many for their `cycles`.

    Unless their counts are fixed, each has a bias of about one cycle, which pooling keeps.
    """
    return (counts != counts[0]).any() & (cycles < CYCLES_PER_CHAIN * len(counts))


# Samplers.

MOST_ROUNDING = 0.01


def low_precision(rounding: Any, draws: Any) -> Alarm:
    """A rule: on average, numbers near the log density are over 0.01 apart."""
    return rounding > MOST_ROUNDING * draws


def divergences(count: Columns) -> Alarm:
    """A rule: any at all."""
    return count > 0


BIASED_KERNEL_SCORE = 4
UNFINISHED_CYCLES = 2  # of each chain, one at each end


def biased_kernel(change: Columns, form: Columns, chains: Columns, cycles: Columns) -> Alarm:
    """A test at 6e-5: the total change in log density across the local moves is not 0."""
    xp = namespace(form)
    allowed = BIASED_KERNEL_SCORE + UNFINISHED_CYCLES * chains / xp.sqrt(cycles)
    return abs(change) > xp.sqrt(form) * allowed


def doubtful_pilot(warned_steps: Columns) -> Alarm:
    """A rule: tuning warned of its pilot."""
    return warned_steps > 0


# Other results.

FEWEST_HITS = 10


def few_hits(hits: Float[Array, "..."]) -> Alarm:
    """A rule: from 10 hits a chance is already uncertain by a third."""
    return hits < FEWEST_HITS


FEWEST_REPLICATIONS = 10


def few_replications(effective: Float[Array, "..."]) -> Alarm:
    """A rule on (Σ d²)² / Σ d⁴, about how many replications carry the variance."""
    return effective < FEWEST_REPLICATIONS


WRONG_MEAN_SCORE = 6
FEWEST_REPLICATIONS_TO_TEST = 20


def wrong_mean(mean: Array, error: Array, rounding: Array, effective: Array) -> Alarm:
    """A test at 2e-9 for normal replications: a control that has mean 0 is off."""
    is_off = abs(mean) > WRONG_MEAN_SCORE * error + rounding
    return is_off & (effective >= FEWEST_REPLICATIONS_TO_TEST)


MOST_BEND = 0.3


def not_linear(departure: Float[Array, ""], reach: Float[Array, ""]) -> Alarm:
    """A rule: at `reach`, two standard errors out, the function is off its tangent, or NaN."""
    return ~(departure <= MOST_BEND * reach)


FEWEST_BEYOND = 10


def thin_tail(effective_draws_beyond: Any) -> Alarm:
    """A rule, for a quantile."""
    return effective_draws_beyond < FEWEST_BEYOND


def short_blocks(ess: Array, blocks: int) -> Alarm:
    """`LONG_MEMORY` for the error of σ². A rule: its blocks are shorter than one memory."""
    return ess < blocks


MOST_CUTTING_BIAS = 0.75  # standard errors, at which a 95% interval covers 88%


def short_chains(ess: Array, draws: Array, chains: Array, relative_error: Array) -> Alarm:
    """A rule for the error of σ². An AR(1) chain of n draws biases V by (τ − 1/τ) / 2n of σ²."""
    tau = draws / ess
    return abs(tau - 1 / tau) / 2 * chains / draws > MOST_CUTTING_BIAS * relative_error


WRONG_DENSITY_SCORE = 5


def wrong_scores(mean: Array, mean_square: Array, draws: Array) -> Alarm:
    """`WRONG_DENSITY`. A test at 6e-7: the scores, which are uncorrelated, do not have mean 0.

    Nor may their products with the draw before, which find a density that runs backward in time.
    """
    return _is_not_zero(mean, mean_square, draws, mean_square**0.5)


def wrong_information(
    mean: Array, mean_square: Array, squared_scores: Array, draws: Array
) -> Alarm:
    """The same for s² + ∂s/∂θ, which finds a wrong scale.

    A density with no curvature, such as Laplace's, has it all in a kink that JAX cannot see.
    """
    is_curved = abs(mean - squared_scores) > _rounding(squared_scores)
    return is_curved & _is_not_zero(mean, mean_square, draws, squared_scores)


def _is_not_zero(mean: Array, mean_square: Array, draws: Array, size_of_terms: Array) -> Alarm:
    allowed = WRONG_DENSITY_SCORE * (mean_square / draws) ** 0.5
    return abs(mean) > allowed + _rounding(size_of_terms)


def _rounding(size: Array) -> Array:
    return float(np.finfo(size.dtype).eps) ** 0.5 * size


# `Auto` gives no status of its own, but chooses whose status counts.

ENOUGH_CYCLES = (100, 2000)  # at least, and in any case


def enough_regenerations(cycles: Spread, spectral: Spread) -> Alarm:
    """A rule: V has about the relative variance of the spectral estimate, and 2 / ν more."""
    wanted = namespace(spectral).clip(2 * spectral.dof, *ENOUGH_CYCLES)
    return (cycles.dof >= wanted) & (cycles.total > 0)


SPECTRAL_SCORE = 3
SPECTRAL_RATIO = 1.5
CYCLES_PER_DOF = 4  # since cycles differ in size


def spectral_is_larger(cycles: Spread, spectral: Spread) -> Alarm:
    """An F test at 1e-3."""
    ratio = spectral.total / cycles.unbiased
    score = f_score(ratio, spectral.dof, cycles.dof / CYCLES_PER_DOF)
    return (ratio > SPECTRAL_RATIO) & (score > SPECTRAL_SCORE)
