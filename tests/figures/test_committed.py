"""Each committed table is what the code gives today, and supports what the docs say of it."""

import re

import atoms_accuracy
import benchmark_accuracy
import derivative_coverage
import derivative_speed
import fitted_weights
import numpy as np
import pytest
import reliability
import sampler_accuracy
import spectral_accuracy
import spread
import tavc_coverage
import thinned_weights
from _figure import ROOT, read_table

pytestmark = pytest.mark.usefixtures("unoptimised")

README = (ROOT / "README.md").read_text(encoding="utf-8")


def committed(name):
    table = read_table(ROOT / "figures" / f"{name}.csv")
    assert not table.settings["quick"]
    return table


def matching(fresh, name, keys):
    """Each fresh row, with the committed row of the same keys."""
    stored = committed(name)
    for place in range(len(fresh)):
        own = {key: fresh[key][place] for key in keys}
        assert len(stored.where(**own)) == 1, own
        yield fresh.where(**own), stored.where(**own)


def assert_same_shares(new, old, shares):
    for share in shares:
        error = np.sqrt((old[share] * (1 - old[share]) + 1 / new["runs"]) / new["runs"])
        assert abs(new[share] - old[share]) < 5 * error


@pytest.mark.parametrize(
    ("script", "name", "keys", "error"),
    [
        (benchmark_accuracy, "accuracy", ("model", "steps", "method"), "rmse_error"),
        (atoms_accuracy, "atoms_accuracy", ("model", "atoms"), "error"),
        (thinned_weights, "thinned_weights", ("method", "epsilon"), "rmse_error"),
    ],
    ids=["contest", "atoms", "thinned"],
)
@pytest.mark.long_run
def test_a_fresh_run_finds_the_committed_errors(script, name, keys, error, quick):
    for new, old in matching(quick(script, name), name, keys):
        assert abs(new["rmse"] - old["rmse"]) < 5 * np.hypot(new[error], old[error])


@pytest.mark.long_run
def test_a_fresh_fit_has_the_committed_error(quick):
    fresh, stored = quick(fitted_weights), committed("fitted_weights").where(model="double well")
    for method in ("fitted", "spectral"):
        new, old = fresh.where(method=method), stored.where(method=method)
        assert np.all(abs(new["rmse"] - old["rmse"]) < 5 * new["rmse_error"])
    assert abs(fresh.where(method="stored")["over_live"] - 1) < 0.05


def test_a_fresh_run_finds_the_committed_shares(quick):
    for new, old in matching(quick(reliability), "reliability", ("chain", "steps")):
        assert_same_shares(new, old, ("coverage", "alarms"))
    keys = ("series", "shape", "method")
    ours = quick(spectral_accuracy).where(method="spectral")
    for new, old in matching(ours, "spectral_accuracy", keys):
        # The mean of n squared errors has a relative error of about √(3 / n).
        assert abs(np.log(new["mse"] / old["mse"])) < 5 * np.sqrt(3 / new["runs"])
        assert new["worst_error"] < 2 * old["worst_error"]  # which is of ten times the runs


@pytest.mark.long_run
def test_derivatives_cover_as_committed(quick):
    ((new, old),) = matching(quick(derivative_coverage), "derivative_coverage", ("chain", "steps"))
    for name in ("value", "coverage"):
        assert abs(new[name] - old[name]) < 5 * np.hypot(new[f"{name}_error"], old[f"{name}_error"])
    table = committed("derivative_coverage").where(steps=100_000)
    assert len(table) == 4
    assert (table["coverage"] >= 0.93).all()
    assert (abs(table["value"] - table["exact"]) < 5 * table["value_error"]).all()


def test_the_committed_times_of_derivatives_are_as_claimed():
    table, text = committed("derivative_speed"), (ROOT / "docs" / "derivatives.md").read_text()
    assert (
        derivative_speed.tabulate(table) == (ROOT / "figures" / "derivative_speed.md").read_text()
    )
    for _, rows in table.groups("chains"):
        ratios = rows["derivative"] / rows["simulate"]
        assert f" {ratios.min():.0f} to {ratios.max():.0f}" in text


