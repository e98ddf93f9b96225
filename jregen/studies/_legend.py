"""What explains a figure: names on its axes, a letter on each panel, and one legend above."""

import math
import string
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend

from jregen.studies._labels import wrapped
from jregen.studies._offsets import set_apart
from jregen.studies._style import panel_width, style

_LEGEND_TYPE, _TITLE_TYPE = 8, 9  # points
_MARGIN, _HANDLE, _LONGEST_UPRIGHT_LABEL = 8, 32, 90  # points
_LABEL_FRACTIONS = (1, 0.7, 0.5)  # of the width: a wrapped label may leave room for a second column
_LINE_SPACING = 1.1
_TALLEST_INCHES = 6.9  # A page then has room for the caption.
_LEAST_INCHES_A_PANEL = 1.1


def legend_above(figure: Figure, columns: int = 4) -> None:
    """One legend over all the panels, with each label once, in as many `columns` as fit."""
    _legend(figure, columns)


def label_edges(every: Sequence[Axes], horizontal: str, vertical: str) -> None:
    """Name the axes of a grid of like panels once: at the foot of each column, and on the left."""
    across = every[0].get_gridspec().ncols  # type: ignore[union-attr]
    for place, axes in enumerate(every):
        is_lowest, is_leftmost = place >= len(every) - across, place % across == 0
        axes.set_xlabel(wrapped(horizontal, panel_width(axes), _TITLE_TYPE) * is_lowest)
        axes.set_ylabel(wrapped(vertical, _LONGEST_UPRIGHT_LABEL, _TITLE_TYPE) * is_leftmost)


def explain(figure: Figure, caption: str = "", columns: int = 5) -> Figure:
    """Finish a figure: letter its panels, add the legend, and offset markers that coincide.

    The figure grows by its legend, as far as a page allows. The `caption`, in LaTeX, is not
    drawn: the figure keeps it for its .tex file.
    """
    figure.caption = caption  # type: ignore[attr-defined]
    for index, axes in enumerate(figure.axes):
        letter = f"({string.ascii_lowercase[index % 26] * (1 + index // 26)}) "
        title = letter * (len(figure.axes) > 1) + axes.get_title("left")
        lines = wrapped(title.strip(), panel_width(axes), _TITLE_TYPE)
        axes.set_title(lines, loc="left", linespacing=_LINE_SPACING)
    legend = _legend(figure, columns).get_window_extent().height / figure.dpi
    figure.set_figheight(_height(figure, legend))
    if crowded := [axes for axes in figure.axes if len(axes.containers) > 1]:
        figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
        for axes in crowded:
            set_apart(axes)
    return figure


def _height(figure: Figure, legend: float) -> float:
    """In inches. Rows of panels shrink to fit a page, while they stay legible."""
    rows = max(axes.get_gridspec().nrows for axes in figure.axes)  # type: ignore[union-attr]
    wanted = figure.get_figheight() + legend
    return min(wanted, max(_TALLEST_INCHES, _LEAST_INCHES_A_PANEL * rows + legend))


def _legend(figure: Figure, columns: int) -> Legend:
    """The lowest legend that fits the figure's width."""
    entries, room = _entries(figure), 72 * figure.get_figwidth() - _MARGIN
    with style():
        wrappings = dict.fromkeys(
            tuple(wrapped(label, fraction * room - _HANDLE, _LEGEND_TYPE) for label in entries)
            for fraction in _LABEL_FRACTIONS
        )
    handles = list(entries.values())
    tried = [_widest(figure, handles, labels, columns) for labels in wrappings]
    lowest, *others = sorted(tried, key=lambda legend: legend.get_window_extent().height)
    for legend in others:
        legend.remove()
    return lowest


def _entries(figure: Figure) -> dict[str, Any]:
    """Each label once, with its handle. Guides lie behind the data, and come after them."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    return dict(sorted(entries.items(), key=lambda entry: getattr(entry[1], "zorder", 1) <= 0))


def _widest(figure: Figure, handles: list[Any], labels: Sequence[str], columns: int) -> Legend:
    """A legend with as many columns as fit, but no more than its rows need."""
    rows = max(math.ceil(len(labels) / columns), 1)
    columns = max(math.ceil(len(labels) / rows), 1)
    legend = figure.legend(handles, labels, loc="outside upper center", ncols=columns)
    for text in legend.get_texts():
        if "\n" in text.get_text():
            text.set_linespacing(_LINE_SPACING)
    spare = (figure.bbox.width - legend.get_window_extent().width) * 72 / figure.dpi
    if columns == 1 or spare >= _MARGIN:
        return legend
    legend.remove()
    return _widest(figure, handles, labels, columns - 1)
