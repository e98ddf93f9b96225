"""The figures of the small-splitting study."""

from collections.abc import Iterator

import numpy as np
from _figure import Figure, Table
from _style import GUIDE, legend_above, plain_log_ticks, series, subplots
from matplotlib.axes import Axes

from jregen import theory

TITLES = {
    "independent": "independent normal",
    "two-state": "two-state chain",
    "queue": "M/M/1 waiting times",
    "pump": "pump Gibbs sampler",
    "Ehrenfest": "Ehrenfest urn, returns to 4",
    "lazy walk": "lazy walk on 10 states",
}
EPSILON = r"thinning $\varepsilon$"
T = r"expected regenerations $t$"
VARIANCE = r"Var $V\,/\,\sigma^4$"


def variance(table: Table) -> Figure:
    figure, panels = _model_panels(table, sharey=False)
    for axes, rows in panels:
        for index, label, part in _estimators(rows, table):
            measured, curve = part.where(kind="measured"), part.where(kind="curve")
            x, y, error = measured["epsilon"], measured["variance"], measured["variance_error"]
            axes.errorbar(x, y, error, label=label, **series(index, line=False))
            axes.plot(curve["epsilon"], curve["exact"], **series(index, marker=False))
            axes.axhline(measured["limit"][0], **GUIDE)
        axes.set(xscale="log", xlabel=EPSILON)
        if np.nanmax(rows["variance"]) > 10 * np.nanmin(rows["variance"]):
            axes.set(yscale="log")
            plain_log_ticks(axes)
    figure.axes[0].set(ylabel=VARIANCE)
    figure.axes[-1].plot([], [], label="Brownian limit", **GUIDE)
    legend_above(figure, _legend_columns(panels))
    return figure


