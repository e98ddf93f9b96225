"""The error bar of σ², against the exact η² of finite chains."""

import jax
import numpy as np
import pytest
from core.oracles import dense, kernel, random_path, short_paths

import jregen
from jregen import Status, models
from jregen.diagnostics import tavc_error
from jregen.finite import ContinuousChain

KEY = jax.random.key(0)
CHAIN = jregen.FiniteChain(
    [[0.55, 0.2, 0.15, 0.1], [0.1, 0.5, 0.3, 0.1], [0.2, 0.1, 0.4, 0.3], [0.3, 0.25, 0.05, 0.4]]
)
COST = np.array([0, 1, 3, 10.0])
BEST, THREE = CHAIN.best_minorization(), CHAIN.best_minorization(lag=3)
MACHINE = ContinuousChain([[-1, 0.8, 0.2], [2, -3, 1], [4, 1, -5]])
DOWN, JUMPS = MACHINE.indicator(2), MACHINE.jumps.best_minorization()


def assert_eta2(samples, exact):
    """The mean of time × mcse² is η², within five of its errors and the bias of finite blocks."""
    error = np.std(samples) / len(samples) ** 0.5
    assert abs(np.mean(samples) - exact) < 5 * error + 0.02 * exact < 0.2 * exact


@short_paths
@pytest.mark.usefixtures("unoptimised")
def test_it_is_the_formula_in_float64_with_names():
    values, weights = random_path(320, columns=(2,))
    found = tavc_error({"a": values[:, 0], "b": 1e9 + values[:, 1]}, weights)
    g, earlier = values - values.mean(0), np.tril(kernel(weights), -1)
    a, c = earlier @ g, earlier.sum(1, keepdims=True)
    u = g * (g + 2 * a) - 2 * (g * (1 + c) + a).mean(0) * g
    np.testing.assert_allclose(found.value, np.diag(dense(values, weights)), 1e-6)
    np.testing.assert_allclose(
        found.mcse, u.reshape(32, 10, 2).mean(1).std(0, ddof=1) / 32**0.5, 1e-5
    )
    low, high = found["b"].interval(0.999)
    assert 0 < low < found["b"].value < high
    assert high - found["b"].value > found["b"].value - low


@pytest.mark.parametrize(
    ("model", "method", "eta2"),
    [
        (CHAIN.model(COST, BEST), jregen.Derandomized(), CHAIN.estimator_variance(COST, BEST, 0)),
        (CHAIN.model(COST, BEST), jregen.Standard(), CHAIN.estimator_variance(COST, BEST, 1)),
        (
            models.MultiStep(CHAIN.model(COST), THREE.weight, 3),
            jregen.Rerandomized(0.5, lag=3),
            CHAIN.estimator_variance(COST, THREE, 0.5),
        ),
        (
            MACHINE.model(DOWN, JUMPS),
            jregen.Derandomized(),
            MACHINE.estimator_variance(DOWN, JUMPS),
        ),
    ],
    ids=["derandomized", "standard", "three steps", "continuous time"],
)
def test_one_path_gives_the_exact_eta2(model, method, eta2):
    @jax.jit
    @jax.vmap
    def run(key):
        path = jregen.sample(model, key=key, steps=19_200)
        given = {"key": key, "durations": path.durations}
        return (
            path.durations.sum() * tavc_error(path.values, path.weights, method, **given).mcse ** 2
        )

    assert_eta2(run(jax.random.split(KEY, 200)), eta2)


@short_paths
def test_chains_give_the_exact_eta2():
    runs = jregen.simulate(CHAIN.model(COST, BEST), key=KEY, steps=1000, chains=4200)
    found = [tavc_error(runs[first : first + 70]) for first in range(0, 4200, 70)]
    assert found[0].value == runs[:70].pool().tavc
    assert found[0].dof == 32
    assert_eta2([70_000 * x.mcse**2 for x in found], CHAIN.estimator_variance(COST, BEST))


def test_many_short_chains_are_marked_unless_they_run_whole_cycles():
    model, length = models.TwoState(0.1), {"key": KEY, "steps": 500, "chains": 4200}
    with pytest.warns(jregen.ReliabilityWarning, match="biases σ²"):
        cut = tavc_error(jregen.simulate(model, **length))
    assert cut.status == Status.SHORT_CHAINS
    assert cut.interval()[1] < model.tavc
    whole = tavc_error(jregen.simulate(model, whole_cycles=True, **length))
    assert abs(whole.value - model.tavc) < 5 * whole.mcse < model.tavc - cut.value


