"""A checkpoint takes its own model as another machine rounds it, and no other model."""

import functools
import json
import os
import pathlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core.oracles import assert_same, short_paths
from core.test_checkpoint import above, edited, with_callback

import jregen
from jregen import models
from jregen.checkpoint._built_in import built_in_parts
from jregen.checkpoint._specification import Specification, computation_specification
from jregen.cli._catalog import MODELS
from jregen.drivers._description import present_jaxpr
from jregen.random import _quantiles as quantiles
from jregen.random._noise import from_key

pytestmark = [pytest.mark.usefixtures("unoptimised", "own_kernels"), short_paths]

each_dtype = pytest.mark.parametrize("dtype", [np.float64, np.float32])
KEY = jax.random.key(7)
DIFFERS = "computation differs"


def run(model, path, steps=64, **settings):
    method = jregen.Derandomized(lag=model.traits().lag)
    return jregen.simulate(model, method, key=KEY, steps=steps, checkpoint=path, **settings)


def matches(first, second):
    return second.matches(json.loads(json.dumps(first.stored)))


def agree(first, second):
    return matches(Specification(first), Specification(second))


def rounded(numbers, seed=0):
    """Each moved to the next float, up or down."""
    sides = np.random.default_rng(seed).choice([-np.inf, np.inf], np.shape(numbers))
    return np.nextafter(numbers, sides.astype(np.asarray(numbers).dtype))


def header_of(path):
    with np.load(path) as archive:
        return json.loads(archive["header"].tobytes())


@each_dtype
@pytest.mark.parametrize("size", [1, 2, 31, 32, 1000, 1_100_000])
def test_an_array_may_be_rounded_but_no_entry_changed_or_swapped(size, dtype):
    table = np.random.default_rng(size).uniform(1, 2, size).astype(dtype)
    saved = Specification(table)
    assert len(json.dumps(saved.stored)) < 2000
    assert matches(saved, Specification(rounded(table)))

    changed = table.copy()
    changed[size // 2] += 1e-4
    assert not matches(saved, Specification(changed))
    changed[size // 2] += 1e-2
    assert not matches(saved, Specification(rounded(changed)))
    for other in {min(size - 1, 1), min(size - 1, 31)} - {0}:
        swapped = table.copy()
        swapped[[0, other]] = table[[other, 0]]
        assert not matches(saved, Specification(swapped))


@each_dtype
@pytest.mark.parametrize("size", [5, 40, 200])
def test_linear_algebra_may_be_done_in_another_order(size, dtype):
    factor = np.random.default_rng(size).normal(size=(size, size))
    matrix = (factor @ factor.T / size + np.eye(size)).astype(dtype)
    inverse = np.linalg.inv(matrix)
    backwards = np.linalg.inv(matrix[::-1, ::-1])[::-1, ::-1]
    assert agree(inverse, backwards)
    assert agree(matrix @ inverse, matrix[:, ::-1] @ backwards[::-1])


@each_dtype
@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ([[1, 1e-17], [0, 1]], [[1, -2e-17], [1e-17, 1]], True),
        ([1e-12, 1e6], [2e-12, 1e6], False),
        ([1e-30, 0], [2e-30, 0], False),
        ([50, 100], [50.0001, 100], False),
        ([1, 2], [2, 4], False),
        ([0, 0], [-0.0, 0], True),
        ([np.nan, np.inf, 1], [-np.nan, np.inf, 1 + 1e-15], True),
        ([np.nan, 1], [0, 1], False),
        ([np.inf, 1], [-np.inf, 1], False),
        ([1, 2], [[1, 2]], False),
        (5e6, 5e6 + 1, False),
    ],
)
def test_tiny_whole_and_infinite_entries(first, second, expected, dtype):
    assert agree(np.array(first, dtype), np.array(second, dtype)) is expected


@each_dtype
def test_rare_chances_count_in_a_matrix_of_order_one(dtype):
    def matrix(chance):
        return ((1 - chance) * np.eye(20) + chance * np.roll(np.eye(20), 1, 1)).astype(dtype)

    assert not agree(matrix(1e-12), matrix(2e-12))