def quantiles(table: Table) -> Figure:
    names, ps = [name for name, _ in table.groups("model")], np.unique(table["p"])
    figure, grid = subplots(
        len(ps), len(names), height=0.8 + 1.45 * len(ps), sharex=True, squeeze=False
    )
    epsilons = np.unique(table["epsilon"])[::-1]
    shown = dict.fromkeys(epsilons[[0, len(epsilons) // 3, -1]])
    for (row, column), axes in np.ndenumerate(grid):
        for index, epsilon in enumerate(shown):
            rows = table.where(model=names[column], p=ps[row], epsilon=epsilon)
            style = series(index, line=False) | {"markerfacecolor": "none"}
            axes.plot(rows["limit"], rows["measured"], label=rf"$\varepsilon={epsilon:g}$", **style)
        axes.axline((1, 1), (2, 2), **GUIDE)
        axes.set(
            title="" if row else TITLES[names[column]], ylabel="" if column else _name(ps[row])
        )
    figure.supxlabel(r"quantile of the limit law")
    figure.supylabel(r"quantile of $V\,/\,\sigma^2$")
    legend_above(figure, 3)
    return figure


def distance(table: Table) -> Figure:
    figure, panels = _model_panels(table)
    for axes, rows in panels:
        for index, label, part in _estimators(rows, table):
            axes.plot(part["epsilon"], part["distance"], label=label, **series(index))
        floor = table["distance"].min() / 1.5
        axes.axhspan(floor, rows["noise_95"][0], color="0.88", linewidth=0, label="sampling noise")
        axes.set(xscale="log", yscale="log", xlabel=EPSILON)
    figure.axes[0].set(ylabel="Kolmogorov–Smirnov distance")
    figure.axes[0].set_ylim(bottom=floor)
    legend_above(figure, _legend_columns(panels))
    return figure


def ratio(table: Table) -> Figure:
    figure, (left, right) = subplots(1, 2, sharey=True)
    ts, title = _t_range(table), TITLES[table["model"][0]]
    for index, (p, rows) in enumerate(table.where(sweep="t").groups("p"), start=1):
        limit = theory.limit_moments(ts, p).variance / theory.limit_moments(ts).variance
        left.plot(ts, limit, **series(index, marker=False))
        style = series(index, line=False)
        left.errorbar(rows["t"], rows["ratio"], rows["error"], label=_name(p), **style)
        left.axhline(2 / (2 - p), **GUIDE)
    left.set(xscale="log", xlabel=T, ylabel="Var $V(p)$ / Var $V(0)$", title=f"(a) {title}")
    left.legend(loc="upper left", bbox_to_anchor=(0, 0.9))
    rows, ps = table.where(sweep="p"), np.linspace(0, 1, 41)
    right.plot(ps, 2 / (2 - ps), label=r"$2\,/\,(2-p)$", **GUIDE)
    style = series(0, line=False)
    right.errorbar(rows["p"], rows["ratio"], rows["error"], label="measured", **style)
    right.set(xlabel="rerandomization $p$", title=f"(b) at $t={rows['t'][0]:g}$")
    right.legend()
    return figure


def centring(table: Table) -> Figure:
    figure, panels = subplots(1, 2, height=2.8)
    ts = _t_range(table)
    for index, label, part in _estimators(table, table):
        for centre, rows in part.groups("centring") if part["p"][0] in (0, 1) else ():
            limit = theory.limit_moments(ts, rows["p"][0], centring=centre)
            fill = {} if centre == "true" else {"markerfacecolor": "white"}
            style = series(index, line=False) | fill | {"label": f"{label}, {centre} mean"}
            for axes, name in zip(panels, ("mean", "variance"), strict=True):
                axes.plot(ts, getattr(limit, name), **series(index, marker=False))
                axes.errorbar(rows["t"], rows[name], rows[f"{name}_error"], **style)
    title = TITLES[table["model"][0]]
    panels[0].set(xscale="log", xlabel=T, ylabel=r"E $V\,/\,\sigma^2$", title=f"(a) {title}")
    panels[1].set(xscale="log", yscale="log", xlabel=T, ylabel=VARIANCE, title=f"(b) {title}")
    legend_above(figure, 2)
    return figure


def finite(table: Table) -> Figure:
    figure, panels = _model_panels(table)
    for axes, rows in panels:
        for index, label, part in _estimators(rows, table):
            curve, measured = part.where(kind="curve"), part.where(kind="measured")
            axes.plot(curve["epsilon"], curve["exact"], label=label, **series(index, marker=False))
            if len(measured):
                x, y, error = measured["epsilon"], measured["measured"], measured["error"]
                axes.errorbar(x, y, error, **series(index, line=False))
            axes.axhline(4 / (2 - part["p"][0]), **GUIDE)
        axes.set(xscale="log", xlabel=EPSILON)
    figure.axes[0].set(ylabel=r"$\varepsilon\, r\, \eta^2 /\, \sigma^4$")
    figure.axes[0].set_ylim(bottom=0)
    figure.axes[-1].plot([], [], label=r"$4\,/\,(2-p)$", **GUIDE)
    legend_above(figure)
    return figure


def _model_panels(table: Table, sharey: bool = True) -> tuple[Figure, list[tuple[Axes, Table]]]:
    groups = list(table.groups("model"))
    figure, grid = subplots(1, len(groups), height=2.7, sharex=True, sharey=sharey, squeeze=False)
    for axes, (name, _) in zip(grid[0], groups, strict=True):
        axes.set_title(TITLES[name])
    return figure, [(axes, rows) for axes, (_, rows) in zip(grid[0], groups, strict=True)]


def _estimators(rows: Table, table: Table) -> Iterator[tuple[int, str, Table]]:
    for index, p in enumerate(np.unique(table["p"])):
        yield index, _name(p), rows.where(p=p)


def _name(p: float) -> str:
    return {0.0: "derandomized", 1.0: "standard"}.get(p, f"$p={p:g}$")


def _t_range(table: Table) -> np.ndarray:
    return np.geomspace(table["t"].min() / 1.3, table["t"].max() * 1.3, 80)


def _legend_columns(panels: list[tuple[Axes, Table]]) -> int:
    return 4 if len(panels) > 1 else 2
