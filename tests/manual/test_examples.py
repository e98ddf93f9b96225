"""Every example in the README and the manual runs, and prints what its page shows."""

import pathlib
import re

import numpy as np
import pytest
from benchmarks._densities import double_well
from manual.examples import PAGES, ROOT, agree, run_page

import jregen

EXPECTED_WARNINGS = {"permuted.md": "The set was hit fewer than ten times", "draws.md": "Too short"}
LONG_RUNS = ("studies.md", "your-own-chain.md")


def assert_near(value, error, exact, within):
    assert abs(value - exact) < 5 * error < 5 * within * exact, (value, error)


def recipes_are_exact(found, text):
    assert_near(found["saving"].mean, found["saving"].mcse, 7 / 15, within=0.02)
    assert_near(found["rare"].mean, found["rare"].mcse, (3 / 7) ** 15, within=0.05)
    assert found["plain"]["control"].tavc == pytest.approx(5, rel=0.05)
    assert_near(found["controlled"].value, found["controlled"].mcse, 1, within=0.02)
    assert found["controlled"].mcse < 0.85 * found["plain"]["wait"].mcse
    assert found["lowest"] < found["quantile"] < found["highest"]
    assert_near(found["quantile"], (found["highest"] - found["lowest"]) / 4, 2 * np.log(5), 0.02)


def derivatives_are_as_said(found, text):
    assert_near(found["slope"].value, found["slope"].mcse, 6.25, within=0.04)
    assert abs(found["right"] - 4) < 5 * 0.15  # That is its spread over keys.
    assert found["wrong"] == 0


def picking_reliable_runs_is_biased(found, text):
    runs = found["runs"]
    assert f"the {runs.reliable.sum()} reliable runs: {runs.mean[runs.reliable].mean():.1f}" in text
    assert f"all of them: {runs.pool().mean:.1f}, reliable: {runs.pool().reliable}" in text


def the_subclass_halves_the_weights(found, text):
    path = jregen.sample(found["model"], key=found["key"], steps=10_000)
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


def own_chains_are_exact(found, text):
    exact = double_well().tavc
    assert f"its exact σ² is {exact:.1f}." in text
    _, *printed = map(float, re.findall(r"σ² = (\d+\.\d)\n", text))
    for name, tavc in zip(("live", "stored"), printed, strict=True):
        assert found[name].method == "multi-atom"
        # Rounding may move the fit, and so V by a little.
        np.testing.assert_allclose(found[name].tavc, tavc, rtol=0.01)
        np.testing.assert_allclose(tavc, exact, rtol=0.15)
    assert_near(found["length"].mean, found["length"].mcse, 1, within=0.02)
    (step,) = re.findall(r"(?ms)^def jump.*?^```", text)
    exec(step.removesuffix("```").replace("(new > 0)", "(length > 0)"), found)
    assert_near(found["length"].mean, found["length"].mcse, 4 / 3, within=0.02)


def the_page_is_that_of_the_example(found, text):
    study, committed = found["study"], jregen.studies.Study.load(ROOT / "figures" / "queues")
    for name in ("bias", "rmse", "coverage", "true_tavc"):
        np.testing.assert_allclose(study[name], committed[name], rtol=1e-6)
    assert repr(study.where(model=0.7, quantity="wait")) in text
    saved = pathlib.Path("queues.tex").read_bytes()
    assert saved == (ROOT / "figures" / "queues.tex").read_bytes()


CLAIMS = {
    "studies.md": the_page_is_that_of_the_example,
    "your-own-chain.md": own_chains_are_exact,
    "draws.md": the_logs_are_as_printed,
    "scale.md": the_sweep_is_as_printed,
    "diagnostics.md": picking_reliable_runs_is_biased,
    "recipes.md": recipes_are_exact,
    "derivatives.md": derivatives_are_as_said,
    "CONTRIBUTING.md": the_subclass_halves_the_weights,
}


def check_page(page, recwarn):
    text = page.read_text(encoding="utf-8")
    found = run_page(text)
    if page.name in CLAIMS:
        CLAIMS[page.name](found, text)
    for warning in recwarn:
        if warning.category is jregen.ReliabilityWarning:
            assert str(warning.message).startswith(EXPECTED_WARNINGS.get(page.name, "none"))


@pytest.mark.optimised
def test_the_readme(recwarn):
    check_page(ROOT / "README.md", recwarn)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.long_run] * (page.name in LONG_RUNS))
        for page in PAGES
        if page.name not in ("README.md", "statuses.md")
    ],
)
def test_a_page(page, tmp_path, monkeypatch, recwarn):
    monkeypatch.chdir(tmp_path)
    check_page(page, recwarn)


@pytest.mark.parametrize(
    ("printed", "agrees"),
    [
        ("σ² = 15.3 from 77 runs, 3e-08", True),
        ("σ²  = 15.4 from 77 runs, 2e-08", True),
        ("σ² = 15.5 from 77 runs, 3e-08", False),
        ("σ² = -15.3 from 77 runs, 3e-08", False),
        ("σ² = nan from 77 runs, 3e-08", False),
        ("σ² = 15.3 from 78 runs, 3e-08", False),
        ("σ² = 15.3 from 77 runs, 3e-07", False),
        ("", False),
    ],
)
def test_outputs_may_differ_only_by_rounding(printed, agrees):
    assert agree(printed, "σ² = 15.3 from 77 runs, 3e-08") == agrees
