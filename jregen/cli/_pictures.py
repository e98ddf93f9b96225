"""The command's plots. Users' labels are drawn as they are, never as mathematics."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jregen.cli._report import Record
from jregen.cli._terminal import inert, tell
from jregen.io import Chains
from jregen.studies._labels import as_label
from jregen.studies._legend import explain
from jregen.studies._marks import legend_entry
from jregen.studies._series import BAND, GUIDE, Look, other, series
from jregen.studies._style import PAGE_INCHES, blank, style

_LOOKS = {"reliable": other(3), "not reliable": other(2)}
_MOST_NAMES, _MOST_PANELS, _POINTS = 60, 12, 400
_INCHES_A_NAME = 0.135
_WIDEST_LINEAR = 1000  # the longest bar over the shortest


def draw_bars(labels: Sequence[str], values: np.ndarray, name: str, path: Path) -> None:
    """One bar for each state."""
    with style():
        figure, axes = _rows(labels)
        is_wide = 0 < _WIDEST_LINEAR * np.min(values) < np.max(values) < np.inf
        axes.barh(np.arange(len(labels)), values, log=is_wide, color=_LOOKS["reliable"]["color"])
        axes.set(xlabel=name, ylabel="state")
        figure.savefig(path)


def draw_intervals(records: list[Record], level: float, path: Path) -> None:
    """Each mean with its interval. An infinite interval spans the plot."""
    with style():
        figure, axes = _rows([record["name"] for record in records])
        for row, record in enumerate(records):
            status = "reliable" if record["reliable"] else "not reliable"
            look: Look = _LOOKS[status] | {"linestyle": "-"}
            if np.isfinite(record["high"]):
                axes.hlines(row, record["low"], record["high"], color=look["color"])
            else:
                look, status = look | {"linestyle": ":"}, f"{status}, with no finite interval"
                axes.axhline(row, color=look["color"], linestyle=":")
            axes.plot(record["mean"], row, **look)
            legend_entry(axes, status, look)
        axes.set_xlabel(f"mean and its {100 * level:.10g}% Monte Carlo error")
        explain(figure).savefig(path)


def draw_running_means(
    panel: Callable[[int], tuple[Chains, int]],
    pooled: int,
    records: list[Record],
    level: float,
    path: Path,
) -> None:
    """One panel for each record: some chains' running means, against the interval of `pooled`.

    `panel` gives those chains, and the record's column in them.
    """
    shown = records[:_MOST_PANELS]
    panels = [panel(row) for row in range(len(shown))]
    count = max(len(chains.values) for chains, _ in panels)
    across = min(len(shown), 1 + (len(shown) > 2) + (len(shown) > 6))
    down = -(-len(shown) // across)
    with style():
        figure = blank(PAGE_INCHES, 0.8 + 1.6 * down)
        for row, (record, (chains, column)) in enumerate(zip(shown, panels, strict=True)):
            axes = figure.add_subplot(down, across, row + 1)
            for index, values in enumerate(chains.values):
                times = chains.durations[index] if chains.durations else np.ones(len(values))
                line = _running_mean(values[:, column], times, record["mean"])
                label = f"chain {index + 1}" if count > 1 else "running mean"
                axes.plot(*line, label=label, linewidth=0.9, **series(index, marker=False))
            _final_estimate(axes, record, level)
        figure.supylabel("running mean")
        figure.supxlabel("draws")
        explain(figure).savefig(path)
    parts = [f"{count} of {pooled:,} chains"] * (count < pooled)
    parts += [f"{len(shown)} of {len(records)} columns"] * (len(shown) < len(records))
    if parts:
        tell("note", f"The plot shows the first {' and '.join(parts)}.")


def _final_estimate(axes: Axes, record: Record, level: float) -> None:
    axes.axhline(record["mean"], label="final mean", **GUIDE)
    axes.locator_params(nbins=4)
    axes.ticklabel_format(scilimits=(-3, 5), useMathText=True)
    if np.isnan(record["mean"]):
        axes.set(xticks=[], yticks=[])
    if np.isfinite(record["high"]):
        label = f"its {100 * level:.10g}% interval"
        axes.axhspan(record["low"], record["high"], label=label, **BAND)
    status = "" if record["reliable"] else f" ({record['status'].replace('_', ' ')})"
    axes.set_title(_label(record["name"]) + status)


def _running_mean(
    values: np.ndarray, times: np.ndarray, centre: float
) -> tuple[np.ndarray, np.ndarray]:
    """The first hundredth is left out: it would set the scale."""
    totals = np.cumsum((values - centre) * times)
    rows = np.unique(np.linspace(len(values) // 100, len(values) - 1, _POINTS).astype(int))
    with np.errstate(invalid="ignore"):
        return rows + 1, centre + totals[rows] / times.cumsum()[rows]


def _rows(labels: Sequence[str]) -> tuple[Figure, Axes]:
    figure = blank(PAGE_INCHES, 1.2 + _INCHES_A_NAME * min(len(labels), _MOST_NAMES))
    axes = figure.add_subplot()
    rows = range(0, len(labels), -(-len(labels) // _MOST_NAMES))
    axes.set_yticks(rows, [_label(labels[row]) for row in rows])
    axes.set_ylim(len(labels) - 0.4, -0.6)
    axes.locator_params("x", nbins=6)
    axes.ticklabel_format(axis="x", useMathText=True)
    return figure, axes


def _label(name: str) -> str:
    return as_label(inert(name if len(name) <= 40 else name[:37] + "..."))
