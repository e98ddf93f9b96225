"""`quantile` under `jit` and `vmap` gives the numbers of a direct call."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jregen
from jregen import Status
from jregen.diagnostics import quantile

pytestmark = pytest.mark.usefixtures("unoptimised")

KEY = jax.random.key(0)
CHANCES = [0.1, 0.5, 0.9]


@pytest.fixture(scope="module")
def paths():
    """Three paths of two columns. 0.1 × 4,000 is a whole number, where a rank is easily off."""
    model = jregen.models.Autoregressive(0.5)
    return jregen.sample(model, key=KEY, steps=4000, chains=3, observe=lambda x: (x, x * x))


def assert_same(traced, direct, rtol=1e-9):
    np.testing.assert_array_equal(traced.value, direct.value)
    np.testing.assert_array_equal(traced.status, direct.status)
    np.testing.assert_array_equal(traced.interval(0.9), direct.interval(0.9))
    np.testing.assert_allclose([traced.mcse, traced.dof], [direct.mcse, direct.dof], rtol)


def test_each_replication_has_the_numbers_of_its_own_call(paths):
    def one(values, weights):
        result = quantile({"x": values[:, 0], "y": values[:, 1]}, weights, CHANCES)
        return result, result.interval()

    every, intervals = jax.jit(jax.vmap(one))(paths.values, paths.weights)
    assert every.value.shape == (3, 3, 2)
    np.testing.assert_array_equal(intervals, every.interval())
    for index in range(3):
        direct, _ = one(paths.values[index], paths.weights[index])
        assert_same(every[index], direct)
        assert_same(every["y"][index, 2], direct["y"][2])
    np.testing.assert_array_equal(every.value[0, 0], np.sort(paths.values[0], 0)[399])
    assert len(every.to_pandas()) == 18


@pytest.mark.parametrize("x64", [True, False])
def test_the_probability_may_be_traced(paths, x64):
    with jax.enable_x64(x64):
        values, weights = (np.asarray(x[0], np.float32) for x in (paths.values, paths.weights))
        chances = jnp.array([*CHANCES, 1.5])
        every = jax.vmap(lambda chance: quantile(values, weights, chance))(chances)
        for direct in (quantile(values, weights, CHANCES), quantile(values, weights, chances[:3])):
            assert_same(every[:3], direct, 1e-4)
    assert (every.status[3] == Status.BAD_PARAMETERS).all()
    assert np.isnan([every.value[3], *every[3].interval()]).all()


@pytest.mark.parametrize("lengths", [(4000, 4000, 4000), (4000, 3000)])
def test_chains_with_durations_and_coins_are_pooled_as_in_a_direct_call(paths, lengths):
    durations = jax.random.exponential(KEY, paths.weights.shape)
    given = paths.values[..., 0], paths.weights, durations
    given = [[chain[:n] for chain, n in zip(x, lengths, strict=False)] for x in given]

    def pooled(values, weights, durations):
        method = jregen.Standard()
        return quantile(values, weights, 0.3, method, key=KEY, durations=durations, chains=True)

    assert_same(jax.jit(pooled)(*given), pooled(*given))


def test_a_bad_replication_leaves_its_neighbours_alone(paths):
    values = paths.values[..., 0].at[0, 7].set(np.nan)
    weights = paths.weights.at[1, 7].set(2)
    every = jax.vmap(quantile)(values, weights)
    assert every.status.tolist() == [Status.BAD_VALUES, Status.BAD_WEIGHTS, Status.OK]
    assert np.isnan([every.value[:2], every.mcse[:2], *every[:2].interval()]).all()
    assert_same(every[2], quantile(values[2], weights[2]))


def test_a_thin_tail_is_marked_for_draws_that_are_constants_of_the_program(paths):
    values = np.asarray(paths.values[0, :, 0])
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        result = jax.jit(lambda: quantile(values, probability=[0.5, 0.9999]))()
    assert result.status.tolist() == [Status.OK, Status.THIN_TAIL]
    assert_same(result[0], quantile(values))
