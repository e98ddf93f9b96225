"""Finding durations that degenerate, as importance weights do: a few carry nearly all the time.

Stored durations get a Pareto fit, as in Vehtari and others (2024). Live chains keep no durations,
only the time in each block, which hides a tail sooner.
"""

from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jregen._validation import is_traced
from jregen._xla import any_replication, constant, jit_unoptimised, namespace
from jregen.checks._precedence import Alarm
from jregen.checks._tails import (
    FEWEST_DRAWS_FOR_A_TAIL,
    MOST_TAIL_INDEX,
    TailEvidence,
    largest,
    pareto_shape,
    tail_of,
    thinned,
)
from jregen.checks._variance import RunEvidence
from jregen.sums._forms import Columns

MATERIAL_SHARE = 0.5  # over √n, of the time: one such draw moves the mean by half a standard error
DOMINANT_SHARE = 1 / 3
# A rare, long state looks like a heavy tail from below, but not among its own visits.
FAR_TAIL_DRAWS, LEAST_FAR_TAIL_INDEX = 100, 0.25
TAIL_BLOCKS = 12


def _degenerate(share: Array, draws: Any, has_heavy_tail: Any) -> Bool[Array, "..."]:
    """A rule on the longest duration's share of the time."""
    return (share > DOMINANT_SHARE) | (has_heavy_tail & (share * draws**0.5 > MATERIAL_SHARE))


def degenerate_by_draws(
    durations: Float[Array, " lanes_times_n"] | None, chains: TailEvidence
) -> Alarm:
    """By the Pareto k̂ of stored paths, which lie end to end."""
    if durations is None:
        return np.False_  # type: ignore[return-value]
    if is_traced(chains):
        return _fit_if_suspect(durations, chains)
    with np.errstate(all="ignore"):
        suspect = _suspects(chains)
        return _fit(jax.device_get(durations), suspect.size) if suspect.any() else suspect


def _suspects(chains: TailEvidence) -> Alarm:
    """No duration reaches two ticks, and `dd` is the time in ticks."""
    moments, draws = constant((chains.moments, chains.draws))
    return _degenerate(2 / moments.dd, draws, True)


@jit_unoptimised
def _fit_if_suspect(durations: Array, chains: TailEvidence) -> Alarm:
    suspect = _suspects(chains)

    def fit() -> Alarm:
        return _fit(lax.stop_gradient(durations), suspect.size)

    return lax.cond(any_replication(suspect.any()), fit, lambda: suspect)


def _fit(durations: Float[Array, " lanes_times_n"], lanes: int) -> Alarm:
    series = durations.reshape(1, lanes, -1)
    draws = series.shape[-1]
    has_heavy_tail: Any = False
    relative = series / series.max(-1, keepdims=True)
    if draws >= FEWEST_DRAWS_FOR_A_TAIL:
        top = tail_of(thinned(relative).max(-1))
        has_heavy_tail = pareto_shape(top[..., :-1] - top[..., -1:]) > MOST_TAIL_INDEX
        if top.shape[-1] > FAR_TAIL_DRAWS + 1:
            far_excesses = top[..., :FAR_TAIL_DRAWS] - top[..., FAR_TAIL_DRAWS, None]
            has_heavy_tail &= pareto_shape(far_excesses) > LEAST_FAR_TAIL_INDEX
    return _degenerate(1 / relative.sum(-1), draws, has_heavy_tail)


def degenerate_by_blocks(chains: TailEvidence) -> Alarm:
    """By the estimate of Hill (1975), from how far the blocks' times exceed the least of them."""
    xp, times, draws = namespace(chains), chains.blocks.times, constant(chains.draws)
    is_whole = (chains.blocks.highest >= chains.blocks.lowest)[1:, :1]  # The next has begun.
    least = xp.where(is_whole, times[:-1], np.inf).min(0)
    top = largest(xp.maximum(times - least, 0) / times.sum(0), TAIL_BLOCKS + 1, axis=0)
    hill = xp.log(top[:-1] / top[-1]).mean(0)
    has_heavy_tail = (hill > MOST_TAIL_INDEX) & (draws >= FEWEST_DRAWS_FOR_A_TAIL)
    return _degenerate(top[0], draws, has_heavy_tail)


LONG_CHAIN_DRAWS = 1000
FEWEST_EFFECTIVE_CHAINS = 32


def degenerate_durations(degenerate_chains: Columns, run: RunEvidence, effective: Any) -> Alarm:
    """A rule: half the chains have them.

    One long state can fill a short chain, so short ones count only if few hold the pool's time.
    """
    counts = (run.draws >= LONG_CHAIN_DRAWS * run.chains) | (effective < FEWEST_EFFECTIVE_CHAINS)
    return (2 * degenerate_chains >= run.chains) & counts
