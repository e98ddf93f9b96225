"""What a referee asks of a figure, asked of every committed one and of the studies'."""

import importlib
import itertools
import re
import string

import numpy as np
import pytest
from _figure import ROOT
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.lines import Line2D
from matplotlib.text import Text

from jregen._method_names import METHODS
from jregen.studies import Study, series, style
from jregen.studies._splitting_figures import LEVELS

DRAWINGS = {
    name: f"{name}.draw"
    for name in (
        "accelerated_regeneration",
        "atoms_accuracy",
        "cycle_tails",
        "finite_horizons",
        "fitted_weights",
        "permuted_tables",
        "pump_table",
        "rate_by_dimension",
        "short_chains",
        "spread",
        "thinned_weights",
        "two_state_table",
    )
} | {
    "accuracy": "benchmark_accuracy.draw",
    "algorithms": "compare_algorithms.draw_races",
    "algorithms_float32": "compare_algorithms.draw_float32",
}
PAGE_HEIGHT, COLUMN_WIDTH, SMALLEST_TYPE = 7, 3.4, 8
# Exact values, single timings and published numbers have no error bars.
WITHOUT_BARS = {"algorithms": 17, "permuted_tables": 4, "pump_table": 9, "two_state_table": 4}


def mark(line):
    return to_hex(line.get_color()), line.get_marker()


def fill(line):
    return line.get_fillstyle(), to_hex(line.get_markerfacecolor()) == "#ffffff"


def stroke(line):
    return to_hex(line.get_color()), line._unscaled_dash_pattern[1]


METHOD_OF = {mark(Line2D([], [], **series(name))): name for name in METHODS}


def legend_of(figure):
    (legend,) = figure.legends
    labels = (text.get_text() for text in legend.get_texts())
    return dict(zip(labels, legend.legend_handles, strict=True))


def named_method(label):
    name = re.split("[,(]", label)[0].strip().replace(" ", "-")
    return "derandomized" if "jregen.estimate" in label else name if name in METHODS else None


def tick_labels(axis):
    low, high = sorted(axis.get_view_interval())
    with style():
        ticks = [*axis.get_major_ticks(), *axis.get_minor_ticks()]
    labels = (tick.label1 for tick in ticks if low <= tick.get_loc() <= high)
    return [label for label in labels if label.get_visible() and label.get_text()]


def assert_passes(figure, method_of=named_method):
    FigureCanvasAgg(figure)  # One renderer then measures every text.
    if any(len(axes.containers) > 1 for axes in figure.axes):
        figure.set_layout_engine("none")  # The offsets needed a layout, and a second takes long.
    figure.draw_without_rendering()
    legend = legend_of(figure)
    keys = [x for x in legend.values() if isinstance(x, Line2D)]
    for label, key in legend.items():
        assert not isinstance(key, Line2D) or METHOD_OF.get(mark(key)) == method_of(label), label
    assert figure.get_figheight() <= PAGE_HEIGHT
    with style():
        written = [x for x in figure.findobj(Text) if x.get_visible() and x.get_text().strip()]
    assert min(text.get_fontsize() for text in written) >= SMALLEST_TYPE
    assert not [x for x in written if re.search(r"[a-z]\.( |$)|standard errors?\b", x.get_text())]
    assert figure.caption.endswith(".")
    in_grey = [(x.get_marker(), fill(x), stroke(x)[1], x.get_linestyle() == "None") for x in keys]
    assert len(set(map(str, in_grey))) == len(keys)
    texts = [*figure.legends]
    for letter, axes in zip(string.ascii_lowercase, figure.axes, strict=False):
        assert len(figure.axes) == 1 or axes.get_title("left").startswith(f"({letter})")
        titles = axes._left_title, axes.xaxis.label, axes.yaxis.label
        texts += [x for x in titles if x.get_text()]
        texts += tick_labels(axes.xaxis) + tick_labels(axes.yaxis)
        caps = [cap for series in axes.containers for cap in series[1]]
        for line in (x for x in axes.lines if x not in caps and np.isfinite(x.get_ydata()).any()):
            if line.get_linestyle() != "None":
                assert stroke(line) in [stroke(x) for x in keys if x.get_linestyle() != "None"]
            if line.get_marker() not in ("", "None"):
                assert line.get_marker() in [x.get_marker() for x in keys]
        assert all(patch.get_label() in legend for patch in axes.patches)
        points = [tuple(xy) for series in axes.containers for xy in series[0].get_xydata()]
        shown = [xy for xy in points if np.isfinite(xy).all()]
        assert len(set(shown)) == len(shown)
    page, boxes = figure.bbox.padded(1), {x: x.get_window_extent() for x in texts}
    assert not [x for x, box in boxes.items() if page.count_contains(box.corners()) < 4]
    assert not [(a, b) for a, b in itertools.combinations(boxes, 2) if boxes[a].overlaps(boxes[b])]


