"""A run takes smaller rounds where the memory calls for them, or is refused before it starts."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core.oracles import assert_same, short_paths

import jregen
from jregen.drivers import _kernel as kernel
from jregen.drivers import _memory
from jregen.drivers._devices import Layout
from jregen.drivers._memory import Footprint, within_memory
from jregen.drivers._simulation import Simulation
from jregen.random._words import word

pytestmark = [short_paths, pytest.mark.usefixtures("unoptimised")]

KEY = jax.random.key(0)


def chain(state=1, noise=1, columns=1):
    def step(x, uniforms):
        return jnp.roll(x, 1) / 2 + uniforms.mean(), 0.5

    return jregen.Chain(
        lambda key: jnp.zeros(state),
        step,
        lambda x: x.mean() + jnp.arange(columns),
        noise=lambda draw: draw.uniform(noise),
    )


def simulation(model, chains, **settings):
    return Simulation(model, (jregen.Derandomized(),), KEY, chains, 0, None, None, **settings)


@pytest.fixture
def limit(monkeypatch):
    return lambda size: monkeypatch.setattr(_memory, "host_limit", lambda: size)


@pytest.mark.parametrize("large", [{"state": 5000}, {"noise": 500}, {"columns": 100}], ids=str)
def test_the_count_is_near_what_the_compiled_kernel_takes(large):
    run = simulation(chain(**large), 128)
    chains = jax.eval_shape(lambda: kernel.start(run.job, KEY, run.layout.indices()[0]))
    advance = jax.jit(lambda own: kernel.advance(run.job, own, word(0), word(99)))
    held = advance.lower(chains).compile().memory_analysis()
    each = kernel.footprint(run.job)
    counted = run.layout.lanes * (each.segment + 2 * (each.sums + each.state))
    taken = held.temp_size_in_bytes + held.argument_size_in_bytes + held.output_size_in_bytes
    assert taken <= counted < 4 * taken


def test_smaller_rounds_give_the_same_results(limit):
    model = chain(state=1000)
    simulate = functools.partial(jregen.simulate, model, steps=70, chains=50)
    sample = functools.partial(jregen.sample, model, key=KEY, steps=70, chains=50)
    roomy, paths = simulate(key=KEY), sample()
    limit(2e6)
    run = simulation(model, 50)
    run.fit_memory(keeps_states=False)
    assert len(run.layout.indices()) > 2
    assert_same(simulate(key=KEY), roomy)
    assert_same(simulate(key=KEY, progress=True), roomy)
    np.testing.assert_allclose(sample().values, paths.values, 1e-12)
    traced = jax.jit(lambda key: simulate(key=key)).lower(KEY).compile()
    assert traced.memory_analysis().temp_size_in_bytes < 2e6
    assert_same(traced(KEY), roomy)


@pytest.mark.parametrize(
    ("large", "settings", "message"),
    [
        ({"state": 10**6}, {"chains": 10**4, "progress": True}, r"80\.\d GB.*keeps few states"),
        ({"state": 10**9}, {}, "8,000,000,000 of state"),
        ({"noise": 10**6}, {"chains": 2}, "the noise"),
        ({"columns": 10**6}, {"chains": 4}, "the observable"),
    ],
)
def test_a_run_that_no_round_would_fit_is_refused(large, settings, message, limit):
    limit(10**9)
    with pytest.raises(ValueError, match=message) as caught:
        jregen.simulate(chain(**large), key=KEY, steps=10, **settings)
    assert "but this machine has 1.0 GB" in str(caught.value)


def test_a_stored_path_counts_its_state_too(limit):
    limit(10**9)
    with pytest.raises(ValueError, match=r"would take about 32\.0 GB"):
        jregen.sample(chain(state=10**9), key=KEY, steps=10)


def test_an_accelerator_is_held_to_its_own_memory(limit):
    stats = {"bytes_limit": 16 * 10**9}
    gpu = types.SimpleNamespace(
        platform="gpu", device_kind="Card", process_index=0, memory_stats=lambda: stats
    )
    layout, each = Layout(10**5, 10**5, 1, (gpu,)), Footprint(2000, 10**6, 4 * 10**6)
    fitted = functools.partial(within_memory, layout, each, traced=False, saves=False)
    limit(10**12)
    assert 900 < fitted(keeps_states=False).lanes <= 1000
    with pytest.raises(ValueError, match=r"100\.2 GB, but the Card has 16\.0 GB"):
        fitted(keeps_states=True)
    limit(10**8)
    with pytest.raises(ValueError, match=r"0\.2 GB, but this machine has 0\.1 GB"):
        fitted(keeps_states=False)


@pytest.mark.parametrize(
    ("method", "columns", "size"),
    [
        (jregen.Derandomized(covariance=True), 100_000, "100,000 column"),
        (jregen.Auto(covariance=True), 100_000, "100,000 column"),
        (jregen.Derandomized(lag=10**9), 1, "lag of 1,000,000,000"),
    ],
)
def test_sums_that_no_memory_holds_are_refused_by_every_driver(method, columns, size, limit):
    limit(20e9)
    values, weights = np.zeros((8, columns)), np.zeros(8)
    for call in (
        lambda: jregen.estimate(values, weights, method),
        lambda: jax.jit(jregen.estimate)(values, weights, method),
        lambda: jregen.summary([values], [weights], method),
        lambda: jregen.Accumulator(method).update(values, weights),
    ):
        with pytest.raises(ValueError, match=rf"{size}.* GB.*drop covariance=True"):
            call()
    with pytest.raises(ValueError, match=r" GB.*drop covariance=True"):
        jregen.simulate(chain(columns=columns), method, key=KEY, steps=8)
