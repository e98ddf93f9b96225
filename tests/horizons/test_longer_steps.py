"""Minorizations over several steps, and continuous time."""

import jax
import numpy as np
import pytest
from core.oracles import assert_covers, assert_mean

import jregen
from jregen import models
from jregen.finite import ContinuousChain

KEY = jax.random.key(0)
URN = models.Ehrenfest(4).chain
TWO_STEPS = URN.row_minorization(2, lag=2)


def stored(model, method=None, steps=400_000):
    path = jregen.sample(model, key=KEY, steps=steps)
    return path, path.estimate(method or jregen.Derandomized())


def test_the_autoregression_of_order_two_gives_25():
    model, methods = models.Autoregressive2(0.5, 0.3), [jregen.Rerandomized(0.5, lag=2)]
    (runs,) = jregen.simulate(model, methods, key=KEY, steps=8000, chains=512)
    assert model.tavc == pytest.approx(25)
    assert_mean(runs.tavc_at(0.0), 25)


def test_coins_after_visits_regenerate_where_a_fixed_schedule_never_does():
    def wrapped(**schedule):
        return models.MultiStep(URN.model(start=1), TWO_STEPS.weight, 2, **schedule)

    assert not jregen.sample(wrapped(), key=KEY, steps=1000).weights.any()
    path, result = stored(wrapped(visits=TWO_STEPS.in_set), jregen.Derandomized(lag=2))
    assert np.diff(np.flatnonzero(path.weights)).min() == 2
    assert_covers(result, URN.mean(), URN.tavc())


def test_restarts_keep_the_mean_and_make_the_cycles_independent():
    schedule = {"visits": TWO_STEPS.in_set, "restart": TWO_STEPS.sample}
    path, result = stored(models.MultiStep(URN.model(), TWO_STEPS.weight, 2, **schedule))
    assert_covers(result, URN.mean())
    assert result.tavc < 0.9 * URN.tavc()
    found = jregen.cycles(path.values, path.weights)
    centred = found.sums - found.mean * found.lengths
    assert abs(np.corrcoef(centred[1:], centred[:-1])[0, 1]) < 5 / len(centred) ** 0.5


@pytest.mark.parametrize(
    ("service", "mean", "tavc"), [("exponential", 1, 24), ("uniform", 5 / 6, None)]
)
def test_the_single_server_queue(service, mean, tavc):
    model = models.SingleServer(0.5, service=service)
    assert model.mean == pytest.approx(mean)
    _, result = stored(model, steps=2_000_000)
    assert_covers(result, mean, tavc and model.tavc, rtol=0.1)
    assert result.mcse < 0.004
    assert tavc is None or model.tavc == tavc


@pytest.mark.parametrize("conversion", [False, True])
def test_sampled_and_converted_holding_times_each_have_their_own_tavc(conversion):
    exact = ContinuousChain([[-1, 0.8, 0.2], [2, -3, 1], [4, 1, -5]])
    means, jumps = np.array([1, 1 / 3, 1 / 5]), exact.jumps

    def mean_holding(state):
        return jax.numpy.asarray(means)[state]

    def holding(state, key):
        return mean_holding(state) * jax.random.exponential(key)

    times = {"mean_holding": mean_holding} if conversion else {"holding": holding}
    _, result = stored(models.SemiMarkov(jumps.model(None, jumps.best_minorization()), **times))
    assert exact.tavc(conversion=True) < 0.7 * exact.tavc()
    assert_covers(result, exact.mean(), exact.tavc(conversion=conversion))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: models.Autoregressive2(0.8, 0.3), "stationary"),
        (lambda: models.MultiStep(URN, 0.5, 2), "weight must be a function"),
        (lambda: models.MultiStep(URN, TWO_STEPS.weight, 0), "lag must be"),
        (lambda: models.SemiMarkov(URN), "either holding"),
        (lambda: models.SingleServer(1.0), "load must be"),
        (lambda: models.SingleServer(0.5, service="pareto"), "service must be one of"),
    ],
)
def test_bad_models(build, message):
    with pytest.raises(ValueError, match=message):
        build()
