"""The figures of scripts/small_splitting.py, each one view of the study on several models."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jregen import theory
from jregen.studies._labels import as_label
from jregen.studies._legend import explain, label_edges
from jregen.studies._marks import BARS, draw_series, legend_entry, unjoined
from jregen.studies._measurements import Measurements
from jregen.studies._scales import log_if_wide, log_x, log_y
from jregen.studies._series import FILLS, GUIDE, Entrant, by_p, method_at, series, variant
from jregen.studies._splitting_figures import (
    EPSILON,
    LEVEL,
    MEAN,
    VARIANCE,
    T,
    draw_distances,
    level_axis,
    over_limit,
)
from jregen.studies._style import panels

TITLES = {
    "independent": "Independent normal",
    "two-state": "Two-state chain",
    "queue": "M/M/1 waiting times",
    "pump": "Pump Gibbs sampler",
    "Ehrenfest": "Ehrenfest urn, returns to 4",
    "lazy walk": "Lazy walk on 10 states",
}
_ANY_METHOD = {"color": "0.45", "marker": "D", "linestyle": "none"}
_SMALL_MARKERS = {1: {"markersize": 2.8}, 2: {"markersize": 3.6}}  # by the figure's columns
_RATIO = "Var $V(p)$ / Var $V(0)$"
_LIMITS = r"Points are measured, and curves are the limits as $\varepsilon\to0$."


def draw_across_models(table: Measurements, columns: int, math: bool) -> Figure:
    """The figure of a table that the script wrote, known by its columns."""
    views = {
        ("kind", "variance"): variance,
        ("level", "measured"): quantiles,
        ("distance", "noise_95"): distance,
        ("sweep", "ratio"): ratio,
        ("centring", "limit_mean"): centring,
        ("kind", "exact"): finite,
    }
    for names, view in views.items():
        if {"model", "p", "epsilon", *names} <= table.table.keys():
            titles = np.array([TITLES.get(x) or as_label(str(x), math) for x in table["model"]])
            return view(dataclasses.replace(table, table=table.table | {"model": titles}), columns)
    raise ValueError(
        "This table is not from compare or small_splitting. If a script of jregen's wrote it, "
        "draw it with that script's --redraw."
    )


def variance(table: Measurements, columns: int) -> Figure:
    figure, models = _model_panels(table, columns)
    for axes, rows in models:
        for label, look, _, own in _entrants(rows, table):
            measured, exact = own.where(kind="measured"), own.where(kind="curve")
            points = measured["epsilon"], measured["variance"], measured["variance_error"]
            curve = exact["epsilon"], exact["exact"]
            draw_series(axes, look, *points, label=label, curve=curve)
            axes.axhline(measured["limit"][0], label="Brownian limit", **GUIDE)
        log_x(axes, rows.where(kind="measured")["epsilon"])
        log_if_wide(axes, rows["variance"])
    label_edges(figure.axes, EPSILON, VARIANCE)
    caption = (
        r"The variance of each estimator as the weights are thinned by $\varepsilon$. Points are "
        f"measured, curves are exact, and each level line is an estimator's limit. {BARS}"
    )
    return explain(figure, caption)


def quantiles(table: Measurements, columns: int) -> Figure:
    models, ps = dict(table.groups("model")), np.unique(table["p"])
    shared = {"sharex": True, "sharey": "row", "height": 0.4 + 1.4 * len(models)}
    figure, every = panels(len(models) * len(ps), columns, across=len(ps), **shared)
    grid = np.reshape(np.array(every), (len(models), len(ps)))
    epsilons, levels = np.unique(table["epsilon"]), np.unique(table["level"]).tolist()
    shown = list(dict.fromkeys(epsilons[[0, -1 - len(epsilons) // 3, -1]]))
    for row, (model, rows) in zip(grid, models.items(), strict=True):
        drawn = []
        for axes, (label, _, p, own) in zip(row, _entrants(rows, table), strict=True):
            look = series(method_at(p), line=False)
            for fill, epsilon in zip(FILLS, shown, strict=False):
                part = own.where(epsilon=epsilon)
                ratios, errors = over_limit(part, part["level"], part["measured"], part["limit"])
                places, size = np.searchsorted(levels, part["level"]), _SMALL_MARKERS[columns]
                draw_series(axes, look | fill | size, places, ratios, errors)
                drawn.append(ratios)
            legend_entry(axes, label, look)
            level_axis(axes, levels)
            axes.set_title(model)
        log_if_wide(row[0], np.concatenate(drawn))
    for fill, epsilon in zip(FILLS, shown, strict=False):
        legend_entry(grid[-1, -1], rf"$\varepsilon={epsilon:g}$", _ANY_METHOD | fill)
    figure.supxlabel(LEVEL)
    figure.supylabel(r"quantile of $V\,/\,\sigma^2$ over that of the limit law")
    caption = (
        r"The quantiles of $V/\sigma^2$ over those of its limit law, with a row for each chain and "
        "a column for each estimator."
    )
    return explain(figure, caption + f" {BARS}" * ("replications" in table.table), columns=7)


def distance(table: Measurements, columns: int) -> Figure:
    figure, models = _model_panels(table, columns, sharey=True)
    for axes, rows in models:
        entrants = list(_entrants(rows, table))
        draw_distances(axes, entrants, table)
        for entrant in entrants:
            legend_entry(axes, entrant.label, unjoined(entrant.look))
    label_edges(figure.axes, EPSILON, "distance")
    caption = (
        r"The Kolmogorov--Smirnov distance from the law of $V/\sigma^2$ to its limit. With equal "
        r"laws, 95\% of distances would lie in the band. Bars are an upper bound on one standard "
        "error."
    )
    return explain(figure, caption)


def ratio(table: Measurements, columns: int) -> Figure:
    figure, (left, right) = panels(2, columns, sharey=True)
    ts, title = _t_range(table), table["model"][0]
    against_t = table.where(sweep="t")
    for label, look, p, rows in _entrants(against_t, against_t):
        curve = ts, theory.limit_moments(ts, p).variance / theory.limit_moments(ts).variance
        points = rows["t"], rows["ratio"], rows["error"]
        draw_series(left, look, *points, label=label, curve=curve)
        left.axhline(2 / (2 - p), **GUIDE)
    log_x(left, against_t["t"])
    left.set(xlabel=T, ylabel=_RATIO, title=title)
    against_p, ps = table.where(sweep="p"), np.linspace(0, 1, 41)
    right.plot(ps, 2 / (2 - ps), label=r"$2\,/\,(2-p)$", **GUIDE)
    for p, rows in against_p.groups("p"):
        name = None if p == 1 else f"{method_at(p)}, any $p$"
        points = rows["p"], rows["ratio"], rows["error"]
        draw_series(right, series(method_at(p), line=False), *points, label=name)
    right.set(
        xlabel="rerandomization $p$", ylabel=_RATIO, title=f"{title}, $t={against_p['t'][0]:g}$"
    )
    subject = "The variance of the estimator with rerandomization $p$, over the derandomized one's."
    return explain(figure, f"{subject} {_LIMITS} {BARS}")


def centring(table: Measurements, columns: int) -> Figure:
    figure, (means, variances) = panels(2, columns)
    ts = _t_range(table)
    for axes, name, unit in ((means, "mean", MEAN), (variances, "variance", VARIANCE)):
        for p in (0, 1):
            for number, (centre, rows) in enumerate(table.where(p=p).groups("centring")):
                look, label = variant(method_at(p), number), f"{method_at(p)}, {centre} mean"
                curve = ts, getattr(theory.limit_moments(ts, p, centring=centre), name)
                points = rows["t"], rows[name], rows[f"{name}_error"]
                draw_series(axes, look, *points, label=label, curve=curve)
        log_x(axes, table["t"])
        axes.set(xlabel=T, ylabel=unit, title=f"{table['model'][0]}: {name}")
    log_y(variances)
    subject = "The estimators centred at the true mean, and at the mean of their own path."
    return explain(figure, f"{subject} {_LIMITS} {BARS}", columns=2)


def finite(table: Measurements, columns: int) -> Figure:
    figure, models = _model_panels(table, columns, sharey=True)
    for axes, rows in models:
        for label, look, p, own in _entrants(rows, table):
            exact, measured = own.where(kind="curve"), own.where(kind="measured")
            # Without the two-state chain, nothing is measured and these columns are missing.
            y, error = (measured.table.get(x, np.empty(0)) for x in ("measured", "error"))
            points = measured["epsilon"], y, error
            curve = exact["epsilon"], exact["exact"]
            draw_series(axes, look, *points, label=label, curve=curve)
            axes.axhline(4 / (2 - p), label=r"$4\,/\,(2-p)$", **GUIDE)
        log_x(axes, rows["epsilon"])
    log_if_wide(figure.axes[0], table["exact"])
    label_edges(figure.axes, EPSILON, r"$\varepsilon\, r\, \eta^2 /\, \sigma^4$")
    caption = (
        r"The variance constant $\eta^2$ of $V$ on thinned finite chains with regeneration rate "
        f"$r$. Points are measured, and curves are exact. {BARS}"
    )
    return explain(figure, caption)


def _model_panels(
    table: Measurements, columns: int, sharey: bool = False
) -> tuple[Figure, list[tuple[Axes, Measurements]]]:
    models = dict(table.groups("model"))
    figure, every = panels(len(models), columns, sharey=sharey)
    for axes, name in zip(every, models, strict=True):
        axes.set_title(name)
    return figure, list(zip(every, models.values(), strict=True))


def _entrants(rows: Measurements, table: Measurements) -> Iterator[Entrant]:
    return by_p(rows, table["p"].tolist())


def _t_range(table: Measurements) -> Float[np.ndarray, " t"]:
    return np.geomspace(table["t"].min() / 1.3, table["t"].max() * 1.3, 80)
