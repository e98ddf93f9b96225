"""Studies of several models and several quantities."""

import functools
import json
import shutil
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from studies.test_experiments import in_two_processes, race, recursion, thin

import jregen
from jregen import models
from jregen.studies import Study

pytestmark = pytest.mark.usefixtures("unoptimised", "own_kernels")

DATA = Path(__file__).parent / "data"
COINS = {flip: models.TwoState(flip) for flip in (0.2, 0.4)}
METHODS = {"ours": jregen.Derandomized(), "standard": jregen.Standard(), "mine": recursion}
ONLY_MINE = {"mine": recursion}


def both(state):
    return {"state": state, "signed": 1 - 2 * state}


MEANS = {flip: {"state": 0.5, "signed": 0} for flip in COINS}
TAVCS = {flip: {"state": x.tavc, "signed": 4 * x.tavc} for flip, x in COINS.items()}


def sweep(methods=METHODS, coins=COINS, **given):
    settings = {"observe": both, "mean": MEANS, "tavc": TAVCS, "model_label": "flip"}
    return race(methods, coins, **settings | given)


def assert_has_the_rows(part, alone):
    for name, column in alone.table.items():
        if column.dtype.kind == "U":
            np.testing.assert_array_equal(part[name], column)
        else:
            np.testing.assert_allclose(part[name], column, 1e-9, 1e-12, err_msg=name)


@pytest.fixture(scope="module")
def study():
    return sweep()


def test_each_model_and_quantity_has_the_rows_of_its_own_study(study):
    assert list(study.table)[:4] == ["model", "quantity", "method", "steps"]
    assert len(study) == 2 * 2 * 3 * 2
    for flip, coin in COINS.items():
        alone = race(METHODS, coin)
        assert not {"model", "quantity", "true_mean"} & alone.table.keys()
        # One quantity is linear in the other, so their relative errors are the same.
        for quantity in ("state", "signed"):
            assert_has_the_rows(study.where(model=flip, quantity=quantity), alone)
    assert repr(study).split()[:2] == ["flip", "quantity"]


def test_a_function_is_called_for_each_quantity():
    def observe(state):
        return jnp.array([1.0, 2.0, 3.0]) + 0 * state

    study = race({"mean": lambda values, weights: values.mean()}, observe=observe, mean=0, tavc=1)
    assert "model" not in study.table
    np.testing.assert_array_equal(study.where(steps=50)["quantity"], ["x[0]", "x[1]", "x[2]"])
    np.testing.assert_allclose(study["bias"], [0, 0, 1, 1, 2, 2])


def test_a_saved_sweep_comes_back_whole(study, tmp_path):
    study.save(tmp_path / "sweep")
    back = Study.load(tmp_path / "sweep")
    np.testing.assert_equal(back.table, study.table)
    assert back.settings == study.settings
    assert len(back.where(model=np.float32(0.2), quantity="state")) == 6


def test_what_is_not_given_is_the_models_own_or_from_a_reference_run():
    own = race(ONLY_MINE, COINS, tavc={0.4: 7})
    np.testing.assert_allclose(own["true_tavc"], [1, 1, 7, 7])
    np.testing.assert_array_equal([own["true_mean_error"], own["true_tavc_error"]], 0)

    study = sweep(ONLY_MINE, mean={0.2: {"state": 0.5}}, tavc={0.2: [4, 1], 0.4: {"state": 0.375}})
    rows = study.where(steps=50)  # signed and state, for each flip
    for name, exact, is_given in [
        ("mean", [0, 0.5, 0, 0.5], [False, True, False, False]),
        ("tavc", [4, 1, 1.5, 0.375], [True, True, False, True]),
    ]:
        found, error = rows[f"true_{name}"], rows[f"true_{name}_error"]
        np.testing.assert_array_equal(error == 0, is_given)
        assert (abs(found - exact) <= 5 * error).all()
        assert error.max() < 0.01


