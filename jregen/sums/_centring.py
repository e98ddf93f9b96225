"""Moving sums to another origin and scale.

Any `Sum` or `Form` can be moved to another shift, unit and tick exactly, so one pass serves an
unknown mean, a known one and a pooled one. The shift follows the mean and the scales follow the
data, so nothing cancels or overflows.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jregen._xla import namespace, power_of_two_below
from jregen.sums._forms import (
    Columns,
    Form,
    OfColumns,
    PerLane,
    Sum,
    fraction_of,
    grouped,
    map_sums,
    product,
)


class Centring(NamedTuple):
    """The origin and scales of z. Values are halved so that no difference of two overflows."""

    half_shift: Columns
    unit: Columns
    tick: PerLane

    def deviations(self, values: Float[Array, "... column lane"]) -> Array:
        """(f − shift) / (2 unit)."""
        x = values * 0.5
        x -= self.half_shift  # in place in NumPy, where each new array costs as much as the sum
        x *= 1 / self.unit
        return x

    def z(self, values: Array, durations: Array | None, live: Bool[Array, "..."]) -> Sum:
        """The z of draws in a kernel, which is zero where they are not live."""
        x = jnp.where(live, self.deviations(values), 0)
        if durations is None:
            return Sum(x, live.astype(x.dtype))
        d = jnp.where(live, durations * (1 / self.tick), 0)
        return Sum(x * d, d)

    def half_mean(self, moments: Form) -> Columns:
        return self.half_shift + self.unit * mean_offset(moments)


def mean_offset(moments: Form) -> Columns:
    """Where the mean lies, in units from the shift; 0 while no time has passed."""
    return fraction_of(moments.xd, moments.dd)


def transform(tree: PyTree, offset: Columns, stretch: Any = None, pace: Any = None) -> Any:
    """Apply x → stretch x − offset d, then z → pace z, to every sum in `tree`."""

    def move(node: Any) -> Any:
        if isinstance(node, OfColumns):
            own = slice(node.columns.start, node.columns.stop)
            moved = transform(
                node.sums, offset[own], None if stretch is None else stretch[own], pace
            )
            return dataclasses.replace(node, sums=moved)
        if isinstance(node, Sum):
            if node.x is not None:
                x = node.x if stretch is None else stretch * node.x
                node = Sum(x - offset * node.d, node.d)
            return node if pace is None else node * pace
        if isinstance(node, Form):
            if node.xx is not None:
                xx, before = node.xx, node.xd
                if stretch is not None:
                    xx, before = product(stretch, stretch, node.full) * xx, stretch * before
                after = before - offset * node.dd
                xx = xx - product(offset, before + after, node.full)
                node = Form(xx, after, node.dd, node.power)
            return node if pace is None else node * pace**node.power
        return node

    return map_sums(move, tree)


def recentre(tree: PyTree, old: Centring, new: Centring, *, timed: bool = True) -> Any:
    """Express every sum in `tree` in the centring `new`. Ticks are ignored unless `timed`."""
    offset = (new.half_shift - old.half_shift) / new.unit
    return transform(tree, offset, old.unit / new.unit, old.tick / new.tick if timed else None)


def common_centring(own: Centring, moments: Form, size: int) -> Centring:
    """For each run of `size` lanes, one near its grand mean. A lane with no draws has no say."""
    xp = namespace(own, moments)
    used, ticks = grouped(moments.dd > 0, size), grouped(own.tick, size)

    def largest(part: Array) -> Array:
        return power_of_two_below(xp.where(used, part, 0).max(-1, keepdims=True))

    tick = largest(ticks)
    time = xp.where(used, grouped(moments.dd, size) * (ticks / tick), 0)
    means = grouped(own.half_mean(moments), size)
    # Averaging differences from one lane keeps a common constant exact.
    anchor = xp.take_along_axis(means, time.argmax(-1, keepdims=True), -1)
    gaps, whole = xp.where(used, means - anchor, 0), time.sum(-1, keepdims=True)
    shift = anchor + (fraction_of(time, whole) * gaps).sum(-1, keepdims=True)
    unit = largest(xp.maximum(grouped(own.unit, size), abs(gaps)))
    return Centring(shift[..., 0], unit[..., 0], tick[..., 0])
