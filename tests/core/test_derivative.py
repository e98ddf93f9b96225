"""Derivatives of the steady state, against their dense formula and exact answers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from _derivative_cases import CASES, autoregressive_density, walk, walk_density
from core.oracles import kernel, short_paths

import jregen
from jregen import Status, models
from jregen.methods._by_columns import ByColumns, ColumnMethod
from jregen.random import Noise

KEY = jax.random.key(0)
LONG = {"key": KEY, "steps": 10_000, "chains": 32, "burn_in": 100}


def assert_finds(result, exact, within=0.03):
    assert np.all(result.reliable), result
    assert np.all(abs(result.value - np.asarray(exact)) <= 5 * result.mcse), result
    assert np.all(result.mcse <= within * np.abs(exact).max()), result


@short_paths
def test_it_is_the_dense_form_on_the_path_of_sample_with_every_name():
    def model(parameters):
        assert parameters["note"] == "as it is"

        def observe(x):
            return {"powers": jnp.stack([x, x * x]) + 1e4, "cost": parameters["price"][1] * x**2}

        chain = models.Autoregressive(parameters["a"], atoms=3)
        return jregen.Chain(lambda key: 0.0, chain.step, observe, noise=chain.noise)

    def log_density(parameters, old, new):
        return autoregressive_density(parameters["a"], old, new)

    parameters = {"a": 0.5, "price": np.array([1, 3]), "note": "as it is"}
    found = jregen.derivative(model, parameters, log_density, key=KEY, steps=400)
    path = jax.device_get(jregen.sample(model(parameters), key=KEY, steps=400))
    x = path["powers[0]"] - 1e4
    old, g = np.append(0, x[:-1]), path.values - path.values.mean(0)
    by_a = (x - 0.5 * old) * old @ np.triu(kernel(path.weights * (path.atoms == 0))) @ g / 400
    assert found.names[:4] == ("cost.a", "cost.price[0]", "cost.price[1]", "powers.a[0]")
    np.testing.assert_allclose(found["cost"].value, [by_a[0], 0, np.mean(x * x)], 1e-8, 1e-10)
    np.testing.assert_allclose(found["powers.a"].value, by_a[1:], 1e-8)
    assert found["powers.price"].value.shape == (2, 2)


@pytest.mark.parametrize("case", list(CASES.values())[2:], ids=["queue", "two states"])
def test_exact_derivatives(case):
    given = case.model, case.parameter, case.log_density
    assert_finds(jregen.derivative(*given, observe=case.observe, **LONG), case.exact)


def test_a_sweep_is_right_where_jacfwd_gives_zero_and_a_bad_parameter_stays_alone():
    def slope(rise):
        return jregen.derivative(walk, rise, walk_density, key=KEY, steps=40_000, chains=8)

    sweep = jax.jit(jax.vmap(slope))(jnp.array([0.2, 0.3, -0.1]))
    assert_finds(sweep[:2], [1 / 0.6**2, 6.25], within=0.04)
    low, high = sweep[1].interval()
    assert high - sweep.value[1] > sweep.value[1] - low > 1.9 * sweep.mcse[1]
    assert not sweep.reliable[2]
    assert sweep.to_pandas().index.names == ["chain", "name"]
    assert jax.jacfwd(lambda p: jregen.simulate(walk(p), key=KEY, steps=1000).mean)(0.3) == 0


def flawed(flaws, a, old, new):
    """One kernel for every mistake."""
    scale, slope, tilt, hole, swapped = flaws
    old, new = jnp.where(swapped, new, old), jnp.where(swapped, old, new)
    return scale * autoregressive_density(slope * a, old, new) + tilt * a + jnp.log(new > hole)


def with_flaws(scale=1, slope=1, tilt=0, hole=-np.inf, swapped=0):
    flaws = np.array([scale, slope, tilt, hole, swapped], float)
    density = jax.tree_util.Partial(flawed, flaws)
    return jregen.derivative(models.Autoregressive, 0.8, density, observe=jnp.square, **LONG)


@pytest.mark.parametrize(
    "flaws",
    [{"scale": 2}, {"slope": 0.9}, {"tilt": 0.1}, {"scale": 0, "tilt": 1}, {"swapped": 1}],
    ids=str,
)
def test_a_wrong_density_does_not_pass(flaws):
    with pytest.warns(jregen.ReliabilityWarning, match="does not seem to belong"):
        assert with_flaws(**flaws).status == Status.WRONG_DENSITY


def test_a_density_that_forbids_a_move_is_refused_and_one_that_ignores_theta_is_marked():
    assert_finds(with_flaws(), 1.6 / 0.36**2)
    with pytest.raises(ValueError, match="log density of a move that the chain made"):
        with_flaws(hole=-4)
    with pytest.warns(jregen.ReliabilityWarning, match="Single steps depend on the parameter"):
        ignoring = with_flaws(slope=0)
    assert (ignoring.status, ignoring.mcse) == (Status.WRONG_DENSITY, np.inf)


def test_a_kink_is_no_false_alarm_and_wrong_weights_are_one():
    def model(parameters):
        def step(x, noise):
            restart, up, down = noise
            return parameters["shift"] + up - down + jnp.where(
                restart < 0.1, 0, 0.9 * x[0]
            ), restart

        def with_input(state, noise):
            x, restart = step(state, noise)
            weight = jnp.maximum(restart < 0.1, parameters["too often"])
            return (x, parameters["shift"] + noise[1] - noise[2]), weight

        def noise(draw):
            return draw.uniform(), draw.exponential(), draw.exponential()

        return jregen.Chain(lambda key: (0.0, 0.0), with_input, lambda x: x[0], noise=noise)

    def laplace(parameters, old, new):
        return -abs(new[1] - parameters["shift"])

    def run(too_often):
        parameters = {"shift": 0.0, "too often": np.array(too_often)}
        return jregen.derivative(model, parameters, laplace, **LONG)

    assert_finds(run(False), [1 / (1 - 0.81)])
    with pytest.warns(jregen.ReliabilityWarning):
        assert not run(True).reliable


def births_and_deaths(holding, rate):
    """The M/M/1 queue's length in continuous time, whose mean has the derivative 4 at 0.5."""

    def step(state, noise):
        up = noise[0] < rate / (rate + (state[0] > 0))
        length = jnp.where(up, state[0] + 1, state[0] - 1)
        time = (1 if holding == "mean" else noise[1]) / (rate + (length > 0))
        return (length, time if holding == "kept" else 0.0), jregen.Move(length == 0, 0, time)

    def noise(draw):
        return draw.uniform(), draw.exponential()

    return jregen.Chain(lambda key: (0, 0.0), step, lambda state: state[0], noise=noise)


