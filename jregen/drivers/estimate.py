"""Estimating from one stored path."""

from typing import Any

import jax
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray, PyTree, Real

from jregen._checks import index_array, is_traced
from jregen._compile import keeping_precision, under_transformation
from jregen.drivers import chunks, stored
from jregen.drivers.batches import traced_estimate
from jregen.drivers.columns import Columns, find_fault, read_columns
from jregen.drivers.selection import DEFAULT_METHOD, flatten_methods
from jregen.methods import tally
from jregen.results.base import AbstractResult, has_faults, raise_faults, report


def estimate(
    values: Real[ArrayLike, "n *column"],
    weights: Real[ArrayLike, " n"] | None,
    method: PyTree = DEFAULT_METHOD,
    *,
    key: PRNGKeyArray | None = None,
    atoms: Int[ArrayLike, " n"] | None = None,
    durations: Float[ArrayLike, " n"] | None = None,
    chain: int = 0,
) -> Any:
    """Estimate the mean and σ² of one stored path, from here or from any other simulator.

    NumPy float64 input is computed in float64 whatever JAX's setting, and then gives NumPy
    results. `jit` and `vmap` round their own arguments first, unless float64 is switched on.

    Args:
        values: The draws, with time on axis 0: shape (n,) or (n, d).
        weights: `weights[t]` is the chance that the move into draw t was a regeneration, so
            `weights[0]` has no effect, except that a 1 there opens the first cycle of a
            permuted method. 0/1 marks work too. `BatchMeans` accepts `None`.
        method: A method, or any pytree of methods.
        key: Needed by methods that flip coins.
        atoms: The regeneration sequence that each weight belongs to. Pass them whenever the model
            has several: the weights alone are wrong for such a path.
        durations: The time spent at each draw, for time averages.
        chain: With `key`, flips the coins that `simulate` flips for the chain of this index.

    Returns:
        An `Estimate`, or the same pytree of them.

    Raises:
        ValueError: For bad input. Under a transformation, bad numbers set the status instead.
    """
    methods, structure = flatten_methods(method)
    given: dict[str, Any] = {"weights": weights, "atoms": atoms, "key": key}
    stored.check_inputs(methods, **{name: x is not None for name, x in given.items()})
    path = read_columns(values, weights, atoms, durations, context=(methods, key, chain))
    index = index_array("chain", chain)

    def eagerly() -> tuple[AbstractResult, ...]:
        sums = chunks.start(methods, path.rows(0, 1), key, index)
        return chunks.results(methods, chunks.extend(methods, sums, path))

    if under_transformation((path, methods, key, index)):
        results = traced_estimate(methods, path, key, index)
    else:
        results = keeping_precision(path, eagerly)
    for result in results:
        _raise_located(result, methods, path)
        report(result)
    return jax.tree.unflatten(structure, results)


def _raise_located(result: AbstractResult, methods: tally.Methods, path: Columns) -> None:
    """Raise for bad input, naming its row."""
    if not is_traced(result) and has_faults(result):
        raise_faults(result, find_fault(path, tally.atom_limit(methods)))
