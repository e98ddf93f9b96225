import functools
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core.test_processes import free_port

import jregen
from jregen import models, theory
from jregen.studies import _compare, compare, small_splitting
from jregen.studies._truth import Truth

pytestmark = pytest.mark.usefixtures("unoptimised")

DATA = Path(__file__).parent / "data"
COIN = models.TwoState(0.2)


def recursion(values, weights):
    def step(a, draw):
        g, a = draw[0], (1 - draw[1]) * a
        return a + g, g * (g + 2 * a)

    return jax.lax.scan(step, 0.0, (values - values.mean(), weights))[1].mean()


def race(methods, model=COIN, **given):
    settings = {"key": jax.random.key(0), "steps": [50, 200], "replications": 300}
    return compare(model, methods, progress=False, **settings | given)


def thin(model=COIN, **given):
    settings = {"key": jax.random.key(0), "epsilon": [0.2, 0.02], "replications": 2048}
    return small_splitting(model, progress=False, **settings | given)


def test_the_scores_are_those_of_the_paths_of_simulate():
    theirs = {"theirs": jregen.Derandomized(), "standard": jregen.Standard()}
    study = race(theirs | {"mine": recursion})
    for steps, rows in study.groups("steps"):
        with pytest.warns(jregen.ReliabilityWarning) if steps == 50 else np.errstate():
            own, standard = jregen.simulate(
                COIN,
                [*theirs.values()],
                key=jax.random.key(0),
                steps=steps,
                chains=300,
                burn_in=256,
            )
        error, (low, high) = np.asarray(own.tavc) - 1, own.interval()
        np.testing.assert_allclose(rows["bias"][::2], error.mean())
        np.testing.assert_allclose(rows["bias_error"][::2], error.std(ddof=1) / 300**0.5)
        np.testing.assert_allclose(rows["rmse"][::2], np.mean(error**2) ** 0.5)
        np.testing.assert_allclose(rows["ratio[mine]"], [1, standard.tavc.var() / error.var(), 1])
        covers = abs(own.mean - 0.5) <= 1.96 * (own.tavc / steps) ** 0.5
        np.testing.assert_allclose(rows["coverage"][::2], covers.mean())
        own_covers = (low <= 0.5) & (high >= 0.5)
        np.testing.assert_allclose(rows["own_coverage"][::2], [own_covers.mean(), np.nan])
        assert own_covers.mean() > covers.mean()
    kinds = {"theirs": "derandomized", "standard": "standard", "mine": "other"}
    assert study.settings["estimators"] == kinds


def assert_tied(study, columns):
    ours, mine = study.where(method="ours"), study.where(method="mine")
    for name in columns.split():
        np.testing.assert_allclose(mine[name], ours[name], rtol=1e-9, err_msg=name)


def test_one_estimator_ties_with_itself_in_continuous_time(tmp_path):
    def mine(values, weights, durations):
        g = (values - jnp.average(values, weights=durations)) * durations
        return recursion(g, weights) / durations.mean()

    methods, queue = {"ours": jregen.Derandomized(), "mine": mine}, models.SingleServer(0.5)
    saved = shutil.copytree(DATA / "continuous-time", tmp_path / "runs")  # Never regenerate it.
    for checkpoint in (None, saved):
        study = race(methods, queue, mean=1, tavc=24, checkpoint=checkpoint)
        assert_tied(study, "bias rmse coverage")


def test_a_function_that_names_the_atoms_gets_all_their_weights():
    def mine(values, weights, *, atoms, durations=None):
        return recursion(values * durations, jnp.where(atoms == 1, weights, 0))

    def of_atom_0(values, weights, atoms):
        return recursion(values, weights) * atoms

    methods = {"ours": jregen.Derandomized(atom=1), "mine": mine, "0": jregen.Derandomized()}
    methods["bound"] = functools.partial(of_atom_0, atoms=1)
    study = race(methods, models.Autoregressive(0.5, atoms=2))
    assert_tied(study, "bias rmse coverage")
    np.testing.assert_allclose(study.where(method="bound")["rmse"], study.where(method="0")["rmse"])


def test_later_batches_have_new_paths(monkeypatch):
    monkeypatch.setattr(_compare, "_BATCH", 300)
    methods = {"theirs": jregen.Derandomized(), "standard": jregen.Standard()}
    one, two = race(methods), race(methods | {"mine": recursion}, replications=600)
    np.testing.assert_allclose(two["bias"][0::3], two["bias"][2::3])
    assert (abs(one["bias"][::2] - two["bias"][::3]) > 1e-9).all()


