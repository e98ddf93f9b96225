"""Pools of the wrong things are refused or marked, and pools of the right things are not."""

import dataclasses

import jax
import numpy as np
import pytest
import xarray as xr
from core.oracles import short_paths

import jregen
from jregen import Status, models

pytestmark = pytest.mark.usefixtures("unoptimised")

KEY = jax.random.key(32)
DRAWS = np.random.default_rng(32).normal(size=(2, 500, 2))


def labelled(chain, labels):
    draws = xr.DataArray(DRAWS[chain][None], dims=("chain", "draw", "site"), name="b")
    return jregen.summary(draws if labels is None else draws.assign_coords(site=labels))


def test_different_quantities_are_refused_by_name():
    cost, wait = (jregen.estimate({name: x[:, 0]}) for name, x in zip("cw", DRAWS, strict=True))
    with pytest.raises(ValueError, match=r"different quantities.*has 'c' where another has 'w'"):
        jregen.pool([cost, wait])
    with pytest.raises(ValueError, match=r"one has 'b\[south\]' where another has 'b\[west\]'"):
        jregen.pool([labelled(0, ["north", "south"]), labelled(1, ["north", "west"])])
    with pytest.raises(ValueError, match="different orders"):
        jregen.pool([labelled(0, ["north", "south"]), labelled(1, ["south", "north"])])


def test_missing_names_and_coordinates_are_no_difference():
    assert jregen.pool([jregen.estimate(DRAWS[0]), jregen.estimate({"b": DRAWS[1]})]).names == (
        "b[0]",
        "b[1]",
    )
    for labels in (["north", "south"], [1, 2]):
        pooled = jregen.pool([labelled(0, labels), labelled(1, None)])
        np.testing.assert_allclose(pooled.mean, DRAWS.mean((0, 1)))


@short_paths
def test_nothing_cannot_be_pooled():
    runs = jregen.simulate(models.TwoState(0.2), key=KEY, steps=500, chains=4)
    cycles = jregen.simulate(
        models.Ehrenfest(), jregen.methods.SecondMoment(0, 1), key=KEY, steps=500, chains=4
    )
    for nothing in (runs[:0].pool, cycles[:0].pool, lambda: jregen.pool([runs[:0], runs[:0]])):
        with pytest.raises(ValueError, match="no chains to pool"):
            nothing()
    assert jregen.pool([runs[:0], runs[:2].pool(), runs[2:]]).draws == 2000


def live(chains, steps):
    return jregen.simulate(models.TwoState(0.3), key=KEY, steps=steps, chains=chains)


def stored(chains, steps):
    return jregen.sample(models.TwoState(0.3), key=KEY, steps=steps, chains=chains).estimate()


@short_paths
@pytest.mark.parametrize(
    ("make", "chains", "steps"),
    [(live, 8, 500), (live, 2000, 40), (stored, 8, 500), (stored, 400, 200)],
)
def test_pools_that_share_chains_are_marked_and_others_are_not(make, chains, steps):
    runs, quarter = make(chains, steps), chains // 4
    first, middle, last = runs[: 2 * quarter], runs[quarter : 3 * quarter], runs[2 * quarter :]
    whole = jregen.pool([first.pool(), last.pool()])
    assert whole.reliable
    np.testing.assert_allclose(whole.tavc, runs.pool().tavc)
    assert jregen.pool([first.pool(), last]).reliable
    for parts in ([first.pool(), middle.pool()], [first.pool(), middle], [whole, middle.pool()]):
        assert jregen.pool(parts).status == Status.SHARED_RANDOMNESS


@short_paths
def test_shared_chains_are_found_under_jit():
    runs = live(8, 500)

    @jax.jit
    def statuses(runs):
        first = runs[:4].pool()
        return [jregen.pool([first, runs[start:].pool()]).status for start in (3, 4)]

    assert statuses(runs) == [Status.SHARED_RANDOMNESS, Status.OK]


@short_paths
def test_a_stored_path_knows_that_its_model_is_stationary():
    settings = {"key": KEY, "steps": 60, "chains": 2000}
    path = jregen.sample(models.TwoState(0.2), **settings)
    runs = jregen.simulate(models.TwoState(0.2), **settings)
    np.testing.assert_array_equal(path.estimate().status, runs.status)
    assert runs.pool().reliable
    assert path.estimate().pool().reliable
    assert jregen.summary(path).reliable
    assert jregen.summary([path[:1000], path[1000:]]).reliable
    cold = dataclasses.replace(path, _traits=path._traits._replace(stationary=False))
    assert jregen.summary([path[:10], cold[10:]]).status == Status.STARTUP_BIAS


def test_whole_cycles_have_no_rhat():
    settings = {"key": KEY, "steps": 100, "chains": 500}
    pooled = jregen.simulate(models.WaitingTimes(0.8), whole_cycles=True, **settings).pool()
    assert np.isnan([pooled.rhat, pooled.split_rhat]).all()
    assert "R-hat" not in repr(pooled)
    assert "split_rhat" in pooled.to_pandas()
    assert "R-hat" in repr(live(8, 500).pool())


def test_a_chain_that_ends_in_nan_warns_and_the_remedy_works():
    draws = DRAWS.reshape(4, 500).copy()
    draws[2, 300:] = np.nan
    with pytest.warns(jregen.ReliabilityWarning, match="chain 2 is NaN from draw 300 on.*broken"):
        padded = jregen.summary(draws)
    assert jregen.summary([x[np.isfinite(x)] for x in draws]).mean == padded.mean
