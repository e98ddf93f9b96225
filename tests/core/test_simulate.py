"""Live chains: the same numbers as their stored paths, the exact answers, and transformations."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from core.oracles import assert_covers, assert_mean, assert_same, assert_variance, short_paths

import jregen
from jregen import Derandomized, Rerandomized, Standard, Status, models
from jregen.drivers._devices import plan
from jregen.drivers._simulation import Simulation

KEY = jax.random.key(0)
THREE = [Derandomized(), Rerandomized(0.5), Standard()]
PUMP_MEANS = [0.0702789, 0.1542639, 0.1040964, 0.1232346, 0.6278751, 0.6136975, 0.8282908]
PUMP_MEANS += [0.8282908, 1.3002952, 1.8432676, 2.4709749]


def chain_of(runs, index):
    return jax.tree.map(lambda part: np.asarray(part)[index], runs)


def own_step(state, key):
    move, hold = jax.random.split(key)
    state = {"x": 0.5 * state["x"] + jax.random.normal(move, (2,)), "n": state["n"] + 1}
    weight = jax.nn.sigmoid(state["x"][0])
    return state, jregen.Move(weight, state["n"] % 2, jax.random.exponential(hold))


@short_paths
@pytest.mark.usefixtures("unoptimised")
def test_a_live_chain_gives_what_its_stored_path_gives():
    model = jregen.Chain(lambda key: {"x": np.zeros(2), "n": 0}, own_step, lambda state: state["x"])
    methods = {"coins": Rerandomized(0.3, atom=1, lag=2), "others": [jregen.MultiAtom(2)]}
    length = {"key": KEY, "steps": 333, "burn_in": 45}
    runs = jregen.simulate(model, methods, chains=5, **length)
    path = jregen.sample(model, chain=3, **length)
    given = {"atoms": path.atoms, "durations": path.durations, "key": KEY, "chain": 3}
    stored = jregen.estimate(path.values, path.weights, methods, **given)
    assert runs["coins"].tavc.shape == (5, 2)
    assert_same(chain_of(runs["coins"], 3), stored["coins"])
    for live, own in zip(runs["others"], stored["others"], strict=True):
        assert_same(chain_of(live, 3), own)


@pytest.mark.usefixtures("unoptimised")
def test_a_burn_in_only_skips_the_start_of_the_path():
    model = models.WaitingTimes(0.8)
    whole, late = (jregen.sample(model, key=KEY, steps=100, burn_in=n) for n in (0, 37))
    np.testing.assert_array_equal(whole.values[37:], late.values[:63])


def test_chains_do_not_depend_on_their_number_or_on_the_devices():
    model = models.TwoState(0.2)
    many = jregen.simulate(model, THREE, key=KEY, steps=4000, chains=4096)
    few = jregen.simulate(model, THREE[2], key=KEY, steps=4000, chains=3, devices=jax.devices()[1:])
    assert_same(chain_of(many[2], slice(3)), few)
    assert len(np.unique(many[0].tavc)) == 4096


@short_paths
@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("whole_cycles", [False, True])
def test_chains_that_are_judged_and_pooled_in_groups_give_what_one_group_gives(whole_cycles):
    def run(key):
        settings = {"steps": 70, "chains": 9001, "whole_cycles": whole_cycles}
        runs = jregen.simulate(models.WaitingTimes(0.5), key=key, **settings)
        return runs, runs.pool()

    for in_groups, at_once in zip(run(KEY), jax.jit(run)(KEY), strict=True):
        assert_same(in_groups, at_once)
        np.testing.assert_allclose(in_groups._skew, at_once._skew, atol=1e-9)
        np.testing.assert_allclose(in_groups.split_rhat, at_once.split_rhat, 1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: jregen.simulate(m, key=KEY, steps=10, chains=2 * 10**9), "fewer chains"),
        (lambda m: jregen.simulate(m, jregen.MultiAtom(2048), key=KEY, steps=9, chains=1e6), "33,"),
        (lambda m: jregen.simulate_until(m, key=KEY, relative=1, max_steps=9, chains=2e9), "pool"),
        (lambda m: jregen.sample(m, key=KEY, steps=10**12), "simulate stores none"),
    ],
)
def test_a_run_too_large_for_the_memory_is_refused_with_its_size(call, message):
    with pytest.raises(ValueError, match=r"would take about [\d,.]+ GB, but") as caught:
        call(models.WaitingTimes(0.5))
    assert message in str(caught.value)


@pytest.mark.parametrize("chains", [2048, 5000, 20_000, 10**6])
def test_many_chains_share_a_kernel_with_a_few_less_and_leave_few_lanes_spare(chains):
    own, fewer = (plan(count, None, traced=False) for count in (chains, int(0.97 * chains)))
    assert (own.groups, own.lanes) == (fewer.groups, fewer.lanes)
    places = own.indices().ravel()
    np.testing.assert_array_equal(places[:chains], np.arange(chains))
    assert len(places) <= 1.25 * chains


@pytest.mark.parametrize(
    ("flip", "variances"), [(0.2, [1.02273, 1.98529, 3.75]), (0.1, [13.8462, 25.7143, 45])]
)
def test_the_two_state_chain_has_its_exact_variances(flip, variances):
    model = models.TwoState(flip)
    runs = jregen.simulate(model, THREE, key=KEY, steps=4000, chains=4096)
    for own, exact in zip(runs, variances, strict=True):
        assert_mean(own.tavc_at(0.5), model.tavc, bias=model.tavc / (flip * 4000))
        assert_variance(4000**0.5 * own.tavc, exact)
        low, high = own.interval()
        assert abs(np.mean((low < 0.5) & (high > 0.5)) - 0.95) < 5 * (0.95 * 0.05 / 4096) ** 0.5


def test_the_pump_has_its_exact_posterior():
    runs = jregen.simulate(models.Pump(), key=KEY, steps=2000, chains=512, observe=lambda x: x)
    pooled = runs.pool()
    assert_covers(pooled, PUMP_MEANS)
    assert_mean(runs.tavc_at(np.array(PUMP_MEANS))[:, -2:], [0.1814578, 0.9820300])
    assert pooled.rate == pytest.approx(0.4, abs=0.003)
    assert models.Pump().tavc == pytest.approx(0.1814578, abs=5e-8)


@pytest.mark.parametrize(("accelerated", "rate"), [(True, 0.75), (False, 0.5)])
def test_the_queue_has_its_exact_mean_tavc_and_rate(accelerated, rate):
    model = models.WaitingTimes(0.5, accelerated)
    runs = jregen.simulate(model, key=KEY, steps=20_000, chains=512, burn_in=100)
    assert (model.mean, model.tavc, models.WaitingTimes(0.8).tavc) == pytest.approx((1, 29, 1976))
    assert_mean(runs.mean, 1)
    assert_mean(runs.tavc_at(1.0), 29)
    assert_mean(runs.rate, rate)


@pytest.mark.usefixtures("unoptimised")
def test_a_sweep_over_keys_and_parameters_compiles_once_and_isolates_a_bad_one():
    traces = []

    @jax.jit
    @jax.vmap
    def sweep(key, coefficient):
        traces.append(coefficient)
        model = models.Autoregressive(coefficient)
        return jregen.simulate(model, key=key, steps=4000, chains=64).pool()

    keys = jax.random.split(KEY, 3)
    assert_covers(sweep(keys, np.array([-0.5, 0, 0.5])), 0, [4 / 9, 1, 4], rtol=0.05)
    mixed = sweep(keys, np.array([0.2, 1.5, 0.5]))
    assert mixed.status.tolist() == [Status.OK, Status.BAD_PARAMETERS, Status.OK]
    assert np.isnan(mixed.mean).tolist() == [False, True, False]
    assert len(traces) == 1


class Counted(models.Independent):
    traces = []  # noqa: RUF012

    def step(self, state, normal, /):
        self.traces.append(state)
        return normal, self.weight


def test_direct_calls_reuse_their_kernel_and_a_progress_bar_changes_nothing(capsys):
    first = jregen.simulate(Counted(0.5), key=KEY, steps=1000)
    traced = len(Counted.traces)
    other = jregen.simulate(Counted(0.25), key=jax.random.key(1), steps=777, burn_in=5)
    assert (other.draws, other.regenerations) == (777, 776 / 4)
    assert_same(jregen.simulate(Counted(0.5), key=KEY, steps=1000, progress=True), first, rtol=0)
    assert len(Counted.traces) == traced
    assert "100%" in capsys.readouterr().err


def test_a_step_that_solves_a_system_leaves_a_thread_free():
    """Asked of the plan, since the failure is a hang."""

    def step(x, key):
        return jnp.linalg.solve(jnp.eye(2) + jnp.outer(x, x), jax.random.normal(key, (2,))), 1.0

    def devices(model):
        return Simulation(model, (Derandomized(),), KEY, 64, 0, None, None).layout.devices

    assert len(devices(jregen.Chain(lambda key: jnp.zeros(2), step))) == 1
    assert len(devices(models.Pump())) == 2


def test_memory_does_not_grow_with_the_steps():
    def shapes_of_arrays(steps):
        def run(key):
            return jregen.simulate(models.Pump(), key=key, steps=steps, chains=8)

        text = jax.jit(run).lower(KEY).as_text()
        return set(re.findall(r"tensor<([\dx]+)x\w+>", text))

    assert shapes_of_arrays(100) == shapes_of_arrays(10**9)


@short_paths
@pytest.mark.optimised
def test_float32_chains_stay_accurate_with_tiny_weights():
    model, length = models.Independent(1e-6), {"key": KEY, "steps": 2**20}
    with jax.enable_x64(False):
        narrow = jregen.simulate(model, **length)
    assert narrow.tavc.dtype == np.float32
    path = jregen.sample(model, **length)
    centred = np.asarray(path.values) - path.values.mean()
    discounted = scipy.signal.lfilter([1], [1, 1e-6 - 1], centred)
    np.testing.assert_allclose(narrow.tavc, centred @ (2 * discounted - centred) / 2**20, 1e-3)


@pytest.mark.usefixtures("unoptimised")
def test_a_faulty_step_is_named_with_its_draw():
    model = jregen.Chain(lambda key: 0, lambda n, key: (n + 1, jnp.where(n == 41, 1.5, 0.5)))
    with pytest.raises(ValueError, match=r"weight 1\.5 at draw 41"):
        jregen.simulate(model, key=KEY, steps=100)


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (models.Pump, {}, "must be a chain"),
        (models.Pump(), {"steps": 0}, "steps must be"),
        (models.Pump(), {"steps": None}, "either steps or cycles"),
        (models.Pump(), {"chains": 2.5}, "chains must be"),
        (models.Pump(), {"key": None}, "one JAX key"),
        (models.Pump(), {"key": jax.random.split(KEY)}, "vmap"),
        (models.Pump(), {"max_steps": 10}, "only with whole_cycles"),
        (models.Pump(8), {"method": jregen.MultiAtom(4)}, r"MultiAtom\(8\)"),
        (models.Pump(), {"method": Standard(atom=1)}, "atoms run from 0 to 0"),
        (models.Autoregressive2(0.5, 0.3), {}, "lag=2"),
        (models.TwoState(np.array([0.1, 0.2])), {}, "vmap"),
        (jregen.Chain(lambda key: 0.0, lambda x, key: x), {}, "step must return"),
        (jregen.Chain(lambda key: 0.0, lambda x, key: (jnp.ones(2), 1.0)), {}, "keep the shape"),
    ],
)
def test_bad_runs(model, settings, message):
    with pytest.raises(ValueError, match=message):
        jregen.simulate(model, **{"key": KEY, "steps": 10} | settings)


def test_a_state_that_starts_as_a_python_number_keeps_the_precision():
    def step(x, key):
        new = jnp.where(jax.random.uniform(key) < 0.2, 1 - x, x)
        return new, jnp.where(new == x, 0.25, 1.0)

    found, expected = (
        jregen.simulate(jregen.Chain(init, step), key=jax.random.key(0), steps=1000).tavc
        for init in (lambda key: 0.0, lambda key: jnp.zeros(()))
    )
    assert (found.dtype, found) == (np.float64, expected)