def test_blocks_shorter_than_the_memory_are_marked():
    path = jregen.sample(models.TwoState(0.1), key=KEY, steps=200)
    with pytest.warns(jregen.ReliabilityWarning, match="too short for the chain's memory"):
        tavc_error(path.values, path.weights)


def test_a_few_chains_give_the_jackknife():
    runs = jregen.simulate(CHAIN.model(COST, BEST), key=KEY, steps=1000, chains=4200)[:5]
    rests = np.array([runs[np.arange(5) != left_out].pool().tavc for left_out in range(5)])
    found = tavc_error(runs)
    np.testing.assert_allclose([found.mcse, found.dof], [(4 * rests.var()) ** 0.5, 5])


@pytest.mark.parametrize(
    "method", [jregen.Spectral(), jregen.MultiAtom(4), jregen.BatchMeans(50)], ids=repr
)
def test_other_methods_give_the_spread_of_their_replications(method):
    paths = jregen.sample(CHAIN.model(COST), key=KEY, steps=6400, chains=1500)
    spread = np.var(paths.estimate(method).tavc)
    values, weights, atoms = map(np.asarray, (paths.values, paths.weights, paths.atoms))
    found = [tavc_error(values[i], weights[i], method, atoms=atoms[i]).mcse for i in range(12)]
    # Each square has a relative error of about 0.4, and the spread one of 0.05.
    assert abs(np.log(np.mean(np.square(found)) / spread)) < 5 * (0.4**2 / 12 + 0.05**2) ** 0.5


def test_a_transformation_changes_nothing_and_spares_the_neighbours():
    values = np.random.default_rng(0).normal(size=(2, 700))
    values[1, 5] = np.nan
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = jax.jit(jax.vmap(tavc_error))(values)
    np.testing.assert_allclose(found[0].interval(), tavc_error(values[0]).interval(), 1e-7)
    assert list(found.status) == [Status.OK, Status.BAD_VALUES]
    assert np.isnan([found.value[1], found.mcse[1]]).all()
    runs = jregen.simulate(models.TwoState(0.2), key=KEY, steps=500, chains=4)
    np.testing.assert_allclose(jax.jit(tavc_error)(runs).mcse, tavc_error(runs).mcse, 1e-7)


@pytest.mark.usefixtures("unoptimised")
def test_where_eta2_is_zero_the_interval_allows_for_the_estimated_mean():
    flips = np.random.default_rng(0).integers(2, size=(200, 1024)).astype(float)
    low, high = jax.jit(jax.vmap(lambda x: tavc_error(x, np.ones(1024))))(flips).interval()
    assert np.mean((low <= 0.25) & (high >= 0.25)) > 0.95 - 5 * 0.016


@short_paths
@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(
    ("values", "weights"),
    [(np.ones(64), np.ones(64)), (np.arange(64.0), np.zeros(64)), (np.arange(31.0) % 3, None)],
    ids=["constant", "no regeneration", "short"],
)
def test_a_path_that_cannot_tell_has_no_bound(values, weights):
    found = tavc_error(values, weights)
    assert found.interval() == (0, np.inf)
    assert not found.reliable


@pytest.mark.usefixtures("unoptimised")
def test_bad_input():
    runs = jregen.simulate(models.TwoState(0.2), key=KEY, steps=500, chains=4)
    values, weights = random_path(64)
    for given, message in [
        ((runs.pool(),), "two or more chains"),
        ((runs[:1],), "two or more chains"),
        ((jregen.Path(values, weights, 0 * values, 1 + 0 * values),), "values and weights"),
        ((runs, weights), "pass it alone"),
        ((values, weights, jregen.Standard()), "needs a key"),
        ((values, weights, [jregen.Derandomized()]), "one method"),
        ((values, weights > 0.5, jregen.methods.SecondMoment()), "does not estimate σ²"),
        ((values, 2 * weights), "outside"),
    ]:
        with pytest.raises(ValueError, match=message):
            tavc_error(*given)