def test_the_interval_for_tavc_covers_as_committed(quick):
    ((new, old),) = matching(quick(tavc_coverage), "tavc_coverage", ("route", "model", "draws"))
    for name in ("eta2", "coverage"):
        assert abs(new[name] - old[name]) < 5 * np.hypot(new[f"{name}_error"], old[f"{name}_error"])


def test_a_fresh_run_finds_the_committed_rates_of_pools(quick):
    fresh = quick(reliability, flags=["--only", "one moved by 0.3"])
    ((new, old),) = matching(fresh, "reliability", ("chain", "steps"))
    assert_same_shares(new, old, ("alarms", "unreliable_in_summary", "arviz_rhat"))


def test_a_fresh_run_finds_the_committed_rates_of_one_chain(quick):
    fresh = quick(reliability, flags=["--only", "a warm-up of one deviation"])
    ((new, old),) = matching(fresh, "reliability", ("chain", "steps"))
    assert_same_shares(new, old, ("alarms", "ok_and_misses"))


def test_a_fresh_run_finds_the_committed_errors_on_a_sampler(quick):
    keys = ("sampler", "quantity", "method")
    for new, old in matching(quick(sampler_accuracy), "sampler_accuracy", keys):
        # The truth of a small run is off, which moves all its errors together.
        error = np.sqrt(new["truth_error"] ** 2 + old["mse"] / new["runs"])
        assert abs(new["bias"] - old["bias"]) < 5 * error


def test_the_committed_pools_are_marked_as_claimed():
    table = committed("reliability")
    for name, row in table.where(kind="unconverged").groups("chain"):
        marked = np.fmax(row["unreliable"], row["unreliable_in_summary"])
        assert marked >= (0.9 if name.startswith("NUTS") else 0.95), name
    for kind in ("converged", "short"):
        assert table.where(kind=kind)["alarms"].max() <= 0.015
    assert table.where(kind="short")["unreliable"].max() <= 0.05
    assert not (table["unreliable_in_summary"] < table["arviz_rhat"])[table["chains"] <= 32].any()


def test_the_committed_contest_is_won_as_claimed():
    two = committed("accuracy").where(model="two states, 0.1", steps=10_000, method="derandomized")
    assert abs(two["rmse"] - (13.8462 / 10_000) ** 0.5 / 2.25) < 5 * two["rmse_error"]  # exact
    atoms = committed("atoms_accuracy")
    assert atoms.where(model="AR(1), coefficient 0.9", atoms=16)["rmse"] <= 0.095
    assert atoms.where(model="Pump 10", atoms=8)["rmse"] <= 0.023
    for _, rows in committed("accuracy").where(steps=10_000).groups("model"):
        error = dict(zip(rows["method"], rows["rmse"], strict=True))
        assert error["auto"] < error["ArviZ"]
        assert error["auto"] < 1.25 * min(error["derandomized"], error["spectral"])


def test_the_committed_fits_do_as_claimed():
    ratios = {}
    for name, rows in committed("fitted_weights").groups("model"):
        fits = rows.where(method="fitted")
        assert np.all(abs(fits["bias"]) < 5 * fits["bias_error"]), name
        ratios[name] = (np.median(fits["rmse"]) / rows.where(method="ArviZ")["rmse"].item()) ** 2
        wins = np.median(fits["rmse"]) < rows.where(method="spectral, equal time")["rmse"]
        assert wins == (name == "pump")
    assert len(ratios) == 11
    worst = max(
        (rows.where(method="fitted")["rmse"].max() / rows.where(method="ArviZ")["rmse"].item()) ** 2
        for _, rows in committed("fitted_weights").groups("model")
    )
    assert f"| 4,000 | {np.median([*ratios.values()]):.2f} | {worst:.2g} |" in README


