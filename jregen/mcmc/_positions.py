"""Positions, which are pytrees, as flat vectors."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jregen._validation import is_traced, parameter, require


class PositionLayout(eqx.Module):
    """Where each leaf of a position lies in a vector: in the order of the drivers' columns.

    Unlike the inverse that `ravel_pytree` gives, it keeps leading axes and leaves NumPy in NumPy.
    """

    structure: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __init__(self, position: PyTree) -> None:
        leaves, self.structure = jax.tree.flatten(position)
        self.shapes = tuple(np.shape(leaf) for leaf in leaves)
        require(self.size > 0, f"A position must hold at least one number, but is {position!r}.")

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unflatten(self, vector: Float[Any, "*batch size"]) -> PyTree:
        leaves, start = [], 0
        for shape in self.shapes:
            end = start + math.prod(shape)
            leaves.append(vector[..., start:end].reshape((*vector.shape[:-1], *shape)))
            start = end
        return jax.tree.unflatten(self.structure, leaves)

    def name(self, coordinate: int) -> str:
        """A coordinate, with the leaf that holds it, for a message."""
        leaves = jax.tree.leaves_with_path(self.unflatten(np.arange(self.size)))
        path = next(path for path, leaf in leaves if coordinate in leaf)
        return f"coordinate {coordinate}" + f", in {jax.tree_util.keystr(path)}" * bool(path)


def as_floats(position: PyTree) -> PyTree:
    """The position with float leaves, so that a start of 0 means 0.0."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), position)


def lower_factor(name: str, value: Float[ArrayLike, "..."], size: int) -> Float[Any, "size size"]:
    """The Cholesky factor of a variance, a vector of variances or a matrix; NaN if it has none."""
    matrix = parameter(name, value)
    require(
        matrix.shape in ((), (size,), (size, size)),
        f"{name} must be a number, or have shape ({size},) or ({size}, {size}) to suit the "
        f"position, but has shape {matrix.shape}.",
    )
    if matrix.ndim < 2:
        matrix = matrix * np.eye(size)
    if is_traced(matrix):
        return jnp.linalg.cholesky(matrix)
    problem = f"{name} must be finite, symmetric and positive definite."
    require(np.isfinite(matrix), problem)
    deviations = np.sqrt(abs(np.diag(matrix)))
    require(abs(matrix - matrix.T) <= 1e-4 * np.outer(deviations, deviations), problem)
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(problem) from None


def inverse(matrix: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """The inverse, in NumPy unless the matrix is traced."""
    return (jnp if is_traced(matrix) else np).linalg.inv(matrix)
