"""The accuracy contest: its claim as a figure, and all of it as tables."""

import numpy as np
from _drawing import (
    BARS,
    GUIDE,
    RELATIVE_ERROR,
    draw_series,
    explain,
    legend_entry,
    log_x,
    log_y,
    names_x,
    other,
    side_by_side,
    unjoined,
)
from _figure import Figure
from _replications import markdown
from matplotlib.axes import Axes

from jregen.studies import Study, series
from jregen.studies._measures import INTERVAL
from jregen.studies._style import COLUMN_INCHES, blank

ARVIZ, BATCHES = "ArviZ", "batch means"
LOOKS = {x: series(x) for x in ("derandomized", "multi-atom", "spectral", "auto", BATCHES)}
LOOKS[ARVIZ] = other(5) | {"marker": "<"}  # which no other figure has
SMALL = {"markersize": 3.4}  # Several stand side by side in a third of an inch.
HEADLINE_STEPS = 10_000
# Where regeneration wins, where it gains little, and where it loses.
CHAINS_BY_LENGTH = ("pump 10", "queue, 0.8", "AR(1), 0.5, thinned")
METHODS_BY_LENGTH = ("derandomized", "auto", ARVIZ)

_KEY = """\
Each cell has the relative RMS error of σ², and in brackets its relative bias, the coverage of
mean ± 1.96 sqrt(V / time), which is the same interval for all, and after a slash the coverage of
jregen's own `interval()`, which allows for skew and for few cycles.
† marks a cell in which most runs have a status that says that they are not reliable.
"""


def draw(table: Study) -> Figure:
    chains = [name for name in CHAINS_BY_LENGTH if name in table["model"]]
    inches = [1.9, 1.7, 2.6] if chains else [1.9, 1.7]  # of each row
    figure = blank(COLUMN_INCHES, sum(inches))
    grid = figure.add_gridspec(len(inches), 1, height_ratios=inches)
    errors, coverage = figure.add_subplot(grid[0]), figure.add_subplot(grid[1])
    errors.tick_params(labelbottom=False)
    headline = table.where(steps=HEADLINE_STEPS)
    _by_chain(errors, headline, "rmse")
    log_y(errors)
    errors.set(ylabel=RELATIVE_ERROR, title="RMS error of $V$")
    _by_chain(coverage, headline, "coverage")
    coverage.axhline(0.95, label="nominal 95%", **GUIDE)
    coverage.set(ylabel="coverage", title="Coverage of the mean")
    if chains:
        by_length = grid[2].subgridspec(1, len(chains)).subplots(sharey=True, squeeze=False)[0]
        for axes, name in zip(by_length, chains, strict=True):
            _by_length(axes, table.where(model=name))
        log_y(by_length[0])
        by_length[0].set_ylabel(RELATIVE_ERROR)
    caption = (
        rf"Estimators of $\sigma^2$ on the same paths. Panels (a) and (b) are at "
        f"{HEADLINE_STEPS:,} steps, and coverage is that of {INTERVAL} for all. The other panels "
        f"have the error against the length of the run. {BARS}"
    )
    return explain(figure, caption)


def _by_chain(axes: Axes, table: Study, name: str) -> None:
    chains = list(dict(table.groups("model")))
    for method, look in LOOKS.items():
        rows = table.where(method=method)
        places = np.array([chains.index(chain) for chain in rows["model"]])
        measured = places, rows[name], rows[f"{name}_error"]
        draw_series(axes, unjoined(look) | SMALL, *measured)
        legend_entry(axes, method, look if method in METHODS_BY_LENGTH else unjoined(look))
    chains_x(axes, chains)


def chains_x(axes: Axes, chains: list[str]) -> None:
    """A slot for each chain, in which the methods stand side by side."""
    names_x([axes], chains)
    axes.set_xticks(np.arange(1, len(chains)) - 0.5, minor=True)
    axes.grid(axis="x", which="minor", color="0.9", linewidth=0.6)
    axes.tick_params("x", which="both", length=0)
    side_by_side(axes)


def _by_length(axes: Axes, table: Study) -> None:
    for method in METHODS_BY_LENGTH:
        rows = table.where(method=method)
        draw_series(axes, LOOKS[method] | SMALL, rows["steps"], rows["rmse"], rows["rmse_error"])
    log_x(axes, table["steps"])
    axes.set(xlabel="steps", title=table["model"][0])


def tabulate(table: Study) -> str:
    lengths = sorted(dict(table.groups("steps")), key=lambda steps: steps != HEADLINE_STEPS)
    parts = (f"## {n:,} steps\n\n{_at_one_length(table.where(steps=n))}" for n in lengths)
    return "\n".join([_KEY, *parts])


def _at_one_length(table: Study) -> str:
    models = dict(table.groups("model"))

    def cell(rows: Study) -> str:
        if not len(rows):
            return ""
        own = "" if np.isnan(share := rows["own_coverage"][0]) else f" / {share:.1%}"
        text = f"{rows['rmse'][0]:.3f} ({rows['bias'][0]:+.1%}, {rows['coverage'][0]:.1%}{own})"
        return text + "†" * int(rows["flagged"][0] > 0.5)

    def fraction_of(rows: Study, method: str) -> str:
        ours, theirs = (rows.where(method=name)["rmse"][0] for name in (method, ARVIZ))
        return f"**{(ours / theirs) ** 2:.2f}**"

    methods = [name for name, _ in table.groups("method")]
    lines = [[x, *(cell(own.where(method=x)) for own in models.values())] for x in methods]
    for name in (x for x in ("derandomized", "spectral", "auto") if x in methods):
        lines.append(
            [f"MSE over ArviZ's: {name}", *(fraction_of(own, name) for own in models.values())]
        )
    return markdown(["RMS error (bias, coverage / own coverage)", *models], lines)