def test_a_reference_run_stands_in_for_the_truth_and_its_error_is_carried():
    with pytest.warns(UserWarning, match="'broken' gave NaN 600 times"):
        study = race(
            {"exact": lambda *_: 4.0, "broken": lambda *_: jnp.nan}, observe=lambda x: 2 * x
        )
    found = study.settings
    assert abs(found["mean"] - 1) < 5 * found["mean_error"] < 0.01
    assert abs(found["tavc"] - 4) < 5 * found["tavc_error"] < 0.03
    exact = study.where(method="exact")
    np.testing.assert_allclose(exact["bias_error"], found["tavc_error"] / 4, rtol=0.02)
    assert (study.where(method="broken")["flagged"] == 1).all()


def test_errors_of_the_truth_add_in_quadrature():
    carried = Truth(0, 1, 1, 0.5).carry(lambda mean, tavc: {"x": (3 * mean + 8 * tavc, 12)})
    assert carried["x"] == pytest.approx((8, 13))


def test_small_splitting_finds_the_rate_and_the_exact_variances():
    study = thin(models.Independent(0.5), t=[1, 6], limit_samples=4096)
    assert study.settings["rate"] == 0.5
    np.testing.assert_array_equal(study["steps"], np.repeat([10, 100, 60, 600], 3))
    exact = theory.moments(study["epsilon"] / 2, study["steps"], study["p"]).variance
    assert (abs(study["variance"] - exact) < 5 * study["variance_error"]).all()
    np.testing.assert_allclose(
        study["limit"], theory.limit_moments(study["t"], study["p"]).variance
    )
    rows = study.where(epsilon=0.02, t=6)
    assert (abs(rows["ratio"] - rows["limit_ratio"]) <= 5 * rows["ratio_error"]).all()
    assert rows["p_value"].min() > 1e-6
    assert len(study.plot().axes) == 4


def test_small_splitting_centres_a_function_and_its_rivals_alike():
    methods = {"ours": jregen.Derandomized(), "mine": recursion}
    study = thin(models.Independent(0.5), methods=methods, p=1, epsilon=0.02, limit_samples=4096)
    assert list(study["method"]) == ["ours", "mine", "p = 1.0"]
    np.testing.assert_array_equal(study["p"], [0, np.nan, 1])
    assert_tied(study, "mean variance ratio own_variance quantile[0.9]")
    assert study.settings["centring"] == "estimated"
    limits = theory.limit_moments(6, [0, 1], centring="estimated").variance
    np.testing.assert_allclose(study["limit"], [limits[0], np.nan, limits[1]])
    assert (abs(study["variance"][::2] - limits) < 5 * study["variance_error"][::2]).all()
    assert study["p_value"][::2].min() > 1e-6
    assert study.plot().axes[-1].get_yscale() == "log"  # The limit of the ratio spans decades.


def test_small_splitting_keeps_the_true_mean_for_methods_that_can_take_it():
    methods = {"standard": jregen.Standard(), "half": jregen.Rerandomized(0.5)}
    study = thin(models.Independent(0.5), methods=methods, epsilon=0.2, limit_samples=0)
    assert list(study["method"]) == ["standard", "half"]
    exact = theory.moments(0.1, 60, [1, 0.5]).variance
    assert (abs(study["variance"] - exact) < 5 * study["variance_error"]).all()
    assert (abs(study["mean"] - 1) < 5 * study["mean_error"]).all()
    assert study["limit_ratio"][1] < study["limit_ratio"][0] == 1


def test_small_splitting_resumes_from_the_files_of_the_last_release(tmp_path):
    """Never regenerate them."""
    folder = Path(shutil.copytree(DATA / "thinning-e16cd18", tmp_path / "runs"))
    before = {file.name for file in folder.iterdir()}
    small = {"epsilon": 0.2, "replications": 8, "rate": 0.4, "limit_samples": 64}
    study = thin(checkpoint=folder, **small)
    assert {file.name for file in folder.iterdir()} == before
    saved = jregen.studies.Study.load(DATA / "thinning.csv")
    for name, column in saved.table.items():
        assert study[name] == pytest.approx(column), name


def test_functions_resume_from_format_1_and_refuse_another_study(tmp_path):
    """Never regenerate the file: add a migration."""
    file = Path(shutil.copy(DATA / "compare-functions-batch0.npz", tmp_path))
    unbroken = race({"mine": recursion})
    resumed = race({"mine": recursion}, checkpoint=tmp_path)
    np.testing.assert_allclose(resumed["rmse"], unbroken["rmse"], rtol=1e-12)
    arrays = dict(np.load(file))
    assert len(arrays["numbers"]) >= 300
    arrays["numbers"][256:, :, 1] += 300 / 44  # to show that they are read, not made again
    np.savez(file, **arrays)
    edited = race({"mine": recursion}, checkpoint=tmp_path)
    np.testing.assert_allclose(edited["bias"], unbroken["bias"] + 1)
    with pytest.raises(ValueError, match="another model, key, function"):
        race({"mine": lambda values, weights: values.var()}, checkpoint=tmp_path)