def test_other_kinds_of_constant():
    assert not agree(np.array([2**60, 1]), np.array([2**60 + 1, 1]))
    assert not agree(np.array([True, False]), np.array([True, True]))
    assert not agree(jax.random.key(0), jax.random.key(1))
    assert not agree(jnp.bfloat16(50), jnp.bfloat16(50.25))
    assert not agree(1 + 2j, 1 - 2j)
    assert agree((KEY, 1 + 2j, np.zeros(0)), (KEY, 1 + 2.000000000000001j, np.zeros(0)))


def observing(function, level):
    model = models.Independent(0.5)
    return computation_specification(present_jaxpr(model, lambda x: function(x, level)), [])


@each_dtype
@pytest.mark.parametrize(
    "function",
    [
        lambda x, level: x > level,
        lambda x, level: x > np.array([0, -level]),
        lambda x, level: jax.jit(lambda y: 1e6 * y + level * 1e-14)(x),
        lambda x, level: jax.lax.cond(x > 9, lambda: level, lambda: x),
        lambda x, level: jax.lax.cond(x > 9, lambda: x * level * level * level, lambda: x),
        lambda x, level: abs(x + complex(1, level)),
    ],
    ids=["literal", "array", "tiny", "result", "long_line", "complex"],
)
def test_a_traced_constant_may_be_rounded_but_not_changed(function, dtype):
    with jax.enable_x64(dtype is np.float64):
        saved = observing(function, 50.0)
        assert matches(saved, observing(function, float(rounded(dtype(50)))))
        assert not matches(saved, observing(function, 50.0001))


def test_a_changed_operation_whole_number_or_law_is_another_computation():
    assert not matches(observing(jnp.greater, 50.0), observing(jnp.greater_equal, 50.0))
    assert not matches(*(observing(lambda x, n: x.astype(int) > n, n) for n in (50, 51)))

    def with_gamma(shape):
        model = jregen.Chain(lambda key: 0.0, lambda x, z: (z, 1.0), noise=lambda d: d.gamma(shape))
        return computation_specification(present_jaxpr(model, None), [])

    assert matches(with_gamma(2.5), with_gamma(rounded(2.5)))
    assert not matches(with_gamma(2.5), with_gamma(2.5001))


def test_the_tables_of_the_noise_may_be_fitted_differently(monkeypatch):
    """A sampler's start draws from them too, and not through the model's `noise`."""

    def specification():
        model = jregen.Chain(lambda key: from_key(key).normal(), lambda x, key: (x / 2, 1.0))
        return computation_specification(present_jaxpr(model, None), [])

    saved, table = specification(), quantiles._normal_table()
    monkeypatch.setattr(quantiles, "_normal_table", lambda: table + 1e-12)
    assert matches(saved, specification())


class Mixing(jregen.AbstractChain):
    matrix: np.ndarray

    def init(self, key, /):
        return jnp.zeros(2)

    def step(self, state, key, /):
        return self.matrix @ state + jax.random.normal(key, (2,)), 0.5


def test_a_users_parameters_may_be_rounded_unless_the_file_has_no_specification(tmp_path):
    first, second = (Mixing(np.array([[0.5, x], [0, 0.5]])) for x in (1e-17, -2e-17))
    run(first, path := tmp_path / "run")
    with pytest.raises(ValueError, match=DIFFERS):
        run(Mixing(np.array([[0.5, 1e-11], [0, 0.5]])), path)
    assert_same(run(second, path, 128), run(second, None, 128))
    assert header_of(path)["version"] == 3

    edited(path, lambda header, arrays: header.pop("specification"))
    assert run(second, path, 128).draws.max() == 128
    with pytest.raises(ValueError, match=DIFFERS):
        run(first, path, 128)


@pytest.mark.parametrize(
    "make", [above, lambda level: functools.partial(lambda x, cut: above(cut)(x), cut=level)]
)
def test_the_constants_of_a_callback_may_be_rounded(make, tmp_path):
    saved = with_callback(make(np.array(3.1)), tmp_path / "run", 64)
    assert_same(with_callback(make(np.array(rounded(3.1))), tmp_path / "run", 64), saved)


LIMIT = 50.0


def test_a_file_does_not_vouch_for_a_global_that_its_kernel_never_saw(tmp_path, monkeypatch):
    def new_chain():
        return jregen.Chain(
            lambda key: 0.0, lambda x, key: (jnp.minimum(jax.random.normal(key), LIMIT), 1.0)
        )

    run(chain := new_chain(), None)
    monkeypatch.setitem(globals(), "LIMIT", 51.0)
    run(chain, tmp_path / "run")
    with pytest.raises(ValueError, match=DIFFERS):
        run(new_chain(), tmp_path / "run")


