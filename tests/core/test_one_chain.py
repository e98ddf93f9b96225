"""The alarms for one chain against their formulas, on every route, and what a pool inherits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.stats
from core.oracles import short_paths

import jregen
from jregen import Status, models

pytestmark = [pytest.mark.usefixtures("unoptimised"), short_paths]

KEY = jax.random.key(19)


def ar(seed, runs, n, coefficient=0.5):
    noise = np.random.default_rng(seed).normal(size=(runs, n + 200))
    return scipy.signal.lfilter([(1 - coefficient**2) ** 0.5], [1, -coefficient], noise)[:, 200:]


def each(values, durations=None):
    """A direct call, with an estimate for each row."""
    return jregen.Path(values, None, np.zeros(values.shape, np.int32), durations).estimate()


def replayed(values, durations=None):
    """A live chain that follows this path."""

    def step(t, key):
        duration = None if durations is None else jnp.asarray(durations)[t + 1]
        return t + 1, jregen.Move(None, duration=duration)

    return jregen.Chain(lambda key: -1, step, lambda t: jnp.asarray(values)[t])


def test_lopsided_is_the_rule_on_the_extremes_and_the_ess():
    values = np.exp(ar(0, 500, 400) * np.linspace(0.02, 0.6, 500)[:, None])
    found = each(np.concatenate([values, -values]))
    above, below = values.max(1) - values.mean(1), values.mean(1) - values.min(1)
    expected = np.tile(above > 2.001 * below, 2) & (found.ess < 100)
    judged = np.isin(found.status, (Status.OK, Status.LOPSIDED))
    assert judged.mean() > 0.95
    assert expected.mean() > 0.01
    np.testing.assert_array_equal((found.status == Status.LOPSIDED)[judged], expected[judged])


def test_the_trend_is_students_test_on_16_block_means():
    u = (np.arange(16) + 0.5) / 16
    shapes = np.repeat([u, np.exp(-5 * u)], 64, 1)[np.arange(600) % 2]
    values = ar(1, 600, 1024) + np.linspace(-1, 1, 600)[:, None] * shapes
    means = values.reshape(600, 16, 64).mean(2)
    p = np.minimum(*(scipy.stats.pearsonr(x, means, axis=-1).pvalue for x in (u, np.exp(-5 * u))))
    status = each(values).status
    judged = np.isin(status, (Status.OK, Status.DRIFT))
    judged &= abs(np.log(p / 1e-3)) > 0.1  # The critical value is approximate.
    assert judged.mean() > 0.9
    assert np.mean(p < 1e-3) > 0.1
    np.testing.assert_array_equal((status == Status.DRIFT)[judged], (p < 1e-3)[judged])


@pytest.mark.parametrize("n", [200, 1100, 2048])
def test_a_chain_that_freezes_is_never_ok_wherever_that_happens(n):
    ends = np.linspace(0.02 * n, 0.84 * n, 200).astype(int)
    values = np.take_along_axis(ar(2, 200, n), np.minimum(np.arange(n), ends[:, None]), 1)
    status = each(values).status
    assert (status[ends > 0.3 * n] == Status.FROZEN_CHAIN).all()
    assert (status != Status.OK).all()


def test_a_chain_that_moves_again_in_its_last_block_has_not_frozen():
    frozen = ar(2, 1, 2048)[0][np.minimum(np.arange(2048), 1500)]
    moved = np.append(frozen[:-1], frozen[-1] + 1)
    assert list(each(np.stack([frozen, moved])).status == Status.FROZEN_CHAIN) == [True, False]


@pytest.mark.parametrize(
    ("change", "most"),
    [(lambda x: x, 0.006), (lambda x: x > 2.3, 0.03), (lambda x: np.round(x / 3), 0.006)],
    ids=["normal", "rare", "mostly still"],
)
def test_sound_chains_seldom_raise_them(change, most):
    assert np.mean(~each(1.0 * change(ar(3, 2000, 1400))).reliable) < most


def faulty_paths():
    x, t = ar(4, 1, 2000)[0], np.arange(2000)
    return {
        Status.OK: (x, np.exp(x / 2)),
        Status.LOPSIDED: (np.exp(ar(4, 1, 2000, 0.95)[0] / 2), 0 * x + 1),
        Status.DRIFT: (x + t / 2000, 0 * x + 1),
        Status.FROZEN_CHAIN: (x[np.minimum(t, 1500)], 0 * x + 1),
        Status.DEGENERATE_DURATIONS: (x, np.exp(4 * x)),
    }


@pytest.mark.parametrize("status", faulty_paths(), ids=lambda status: status.name)
def test_every_route_raises_the_alarm(status):
    values, durations = faulty_paths()[status]
    sums = jregen.Accumulator(jregen.Spectral())
    for part in np.split(np.arange(2000), [5, 700]):
        sums = sums.update(values[part], durations=durations[part])
    direct = jregen.estimate(values, durations=durations)
    found = [
        direct,
        jregen.estimate(np.float32(3 - 1e6 * values), durations=np.float32(1e-9 * durations)),
        jregen.pool([direct]),
        jregen.summary(jregen.Path(values, None, np.zeros(2000, np.int32), durations)),
        sums.result(),
        jregen.simulate(replayed(values, durations), jregen.Spectral(), key=KEY, steps=2000),
    ]
    assert [Status(int(x.status)) for x in found] == [status] * len(found)


def test_under_vmap_each_replication_gets_its_own_alarm():
    paths = faulty_paths()

    def stored(values, durations):
        return jregen.estimate(values, durations=durations).status

    def live(values, durations):
        return jregen.simulate(
            replayed(values, durations), jregen.Spectral(), key=KEY, steps=2000
        ).status

    values, durations = map(np.stack, zip(*paths.values(), strict=True))
    for route in (stored, live):
        assert jax.jit(jax.vmap(route))(values, durations).tolist() == list(paths)


def test_the_shares_of_states_get_the_alarms_of_their_indicators():
    states = np.random.default_rng(5).integers(3, size=2000)
    assert jregen.estimate_shares([states], 3).reliable.all()
    states[1500:] = 0
    assert (jregen.estimate_shares([states], 3).status == Status.FROZEN_CHAIN).all()


def test_short_runs_of_a_queue_seldom_mislead_and_their_pool_is_ok():
    queue = models.WaitingTimes(0.8)
    runs = jregen.simulate(queue, key=KEY, steps=2000, burn_in=1000, chains=2000)
    low, high = runs.interval()
    misses = (low > 4) | (high < 4)
    assert np.mean(misses & runs.reliable) < 0.04 < 0.08 < np.mean(misses)
    assert np.mean(runs.status == Status.LOPSIDED) > 0.8
    assert runs.mean[runs.reliable].mean() < 3  # which is why they must not be picked
    pooled = runs.pool()
    assert pooled.reliable
    assert abs(pooled.mean - 4) < 5 * pooled.mcse
    pairs = runs[np.arange(2000).reshape(2, -1)].pool()  # Most are still short.
    assert np.mean(pairs.status == Status.LOPSIDED) > 0.5


def test_a_frozen_end_counts_in_a_small_pool_and_not_as_one_in_hundreds():
    values = ar(6, 300, 1000)
    values[0, 750:] = values[0, 750]
    assert jregen.summary(values[:4]).status == Status.FROZEN_CHAIN
    assert jregen.summary(values, stationary=True).reliable


def holding_times(seed, runs, n, chance, factor):
    """Exponential, in a chain that now and then enters a long state."""
    random = np.random.default_rng(seed)
    return random.exponential(size=(runs, n)) * np.where(
        random.random((runs, n)) < chance, factor, 1
    )


@pytest.mark.parametrize(
    ("durations", "least", "most"),
    [
        (lambda x: np.exp(3 * x), 0.99, 1),
        (lambda x: scipy.stats.norm.sf(x) ** (-1 / 1.2), 0.95, 1),
        (lambda x: 1.0 * (x == x.max(1, keepdims=True)) + 1e-5, 1, 1),
        (np.exp, 0, 0.02),
        (lambda x: holding_times(7, *x.shape, chance=0.02, factor=100), 0, 0.05),
        (lambda x: 0 * x + 0.1, 0, 0),
    ],
    ids=["far target", "Pareto 1.2", "one draw", "lognormal", "a rare long state", "equal"],
)
@pytest.mark.long_run
def test_durations_degenerate_only_with_a_heavy_tail(durations, least, most):
    values = ar(8, 200, 10_000, 0)
    assert (
        least
        <= np.mean(each(values, durations(values)).status == Status.DEGENERATE_DURATIONS)
        <= most
    )


def test_a_pool_inherits_degenerate_durations_but_not_the_long_states_of_short_chains():
    values = ar(9, 1000, 60, 0)
    short = each(values, holding_times(10, 1000, 60, chance=0.05, factor=1000))
    assert np.mean(short.status == Status.DEGENERATE_DURATIONS) > 0.5
    assert short.pool().status != Status.DEGENERATE_DURATIONS
    for shaped in (values, values.reshape(30, 2000)):
        assert each(shaped, np.exp(5 * shaped)).pool().status == Status.DEGENERATE_DURATIONS
