"""Fitted weights for states that any program stored."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jregen._chain import Move, Traits
from jregen._meshes import direct_call
from jregen._validation import (
    as_numbers,
    computed,
    explaining_tracer_errors,
    is_key,
    require,
    require_function_or_none,
)
from jregen._variables import variables_of
from jregen._xla import lenient, under_transformation, would_narrow
from jregen.drivers._description import as_row
from jregen.drivers._sample import Path
from jregen.weights._pilot import FitRequest, fitted
from jregen.weights._states import States, StoredStates, take

_FEWEST_STATES = 100
_AXES = (
    "Stack the states of a chain, with time on axis 0 of each array. For several chains, pass a "
    "list of those."
)


def from_states(
    states: PyTree,
    log_density: Callable[[Any, Any], Float[ArrayLike, ""]],
    *,
    observe: Callable[[Any], PyTree] | None = None,
    cells: int = 16,
    check: bool = True,
) -> Path:
    """Fit weights and atoms to the stored states of a chain, which serve as their own pilot.

    Every state becomes a draw, and the first has weight 0. NumPy's 64-bit numbers are computed in
    float64 whatever JAX's setting. The other arguments and the errors are those of `fit`.

    Args:
        states: Consecutive states, as an array, a pytree of arrays or a DataFrame, with time on
            axis 0. Or a list of those, for several chains of one length, which then share one fit.
        observe: `observe(state)` gives the value to average. The default is the state.

    Returns:
        A `Path`, with the chains on a leading axis if a list was given.
    """
    request = FitRequest.of(log_density, cells, check)
    require_function_or_none(observe=observe)
    require(
        not under_transformation((states, log_density, observe)),
        "weights.from_states cannot run under jit or vmap. For several chains, pass a list.",
    )
    are_several = isinstance(states, list) and not _is_a_series(states)
    with direct_call(states):
        stored = _read_chains(states if are_several else [states])
        numbers = (x for x in jax.tree.leaves(stored.states) if not is_key(x))
        is_wide = any(x.dtype.itemsize == 8 for x in numbers)
        with jax.enable_x64(is_wide or not would_narrow(np.float64(0))):
            digest = stored.digest_of(_StoredObservable(observe), arguments=1)
            path = _as_path(request, stored, _StoredObservable(observe, digest))
        path = path if are_several else path[0]
        return path if would_narrow(path) else jax.device_put(path)


class _StoredObservable(eqx.Module):
    function: Callable[[Any], PyTree] | None
    digest: str = eqx.field(static=True, default="")  # as a `Density` has

    def named(self, state: PyTree) -> PyTree:
        with explaining_tracer_errors():
            return state if self.function is None else self.function(state)

    def __call__(self, state: PyTree) -> Float[Array, "*column"]:
        return as_row(self.named(state), Move(None)).values


def _as_path(request: FitRequest, stored: StoredStates, observe: _StoredObservable) -> Path:
    values = stored.map(observe, stored.places.ravel())
    found = fitted(request, stored, values.reshape(len(values), -1))
    values = values.astype(np.result_type(values, found.weights))
    return Path(
        values=values.reshape(*found.atoms.shape, *values.shape[1:]),
        weights=found.weights.astype(values.dtype),
        atoms=found.atoms,
        durations=np.ones_like(found.weights, values.dtype),
        _traits=Traits(request.cells),
        _variables=variables_of(jax.eval_shape(lenient(observe.named), take(stored.states, 0))),
        _weighting=found.weighting,
    )


def _read_chains(given: list[Any]) -> StoredStates:
    chains = [_read(own) for own in given]
    require(bool(chains) and bool(jax.tree.leaves(chains[0])), "There are no states.")
    outlines = [jax.tree.map(lambda leaf: str(leaf.shape), own) for own in chains]
    for index, outline in enumerate(outlines):
        require(
            jax.tree.flatten(outline) == jax.tree.flatten(outlines[0]),
            f"The chains must have one length and the same arrays, but chain 0 has the shapes "
            f"{outlines[0]} and chain {index} has {outline}.",
        )
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(chains[0])}
    require(
        len(lengths) == 1 and () not in lengths,
        f"Every array needs one row for each state, but the shapes are {outlines[0]}. {_AXES}",
    )
    ((length,),) = lengths
    require(
        length >= _FEWEST_STATES,
        f"A fit needs at least {_FEWEST_STATES} states in a chain, but has {length}. {_AXES}",
    )
    return StoredStates(jax.tree.map(_concatenated, *chains), len(chains), length)


def _read(states: Any) -> States:
    states = computed(states)
    if hasattr(states, "columns"):
        states = {str(name): states[name] for name in states.columns}

    def read(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and is_key(leaf):
            return leaf
        return np.asarray(as_numbers("The states", leaf))

    return jax.tree.map(read, states, is_leaf=_is_a_series)


def _is_a_series(node: Any) -> bool:
    """Whether it is a list of single numbers."""
    return isinstance(node, list) and all(eqx.is_array_like(x) and not np.ndim(x) for x in node[:1])


def _concatenated(*arrays: Any) -> Any:
    return (jnp if is_key(arrays[0]) else np).concatenate(arrays)
