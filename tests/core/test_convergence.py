"""The checks of every pool: against their textbook tests, on each fault, and on sound chains."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.stats
from core.oracles import short_paths

import jregen
from jregen import Status, models
from jregen.checks import _mixing as checks
from jregen.checks._scores import f_score, t_score

pytestmark = [pytest.mark.usefixtures("unoptimised"), short_paths]

KEY, STEPS, RUNS = jax.random.key(5), 1024, 400
TIME, FIRST = np.arange(STEPS)[:, None], np.arange(4)[:, None, None] == 0
NEW = (Status.CHAINS_DISAGREE, Status.DRIFT, Status.SHARED_RANDOMNESS)


def ar(coefficient, chains=4, steps=STEPS, runs=RUNS):
    """As (chain, draw, run), so that each run is a column of one pool."""
    noise = np.random.default_rng(chains).normal(size=(chains, steps, runs))
    noise[:, 0] /= (1 - coefficient**2) ** 0.5
    return scipy.signal.lfilter([1], [1, -coefficient], noise, axis=1)


def pooled(chains):
    return jregen.pool([jregen.estimate(chain) for chain in chains])


def share(result, *statuses):
    return np.isin(result.status, statuses).mean()


def test_each_score_has_the_false_alarm_rate_that_it_states():
    chains = np.arange(2, 16)
    critical = scipy.stats.f.isf(1e-3, 2 * chains - 1, 6 * chains)
    found = f_score(critical, 2 * chains - 1, 6 * chains)
    np.testing.assert_allclose(found, checks.HALVES_SCORE, atol=0.07)
    dof = np.array([1, 3, 12, 100, 1e6])
    for rate, score in ((1e-3, checks.DRIFT_SCORE), (1e-4, checks.FEW_CHAINS_DRIFT_SCORE)):
        found = t_score(scipy.stats.t.isf(rate / 2, dof) ** 2, dof)
        np.testing.assert_allclose(found[2:], score, atol=0.01)
        assert (found[:2] < score).all()


def test_the_halves_are_compared_by_the_f_test():
    draws = ar(0) + 0.2 * FIRST
    eighths = draws.reshape(8, 4, -1, RUNS).mean(2)
    chance = scipy.stats.f_oneway(*eighths).pvalue
    result = pooled(draws)
    assert 0.2 < np.mean(chance < 1e-3) < 0.8
    assert not np.any(result.reliable & (chance < 0.8e-3))
    assert np.mean(result.reliable[chance > 1.2e-3]) > 0.8  # The older test catches a few more.


def test_a_drift_is_found_by_the_t_test():
    draws = ar(0, 20) + 0.1 * TIME / STEPS
    early, late = draws.reshape(20, 2, -1, RUNS).mean(2).swapaxes(0, 1)
    chance = scipy.stats.ttest_rel(late, early).pvalue
    clear = abs(np.log(chance / 1e-3)) > 0.05
    assert 0.2 < np.mean(chance < 1e-3) < 0.8
    np.testing.assert_array_equal(
        (pooled(draws).status == Status.DRIFT)[clear], chance[clear] < 1e-3
    )


def test_split_rhat_is_the_rhat_of_the_halves():
    draws = ar(0.5) + TIME / STEPS
    halves = draws.reshape(8, -1, RUNS)
    within, between = halves.var(1, ddof=1).mean(0), halves.mean(1).var(0, ddof=1)
    np.testing.assert_allclose(pooled(draws).split_rhat, np.sqrt(511 / 512 + between / within))
    assert np.isnan(pooled(draws[:1]).split_rhat).all()


SIDES = np.array([1, -1, 1, -1])[:, None, None]
FAULTS = {
    "warming up": (lambda: ar(0) + np.exp(-TIME / 500), (Status.DRIFT, Status.BAD_START)),
    "a ramp": (lambda: ar(0.5) + TIME / 500, (Status.DRIFT,)),
    "a steep ramp": (lambda: ar(0.5) + TIME, (Status.DRIFT,)),
    "a step": (lambda: ar(0.5) + 30 * (TIME > 600), (Status.DRIFT,)),
    "opposite ramps": (lambda: ar(0.5) + SIDES * TIME / 500, (Status.CHAINS_DISAGREE,)),
    "moved by 0.3": (lambda: ar(0) + 0.3 * FIRST, (Status.CHAINS_DISAGREE,)),
    "moved by 0.7": (lambda: ar(0) + 0.7 * FIRST, (Status.CHAINS_DISAGREE,)),
    "one of 16 moved": (
        lambda: ar(0, 16) + np.eye(16)[0, :, None, None],
        (Status.CHAINS_DISAGREE,),
    ),
    "copies": (lambda: ar(0.9)[[0, 0, 0, 0]], (Status.SHARED_RANDOMNESS,)),
    "one seed": (lambda: ar(0.9)[0] + 5 * SIDES * 0.98**TIME, (Status.SHARED_RANDOMNESS,)),
    "half the noise shared": (lambda: ar(0.5) + 1.5 * ar(0.5, 1), (Status.SHARED_RANDOMNESS,)),
    "two copies among 20": (lambda: ar(0.5, 19)[[*range(19), 3]], (Status.SHARED_RANDOMNESS,)),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_named(fault):
    make, statuses = FAULTS[fault]
    assert share(pooled(make()), *statuses) >= 0.95


def test_the_verdict_is_the_same_under_jit_and_vmap_at_any_scale_and_in_float32():
    names = ("a ramp", "moved by 0.7", "copies", "one seed")
    draws = np.stack([ar(0.5)[..., 0], *(FAULTS[name][0]()[..., 0] for name in names)])
    expected = [Status.OK, *(FAULTS[name][1][0] for name in names)]
    judge = jax.jit(jax.vmap(lambda run: jax.vmap(jregen.estimate)(run).pool().status))
    for changed in (draws, 1e-100 * draws, 1e9 + draws):
        assert judge(changed).tolist() == expected
    with jax.enable_x64(False):
        assert judge(np.float32(1e18 * (100 + draws))).tolist() == expected


SOUND = {
    "independent": lambda: ar(0),
    "slow": lambda: ar(0.95),
    "antithetic": lambda: ar(-0.9),
    "two chains of a rare event": lambda: ar(0, 2) > 2.2,
    "twenty": lambda: ar(0.9, 20),
    "twenty with a faint memory": lambda: ar(0, 21)[1:] + 0.02 * ar(0.99, 20),
    "unequal lengths": lambda: [x[:n] for x, n in zip(ar(0.5), (1024, 900, 513, 400), strict=True)],
}


@pytest.mark.parametrize("name", SOUND)
def test_sound_pools_are_seldom_marked(name):
    assert share(pooled(SOUND[name]()), *NEW) <= 0.015


def test_pools_of_pools_give_the_pool_of_all():
    chains = [jregen.estimate(x) for x in ar(0, 20) + 0.1 * TIME / STEPS]
    whole, stepwise = jregen.pool(chains), functools.reduce(lambda *x: jregen.pool(x), chains)
    np.testing.assert_allclose(stepwise.split_rhat, whole.split_rhat)
    np.testing.assert_array_equal(stepwise.status, whole.status)
    assert share(jregen.pool([whole, whole]), Status.OK) == 0
    twice = jregen.pool([jregen.pool(chains[:1] * 2), jregen.pool(chains[1:])])
    assert share(twice, Status.OK) == 0


def queue(load):
    def step(wait, times):
        wait = jnp.maximum(wait + times[0] - times[1] / load, 0)
        return wait, wait == 0

    return jregen.Chain(lambda key: 0.0, step, noise=lambda draw: draw.exponential(2))


def test_an_overloaded_queue_drifts_whatever_the_method():
    def run(load):
        methods = [jregen.Derandomized(), jregen.Auto()]
        runs = jregen.simulate(queue(load), methods, key=KEY, steps=10_000, chains=100)
        return [own.pool() for own in runs]

    for swept in jax.vmap(run)(jnp.array([0.5, 1.5])):
        assert swept.status.tolist() == [Status.OK, Status.DRIFT]
    with pytest.warns(jregen.ReliabilityWarning, match="more warm-up.*no steady state"):
        run(1.5)


@pytest.mark.parametrize(
    "length", [{"steps": 1000}, {"steps": 8}, {"steps": 20, "whole_cycles": True}], ids=str
)
def test_a_run_that_is_pooled_twice_is_found_however_short(length):
    def run(key):
        model = models.WaitingTimes(0.3)
        return jregen.simulate(model, key=key, chains=100, burn_in=200, **length)

    own, other = run(KEY), run(jax.random.key(6))
    assert jregen.pool([own, other]).reliable
    for parts in ([own, other, own], [own.pool(), own], [jregen.pool([own, own]), other]):
        assert jregen.pool(parts).status == Status.SHARED_RANDOMNESS
    if length["steps"] == 8:
        assert jax.jit(jregen.pool)([own, own]).status == Status.SHARED_RANDOMNESS


def test_live_chains_that_ignore_their_keys_share_their_numbers():
    def step(state, _):
        x, key = state
        key, own = jax.random.split(key)
        return (0.5 * x + jax.random.normal(own), key), 0.3

    model = jregen.Chain(lambda key: (jax.random.normal(key), KEY), step, lambda state: state[0])
    runs = jregen.simulate(model, key=KEY, steps=1000, chains=8)
    assert runs.pool().status == Status.SHARED_RANDOMNESS


def test_a_daily_pattern_is_not_taken_for_shared_numbers_where_the_seeds_are_known():
    def step(state, key):
        hour = (state[0] + 1) % 24
        return (hour, jnp.sin(hour * np.pi / 12) / 2 + jax.random.normal(key)), hour == 1

    model = jregen.Chain(lambda key: (0, 0.0), step, lambda state: state[1], stationary=True)
    run = {"key": KEY, "steps": 24 * 32}
    paths = jax.vmap(lambda chain: jregen.sample(model, chain=chain, **run))(np.arange(100))
    assert pooled(np.asarray(paths.values)).status == Status.SHARED_RANDOMNESS
    assert jregen.simulate(model, chains=100, **run).pool().status != Status.SHARED_RANDOMNESS


@pytest.mark.parametrize("model", [models.WaitingTimes(0.8), models.SingleServer(0.5)], ids=type)
@pytest.mark.long_run
def test_many_short_stationary_chains_stay_reliable(model):
    """Their halves are of 8 and 12 draws, and in continuous time each half's mean is biased."""
    pool = jregen.simulate(model, key=KEY, steps=20, chains=20_000, burn_in=2000).pool()
    assert pool.reliable
    assert abs(pool.mean - model.mean) < 5 * pool.mcse
