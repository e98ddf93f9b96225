"""The share of each state in observed sequences of states."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Int

from jregen._validation import whole_number
from jregen._xla import under_transformation
from jregen.drivers._draws import read_path
from jregen.drivers._ranks import rank_states, with_ranks
from jregen.methods._multi_atom import AtomTransitions, MultiAtom
from jregen.methods._statistics import CycleSums, describe_chains
from jregen.results._estimate import Estimate, on_device
from jregen.results._result import report
from jregen.sums._blocks import BLOCKS, block_length
from jregen.sums._centring import Centring
from jregen.sums._forms import Form, Sum


def estimate_shares(sequences: Sequence[Int[ArrayLike, " n"]], states: int) -> Estimate:
    """The long-run share of each state, with no model beyond the first-order Markov assumption.

    This is `MultiAtom` with atom = state and weight 1 on the indicator of every state, pooled over
    the sequences. It works from transition counts, in float64, so the cost is n + states³.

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
    states = MultiAtom(whole_number("states", states, least=1)).atoms
    if under_transformation(sequences):
        raise ValueError("estimate_shares cannot run under jit or vmap; use MultiAtom there.")
    if len(sequences) == 0 or np.ndim(sequences[0]) != 1:
        raise ValueError("sequences must be a list of sequences; for one, pass [sequence].")
    each = [_count(one, states, index) for index, one in enumerate(sequences)]
    counts, blocks = (np.stack(part, -1, dtype=np.float64) for part in zip(*each, strict=True))
    visits = counts.sum(1)
    draws, zero = visits.sum(0, keepdims=True), 0 * visits
    path = describe_chains(
        Centring(zero, zero + 0.5, zero[:1] + 1),  # in which x is the indicator itself
        Form(visits, visits, draws, power=1),
        ((draws % 2**32).astype(np.uint32), draws),
        2 * (visits - counts.diagonal().T),
        Sum(blocks, blocks.sum(1, keepdims=True)),
        zero.astype(np.int32),
        (states,),
        burn_in=warm_up,
    )
    opened = Sum(np.eye(states)[..., None] * visits, visits[:, None])
    transitions: Any = counts[:, :, None]
    links = AtomTransitions(transitions, opened, Sum(counts.swapaxes(0, 1), visits[:, None]))
    sums = CycleSums(Form(visits, visits, draws), Form(None, None, draws), draws - 1, links)
    pooled = path.with_cycles("MultiAtom", sums).on_axes((len(each),)).pooled()
    return dataclasses.replace(pooled, _are_shares=True)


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
