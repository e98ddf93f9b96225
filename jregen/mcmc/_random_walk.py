"""Gaussian random-walk Metropolis."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from jregen._cells import Edges, GaussianCells, product, read_edges
from jregen._chain import Move, Signals, Traits, take_step
from jregen._validation import is_traced, parameter, require, require_function
from jregen._xla import choose
from jregen.mcmc._positions import PositionLayout, as_floats, inverse, lower_factor
from jregen.mcmc._sampler import (
    AbstractSampler,
    LogDensity,
    State,
    evaluate,
    first_state,
    log_split,
    read_start,
    require_inside,
    rounding,
    weight_of,
)
from jregen.random import Noise


class RandomWalkMetropolis(AbstractSampler):
    """Metropolis with Gaussian steps, which regenerates on moves into a box or a grid of cells.

    An accepted move from x to y has the weight of `IndependenceMetropolis` with r = target, times
    that of `jregen.weights.GaussianCells` anchored at the centre of y's cell. The rate falls
    exponentially with the dimension, however well it is tuned. A log density that is infinite or
    NaN is a rejection.

    Args:
        log_density: The target's log density, up to a constant.
        start: The position before the first move, or a function from a key to one.
        covariance: The covariance of a step: a number, a vector or a matrix over the flattened
            position.
        edges: The increasing edges of the cells: one array if the position is a scalar, else one
            per coordinate. Two edges make a box. More cells than one need `MultiAtom(atoms)`.
        log_level: log c, one number or one per cell. Any level is valid. The default is the log
            density at each cell's centre.
        axes: An invertible matrix: the cells are those of `axes @ x`. Use it to turn them along a
            correlated target.

    Attributes:
        predicted_rate: The regenerations per step that tuning predicts, or `None` if not tuned.
    """

    log_density: LogDensity
    log_level: Float[Array, " cell"]
    predicted_rate: Float[Array, ""] | None
    _start: Any = eqx.field(repr=False)
    _factor: Float[Array, "size size"] = eqx.field(repr=False)
    _axes: Float[Array, "size size"] = eqx.field(repr=False)
    _cells: GaussianCells = eqx.field(repr=False)

    def __init__(
        self,
        log_density: LogDensity,
        start: Any,
        covariance: Float[ArrayLike, "..."],
        *,
        edges: Edges,
        log_level: Float[ArrayLike, "..."] | None = None,
        axes: Float[ArrayLike, "size size"] | None = None,
    ) -> None:
        require_function(log_density=log_density)
        self.log_density, self._start, self.predicted_rate = log_density, read_start(start), None
        first = self.init(jax.random.key(0))
        require_inside(first)
        layout = PositionLayout(first.position)
        self._factor = lower_factor("covariance", covariance, layout.size)
        self._axes = _read_axes(axes, layout.size)
        grid = read_edges(edges)
        require(
            len(grid) == layout.size,
            f"The position has {layout.size} coordinates, and edges needs two or more for each.",
        )
        centres, turned = cell_centres(grid), product(self._axes, self._factor)
        self._cells = GaussianCells(grid, centres, product(turned, turned.T))
        if log_level is None:
            positions = layout.unflatten(product(centres, inverse(self._axes).T))
            log_level = jax.vmap(lambda x: evaluate(log_density, x))(positions)
        level = parameter("log_level", log_level)
        require(
            level.shape in ((), (self.atoms,)) and level == level,
            f"log_level must be one number or {self.atoms}, one per cell, and not NaN.",
        )
        self.log_level = level * np.ones(self.atoms)

    @property
    def atoms(self) -> int:
        """The number of cells."""
        return self._cells.atoms

    def init(self, key: PRNGKeyArray, /) -> State:
        return first_state(self._start, key, lambda position: self._at(as_floats(position)))

    def noise(self, draw: Noise, /) -> tuple[Array, Array]:
        return product(self._factor, draw.normal(len(self._factor))), draw.exponential()

    def step(self, state: State, noise: tuple[Array, Array], /) -> tuple[State, Move]:
        old, unravel = ravel_pytree(state.position)
        new = self._at(unravel(old + noise[0]))
        accepted = new.log_ratio - state.log_ratio > -noise[1]
        ends = product(self._axes, old), product(self._axes, old + noise[0])
        log_weight, cell = self._cells.log_weight(*ends)
        log_weight += log_split(state.log_ratio, new.log_ratio, jnp.asarray(self.log_level)[cell])
        state = choose(accepted, new, state)
        return state, Move(weight_of(state, accepted, log_weight), cell)

    def position(self, state: State, /) -> PyTree:
        return state.position

    def traits(self) -> Traits:
        return Traits(self.atoms)

    def valid(self) -> Bool[ArrayLike, ""]:
        return jnp.isfinite(self._factor).all() & ~jnp.isnan(self.log_level).any()

    def _signalling_step(self, state: Any, noise: Any, /) -> tuple[PyTree, Move, Signals]:
        state, move = take_step(self, state, noise)
        signals = Signals(pilot_warned=self._pilot_warned)
        if isinstance(state, State):  # a subclass may keep another
            signals = signals._replace(rounding=rounding(self.log_density, *state))
        return state, move, signals

    def _at(self, position: PyTree) -> State:
        return State(position, evaluate(self.log_density, position))


def cell_centres(grid: Sequence[Float[Any, " edge"]]) -> Float[Array, "cell size"]:
    """The centre of each cell of a grid, in row-major order."""
    counts = [len(axis) - 1 for axis in grid]
    cell, columns = np.arange(np.prod(counts)), []
    for axis, count in zip(grid[::-1], counts[::-1], strict=True):
        cell, place = np.divmod(cell, count)
        columns.append((axis[place] + axis[place + 1]) / 2)
    return (jnp if is_traced(grid) else np).stack(columns[::-1], axis=1)


def _read_axes(axes: Any, size: int) -> Float[Array, "size size"]:
    matrix = parameter("axes", np.eye(size) if axes is None else axes)
    require(
        matrix.shape == (size, size)
        and (is_traced(matrix) or np.isfinite(np.linalg.slogdet(matrix).logabsdet)),
        f"axes must be an invertible matrix of shape ({size}, {size}).",
    )
    return matrix