def of_jump(rate, old, new):
    return jnp.log(jnp.where(new[0] > old[0], rate, 1) / (rate + (old[0] > 0)))


def with_duration(rate, old, new, duration):
    leaving = rate + (new[0] > 0)
    return of_jump(rate, old, new) + jnp.log(leaving) - leaving * duration


@pytest.mark.parametrize(
    ("holding", "density"),
    [
        ("kept", lambda rate, old, new: with_duration(rate, old, new, new[1])),
        ("reported", with_duration),
        ("mean", of_jump),
    ],
    ids=["in the state", "by keyword", "differentiated"],
)
def test_continuous_time(holding, density):
    model = functools.partial(births_and_deaths, holding)
    assert_finds(jregen.derivative(model, 0.5, density, **LONG), 4)


@pytest.mark.usefixtures("unoptimised")
def test_a_holding_time_that_the_density_leaves_out_does_not_pass():
    model = functools.partial(births_and_deaths, "kept")
    with pytest.warns(jregen.ReliabilityWarning, match="holding times depend"):
        found = jregen.derivative(model, 0.5, of_jump, key=KEY, steps=2000)
    assert found.status == Status.UNSCORED_DURATIONS


def test_holding_times_that_are_drawn_with_the_parameter_are_differentiated():
    class Alternating(jregen.AbstractChain):
        rate: jax.Array

        def init(self, key):
            return 0

        def noise(self, draw):
            return draw.exponential() / self.rate, draw.exponential()

        def step(self, state, times):
            return 1 - state, jregen.Move(state, 0, jnp.where(state, times[1], times[0]))

    found = jregen.derivative(Alternating, 1, lambda *_: 0, **LONG)
    assert_finds(found, -1 / 4)  # of 1 / (1 + rate)


