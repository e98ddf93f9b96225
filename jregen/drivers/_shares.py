"""The share of each state in observed sequences of states."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Int

from jregen._validation import whole_number
from jregen._xla import under_transformation
from jregen.checks._alarms import chain_alarms
from jregen.checks._tails import TailEvidence
from jregen.drivers._draws import read_path
from jregen.drivers._ranks import rank_states, with_ranks
from jregen.methods._multi_atom import AtomSums, MultiAtom
from jregen.results._estimate import Estimate, on_device, pooled_estimate
from jregen.results._result import report
from jregen.results._statistics import SufficientStatistics
from jregen.sums._blocks import BLOCKS, Blocks, block_length
from jregen.sums._centring import Centring, mean_offset
from jregen.sums._forms import Form, Sum
from jregen.sums._pooling import ChainAlarms, RunFacts, RunSums


def estimate_shares(sequences: Sequence[Int[ArrayLike, " n"]], states: int) -> Estimate:
    """The long-run share of each state, with no model beyond the first-order Markov assumption.

    It applies `MultiAtom` to the indicator of each state, with every state an atom of weight 1, and
    pools the sequences. It works from transition counts, in float64, so the cost is n + states³.

    Args:
        sequences: A list of independent sequences, of any lengths, of states counted from 0.
        states: How many states there are, at most 2,048.
    """
    result = on_device(_pooled_shares(sequences, states, 0))
    report(result)
    return result


def summarize_shares(
    sequences: list[Int[np.ndarray, " n"]], states: int, warm_up: float, max_rhat: float
) -> Estimate:
    """What `summary` would give for the indicators, with no warning. `warm_up` may be infinite."""
    pooled = _pooled_shares(sequences, states, warm_up)
    return with_ranks(pooled, rank_states(sequences, states), len(sequences), max_rhat)


def _pooled_shares(sequences: Sequence[Any], states: int, warm_up: float) -> Estimate:
    states = whole_number("states", states, least=1)
    method = MultiAtom(states)
    if under_transformation(sequences):
        raise ValueError("estimate_shares cannot run under jit or vmap; use MultiAtom there.")
    if len(sequences) == 0 or np.ndim(sequences[0]) != 1:
        raise ValueError("sequences must be a list of sequences; for one, pass [sequence].")
    each = [_count(one, states, index) for index, one in enumerate(sequences)]
    counts, blocks = (np.stack(part, -1, dtype=np.float64) for part in zip(*each, strict=True))
    visits = counts.sum(1)
    draws, zero = visits.sum(0, keepdims=True), 0 * visits
    centring = Centring(zero, zero + 0.5, zero[:1] + 1)  # in which x is the indicator itself
    moments, times = Form(visits, visits, draws, power=1), blocks.sum(1, keepdims=True)
    facts = RunFacts(warm_up, alarms=ChainAlarms(heavy_tail=False, degenerate_durations=False))
    with np.errstate(all="ignore"):
        evidence = TailEvidence(centring, moments, draws, _with_extremes(blocks, times))
        facts = facts._replace(alarms=chain_alarms(evidence, facts))
    sums = RunSums.of_chains(
        moments=moments,
        first=mean_offset(moments),  # so that it is never taken for a wild start
        blocks=Sum(blocks, times),
        wrapped_draws=(draws % 2**32).astype(np.uint32),
        draws=draws,
        changes=2 * (visits - counts.diagonal().T),
        facts=facts,
    )
    paths = SufficientStatistics.of_chains(centring, sums, zero.astype(np.int32), (states,), facts)
    paths = paths.estimated_by(method, AtomSums.of_counts(counts))
    pooled = pooled_estimate(paths.on_axes((len(each),)))
    return dataclasses.replace(pooled, _are_shares=True)


def _with_extremes(visits: np.ndarray, times: np.ndarray) -> Blocks:
    """The blocks of the indicators."""
    highest = np.where(times > 0, visits > 0, -np.inf)
    lowest = np.where(times > 0, visits == times, np.inf)
    return Blocks(visits / times / 2, times, highest, lowest)  # type: ignore[arg-type]


def _count(sequence: ArrayLike, states: int, index: int) -> tuple[np.ndarray, np.ndarray]:
    """The transitions of the sequence, closed into a ring, and the visits in each of its blocks."""
    path = np.asarray(read_path(sequence, None, sequence, None).atoms, np.int64)
    if not (known := (path >= 0) & (path < states)).all():
        row = np.argmin(known)
        raise ValueError(
            f"States run from 0 to {states - 1}, but sequence {index} has {path[row]} at row {row}."
        )

    def table(rows: np.ndarray, columns: np.ndarray, height: int) -> np.ndarray:
        return np.bincount(rows * states + columns, minlength=height * states).reshape(height, -1)

    block = np.arange(len(path)) // block_length(len(path))
    return table(path, np.roll(path, -1), states), table(block, path, BLOCKS)
