import csv
import io
import re
from pathlib import Path

import matplotlib
import numpy as np
import pytest

from jregen import theory
from jregen.studies import Study

DATA = Path(__file__).parent / "data"
FIGURES = Path(__file__).parents[2] / "figures"


@pytest.fixture
def race():
    """Never regenerate the file: add a migration."""
    return Study.load(DATA / "race")


def test_a_saved_race_loads_and_saves_again_to_the_same_bytes(race, tmp_path):
    assert race["method"].tolist() == ["0.5", "=a_b, $5 & 10% σ"] * 2
    assert race.settings["tavc"] == pytest.approx(1)
    before = dict(matplotlib.rcParams)
    race.save(tmp_path / "new" / "flip0.2")
    assert dict(matplotlib.rcParams) == before
    files = {path.name: path.read_bytes() for path in (tmp_path / "new").iterdir()}
    assert sorted(files) == [f"flip0.2.{x}" for x in ("csv", "pdf", "png", "tex")]
    assert files["flip0.2.csv"] == (DATA / "race.csv").read_bytes()
    assert b"/Subtype /Image" not in files["flip0.2.pdf"]


@pytest.mark.parametrize(("columns", "inches"), [(1, 3.4), (2, 7)])
def test_the_figure_keeps_its_style_wherever_it_is_saved(race, columns, inches):
    figure, pdf = race.plot(columns=columns), io.BytesIO()
    figure.savefig(pdf, format="pdf")
    assert figure.get_figwidth() == inches
    assert b"/Type3" not in pdf.getvalue()
    assert b"DejaVu" not in pdf.getvalue()


def test_latex_rounds_numbers_and_escapes_labels():
    table = {"name": ["[a]_%σεφ\\"], "x": [1.25e-5], "x_error": [5e-7], "n": [1000], "y": [np.nan]}
    label, *numbers = Study(table, {}).to_latex().splitlines()[4].split(" & ")
    assert label == r"{[}a]\_\%$\sigma$$\varepsilon$$\varphi$\textbackslash{}"
    assert numbers == [r"$(1.250 \pm 0.050) \times 10^{-5}$", "$1{,}000$", r"-- \\"]


def test_labels_stay_text(race, tmp_path):
    labels = ["=1+1", "x,@y", "nan", "007", "'a", '# "b"\r\nc', r"_$\oops$", ""]
    table = {name: np.tile(cells, 2) for name, cells in race.table.items()} | {"method": labels}
    Study(table, race.settings | {"methods": labels}).save(tmp_path / "race")
    back = Study.load(tmp_path / "race.csv")
    assert back["method"].tolist() == back.settings["methods"] == labels
    with (tmp_path / "race.csv").open(encoding="utf-8", newline="") as file:
        assert not any(cell.startswith(("=", "@")) for row in csv.reader(file) for cell in row)


def relabelled(race, label):
    """The second entrant's label is in the legend and the table."""
    return Study(race.table | {"method": ["0.5", label] * 2}, race.settings)


