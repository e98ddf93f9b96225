"""The figure of a race on one model and one quantity."""

from matplotlib.figure import Figure

from jregen.studies._labels import as_label
from jregen.studies._layouts import errors_of
from jregen.studies._legend import explain
from jregen.studies._marks import draw_series
from jregen.studies._measurements import Measurements
from jregen.studies._measures import AbstractKind, baseline_of, first_ratio
from jregen.studies._scales import log_x
from jregen.studies._series import entrants_of
from jregen.studies._style import panels
from jregen.studies._sweep_figure import figure_caption, measure_axis


def draw(study: Measurements, kind: AbstractKind, columns: int, math: bool) -> Figure:
    entrants = list(entrants_of(study, math))
    shown = {
        "bias": ("Bias of $V$", r"bias / $\sigma^2$"),
        "rmse": ("RMS error of $V$", r"RMSE / $\sigma^2$"),
        "coverage": ("Coverage of the mean", "coverage"),
    }
    for name in first_ratio(study):
        if study._distinct("method") != [first := str(baseline_of(name))]:
            shown[name] = f"Variance over that of {as_label(first, math)}", "ratio"
    figure, every = panels(len(shown), columns, sharex=columns == 1)
    for axes, (name, (title, unit)) in zip(every, shown.items(), strict=True):
        for label, look, _, rows in entrants:
            measured = rows["steps"], rows[name], errors_of(rows, name)
            draw_series(axes, look, *measured, label=label)
        log_x(axes, study["steps"])
        measure_axis([axes], name, study[name])
        axes.set(ylabel=unit, title=title)
        axes.set_xlabel("steps" if columns == 2 or axes is every[-1] else "")
    return explain(figure, f"{kind.caption(study, math)} {figure_caption(study, kind, [*shown])}")
