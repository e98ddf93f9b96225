"""Each sampler keeps its target, passes the weight check, and regenerates as predicted."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import rate_by_dimension
import sampler_coverage
from core.oracles import assert_covers

import jregen
from jregen import mcmc
from jregen.diagnostics import check_stored_weights

pytestmark = pytest.mark.usefixtures("unoptimised")

KEY = jax.random.key(0)
COVARIANCE = np.array([[1.0, 1.2], [1.2, 4.0]])
PILOT = np.random.default_rng(0).multivariate_normal([1, -2], COVARIANCE, 2000)
DRAWS = {"a": PILOT[:, 0], "b": PILOT[:, 1:]}


def log_density(x):
    centred = jnp.append(x["a"] - 1, x["b"] + 2)
    return -centred @ np.linalg.inv(COVARIANCE) @ centred / 2


def assert_sound(sampler, mean, steps=30_000):
    path = jregen.sample(sampler, key=KEY, steps=steps)
    assert check_stored_weights(path.values, path.weights, atoms=path.atoms)
    result = path.estimate(jregen.MultiAtom(9))
    assert_covers(result, mean)
    assert result.rate == pytest.approx(sampler.predicted_rate, rel=0.2)
    return path, result


@pytest.mark.parametrize(
    "kernel",
    [
        None,
        blackjax.mala(log_density, step_size=0.4),
        blackjax.hmc(log_density, 0.4, jnp.ones(2), num_integration_steps=5),
    ],
)
def test_an_independence_step_after_any_kernel(kernel):
    sampler = mcmc.tune_independence(log_density, DRAWS, key=KEY, kernel=kernel)
    path, result = assert_sound(sampler, [1, -2])
    np.testing.assert_allclose(np.cov(path.values.T), COVARIANCE, rtol=0.06)
    assert result.rate > 0.7
    assert sampler.unflatten(result.mean)["b"].shape == (1,)


def test_the_random_walk_on_a_grid_of_cells():
    sampler = mcmc.tune_random_walk(log_density, DRAWS, key=KEY, cells=3)
    assert sampler.atoms == 9
    assert_sound(sampler, [1, -2])


def test_two_block_gibbs_has_the_tavc_of_its_autoregression():
    def conditional(key, other):
        return 0.8 * other + 0.6 * jax.random.normal(key)

    parts = {"natural": lambda v: 0.8 * v / 0.36, "statistic": lambda u: u}
    plain = mcmc.TwoBlockGibbs(conditional, conditional, 0.0, **parts)
    draws = plain.unflatten(jregen.sample(plain, key=jax.random.key(1), steps=4000).values)
    _, result = assert_sound(mcmc.tune_gibbs(plain, draws, cells=9), [0, 0])
    np.testing.assert_allclose(result.tavc, 1.64 / 0.36, rtol=0.12)


def test_from_a_log_density_alone_and_nan_is_a_rejection():
    def gamma_and_wide_normal(x):
        return 4 * jnp.log(x[0]) - x[0] - (x[1] / 1e4) ** 2 / 2

    path, _ = assert_sound(mcmc.tune(gamma_and_wide_normal, np.ones(2), key=KEY), [5, 0])
    assert path.values[:, 0].min() > 0


def test_the_weights_of_a_discrete_target_are_those_of_the_formula_at_any_scale():
    ratios = np.array([0.1, 0.2, 0.3, 0.4, 0.0]) * 5
    proposal = mcmc.Proposal(lambda key: jax.random.randint(key, (), 0, 5), lambda x: 0.0)
    sampler = mcmc.IndependenceMetropolis(
        lambda x: jnp.log(ratios)[x] - 5000, proposal, 0, log_level=np.log(1.2) - 5000
    )
    path = jregen.sample(sampler, key=KEY, steps=2000)
    visited = ratios[np.asarray(path.values, int)]
    old, new = visited[:-1], visited[1:]
    expected = np.minimum(1, 1.2 / old) * np.minimum(1, new / 1.2) / np.minimum(1, new / old)
    np.testing.assert_allclose(path.weights[1:][old != new], expected[old != new], 1e-10)
    assert set(visited) == set(ratios[:4])


def test_eight_schools_with_nuts_and_the_pareto_example(quick):
    table = quick(sampler_coverage)
    np.testing.assert_array_less(
        abs(table["mean"] - table["exact"])[:2], 5 * table["mean_error"][:2]
    )
    np.testing.assert_array_less(abs(table["coverage"] - 0.95), 5 * (0.0475 / table["runs"]) ** 0.5)
    assert table["rate"][0] >= 0.4
    assert table["rate"][2] == pytest.approx(1 / 1.5, abs=0.003)
    assert table["tavc"][2] == pytest.approx(0.016987, rel=0.03)


def test_predicted_rates_are_the_measured_ones(quick):
    table = quick(rate_by_dimension)
    np.testing.assert_allclose(table["predicted"], table["measured"], rtol=0.15)


def test_a_collapsed_rate_is_reported():
    draws = np.random.default_rng(0).normal(size=(400, 12))
    with pytest.warns(jregen.ReliabilityWarning, match="collapses as the dimension grows"):
        mcmc.tune_random_walk(lambda x: -x @ x / 2, draws, key=KEY)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mcmc.tune(lambda x: jnp.log(x), -1.0, key=KEY), "at the start"),
        (lambda: mcmc.tune(lambda x: -(x**2), np.zeros(2), key=KEY), "one number"),
        (lambda: mcmc.tune_independence(log_density, PILOT[:5], key=KEY), "at least 100"),
        (lambda: mcmc.tune_independence(jnp.sum, PILOT * [1, 0], key=KEY), "does not move"),
        (lambda: mcmc.tune_independence(log_density, DRAWS, key=KEY, kernel=3), "kernel must be"),
        (lambda: mcmc.StudentProposal(np.zeros(2), [[1, 2], [2, 1]]), "positive definite"),
        (lambda: mcmc.RandomWalkMetropolis(jnp.sin, 0.0, 1.0, edges=[1, 0]), "increase"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(ValueError, match=message):
        call()
