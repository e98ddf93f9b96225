"""A call that silences its own warnings leaves those of every other thread alone."""

import concurrent.futures
import importlib
import itertools
import threading
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jregen
from jregen import diagnostics, models, plots, studies
from jregen._warnings import warn
from jregen.drivers._description import describe

pytestmark = pytest.mark.usefixtures("own_kernels")

KEY = jax.random.key(0)
DRAWS, WEIGHTS = np.linspace(0, 1, 200), np.ones(200)
PATIENCE = 120


class StoppedError(Exception):
    """Ends a call once it has shown what the test needs."""


def assert_only_the_worker_is_silent(call):
    """`call(pause)` runs in a worker, and reaches `pause` where it silences its warnings."""
    inside, released = threading.Event(), threading.Event()

    def pause(*_, **__):
        warn("from inside the call")
        inside.set()
        released.wait(PATIENCE)
        raise StoppedError

    def work():
        try:
            with pytest.raises(StoppedError):
                call(pause)
        finally:
            inside.set()
        warn("after the call")

    with warnings.catch_warnings(record=True, action="always") as caught:
        filters = list(warnings.filters)
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            worker = pool.submit(work)
            try:
                assert inside.wait(PATIENCE)
                assert warnings.filters == filters
                jregen.estimate(DRAWS[:3], WEIGHTS[:3])
            finally:
                released.set()
            worker.result()
    of_the_estimate, of_the_worker = caught
    assert of_the_estimate.category is jregen.ReliabilityWarning
    assert str(of_the_worker.message) == "after the call"


def derivative():
    def log_density(a, old, new):
        return -((new - a * old) ** 2) / 2

    return jregen.derivative(models.Autoregressive, 0.5, log_density, key=KEY, steps=100)


def study():
    settings = {"key": KEY, "steps": 50, "replications": 4, "progress": False}
    return studies.compare(models.TwoState(0.2), {"own": jregen.Standard()}, **settings)


CALLS = {
    "diagnostics._quantiles:estimate_path": lambda: diagnostics.quantile(DRAWS, WEIGHTS),
    "diagnostics._tavc_error:read_path": lambda: diagnostics.tavc_error(DRAWS, WEIGHTS),
    "drivers._derivative:simulate": derivative,
    "studies._experiment:simulate": study,
    "plots:cycles": lambda: plots.cycle_lengths(WEIGHTS, key=KEY),
}


@pytest.mark.parametrize("inner", CALLS)
def test_another_thread_keeps_its_warning(inner, monkeypatch):
    module, name = inner.split(":")

    def call(pause):
        monkeypatch.setattr(importlib.import_module(f"jregen.{module}"), name, pause)
        CALLS[inner]()

    assert_only_the_worker_is_silent(call)


def test_another_thread_keeps_its_warning_while_a_model_is_traced_again():
    def call(pause):
        traces = itertools.count()

        def step(state, key):
            if next(traces):
                pause()
            return jax.random.normal(key), 1.0

        describe(jregen.Chain(jax.random.normal, step), None)

    assert_only_the_worker_is_silent(call)


@pytest.mark.filterwarnings("error")
def test_tracing_a_step_that_promotes_ranks_gives_no_warning():
    model = jregen.Chain(lambda key: jnp.zeros((2, 3)), lambda x, key: (x + jnp.ones(3), 1.0))
    assert describe(model, None).row[0].values.shape == (6,)
