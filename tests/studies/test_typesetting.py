"""A study's table and its .tex file, as text and through real LaTeX."""

import collections
import itertools
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import sweep_page

from jregen.studies import Study

DATA = Path(__file__).parent / "data"
FIGURES = Path(__file__).parents[2] / "figures"
SIX = ["derandomized", "rerandomized, p = 0.5", "standard", "multi-atom", "batch means", "Bartlett"]
AWKWARD = [
    "a lag window whose bandwidth is chosen by a plug-in rule from a pilot run",
    "overlapping_batch_means_with_a_plug_in_batch_size",
    "WMWMWMWMWMWMWMWMWMWMWMWMWM",
    r"[50%] of $x_1$ & #2 {\else} ~^ <σ²>",
    "*--flag",
    "",
]
LONG = ["Derandomized", "Rerandomized(0.5)", "overlapping_batch_means", *SIX[3:]]
needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")


def race(methods=SIX, loads=(0.5, 0.75, 0.9), quantities=("wait", "delayed"), decades=2):
    """Numbers of every sign, over some decades, with errors of a tenth to a hundredth of them."""
    generator, rows = np.random.default_rng(0), []
    for load, quantity, steps, method in itertools.product(
        loads, quantities, (1000, 10**5), methods
    ):
        row = {"model": load, "quantity": quantity, "method": method, "steps": steps}
        for name in ("bias", "rmse", "coverage", "own_coverage", f"ratio[{methods[0]}]"):
            size = 0.9 if "coverage" in name else 10 ** generator.uniform(-decades, decades - 1)
            measure, bracket, rest = name.partition("[")
            row[name] = size * (generator.choice([-1, 1]) if name == "bias" else 1)
            row[f"{measure}_error{bracket}{rest}"] = size * 10 ** generator.uniform(-2, -1)
        rows.append(row | {"flagged": 0.1})
    settings = {"study": "compare", "methods": methods, "model_label": "load", "interval": "one"}
    return Study({x: [row[x] for row in rows] for x in rows[0]}, settings | {"replications": 101})


def single(study):
    part = study.where(model=0.5, quantity="wait")
    table = {name: x for name, x in part.table.items() if name not in ("model", "quantity")}
    return Study(table, {name: x for name, x in part.settings.items() if name != "model_label"})


def thinning(methods=SIX, loads=(0.5, 0.9)):
    rows = [
        {"model": load, "method": method, "p": 0.5, "epsilon": epsilon, "steps": 12_345, "t": t}
        | dict.fromkeys(("mean", "variance", "limit", "ratio", "limit_ratio", "distance"), 0.31234)
        | dict.fromkeys(("mean_error", "variance_error", "ratio_error", "noise_95"), 0.0045)
        for load, t, epsilon, method in itertools.product(loads, (1, 30), (0.1, 1e-5), methods)
    ]
    settings = {"study": "small_splitting", "methods": methods, "model_label": "load"}
    return Study({name: [row[name] for row in rows] for name in rows[0]}, settings)


def rows_of(tabular):
    lines = (line.removesuffix(r" \\") for line in tabular.splitlines() if " & " in line)
    return [re.split("(?<=[ ])&(?=[ ])", line) for line in lines]


def plain(cell):
    return re.sub(r"\\phantom\{0*\}|\$", "", cell).strip()


def test_a_sweep_has_a_column_for_each_method_and_grouped_rows():
    study = race(SIX[::2])
    tabular = study.to_latex(show=["rmse", "flagged"])
    header, *body = ([plain(cell) for cell in row] for row in rows_of(tabular))
    assert header == ["load", "Quantity", "Steps", *SIX[::2]]
    assert [row[:3] for row in body[:5]] == [
        ["0.5", "wait", "1{,}000"],
        ["", "", "100{,}000"],
        ["", "delayed", "1{,}000"],
        ["", "", "100{,}000"],
        ["0.75", "wait", "1{,}000"],
    ]
    assert re.findall(r"\\emph\{(.*?)\}", tabular) == ["Relative RMSE", "Share flagged"]
    values, errors = np.array([x.split(r"\pm") for row in body for x in row[3:]], float).T
    exact = np.append(study["rmse_error"], np.full(36, 0.03))
    np.testing.assert_allclose(errors, exact, rtol=0.05)
    assert (abs(values - np.append(study["rmse"], study["flagged"])) <= 0.05 * errors).all()


def test_a_tight_table_has_each_error_in_its_last_digits():
    study = race()
    tabular = study.to_latex()
    cells = [plain(cell) for row in rows_of(tabular)[1:] for cell in row[3:]]
    assert "Parentheses hold the standard error" in tabular
    exact = np.concatenate([study[f"{name}_error"] for name in ("bias", "rmse", "coverage")])
    for cell, error in zip(cells, exact, strict=True):
        decimals, digits = re.fullmatch(r"-?\d+\.(\d+)\((\d\d)\)", cell).groups()
        assert int(digits) / 10 ** len(decimals) == pytest.approx(error, rel=0.05)


@pytest.mark.parametrize(
    "study",
    [race(), single(race()), thinning(), thinning(loads=[1]), Study.load(DATA / "thinning")],
)
def test_no_two_headings_are_alike(study):
    tabular = study.to_latex()
    headings = rows_of(tabular)[0] + re.findall(r"\\emph\{(.*)\}\\strut", tabular)
    assert len({x.strip() for x in headings}) == len(headings) > 6


