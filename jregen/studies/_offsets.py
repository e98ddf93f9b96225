"""Moving the markers of `draw_series` sideways, so that equal results hide nothing."""

import collections
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

_MARKER, _LEAST_GAP = 4.6, 1.5  # points
_SHARE_OF_A_STEP = 0.7  # The rest shows which markers belong together.
_SHARE_OF_THE_AXIS = 0.025  # In a narrow panel, a wider gap would bend the lines.


class Mark(NamedTuple):
    """One point of one series, and the heights on the page that it and its bar cover."""

    series: int
    point: int
    low: float
    high: float


def side_by_side(axes: Axes) -> None:
    """Give each series its own slot at each category, or at the only value of x."""
    count = len(axes.containers)
    for index, series in enumerate(axes.containers):
        _move(axes, series, np.array(_SHARE_OF_A_STEP * (index - (count - 1) / 2) / count))


def set_apart(axes: Axes) -> None:
    """Offset the markers and bars that overlap in a panel that has been laid out.

    The others stay, since moving a sloping series would change its distance from the next.
    """
    marks, scale = _marks_by_x(axes), axes.xaxis.get_transform()
    if not marks:
        return
    if len(marks) == 1 and math.isclose(*axes.dataLim.intervalx):
        side_by_side(axes)
        return
    places = scale.transform(np.array(sorted(marks)))
    span = np.ptp(scale.transform(np.array(axes.get_xlim())))
    point = span / (axes.bbox.width * 72 / axes.figure.dpi)
    widest = max(min(_MARKER * point, _SHARE_OF_THE_AXIS * span), _LEAST_GAP * point)
    steps = np.diff([-np.inf, *places, np.inf])
    rooms = _SHARE_OF_A_STEP * np.minimum(steps[:-1], steps[1:])
    shifts = [np.zeros(len(series[0].get_xdata())) for series in axes.containers]
    for x, room in zip(sorted(marks), rooms, strict=True):
        for group in _overlapping(marks[x]):
            gap = np.clip(room / len(group), _LEAST_GAP * point, widest)
            for slot, mark in enumerate(sorted(group)):
                shifts[mark.series][mark.point] = gap * (slot - (len(group) - 1) / 2)
    for series, shift in zip(axes.containers, shifts, strict=True):
        _move(axes, series, shift)
        axes.update_datalim(series[0].get_xydata(), updatey=False)
    axes.autoscale_view(scaley=False)


def _marks_by_x(axes: Axes) -> dict[float, list[Mark]]:
    found = collections.defaultdict(list)
    for index, (line, caps, _) in enumerate(axes.containers):
        ends = [axes.transData.transform(part.get_xydata())[:, 1] for part in (line, *caps)]
        heights = np.array(ends) * 72 / axes.figure.dpi
        for point, (x, y) in enumerate(line.get_xydata()):
            if np.isfinite(y):
                own = [*heights[:, point], *(heights[0, point] + [-_MARKER / 2, _MARKER / 2])]
                found[x].append(Mark(index, point, np.nanmin(own), np.nanmax(own)))
    return found


def _overlapping(marks: list[Mark]) -> Iterator[list[Mark]]:
    group: list[Mark] = []
    for mark in sorted(marks, key=lambda mark: mark.low):
        if group and mark.low > max(below.high for below in group):
            yield group
            group = []
        group.append(mark)
    yield group


def _move(axes: Axes, series: Any, shift: Float[np.ndarray, "*point"]) -> None:
    """`shift` is in the units of the scale, which are decades if that is logarithmic."""
    (line, caps, bars), scale = series, axes.xaxis.get_transform()
    x = scale.inverted().transform(scale.transform(line.get_xydata()[:, 0]) + shift)
    for part in (line, *caps):
        part.set_xdata(x)
    for collection in bars:
        ends = [np.column_stack([x, cap.get_xydata()[:, 1]]) for cap in caps]
        collection.set_segments(np.stack(ends, axis=1))
