"""Fitted weights beside their rivals, as a figure and as tables."""

import numpy as np
from _drawing import (
    BARS,
    GUIDE,
    RELATIVE_ERROR,
    draw_series,
    explain,
    log_y,
    panels,
    unjoined,
    variant,
)
from _figure import Figure
from _replications import markdown
from matplotlib.axes import Axes

from benchmarks._accuracy_figure import ARVIZ, LOOKS, SMALL, chains_x
from jregen.studies import Study, series
from jregen.studies._measures import INTERVAL

FITTED, STORED, SPECTRAL, EQUAL_TIME = "fitted", "stored", "spectral", "spectral, equal time"
MEDIAN, WORST = "multi-atom, median fit", "multi-atom, worst fit"

_LOOKS = {
    MEDIAN: series("multi-atom"),
    WORST: variant("multi-atom", 1),
    SPECTRAL: series("spectral"),
    ARVIZ: LOOKS[ARVIZ],
    EQUAL_TIME: variant("spectral", 1),
}

_KEY = """\
Each cell has the relative RMS error of σ² in {replications:,} runs of {steps:,} steps, and in \
brackets its
relative bias, the coverage of mean ± 1.96 sqrt(V / n), and after a slash that of jregen's own
`interval()`. All columns have the same paths. The fits of a chain, {fits} in all, are ranked by
their error. A run is marked if its status is not OK.
"""
_COST = """\
Times are for `simulate` on {machine}, once compiled, as the median of three turns each. The fit's
time includes compiling. At equal time `Spectral` takes as many more steps as the ratio of the two
times allows, and the fit itself is not counted.
"""
_STORED = """\
`from_states` on the first {stored} paths, each of which is its own pilot, beside the median fit on
the same paths. The time is for one path, once compiled.
"""


def _by_label(chain: Study) -> dict[str, Study]:
    """One row for each series of a chain."""
    fits = chain.where(method=FITTED)
    ranked = fits["fit"][np.argsort(fits["rmse"])]
    rows = {MEDIAN: fits.where(fit=ranked[len(ranked) // 2]), WORST: fits.where(fit=ranked[-1])}
    return rows | {x: chain.where(method=x) for x in (SPECTRAL, ARVIZ, EQUAL_TIME, STORED)}


def draw(table: Study) -> Figure:
    chains = {name: _by_label(rows) for name, rows in table.groups("model")}
    figure, (errors, coverage) = panels(2, 1, sharex=True, height=5.4)
    _by_chain(errors, chains, "rmse", [*_LOOKS])
    log_y(errors)
    errors.set(ylabel=RELATIVE_ERROR, title="RMS error of $V$")
    _by_chain(coverage, chains, "coverage", [MEDIAN, WORST, SPECTRAL, ARVIZ])
    coverage.axhline(0.95, label="nominal 95%", **GUIDE)
    coverage.set(ylabel="coverage", title="Coverage of the mean")
    caption = (
        f"Fitted weights beside their rivals, on the same paths of {table.settings['steps']:,} "
        "steps. At equal time the spectral estimator takes more steps. Coverage is that of "
        f"{INTERVAL} for all. {BARS}"
    )
    return explain(figure, caption)


def _by_chain(axes: Axes, chains: dict[str, dict], measure: str, labels: list[str]) -> None:
    places = np.arange(len(chains))
    for label in labels:
        value, error = (
            np.concatenate([rows[label][name] for rows in chains.values()])
            for name in (measure, f"{measure}_error")
        )
        draw_series(axes, unjoined(_LOOKS[label]) | SMALL, places, value, error, label=label)
    chains_x(axes, list(chains))


def tabulate(table: Study) -> str:
    chains = {name: _by_label(rows) for name, rows in table.groups("model")}
    parts = [
        ("Error and coverage", _KEY, _accuracy),
        ("Cost", _COST, _cost),
        ("Stored states", _STORED, _stored),
    ]
    sections = []
    for title, key, cells in parts:
        rows = [{"Chain": name} | cells(own) for name, own in chains.items()]
        text = markdown([*rows[0]], [[*row.values()] for row in rows])
        sections.append(f"## {title}\n\n{key.format(**table.settings)}\n{text}")
    return "\n".join(sections)


def _accuracy(rows: dict[str, Study]) -> dict[str, str]:
    def cell(row: Study) -> str:
        own = "" if np.isnan(share := row["own_coverage"][0]) else f" / {share:.1%}"
        return f"{row['rmse'][0]:.3f} ({row['bias'][0]:+.1%}, {row['coverage'][0]:.1%}{own})"

    titles = {MEDIAN: "Median fit", WORST: "Worst fit", SPECTRAL: "`Spectral`", ARVIZ: ARVIZ}
    ratios = (_mse_ratio(rows[fit], rows[ARVIZ]) for fit in (MEDIAN, WORST))
    return {title: cell(rows[label]) for label, title in titles.items()} | {
        "MSE over ArviZ's, median and worst fit": " and ".join(ratios),
        "Rate": f"{rows[MEDIAN]['rate'][0]:.2f}",
        "Marked, median fit": f"{rows[MEDIAN]['flagged'][0]:.1%}",
        "Marked, `Spectral`": f"{rows[SPECTRAL]['flagged'][0]:.1%}",
    }


def _cost(rows: dict[str, Study]) -> dict[str, str]:
    equal = rows[EQUAL_TIME]
    ours, theirs = equal["fitted_nanoseconds"][0], equal["nanoseconds"][0]
    return {
        "Fit, s": f"{equal['fit_seconds'][0]:.1f}",
        "Fitted, ns a step": f"{ours:,.0f}",
        "`Spectral`, ns a step": f"{theirs:,.0f}",
        "Ratio": f"{ours / theirs:.1f}",
        "RMS error, median fit": f"{rows[MEDIAN]['rmse'][0]:.3f}",
        "RMS error of `Spectral` at equal time": f"{equal['rmse'][0]:.3f}",
        "MSE over `Spectral`'s at equal time": _mse_ratio(rows[MEDIAN], equal),
    }


def _stored(rows: dict[str, Study]) -> dict[str, str]:
    own = rows[STORED]
    return {
        "RMS error": f"{own['rmse'][0]:.3f}",
        "RMS error, median fit": f"{own['live_rmse'][0]:.3f}",
        "Mean V over the median fit's": f"{own['over_live'][0]:.3f}",
        "Time, s": f"{own['fit_seconds'][0]:.2f}",
    }


def _mse_ratio(ours: Study, theirs: Study) -> str:
    return f"{(ours['rmse'][0] / theirs['rmse'][0]) ** 2:.2g}"
