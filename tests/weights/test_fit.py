"""A fit gives weights of the right form, for any kind of state and move."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from benchmarks import _densities as densities
from core.oracles import assert_covers, assert_same, short_paths

import jregen
from jregen.weights import fit, from_states

pytestmark = pytest.mark.usefixtures("unoptimised")

KEY = jax.random.key(0)
LONG = {"key": jax.random.key(1), "steps": 8000, "chains": 64, "burn_in": 100}
AR = densities.autoregression(0.5)


def finite(P):
    with np.errstate(divide="ignore"):
        log_p = jnp.asarray(np.log(P))
    model = jregen.Chain(lambda key: 0, lambda x, key: jax.random.categorical(key, log_p[x]))
    return model, lambda x, y: log_p[x, y]


def urn(balls):
    left = np.arange(balls + 1) / balls
    return np.diag(1 - left[:-1], 1) + np.diag(left[1:], -1)


def assert_products(chain, P):
    """In each cell w P is a product s ν, zeros included, and the rest of P dies out."""
    states = np.arange(len(P))
    weights, atoms = jax.vmap(jax.vmap(chain._weigh, (None, 0)), (0, None))(states, states)
    assert (atoms == atoms[0]).all()
    for cell in np.unique(atoms):
        first, *others = np.linalg.svdvals((weights * P)[:, atoms[0] == cell])
        assert max(others, default=0) <= 1e-12 * first
    assert abs(np.linalg.eigvals((1 - weights) ** 2 * P)).max() < 0.95
    return weights


@pytest.mark.parametrize("cells", [1, 4])
@pytest.mark.parametrize(
    "P",
    [urn(6), np.random.default_rng(0).dirichlet(np.full(7, 2.0), 7)],
    ids=["periodic and sparse", "dense"],
)
@pytest.mark.long_run
def test_on_a_finite_chain_the_weights_have_the_exact_form(P, cells):
    weights = assert_products(fit(*finite(P), key=KEY, cells=cells), P)
    assert (weights.max() > 1.01) == bool(P.all())


@pytest.mark.parametrize("name", ["double well", "uniform noise", "queue", "AR 0.9, 2-d"])
@pytest.mark.long_run
def test_a_long_run_finds_tavc(name):
    case = densities.CASES[name]()
    runs = jregen.simulate(fit(case.model, case.log_density, key=KEY), **LONG)
    pooled = runs.pool()
    assert_covers(pooled, case.mean)
    assert abs(pooled.tavc - case.tavc) < 5 * runs.tavc.std() / 8 < 0.3 * case.tavc


def test_a_rejection_in_a_finite_chain_leaves_the_form_exact():
    """There a rejection has a chance of its own, so s ν must vanish on it too."""
    P = (urn(6) + np.eye(7)) / 2
    model, log_density = finite(P)
    chain = fit(model, lambda x, y: jnp.where(x == y, jnp.inf, log_density(x, y)), key=KEY, cells=4)
    weights = assert_products(chain, P)
    assert not np.diag(weights).any()


def test_rejections_get_no_weight():
    case = densities.metropolis()
    path = jregen.sample(fit(case.model, case.log_density, key=KEY), **LONG)
    stays = np.diff(path.values) == 0
    assert stays.mean() > 0.5 and not path.weights[:, 1:][stays].any()
    pooled, batches = jregen.summary(path, method=[jregen.MultiAtom(16), jregen.BatchMeans(200)])
    assert_covers(pooled, 0, batches.tavc, rtol=5 * (2 / batches.dof) ** 0.5)


class Regime(NamedTuple):
    level: jax.Array
    is_calm: jax.Array


def test_any_pytree_will_do():
    """Scales far apart, a bool, a key and a counter."""

    def step(x, key):
        first, second, third = jax.random.split(key, 3)
        is_calm = x["regime"].is_calm ^ jax.random.bernoulli(first, 0.2)
        level = x["regime"].level / 2 + 1e6 * jax.random.normal(second)
        return {"regime": Regime(level, is_calm), "key": third, "time": x["time"] + 1}

    def log_density(old, new):
        x, y = old["regime"], new["regime"]
        flips = jnp.where(x.is_calm == y.is_calm, 0.8, 0.2)
        return jnp.log(flips) - ((y.level - x.level / 2) / 1e6) ** 2 / 2

    def observe(x):
        return {"level": x["regime"].level / 1e6, "calm": x["regime"].is_calm}

    model = jregen.Chain(
        lambda k: {"regime": Regime(0.0, True), "key": k, "time": 0}, step, observe
    )
    pooled = jregen.simulate(fit(model, log_density, key=KEY), **LONG).pool()
    assert pooled.names == ("calm", "level")
    assert_covers(pooled, [0.5, 0], [1, 4])


def test_terms_in_one_state_alone_change_no_weight():
    def careless(x, y):
        return AR.log_density(x, y) + x**2 / 8 + 3 * y + 100

    paths = [
        jregen.sample(fit(AR.model, density, key=KEY), key=KEY, steps=300)
        for density in (AR.log_density, careless)
    ]
    np.testing.assert_allclose(paths[0].weights, paths[1].weights, atol=1e-3)


@pytest.mark.long_run
def test_one_key_gives_one_chain():
    first, again, other = (fit(AR.model, AR.log_density, key=jax.random.key(x)) for x in (0, 0, 1))
    assert jax.tree.structure(first) == jax.tree.structure(again) != jax.tree.structure(other)
    for ours, theirs in zip(*map(jax.tree.leaves, (first, again)), strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.long_run
def test_a_changed_global_is_noticed():
    def step(x, key):
        return slope * x + jax.random.normal(key)

    def log_density(x, y):
        return -((y - slope * x) ** 2) / 2

    def observe(x):
        return x + slope

    for slope in (0.2, 0.6):
        chain = fit(jregen.Chain(lambda key: 0.0, step), log_density, key=KEY, cells=1)
        states = jregen.sample(chain, key=KEY, steps=5000).values
        path = from_states(states, log_density, observe=observe, cells=1)
        np.testing.assert_allclose(path.values, states + slope)


def test_the_printed_form_has_the_cells_and_the_rate():
    chain = fit(*finite(np.array([[0.9, 0.1], [0.2, 0.8]])), key=KEY)
    assert (
        str(chain) == "Fitted Chain with 16 cells (2 in use) and a rate of 1 regenerations a step"
    )


def boxes(size):
    def step(x, key):
        return x / 2 + jax.random.uniform(key, (size,), minval=-1)

    model = jregen.Chain(lambda key: jnp.zeros(size), step, lambda x: x[0])
    return densities.Case(model, lambda x, y: jnp.log((abs(y - x / 2) <= 1).all()), 0, 4 / 3)


@pytest.mark.parametrize("case", [densities.autoregression(0.5, 40), boxes(6)], ids=["AR", "boxes"])
@pytest.mark.long_run
def test_a_fit_that_hardly_regenerates_points_to_auto(case):
    with pytest.warns(jregen.ReliabilityWarning, match=r"hardly regenerate.*jregen\.Auto\(\)"):
        chain = fit(case.model, case.log_density, key=KEY)
    pooled = jregen.simulate(chain, jregen.Auto(), **LONG | {"steps": 1000}).pool()
    assert pooled.method == "spectral"
    assert_covers(pooled, 0, case.tavc, rtol=0.1)


@pytest.fixture(scope="module")
def states():
    return np.asarray(jregen.sample(AR.model, key=KEY, steps=5000, chains=8).values)


def test_every_stored_state_is_a_draw(states):
    path = from_states(states[0], AR.log_density, observe=lambda x: {"x": x, "square": x * x})
    np.testing.assert_array_equal(path["x"], states[0])
    assert path.weights[0] == 0 and path.weights.max() > 1
    found = path.estimate()
    assert set(found.method) == {"multi-atom"}
    assert_covers(found, [4 / 3, 0], [2 * (4 / 3) ** 2 * 5 / 3, 4], rtol=0.4)
    bare = {"method": jregen.MultiAtom(16), "atoms": path.atoms, "bounded": False}
    assert_same(jregen.estimate(path.values, path.weights, **bare), found)


def test_stored_chains_share_one_fit(states):
    paths = from_states(list(states), AR.log_density)
    assert paths.values.shape == paths.weights.shape == (8, 5000)
    assert not paths.weights[:, 0].any()
    assert_covers(paths.estimate().pool(), 0, 4, rtol=0.1)
    assert jregen.summary(paths).tavc == pytest.approx(paths.estimate().pool().tavc)
    assert jregen.summary([paths[0], paths[1]]).method == "multi-atom"


def test_the_cells_of_different_fits_are_not_pooled(states):
    paths = [from_states(own, AR.log_density) for own in states[:2]]
    with pytest.raises(ValueError, match="one and the same fit"):
        jregen.summary(paths)
    for estimates in ([x.estimate() for x in paths], [jregen.summary(x) for x in paths]):
        with pytest.raises(ValueError, match="one and the same fit"):
            jregen.pool(estimates)
    assert_covers(jregen.summary(paths, method=jregen.Spectral()), 0, 4, rtol=0.3)
    assert_covers(jregen.pool([x.estimate(jregen.Derandomized()) for x in paths]), 0)


@short_paths
@pytest.mark.long_run
def test_stored_states_come_in_any_container(states):
    def log_density(old, new):
        return AR.log_density(old["x"], new["x"])

    own = states[0, :400]
    expected = from_states(own, AR.log_density).weights
    for given in (own.tolist(), jnp.asarray(own), pd.Series(own)):
        np.testing.assert_array_equal(from_states(given, AR.log_density).weights, expected)
    for given in ({"x": own.tolist()}, pd.DataFrame({"x": own})):
        np.testing.assert_allclose(from_states(given, log_density).weights, expected)
    assert from_states([own.tolist()] * 2, AR.log_density).weights.shape == (2, 400)


def test_stored_states_keep_their_precision(states):
    def log_density(x, y):
        return AR.log_density(x - 1e9, y - 1e9)

    with jax.enable_x64(False):
        wide = from_states(states[0] + 1e9, log_density).estimate()
        narrow = from_states(states[0].astype(np.float32), AR.log_density).estimate()
    assert (wide.tavc.dtype, narrow.tavc.dtype) == (np.float64, np.float32)
    assert float(wide.tavc) == pytest.approx(float(narrow.tavc), rel=0.01)


@pytest.mark.parametrize(
    ("given", "match"),
    [
        (np.zeros((4, 500)), "at least 100 states in a chain, but has 4.*pass a list"),
        ([np.zeros(500), np.zeros(400)], "must have one length"),
        ({"a": np.zeros(500), "b": np.zeros(400)}, "one row for each state"),
        (3.0, "one row for each state"),
        ({}, "no states"),
        ([], "has 0"),
        (np.array(["a"] * 500), "real numbers"),
        (np.append(np.zeros(500), np.nan), "A state of the chain is NaN"),
    ],
)
def test_bad_states_are_refused(given, match):
    with pytest.raises(ValueError, match=match):
        from_states(given, AR.log_density)


@pytest.mark.parametrize(
    ("settings", "match"),
    [
        ({"cells": 0}, "cells must be a whole number"),
        ({"cells": 257}, "cells must be at most 256"),
        ({"burn_in": -1}, "burn_in must be a whole number"),
        ({"check": "no"}, "check must be True or False"),
        ({"key": 0}, "key must be one JAX key"),
        ({"model": AR.log_density}, "model must be a chain"),
        ({"log_density": None}, "log_density must be a function"),
    ],
)
def test_bad_settings_are_refused(settings, match):
    with pytest.raises(ValueError, match=match):
        fit(**{"model": AR.model, "log_density": AR.log_density, "key": KEY} | settings)


def test_a_fit_is_not_traced(states):
    with pytest.raises(ValueError, match="cannot run under jit or vmap"):
        jax.vmap(lambda key: fit(AR.model, AR.log_density, key=key))(jax.random.split(KEY))
    with pytest.raises(ValueError, match="cannot run under jit or vmap"):
        jax.vmap(lambda own: from_states(own, AR.log_density))(states)