def over_arviz(table, method, column):
    return table.where(method=method)[column] / table.where(method="ArviZ")[column]


def test_the_readme_has_the_committed_errors():
    contest, series = committed("accuracy").where(steps=10_000), committed("spectral_accuracy")
    rows = [
        ("10,000", over_arviz(contest, "derandomized", "rmse") ** 2),
        ("10,000", over_arviz(series.where(shape="1 × 10,000"), "spectral", "mse")),
        ("1,000,000", over_arviz(series.where(shape="1 × 10⁶"), "spectral", "mse")),
        ("4,000", over_arviz(committed("sampler_accuracy"), "jregen", "mse")),
    ]
    for draws, ratios in rows:
        worst = f"{ratios.max():.{1 if ratios.max() < 10 else 0}f}"
        assert f"| {draws} | {np.median(ratios):.2f} | {worst} |" in README


def test_the_readme_has_the_committed_speeds():
    table = committed("speed")

    def speed(ours, rival, column="seconds", **work):
        own, other = (table.where(contender=name, **work)[column].item() for name in (ours, rival))
        return other / own

    def summary(size):
        return speed(f"summary of {size} on one core", f"arviz.summary of {size} on one core")

    def live(model):
        return speed("jregen", "Numba, all cores", "nanoseconds", work=model)

    long = speed("estimate on one core", "mcse on one core")
    short = speed("jregen, from NumPy", "ArviZ", "nanoseconds", work="short path")
    assert f"| {long:.1f} | {short:.2f} |" in README
    assert f"| {summary('4 × 1000 × 40'):.1f} | {summary('512 × 200 × 10'):.1f} |" in README
    assert f"| {live('queue'):.1f} | {live('two-state'):.2f} |" in README


def test_the_readme_has_the_committed_speeds_on_a_gpu():
    text = (ROOT / "figures" / "accelerator.md").read_text(encoding="utf-8")
    rows = re.findall(r"(?m)^\| float64 \| ([\d,]+) \| (.*?) \|.* ([\d.]+) \|$", text)
    speeds = {(chains, contender): 1 / float(time) for chains, contender, time in rows}
    assert f"| {speeds['16,384', 'under jit, pooled']:.1f} | {min(speeds.values()):.3f} |" in README


def test_the_readmes_picture_is_of_the_contests_paths(quick):
    contest, picture = committed("accuracy").where(steps=10_000), committed("spread")
    for model, own in picture.groups("model"):
        for method, rows in own.groups("method"):
            assert rows["paths"].sum() == 1000
            np.testing.assert_allclose(
                rows["rmse"], contest.where(model=model, method=method)["rmse"].item()
            )
    for method, rows in quick(spread).groups("method"):
        old = contest.where(model="two states, 0.1", method=method)
        # It has a tenth of the paths, and so √10 times the error.
        assert abs(rows["rmse"][0] - old["rmse"]) < 5 * 10**0.5 * old["rmse_error"]


def test_the_committed_contests_keep_our_own_interval_apart():
    queue = committed("accuracy").where(model="queue, 0.8", steps=10_000)
    series = committed("spectral_accuracy").where(series="queue, 0.8", shape="1 × 10,000")
    for table in (queue, series):
        ours, theirs = table.where(method="spectral"), table.where(method="ArviZ")
        assert ours["coverage"] < ours["own_coverage"]
        assert np.isnan(theirs["own_coverage"])


def test_the_committed_intervals_cover():
    for name in ("sequential_coverage", "sampler_coverage"):
        table = committed(name)
        np.testing.assert_array_less(abs(table["coverage"] - 0.95), 5 * table["error"])
    pooled = committed("short_chains").where(quantity="mean", chains=200_000)
    np.testing.assert_array_less(abs(pooled["value"] - pooled["exact"]), 5 * pooled["error"])
