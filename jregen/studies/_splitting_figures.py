"""The figure of the small-splitting study of one model."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jregen import theory
from jregen.studies._labels import as_label
from jregen.studies._layouts import errors_of
from jregen.studies._legend import explain
from jregen.studies._marks import draw_series, unjoined
from jregen.studies._measurements import Measurements
from jregen.studies._measures import AbstractKind, centring_of, truth_of
from jregen.studies._offsets import side_by_side
from jregen.studies._replications import quantile_errors
from jregen.studies._scales import categories, log_if_wide, log_x, log_y
from jregen.studies._series import BAND, GUIDE, Entrant, entrants_of, method_at
from jregen.studies._style import panels
from jregen.studies._sweep_figure import AXES, figure_caption

LEVELS = (0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.98, 0.99)
EPSILON, T = AXES["epsilon"], AXES["t"]
MEAN = r"E $V\,/\,\sigma^2$"
VARIANCE = r"Var $V\,/\,\sigma^4$"
LEVEL = "level of the quantile, %"

ByLevel = Float[np.ndarray, " level"]


def draw(study: Measurements, kind: AbstractKind, columns: int, math: bool) -> Figure:
    """Against ε at the middle t, and against t at the least ε."""
    ts = np.unique(study["t"])
    rows = study.where(t=ts[len(ts) // 2])
    entrants = list(entrants_of(rows, math))
    views: list[Callable[[Axes], None]] = [lambda axes: _variances(axes, entrants)]
    if np.isnan(study["p"]).any() and "mean" in study.table:
        views.append(lambda axes: _means(axes, entrants))
    elif study._has("distance"):
        views.append(lambda axes: _quantiles(axes, entrants))
    if study._has("distance"):
        views.append(lambda axes: _distances(axes, entrants, rows))
    if not (study["ratio"] == 1).all():
        views.append(lambda axes: _ratios(axes, study, math))
    figure, every = panels(len(views), columns)
    for view, axes in zip(views, every, strict=True):
        view(axes)
    measures = [name for name in ("variance", "ratio", "distance") if study._has(name)]
    sentences = [kind.caption(study, math), figure_caption(study, kind, measures)]
    if study._has("limit"):
        sentences.append("Lines are Brownian limits.")
    return explain(figure, " ".join(sentences))


def draw_distances(axes: Axes, entrants: Sequence[Entrant], every: Measurements) -> None:
    """The distances to the limit laws. The axis has room for `every` row's distance."""
    for _, look, _, rows in entrants:
        measured = rows["epsilon"], rows["distance"], errors_of(rows, "distance")
        draw_series(axes, unjoined(look), *measured)
    heights = np.concatenate([every["distance"], every["noise_95"]])
    foot, top = np.nanmin(heights) / 1.5, np.nanmax(heights) * 1.6
    noise = max(x.rows["noise_95"].max() for x in entrants)
    axes.axhspan(foot, noise, label="sampling noise, 95%", **BAND)
    _against_epsilon(axes, entrants)
    axes.set_ylim(foot, top)
    log_y(axes)


