"""Estimating from one stored path."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree, Real

from jregen._checks import index_array, is_traced
from jregen._compile import compiled, keeping_precision, tuned
from jregen.drivers import stored
from jregen.drivers.columns import Columns, find_fault, read_columns
from jregen.drivers.selection import DEFAULT_METHOD, flatten_methods
from jregen.methods import tally
from jregen.random.words import word
from jregen.results.base import AbstractResult, has_faults, raise_faults, report

_SHORT = 2**11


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
    given = {"weights": weights, "atoms": atoms, "key": key}
    stored.check_inputs(methods, **{name: x is not None for name, x in given.items()})
    path = read_columns(values, weights, atoms, durations, context=(methods, key, chain))
    padded, length = stored.pad_to_shared_length(path), np.asarray(len(path.values))
    index = index_array("chain", chain)
    kernel = _short_estimate if padded.values.size <= _SHORT else _long_estimate
    results = keeping_precision(path, lambda: kernel(methods, padded, length, key, index))
    for result in results:
        raise_located(result, methods, path)
        report(result)
    return jax.tree.unflatten(structure, results)


def raise_located(result: AbstractResult, methods: tally.Methods, path: Columns) -> None:
    """Raise for bad input, naming its row."""
    if not is_traced(result) and has_faults(result):
        raise_faults(result, find_fault(path, tally.atom_limit(methods)))


def _estimate(
    methods: tally.Methods, path: Columns, length: Array, key: PRNGKeyArray | None, chain: Array
) -> tuple[AbstractResult, ...]:
    def one_path(arguments: tuple) -> tuple[AbstractResult, ...]:
        methods, path, length, seed = arguments
        running = stored.empty_tally(methods, path)
        running = stored.feed(methods, running, path, length, word(0), seed)
        results = tally.finish(
            methods, running, scalar=path.values.ndim == 1, burn_in=jnp.zeros(())
        )
        return jax.tree.map(lambda part: part[0], results)

    seed = stored.coin_seed(key, chain)
    return stored.chain_by_chain(one_path, path.values.size)((methods, path, length, seed))


_short_estimate, _long_estimate = compiled(_estimate), tuned(_estimate)
