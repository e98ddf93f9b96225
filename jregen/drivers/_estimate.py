"""Estimating from a stored path: read it, add it up, and judge it."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree, Real, UInt32

from jregen._meshes import in_callers_mesh
from jregen._validation import index_array
from jregen._variables import split_names
from jregen._xla import grouped_under_vmap, jit_unoptimised, under_transformation
from jregen.checks._alarms import stored_alarms
from jregen.drivers import _running
from jregen.drivers._draws import check_path, find_fault, read_path
from jregen.drivers._stored import add_paths, mapped_at_once
from jregen.methods._defaults import DEFAULT_METHOD, default_method
from jregen.methods._method import Methods, bounds_of, flatten_methods, with_bounds
from jregen.random import _streams as streams
from jregen.results._estimate import on_device
from jregen.results._result import AbstractResult, has_faults, raise_faults, report
from jregen.sums._draws import Draws, Seeds
from jregen.sums._pooling import RunFacts
from jregen.sums._signals import SamplerSums


@in_callers_mesh
def estimate(
    values: Real[ArrayLike, "n *column"] | PyTree,
    weights: Real[ArrayLike, " n"] | None = None,
    method: PyTree = DEFAULT_METHOD,
    *,
    key: PRNGKeyArray | None = None,
    atoms: Int[ArrayLike, " n"] | None = None,
    durations: Float[ArrayLike, " n"] | None = None,
    chain: int = 0,
    bounded: bool = True,
) -> Any:
    """Estimate the mean and σ² of one stored path, from here or from any other simulator.

    NumPy float64 input is computed in float64 whatever JAX's setting, and then gives NumPy results.
    But `jit` and `vmap` round their arguments to float32, unless float64 is switched on.

    Args:
        values: The draws, with time on axis 0: shape (n,) or (n, d). A dictionary of arrays or a
            DataFrame gives the result its names.
        weights: `weights[t]` is the chance that the move into draw t was a regeneration. 0/1 marks
            work too. `weights[0]` matters only to a permuted method, whose first cycle opens there
            if it is 1.
        method: A method, or any pytree of methods. With no weights the default is `Spectral()`.
        key: Needed by methods that flip coins.
        atoms: The regeneration sequence that each weight belongs to. Pass them whenever the model
            has several: the weights alone are wrong for such a path.
        durations: The time spent at each draw, for time averages.
        chain: The index of a chain of `simulate`. With the same key, the coins are that chain's.
        bounded: Whether a weight above 1 is an error. Pass `False` for fitted weights, or any of
            the form s(x) ν(y) / p(x, y). Methods that flip coins then refuse them.

    Returns:
        An `Estimate`, or the same pytree of them.

    Raises:
        ValueError: For bad input. Under a transformation, bad numbers set the status instead.
    """
    values, variables = split_names(values)
    context = method, key, chain
    path = read_path(values, weights, atoms, durations, context=context, any_width=bool(variables))
    method = with_bounds(default_method(method, path.weights), bounded)
    return estimate_path(path, method, key, chain, variables)


def estimate_path(
    path: Draws,
    method: PyTree,
    key: Any,
    chain: int,
    variables: Any = None,
    batch: tuple[int, ...] = (),
    sampler: SamplerSums | None = None,
    stationary: bool = False,
) -> Any:
    """`estimate` on a path that has been read, or on a `batch` of them that lie end to end."""
    methods, structure = flatten_methods(method)
    check_path(methods, path, key)
    chains = index_array("chain", chain) + np.arange(math.prod(batch), dtype=np.uint32)
    seeds = coin_seeds(key, chains)
    add_and_judge: Callable[..., tuple] = functools.partial(_add_and_judge, batch, stationary)
    if under_transformation():  # All is compiled as one, so the checks too can stay in the cache.
        add_and_judge = grouped_under_vmap(add_and_judge, mapped_at_once(path))
    results = add_and_judge(methods, path, seeds, sampler)
    results = tuple(on_device(result, variables) for result in results)
    for result in results:
        if has_faults(result) and not batch:
            raise_faults(result, find_fault(path, bounds_of(methods)))
        report(result)
    return jax.tree.unflatten(structure, results)


def _add_and_judge(
    batch: tuple[int, ...],
    stationary: bool,
    methods: Methods,
    path: Draws,
    seeds: Seeds | None,
    sampler: SamplerSums | None,
) -> tuple[AbstractResult, ...]:
    running = add_paths(methods, None, path, seeds, math.prod(batch)).running
    alarms = stored_alarms(path, running.tail_evidence())
    facts = RunFacts(burn_in=math.inf if stationary else 0.0, alarms=alarms, sampler=sampler)
    return _running.results_of(methods, running, path.values.shape[1:], batch, facts)


def coin_seeds(key: PRNGKeyArray | None, chains: Int[ArrayLike, "*lane"]) -> Seeds | None:
    """The seeds of the coins that `simulate` flips for these chains with this key."""
    return None if key is None else _chain_seeds(key, chains)


@jit_unoptimised
def _chain_seeds(key: PRNGKeyArray, chains: Any) -> UInt32[Array, "4 lane"]:
    return jax.vmap(streams.chain_seed, (None, 0), -1)(streams.root_seed(key), chains.reshape(-1))
