"""Sums that are linear or bilinear in the draws.

A draw with value f and duration t is the vector z = (x, d), with d = t / tick and
x = d (f − shift) / (2 unit). The shift, unit and tick are those of a `Centring`.

The last two axes of every array are (column, lane). A lane is a chain, or a piece of a path.
Everything here works on NumPy and JAX arrays alike.
"""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jregen._xla import namespace

Columns = Float[Array, "column lane"]
PerLane = Float[Array, "1 lane"]


class _Arithmetic:
    """Arithmetic on every array of a sum."""

    def map(self, function: Callable[..., Any], *others: Any) -> Any:
        """The sum of this kind whose arrays are `function` of its own and those of `others`."""
        raise NotImplementedError

    def __add__(self, other: Any) -> Any:
        return self.map(operator.add, other)

    def __sub__(self, other: Any) -> Any:
        return self.map(operator.sub, other)

    def __mul__(self, factor: Any) -> Any:
        return self.map(lambda part: part * factor)

    __rmul__ = __mul__
    __array_ufunc__ = None  # so that an array on the left defers to __rmul__


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sum(_Arithmetic):
    """A sum that is linear in z. `x` is `None` in a sum of the durations alone."""

    x: Float[Array, "*rest column lane"] | Any
    d: Float[Array, "*rest 1 lane"]

    def map(self, function: Callable[..., Any], *others: "Sum") -> "Sum":
        x = None if self.x is None else function(self.x, *[other.x for other in others])
        return Sum(x, function(self.d, *[other.d for other in others]))

    def __getitem__(self, rows: Any) -> "Sum":
        return self.map(lambda part: part[rows])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Form(_Arithmetic):
    """A sum that is symmetric and bilinear in z, and carries this `power` of time."""

    xx: Float[Array, "... column lane"] | Any
    xd: Float[Array, "*rest column lane"] | Any
    dd: Float[Array, "*rest 1 lane"]
    power: int = dataclasses.field(default=2, metadata={"static": True})

    def map(self, function: Callable[..., Any], *others: "Form") -> "Form":
        xx = None if self.xx is None else function(self.xx, *[other.xx for other in others])
        xd = None if self.xd is None else function(self.xd, *[other.xd for other in others])
        return Form(xx, xd, function(self.dd, *[other.dd for other in others]), self.power)

    @property
    def full(self) -> bool:
        """Whether `xx` is the whole matrix, with a second column axis."""
        return self.xx is not None and self.xx.ndim > self.xd.ndim

    @property
    def diagonal(self) -> Float[Array, "*rest column lane"]:
        return namespace(self.xx).einsum("...iil->...il", self.xx) if self.full else self.xx


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OfColumns:
    """Sums that have only some of a run's columns."""

    sums: PyTree
    columns: range = dataclasses.field(metadata={"static": True})


def add_trees(first: PyTree, second: PyTree) -> Any:
    """The sum of two pytrees."""
    return jax.tree.map(operator.add, first, second)


def add_compensated(totals: PyTree, added: PyTree, rounding: PyTree | None) -> tuple[Any, Any]:
    """Kahan's sum, and what it has lost. Plain float32 totals stall after 2^24 additions."""
    if rounding is None:
        return add_trees(totals, added), None
    owed = add_trees(added, rounding)
    new = add_trees(totals, owed)
    return new, jax.tree.map(lambda due, after, before: due - (after - before), owed, new, totals)


def product(a: Array, b: Array, full: bool) -> Float[Array, "... column lane"]:
    """The symmetric product of two vectors of columns, or its diagonal."""
    if not full:
        return a * b
    return (a[..., :, None, :] * b[..., None, :, :] + b[..., :, None, :] * a[..., None, :, :]) / 2


def pair(a: Sum, b: Sum, full: bool) -> Form:
    """The symmetric product of two linear sums."""
    if a.x is None:
        return Form(None, None, a.d * b.d)
    return Form(product(a.x, b.x, full), (a.x * b.d + a.d * b.x) / 2, a.d * b.d)


def dot(a: Array, b: Array) -> Array:
    """Σ a b over the first axis. `einsum` makes no new array, but is too coarse for float32."""
    if namespace(a, b) is np and a.dtype == np.float64:
        return np.einsum("t...,t...->...", a, b)
    return (a * b).sum(0)


def map_sums(function: Callable[[Any], Any], tree: PyTree) -> Any:
    """Apply `function` to each `Sum`, `Form` and `OfColumns`, and to each array outside them."""
    return jax.tree.map(function, tree, is_leaf=lambda x: isinstance(x, _Arithmetic | OfColumns))


def fraction_of(part: Any, whole: Any) -> Array:
    """part / whole, where an empty whole counts as 1."""
    return part / namespace(whole).where(whole > 0, whole, 1)


def padded(array: Any, multiple: int, axis: int = -1) -> Any:
    """The array with zeros after it, up to a multiple of this length."""
    shape = list(array.shape)
    shape[axis] = -shape[axis] % multiple
    if not shape[axis]:
        return array
    xp = namespace(array)
    return xp.concatenate([array, xp.zeros(shape, array.dtype)], axis)


def grouped(lanes: Any, size: int) -> Any:
    """An array whose lanes are split into runs of `size`, on a new last axis."""
    return lanes.reshape(*lanes.shape[:-1], lanes.shape[-1] // size, size)


def with_diagonal(matrix: Float[Array, "column column lane"], wanted: Columns) -> Array:
    """The matrix with the same correlations and this diagonal."""
    xp = namespace(matrix, wanted)
    diagonal = xp.einsum("iil->il", matrix)
    scale = xp.where(diagonal > 0, xp.sqrt(wanted / diagonal), 0)
    return matrix * scale * scale[:, None]
