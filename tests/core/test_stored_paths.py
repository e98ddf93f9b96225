"""The one loop over a stored path: its shared sums, its windows, its chunks and its devices."""

import logging

import jax
import numpy as np
import pytest
from core.oracles import EXACT, assert_same, plain_scan, random_path, short_paths

import jregen
from jregen import Status, methods
from jregen.drivers import _stored, _windows
from jregen.drivers._running import CHANGES_SEEN
from jregen.drivers._windows import CHUNK, WINDOW
from jregen.sums._blocks import block_length
from jregen.sums._stored import PIECE

pytestmark = [short_paths, pytest.mark.usefixtures("own_kernels")]
KEY = jax.random.key(0)


def sticky_path(n):
    """Two columns that often stay where they are, with weights and durations."""
    random = np.random.default_rng(n)
    values = 1e6 + (random.normal(size=(n, 2)) * (random.random((n, 2)) < 0.6)).cumsum(0)
    return values, random.random(n), random.exponential(size=n)


def assert_shared_sums(result, values, durations):
    """The moments, changes and blocks are those of their definitions."""
    sums, centring = result._statistics.sums, result._statistics.centring
    time = np.ones(len(values)) if durations is None else durations
    mean = values[0] + np.average(values - values[0], 0, time)
    np.testing.assert_allclose(result.mean, mean, 1e-14)
    np.testing.assert_allclose(result.variance, np.average((values - mean) ** 2, 0, time), 1e-9)
    changes = (values[1:] != values[:-1]).sum(0)
    np.testing.assert_array_equal(sums.changes[:, 0], CHANGES_SEEN * changes)
    starts = np.arange(0, len(values), block_length(len(values)))
    deviations = values - 2 * centring.half_shift[:, 0]
    found = (2 * sums.blocks.x * centring.unit * centring.tick)[: len(starts), :, 0]
    expected = np.add.reduceat(deviations * time[:, None], starts)
    np.testing.assert_allclose(found, expected, 1e-9, 1e-6)


