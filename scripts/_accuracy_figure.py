"""The accuracy contest as a figure and a table."""

import numpy as np
from _figure import Figure, Table
from _style import GUIDE, legend_above, plain_log_ticks, series, subplots
from _table import markdown

ARVIZ, BATCHES = "ArviZ", "batch means"
METHODS = (
    "derandomized",
    "multi-atom",
    ARVIZ,
    "standard",
    BATCHES,
    "rerandomized, p = 0.5",
    "permuted",
)
TABULATED_STEPS = 10_000

_TITLES = {
    "bias": r"Relative bias of $\sigma^2$",
    "rmse": r"Relative RMS error of $\sigma^2$",
    "coverage": "Coverage of the 95% interval",
}


def draw(table: Table) -> Figure:
    models = dict(table.groups("model"))
    noise = 2 * (0.95 * 0.05 / table.settings["replications"]) ** 0.5
    height = 0.9 + 1.3 * len(models)
    figure, grid = subplots(len(models), 3, height=height, sharex=True, squeeze=False)
    for panels, (model, own) in zip(grid, models.items(), strict=True):
        for axes, name in zip(panels, _TITLES, strict=True):
            for index, method in enumerate(METHODS):
                rows = own.where(method=method)
                axes.plot(rows["steps"], rows[name], label=method, **series(index))
        panels[0].set(ylabel=model, xscale="log")
        panels[0].axhline(0, **GUIDE)
        panels[1].set(yscale="log")
        plain_log_ticks(panels[1])
        panels[2].axhline(0.95, **GUIDE)
        panels[2].axhspan(0.95 - noise, 0.95 + noise, color="0.9", linewidth=0, zorder=-1)
    for top, bottom, title in zip(grid[0], grid[-1], _TITLES.values(), strict=True):
        top.set(title=title)
        bottom.set(xlabel="steps")
    legend_above(figure)
    return figure


def tabulate(table: Table) -> str:
    models = dict(table.where(steps=TABULATED_STEPS).groups("model"))

    def cell(rows: Table) -> str:
        if not len(rows):
            return ""
        text = f"{rows['rmse'][0]:.3f} ({rows['bias'][0]:+.1%}, {rows['coverage'][0]:.1%})"
        return text + "†" * int(rows["flagged"][0] > 0.5)

    def best(rows: Table) -> str:
        ours = np.isin(rows["method"], (ARVIZ, BATCHES), invert=True)
        return f"**{(rows['rmse'][ours].min() / rows.where(method=ARVIZ)['rmse'][0]) ** 2:.2f}**"

    lines = [[x, *(cell(own.where(method=x)) for own in models.values())] for x in METHODS]
    lines.append(["Best regenerative MSE over ArviZ's", *map(best, models.values())])
    note = "\n† Most of these runs have a status that says that they are not reliable.\n"
    return markdown(["RMS error (bias, coverage)", *models], lines) + note
