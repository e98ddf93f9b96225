"""The figure, the main columns and the notes of a race."""

import numpy as np
from matplotlib.figure import Figure

from jregen.studies._labels import as_label
from jregen.studies._legend import explain
from jregen.studies._marks import draw_series
from jregen.studies._measurements import Measurements
from jregen.studies._scales import log_if_wide, log_x, signed_log_y
from jregen.studies._series import GUIDE, SECOND_GUIDE, entrant_looks
from jregen.studies._style import panels
from jregen.studies._typeset import Note, latex_text

_MEASURES = ("bias", "rmse", "coverage")
COLUMNS = ("method", "steps", *_MEASURES, *(f"{name}_error" for name in _MEASURES))

INTERVAL = r"mean $\pm\,1.96\,\sqrt{V/\mathrm{time}}$"
BARS = "Bars are one standard error. Markers that coincide are offset."

_LARGEST_LINEAR_BIAS = 3  # A larger one would flatten all the others.


def headings(study: Measurements, math: bool) -> dict[str, str]:
    found = {"method": "Method", "steps": "Steps", "bias": "Relative bias"}
    found |= {"rmse": "Relative RMSE", "coverage": "Coverage"}
    if _has_own_coverage(study):
        found["own_coverage"] = "Own coverage"
    return found | {f"ratio[{x}]": f"Var / Var({latex_text(x, math)})" for x in _baseline(study)}


def notes(study: Measurements) -> list[Note]:
    if "interval" not in study.settings:
        own = r"Coverage is of each entrant's own 95\% interval; these differ."
        return [Note("coverage is of each entrant's own 95% interval; these differ.", own)]
    same = Note(
        f"coverage is of one 95% interval for all: {study.settings['interval']}.",
        rf"Coverage is of one 95\% interval for all: {INTERVAL}.",
    )
    skewed = Note(
        "own_coverage is of a method's own interval(), which allows for skew.",
        "Own coverage is of a method's own interval, which allows for skew.",
    )
    return [same, skewed] if _has_own_coverage(study) else [same]


def draw(study: Measurements, columns: int, math: bool) -> Figure:
    entrants = dict(study.groups("method"))
    looks = entrant_looks(entrants, study.settings)
    interval = INTERVAL if "interval" in study.settings else "each entrant's own 95% interval"
    shown = [
        ("bias", "bias_error", "Bias of $V$", r"bias / $\sigma^2$"),
        ("rmse", "rmse_error", "RMS error of $V$", r"RMSE / $\sigma^2$"),
        ("coverage", "coverage_error", f"Coverage of {interval}", "coverage"),
    ]
    for first in _baseline(study):
        if list(entrants) != [first]:
            title = f"Variance over that of {as_label(first, math)}"
            shown.append((f"ratio[{first}]", f"ratio_error[{first}]", title, "ratio"))
    figure, every = panels(len(shown), columns, sharex=columns == 1)
    for axes, (name, error, title, unit) in zip(every, shown, strict=True):
        for x, rows in entrants.items():
            measured = rows["steps"], rows[name], rows[error]
            draw_series(axes, looks[x], *measured, label=as_label(x, math))
        log_x(axes, study["steps"])
        axes.set(ylabel=unit, title=title)
        axes.set_xlabel("steps" if columns == 2 or axes is every[-1] else "")
        if name not in ("bias", "coverage"):
            log_if_wide(axes, study[name])
    bias, _, coverage = every[:3]
    bias.axhline(0, label="no bias", **GUIDE)
    coverage.axhline(0.95, label="nominal 95%", **SECOND_GUIDE)
    if (np.isfinite(study["bias"]) & (abs(study["bias"]) > _LARGEST_LINEAR_BIAS)).any():
        signed_log_y(bias, linear_within=0.1)
    has_gaps = not all(np.isfinite(study[name]).all() for name, *_ in shown)
    return explain(figure, BARS + " What is not finite is left out." * has_gaps)


def _has_own_coverage(study: Measurements) -> bool:
    return "own_coverage" in study.table and not np.isnan(study["own_coverage"]).all()


def _baseline(study: Measurements) -> list[str]:
    """The race's first method, unless its column has been removed."""
    return [name[6:-1] for name in study.table if name.startswith("ratio[")][:1]