@pytest.mark.parametrize("n", [5, 129, 257, 4096, 4097, 8193, WINDOW // 2 + 77])
@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize(
    "method", [methods.Derandomized(), methods.BatchMeans(7)], ids=["loop", "no loop"]
)
def test_the_shared_sums_are_those_of_their_definitions(n, timed, method):
    values, weights, durations = sticky_path(n)
    durations = durations if timed else None
    result = jregen.estimate(values, weights, method, durations=durations)
    assert_shared_sums(result, values, durations)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("n", [3, 1001, 9001])
def test_so_they_are_under_vmap(n):
    values, weights, durations = sticky_path(n)
    mapped = jax.vmap(lambda own: jregen.estimate(own, weights, durations=durations))
    assert_shared_sums(mapped(np.stack([-values, values]))[1], values, durations)


@pytest.mark.parametrize("first", [5000, 40 * PIECE])
def test_a_later_chunk_fills_its_blocks_wherever_it_begins(first):
    values, weights, _ = sticky_path(20_000)
    values[first] = values[first - 1]  # The move between two chunks is not searched for a change.
    sums = jregen.Accumulator().update(values[:first], weights[:first])
    assert_shared_sums(sums.update(values[first:], weights[first:]).result(), values, None)


@pytest.fixture
def places(monkeypatch):
    """The device of each window, on paths of a few windows."""
    found, scan = [], _windows._scan

    def watched(*given):
        sums = scan(*given)
        found.extend(jax.tree.leaves(sums)[0].devices())
        return sums

    monkeypatch.setattr(_windows, "_scan", watched)
    monkeypatch.setattr(_windows, "_LEAST_SHARE", WINDOW)
    return found


def test_the_devices_take_a_long_path_in_turn_and_change_no_bit(places):
    first, second = jax.devices()
    values, weights = random_path(CHUNK + WINDOW + 5)
    weights *= 1e-4
    p = jax.numpy.asarray(0.5)
    method = [methods.Derandomized(), jax.tree.map(lambda _: p, methods.Rerandomized(0.5))]
    with jax.transfer_guard_device_to_device("disallow"):
        shared = jregen.estimate(values, weights, method, key=KEY)
    assert places == [first, second] * 5
    np.testing.assert_allclose(shared[0].tavc, plain_scan(values, weights), **EXACT)
    with jax.default_device(first):
        alone = jregen.estimate(values, weights, method, key=KEY)
    assert places[10:] == [first] * 10
    for one, other in zip(shared, alone, strict=True):
        assert_same(one, other, rtol=0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_windows_are_read_in_place_wherever_the_path_lies_in_memory(dtype):
    path = [x.astype(dtype) for x in random_path(3 * WINDOW + 7)]
    expected = jregen.estimate(*path)
    np.testing.assert_allclose(expected.tavc, plain_scan(*(x.astype(float) for x in path)), 1e-5)
    for shift in range(16):
        # NaN lies on either side, and values and weights are out of line with each other.
        values = np.pad(path[0], (shift, 16), constant_values=np.nan)[shift:-16]
        weights = np.pad(path[1], (3 * shift, 16), constant_values=np.nan)[3 * shift : -16]
        assert_same(jregen.estimate(values, weights), expected, rtol=0)
        window = _windows._aligned(values[None], WINDOW, WINDOW)
        assert np.shares_memory(window.numbers, values)
        assert window.numbers.ctypes.data % 64 == 0


def test_a_long_path_stays_in_the_callers_mesh(places):
    second = jax.devices()[1]
    with jax.set_mesh(jax.make_mesh((1,), ("own",), devices=[second])):
        jregen.estimate(*random_path(3 * WINDOW))
    assert places == [second] * 3


def test_only_paths_that_repay_compiling_are_shared():
    assert _windows.devices_for(10**6) == ()
    assert _windows.devices_for(2**23) == tuple(jax.devices())


@pytest.mark.parametrize(
    ("name", "bad"),
    [("value", np.nan), ("weight", np.nan), ("weight", 1.5), ("duration", -1.0), ("atom", -2)],
)
def test_a_bad_number_in_a_late_window_is_named(places, name, bad):
    (values, weights), row = random_path(2 * WINDOW + 3), 2 * WINDOW - 1
    path = {"value": values, "weight": weights, "duration": 1 + weights}
    path["atom"] = np.zeros(len(values), int)
    path[name][row] = bad
    with pytest.raises(ValueError, match=f"the {name} {bad} at row {row},"):
        jregen.estimate(values, weights, atoms=path["atom"], durations=path["duration"])


@pytest.mark.parametrize("scales", [(1, 1e100, 1, 1), (1e100, 1, 1e-100, 1e99), (0, 0, 1e-99, 0)])
@pytest.mark.parametrize("ticks", [(1, 1, 1, 1), (1, 1e3, 1, 1e-9)])
def test_chunks_that_begin_before_the_last_is_added_may_differ_in_scale(monkeypatch, scales, ticks):
    rows = 16 * PIECE
    values, weights = random_path(4 * rows)
    values = (values - values.mean()) * np.repeat(scales, rows)
    path = values, weights, [methods.Derandomized(), methods.Spectral()]
    durations = np.repeat(ticks, rows).astype(float)
    whole = jregen.estimate(*path, durations=durations)
    monkeypatch.setattr(_stored, "CHUNK", rows)
    for chunked, expected in zip(jregen.estimate(*path, durations=durations), whole, strict=True):
        assert_same(chunked, expected, rtol=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_values_whose_sum_overflows_have_their_error_bar(dtype):
    values, weights = (x.astype(dtype) for x in random_path(20_000))
    scale = dtype(2) ** (np.finfo(dtype).maxexp - 5)
    small, large = jregen.estimate(values, weights), jregen.estimate(scale * values, weights)
    for name in ("mean", "mcse"):
        expected = scale * getattr(small, name)
        np.testing.assert_allclose(getattr(large, name), expected, 200 * np.finfo(dtype).eps)


def compilations(caplog, call):
    caplog.clear()
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        result = call()
    return result, sum("Compiling" in record.getMessage() for record in caplog.records)


def test_spectral_compiles_nothing_even_to_fit_a_heavy_tail(caplog):
    jregen.summary(np.arange(10.0))  # JAX's own first call, and ours to learn whether it is traced
    values = np.random.default_rng(0).normal(size=(4, 5000, 3))
    values[..., 1] = 1 / values[..., 1]
    result, count = compilations(caplog, lambda: jregen.summary(values))
    assert count == 0
    assert (result.status == Status.HEAVY_TAIL).tolist() == [False, True, False]


def test_one_loop_serves_every_length_and_every_method_of_a_call(caplog):
    method = [methods.Derandomized(atom=0, covariance=True), methods.Auto(covariance=True)]

    def estimate(n):
        return jregen.estimate(*random_path(n, columns=(3,)), method)

    estimate(10)
    assert compilations(caplog, lambda: estimate(20_000))[1] == 1
    assert compilations(caplog, lambda: [estimate(n) for n in (700, 30_001, 100_000)])[1] == 0


@pytest.mark.parametrize(("field", "fits_tails"), [("tavc", False), ("status", True)])
def test_a_program_that_reads_no_status_compiles_no_check(field, fits_tails):
    read = jax.jit(lambda *path: getattr(jregen.estimate(*path), field))
    assert (" conditional(" in read.lower(*random_path(500)).compile().as_text()) == fits_tails


def test_replications_that_are_judged_in_groups_each_get_their_own_result(monkeypatch):
    n, rng = 500, np.random.default_rng(0)
    monkeypatch.setattr(_stored, "_MAPPED_AT_ONCE", 4 * n)
    values, weights = rng.normal(size=(13, n)), rng.random((13, n))
    values[5], values[12], weights[9, 7] = 1 / values[5], -1 / values[12] ** 2, 2
    mapped = jax.jit(jax.vmap(jregen.estimate))(values, weights)
    faults = {5: Status.HEAVY_TAIL, 9: Status.BAD_WEIGHTS, 12: Status.HEAVY_TAIL}
    assert mapped.status.tolist() == [faults.get(index, Status.OK) for index in range(13)]
    expected = [np.nan if i == 9 else plain_scan(values[i], weights[i]) for i in range(13)]
    np.testing.assert_allclose(mapped.tavc, expected, **EXACT)
