"""Sums that can be centred and rescaled after the fact.

A draw with value f and duration t is the vector z = (x, d), with d = t / tick and
x = d (f − shift) / (2 unit). Any sum that is linear or bilinear in z can be moved to another
shift, unit and tick exactly, so one pass serves an unknown mean, a known one and a pooled one.
The shift follows the mean and the scales follow the data, so nothing cancels or overflows.

The last two axes of every array are (column, lane). A lane is a chain, or a piece of a path.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree


class Frame(NamedTuple):
    """The origin and scales of z. Values are halved so that no difference of two overflows."""

    half_shift: Float[Array, "column lane"]
    unit: Float[Array, "column lane"]
    tick: Float[Array, "1 lane"]


class Sum(eqx.Module):
    """A sum that is linear in z."""

    x: Float[Array, "*rest column lane"]
    d: Float[Array, "*rest 1 lane"]

    def __add__(self, other: "Sum") -> "Sum":
        return Sum(self.x + other.x, self.d + other.d)

    def __sub__(self, other: "Sum") -> "Sum":
        return Sum(self.x - other.x, self.d - other.d)

    def __mul__(self, factor: Float[Array, "..."] | float) -> "Sum":
        return Sum(self.x * factor, self.d * factor)


class Form(eqx.Module):
    """A sum that is symmetric and bilinear in z.

    `xx` has a second column axis when `full`. `power` is the power of time that it carries.
    """

    xx: Float[Array, "... column lane"]
    xd: Float[Array, "*rest column lane"]
    dd: Float[Array, "*rest 1 lane"]
    full: bool = eqx.field(static=True, default=False)
    power: int = eqx.field(static=True, default=2)

    def __add__(self, other: "Form") -> "Form":
        return jax.tree.map(jnp.add, self, other)

    def __sub__(self, other: "Form") -> "Form":
        return jax.tree.map(jnp.subtract, self, other)

    def __mul__(self, factor: Float[Array, "..."] | float) -> "Form":
        return jax.tree.map(lambda part: part * factor, self)

    @property
    def diagonal(self) -> Float[Array, "*rest column lane"]:
        return jnp.einsum("...iil->...il", self.xx) if self.full else self.xx


class Timed(eqx.Module):
    """A sum of durations, or of products of `power` of them."""

    value: Float[Array, "*rest 1 lane"]
    power: int = eqx.field(static=True)


def product(a: Array, b: Array, full: bool) -> Float[Array, "... column lane"]:
    """The symmetric product of two vectors of columns, or its diagonal."""
    if not full:
        return a * b
    return (a[..., :, None, :] * b[..., None, :, :] + b[..., :, None, :] * a[..., None, :, :]) / 2


def pair(a: Sum, b: Sum, full: bool) -> Form:
    """The symmetric product of two linear sums."""
    return Form(product(a.x, b.x, full), (a.x * b.d + a.d * b.x) / 2, a.d * b.d, full)


def transform(
    tree: PyTree,
    offset: Float[Array, "column lane"],
    stretch: Float[Array, "column lane"] | None = None,
    pace: Float[Array, "1 lane"] | None = None,
) -> PyTree:
    """Apply x → stretch x − offset d, then z → pace z, to every sum in `tree`."""
    scale = jnp.ones_like(offset) if stretch is None else stretch

    def timed(node: Any, power: int) -> Any:
        return node if pace is None else jax.tree.map(lambda part: part * pace**power, node)

    def move(node: Any) -> Any:
        if isinstance(node, Sum):
            return timed(Sum(scale * node.x - offset * node.d, node.d), 1)
        if isinstance(node, Form):
            before = scale * node.xd
            after = before - offset * node.dd
            xx = product(scale, scale, node.full) * node.xx
            xx = xx - product(offset, before + after, node.full)
            return timed(Form(xx, after, node.dd, node.full, node.power), node.power)
        return timed(node, node.power) if isinstance(node, Timed) else node

    return jax.tree.map(move, tree, is_leaf=lambda node: isinstance(node, Sum | Form | Timed))


def reframe(tree: PyTree, old: Frame, new: Frame, *, timed: bool = True) -> PyTree:
    """Express every sum in `tree` in the frame `new`. Ticks are ignored unless `timed`."""
    offset = (new.half_shift - old.half_shift) / new.unit
    return transform(tree, offset, old.unit / new.unit, old.tick / new.tick if timed else None)


def mean_offset(moments: Form) -> Float[Array, "column lane"]:
    """Where the mean lies in the frame; 0 while no time has passed."""
    return moments.xd / jnp.where(moments.dd > 0, moments.dd, 1)