@pytest.mark.parametrize("name", sorted(x.stem for x in (ROOT / "figures").glob("*.png")))
def test_a_committed_figure(name):
    table = Study.load(ROOT / "figures" / name)
    if name in DRAWINGS:
        script, function = DRAWINGS[name].split(".")
        with style():
            figure = getattr(importlib.import_module(script), function)(table)
    else:
        figure = table.plot(columns=1)
    assert_passes(figure)
    assert figure.get_figwidth() == COLUMN_WIDTH
    assert series_without_bars(figure) == WITHOUT_BARS.get(name, 0)
    committed = (ROOT / "figures" / f"{name}.tex").read_text(encoding="utf-8")
    assert figure.caption in " ".join(committed.split())


def series_without_bars(figure):
    drawn = (series for axes in figure.axes for series in axes.containers)
    return sum(not x.has_yerr for x in drawn if np.isfinite(x[0].get_xydata()).all(1).any())


ENTRANTS = {
    "theirs": "standard",
    "standard": "other",
    "theirs again": "standard",
    "a lag window whose bandwidth is chosen by a plug-in rule from a pilot run": "other",
    **{name: name for name in ("derandomized", "spectral", "auto", "batch-means")},
}


def entrant_method(label):
    kind = ENTRANTS.get(label)
    return None if kind == "other" else kind


def study_of(rows, **settings):
    table = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return Study(table, {"methods": list(ENTRANTS), "estimators": ENTRANTS, **settings})


def race(lengths):
    """Every entrant has the same results."""
    rows = [
        {"method": label, "steps": n, "bias": -9 / n, "rmse": 3 / n**0.5, "coverage": 0.94}
        | {f"{name}_error": 0.1 / n**0.5 for name in ("bias", "rmse", "coverage")}
        | {"ratio[theirs]": 1.0, "ratio_error[theirs]": 0.01}
        for n, label in itertools.product(lengths, ENTRANTS)
    ]
    return study_of(rows, study="compare", interval="mean ± 1.96 sqrt(V / time)")


def thinning(ps):
    """Entrants with these p. The rest have no limit law."""
    rows = []
    for t, epsilon, label in itertools.product((1, 6), (0.3, 0.2, 0.01), ENTRANTS):
        p = ps.get(label, np.nan)
        row = {"model": "m", "method": label, "p": p, "epsilon": epsilon, "steps": 100, "t": t}
        row["replications"] = 1000
        row |= {"mean": 0.9, "variance": 0.3, "ratio": 0.8}
        row |= {f"{name}_error": 0.02 for name in ("mean", "variance", "ratio")}
        row |= dict.fromkeys(("limit", "limit_ratio", "distance", "noise_95"), 0.1 + p / 4)
        row |= {f"{x}quantile[{level}]": level for x in ("", "limit_") for level in LEVELS}
        rows.append(row)
    return study_of(rows, study="small_splitting", centring="estimated")


@pytest.mark.parametrize(
    ("study", "columns", "panels"),
    [
        (race([100, 300_000, 500_000, 700_000, 10**6]), 1, 4),
        (race([2000]), 2, 4),
        (thinning({"theirs": 1, "derandomized": 0}), 1, 4),
        (thinning(dict.fromkeys(ENTRANTS, 1)), 2, 4),
        (thinning({}), 2, 3),
    ],
    ids=["race", "race at one length", "some limits", "all limits", "no limits"],
)
def test_a_study(study, columns, panels):
    figure = study.plot(columns=columns)
    assert_passes(figure, entrant_method)
    assert len(figure.axes) == panels
    assert not series_without_bars(figure)
    keys = [x for x in legend_of(figure).values() if isinstance(x, Line2D)][: len(ENTRANTS)]
    assert len({(*mark(x), x.get_markerfacecolor()) for x in keys}) == len(ENTRANTS)
    if "rmse" in study.table:
        is_wide = study["rmse"].max() > 10 * study["rmse"].min()
        assert figure.axes[1].get_yscale() == ("log" if is_wide else "linear")


