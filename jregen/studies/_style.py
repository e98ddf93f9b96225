"""The one look of every figure: journal widths, 9 pt type, and embedded fonts."""

import contextlib
import io
import math
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from jregen._validation import require
from jregen.studies._series import COLOURS, DASHES

COLUMN_INCHES = 3.4
PAGE_INCHES = 7.0
_AXIS_LABELS_INCHES, _GAP_INCHES = 0.65, 0.08
_ROW_INCHES, _SMALL_ROW_INCHES = 2.1, 1.6
_MOST_PANELS_IN_A_STACK = 4
MOST_PANELS_ACROSS = {1: 2, 2: 4}
"""By the figure's width in columns of a journal."""

STYLE: dict[Any, Any] = {
    # STIX ships with Matplotlib, so every machine draws the same figure.
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "mathtext.fontset": "stix",
    "pdf.fonttype": 42,  # embedded TrueType: publishers refuse Type 3
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.fontsize": 8,
    "legend.title_fontsize": 8,
    "legend.frameon": False,
    "legend.handlelength": 2.4,
    "legend.labelspacing": 0.3,
    "legend.columnspacing": 1.4,
    "figure.labelsize": 9,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=COLOURS) + cycler(linestyle=DASHES),
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "xtick.minor.width": 0.4,
    "ytick.minor.width": 0.4,
    "lines.linewidth": 1.1,
    "lines.markersize": 4.2,
    "lines.markeredgewidth": 0.7,
    "errorbar.capsize": 1.5,
    "savefig.dpi": 220,
}


def style() -> contextlib.AbstractContextManager[None]:
    """The style of jregen's figures, for a `with` block. It leaves no setting changed."""
    return matplotlib.style.context(["default", STYLE])


class StyledFigure(Figure):
    """Matplotlib makes ticks and embeds fonts only as it draws, which may be outside `style`."""

    caption = ""
    """What a reader must be told beside the picture, in LaTeX."""

    def draw(self, renderer: Any) -> None:
        with style():
            super().draw(renderer)

    def savefig(self, *args: Any, **keywords: Any) -> None:
        with style():
            super().savefig(*args, **keywords)


def blank(width: float, height: float) -> Figure:
    """A figure of this size in inches, without panels."""
    with style():
        return StyledFigure(figsize=(width, height), layout="constrained")


def subplots(
    rows: int = 1, columns: int = 1, *, height: float | None = None, **keywords: Any
) -> tuple[Figure, Any]:
    """A figure and its axes: one column wide (3.4 in), or two (7 in) if panels stand side by side.

    `height` is in inches. Other keywords go to `Figure.subplots`. Draw on it within `style()`.
    """
    figure = blank(
        COLUMN_INCHES if columns == 1 else PAGE_INCHES, height or 0.4 + _ROW_INCHES * rows
    )
    with style():
        return figure, figure.subplots(rows, columns, **keywords)


def panels(
    count: int, columns: int, across: int | None = None, **keywords: Any
) -> tuple[Figure, list[Axes]]:
    """Panels in reading order, in a figure one column of a journal wide or two.

    By default a few make a stack in one column, and a row or a square over two.
    """
    require(columns in (1, 2), f"columns must be 1 or 2, but is {columns!r}.")
    if across is None and columns == 1 and count <= _MOST_PANELS_IN_A_STACK:
        across = 1
    elif across is None:
        rows = 2 if count == 4 else math.ceil(count / MOST_PANELS_ACROSS[columns])
        across = math.ceil(count / rows)
    rows, inches = math.ceil(count / across), COLUMN_INCHES if columns == 1 else PAGE_INCHES
    is_small = inches / across < _ROW_INCHES or (columns == 1 and rows > 1)
    keywords.setdefault("height", 0.4 + rows * (_SMALL_ROW_INCHES if is_small else _ROW_INCHES))
    figure, grid = subplots(rows, across, squeeze=False, **keywords)
    figure.set_figwidth(inches)
    for above, spare in zip(grid.flat[count - across :], grid.flat[count:], strict=False):
        above.tick_params(labelbottom=True)
        spare.remove()
    return figure, list(grid.flat[:count])


def panel_width(axes: Axes) -> float:
    """About how many points wide a panel will be, before the figure is laid out."""
    figure: Any = axes.figure
    place: Any = axes.get_subplotspec()
    fraction = len(place.colspan) / place.get_gridspec().ncols
    is_shared = fraction < 1 and len(axes.get_shared_y_axes().get_siblings(axes)) > 1
    labels = fraction * _AXIS_LABELS_INCHES + _GAP_INCHES if is_shared else _AXIS_LABELS_INCHES
    return 72 * (fraction * figure.get_figwidth() - labels)


def render(figure: Figure) -> dict[str, bytes]:
    """The figure's files by their suffix."""
    pdf, png = io.BytesIO(), io.BytesIO()
    # Without a date, the same numbers give the same bytes.
    figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    figure.savefig(png, format="png")
    return {".pdf": pdf.getvalue(), ".png": png.getvalue()}