class Autoregression(jregen.AbstractChain):
    coefficient: float

    def init(self, key):
        return 0.0

    def step(self, x, key):
        return self.coefficient * x + jax.random.normal(key), 0.5


def scaled_step(coefficient, x, key):
    return coefficient * x + jax.random.normal(key), 0.5


def start(key):
    return 0.0


@pytest.fixture
def compilations():
    found = []

    def listen(event, seconds, **details):
        found.extend([details] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield found
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize(
    "build",
    [
        models.Autoregressive,
        Autoregression,
        lambda x: jregen.Chain(start, functools.partial(scaled_step, x)),
    ],
    ids=["built in", "a float field", "a partial"],
)
def test_models_that_differ_in_a_parameter_compile_once(build, compilations):
    def compiled_for(*coefficients):
        compilations.clear()
        methods, chains = (
            {"ours": jregen.Derandomized(), **ONLY_MINE},
            {x: build(x) for x in coefficients},
        )
        study = race(methods, chains, steps=50, replications=8, mean=0, tavc=1)
        assert len(set(study.where(method="ours")["bias"])) == len(coefficients)
        return len(compilations)

    assert compiled_for(0.1) > 1
    assert compiled_for(0.2, 0.3, 0.4) == 1  # Each study has its own kernel for the functions.


def test_a_parameter_that_a_step_needs_as_a_number_stays_one():
    class Branching(Autoregression):
        def step(self, x, key):
            return (x * 0 + 1 if self.coefficient > 0.5 else x * 0), 0.5

    methods = {"mean": lambda values, weights: values.mean()}
    study = race(methods, {"low": Branching(0.1), "high": Branching(0.9)}, steps=50, mean=0, tavc=1)
    assert dict(zip(study["model"], study["bias"], strict=True)) == {"low": -1, "high": 0}


def test_a_sweep_resumes_and_takes_more_models(study, tmp_path, monkeypatch):
    sweep(
        coins={0.4: COINS[0.4]}, mean={0.4: MEANS[0.4]}, tavc={0.4: TAVCS[0.4]}, checkpoint=tmp_path
    )
    before = {file: file.read_bytes() for file in tmp_path.rglob("*.npz")}
    assert_has_the_rows(sweep(checkpoint=tmp_path), study)
    assert len(list(tmp_path.rglob("*.npz"))) == 2 * len(before) == 6
    assert {file: file.read_bytes() for file in before} == before
    with pytest.raises(ValueError, match=r"For flip 0\.2: .*checkpoint"):
        sweep(coins={0.2: COINS[0.4], 0.4: COINS[0.2]}, checkpoint=tmp_path)


def test_labels_that_look_alike_have_their_own_checkpoints(tmp_path):
    coins = dict(zip(["a/b", "a b"], COINS.values(), strict=True))
    first, again = (race(ONLY_MINE, coins, steps=50, checkpoint=tmp_path) for _ in range(2))
    assert len(set(first["bias"])) == len(list(tmp_path.iterdir())) == 2
    assert_has_the_rows(again, first)


def test_the_stored_files_of_a_sweep_still_open(study, tmp_path):
    """Never regenerate them."""
    assert_has_the_rows(study, Study.load(DATA / "sweep"))
    folder = shutil.copytree(DATA / "sweep-functions", tmp_path / "runs")
    (file,) = folder.glob("model-0.2-*/*.npz")
    arrays = dict(np.load(file))
    arrays["numbers"][256:, 1::2, 1] += 300 / 44  # the state's V, to show that it is read
    np.savez(file, **arrays)
    resumed = sweep(ONLY_MINE, checkpoint=folder)
    moved = (resumed["model"] == 0.2) & (resumed["quantity"] == "state")
    np.testing.assert_allclose(resumed["bias"], study.where(method="mine")["bias"] + moved)


def test_two_processes_sweep_a_parameter_of_the_command(tmp_path):
    line = "study compare two-state --flip 0.2 0.4 --methods standard own.py:spread --steps 50 200"
    rows = json.loads(in_two_processes(f"{line} --replications 300", tmp_path))["rows"]
    methods = {"standard": jregen.Standard(), "spread": lambda values, weights: values.var()}
    alone = race(methods, COINS)
    for name in ("model", "rmse", "true_tavc"):
        np.testing.assert_allclose([row[name] for row in rows], alone[name])


def test_small_splitting_sweeps_as_it_runs_each_model_by_its_name():
    small = {"epsilon": 0.2, "replications": 64, "limit_samples": 64, "methods": METHODS}
    study = thin(COINS, observe=both, mean=MEANS, tavc=TAVCS, rate={0.2: 0.4}, **small)
    rates = [study.where(model=flip)["rate"][0] for flip in COINS]
    np.testing.assert_allclose(rates, [0.4, 0.8], rtol=0.02)
    alone = thin(COINS[0.4], name=0.4, rate=rates[1], **small)
    del alone.table["model"]
    for quantity in ("state", "signed"):
        assert_has_the_rows(study.where(model=0.4, quantity=quantity), alone)


def test_small_splitting_centres_each_quantity_at_its_own_mean():
    small = {"epsilon": 0.2, "replications": 64, "limit_samples": 0, "rate": 0.4}
    study = thin(observe=both, mean=MEANS[0.2], tavc=TAVCS[0.2], **small)
    assert study.settings["centring"] == "true"
    for quantity in ("state", "signed"):
        assert_has_the_rows(study.where(quantity=quantity), thin(**small))


def test_a_quantity_that_never_varies_is_named():
    with (
        pytest.raises(ValueError, match=r"For flip 0\.2: .*Check that 'still' varies"),
        pytest.warns(jregen.ReliabilityWarning, match=r"reference run of flip 0\.2 .*At still"),
    ):
        sweep(ONLY_MINE, observe=lambda x: {"state": x, "still": 0 * x}, mean=None, tavc=None)


WEIGHTLESS = jregen.Chain(jax.random.normal, lambda x, key: jax.random.normal(key))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sweep(mean={0.3: 1}), r"key 0\.3, which is none of the models: 0\.2, 0\.4"),
        (lambda: sweep(tavc={"state": 1}), "tavc has the key 'state', which is none of the models"),
        (lambda: sweep(mean={0.4: {"sate": 1}}), r"flip 0\.4: .*quantities: 'signed', 'state'"),
        (lambda: race(METHODS, mean={0.2: 1}), "none of the quantities"),
        (lambda: sweep(mean={0.4: [1, 2, 3]}), "one finite number or 2 of them"),
        (lambda: sweep(tavc={0.4: {"state": 0}}), r"For flip 0\.4: tavc must be above 0"),
        (lambda: race(METHODS, {}), "is empty"),
        (lambda: race(METHODS, {1: COINS[0.2], "1": COINS[0.4]}), "must differ when written"),
        (lambda: race(METHODS, {"a": COINS[0.2], "b": 3}), "For model 'b': "),
        (lambda: race(METHODS, {"a": COINS[0.2], "b": WEIGHTLESS}), "'b': Derandomized needs"),
        (lambda: race(METHODS, model_label="flip"), "needs a dictionary of models"),
        (lambda: thin(COINS, name="coins"), "omit name"),
        (lambda: thin(COINS, rate={0.3: 0.5}), "rate has the key 0.3"),
        (lambda: thin(COINS, rate={0.4: 2}), r"For model 0\.4: rate must be"),
        (lambda: eqx.filter_jit(lambda: race(METHODS, COINS))(), "cannot run under jit"),
    ],
)
def test_bad_input_is_refused_before_any_run(monkeypatch, call, message):
    monkeypatch.setattr("jregen.studies._experiment.simulate", None)
    with pytest.raises(ValueError, match=message):
        call()
