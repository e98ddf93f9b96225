"""Results and paths with leading axes: selecting, pooling along one, and names."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core.oracles import assert_same, short_paths

import jregen
from jregen import diagnostics, models

pytestmark = [pytest.mark.usefixtures("unoptimised"), short_paths]

KEY, FLIPS = jax.random.key(0), np.array([0.1, 0.2, 0.3])


def named(x):
    return {"x": x, "powers": jnp.stack([1 + x, (1 + x) ** 2])}


def run(flip):
    method = jregen.Derandomized(covariance=True)
    return jregen.simulate(
        models.TwoState(flip), method, key=KEY, steps=200, chains=4, observe=named
    )


@pytest.fixture(scope="module")
def sweep():
    return jax.vmap(run)(FLIPS)


def test_a_sweep_pools_along_its_chains(sweep):
    for axis in (1, -1):
        pooled = sweep.pool(axis=axis)
        assert pooled.mean.shape == (3, 3)
        assert_same(pooled[2], run(0.3).pool())
    assert_same(sweep.pool(), sweep.pool(axis=0))
    for axis in (2, -3, 1.0, None):
        with pytest.raises(ValueError, match="axis must be one of"):
            sweep.pool(axis=axis)


@pytest.mark.parametrize(
    "index",
    [1, -1, np.s_[1:], np.s_[:, 2], np.s_[..., 2], (0, 3), np.array([2, 0]), FLIPS > 0.15],
    ids=str,
)
def test_an_index_selects_as_it_does_on_the_leading_axes(sweep, index):
    places = np.arange(12).reshape(3, 4)[index]
    chosen = sweep[index]
    np.testing.assert_array_equal(chosen.tavc, sweep.tavc.reshape(12, 3)[places])
    np.testing.assert_array_equal(chosen.regenerations, sweep.regenerations.ravel()[places])
    assert_same(chosen["powers"], sweep["powers"][index])
    assert len(chosen.to_pandas()) == 3 * places.size


def test_an_index_out_of_range_is_refused_and_a_traced_one_works(sweep):
    for index in (3, (0, 4), (0, 0, 0), 0.5):
        with pytest.raises(IndexError, match=r"shape \(3, 4\)"):
            sweep[index]
    np.testing.assert_array_equal(jax.jit(lambda i: sweep[i].mean)(2), sweep.mean[2])


def test_a_pool_has_only_columns_to_select(sweep):
    pooled = sweep[0].pool()
    assert pooled[1:].names == ("powers[1]", "x")
    assert_same(pooled[-1], pooled["x"])


def test_other_results_select_and_pool_too():
    def moments(key):
        method = jregen.methods.SecondMoment(4)
        return jregen.simulate(models.Ehrenfest(8), method, key=key, cycles=20, chains=3)

    found = jax.vmap(moments)(jax.random.split(KEY))
    np.testing.assert_allclose(found.pool(axis=1).value, found.value.mean(1))
    np.testing.assert_allclose(found[1].pool().value, found.value[1].mean())
    draws = {"a": np.random.default_rng(0).normal(size=500), "b": np.arange(500.0) % 7}
    both = diagnostics.quantile(draws, probability=[0.5, 0.9])
    assert both[1].to_dict() == diagnostics.quantile(draws, probability=0.9).to_dict()


def test_means_are_picked_by_name(sweep):
    def by_name(means):
        return {"ratio": means["powers[1]"] / means["x"], "both": means["powers"] - means[2]}

    def by_place(means):
        return {"ratio": means[1] / means[2], "both": means[:2] - means[2]}

    found, expected = (diagnostics.function_of_means(sweep[1], x) for x in (by_name, by_place))
    assert found[2]["ratio"].to_dict() == expected["ratio"][2].to_dict()
    np.testing.assert_array_equal(found.value, expected.value)
    with pytest.raises(KeyError, match=r"no 'y'\. The names are powers, x"):
        diagnostics.function_of_means(sweep[1], lambda means: means["y"])


def test_sample_gives_the_chains_of_simulate():
    given = {"key": KEY, "steps": 200, "burn_in": 3, "observe": named}
    paths = jregen.sample(models.TwoState(0.2), chains=4, **given)
    assert paths["powers"].shape == paths.to_dict()["powers"].shape == (4, 200, 2)
    third = jregen.sample(models.TwoState(0.2), chain=2, **given)
    np.testing.assert_array_equal(paths[2].values, third.values)
    later = jregen.sample(models.TwoState(0.2), chain=2, chains=2, **given)
    np.testing.assert_array_equal(later.weights, paths[2:].weights)
    live = jregen.simulate(models.TwoState(0.2), jregen.Standard(), chains=4, **given)
    stored = paths.estimate(jregen.Standard(), key=KEY)
    assert_same(stored, live)
    assert stored.names == live.names
    np.testing.assert_allclose(jregen.summary(paths).mean, live.pool().mean)
    with pytest.raises(ValueError, match="chains must be a whole number of at least 1"):
        jregen.sample(models.TwoState(0.2), chains=0, **given)
