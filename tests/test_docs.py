"""Every example in the README and the docs runs, and every link leads somewhere.

A page's `python` blocks share one namespace. A `csv NAME` block is a file for its `sh` blocks, of
which the `jregen` lines are run. A `text` block is not an example that can run here.
"""

import pathlib
import re
import shlex

import build_reference
import jax
import numpy as np
import pytest
from benchmarks._densities import double_well

import jregen
from jregen.cli import main

pytestmark = pytest.mark.usefixtures("unoptimised")

ROOT = pathlib.Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXPECTED_WARNINGS = {"permuted.md": "The set was hit fewer than ten times", "files.md": "Too short"}
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text(encoding="utf-8"))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def assert_near(value, error, exact, within):
    assert abs(value - exact) < 5 * error < 5 * within * exact, (value, error)


def recipes_are_exact(found, text):
    for name, exact in {"length": 1, "saving": 7 / 15}.items():
        assert_near(found[name].mean, found[name].mcse, exact, within=0.02)
    assert_near(found["rare"].mean, found["rare"].mcse, (3 / 7) ** 15, within=0.05)
    assert found["plain"]["control"].tavc == pytest.approx(5, rel=0.05)
    assert_near(found["controlled"].value, found["controlled"].mcse, 1, within=0.02)
    assert found["controlled"].mcse < 0.85 * found["plain"]["wait"].mcse
    assert found["lowest"] < found["quantile"] < found["highest"]
    assert_near(found["quantile"], (found["highest"] - found["lowest"]) / 4, 2 * np.log(5), 0.02)
    (step,) = re.findall(r"(?ms)^def jump.*?^```", text)
    exec(step.removesuffix("```").replace("(new > 0)", "(length > 0)"), found)
    assert_near(found["length"].mean, found["length"].mcse, 4 / 3, within=0.02)


def derivatives_are_as_said(found, text):
    assert_near(found["slope"].value, found["slope"].mcse, 6.25, within=0.04)
    assert abs(found["right"] - 4) < 5 * 0.15  # That is its spread over keys.
    assert found["wrong"] == 0
    assert found["leaps"](found["key"]).message() in " ".join(text.split())


def picking_reliable_runs_is_biased(found, text):
    runs = found["runs"]
    assert f"the {runs.reliable.sum()} reliable runs: {runs.mean[runs.reliable].mean():.1f}" in text
    assert f"all of them: {runs.pool().mean:.1f}, reliable: {runs.pool().reliable}" in text


def the_subclass_halves_the_weights(found, text):
    path = jregen.sample(jregen.models.TwoState(0.2), key=jax.random.key(0), steps=10_000)
    halved = jregen.estimate(path.values, path.weights / 2)
    assert path.estimate(found["Halved"]()).tavc == pytest.approx(halved.tavc)
    for result in (found["stored"], found["live"]):
        assert f"{result.method} {result.tavc:.4f}" in text


def the_sweep_is_as_printed(found, text):
    waits = found["waits"]
    assert f"{np.round(waits.mean, 2)} P('loads',)" in text
    assert waits.mean.sharding.spec[0] == "loads"
    assert np.all(abs(waits.mean - np.array([0.25, 2 / 3, 1, 1.5])) < 5 * waits.mcse)


def the_logs_are_as_printed(found, text):
    shop = found["shop"]
    assert shop.mean.tolist() == pytest.approx([70 / 60, 30 / 60])
    assert all(f"{name} {shop[name].mean:.3f}" in text for name in shop.names)
    assert "{:.2f} to {:.2f}".format(*found["waits"].interval()) in text


def the_fit_is_as_printed(found, text):
    exact = double_well().tavc
    assert f"The exact σ² is {exact:.1f}." in text
    printed = map(float, re.findall(r"σ² = (\d+\.\d)", text))
    for name, tavc in zip(("live", "stored"), printed, strict=True):
        assert found[name].method == "multi-atom"
        # Rounding may move the fit, and so V by a little.
        np.testing.assert_allclose(found[name].tavc, tavc, rtol=0.01)
        np.testing.assert_allclose(tavc, exact, rtol=0.15)


def the_page_is_that_of_the_example(found, text):
    study, committed = found["study"], jregen.studies.Study.load(ROOT / "figures" / "queues")
    for name in ("bias", "rmse", "coverage", "true_tavc"):
        np.testing.assert_allclose(study[name], committed[name], rtol=1e-6)
    assert repr(study.where(model=0.7, quantity="wait")) in text
    saved = pathlib.Path("queues.tex").read_bytes()
    assert saved == (ROOT / "figures" / "queues.tex").read_bytes()


CLAIMS = {
    "studies.md": the_page_is_that_of_the_example,
    "your-own-chain.md": the_fit_is_as_printed,
    "files.md": the_logs_are_as_printed,
    "scale.md": the_sweep_is_as_printed,
    "diagnostics.md": picking_reliable_runs_is_biased,
    "recipes.md": recipes_are_exact,
    "derivatives.md": derivatives_are_as_said,
    "architecture.md": the_subclass_halves_the_weights,
}


@each_page
def test_examples_run(page, tmp_path, monkeypatch, recwarn):
    if page.name == "README.md":  # These run on the kernels that users get.
        jax.config.update("jax_disable_most_optimizations", False)
    monkeypatch.chdir(tmp_path)
    namespace = {}
    blocks = re.findall(r"(?ms)^```(\w+) ?(\S*)\n(.*?)^```", page.read_text(encoding="utf-8"))
    for language, name, body in blocks:
        assert language in ("python", "csv", "sh", "text")
        if language == "python":
            exec(compile(body, page.name, "exec"), namespace)
        elif language == "csv":
            pathlib.Path(name).write_text(body, encoding="utf-8")
        elif language == "sh":
            for line in re.findall(r"(?m)^jregen (.*)", body):
                assert main(shlex.split(line, comments=True)) == 0, line
    if page.name in CLAIMS:
        CLAIMS[page.name](namespace, page.read_text(encoding="utf-8"))
    for warning in recwarn:
        if warning.category.__name__ == "ReliabilityWarning":
            assert str(warning.message).startswith(EXPECTED_WARNINGS.get(page.name, "none"))


@each_page
def test_links_and_scripts_exist(page):
    text = page.read_text(encoding="utf-8")
    for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), anchor
    for script in re.findall(r"scripts/\w+\.py", text):
        assert (ROOT / script).exists(), script


def test_the_reference_is_that_of_the_docstrings(tmp_path):
    build_reference.main(["--out", str(tmp_path / "reference.md")])
    assert (tmp_path / "reference.md").read_bytes() == build_reference.REFERENCE.read_bytes()


def test_every_figure_is_shown():
    shown = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [x.name for x in (ROOT / "figures").glob("*.png") if x.name not in shown] == []
