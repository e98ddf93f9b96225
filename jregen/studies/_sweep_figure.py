"""The figure of a sweep: one measure, with a panel for each quantity."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Real
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jregen._validation import require
from jregen.studies._labels import as_label
from jregen.studies._layouts import errors_of
from jregen.studies._legend import explain, label_edges
from jregen.studies._marks import BARS, draw_series, unjoined
from jregen.studies._measurements import Measurements, reprs_of
from jregen.studies._measures import (
    PLACES,
    AbstractKind,
    baseline_of,
    fixed_note,
    labels_of,
    truth_note,
)
from jregen.studies._offsets import side_by_side
from jregen.studies._scales import log_if_wide, log_x, names_x, number, signed_log_y, values_x
from jregen.studies._series import GUIDE, SECOND_GUIDE, entrants_of
from jregen.studies._style import MOST_PANELS_ACROSS, panels

AXES = {"steps": "steps", "epsilon": r"thinning $\varepsilon$", "t": "expected regenerations $t$"}

_LARGEST_LINEAR_BIAS = 3  # A larger one would flatten all the others.


def draw(
    study: Measurements,
    kind: AbstractKind,
    columns: int,
    math: bool,
    x: str | None,
    measure: str | None,
) -> Figure:
    require(not isinstance(measure, list | tuple), f"measure must be one name, not {measure!r}.")
    (measure,) = kind.chosen(study, kind.drawn if measure is None else measure, "measure")
    x = _horizontal(study, kind, x)
    others = [name for name in (*labels_of(study), *kind.places) if name != x]
    varied = [name for name in others if len(study._distinct(name)) > 1]
    parts, across = _arranged(study, varied, MOST_PANELS_ACROSS.get(columns, 1))
    figure, every = panels(len(parts), columns, across, sharex=True, sharey=True)

    limit = kind.limits.get(measure)
    for axes, rows in zip(every, parts, strict=True):
        for label, look, _, own in entrants_of(rows, math):
            places = _places(own, x, study)
            order, errors = np.argsort(places), errors_of(own, measure)
            measured = places[order], own[measure][order], None if errors is None else errors[order]
            curve = (places[order], own[limit][order]) if limit and own._has(limit) else None
            is_joined = curve is not None or not (study._is_text(x) or limit)
            draw_series(
                axes, look if is_joined else unjoined(look), *measured, label=label, curve=curve
            )
        axes.set_title(_title(rows, varied, math))
    _horizontal_axis(every, study, x, math)
    measure_axis(every, measure, np.concatenate([study[measure], study[limit or measure]]))
    label_edges(every, _axis_label(study, x, math), _measure_label(study, kind, measure, math))

    sentences = [
        kind.caption(study, math, kind.heading(study, measure, math)),
        fixed_note(study, [name for name in kind.places if name != x]),
        "Lines are Brownian limits." if limit and study._has(limit) else "",
        figure_caption(study, kind, [measure]),
    ]
    return explain(figure, " ".join(filter(None, sentences)))


def measure_axis(every: Sequence[Axes], measure: str, values: Real[np.ndarray, " n"]) -> None:
    """The scale that these panels share, and a line at the measure's ideal value."""
    for axes in every:
        if measure in ("bias", "mean", "own_mean"):
            axes.axhline(0 if measure == "bias" else 1, label="no bias", **GUIDE)
        elif measure in ("coverage", "own_coverage"):
            axes.axhline(0.95, label="nominal 95%", **SECOND_GUIDE)
    if measure == "bias":
        if (np.isfinite(values) & (abs(values) > _LARGEST_LINEAR_BIAS)).any():
            signed_log_y(every[0], linear_within=0.1)
    elif measure not in ("coverage", "own_coverage"):
        log_if_wide(every[0], values)


def figure_caption(study: Measurements, kind: AbstractKind, measures: Sequence[str]) -> str:
    """What follows the sentence that says what is drawn."""
    has_bars = any(errors_of(study, name) is not None for name in measures)
    has_gaps = not all(np.isfinite(study[name]).all() for name in measures)
    sentences = [note.latex for note in kind.notes(study, measures)]
    sentences += [BARS, truth_note(study)] if has_bars else []
    sentences += ["What is not finite is left out."] if has_gaps else []
    return " ".join(filter(None, sentences))


def _horizontal(study: Measurements, kind: AbstractKind, chosen: str | None) -> str:
    choices = [name for name in kind.axes if name in kind.places or name in labels_of(study)]
    if chosen is not None:
        require(chosen in choices, f"x must be one of {reprs_of(choices)}, not {chosen!r}.")
        return chosen
    varied = [name for name in choices if len(study._distinct(name)) > 1]
    numeric = [name for name in varied if not study._is_text(name)]
    return next(iter(numeric + varied), kind.places[-1])


def _arranged(
    study: Measurements, varied: list[str], most_across: int
) -> tuple[list[Measurements], int | None]:
    """Each panel's rows in reading order, and if they make a grid, how many stand side by side."""
    order = sorted(varied, key=lambda name: name != "quantity")
    fitting = [name for name in order if len(study._distinct(name)) <= most_across]
    if len(order) > 1 and fitting:
        order = [*(name for name in order if name != fitting[0]), fitting[0]]
    parts = list(_split(study, order))
    is_full = len(parts) == np.prod([len(study._distinct(name)) for name in order])
    is_grid = len(order) > 1 and fitting and is_full
    return parts, len(study._distinct(order[-1])) if is_grid else None


def _split(rows: Measurements, names: list[str]) -> Iterator[Measurements]:
    if not names:
        yield rows
        return
    for _, part in rows.groups(names[0]):
        yield from _split(part, names[1:])


def _places(rows: Measurements, x: str, study: Measurements) -> Real[np.ndarray, " rows"]:
    if not study._is_text(x):
        return rows[x]
    return np.array([study._distinct(x).index(name) for name in rows[x]])


def _horizontal_axis(every: Sequence[Axes], study: Measurements, x: str, math: bool) -> None:
    if study._is_text(x):
        names_x(every, [as_label(name, math) for name in study._distinct(x)])
        for axes in every:
            side_by_side(axes)
    elif x == "model":
        values_x(every[0], study[x])
    else:
        log_x(every[0], study[x])


def _title(rows: Measurements, varied: list[str], math: bool) -> str:
    def part(name: str) -> str:
        cell = rows[name][0].item()
        if rows._is_text(name):
            return as_label(cell, math)
        if name == "model":
            return f"{_axis_label(rows, name, math)} {number(cell)}"
        return PLACES[name].format(number(cell))

    quantity = ["quantity"] if "quantity" in rows.table else []
    return ", ".join(map(part, dict.fromkeys(quantity + varied)))


def _axis_label(study: Measurements, x: str, math: bool) -> str:
    return as_label(study.settings.get("model_label", x), math) if x == "model" else AXES[x]


def _measure_label(study: Measurements, kind: AbstractKind, measure: str, math: bool) -> str:
    if (label := baseline_of(measure)) is not None:
        return f"Variance ratio to {as_label(label, math)}"
    return kind.headings.get(measure) or as_label(measure)
