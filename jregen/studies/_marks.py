"""Drawing a series with its bars and its entry in the legend."""

import numpy as np
from jaxtyping import Float, Real
from matplotlib.axes import Axes

from jregen.studies._series import Look

Numbers = Real[np.ndarray, " n"]

BARS = "Bars are one standard error, and a marker may hide its own. Markers that meet are offset."

_STUB = 1.2


def draw_series(
    axes: Axes,
    look: Look,
    x: Numbers,
    y: Numbers,
    error: Numbers | None = None,
    *,
    label: str | None = None,
    curve: tuple[Numbers, Numbers] | None = None,
) -> None:
    """Points joined by a line, or beside a `curve` from theory. What is not finite is a gap."""
    points = look if curve is None else unjoined(look)
    bars = None if error is None else _finite(error)
    axes.errorbar(x, _finite(y), bars, elinewidth=0.7, **points)
    if curve is not None:
        line: Look = look | {"marker": "", "zorder": 1}
        xs, ys = curve
        if len(xs) == 1:  # One value would make no line.
            xs, ys = xs * np.array([1 / _STUB, _STUB]), ys[[0, 0]]
        axes.plot(xs, _finite(ys), **line)
    if label is not None:
        legend_entry(axes, label, look)


def unjoined(look: Look) -> Look:
    """The look without its line."""
    return look | {"linestyle": "none"}


def legend_entry(axes: Axes, label: str, look: Look) -> None:
    """A line of the legend, with nothing drawn in the panel."""
    axes.plot([], [], label=label, **look)


def _finite(values: Numbers) -> Float[np.ndarray, " n"]:
    every = np.asarray(values, float)
    return np.where(np.isfinite(every), every, np.nan)
