"""Logarithmic axes, and tick labels that never collide."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Real
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FixedLocator, Formatter, LogLocator, NullFormatter, NullLocator

from jregen.studies._labels import width, wrapped
from jregen.studies._style import panel_width

_TICK_TYPE, _TICK_GAP, _LONGEST_NAME = 8, 2.5, 70  # points
_MOST_OWN_TICKS = 7
_DECADES_WITH_OWN_TICKS = 3
_DECADES_WITH_PLAIN_TICKS = 2.3
_PLAIN_NUMBERS = (1e-4, 1e5)


class Spaced(Formatter):
    """Leaves out each label that would touch another as the figure is drawn. Decades stay first."""

    def __init__(self, write: Callable[[float], str]) -> None:
        self.write = write

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.write(x)

    def format_ticks(self, values: Any) -> list[str]:
        axis: Any = self.axis
        is_across = axis.axis_name == "x"
        low, high = axis.get_transform().transform(axis.get_view_interval())
        length = axis.axes.bbox.size[0 if is_across else 1] * 72 / axis.figure.dpi
        places = (axis.get_transform().transform(np.asarray(values, float)) - low) / (high - low)
        labels, taken = [""] * len(values), list[tuple[float, float]]()
        for index in sorted(range(len(values)), key=lambda x: not _is_decade(values[x])):
            label, place = self.write(values[index]), places[index] * length
            reach = ((width(label, _TICK_TYPE) if is_across else _TICK_TYPE) + _TICK_GAP) / 2
            if -1 < place < length + 1 and all(abs(place - x) >= reach + y for x, y in taken):
                labels[index] = label
                taken.append((place, reach))
        return labels


def _is_decade(value: float) -> bool:
    return f"{abs(value):.3e}".startswith(("1.000", "0.000"))


def number(value: float) -> str:
    """A tick's label: 0.02, 3,000 or 3 × 10⁵."""
    if value == 0 or _PLAIN_NUMBERS[0] <= abs(value) < _PLAIN_NUMBERS[1]:
        return f"{value:,.5g}".replace("-", "−")
    digits, power = f"{value:.2e}".split("e")
    factor = {1.0: "", -1.0: "-"}.get(float(digits), rf"{float(digits):g}{{\times}}")
    return f"${factor}10^{{{int(power)}}}$"


def ticks_at(axes: Axes, places: Sequence[float], write: Callable[[float], str] = number) -> None:
    """Ticks on the x axis at these places alone."""
    axes.xaxis.set_major_locator(FixedLocator(places))
    axes.xaxis.set_major_formatter(Spaced(write))
    axes.xaxis.set_minor_locator(NullLocator())


def categories(axes: Axes, names: Sequence[str]) -> None:
    """An x axis with these names at 0, 1, 2, …"""
    ticks_at(axes, range(len(names)), lambda place: names[round(place) % len(names)])
    axes.set_xlim(-0.5, len(names) - 0.5)


def names_x(every: Sequence[Axes], names: Sequence[str]) -> None:
    """`categories` for panels that share the axis, with every name shown: upright if need be."""
    slot = panel_width(every[0]) / len(names) - _TICK_GAP
    is_upright = any(width(word, _TICK_TYPE) > slot for name in names for word in name.split())
    labels = [wrapped(name, _LONGEST_NAME if is_upright else slot, _TICK_TYPE) for name in names]
    for axes in every:
        axes.set_xticks(range(len(names)), labels, rotation=90 if is_upright else 0, linespacing=1)
        axes.set_xlim(-0.5, len(names) - 0.5)


def values_x(axes: Axes, values: Real[np.ndarray, " n"]) -> None:
    """An x axis for a parameter, which is logarithmic if its values span more than a decade."""
    places = np.unique(values)
    if 0 < 10 * places[0] < places[-1]:
        log_x(axes, places)
    elif len(places) <= _MOST_OWN_TICKS:
        ticks_at(axes, places.tolist())
    else:
        axes.xaxis.set_major_formatter(Spaced(number))


def log_x(axes: Axes, values: Real[np.ndarray, " n"]) -> None:
    """A logarithmic x axis for what has been drawn, with ticks at the values if they are few."""
    places = np.unique(values)
    decades = np.log10(places[-1] / places[0])
    axes.set_xscale("log")
    if math.isclose(*axes.dataLim.intervalx):
        axes.set_xlim(places[0] / 10**0.5, places[0] * 10**0.5)
    if len(places) <= _MOST_OWN_TICKS and decades < _DECADES_WITH_OWN_TICKS:
        ticks_at(axes, places.tolist())
    else:
        _log_ticks(axes.xaxis, decades)


def log_y(axes: Axes) -> None:
    """A logarithmic y axis for what has been drawn."""
    axes.set_yscale("log")
    _log_ticks(axes.yaxis, np.ptp(np.log10(axes.get_ylim())))


def _log_ticks(axis: Axis, decades: float) -> None:
    """Powers of ten, or on a short axis plain numbers between them too."""
    axis.set_minor_formatter(NullFormatter())
    if decades <= _DECADES_WITH_PLAIN_TICKS:
        digits = (1, 2, 5) if decades > 1 else (1, 2, 3, 5, 7)
        axis.set_major_locator(LogLocator(subs=digits, numticks=12))
        axis.set_major_formatter(Spaced(number))


def signed_log_y(axes: Axes, linear_within: float) -> None:
    """A y axis that is logarithmic on both sides of 0, and linear near it."""
    axes.set_yscale("symlog", linthresh=linear_within)
    axes.autoscale_view(scalex=False)
    axes.yaxis.set_major_formatter(Spaced(number))


def log_if_wide(axes: Axes, values: Real[np.ndarray, " n"]) -> None:
    """Make the y axis logarithmic if the values span more than a decade. A 0 stays in sight."""
    every = np.asarray(values, float)
    positive = every[np.isfinite(every) & (every > 0)]
    if not positive.size or positive.max() <= 10 * positive.min():
        return
    if (every <= 0).any():
        signed_log_y(axes, 10 ** np.floor(np.log10(positive.min())))
    else:
        log_y(axes)
