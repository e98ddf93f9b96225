"""Input that is bad gets an error that names it; input that is only odd gets the right answer."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.signal
from core.oracles import assert_same, plain_scan, random_path, short_paths

import jregen
from jregen import ReliabilityWarning, Status

VALUES, WEIGHTS = random_path(2000)
UNBOUNDED = (-np.inf, np.inf)


def spoiled(array, number, place=17):
    copy = np.array(array)
    copy[place] = number
    return copy


@pytest.mark.parametrize(
    ("values", "weights", "message"),
    [
        (VALUES, spoiled(WEIGHTS, 1.01), r"outside \[0, 1\].*1.01 at row 17"),
        (VALUES, spoiled(WEIGHTS, -1e-9, 1999), "at row 1999"),
        (VALUES, spoiled(WEIGHTS, np.nan), "weight nan at row 17"),
        (spoiled(VALUES, np.nan), WEIGHTS, "value nan at row 17"),
        (spoiled(VALUES, -np.inf, 0), WEIGHTS, "value -inf at row 0"),
        (np.ma.masked_greater(VALUES, 5), WEIGHTS, "NaN"),
        (pd.Series([1, None, 2], dtype="Int64"), [1, 1, 1], "NaN|missing"),
        (np.c_[VALUES, spoiled(VALUES, np.inf)], WEIGHTS, "row 17, column 1"),
        (VALUES, WEIGHTS[1:], "Mismatched lengths"),
        ([], [], "empty"),
        (VALUES + 1j, WEIGHTS, "real numbers"),
        (["a", "b"], [1, 1], "real numbers"),
        ([[1, 2], [3]], [1, 1], "jregen.pool"),
        (VALUES.reshape(4, 500), WEIGHTS.reshape(4, 500), "vmap"),
        (VALUES.reshape(4, 500), WEIGHTS[:500], "vmap"),
    ],
)
def test_bad_paths(values, weights, message):
    with pytest.raises(ValueError, match=message):
        jregen.estimate(values, weights)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jregen.estimate(VALUES, WEIGHTS, jregen.Standard()), "needs a key"),
        (lambda: jregen.estimate(VALUES, None, jregen.Derandomized()), "needs weights.*Auto"),
        (lambda: jregen.estimate(VALUES, WEIGHTS, jregen.Standard(), key=0), "one JAX key"),
        (lambda: jregen.estimate(VALUES, WEIGHTS, jregen.Standard), "must be a method"),
        (lambda: jregen.estimate(VALUES, WEIGHTS, jregen.MultiAtom(2)), "atoms="),
        (lambda: jregen.estimate(VALUES, WEIGHTS, durations=-WEIGHTS), "Durations"),
        (lambda: jregen.estimate(VALUES, WEIGHTS, durations=0 * WEIGHTS), "Durations"),
        (lambda: jregen.estimate(VALUES, WEIGHTS).interval(95), "between 0 and 1"),
        (lambda: jregen.estimate(VALUES, WEIGHTS).pool(), "no axis of chains"),
        (lambda: jregen.pool([]), "one or more"),
        (lambda: jregen.Rerandomized(1.5), "between 0 and 1"),
        (lambda: jregen.BatchMeans(0), "at least 1"),
        (lambda: jregen.Derandomized(lag=0), "at least 1"),
        (lambda: jregen.Accumulator().result(), "No draws"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_under_vmap_a_fault_spoils_only_its_own_path_and_column():
    values = np.random.default_rng(0).normal(size=(150, 333, 2))
    weights = np.full((150, 333), 0.7)
    expected = np.array(jax.vmap(jregen.estimate)(values, weights).status)
    assert np.count_nonzero(expected) <= 3  # false alarms, at about 2e-3 each
    values[140, 5, 1], weights[2, 300] = np.nan, 2
    results = jax.vmap(jregen.estimate)(values, weights)
    expected[140, 1], expected[2] = Status.BAD_VALUES, Status.BAD_WEIGHTS
    np.testing.assert_array_equal(results.status, expected)
    plain = [
        [plain_scan(column, w) for column in x.T] for x, w in zip(values, weights, strict=True)
    ]
    is_fault = np.isin(expected, [Status.BAD_VALUES, Status.BAD_WEIGHTS])
    np.testing.assert_allclose(results.tavc, np.where(is_fault, np.nan, plain), 1e-10)
    with pytest.raises(ValueError, match="chain 140, column 1"):
        results.pool()


@pytest.mark.parametrize(
    ("values", "weights", "status"),
    [
        (np.full(2000, 0.1), WEIGHTS, Status.CONSTANT),
        (np.zeros(2000), WEIGHTS, Status.CONSTANT),
        (VALUES, np.zeros(2000), Status.FEW_REGENERATIONS),
        (VALUES, np.full(2000, 1e-300), Status.FEW_REGENERATIONS),
        *((VALUES[:n], np.ones(n), Status.TOO_SHORT) for n in (1, 2, 3)),
    ],
)
def test_no_information_gives_no_confident_interval(values, weights, status):
    with pytest.warns(ReliabilityWarning, match=status.message[:20]) as caught:
        result = jregen.estimate(values, weights)
    assert caught[0].filename == __file__
    assert (result.status, result.reliable, result.interval()) == (status, False, UNBOUNDED)
    assert result.mean == pytest.approx(values.mean())
    assert status.name.lower() in repr(result)


@short_paths
@pytest.mark.parametrize(
    ("other", "status"),
    [(np.full(2000, 3.0), Status.FROZEN_CHAIN), (VALUES[::-1] + 1, Status.CHAINS_DISAGREE)],
)
def test_an_odd_chain_among_several_is_flagged(other, status):
    parts = [jregen.estimate(random_path(2000, seed)[0], WEIGHTS) for seed in range(3)]
    assert jregen.pool(parts).reliable
    with pytest.warns(ReliabilityWarning):
        pooled = jregen.pool([*parts, jregen.estimate(other, WEIGHTS)])
    assert pooled.status == status
    assert pooled.mcse > 0.2


@pytest.mark.parametrize(
    ("dtype", "scale"),
    [(np.float64, 10.0**power) for power in (-300, -20, 20, 307)]
    + [(np.float32, 10.0**power) for power in (-30, -20, 20, 37)],
)
@short_paths
def test_scale_changes_only_the_standard_error(dtype, scale):
    base = jregen.estimate(VALUES, WEIGHTS)
    result = jregen.estimate((VALUES * scale).astype(dtype), WEIGHTS.astype(dtype))
    holds_tavc = 2 * abs(np.log10(scale)) < np.log10(np.finfo(dtype).max)
    assert result.status == (Status.OK if holds_tavc else Status.LOW_PRECISION)
    found = [result.ess, float(result.mcse) / scale, float(result.mean) / scale]
    np.testing.assert_allclose(found, [base.ess, base.mcse, base.mean], 1e3 * np.finfo(dtype).eps)


def test_an_offset_changes_nothing():
    exact = (VALUES + 1e9) - 1e9
    moved, base = jregen.estimate(exact + 1e9, WEIGHTS), jregen.estimate(exact, WEIGHTS)
    np.testing.assert_allclose([moved.tavc, moved.ess], [base.tavc, base.ess], 1e-10)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_wild_first_draw_causes_no_cancellation(dtype):
    values, weights = (part.astype(dtype) for part in random_path(100_000))
    values[0] = 1e7
    expected = plain_scan(values.astype(float), weights.astype(float))
    with pytest.warns(ReliabilityWarning, match="Drop the start"):
        result = jregen.estimate(values, weights)
    np.testing.assert_allclose(result.tavc, expected, 1e3 * np.finfo(dtype).eps)


@pytest.mark.parametrize("kind", [bool, np.int8, np.uint8, np.float16, list, pd.Series])
def test_any_container_or_small_type_counts_as_floats(kind):
    columns = 1.0 * (VALUES > 3), 1.0 * (WEIGHTS > 0.5), 1.0 * (np.arange(2000) % 2)
    given = [kind(x) if kind in (list, pd.Series) else x.astype(kind) for x in columns]
    result, expected = (jregen.estimate(x, w, atoms=atoms) for x, w, atoms in (given, columns))
    assert_same(result, expected, rtol=1e-5 if kind is np.float16 else 1e-12)


def test_negative_correlation_gives_an_ess_above_n():
    path = jregen.sample(jregen.models.Autoregressive(-0.9), key=jax.random.key(0), steps=50_000)
    assert jregen.estimate(path.values, path.weights).ess == pytest.approx(19 * 50_000, rel=0.3)
    with pytest.warns(ReliabilityWarning, match="estimated as zero"):
        result = jregen.estimate(np.arange(2000) % 2, 1 - np.arange(2000) % 2)
    assert (result.tavc, result.ess, result.interval()) == (0, np.inf, UNBOUNDED)


def test_a_column_is_the_same_alone_or_beside_others():
    with pytest.warns(ReliabilityWarning, match="column 1"):
        both = jregen.estimate(np.c_[VALUES, np.full(2000, 1e200)], WEIGHTS)
    alone = jregen.estimate(VALUES, WEIGHTS)
    np.testing.assert_allclose([both.tavc[0], both.mcse[0]], [alone.tavc, alone.mcse], 1e-12)
    assert both.reliable.tolist() == [True, False]


@short_paths
@pytest.mark.optimised
def test_float32_keeps_a_tiny_weight_over_millions_of_draws():
    normals = np.random.default_rng(0).normal(size=2**23)
    values = scipy.signal.lfilter([1], [1, -0.5], normals).astype(np.float32)
    weights = np.full(2**23, 1e-6, np.float32)
    centred = values.astype(float) - values.mean(dtype=float)
    discounted = scipy.signal.lfilter([1], [1, float(weights[0]) - 1], centred)
    with jax.enable_x64(False):
        result = jregen.estimate(values, weights)
    assert result.tavc.dtype == np.float32
    np.testing.assert_allclose(result.tavc, centred @ (2 * discounted - centred) / 2**23, 1e-3)


@short_paths
@pytest.mark.optimised
def test_float32_keeps_a_tiny_weight_over_many_small_chunks():
    values = 1000 + np.random.default_rng(0).normal(size=2**20).astype(np.float32)
    weights = np.full(2**20, 1e-6, np.float32)
    chunks = values.reshape(-1, 8), weights.reshape(-1, 8)
    with jax.enable_x64(False):
        sums = jregen.Accumulator().update(values[:8], weights[:8])
        later = [chunk[1:] for chunk in chunks]
        result = jax.lax.scan(lambda own, x: (own.update(*x), None), sums, later)[0].result()
    wide = jregen.estimate(values.astype(float), weights.astype(float))
    np.testing.assert_allclose([result.tavc, result.dof], [wide.tavc, wide.dof], 1e-4)


def test_float64_input_is_never_narrowed_silently():
    with jax.enable_x64(False):
        result = jregen.estimate(VALUES + 1e9, WEIGHTS)
        both = jregen.pool([result, jregen.estimate(VALUES[::-1] + 1e9, WEIGHTS)])
        assert result.tavc.dtype == both.tavc.dtype == np.float64
        with pytest.warns(UserWarning, match="rounded from float64"):
            jax.eval_shape(lambda weights: jregen.estimate(VALUES, weights), WEIGHTS)
    np.testing.assert_allclose(result.tavc, plain_scan(VALUES, WEIGHTS), 1e-6)


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_the_interval_is_the_same_under_jit(level):
    for n in (9, 40, 2000):
        with pytest.warns(ReliabilityWarning) if n < 100 else np.errstate():
            result = jregen.estimate(VALUES[:n], WEIGHTS[:n])
        np.testing.assert_allclose(TRACED_INTERVAL(result, level), result.interval(level), 1e-8)


TRACED_INTERVAL = jax.jit(jregen.Estimate.interval)


@pytest.mark.parametrize("bad", [np.nan, -np.inf, -3.0])
def test_a_bad_weight_spares_the_pieces_of_a_neighbouring_path(bad):
    values, weights = random_path(2 * 2**13)
    values, weights = values.reshape(2, -1), 1e-2 * weights.reshape(2, -1)
    weights[0, 5::128] = bad
    found = jax.vmap(jregen.estimate)(values, weights)
    assert found.status[0] == Status.BAD_WEIGHTS
    np.testing.assert_allclose(found.tavc[1], jregen.estimate(values[1], weights[1]).tavc, 1e-10)
