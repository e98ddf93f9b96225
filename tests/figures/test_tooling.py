import _figure
import numpy as np
import pytest
import scipy.stats
from _figure import count, make_parser, parse, progress, publish, read_table
from _replications import mean_and_error, plus_minus, variance_and_error, variance_ratio_and_error

from jregen.studies import _study, legend_above, series, subplots
from jregen.studies._replications import quantile_errors
from jregen.studies._series import COLOURS
from jregen.studies._splitting_figures import LEVELS


def measure(options):
    values = np.random.default_rng(options.seed).normal(size=options.points)
    rows = [{"x": x, "y": y} for x, y in enumerate(progress(values, "points"))]
    return {"first": rows, "second": rows}


def draw(table):
    figure, axes = subplots()
    axes.plot(table["x"], table["y"], label="noise", **series(0))
    legend_above(figure)
    return figure


def options_for(*argv):
    parser = make_parser("A test.")
    parser.add_argument("--points", type=count)
    return parse(parser, [str(word) for word in argv], full={"points": 9}, quick={"points": 3})


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def interrupt(_):
    raise KeyboardInterrupt


@pytest.fixture
def folder(tmp_path):
    publish(options_for("--out", tmp_path, "--seed", 7), measure, {"first": draw, "second": None})
    return tmp_path


def test_writes_vector_figure_bitmap_and_numbers_with_their_settings(folder):
    files = contents(folder)
    assert sorted(files) == ["first.csv", "first.pdf", "first.png", "first.tex", "second.csv"]
    assert b"/FontFile2" in files["first.pdf"]
    assert b"/Type3" not in files["first.pdf"]
    assert b"/Subtype /Image" not in files["first.pdf"]
    table = read_table(folder / "first.csv")
    assert (table.settings["seed"], table.settings["points"]) == (7, 9)
    np.testing.assert_array_equal(table["y"], np.random.default_rng(7).normal(size=9))


def test_redraw_gives_the_same_files_without_measuring(folder):
    before = contents(folder)
    (folder / "first.png").unlink()
    (folder / "first.pdf").unlink()
    publish(options_for("--out", folder, "--redraw"), interrupt, {"first": draw})
    assert contents(folder) == before


def test_an_interruption_at_any_stage_leaves_the_old_files(folder, monkeypatch):
    before, options = contents(folder), options_for("--out", folder)
    with pytest.raises(KeyboardInterrupt):
        publish(options, interrupt, {"first": draw})
    with pytest.raises(KeyboardInterrupt):
        publish(options, measure, {"first": draw, "second": interrupt})
    real = _study.replacing
    monkeypatch.setattr(
        _study, "replacing", lambda path: (interrupt if path.suffix == ".png" else real)(path)
    )
    with pytest.raises(KeyboardInterrupt):
        publish(options, measure, {"first": draw})
    assert contents(folder) == before


def test_quick_runs_keep_away_from_the_committed_figures():
    assert options_for().out.name == "figures"
    assert "figures" not in options_for("--quick").out.relative_to(_figure.ROOT).parts
    assert options_for("--quick").points == 3
    assert options_for("--quick", "--points", "1e2").points == 100


@pytest.mark.parametrize(
    "text", [None, "", "x,y\n1,2\n", "# format: 2\nx\n1\n", "# format: 1\nx,y\n1"]
)
def test_redraw_refuses_a_missing_or_damaged_table(tmp_path, text):
    if text is not None:
        (tmp_path / "first.csv").write_text(text)
    with pytest.raises(SystemExit, match=r"Cannot redraw from .*first\.csv"):
        publish(options_for("--out", tmp_path, "--redraw"), interrupt, {"first": draw})


def test_an_unusable_folder_is_refused_before_measuring(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(SystemExit, match="Change --out"):
        publish(options_for("--out", tmp_path / "file"), interrupt, {"first": draw})


def test_tables_keep_text_gaps_and_every_digit():
    rows = [{"name": "b, σ²", "x": np.float64(1 / 3)}, {"name": "a", "n": 2}, {"name": "b, σ²"}]
    table = _study.from_rows(rows, {"grid": np.array([0.1, 0.2])})
    assert table.settings == {"grid": [0.1, 0.2]}
    np.testing.assert_array_equal(table["x"], [1 / 3, np.nan, np.nan])
    assert [(name, len(part)) for name, part in table.groups("name")] == [("b, σ²", 2), ("a", 1)]


def test_series_differ_without_colour():
    for cue in ("marker", "linestyle"):
        assert len({series(index)[cue] for index in range(len(COLOURS))}) == len(COLOURS)


def test_standard_errors_match_their_exact_values():
    size = 200_000
    first, second = np.random.default_rng(0).normal(size=(2, size))
    root = np.sqrt(size)
    assert mean_and_error(3 * first)[1] * root == pytest.approx(3, rel=0.01)
    # A squared normal has variance 2 and fourth central moment 60.
    assert variance_and_error(first**2)[1] * root == pytest.approx(np.sqrt(56), rel=0.12)
    # For normal pairs, n Var(ratio) = 4 ratio² (1 - correlation²).
    ratio, error = variance_ratio_and_error(first + second, first)
    assert error * root == pytest.approx(np.sqrt(8), rel=0.03)
    assert abs(ratio - 2) < 5 * error


@pytest.mark.parametrize("law", [scipy.stats.norm(3, 2), scipy.stats.gamma(2)])
def test_the_errors_of_quantiles_are_near_their_exact_values(law):
    levels = np.array(LEVELS)
    exact = np.sqrt(levels * (1 - levels) / 1000) / law.pdf(law.ppf(levels))
    found = quantile_errors(levels, law.ppf(levels), 1000)
    np.testing.assert_allclose(found[1:-1], exact[1:-1], rtol=0.06)
    np.testing.assert_allclose(found, exact, rtol=0.5)  # An end has a neighbour on one side only.


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.26412, 0.0023, "0.2641 ± 0.0023"),
        (1377.5, 130, "1380 ± 130"),
        (1.25e-5, 5e-7, "(1.250 ± 0.050)e-5"),
        (0.891, 0.00996, "0.891 ± 0.010"),
        (1 - 1e-16, 2e-16, "1"),
    ],
)
def test_values_are_rounded_to_their_errors(value, error, text):
    assert plus_minus(value, error) == text