def in_two_processes(line, tmp_path):
    """What the first prints. The second must print nothing."""
    (tmp_path / "own.py").write_text("def spread(values, weights):\n    return values.var()\n")
    line += f" --json --checkpoint runs --coordinator 127.0.0.1:{free_port()}"
    environment = {name: x for name, x in os.environ.items() if "proxy" not in name.lower()}
    environment["JAX_NUM_CPU_DEVICES"] = "1"
    command = [sys.executable, "-m", "jregen", *line.split(), "--processes=2", "--process-id"]
    settings = {"env": environment, "cwd": tmp_path, "stdout": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([*command, index], **settings) for index in "01"]
    try:
        first, second = (process.communicate(timeout=300)[0] for process in processes)
    finally:
        for process in processes:
            process.kill()
    assert second == ""
    return first


def test_two_processes_give_the_table_of_one(tmp_path):
    line = "study compare two-state --flip 0.2 --methods own.py:spread --steps 50 200"
    first = in_two_processes(f"{line} --replications 300", tmp_path)
    alone = race({"spread": lambda values, weights: values.var()})
    np.testing.assert_allclose([row["rmse"] for row in json.loads(first)["rows"]], alone["rmse"])


STANDARD = {"standard": jregen.Standard()}
WEIGHTLESS = jregen.Chain(jax.random.normal, lambda x, key: jax.random.normal(key))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: race({"mine": lambda x, w: x}), r"'mine' must return one real number.*\(50,\)"),
        (lambda: race({"mine": lambda x, w: (1.0, 2.0)}), "returns tuple"),
        (lambda: race({"mine": lambda x: x.var()}), r"function of \(values, weights\)"),
        (lambda: race({"mine": lambda x, w: np.asarray(x).var()}), "must be a JAX function"),
        (lambda: race({"mine": lambda x, w: x.reshape(-1, 100).var()}), "path of 50 draws"),
        (lambda: race({"mine": recursion}, models.SingleServer(0.5)), "continuous time"),
        (lambda: race({"theirs": jregen.Standard}), "with brackets"),
        (lambda: race([jregen.Standard()]), "must be a dictionary"),
        (lambda: race(STANDARD, WEIGHTLESS), "needs weights"),
        (lambda: race(STANDARD, steps=[]), "one or more"),
        (lambda: race(STANDARD, steps=[100, 2.5]), "whole number"),
        (lambda: race(STANDARD, replications=1), "at least 2"),
        (lambda: race(STANDARD, tavc=0), "above 0"),
        (lambda: race(STANDARD, mean=np.nan), "finite"),
        (lambda: race(STANDARD, key=0), "one JAX key"),
        (lambda: race(STANDARD, checkpoint=__file__), "cannot be made"),
        (lambda: thin(epsilon=[0.1, 0]), "epsilon must be above 0"),
        (lambda: thin(p=[0, 2]), "p must be from 0 to 1"),
        (lambda: thin(t=np.inf), "t must be finite"),
        (lambda: thin(t=0.01, rate=0.4), "under two steps"),
        (lambda: thin(epsilon=1e-20, rate=0.4), r"below 2\^43"),
        (lambda: thin(WEIGHTLESS), "reports a weight"),
        (lambda: thin(methods=[recursion]), "must be a dictionary"),
        (lambda: thin(methods={"mine": lambda x, w: x}), "must return one real number"),
        (lambda: thin(methods={"p = 1.0": recursion}, p=1), "used for the values of p"),
    ],
)
def test_bad_input_is_refused_before_any_run(monkeypatch, call, message):
    monkeypatch.setattr("jregen.studies._experiment.simulate", None)
    with pytest.raises(ValueError, match=message):
        call()


def test_a_function_with_a_callback_leaves_a_thread_for_it():
    def in_numpy(values, weights):
        return jax.pure_callback(lambda x: np.var(np.asarray(x)), values[0], values)

    methods = {"numpy": in_numpy, "jax": lambda values, weights: values.var()}
    run = {"key": jax.random.key(0), "steps": 30_000, "replications": 64}
    race = jregen.studies.compare(jregen.models.Independent(0.5), methods, **run)
    np.testing.assert_allclose(*race["rmse"], 1e-8)