def legend_texts(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_mathematics_is_typeset_only_when_asked_for(race, tmp_path):
    label = r"10% of $b_n = \sqrt{σ}$ at \$5"
    study = relabelled(race, label)
    assert label.replace("$", r"\$") in legend_texts(study.plot())
    assert label in legend_texts(study.plot(math=True))
    assert r"\$b\_n = \textbackslash{}sqrt" in study.to_latex()
    study.save(tmp_path / "race", math=True)
    tex = (tmp_path / "race.tex").read_text(encoding="utf-8")
    assert r"10\% of $b_n = \sqrt{\sigma }$ at \$5 &" in tex


@pytest.mark.parametrize("label", [r"$\oops$", "$a_{$", "costs $5"])
def test_bad_mathematics_is_named_before_any_file_is_touched(race, tmp_path, label):
    study, message = relabelled(race, label), re.escape(f"The label {label!r} is not mathematics")
    with pytest.raises(ValueError, match=message):
        study.save(tmp_path / "new" / "race", math=True)
    with pytest.raises(ValueError, match=message):
        study.to_latex(math=True)
    assert not list(tmp_path.iterdir())


def test_an_old_race_says_that_each_entrant_had_its_own_interval(race):
    for text in (repr(race), race.to_latex(), race.plot().caption):
        assert "each entrant's own 95" in text


def test_a_race_names_its_one_interval_and_shows_the_own_coverage_beside_it(race):
    own = {"own_coverage": [0.99, np.nan] * 2, "own_coverage_error": [0.01, np.nan] * 2}
    study = Study(race.table | own, race.settings | {"interval": "mean ± 1.96 sqrt(V / time)"})
    header, method, function, *_ = repr(study).splitlines()
    assert header.split()[:6] == ["method", "steps", "bias", "rmse", "coverage", "own_coverage"]
    assert "0.990 ± 0.010" in method
    assert " - " in function
    assert "for all: mean ± 1.96 sqrt(V / time)" in repr(study)
    assert re.search("Coverage & .*Own coverage", study.to_latex())
    assert study.to_latex().count("{tabular}") == 2
    for text in (study.to_latex(), study.plot().caption):
        assert r"1.96\,\sqrt{V/\mathrm{time}}" in text


def test_a_study_centred_at_the_estimated_mean_says_so_and_draws_those_limits():
    table = {"model": ["m"] * 2, "method": ["a", "b"], "p": [0.0, 1.0], "steps": [60] * 2}
    table |= {"epsilon": [0.1] * 2, "t": [6] * 2, "ratio": [1, 2], "limit_ratio": [1, 2]}
    table |= {name: [0.1, 0.2] for name in ("variance", "variance_error", "limit", "ratio_error")}
    study = Study(table, {"study": "small_splitting", "centring": "estimated"})
    figure = study.plot()
    for text in (repr(study), study.to_latex(), figure.caption):
        assert "centred at each path's own mean" in text
    ts, ratios = figure.axes[-1].lines[-1].get_data()
    limits = [theory.limit_moments(ts, p, centring="estimated").variance for p in (1, 0)]
    np.testing.assert_allclose(ratios, np.divide(*limits))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("# format: 1", "# format: 2", "format is 2"),
        ("# format: 1\n", "", "does not begin"),
        (",bias,", ",slant,", "lacks the columns bias"),
        (",200,", ",many,", "'steps' must hold numbers"),
        (",200,", ",,", "no number in its column steps"),
        (",200,", ",", "differ in length"),
    ],
)
def test_damage_is_named(tmp_path, old, new, message):
    text = (DATA / "race.csv").read_text(encoding="utf-8")
    (tmp_path / "race.csv").write_text(text.replace(old, new), encoding="utf-8")
    with pytest.raises(ValueError, match=rf"race\.csv is not a saved study: .*{message}"):
        Study.load(tmp_path / "race")


def test_what_a_spreadsheet_adds_is_passed_over(race, tmp_path):
    lines = (DATA / "race.csv").read_text(encoding="utf-8").splitlines()
    lines = [line + "," * (line[0] != "#") for line in lines] + [",,,", " "]
    (tmp_path / "race.csv").write_bytes("\r\n".join(lines).encode("utf-8-sig"))
    np.testing.assert_equal(Study.load(tmp_path / "race").table, race.table)


def test_the_order_of_the_columns_does_not_matter(race):
    assert repr(Study(dict(reversed(race.table.items())), race.settings)) == repr(race)


def test_the_committed_figures_load():
    for path in FIGURES.glob("*.csv"):
        study = Study.load(path)
        assert len(study.to_pandas()) == len(study)


def test_a_row_with_no_thinning_is_refused(tmp_path):
    text = (DATA / "thinning.csv").read_text(encoding="utf-8")
    (tmp_path / "thin.csv").write_text(text.replace(",0.2,75,", ",,75,", 1), encoding="utf-8")
    with pytest.raises(ValueError, match="no number in its column epsilon"):
        Study.load(tmp_path / "thin")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\n0.2,", "\n,", "no number in its column model"),
        ('"flip"', "7", "model_label is not text"),
        ("# replications: 300", '# replications: "many"', "replications is not a whole number"),
    ],
)
def test_damage_to_a_sweep_is_named(tmp_path, old, new, message):
    text = (DATA / "sweep.csv").read_text(encoding="utf-8")
    (tmp_path / "sweep.csv").write_text(text.replace(old, new, 1), encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        Study.load(tmp_path / "sweep")
