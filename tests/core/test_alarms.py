"""The skewed interval against its formula, and each alarm on a path that should raise it."""

import jax
import numpy as np
import pytest
import scipy.stats
from core.oracles import short_paths

import jregen
from jregen import Status, models
from jregen.checks._tails import pareto_shape

pytestmark = [pytest.mark.usefixtures("unoptimised"), short_paths]

KEY, TIME = jax.random.key(11), np.arange(10_000)
RANDOM = np.random.default_rng(0)


def path_of(model, steps=10_000, chain=0):
    path = jregen.sample(model, key=KEY, steps=steps, burn_in=1000, chain=chain)
    return np.asarray(path.values), np.asarray(path.weights)


def hall_interval(values, result, blocks=32):
    sums = (values - values.mean()).reshape(blocks, -1).sum(1)
    y, dof = sums / np.linalg.norm(sums), result.dof - 1
    a, e = (y**3).sum(), max((y**4).sum() - 3 / (blocks + 2), 0)
    t, heavy = scipy.stats.t.ppf(0.975, [dof, 2 / (2 / dof + e)])
    below, above = 3 / a * (np.cbrt(1 + a * (np.array([heavy, -heavy]) - a / 6)) - 1)
    return result.mean - max(below, t) * result.mcse, result.mean - min(above, -t) * result.mcse


def test_every_route_gives_the_interval_of_the_formula():
    queue = models.WaitingTimes(0.8)
    values, weights = path_of(queue, 8192)
    direct, sums = jregen.estimate(values, weights), jregen.Accumulator()
    for part in np.split(np.arange(8192), [3, 100, 5000]):
        sums = sums.update(values[part], weights[part])
    live = jregen.simulate(queue, key=KEY, steps=8192, burn_in=1000)
    traced = jax.jit(jax.vmap(lambda *x: jregen.estimate(*x).interval()))(
        values[None], weights[None]
    )
    low, high = exact = hall_interval(values, direct)
    assert high - direct.mean > 1.2 * (direct.mean - low)
    for found in (direct, sums.result(), live, jregen.pool([direct])):
        np.testing.assert_allclose(found.interval(), exact, 1e-9)
    np.testing.assert_allclose(np.ravel(traced), exact, 1e-7)
    for method in (jregen.Spectral(), jregen.BatchMeans(500), jregen.MultiAtom(1)):
        result = jregen.estimate(values, weights, method)
        np.testing.assert_allclose(result.interval(), hall_interval(values, result), 1e-9)


def test_the_loaded_queue_is_covered_more_often_than_by_a_symmetric_interval():
    runs = jregen.simulate(
        models.WaitingTimes(0.8), key=KEY, steps=10_000, burn_in=1000, chains=4000
    )
    low, high = runs.interval()
    assert np.mean((low < 4) & (high > 4)) > 0.925 > np.mean(abs(runs.mean - 4) < 1.97 * runs.mcse)
    lopsided = runs.status == Status.LOPSIDED
    assert np.mean(~runs.reliable & ~lopsided) < 0.02
    assert np.mean(lopsided) < 0.15


def test_a_share_stays_between_0_and_1():
    rare = np.isin(TIME, [1000, 4000, 9000])
    low, high = jregen.estimate(np.stack([rare, ~rare], 1), np.ones(10_000)).interval()
    assert low[0] == 0 < high[0] < 0.01 < 0.99 < low[1] < high[1] == 1
    low, high = jregen.estimate_shares([rare.astype(int)], 2).interval()
    assert (low.min(), high.max()) == (0, 1)


