import importlib.metadata
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from core.test_checkpoint import edited

import jregen
from jregen.cli import _run as run
from jregen.cli._catalog import MODELS
from jregen.cli._parser import make_parser
from jregen.studies._replications import variance_ratio_and_error

pytestmark = pytest.mark.usefixtures("unoptimised")

COINS = "run two-state --flip 0.2 --chains 3 --p 0.6 --seed 7"
NUMBERS = ("mean", "low", "high", "tavc", "mcse", "ess")


def numbers(result):
    return np.array([[record[key] for key in NUMBERS] for record in result["estimates"]])


def parsed(line):
    options = make_parser().parse_args(line.split())
    run.settle(options)
    return options, run.build_model(options)


def test_help_imports_nothing_heavy_and_suits_an_ascii_terminal():
    script = """if True:
        import sys
        from jregen.cli import main
        from jregen.cli._catalog import MODELS
        lines = [[], ["run"], ["analyze"], ["chain"], *(["run", name] for name in MODELS)]
        lines += [["study", name, "own.py:chain"] for name in ("compare", "small-splitting")]
        assert all(main([*line, "--help"]) == 0 for line in lines)
        assert not {"jax", "numpy", "pyarrow"} & set(sys.modules)
    """
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    subprocess.run([sys.executable, "-c", script], check=True, env=environment, capture_output=True)


def test_the_module_is_the_command():
    shown = subprocess.check_output([sys.executable, "-m", "jregen", "--version"], text=True)
    assert shown == f"jregen {importlib.metadata.version('jregen')}\n"


def test_every_model_is_offered():
    built = {type(parsed(f"run {name}")[1]).__name__ for name in MODELS}
    assert set(jregen.models.__all__) - built == {"MultiStep", "SemiMarkov", "Thinned"}


@pytest.mark.parametrize("name", MODELS)
def test_every_column_has_a_name(name):
    _, model = parsed(f"run {name}")
    for names, observe in MODELS[name].observables.values():
        shapes = jax.eval_shape(
            lambda key, f=observe or model.observe: f(model.position(model.init(key))),
            jax.random.key(0),
        )
        assert sum(leaf.size for leaf in jax.tree.leaves(shapes)) == len(names)


@pytest.mark.parametrize(
    ("line", "methods"),
    [
        ("pump", ["derandomized"]),
        ("pump --atoms 8 --compare", ["multi-atom (atoms 8)", "standard (atom 4)"]),
        ("pump --method standard --compare", ["standard", "derandomized"]),
        ("autoregressive2 --p 0.5", ["rerandomized (p 0.5, lag 2)"]),
        ("ehrenfest --method permuted --atom 1", ["permuted (atom 1, second atom 4)"]),
        ("ehrenfest --method batch-means --steps 1e4", ["batch-means (batch size 100)"]),
    ],
)
def test_the_method_suits_the_model(line, methods):
    options, model = parsed(f"run {line}")
    choices = run.choose_methods(options, model.traits())
    assert list(map(str, choices)) == methods
    for choice in choices:
        assert type(choice.build()).__name__.lower() == choice.method.replace("-", "")


def test_the_defaults_give_the_exact_answers_and_the_gain(command):
    result = command.json("run two-state --flip 0.2 --compare")
    (record,) = result["estimates"]
    assert result["warnings"] == result["notes"] == []
    assert record["mean"] == pytest.approx(0.5, abs=5 * record["mcse"])
    assert record["tavc"] == pytest.approx(1, abs=5 * (1.02273 / result["draws"]) ** 0.5)
    assert result["rate"] == pytest.approx(0.4, abs=0.002)
    assert record["gain"] == pytest.approx(3.75 / 1.02273, abs=5 * record["gain_error"])
    assert record["gain_error"] < 0.3


def test_the_gain_has_the_error_of_a_ratio_of_independent_variances():
    first, second = np.random.default_rng(0).normal(size=(2, 100_000))
    ratio, error = variance_ratio_and_error(3e-100 * first, 1e-100 * second)
    assert error == pytest.approx(9 * (4 / 100_000) ** 0.5, rel=0.06)
    assert ratio == pytest.approx(9, abs=5 * error)


def test_a_saved_run_reads_back_with_its_coins(command):
    ran = command.json(f"{COINS} --steps 200 --burn-in 5 --level 0.9 --save paths.npz")
    back = command.json("analyze paths.npz")
    np.testing.assert_allclose(numbers(back), numbers(ran), rtol=1e-10)
    assert (back["chains"], back["p"], back["regenerations"]) == (
        3,
        0.6,
        pytest.approx(ran["regenerations"]),
    )
    assert not np.allclose(numbers(command.json("analyze paths.npz --seed 8")), numbers(ran))

    arrays = dict(np.load("paths.npz", allow_pickle=False))
    np.savez("twin.npz", **arrays)
    assert "not independent" in command.error("analyze paths.npz twin.npz")
    np.savez("newer.npz", **arrays | {"jregen_paths_format": 2})
    assert "its format is 2" in command.error("analyze newer.npz")
    np.savez("broken.npz", **arrays | {"weights": arrays["weights"][:2]})
    assert "damaged" in command.error("analyze broken.npz")


