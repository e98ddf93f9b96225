"""The command's plots. Users' labels are drawn as they are, never as mathematics."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jregen.cli._report import Record
from jregen.cli._terminal import inert
from jregen.io import Chains

_COLOUR, _FLAGGED = "#0072b2", "#d55e00"
_MOST_NAMES, _MOST_PANELS, _POINTS = 60, 12, 400


def draw_bars(labels: Sequence[str], values: np.ndarray, name: str, path: Path) -> None:
    """One bar for each state."""
    figure, axes = _rows(labels)
    axes.barh(np.arange(len(labels)), values, color=_COLOUR)
    axes.set_xlabel(name)
    figure.savefig(path, dpi=150)


def draw_intervals(records: list[Record], level: float, path: Path) -> None:
    """Each mean with its interval. An infinite interval spans the plot."""
    figure, axes = _rows([record["name"] for record in records])
    for row, record in enumerate(records):
        colour = _COLOUR if record["reliable"] else _FLAGGED
        if np.isfinite(record["high"]):
            axes.hlines(row, record["low"], record["high"], color=colour)
        else:
            axes.axhline(row, color=colour, linestyle=":")
        axes.plot(record["mean"], row, "o", color=colour, markersize=4)
    flagged = "" if all(record["reliable"] for record in records) else "; orange is not reliable"
    axes.set_xlabel(f"mean and its {100 * level:.10g}% Monte Carlo error{flagged}")
    figure.savefig(path, dpi=150)


def draw_running_means(chains: Chains, records: list[Record], level: float, path: Path) -> None:
    """One panel for each column: the chains' running means, against the pooled interval."""
    shown = records[:_MOST_PANELS]
    across = min(len(shown), 1 + (len(shown) > 2) + (len(shown) > 6))
    down = -(-len(shown) // across)
    figure = Figure(figsize=(3 + 3.2 * across, 0.8 + 2.2 * down), layout="constrained")
    for column, record in enumerate(shown):
        axes = figure.add_subplot(down, across, column + 1)
        for index, values in enumerate(chains.values):
            times = chains.durations[index] if chains.durations else np.ones(len(values))
            axes.plot(*_running_mean(values[:, column], times, record["mean"]), linewidth=0.9)
        axes.axhline(record["mean"], color="black", linewidth=0.8)
        if np.isnan(record["mean"]):
            axes.set(xticks=[], yticks=[])
        if np.isfinite(record["high"]):
            axes.axhspan(record["low"], record["high"], color="black", alpha=0.15, linewidth=0)
        status = "" if record["reliable"] else f" ({record['status'].replace('_', ' ')})"
        axes.set_title(_label(record["name"]) + status, parse_math=False, fontsize="medium")
    part = f", first {len(shown)} of {len(records)} columns" * (len(shown) < len(records))
    figure.suptitle(f"Running means, and the final {100 * level:.10g}% interval{part}")
    figure.supxlabel("draws", fontsize="medium")
    figure.savefig(path, dpi=150)


def _running_mean(
    values: np.ndarray, times: np.ndarray, centre: float
) -> tuple[np.ndarray, np.ndarray]:
    """The first hundredth is left out: it would set the scale."""
    totals = np.cumsum((values - centre) * times)
    rows = np.unique(np.linspace(len(values) // 100, len(values) - 1, _POINTS).astype(int))
    with np.errstate(invalid="ignore"):
        return rows + 1, centre + totals[rows] / times.cumsum()[rows]


def _rows(labels: Sequence[str]) -> tuple[Figure, Any]:
    height = 1.2 + 0.25 * min(len(labels), _MOST_NAMES)
    figure = Figure(figsize=(6.4, height), layout="constrained")
    axes = figure.add_subplot()
    rows = range(0, len(labels), -(-len(labels) // _MOST_NAMES))
    axes.set_yticks(rows, [_label(labels[row]) for row in rows], parse_math=False)
    axes.set_ylim(len(labels) - 0.4, -0.6)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _label(name: str) -> str:
    return inert(name if len(name) <= 40 else name[:37] + "...")