def test_a_regeneration_over_two_steps_keeps_the_last_score():
    def log_density(shift, old, new):
        return -((new[0] - shift) ** 2) / 2

    def model(shift):
        def step(state, normal):
            even = ~state[2]
            return (shift + normal, state[0], even), even

        start, observe = lambda key: (0.0, 0.0, False), lambda x: x[0] + x[1]
        return jregen.Chain(start, step, observe, noise=Noise.normal, lag=2)

    assert_finds(jregen.derivative(model, 0.0, log_density, **LONG), 2)  # 1.5 without it


def test_a_finite_chain_needs_its_observable_apart():
    def matrix(leave):
        return [[1 - leave, leave], [0.2, 0.8]]

    def model(leave):
        return jregen.FiniteChain(matrix(leave)).model()

    def log_density(leave, old, new):
        return jnp.log(jnp.array(matrix(leave))[old, new])

    with pytest.raises(ValueError, match=r"cannot trace model.*Pass observe="):
        jregen.derivative(model, 0.1, log_density, **LONG)
    found = jregen.derivative(model, 0.1, log_density, observe=lambda p, x: 10 * p * x, **LONG)
    assert_finds(found, 20 / 9 + 10 / 3)


def weightless(rise):
    return jregen.Chain(jax.random.normal, lambda x, key: rise * jax.random.normal(key))


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(
    ("given", "message"),
    [
        ((walk(0.3), 0.3, walk_density), "must be a function that builds the chain"),
        ((lambda p: p, 0.3, walk_density), "model must be a chain"),
        ((walk, "0.3", walk_density), "must hold a number"),
        ((walk, 0.3, lambda old, new: 0), "three arguments"),
        ((walk, 0.3, lambda p, old, new: jnp.ones(2)), "one number"),
        ((walk, 0.3, lambda p, old, new: p if new > old else 1 - p), "Python `if`"),
        ((weightless, 0.3, walk_density), "reports a weight"),
        ((models.TwoState, 1.5, walk_density), "flip must be"),
    ],
)
def test_bad_input(given, message):
    with pytest.raises(ValueError, match=message):
        jregen.derivative(*given, key=KEY, steps=100)


def test_each_column_gets_what_its_own_estimator_gives_it():
    def observe(x):
        return jnp.array([x, 1e3 + x * x, 1e-4 * x**3, abs(x)])

    parts = ColumnMethod(jregen.Spectral(), range(1, 3)), ColumnMethod(jregen.Standard(), range(1))
    methods = ByColumns(parts), jregen.Spectral(), jregen.Standard()
    run = {"key": jax.random.key(0), "steps": 3000, "chains": 4, "observe": observe}
    each = jregen.simulate(jregen.models.Autoregressive(0.2), methods, **run)
    mixed, spectral, standard = (result.pool() for result in each)
    for name in ("tavc", "mcse", "dof", "status"):
        expected = np.append(getattr(standard, name)[0], getattr(spectral, name)[1:3])
        np.testing.assert_allclose(getattr(mixed, name)[:3], expected, rtol=1e-10)
    np.testing.assert_allclose(mixed.tavc[3], mixed.variance[3], rtol=1e-10)
    assert mixed._statistics.sums.own[0].sums.lags.xx.shape[-2] == 2
