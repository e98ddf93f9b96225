import os

import numpy as np
import pytest
import small_splitting
from _figure import ROOT, read_table
from _splitting_exact import two_state_chain, two_state_variance
from small_splitting import measure

from jregen.theory import moments

PS = (0.0, 0.5, 1.0)


@pytest.fixture(scope="module")
def quick_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("quick")
    small_splitting.main(["--quick", "--out", str(folder)])
    return folder


@pytest.fixture(params=["quick", "committed"])
def table(request):
    folder = (
        request.getfixturevalue("quick_folder") if request.param == "quick" else ROOT / "figures"
    )
    return lambda name: read_table(folder / f"small_splitting_{name}.csv")


def assert_within_five_errors(measured, exact, error):
    assert len(measured) > 0
    np.testing.assert_array_less(np.abs(measured - exact), 5 * error)


def test_every_figure_is_written_four_ways(quick_folder):
    kinds = "csv", "pdf", "png", "tex"
    names = {f"{name}.{kind}" for name in small_splitting.FIGURES for kind in kinds}
    assert {path.name for path in quick_folder.iterdir()} == names


@pytest.mark.parametrize("model", ["independent", "two-state"])
def test_variances_are_the_exact_ones(table, model):
    rows = table("variance").where(kind="measured", model=model)
    assert_within_five_errors(rows["variance"], rows["exact"], rows["variance_error"])
    assert_within_five_errors(rows["mean"][-3:], 1, rows["mean_error"][-3:])


def test_ratios_and_both_centrings_are_those_of_the_limit(table):
    rows = table("ratio")
    assert_within_five_errors(rows["ratio"], rows["limit"], rows["error"])
    rows = table("centring")
    for name in ("mean", "variance"):
        assert_within_five_errors(rows[name], rows[f"limit_{name}"], rows[f"{name}_error"])


def test_the_distribution_tends_to_the_limit_law(table):
    for _, rows in table("distance").groups("model"):
        assert rows.where(epsilon=rows["epsilon"].min())["p_value"].min() > 1e-6
    assert table("distance").where(model="two-state", epsilon=0.3)["p_value"].min() < 1e-3


@pytest.mark.parametrize("model", ["independent", "two-state"])
def test_derandomizing_halves_the_variance(model):
    options = small_splitting.read_flags(["--quick"])
    t = 0.02 * 12_000 * small_splitting.MODELS[model][1]
    study = small_splitting.run(options, model, epsilon=0.02, t=t, p=PS)
    for p, variance, error in zip(PS, study["variance"], study["variance_error"], strict=True):
        exact = two_state_variance(0.2, 0.02, 12_000, p)
        exact = moments(0.02, 12_000, p).variance if model == "independent" else exact
        assert abs(variance - exact) < 5 * error < 0.15 * exact
    ratio, error = study["ratio"][-1], study["ratio_error"][-1]
    assert abs(ratio - 2) < 5 * error < abs(ratio - 1.5)


@pytest.mark.parametrize("p", PS)
def test_the_finite_run_of_the_two_state_chain_joins_the_other_exact_answers(p):
    coin_tosses = moments(0.1, 37, p, kurtosis=1).variance
    assert two_state_variance(0.5, 0.1, 37, p) == pytest.approx(coin_tosses, rel=1e-10)
    chain, steps = two_state_chain(0.2), 50_000
    long_run = chain.estimator_variance(None, [0.5, 0.5], p, epsilon=0.3) / chain.tavc(None) ** 2
    assert steps * two_state_variance(0.2, 0.3, steps, p) == pytest.approx(long_run, rel=1e-3)


def test_an_interrupted_study_resumes_to_the_unbroken_result(tmp_path, monkeypatch):
    flags = ["--quick", "--model", "independent", "--t-grid", "1"]
    saving = [*flags, "--checkpoint", str(tmp_path / "runs"), "--checkpoint-seconds", "1e-9"]
    replace, saves = os.replace, iter(range(8))

    def dying(source, target):
        if next(saves, None) is None:
            raise KeyboardInterrupt
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", dying)
        with pytest.raises(KeyboardInterrupt):
            small_splitting.main([*saving, "--out", str(tmp_path / "out")])
    assert list((tmp_path / "runs").iterdir())
    assert not list((tmp_path / "out").iterdir())
    resumed, unbroken = (measure(small_splitting.read_flags(argv)) for argv in (saving, flags))
    assert resumed == unbroken
    with pytest.raises(SystemExit, match="is from a run with key"):
        small_splitting.main([*saving, "--seed", "1", "--out", str(tmp_path / "out")])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--epsilon", "0"], "must be in (0, 1]"),
        (["--p", "2"], "must be in [0, 1]"),
        (["--replications", "1"], "at least 2"),
        (["--t", "0.01"], "under two steps"),
        (["--processes", "2"], "needs all of coordinator"),
    ],
)
def test_bad_flags_are_refused(tmp_path, capsys, flags, message):
    with pytest.raises(SystemExit) as refusal:
        small_splitting.main(["--quick", "--out", str(tmp_path), *flags])
    assert message in capsys.readouterr().err + str(refusal.value)
