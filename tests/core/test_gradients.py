"""Derivatives of the results, against differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core.oracles import dense, random_path, short_paths

import jregen

pytestmark = [pytest.mark.usefixtures("unoptimised"), short_paths]


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-7), ("float32", 1e-4)])
def test_the_gradient_of_v_is_that_of_the_dense_form_at_weights_of_0_and_1_too(dtype, tolerance):
    path = np.stack(random_path(300, 1))
    assert {0, 1} <= set(path[1])
    found = jax.grad(lambda x: jregen.estimate(*x).tavc)(path.astype(dtype))
    # V is quadratic in each value and linear in each weight, so central differences are exact.
    steps = np.eye(600).reshape(600, 2, 300)
    exact = [(dense(*(path + step)) - dense(*(path - step))).item() / 2 for step in steps]
    np.testing.assert_allclose(found.ravel(), exact, atol=tolerance * np.abs(exact).max())


def test_the_gradient_passes_from_chunk_to_chunk():
    def chunked(x):
        sums = jregen.Accumulator().update(*x[:, :20]).update(*x[:, 20:23])
        return sums.update(*x[:, 23:]).result().tavc

    path = np.stack(random_path(40))
    path[1, 18:26] = 0.1, 0.2, 0.6, 1, 0.3, 0, 0.1, 0.2
    whole = jax.grad(lambda x: jregen.estimate(*x).tavc)(path)
    np.testing.assert_allclose(jax.grad(chunked)(path), whole, atol=1e-12)


def test_gradients_of_the_mean_and_the_error_under_vmap():
    paths = np.stack([random_path(40, seed) for seed in range(3)])
    mean, mcse = jax.jit(
        jax.vmap(jax.jacrev(lambda x: ((result := jregen.estimate(*x)).mean, result.mcse)))
    )(paths)
    np.testing.assert_allclose(mean, np.broadcast_to([[1 / 40], [0]], paths.shape), atol=1e-14)
    values, weights = paths[2]
    ends = [jregen.estimate(values + h * np.cos(values), weights).mcse for h in (1e-6, -1e-6)]
    np.testing.assert_allclose(mcse[2, 0] @ np.cos(values), (ends[0] - ends[1]) / 2e-6, 1e-6)


def test_simulate_has_forward_derivatives():
    @jax.jit
    def run(load):
        result = jregen.simulate(jregen.models.WaitingTimes(load), key=jax.random.key(0), steps=300)
        return jnp.stack([result.mean, result.tavc])

    differences = (run(0.5 + 1e-7) - run(0.5 - 1e-7)) / 2e-7
    np.testing.assert_allclose(jax.jacfwd(run)(0.5), differences, 1e-5)
