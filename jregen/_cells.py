"""Weights and atoms for Gaussian and Gibbs steps, on one box or many cells.

The method is that of Mykland, Tierney and Yu (1995), as described by Henderson and Glynn (1999),
applied to each cell of a grid. Finer cells raise the weights toward 1 and add no bias.
"""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jregen._chain import Move
from jregen._validation import is_traced, parameter, require

Edges = Float[ArrayLike, " edge"] | Sequence[Float[ArrayLike, " edge"]]


class GibbsCells(eqx.Module):
    """Weights for a draw u from a density proportional to h(u) exp(η · T(u)).

    Only the natural parameter η may depend on the old state, and whatever else the step draws may
    depend only on u. In a two-block Gibbs sampler u is therefore the block that is drawn *first*.

    Args:
        edges: The increasing edges of the cells of T: one array if T is a scalar, else one per
            coordinate. Two edges make a single box. Cells are numbered in row-major order.
        anchors: For each cell, a typical η of the moves that land in it. Any values are valid;
            good ones raise the rate.
    """

    edges: tuple[Float[Array, " edge"], ...]
    anchors: Float[Array, "cell coordinate"]

    def __init__(self, edges: Edges, anchors: Float[ArrayLike, "..."]) -> None:
        self.edges = read_edges(edges)
        self.anchors = _per_cell(anchors, self.edges)

    @property
    def atoms(self) -> int:
        """The number of cells."""
        return self.anchors.shape[0]

    def log_weight(
        self, natural: Float[ArrayLike, "*coordinate"], statistic: Float[ArrayLike, "*coordinate"]
    ) -> tuple[Float[Array, ""], Int[Array, ""] | int]:
        """The logarithm of the move's weight, −inf outside the grid, and its atom."""
        statistic = jnp.ravel(jnp.asarray(statistic))
        cell, low, high, inside = _locate(self.edges, statistic)
        excess = jnp.ravel(jnp.asarray(natural)) - _pick(self.anchors, cell)
        exponent = jnp.sum(excess * (jnp.where(excess > 0, low, high) - statistic))
        return jnp.where(inside, exponent, -jnp.inf), cell

    def move(
        self, natural: Float[ArrayLike, "*coordinate"], statistic: Float[ArrayLike, "*coordinate"]
    ) -> Move:
        """The `Move` of a step that had this η and drew a u with this T(u)."""
        log_weight, cell = self.log_weight(natural, statistic)
        return Move(jnp.exp(log_weight), cell)


class GaussianCells(eqx.Module):
    """Weights for a step to y ~ N(μ(x), G), where the covariance G does not depend on x.

    Args:
        edges: The increasing edges of the cells of y, as for `GibbsCells`.
        anchors: For each cell, a typical μ(x) of the moves that land in it.
        covariance: G, as a variance, a vector of variances or a matrix.
    """

    _precision: Float[Array, "..."]
    _cells: GibbsCells

    def __init__(
        self,
        edges: Edges,
        anchors: Float[ArrayLike, "..."],
        covariance: Float[ArrayLike, "..."] = 1.0,
    ) -> None:
        grid, spread = read_edges(edges), parameter("covariance", covariance)
        size = len(grid)
        require(
            spread.shape in ((), (size,), (size, size)),
            f"covariance must be a number, a vector or a matrix for {size} coordinates, but has "
            f"shape {spread.shape}.",
        )
        xp = jnp if is_traced(spread) else np
        variances = xp.linalg.eigvalsh(spread) if spread.ndim == 2 else spread
        require(variances > 0, "covariance must be positive definite.")
        self._precision = xp.linalg.inv(spread) if spread.ndim == 2 else 1 / spread
        self._cells = GibbsCells(grid, self._natural(_per_cell(anchors, grid)))

    @property
    def atoms(self) -> int:
        """The number of cells."""
        return self._cells.atoms

    def log_weight(
        self, mean: Float[ArrayLike, "*coordinate"], new: Float[ArrayLike, "*coordinate"]
    ) -> tuple[Float[Array, ""], Int[Array, ""] | int]:
        """The logarithm of the move's weight, −inf outside the grid, and its atom."""
        return self._cells.log_weight(self._natural(jnp.ravel(jnp.asarray(mean))), new)

    def move(
        self, mean: Float[ArrayLike, "*coordinate"], new: Float[ArrayLike, "*coordinate"]
    ) -> Move:
        """The `Move` of a step that had this mean and landed at `new`."""
        return self._cells.move(self._natural(jnp.ravel(jnp.asarray(mean))), new)

    def _natural(self, mean: Any) -> Any:
        return (
            product(mean, self._precision) if self._precision.ndim == 2 else mean * self._precision
        )


def product(left: Any, right: Any) -> Any:
    """`left @ right`. By default a GPU would round float32 factors to about three digits."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return left @ right
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def read_edges(edges: Any) -> tuple[Float[Array, " edge"], ...]:
    """The checked edges of each coordinate."""
    require(hasattr(edges, "__len__") and len(edges) > 0, "edges must be an array of cell edges.")
    axes = tuple(parameter("edges", axis) for axis in (edges if np.ndim(edges[0]) else [edges]))
    for axis in axes:
        require(axis.ndim == 1 and len(axis) > 1, "Each coordinate needs at least two edges.")
        require(
            (axis[1:] > axis[:-1]) & (abs(axis) < np.inf).all(),
            "Edges must be finite and increase.",
        )
    return axes


def _per_cell(anchors: Any, edges: tuple[Array, ...]) -> Float[Array, "cell coordinate"]:
    anchors = parameter("anchors", anchors)
    cells = math.prod(len(axis) - 1 for axis in edges)
    require(
        anchors.size == cells * len(edges)
        and (anchors.ndim < 2 or anchors.shape[-1] == len(edges)),
        f"anchors must have shape ({cells}, {len(edges)}), one per cell, not {anchors.shape}.",
    )
    return anchors.reshape(cells, len(edges))


def _pick(table: Array, index: Array | int) -> Array:
    return table[index] if isinstance(index, int) else jnp.take(table, index, axis=0, mode="clip")


def _locate(
    edges: tuple[Array, ...], point: Float[Array, " coordinate"]
) -> tuple[Int[Array, ""] | int, Array, Array, Bool[Array, ""]]:
    """The cell nearest to a point, its corners, and whether the point lies in it."""
    if len(point) != len(edges):
        raise ValueError(f"The cells have {len(edges)} coordinates, but the draw has {len(point)}.")
    cell: Any = 0
    lows, highs = [], []
    for coordinate, axis in enumerate(edges):
        inner = axis[1:-1]
        place = (point[coordinate] >= inner).sum(dtype=jnp.int32) if len(inner) else 0
        cell = cell * (len(axis) - 1) + place
        lows.append(_pick(axis, place))
        highs.append(_pick(axis, place + 1))
    low, high = jnp.stack(lows), jnp.stack(highs)
    return cell, low, high, jnp.all((point >= low) & (point <= high))