def over_limit(
    rows: Measurements, levels: ByLevel, measured: ByLevel, limit: ByLevel
) -> tuple[ByLevel, ByLevel | None]:
    """Quantiles over those of the limit law, with their errors if the table has its sizes."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = measured / limit
        if "replications" not in rows.table:
            return ratios, None
        own = quantile_errors(levels, measured, rows["replications"][0]) / limit
        of_limit = (
            quantile_errors(levels, limit, rows.settings.get("limit_samples", np.inf)) / limit
        )
    of_truth = truth_of(rows, "tavc_error") / (truth_of(rows, "tavc") or 1)
    return ratios, np.hypot(own, ratios * np.hypot(of_limit, of_truth))


def level_axis(axes: Axes, levels: Sequence[float]) -> None:
    """The axes of quantiles over those of the limit law."""
    axes.axhline(1, label="limit law", **GUIDE)
    categories(axes, [f"{100 * level:g}" for level in levels])
    side_by_side(axes)


def _variances(axes: Axes, entrants: Sequence[Entrant]) -> None:
    for label, look, p, rows in entrants:
        ends = rows["epsilon"].min() / 1.2, rows["epsilon"].max() * 1.2
        measured = rows["epsilon"], rows["variance"], rows["variance_error"]
        curve = np.array(ends), rows["limit"][[0, 0]]
        own = unjoined(look) if np.isnan(p) else look
        draw_series(axes, own, *measured, label=label, curve=curve)
    _against_epsilon(axes, entrants)
    log_if_wide(axes, np.concatenate([x.rows[y] for x in entrants for y in ("variance", "limit")]))
    axes.set(ylabel=VARIANCE, title=f"Variance at {_at_t(entrants)}")


def _means(axes: Axes, entrants: Sequence[Entrant]) -> None:
    for _, look, _, rows in entrants:
        draw_series(axes, unjoined(look), rows["epsilon"], rows["mean"], rows["mean_error"])
    axes.axhline(1, label="no bias", **GUIDE)
    _against_epsilon(axes, entrants)
    log_if_wide(axes, np.concatenate([x.rows["mean"] for x in entrants]))
    axes.set(ylabel=MEAN, title=f"Mean at {_at_t(entrants)}")


def _quantiles(axes: Axes, entrants: Sequence[Entrant]) -> None:
    every = []
    for _, look, _, rows in entrants:
        last = rows["epsilon"].argmin()
        own, limit = ([rows[f"{x}quantile[{y}]"][last] for y in LEVELS] for x in ("", "limit_"))
        ratios, errors = over_limit(rows, *map(np.array, (LEVELS, own, limit)))
        every.append(ratios)
        draw_series(axes, unjoined(look), np.arange(len(LEVELS)), ratios, errors)
    level_axis(axes, LEVELS)
    log_if_wide(axes, np.concatenate(every))
    place = rf"{_at_t(entrants)}, $\varepsilon={rows['epsilon'][last]:g}$"
    title = f"Quantiles over the limit's, at {place}"
    axes.set(xlabel=LEVEL, ylabel="ratio", title=title)


def _distances(axes: Axes, entrants: Sequence[Entrant], rows: Measurements) -> None:
    limited = [x for x in entrants if not np.isnan(x.p)]
    draw_distances(axes, limited, rows)
    axes.set(ylabel="distance", title=f"Distance to the limit at {_at_t(entrants)}")


def _ratios(axes: Axes, study: Measurements, math: bool) -> None:
    thinnest = study.where(epsilon=study["epsilon"].min())
    first, first_p = _baseline(study, math)
    has_curves = not np.isnan(first_p)
    ts = np.geomspace(min(0.1, study["t"].min() / 1.3), max(100, study["t"].max() * 1.3), 80)

    def limit(p: float) -> Float[np.ndarray, " t"]:
        return np.asarray(theory.limit_moments(ts, p, centring=centring_of(study)).variance)

    drawn = [thinnest["ratio"]]
    for _, look, p, rows in entrants_of(thinnest, math):
        curve = (ts, limit(p) / limit(first_p)) if has_curves and not np.isnan(p) else None
        own = look if curve else unjoined(look)
        measured = rows["t"], rows["ratio"], rows["ratio_error"]
        draw_series(axes, own, *measured, curve=curve)
        drawn += curve[1:] if curve else []
    log_x(axes, ts if has_curves else study["t"])
    log_if_wide(axes, np.concatenate(drawn))
    title = rf"Variance over that of {first}, at $\varepsilon={thinnest['epsilon'][0]:g}$"
    axes.set(xlabel=T, ylabel="ratio", title=title)


def _baseline(study: Measurements, math: bool) -> tuple[str, float]:
    """The label and the p of the entrant that the ratios are over. Its rows may be left out."""
    if "method" not in study.table:
        p = min(study.settings.get("p", study["p"]))
        return f"$p={p:g}$" if 0 < p < 1 else method_at(p), p
    label = study.settings.get("methods", study["method"])[0]
    return as_label(label, math), next(iter(study.where(method=label)["p"]), np.nan)


def _against_epsilon(axes: Axes, entrants: Sequence[Entrant]) -> None:
    log_x(axes, np.concatenate([x.rows["epsilon"] for x in entrants]))
    axes.set_xlabel(EPSILON)


def _at_t(entrants: Sequence[Entrant]) -> str:
    return f"$t={entrants[0].rows['t'][0]:g}$"
