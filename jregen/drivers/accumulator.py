"""Feeding one chain chunk by chunk, from the user's own loop."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray, PyTree, Real

from jregen._checks import index_array, is_traced
from jregen._compile import keeping_precision
from jregen.drivers import chunks, stored
from jregen.drivers.columns import Columns, find_fault, read_columns
from jregen.drivers.selection import DEFAULT_METHOD, flatten_methods
from jregen.methods import tally
from jregen.results.base import report


class Accumulator(eqx.Module):
    """The running sums of one chain, in memory that does not grow.

    It is immutable: `update` returns a new one, and a chunk that is refused loses nothing. However
    a path is cut into chunks, the result is that of `estimate` on the whole of it. The first chunk
    fixes the shape and precision of the sums, so feed one before carrying it through `lax.scan`.

    Args:
        method: A method, or any pytree of methods.
        key: Needed by methods that flip coins.
    """

    _methods: tally.Methods
    _structure: Any = eqx.field(static=True)
    _key: PRNGKeyArray | None
    _sums: chunks.Sums | None

    def __init__(self, method: PyTree = DEFAULT_METHOD, *, key: PRNGKeyArray | None = None) -> None:
        self._methods, self._structure = flatten_methods(method)
        stored.check_inputs(self._methods, weights=True, atoms=True, key=key is not None)
        self._key, self._sums = key, None

    def update(
        self,
        values: Real[ArrayLike, "n *column"],
        weights: Real[ArrayLike, " n"] | None,
        *,
        atoms: Int[ArrayLike, " n"] | None = None,
        durations: Float[ArrayLike, " n"] | None = None,
    ) -> "Accumulator":
        """Add the next draws. The first weight belongs to the move out of the last chunk."""
        methods, sums = self._methods, self._sums
        stored.check_inputs(methods, weights=weights is not None, atoms=atoms is not None, key=True)
        path = read_columns(values, weights, atoms, durations, context=self)
        if sums is not None:
            path = _conform(path, sums)
        if not is_traced(path) and (fault := find_fault(path, tally.atom_limit(methods))):
            raise ValueError(f"This chunk has a number that is not finite or out of range. {fault}")
        if path.durations is None:  # Another chunk may have them, and so set the unit of time.
            ones: Any = np.ones(path.weights.shape, path.weights.dtype)
            path = path._replace(durations=ones)

        def extended() -> chunks.Sums:
            begun = sums or chunks.start(
                methods, path.rows(0, 1), self._key, index_array("chain", 0)
            )
            return chunks.extend(methods, begun, path)

        sums = keeping_precision(path, extended)
        return eqx.tree_at(lambda own: own._sums, self, sums, is_leaf=lambda node: node is None)

    def result(self) -> Any:
        """The `Estimate` so far, or the pytree of them. More chunks can follow."""
        sums = self._sums
        if sums is None:
            raise ValueError("No draws yet. Keep what update returns: sums = sums.update(...).")
        results = keeping_precision(sums, lambda: chunks.results(self._methods, sums))
        for result in results:
            report(result)
        return jax.tree.unflatten(self._structure, results)


def _conform(path: Columns, sums: chunks.Sums) -> Columns:
    """A later chunk in the precision of the first."""
    dtype, shape = sums.running.frame.unit.dtype, path.values.shape[1:]
    if shape != sums.shape:
        raise ValueError(f"Earlier draws had shape {sums.shape}, but these have {shape}.")
    if path.values.dtype.itemsize > dtype.itemsize:
        raise ValueError(f"This chunk is float64, but the sums are {dtype}, like the first one.")

    def widen(column: Any) -> Any:
        return (column if is_traced(column) else np.asarray(column)).astype(dtype)

    return jax.tree.map(widen, path._replace(atoms=None))._replace(atoms=path.atoms)
