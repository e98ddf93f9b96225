"""Whole cycles, and sequential stopping."""

import jax
import numpy as np
import pytest
import sequential_coverage
import short_chains
from core.oracles import dense, short_paths

import jregen
from jregen import ReliabilityWarning, Status, models

KEY = jax.random.key(0)
CLASSICAL = models.WaitingTimes(0.8, accelerated=False)


def test_whole_cycles_remove_the_bias_that_cutting_leaves(quick):
    table = quick(short_chains)
    cut = table.where(quantity="mean", scheme=short_chains.CUT)
    assert abs(cut["value"] - cut["exact"]) < 5 * cut["error"]
    assert (cut["value"].round(1), cut["status"]) == (3.1, "STARTUP_BIAS")
    for scheme in short_chains.SCHEMES:
        whole = table.where(quantity="mean", scheme=scheme)
        assert abs(whole["value"] - 4) < 5 * whole["error"] < 0.2
        assert whole["status"] == "OK"


@pytest.mark.parametrize("length", [{"steps": 50, "whole_cycles": True}, {"cycles": 7}])
@pytest.mark.usefixtures("unoptimised")
def test_a_chain_runs_from_its_first_regeneration_to_the_end_of_its_last_cycle(length):
    runs = jregen.simulate(CLASSICAL, key=KEY, chains=8, burn_in=5, **length)
    for chain in range(8):
        path = jregen.sample(CLASSICAL, key=KEY, steps=2000, burn_in=5, chain=chain)
        times = np.flatnonzero(path.weights)
        end = times[7] if "cycles" in length else times[times >= times[0] + 50][0]
        values, weights = (np.asarray(x)[times[0] : end] for x in (path.values, path.weights))
        found = [np.asarray(x)[chain] for x in (runs.draws, runs.mean, runs.tavc)]
        np.testing.assert_allclose(
            found, [len(values), values.mean(), dense(values, weights)[0, 0]]
        )


@pytest.mark.usefixtures("unoptimised")
def test_a_cycle_that_outlasts_the_cap_is_reported_and_kept():
    with pytest.warns(ReliabilityWarning, match="did not end within max_steps"):
        runs = jregen.simulate(
            CLASSICAL, key=KEY, chains=8, steps=50, whole_cycles=True, max_steps=52
        )
    with pytest.warns(ReliabilityWarning, match="did not end"):
        pooled = runs.pool()
    assert pooled.status == Status.UNFINISHED_CYCLE
    assert pooled.draws == runs.draws.sum() > 300


def test_sequential_intervals_cover(quick):
    table = quick(sequential_coverage)
    np.testing.assert_array_less(abs(table["coverage"] - 0.95), 5 * table["error"])
    np.testing.assert_array_less(table["widest_half_width"], table["half_width"])
    assert not table["unreliable"].any()


def until(model=None, **target):
    model = model or models.Independent(0.5)
    return jregen.simulate_until(model, key=KEY, chains=2, **{"max_steps": 10**6} | target)


@pytest.mark.usefixtures("unoptimised")
def test_it_stops_at_the_first_check_that_meets_the_target_with_the_sums_of_one_run():
    result = until(half_width=0.01, level=0.9)
    assert 0.01 / 1.05**0.5 * 0.99 < np.diff(result.interval(0.9))[0] / 2 <= 0.01
    whole = jregen.simulate(models.Independent(0.5), key=KEY, chains=2, steps=result.draws // 2)
    np.testing.assert_allclose(result.tavc, whole.pool().tavc, 1e-10)


@pytest.mark.usefixtures("unoptimised")
def test_it_never_stops_on_few_regenerations():
    result = until(models.Independent(0.001), half_width=100.0)
    assert result.reliable
    assert 200 <= result.regenerations < 220


@pytest.mark.usefixtures("unoptimised")
def test_the_cap_is_reported_as_for_a_relative_target_on_a_mean_of_zero():
    with pytest.warns(ReliabilityWarning, match="Raise max_steps"):
        result = until(relative=0.01, max_steps=1001)
    assert (result.status, result.draws) == (Status.MAX_STEPS, 2002)


@short_paths
@pytest.mark.usefixtures("unoptimised")
def test_a_checkpoint_carries_on_to_a_smaller_target(tmp_path):
    until(half_width=0.05, checkpoint=tmp_path / "run")
    assert until(half_width=0.02, checkpoint=tmp_path / "run").tavc == until(half_width=0.02).tavc


@pytest.mark.parametrize(
    "target", [{}, {"half_width": 0}, {"relative": -1}, {"half_width": 1, "level": 95}]
)
def test_bad_targets(target):
    with pytest.raises(ValueError, match=r"half_width|relative|level"):
        until(**target)
