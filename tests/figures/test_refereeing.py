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
        "thinned_weights",
        "two_state_table",
    )
} | {
    "accuracy": "benchmark_accuracy.draw",
    "algorithms": "compare_algorithms.draw_races",
    "algorithms_float32": "compare_algorithms.draw_float32",
}
PAGE_HEIGHT = 7


def mark(line):
    return to_hex(line.get_color()), line.get_marker()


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
    if name.startswith("small_splitting"):
        assert_passes(table.plot())
        return
    script, function = DRAWINGS[name].split(".")
    with style():
        figure = getattr(importlib.import_module(script), function)(table)
    assert_passes(figure)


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
    keys = [x for x in legend_of(figure).values() if isinstance(x, Line2D)][: len(ENTRANTS)]
    assert len({(*mark(x), x.get_markerfacecolor()) for x in keys}) == len(ENTRANTS)
    if "rmse" in study.table:
        is_wide = study["rmse"].max() > 10 * study["rmse"].min()
        assert figure.axes[1].get_yscale() == ("log" if is_wide else "linear")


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
