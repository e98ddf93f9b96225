"""The one quadratic form, by every route, against its definition."""

import functools
from itertools import pairwise

import jax
import numpy as np
import pytest
import scipy.stats
from core.oracles import EXACT, assert_same, dense, kernel, plain_scan, random_path, short_paths
from hypothesis import given, settings
from hypothesis import strategies as st

import jregen
from jregen import theory
from jregen.drivers import _stored as stored
from jregen.sums import _quadratic as scans
from jregen.sums._forms import Sum

pytestmark = [short_paths, pytest.mark.optimised, pytest.mark.usefixtures("own_kernels")]


def test_the_example_worked_by_hand():
    result = jregen.estimate([1, 4, 2, 7, 1], [0, 1 / 2, 1 / 4, 1, 1 / 5])
    assert (result.mean, result.draws) == (pytest.approx(3), 5)
    assert result.tavc == pytest.approx(56 / 25, rel=1e-13)
    assert result.dof == pytest.approx(3.053901, abs=5e-7)
    assert result.mcse == pytest.approx((56 / 25 / (1 - 197 / 500) / 5) ** 0.5, rel=1e-13)
    assert result.regenerations == pytest.approx(1.95)
    reach = scipy.stats.t.ppf(0.95, 2.053901) * result.mcse
    np.testing.assert_allclose(result.interval(0.9), (3 - reach, 3 + reach), 1e-6)


@pytest.mark.parametrize("n", [1, 2, 7, 31, 32, 33, 251, 1009, 2304, 2305])
def test_estimate_equals_the_dense_form(n):
    values, weights = random_path(n, n)
    result, matrix = jregen.estimate(values, weights), kernel(weights)
    np.testing.assert_allclose(result.tavc, dense(values, weights)[0, 0], **EXACT)
    np.testing.assert_allclose(result.dof, n**2 / (matrix**2).sum(), **EXACT)
    np.testing.assert_allclose(result.variance, values.var(), **EXACT)
    np.testing.assert_allclose(result.tavc_at(2.5), dense(values, weights, mean=2.5)[0, 0], **EXACT)


