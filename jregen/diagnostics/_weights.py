"""Checking that weights come from a true minorization."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray, PyTree, Real

from jregen._chain import AbstractChain
from jregen._validation import is_key, require, truth_value, whole_number
from jregen._xla import under_transformation
from jregen.checks._input import Bounds
from jregen.diagnostics._dependence import SPAN, strongest_dependence
from jregen.diagnostics._verdict import FEWEST_TO_FAIL, Evidence, WeightCheck, judge
from jregen.drivers._draws import find_fault, read_path
from jregen.drivers._sample import sample
from jregen.drivers._stepping import check_model


def check_weights(
    model: AbstractChain,
    *,
    key: PRNGKeyArray,
    steps: int = 100_000,
    burn_in: int = 0,
    observe: Callable[[Any], PyTree] | None = None,
) -> WeightCheck:
    """Simulate a path and test its weights. Wrong weights can give a wrong error bar unnoticed.

    The test is that of `check_stored_weights`, with the model's atoms and lag. It holds for fitted
    weights too, which may exceed 1.

    Args:
        model: Any chain.
        key: The source of all randomness.
        steps: The length of the path, which is stored. A longer one finds smaller faults.
        burn_in: Steps to discard first. The test does not need a stationary path.
        observe: The columns to test. The default is every number in the position, and then the
            model's observable. Give it if the position holds something that never regenerates,
            such as a counter. Durations are always tested, as the last column.
    """
    check_model(model)
    observe = _Everything(model) if observe is None else observe
    path = sample(model, key=key, steps=steps, burn_in=burn_in, observe=observe)
    traits = model.traits()
    bounds = Bounds(traits.atoms, model._weighting().bounded)
    return _check(path.values, path.weights, path.atoms, path.durations, traits.lag, bounds)


def check_stored_weights(
    values: Real[ArrayLike, " n *column"],
    weights: Real[ArrayLike, " n"],
    *,
    atoms: Int[ArrayLike, " n"] | None = None,
    durations: Float[ArrayLike, " n"] | None = None,
    lag: int = 1,
    bounded: bool = True,
) -> WeightCheck:
    """Test the weights of a stored path, from here or from any other simulator.

    Under sound weights, the path up to `lag` draws before a regeneration is independent of the path
    from it on. For each atom, take a statistic u of the path before and v of the path after, each
    centred by its weighted mean. Then z = Σ w u v / its standard error is about standard normal.
    The statistics are the ranks of each column, their sums over four draws, and the squares of
    both. Beyond 32 columns, each is compared only with itself.

    The check fails if any z is extreme, which sound weights cause less than once in a thousand
    checks, or if a weight is out of range or closer than `lag` to another. It passes only if 90% of
    the weight is in atoms that have at least 400 effective moves. Otherwise it is inconclusive.

    Args:
        values: As much of the state as you have, with time on axis 0.
        weights: As for `estimate`; 0/1 marks work too.
        atoms: As for `estimate`.
        durations: As for `estimate`. They are tested as one more column.
        lag: The number of steps that the minorization spans.
        bounded: As for `estimate`.
    """
    require(weights is not None, "There are no weights to check: weights is None.")
    bounds = Bounds(chances=truth_value("bounded", bounded))
    return _check(values, weights, atoms, durations, whole_number("lag", lag, least=1), bounds)


class _Everything(eqx.Module):
    model: AbstractChain

    def __call__(self, position: PyTree) -> list[jax.Array]:
        leaves = map(jnp.asarray, jax.tree.leaves((position, self.model.observe(position))))
        return [x for x in leaves if not is_key(x)]


def _check(
    values: Any, weights: Any, atoms: Any, durations: Any, lag: int, bounds: Bounds
) -> WeightCheck:
    require(
        not under_transformation((values, weights, atoms, durations)),
        "The weight check cannot run under jit or vmap.",
    )
    path = jax.device_get(read_path(values, weights, atoms, durations))
    table = np.column_stack([x for x in (path.values, path.durations) if x is not None])
    if len(missing := np.argwhere(np.isnan(table))):  # An infinite value, like a clock, has a rank.
        raise ValueError(f"Row {missing[0, 0]}, column {missing[0, 1]} of the path is NaN.")
    if fault := find_fault(path._replace(values=np.zeros(1)), bounds):
        return WeightCheck("failed", f"A weight, atom or duration is out of range. {fault}")
    chances = np.asarray(path.weights, np.float64)
    labels = np.zeros(len(chances), int) if path.atoms is None else np.asarray(path.atoms)
    times = np.flatnonzero(chances[1:]) + 1
    times = times[np.argsort(labels[times], kind="stable")]
    by_atom = np.split(times, np.flatnonzero(np.diff(labels[times])) + 1)
    for own in by_atom:
        if len(close := np.flatnonzero(np.diff(own) < lag)):
            rows = f"{own[close[0]]} and {own[close[0] + 1]}"
            return WeightCheck("failed", f"The weights at rows {rows} are closer than lag = {lag}.")
    ranks = scipy.stats.rankdata(table, axis=0) / len(table)
    inner = (own[(own >= lag + SPAN - 1) & (own <= len(table) - SPAN)] for own in by_atom)
    return judge(
        {int(labels[own[0]]): _evidence(ranks, own, chances[own], lag) for own in inner if len(own)}
    )


def _evidence(ranks: np.ndarray, times: np.ndarray, weights: np.ndarray, lag: int) -> Evidence:
    relative = weights / weights.max()
    count = relative.sum() ** 2 / (relative**2).sum()
    found = strongest_dependence(ranks, times, weights, lag) if count >= FEWEST_TO_FAIL else None
    return Evidence(float(weights.sum()), float(count), found)