def test_saved_paths_of_format_1_still_open(command):
    """Never regenerate the file: add a migration."""
    back = command.json("analyze", Path(__file__).parent / "data" / "paths_format1.npz")
    np.testing.assert_allclose(numbers(back), numbers(command.json(f"{COINS} --steps 60")), 1e-10)


def test_a_checkpoint_extends_to_the_unbroken_run(command):
    command.json(f"{COINS} --steps 100 --checkpoint run.ckpt")
    extended = command.json(f"{COINS} --steps 500 --checkpoint run.ckpt")
    assert extended == command.json(f"{COINS} --steps 500")
    before = Path("run.ckpt").read_bytes()
    assert "run.ckpt" in command.error(f"{COINS} --seed 8 --checkpoint run.ckpt")
    assert Path("run.ckpt").read_bytes() == before


def test_a_target_is_met_or_the_cap_is_reported(command):
    (record,) = command.json(f"{COINS} --half-width 0.01")["estimates"]
    assert 0.009 < record["high"] - record["mean"] <= 0.01
    outcome = command(f"{COINS} --relative 1e-6 --max-steps 1000")
    assert "3,000 draws" in outcome.out
    assert "Raise --max-steps" in outcome.err


def test_whole_cycles_remove_the_bias_of_short_chains(command):
    result = command.json("run waiting-times --load 0.8 --chains 2e4 --steps 50 --whole-cycles")
    (record,) = result["estimates"]
    assert record["mean"] == pytest.approx(4, abs=5 * record["mcse"])
    assert record["mcse"] < 0.06


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required: COMMAND"),
        ("run pomp", "invalid choice"),
        ("run pump --flip 0.1", "unrecognized"),
        ("run pump --steps 1.5", "whole number"),
        ("run pump --chains 0", "whole number"),
        ("run two-state --flip 2", "flip must be"),
        ("run two-state --flip nan", "not a number"),
        ("run pump --half-width 0.1 --steps 10", "--max-steps"),
        ("run pump --half-width 0.1 --method batch-means", "--batch-size"),
        ("run pump --max-steps 10", "--max-steps needs"),
        ("run pump --compare --chains 2", "at least 30"),
        ("run pump --whole-cycles --save x.npz", "equal length"),
        ("run pump --trust-checkpoint", "needs --checkpoint"),
        ("study compare pump --methods best", "not file.py:name or one of"),
        ("study compare pump --p 0.5", "applies to none"),
        ("study compare repairable --components 2 3 --failure 0.1 0.2", "Only one parameter"),
        ("study compare two-state --flip 0.1 0.1", "a value twice"),
        ("study compare two-state --flip 0.1 0.2 --mean 1 2 3", "one for each of the 2 models"),
        ("study compare single-server --service fixed,slow", "invalid choice: 'slow'"),
        ("study compare two-state --show speed", "invalid choice: 'speed'"),
        ("study compare pump --out nowhere/race", "folder"),
        ("study compare pump --out race --csv race.csv", "named twice"),
        ("study small-splitting pump --epsilon 0.1,2", "at most 1, not 2"),
        ("study small-splitting pump --methods rerandomized", "needs --p"),
        ("study small-splitting pump --methods batch-means", "needs --batch-size"),
        ("study small-splitting pump --batch-size 5", "applies to none"),
        ("run pump --processes 2", "all of coordinator"),
        ("run pump --steps 1e12 --save x.npz", "GB"),
        ("run ehrenfest --size 2000 --chains 1e9", "GB"),
        ("run autoregressive2 --method multi-atom", "one-step"),
    ],
)
def test_errors(command, line, message):
    assert message in command.error(line)
    assert not list(Path().iterdir())


OWN = """
import jax, jregen
print("loading")
coin = jregen.models.TwoState(0.2)
noise = jregen.Chain(jax.random.normal, lambda x, key: jax.random.normal(key))
def marginal(values, weights):
    return values.var()
"""


def test_a_model_in_a_file_runs_and_races(command, write):
    write(OWN, "own.py")
    own = command.json("run own.py:coin --chains 3 --p 0.6 --seed 7")
    np.testing.assert_array_equal(numbers(own), numbers(command.json(COINS)))
    line = "study compare own.py:noise --methods own.py:marginal --steps 10,20 --mean 0 --tavc 1"
    for row in command.json(f"{line} --out race")["rows"]:
        assert row["bias"] == pytest.approx(-1 / row["steps"], abs=5 * row["bias_error"])
    assert jregen.studies.Study.load("race")["method"].tolist() == ["marginal"] * 2


