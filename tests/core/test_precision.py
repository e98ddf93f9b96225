"""An answer that its floating-point type cannot hold is marked, and one that it can is right."""

import jax
import numpy as np
import pytest
from core.oracles import short_paths

import jregen
from jregen import Status, models

pytestmark = [pytest.mark.usefixtures("unoptimised"), short_paths]

NOISE = np.random.default_rng(4).normal(size=20_000)


@pytest.mark.parametrize(
    ("dtype", "offset", "scale", "holds"),
    [
        (np.float32, 1e3, 0.1, True),
        (np.float32, 1e5, 0.1, False),
        (np.float32, 0, 1e-17, True),
        (np.float32, 0, 1e-21, False),
        (np.float32, 0, 1e-25, False),
        (np.float32, 0, 1e18, True),
        (np.float32, 0, 1e25, False),
        (np.float64, 1e5, 0.1, True),
        (np.float64, 1e15, 1, False),
        (np.float64, 0, 1e-170, False),
    ],
)
def test_it_is_right_or_marked_on_every_route(dtype, offset, scale, holds):
    values = (offset + scale * NOISE).astype(dtype)
    halves = [jregen.estimate(half) for half in values.reshape(2, -1)]
    for found in (jregen.estimate(values), traced(values), jregen.pool(halves)):
        assert found.status == (Status.OK if holds else Status.LOW_PRECISION)
        low, high = found.interval()
        assert low < values.mean(dtype=np.float64) < high
        assert not holds or abs(found.tavc / scale**2 - 1) < 0.1


traced = jax.jit(jregen.estimate)


def test_a_function_of_means_can_lose_what_the_means_hold():
    means = jregen.estimate(np.float32(NOISE))
    assert means.reliable
    shifted = jregen.diagnostics.function_of_means(means, lambda x: x + np.float32(1e6))
    assert shifted.status == Status.LOW_PRECISION


def test_a_live_run_in_float32_is_marked():
    with jax.enable_x64(False):
        found = jregen.simulate(
            models.TwoState(0.5),
            key=jax.random.key(0),
            steps=20_000,
            observe=lambda x: {"far": x + 1e6, "near": x, "tiny": 1e-25 * x},
        )
    assert found.status.tolist() == [Status.LOW_PRECISION, Status.OK, Status.LOW_PRECISION]