def sweep(models, quantities, lengths=(1000,), methods=6):
    """The error grows tenfold from each model to the next."""
    rows = [
        {"model": model, "quantity": quantity, "method": label, "steps": n}
        | dict.fromkeys(("bias", "rmse", "coverage"), size)
        | dict.fromkeys(("bias_error", "rmse_error", "coverage_error"), size / 10)
        for (place, model), quantity, n in itertools.product(enumerate(models), quantities, lengths)
        for number, label in enumerate(list(ENTRANTS)[:methods])
        for size in [10.0**place * (1 + number) / n]
    ]
    return study_of(rows, study="compare", model_label="load")


LOADS, TWO = (0.9, 0.5, 0.7), ("wait", "delayed")


@pytest.mark.parametrize("columns", [1, 2])
@pytest.mark.parametrize(
    ("study", "panels", "horizontal"),
    [
        (sweep(LOADS, TWO), 2, "load"),
        (sweep(LOADS, TWO, (1000, 10_000), methods=3), 4, "load"),
        (
            sweep(["M/M/1", "Erlang services", "fixed", "uniform arrivals"], TWO, methods=3),
            2,
            "load",
        ),
        (sweep(["M/M/1", "M/D/1"], TWO, (100, 1000), methods=3), 4, "steps"),
        (sweep([1], [f"rate[{x}]" for x in range(7)], (100, 1000), methods=3), 7, "steps"),
    ],
    ids=["loads", "loads and lengths", "names", "names and lengths", "many quantities"],
)
def test_a_sweep(study, panels, horizontal, columns):
    figure = study.plot(columns=columns)
    assert_passes(figure, entrant_method)
    assert len(figure.axes) == panels
    assert not series_without_bars(figure)
    assert figure.axes[-1].get_xlabel() == horizontal
    assert {axes.get_yscale() for axes in figure.axes} == {"log"}
    titles = [axes.get_title("left").split(maxsplit=1)[1] for axes in figure.axes]
    assert len(set(titles)) == panels
    assert {title.split(",")[0] for title in titles} == set(study["quantity"])


def test_a_sweep_draws_the_chosen_measure_against_the_chosen_axis():
    study = sweep(LOADS, TWO, (100, 1000), methods=1)
    (series,) = study.plot().axes[2].containers  # the wait at 1,000 steps
    np.testing.assert_allclose(series[0].get_xydata(), [[0.5, 0.01], [0.7, 0.1], [0.9, 0.001]])
    np.testing.assert_allclose(series[2][0].get_segments()[0], [[0.5, 0.009], [0.5, 0.011]])
    figure = study.where(model=0.7).plot(x="steps", measure="coverage")
    np.testing.assert_allclose(
        figure.axes[0].containers[0][0].get_xydata(), [[100, 1], [1000, 0.1]]
    )
    assert figure.caption.startswith("Coverage of estimators")
    assert "for load $0.7$" in figure.caption
    with pytest.raises(ValueError, match="x must be one of 'model', 'steps', not 'epsilon'"):
        study.plot(x="epsilon")
    with pytest.raises(ValueError, match="measure names 'speed', which is none of the measures"):
        study.plot(measure="speed")


def test_only_markers_that_coincide_leave_their_place():
    study = race([100, 1000]).where(method="theirs")
    table = {name: np.tile(cells, 2) for name, cells in study.table.items()}
    table |= {"method": ["a", "a", "b", "b"], "bias": [0.1, 0.2, 0.1, 0.9]}
    first, second = Study(table, study.settings).plot().axes[0].containers
    assert first[0].get_xdata()[0] < 100 < second[0].get_xdata()[0]
    assert first[0].get_xdata()[1] == second[0].get_xdata()[1] == pytest.approx(1000)
    bars = second[2][0].get_segments()
    np.testing.assert_array_equal([bar[0, 0] for bar in bars], second[0].get_xdata())


def test_a_method_is_found_by_its_name():
    assert series("standard") == series(2) == series(np.int64(10))
    assert series("batch means", line=False) == series("batch-means") | {"linestyle": "none"}
    with pytest.raises(ValueError, match="'best' is not a method: choose from derandomized"):
        series("best")
