"""Feeding one chain chunk by chunk, from the user's own loop."""

import copy
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray, PyTree, Real

from jregen._meshes import in_callers_mesh
from jregen._validation import is_traced, require
from jregen._variables import split_names
from jregen.drivers._draws import check_inputs, read_path, require_sound
from jregen.drivers._estimate import coin_seeds
from jregen.drivers._running import results_of
from jregen.drivers._stored import Progress, add_paths
from jregen.methods._defaults import DEFAULT_METHOD
from jregen.methods._method import Methods, bounds_of, flatten_methods, with_bounds
from jregen.results._estimate import on_device
from jregen.results._result import report
from jregen.sums._draws import Draws
from jregen.sums._pooling import RunFacts


class Accumulator(eqx.Module):
    """The running sums of one chain, in memory that does not grow.

    It is immutable: `update` returns a new one, and a chunk that is refused loses nothing. The
    result is that of `estimate` on the whole path, however the path is cut into chunks. Only the
    check for a heavy tail differs: it is that of `simulate`. The first chunk fixes the shape and
    precision of the sums, so feed one before carrying it through `lax.scan`.

    Args:
        method: A method, or any pytree of methods.
        key: Needed by methods that flip coins.
        bounded: Whether a weight above 1 is an error, as in `estimate`.
    """

    _methods: Methods
    _structure: Any = eqx.field(static=True)
    _key: PRNGKeyArray | None
    _progress: Progress | None
    _layout: Any = eqx.field(static=True)  # of a draw: its shape, its variables, and if weighted

    def __init__(
        self,
        method: PyTree = DEFAULT_METHOD,
        *,
        key: PRNGKeyArray | None = None,
        bounded: bool = True,
    ) -> None:
        self._methods, self._structure = flatten_methods(with_bounds(method, bounded))
        check_inputs(self._methods, weights=True, atoms=True, key=key is not None)
        self._key, self._progress, self._layout = key, None, None

    @in_callers_mesh
    def update(
        self,
        values: Real[ArrayLike, "n *column"] | PyTree,
        weights: Real[ArrayLike, " n"] | None = None,
        *,
        atoms: Int[ArrayLike, " n"] | None = None,
        durations: Float[ArrayLike, " n"] | None = None,
    ) -> "Accumulator":
        """Add the next draws. The first weight belongs to the move out of the last chunk."""
        methods, (values, variables) = self._methods, split_names(values)
        check_inputs(methods, weights=weights is not None, atoms=atoms is not None, key=True)
        path = read_path(values, weights, atoms, durations, context=self, any_width=True)
        layout = self._layout or (path.values.shape[1:], variables, weights is not None)
        if self._progress is not None:
            path = self._conform(path, variables)
        if not is_traced(path):
            require_sound(path, bounds_of(methods), "This chunk")
        if path.durations is None:  # Another chunk may have them, and so set the unit of time.
            ones: Any = np.ones(len(path.values), path.values.dtype)
            path = path._replace(durations=ones)
        seeds = coin_seeds(self._key, np.zeros(1, np.uint32))
        later = copy.copy(self)
        object.__setattr__(later, "_progress", add_paths(methods, self._progress, path, seeds))
        object.__setattr__(later, "_layout", layout)
        return later

    @in_callers_mesh
    def result(self) -> Any:
        """The `Estimate` so far, or the pytree of them. More chunks can follow."""
        if self._progress is None:
            raise ValueError("No draws yet. Keep what update returns: sums = sums.update(...).")
        shape, variables, _ = self._layout
        results = results_of(self._methods, self._progress.running, shape, (), RunFacts())
        results = tuple(on_device(result, variables) for result in results)
        for result in results:
            report(result)
        return jax.tree.unflatten(self._structure, results)

    def _conform(self, path: Draws, variables: Any) -> Draws:
        """A later chunk in the precision of the first."""
        assert self._progress is not None
        (shape, earlier, weighted), dtype = self._layout, self._progress.running.half_first.dtype
        if path.values.shape[1:] != shape:
            raise ValueError(
                f"Earlier draws had shape {shape}, but these have {path.values.shape[1:]}."
            )
        require(
            None in (variables, earlier) or variables == earlier,
            f"Earlier draws had the variables {earlier}, but these have {variables}.",
        )
        for method in self._methods:
            require(
                weighted == (path.weights is not None) or not method.needs().optional_weights,
                f"{type(method).__name__} needs weights with every chunk, or with none.",
            )
        if path.values.dtype.itemsize > dtype.itemsize:
            raise ValueError(
                f"This chunk is float64, but the sums are {dtype}, like the first one."
            )

        def widen(column: Any) -> Any:
            return (column if is_traced(column) else np.asarray(column)).astype(dtype)

        return jax.tree.map(widen, path._replace(atoms=None))._replace(atoms=path.atoms)
