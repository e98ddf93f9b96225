"""Weights s(x) ν(y) / p(x, y) need not be chances."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from core.oracles import EXACT, assert_mean, assert_same, dense, plain_scan, short_paths

import jregen
from jregen import Status, diagnostics

pytestmark = pytest.mark.usefixtures("unoptimised")

KEY = jax.random.key(0)
P = np.array([[0.6, 0.3, 0.1], [0.2, 0.5, 0.3], [0.1, 0.2, 0.7]])
F = np.array([0.0, 1.0, 3.0])
S, NU = np.array([0.5, 1.0, 0.6]), np.array([0.3, 0.4, 0.3])
W = np.outer(S, NU) / P
PI = np.linalg.solve(np.eye(3) - P.T + 1, np.ones(3))
G = F - PI @ F
TAVC = PI @ (G * (2 * np.linalg.solve(np.eye(3) - P + PI, G) - G))


def mean_of_v(n):
    """At the true mean, from a stationary start: the discounted lags of R = P − s ν."""
    total, later = PI @ G**2, G
    for lag in range(1, n):
        later = (P - np.outer(S, NU)) @ later
        total += 2 * (1 - lag / n) * PI @ (G * later)
    return total


def heavy_path(n, seed=0, dtype=np.float64):
    """Long runs of small weights, so that a negative discount lasts across many pieces."""
    random = np.random.default_rng(seed)
    weights = random.choice([0, 1e-4, 1.9, 2.3, 1.5], n, p=[0.5, 0.494, 0.003, 0.001, 0.002])
    weights[[n // 3, n // 2]] = 1.8, 2
    return (3 + random.normal(size=n)).astype(dtype), weights.astype(dtype)


@pytest.fixture(scope="module")
def paths():
    model = jregen.FiniteChain(P).model()
    states = np.asarray(jregen.sample(model, key=KEY, steps=5001, chains=64).atoms)
    return F[states[:, 1:]], W[states[:, :-1], states[:, 1:]], states[:, 1:]


def test_the_mean_of_v_over_every_path_tends_to_tavc():
    assert (W > 1).sum() == 4
    states = np.array([*itertools.product(range(3), repeat=7)])
    old, new = np.roll(states, 1, axis=1), states
    chances = PI[states[:, 0]] * P[old, new][:, 1:].prod(1)

    def v(values, weights):
        return jregen.estimate(values, weights, bounded=False).tavc_at(PI @ F)

    assert chances @ jax.vmap(v)(F[states], W[old, new]) == pytest.approx(mean_of_v(7), rel=1e-10)
    gaps = [n * (mean_of_v(n) - TAVC) for n in (100, 10_000)]  # The bias is of order 1 / n.
    assert gaps[1] == pytest.approx(gaps[0], rel=1e-6)


@pytest.mark.parametrize("method", [jregen.Derandomized(), jregen.MultiAtom(2), jregen.Auto()])
def test_long_paths_find_tavc(method, paths):
    values, weights, states = paths
    atoms = (states == 2) * isinstance(method, jregen.MultiAtom)

    def v(values, weights, atoms):
        return jregen.estimate(values, weights, method, atoms=atoms, bounded=False)

    runs = jax.vmap(v)(values, weights, atoms)
    assert_mean(runs.tavc, TAVC, bias=0.002 * TAVC)
    assert runs.reliable.mean() > 0.95
    assert "spectral" not in runs.method


@short_paths
@pytest.mark.parametrize("n", [5, 127, 129, 700])
@pytest.mark.parametrize("method", [jregen.Derandomized, lambda **x: jregen.MultiAtom(1, **x)])
def test_v_is_the_quadratic_form(n, method):
    values, weights = heavy_path(n, seed=n)
    values, durations = np.column_stack([values, values[::-1]]), 1 + np.arange(n) % 3
    given = {"method": method(covariance=True), "durations": durations, "bounded": False}
    found = jregen.estimate(values, weights, **given)
    np.testing.assert_allclose(found.covariance, dense(values, weights, durations), **EXACT)


@short_paths
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-9), (np.float32, 1e-3)])
def test_the_merge_carries_the_sign(dtype, rtol):
    values, weights = heavy_path(40_000, dtype=dtype)
    expected = plain_scan(values.astype(float), weights.astype(float))
    assert abs(expected / plain_scan(values, np.minimum(weights, 2 - weights)) - 1) > 10 * rtol
    sums = jregen.Accumulator(bounded=False)
    for part in np.array_split(np.arange(len(values)), 41):
        sums = sums.update(values[part], weights[part])
    found = [
        jregen.estimate(values, weights, bounded=False),
        jax.jit(lambda *path: jregen.estimate(*path, bounded=False))(values, weights),
        jregen.summary(values, weights, jregen.Derandomized(), bounded=False),
        jregen.estimate(values, weights, jregen.MultiAtom(1), bounded=False),
        sums.result(),
    ]
    np.testing.assert_allclose([x.tavc for x in found], expected, rtol)


@short_paths
def test_the_signed_merge_has_its_derivative():
    values, weights = heavy_path(600)
    slope = jax.grad(lambda c: jregen.estimate(values, c * weights, bounded=False).tavc)(1.0)
    rise = plain_scan(values, 1.000001 * weights) - plain_scan(values, 0.999999 * weights)
    assert slope == pytest.approx(rise / 2e-6, rel=1e-5)


def test_ordinary_weights_give_the_same_either_way(paths):
    values, weights = paths[0][0], paths[1][0] / W.max()
    assert_same(jregen.estimate(values, weights), jregen.estimate(values, weights, bounded=False))


@pytest.mark.parametrize("method", [jregen.Derandomized(), jregen.MultiAtom(1)])
def test_a_negative_v_has_its_status(method):
    values, weights = np.repeat([1.0, -1, 1, -1], 2), np.array([1, 2.4] * 4)
    with pytest.warns(jregen.ReliabilityWarning, match="negative"):
        found = jregen.estimate(values, weights, method, bounded=False)
    assert found.tavc == pytest.approx(-0.4)
    assert (found.status, found.mcse) == (Status.NEGATIVE_VARIANCE, np.inf)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("weight", [2, 2.01, 3, 1e30])
def test_discounts_that_last_have_their_status(weight, dtype):
    values = np.random.default_rng(0).normal(size=3000).astype(dtype)
    weights, methods = np.full(3000, weight, dtype), [jregen.Derandomized(), jregen.MultiAtom(1)]
    with pytest.warns(jregen.ReliabilityWarning, match="do not die out"):
        *own, auto = jregen.estimate(values, weights, [*methods, jregen.Auto()], bounded=False)
    for found in own:
        assert found.status == Status.LASTING_DISCOUNTS
        assert found.mean == pytest.approx(values.mean(), rel=1e-4)
        assert found.interval()[0] < found.mean
    assert auto.reason == "the weights fail their check"
    assert auto.reliable
    np.testing.assert_allclose(auto.tavc, jregen.estimate(values).tavc, 1e-4)


def test_one_burst_of_large_weights_marks_its_own_replication(paths):
    values, weights = paths[0][:3], paths[1][:3].copy()
    weights[1, 2000:2008] = 4
    runs = jax.vmap(lambda *path: jregen.estimate(*path, bounded=False))(values, weights)
    assert runs.status.tolist() == [Status.OK, Status.LASTING_DISCOUNTS, Status.OK]


def frame_summary(values, weights, **settings):
    frame = pd.DataFrame({"f": values, "w": weights})
    return jregen.summary(frame, "w", jregen.Derandomized(), **settings)


def accumulated(values, weights, **settings):
    return jregen.Accumulator(**settings).update(values, weights).result()


def running_mean(values, weights, **settings):
    from matplotlib.figure import Figure

    return jregen.plots.running_mean(values, weights, points=2, ax=Figure().subplots(), **settings)


@pytest.mark.parametrize(
    "function",
    [
        jregen.estimate,
        jregen.summary,
        frame_summary,
        accumulated,
        diagnostics.tavc_error,
        lambda values, weights, **x: diagnostics.quantile(values, weights, 0.4, **x),
        running_mean,
    ],
)
def test_only_unbounded_weights_may_exceed_1(function, paths):
    values, weights = paths[0][0], paths[1][0].copy()
    assert function(values, weights, bounded=False) is not None
    with pytest.raises(ValueError, match=r"weight 1\.|outside \[0, 1\]"):
        function(values, weights)
    with pytest.raises(ValueError, match="bounded must be True or False"):
        function(values, weights, bounded="no")
    for bad in (-0.5, np.inf, np.nan):
        weights[7] = bad
        with pytest.raises(ValueError, match=f"{bad}|missing|finite|no number|empty"):
            function(values, weights, bounded=False)


def test_the_error_bar_of_v_allows_for_signs(paths):
    values, weights, _ = paths
    errors = jax.vmap(lambda *path: diagnostics.tavc_error(*path, bounded=False))(values, weights)
    np.testing.assert_allclose(np.sqrt(np.mean(errors.mcse**2)), errors.value.std(), 0.4)


def test_the_weight_check_passes_factors_and_fails_other_weights(paths):
    values, weights = paths[0][:8].ravel(), paths[1][:8].ravel()
    assert diagnostics.check_stored_weights(values, weights, bounded=False)
    assert "out of range" in diagnostics.check_stored_weights(values, weights).message
    assert "depends" in diagnostics.check_stored_weights(values, weights**2, bounded=False).message


@pytest.mark.parametrize(
    "method",
    [
        jregen.Standard(),
        jregen.Rerandomized(0.5),
        jregen.Permuted(0, 1),
        jregen.methods.SecondMoment(0),
        jregen.methods.HittingReward(0),
    ],
)
def test_methods_with_coins_refuse_unbounded_weights(method):
    match = f"{type(method).__name__} needs true regenerations.*Use MultiAtom"
    with pytest.raises(ValueError, match=match):
        jregen.estimate(jnp.arange(9.0), jnp.ones(9), method, key=KEY, bounded=False)
    with pytest.raises(ValueError, match=match):
        jregen.Accumulator(method, key=KEY, bounded=False)
