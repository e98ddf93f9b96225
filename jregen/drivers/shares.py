"""The share of each state in observed sequences of states."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jregen._checks import whole_number
from jregen._compile import compiled, keeping_precision, under_transformation
from jregen.drivers.columns import read_columns
from jregen.methods.ledger import Ledger
from jregen.methods.multi_atom import MultiAtom
from jregen.results.base import report
from jregen.results.estimate import Estimate, from_record
from jregen.results.forms import Form, Frame, Sum, Timed
from jregen.results.pooling import pool_records
from jregen.results.record import Count, Links, Record


def estimate_shares(sequences: Sequence[Int[ArrayLike, " n"]], states: int) -> Estimate:
    """The long-run share of each state, with no model beyond the first-order Markov assumption.

    This is `MultiAtom` with atom = state and weight 1 on the indicator of every state, pooled over
    the sequences. It works from transition counts, in float64, so the cost is n + states³.

    Args:
        sequences: A list of independent sequences, of any lengths, of states counted from 0.
        states: How many states there are, at most 2,048.
    """
    states = MultiAtom(whole_number("states", states, least=1)).atoms
    if under_transformation(sequences):
        raise ValueError("estimate_shares cannot run under jit or vmap; use MultiAtom there.")
    if len(sequences) == 0 or np.ndim(sequences[0]) != 1:
        raise ValueError("sequences must be a list of sequences; for one, pass [sequence].")
    counts = np.stack([_ring_counts(one, states, index) for index, one in enumerate(sequences)])
    result = keeping_precision(counts, lambda: _from_counts(counts))
    report(result)
    return result


def _ring_counts(sequence: ArrayLike, states: int, index: int) -> Float[np.ndarray, "state state"]:
    path = np.asarray(read_columns(sequence, None, sequence, None).atoms, np.int64)
    if not (known := (path >= 0) & (path < states)).all():
        row = np.argmin(known)
        raise ValueError(
            f"States run from 0 to {states - 1}, but sequence {index} has {path[row]} at row {row}."
        )
    counts = np.bincount(path * states + np.roll(path, -1), minlength=states**2)
    return counts.reshape(states, states).astype(np.float64)


@compiled
def _from_counts(counts: Float[Any, "sequence state state"]) -> Estimate:
    return from_record(pool_records(jax.vmap(_record)(counts)))


def _record(counts: Float[Array, "state state"]) -> Record:
    visits = counts.sum(1)[:, None]
    draws = visits.sum(keepdims=True)
    zero = 0 * visits
    changes = 2 * (visits - counts.diagonal()[:, None])
    count = Count((draws % 2**32).astype(np.uint32), draws)
    frame = Frame(zero, zero + 0.5, zero[:1] + 1)  # in which x is the indicator itself
    moments = Form(visits, visits, draws, power=1)
    ledger = Ledger(frame, moments, count, changes, zero.astype(np.int32), zero[0, 0], False)
    opened = Sum(jax.numpy.diag(visits[:, 0])[..., None], visits[..., None])
    links = Links(counts[..., None], opened, Sum(counts.T[..., None], visits[..., None]))
    return ledger.record(Form(visits, visits, draws), Timed(draws, 2), draws - 1, links=links)