@pytest.mark.parametrize(
    ("change", "status"),
    [
        (lambda x, w: (x, w), Status.OK),
        (lambda x, w: (x, 0 * w + 1), Status.WRONG_WEIGHTS),
        (lambda x, w: (x, 0 * w + 0.3), Status.WRONG_WEIGHTS),
        (lambda x, w: (x + 1000 * (TIME == 0), w), Status.BAD_START),
        (lambda x, w: (x - 200 * (TIME == 0), w), Status.BAD_START),
        (lambda x, w: (x + 20 * np.exp(-TIME / 300), w), Status.BAD_START),
        (lambda x, w: (1.0 * (abs(TIME - 6000) < 20), w), Status.ONE_EXCURSION),
        (lambda x, w: (1.0 * (abs(TIME - 6000) < 900), 0 * w + 0.001), Status.FEW_REGENERATIONS),
        (lambda x, w: (RANDOM.pareto(1.5, 10_000), 0 * w + 1), Status.HEAVY_TAIL),
        (lambda x, w: (-abs(RANDOM.standard_cauchy(10_000)), 0 * w + 1), Status.HEAVY_TAIL),
    ],
)
def test_each_fault_is_named_directly_and_under_jit(change, status):
    values, weights = change(*path_of(models.Autoregressive(0.9)))
    assert Status(int(jregen.estimate(values, weights).status)) == status
    assert Status(int(jax.jit(jregen.estimate)(1e9 + 1e3 * values, weights).status)) == status


def arch(coefficient):
    def step(square, normal):
        return (1 + coefficient * square) * normal**2

    return jregen.Chain(lambda key: 1.0, step, noise=lambda draw: draw.normal())


@pytest.mark.parametrize(("coefficient", "least", "most"), [(0.9, 0.9, 1), (0.25, 0, 0.02)])
@pytest.mark.long_run
def test_live_chains_with_no_variance_have_a_heavy_tail(coefficient, least, most):
    runs = jregen.simulate(arch(coefficient), jregen.Spectral(), key=KEY, steps=20_000, chains=500)
    assert least <= np.mean(runs.status == Status.HEAVY_TAIL) <= most
    assert runs.pool().reliable == (coefficient == 0.25)


def test_chunks_and_a_traced_run_find_the_tail_that_a_live_run_finds():
    def live(key):
        return jregen.simulate(arch(0.9), jregen.Spectral(), key=key, steps=5000)

    sums = jregen.Accumulator(jregen.Spectral())
    for chunk in np.split(jregen.sample(arch(0.9), key=KEY, steps=5000).values, [7, 300, 4100]):
        sums = sums.update(chunk)
    assert (
        live(KEY).status == jax.jit(live)(KEY).status == sums.result().status == Status.HEAVY_TAIL
    )


def test_a_rare_event_is_no_tail():
    runs = jregen.simulate(
        models.Independent(1.0), key=KEY, steps=10_000, chains=100, observe=lambda x: x > 3.1
    )
    assert not np.any(runs.status == Status.HEAVY_TAIL)


def test_batches_shorter_than_the_memory_are_found():
    values, _ = path_of(models.Autoregressive(0.99), 1000)
    assert jregen.estimate(values, method=jregen.BatchMeans(31)).status == Status.LONG_MEMORY


def test_pools_find_a_stuck_chain_and_a_lone_excursion():
    paths = [path_of(models.Autoregressive(0.5), 1000, chain) for chain in range(8)]
    sound = [jregen.estimate(*path) for path in paths]
    assert jregen.pool(sound).reliable
    stuck = jregen.pool([*sound[1:], jregen.estimate(paths[0][0] + 3, 0 * paths[0][1])])
    assert (stuck.status, stuck.rhat > 1.1) == (Status.CHAINS_DISAGREE, True)
    once = [1.0 * (abs(TIME - 6000) < 20), *np.zeros((3, 10_000))]
    assert not jregen.pool([jregen.estimate(x, np.full(10_000, 0.5)) for x in once]).reliable


def test_many_short_chains_of_whole_cycles_stay_reliable():
    queue = models.WaitingTimes(0.8)
    pooled = jregen.simulate(queue, key=KEY, steps=20, chains=4000, whole_cycles=True).pool()
    assert pooled.reliable
    assert abs(pooled.mean - 4) < 5 * pooled.mcse


@pytest.mark.parametrize("shape", [0.0, 0.3, 0.9])
def test_the_pareto_fit_finds_the_shape_of_exact_quantiles(shape):
    excesses = scipy.stats.genpareto.isf((np.arange(2000) + 0.5) / 2000, shape)
    assert pareto_shape(excesses[None])[0] == pytest.approx(shape, abs=0.01)