def test_a_study_sweeps_a_parameter_and_names_the_quantities(command, tmp_path):
    line = "study compare repairable --failure 0.5,1 --components 1 --methods standard --steps 50"
    line += f" --replications 20 --mean 0.5 --tavc 0.3 0.25 --show ratio rmse --out {tmp_path}/a"
    outcome = command(line)
    assert "failure 1.0, down: mean 0.5, σ² 0.25" in outcome.out
    assert "bias" not in outcome.out
    study = jregen.studies.Study.load(tmp_path / "a")
    assert study["quantity"].tolist() == ["up", "down"] * 2
    assert study["true_tavc"].tolist() == [0.3, 0.3, 0.25, 0.25]
    assert "failure & Quantity" in (tmp_path / "a.tex").read_text(encoding="utf-8")


@pytest.mark.long_run
def test_a_study_prints_its_table(command):
    outcome = command("study small-splitting independent --epsilon 0.1 --p 0 --replications 64")
    assert outcome.status == 0, outcome.err
    assert f"{jregen.theory.limit_moments(6).variance:.4g}" in outcome.out
    assert outcome.out.endswith("V is centred at the true mean.\n")


@pytest.mark.parametrize(
    ("flags", "methods", "p"),
    [
        ("", [], (0, 0.5, 1)),
        ("--methods standard own.py:marginal", ["standard", "marginal"], None),
        ("--methods spectral rerandomized --p 0.2 0.4", ["spectral"], [0.2, 0.4]),
    ],
)
def test_small_splitting_gets_p_beside_methods_only_if_it_is_given(
    command, write, monkeypatch, flags, methods, p
):
    given = {}

    def study(model, **arguments):
        given.update(arguments)
        raise ValueError("far enough")

    write(OWN.replace('print("loading")', ""), "own.py")
    monkeypatch.setattr(jregen.studies, "small_splitting", study)
    assert "far enough" in command.error(f"study small-splitting two-state {flags}")
    assert (list(given.get("methods", ())), given.get("p")) == (methods, p)


@pytest.mark.parametrize("start", ["run", "study compare", "study small-splitting"])
@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("gone.py:coin", "gone.py: there is no such file"),
        ("own.py", "as in file.py:name"),
        ("own.py:die", "defines no 'die'. It has: coin, noise"),
        ("own.py:marginal", "is a function, not a chain"),
        ("bad.py:coin", "bad.py, line 2: ZeroDivisionError"),
    ],
)
def test_a_bad_model_file_is_one_line(command, write, start, model, message):
    write(OWN.replace('print("loading")', ""), "own.py")
    write("x = 0\ncoin = 1 / x\n", "bad.py")
    assert message in command.error(f"{start} {model}")


@pytest.mark.parametrize(("method", "used"), [("auto", "derandomized"), ("spectral", "spectral")])
def test_the_methods_that_need_no_weights(command, method, used):
    (record,) = command.json(f"run two-state --flip 0.2 --chains 3 --method {method}")["estimates"]
    assert record["method"] == used
    assert record["mean"] == pytest.approx(0.5, abs=5 * (1 / 6000) ** 0.5)
    # By the delta method, a fitted AR(1) at 0.6 has n Var(V / σ²) of at most 2 + 4 × 1.6 / 0.4.
    assert record["tavc"] == pytest.approx(1, abs=5 * (18 / 6000) ** 0.5)


def test_a_built_in_observable_resumes_whatever_the_digest(command):
    line = "run pump --observe beta --chains 2 --steps 64 --checkpoint run.npz"
    unbroken = command.json(line)
    edited(Path("run.npz"), lambda header, arrays: header.update(digest="another"))
    assert command.json(line) == unbroken
    edited(Path("run.npz"), lambda header, arrays: header.pop("specification"))
    assert command.json(line) == unbroken


def test_a_checkpoint_that_cannot_be_written_is_refused(command):
    Path("link").symlink_to("gone/run.npz")
    for name in ("link", "n" * 300):
        assert "cannot be written" in command.error(f"{COINS} --steps 1e11 --checkpoint {name}")


def test_a_checkpoint_of_another_computation_resumes_only_on_trust(command):
    unbroken = command.json(f"{COINS} --steps 100 --checkpoint run.npz")
    arrays = dict(np.load("run.npz"))
    header = json.loads(arrays["header"].tobytes()) | {"digest": "another", "specification": None}
    np.savez("run.npz", **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    line = f"{COINS} --steps 100 --checkpoint run.npz"
    assert "--trust-checkpoint" in command.error(line)
    assert command.json(f"{line} --trust-checkpoint") == unbroken