def test_what_counts_as_built_in():
    matrix, holding = np.array([[0.3, 0.7], [0.6, 0.4]]), jregen.finite.Holding.exponential(2.0)
    ours = [
        models.Thinned(models.SingleServer(0.5, service="fixed"), 0.5),
        jregen.FiniteChain(matrix, ["up", "down"]),
        jregen.finite.SemiMarkovChain(matrix, holding),
        *(x.function for entry in MODELS.values() for x in entry.observables.values()),
    ]
    assert None not in map(built_in_parts, ours)
    theirs = [
        models.Thinned(Mixing(matrix), 0.5),
        models.SingleServer(0.5, service=lambda draw: 1.0),
        jax.tree_util.Partial(jnp.add, 1.0),
    ]
    assert list(map(built_in_parts, theirs)) == [None] * 3
    rates, beta = (MODELS["pump"].observables[name].function for name in ("rates", "beta"))
    assert not agree(built_in_parts(rates), built_in_parts(beta))


def test_a_static_parameter_counts_although_the_first_draws_agree(tmp_path):
    """The stock starts at the capacity and never falls as far as either level."""
    first, second = (models.Inventory(reorder, 1000) for reorder in (2, 3))
    run(first, tmp_path / "run")
    with pytest.raises(ValueError, match=DIFFERS):
        run(second, tmp_path / "run")


class Independent(models.Independent):
    def observe(self, position, /):
        return jnp.minimum(position, 50)


@pytest.mark.parametrize(
    "users",
    [{"model": Independent(0.5)}, {"observe": lambda x: jnp.minimum(x, 50)}],
    ids=["subclass", "observable"],
)
def test_a_users_code_and_a_built_in_model_do_not_pass_for_each_other(users, tmp_path):
    ours = {"model": models.Independent(0.5)}
    for name, first, second in (("ours", ours, ours | users), ("users", ours | users, ours)):
        run(path=tmp_path / name, **first)
        with pytest.raises(ValueError, match=DIFFERS):
            run(path=tmp_path / name, **second)


def test_an_older_file_of_a_built_in_model_needs_its_parameters_even_in_float32(tmp_path):
    def as_released(header, arrays):
        del header["specification"], header["callback_specification"]
        header["digest"] = "that of another machine"

    with jax.enable_x64(False):
        saved = run(models.Independent(0.5), path := tmp_path / "run")
        edited(path, as_released)
        assert_same(run(models.Independent(0.5), path), saved)
        with pytest.raises(ValueError, match=DIFFERS):
            run(models.Independent(0.500001), path)
        edited(path, lambda header, arrays: header.update(callbacks="those of a user"))
        with pytest.raises(ValueError, match=DIFFERS):
            run(models.Independent(0.5), path)


def travelling_runs(folder, steps):
    factor = np.random.default_rng(0).normal(size=(30, 30))
    root = np.linalg.cholesky(np.linalg.inv(factor @ factor.T / 30 + np.eye(30)))
    own = jregen.Chain(
        lambda key: jnp.zeros(30),
        lambda x, normals: (x / 2 + root @ normals, 0.5),
        jnp.sum,
        noise=lambda draw: draw.normal(30),
    )
    chains = {"pump": models.Pump(), "own": own}
    return [run(x, folder and pathlib.Path(folder, name), steps) for name, x in chains.items()]


def test_a_run_goes_on_where_numpy_uses_other_instructions(tmp_path):
    travelling_runs(tmp_path, 64)
    script = f"""if True:
        import sys
        sys.path.insert(0, {str(pathlib.Path(__file__).parents[1])!r})
        import jregen
        jregen.runtime.configure()
        from core.test_checkpoint_specifications import travelling_runs
        travelling_runs({str(tmp_path)!r}, 128)
    """
    older = {"NPY_DISABLE_CPU_FEATURES": "X86_V3", "OPENBLAS_CORETYPE": "Nehalem"}
    subprocess.run([sys.executable, "-c", script], env=os.environ | older, check=True)
    assert [header_of(path)["clock"] for path in tmp_path.iterdir()] == [128, 128]
    for pair in zip(travelling_runs(tmp_path, 192), travelling_runs(None, 192), strict=True):
        assert_same(*pair)