@pytest.mark.parametrize(
    ("show", "message"),
    [
        (["rsme"], "show names 'rsme', which is none of the measures: 'bias', 'rmse'"),
        (["rmse_error"], "none of the measures"),
        (["steps"], "none of the measures"),
        ([], "must name one or more"),
        (3, "must name one or more"),
    ],
)
def test_a_measure_that_is_not_there_is_named_before_any_file_is_touched(show, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        race().save(tmp_path / "race", show=show)
    assert not list(tmp_path.iterdir())


def test_rows_that_look_alike_keep_their_own_numbers():
    study = race(["a b", "a\tb"])
    assert study.to_latex(show="rmse").count(r" \pm ") == len(study)


def test_one_name_or_a_bare_ratio_will_do():
    assert race().to_latex(show="ratio") == race().to_latex(show=["ratio[derandomized]"] * 2)


def test_a_table_that_cannot_fit_says_so():
    with pytest.warns(UserWarning, match=r"wider than 6\.5 in"):
        Study({f"column{index}": [1234.5] for index in range(30)}, {}).to_latex()


def latex(folder, body, points=12):
    """The log of a manuscript whose text is 6.5 by 9 inches."""
    preamble = r"\usepackage{booktabs,graphicx}\textwidth=6.5in \textheight=9in \parindent=0pt"
    text = (
        rf"\documentclass[{points}pt]{{article}}{preamble}\begin{{document}}{body}\end{{document}}"
    )
    (folder / "paper.tex").write_text(text, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "paper"]
    failed = subprocess.run(command, cwd=folder, capture_output=True, check=False).returncode
    log = (folder / "paper.log").read_text(encoding="latin-1")
    assert not failed, log[-2000:]
    return log


def faults(log):
    return re.findall(r"Overfull.*|Float too large.*|Missing character.*", log)


@needs_latex
def test_a_box_that_is_too_wide_is_noticed(tmp_path):
    assert len(faults(latex(tmp_path, r"\begin{tabular}{l}\rule{6.4in}{1pt}\end{tabular}"))) == 1


@needs_latex
@pytest.mark.parametrize("points", [10, 11, 12])
def test_every_table_fits_the_page(tmp_path, points):
    studies = [race(SIX[:count]) for count in range(1, 7)] + [single(race()), thinning(loads=[1])]
    studies += [Study.load(DATA / name) for name in ("race", "thinning", "sweep")]
    tables = [study.to_latex() for study in studies]
    tables += [single(race(decades=6)).to_latex(), race(LONG).to_latex()]
    tables += [race(AWKWARD, ["M/M/1, long name", "#2"]).to_latex(show="ratio")]
    tables += [single(race(AWKWARD)).to_latex(), thinning(AWKWARD).to_latex(show="variance")]
    tables += [
        race([r"$\hat\sigma^2_{\mathrm{OBM}}$ at \$5", "$b_n = n^{1/3}$"]).to_latex(math=True)
    ]
    assert faults(latex(tmp_path, "\\clearpage\n".join(tables), points)) == []


@needs_latex
def test_decimal_points_line_up(tmp_path):
    for study in (race(SIX[:2], decades=6), race(decades=3), single(race())):
        lines = []
        for line in study.to_latex().splitlines():
            cells = line.split(" & ")
            for place, cell in enumerate(cells):
                mark = rf"\\pdfsavepos\\write-1{{POINT {place} \\the\\pdflastxpos}}"
                cells[place] = re.sub(r"^\$\(?-?(\d|\{,\})+", rf"\g<0>{mark}", cell)
            lines.append(" & ".join(cells))
        columns = collections.defaultdict(list)
        for place, x in re.findall(r"POINT (\d+) (\d+)", latex(tmp_path, "\n".join(lines))):
            columns[place].append(int(x) / 2**16)
        assert len(columns) >= 4
        assert max(np.ptp(points) for points in columns.values()) < 0.01


@needs_latex
def test_the_saved_file_goes_into_a_manuscript_untouched(tmp_path):
    long = race(SIX, np.linspace(0.1, 0.9, 9).tolist())
    long.save(tmp_path / "results" / "long_run", columns=1)
    race(AWKWARD, decades=6).save(tmp_path / "wide")
    log = latex(tmp_path, r"\input{results/long_run}\input{wide}")
    assert faults(log) == []
    assert "results/long_run.pdf" in log
    text = (tmp_path / "results" / "long_run.tex").read_text(encoding="utf-8")
    assert text.count(r"\begin{table}") == 3
    assert sum(len(row) == 9 for row in rows_of(text)) == 3 + 3 * 36
    labels = re.findall(r"newlabel\{(.*?)\}\{\{(\d)", (tmp_path / "paper.aux").read_text())
    expected = {"tab:long_run": "1", "fig:long_run": "1", "tab:wide": "2", "fig:wide": "2"}
    assert dict(labels) == expected


@needs_latex
def test_within_a_float_the_file_is_the_tabular_alone(tmp_path):
    Study.load(DATA / "race").save(tmp_path / "race")
    body = r"\begin{table}\input{race}\resizebox{3in}{!}{\input{race}}\caption{Mine}\end{table}"
    assert "race.pdf" not in latex(tmp_path, body)
    assert (tmp_path / "paper.aux").read_text().count("numberline") == 1


@needs_latex
def test_the_committed_figures_go_into_a_manuscript(tmp_path):
    names = [file.stem for file in FIGURES.glob("*.png")]
    shutil.copytree(FIGURES, tmp_path / "figures")
    assert (
        faults(latex(tmp_path, "".join(rf"\input{{figures/{x}}}\clearpage" for x in names))) == []
    )


def test_the_manuals_page_is_redrawn_from_its_table(tmp_path):
    shutil.copy(FIGURES / "queues.csv", tmp_path)
    sweep_page.main(["--redraw", "--out", str(tmp_path)])
    assert (tmp_path / "queues.tex").read_bytes() == (FIGURES / "queues.tex").read_bytes()
    has_tools = all(map(shutil.which, ("pdflatex", "pdftoppm")))
    assert (tmp_path / "queues_page.png").exists() == has_tools