@pytest.mark.parametrize("extra", [-1, 0, 1])
@pytest.mark.parametrize("thinning", [1, 1e-4])
@pytest.mark.parametrize("edge", [128 * stored.PIECE, stored.CHUNK // 8, stored.CHUNK])
def test_paths_that_end_near_the_edge_of_a_group_of_pieces(edge, extra, thinning):
    values, weights = random_path(edge + extra)
    result = jregen.estimate(values, thinning * weights)
    np.testing.assert_allclose(result.tavc, plain_scan(values, thinning * weights), **EXACT)
    np.testing.assert_allclose(result.mean, values.mean(), rtol=1e-13)
    assert result.draws == len(values)


def test_a_long_path_does_not_depend_on_where_it_lies_in_memory():
    values, weights = random_path(2**21 + 12_345)
    weights *= 1e-3
    result = jregen.estimate(values, weights)
    np.testing.assert_allclose(result.tavc, plain_scan(values, weights), **EXACT)
    assert result.draws == len(values)
    for offset in (1, 6):
        moved = np.append(np.zeros(offset), values)[offset:], np.repeat(weights, 2)[::2]
        assert_same(jregen.estimate(*moved), result, rtol=0)
    assert_same(jax.jit(jregen.estimate)(values, weights), result)


def steps(values, weights):
    column = np.reshape(values, (-1, 1, 1))
    return [
        (Sum(x, np.ones_like(x)), w) for x, w in zip(column, weights[:, None, None], strict=True)
    ]


@settings(max_examples=8)
@given(st.integers(0, 2**31), st.sets(st.integers(1, 11), max_size=4), st.integers(0, 4))
def test_both_steps_and_any_split_into_merged_pieces_agree(seed, cuts, earlier):
    values, weights = random_path(12, seed)
    rows, zero = steps(values - values.mean(), weights), Sum(np.zeros((1, 1)), np.zeros((1, 1)))
    nothing, ends = scans.Stretch.empty(zero, False), [0, *sorted(cuts), 12]

    def forward(some):
        start = scans.Prefix.after(nothing)
        return functools.reduce(lambda at, row: scans.add(at, *row), some, start).added_to(nothing)

    def reverse(some):
        start = scans.Suffix.empty(zero, False)
        return functools.reduce(lambda at, row: scans.prepend(at, *row), some[::-1], start).piece()

    ends = ends[min(earlier, len(cuts)) :]
    before, pieces = forward(rows[: ends[0]]), [reverse(rows[a:b]) for a, b in pairwise(ends)]
    added = scans.merge(*jax.device_get((before, jax.tree.map(lambda *x: np.stack(x), *pieces))))
    np.testing.assert_allclose((before.tail + added.tail).d, kernel(weights)[-1].sum(), **EXACT)
    for form in (forward(rows).form, reverse(rows).form, before.form + added.form):
        np.testing.assert_allclose(form.xx / 12, dense(values, weights), **EXACT)
        np.testing.assert_allclose(form.dd, kernel(weights).sum(), **EXACT)


def test_the_reports_algorithms_give_the_same_number():
    values, weights = random_path(60)
    weights = np.minimum(weights, 0.9)
    points = np.append(values, values.mean()), np.append(weights, 0)
    for algorithm in (theory.algorithm_1, theory.algorithm_2):
        np.testing.assert_allclose(jregen.estimate(values, weights).tavc, algorithm(*points), 1e-9)


def test_covariance_with_durations():
    (values, weights), durations = random_path(700, columns=[3]), random_path(700, 1)[1] * 40
    method = jregen.Derandomized(covariance=True)
    result = jregen.estimate(values, weights, method, durations=durations)
    expected = dense(values, weights, durations)
    np.testing.assert_allclose(result.covariance, expected, **EXACT)
    np.testing.assert_allclose(result.tavc, np.diag(expected), **EXACT)
    np.testing.assert_allclose(result.mean, np.average(values, 0, durations), **EXACT)
    np.testing.assert_allclose(result.time, durations.sum(), **EXACT)


def test_batch_means_and_one_atom_of_several():
    values, weights = random_path(203)
    atoms = np.arange(203) % 3
    methods = jregen.BatchMeans(10), jregen.Derandomized(atom=2)
    batches, third = jregen.estimate(values, weights, methods, atoms=atoms)
    sums = np.add.reduceat(values - values.mean(), np.arange(0, 203, 10))
    np.testing.assert_allclose(batches.tavc, (sums**2).sum() / 203, **EXACT)
    np.testing.assert_allclose(third.tavc, dense(values, weights * (atoms == 2))[0, 0], **EXACT)


def test_pooling_adds_the_forms_at_the_grand_mean():
    paths = [random_path(n, n) for n in (5, 100, 241)]
    mean = np.concatenate([values for values, _ in paths]).mean()
    expected = sum(len(path[0]) * dense(*path, mean=mean)[0, 0] for path in paths) / 346
    parts = [jregen.estimate(*path) for path in paths]
    for pooled in (jregen.pool(parts), jregen.pool([jregen.pool(parts[:2]), parts[2]])):
        np.testing.assert_allclose([pooled.mean, pooled.tavc], [mean, expected], **EXACT)
        assert pooled.draws == 346


def test_the_ratio_form_uses_complete_cycles_only():
    found = jregen.cycles([9, 1, 4, 2, 7, 1, 9], [0, 1, 0, 1, 1, 0, 1])
    assert (found.starts.tolist(), found.sums.tolist()) == ([1, 3, 4], [5, 2, 8])
    assert (found.lengths.tolist(), found.mean) == ([2, 1, 2], 3)
    assert found.tavc == pytest.approx((1 + 1 + 4) / 5)


def test_chunks_give_the_whole_paths_estimate_and_a_bad_one_loses_nothing():
    (values, weights), key = random_path(600), jax.random.key(3)
    methods = [jregen.Standard(), jregen.BatchMeans(7)]
    sums = jregen.Accumulator(methods, key=key)
    for part in np.split(np.arange(600), [1, 2, 200, 233, 480]):
        sums = sums.update(values[part], weights[part])
        with pytest.raises(ValueError, match="row 1"):
            sums.update([0, np.nan], [1, 1])
    whole = jregen.estimate(values, weights, methods, key=key)
    for chunked, expected in zip(sums.result(), whole, strict=True):
        assert_same(chunked, expected)


@pytest.mark.usefixtures("unoptimised")
def test_an_accumulator_can_be_carried_through_a_scan():
    values, weights = random_path(633)
    sums = jregen.Accumulator().update(values[:3], weights[:3])
    chunks = values[3:].reshape(90, 7), weights[3:].reshape(90, 7)
    sums, _ = jax.lax.scan(lambda own, chunk: (own.update(*chunk), None), sums, chunks)
    whole = jregen.estimate(values, weights)
    assert_same(sums.result(), whole)
    np.testing.assert_allclose(sums.result().interval(), whole.interval(), 1e-10)


@pytest.mark.parametrize("n", [1000, 2**18 + 5000])
@pytest.mark.parametrize("on_a_cpu", [True, False])
def test_a_path_on_a_device_is_read_there(n, on_a_cpu, monkeypatch):
    path = random_path(n, 0)
    expected, placed = jregen.estimate(*path), jax.device_put(path)
    if not on_a_cpu:  # The route of an accelerator, whose arrays NumPy cannot view.
        monkeypatch.setattr(stored, "is_on_host", lambda array: False)
    with jax.transfer_guard("disallow"):
        found = jregen.estimate(*placed)
    assert_same(found, expected)
