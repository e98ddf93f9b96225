"""The test of a derivative on single steps: sound models pass it, and each mistake is named."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from _derivative_cases import queue, queue_density, walk, walk_density

import jregen
from jregen import Status
from jregen.checks._density import Cause
from jregen.drivers._family import family_of
from jregen.drivers._single_steps import check_single_steps
from jregen.random import Noise

pytestmark = pytest.mark.usefixtures("unoptimised")

KEY = jax.random.key(18)


class Case(NamedTuple):
    """`information` is E s², at each of the parameters."""

    model: Callable
    density: Callable
    parameters: list[float]
    information: Callable[[Any], Any] = np.zeros_like
    observe: Callable | None = None

    def cause_at(self, theta, key=KEY):
        family, _ = family_of(self.model, theta, self.density, self.observe)
        information = self.information(np.array([theta], float))
        (cause,) = check_single_steps(self.model, family, np.zeros(1), information, key, 0)
        return Cause(int(cause))


def model_of(step, observe=None, start=0.0, noise=lambda draw: (draw.uniform(), draw.normal())):
    """The parameter is a leaf, so that one kernel serves all its values."""

    def model(theta):
        own = observe and jax.tree_util.Partial(observe, theta)
        return jregen.Chain(begin, jax.tree_util.Partial(step, theta), own, noise=noise)

    def begin(key):
        return start

    return model


def machine(repair):
    """It works for one unit of time, and is then repaired."""

    def step(theta, is_down, noise):
        time = jnp.where(is_down == 0, repair(theta, *noise), 1)
        return 1 - is_down, jregen.Move(is_down == 1, duration=time)

    return model_of(step)


def located(observe):
    return model_of(lambda centre, x, noise: (centre + noise[1], 1.0), observe)


def no_density(theta, old, new):
    return 0.0


def of_location(centre, old, new):
    return -((new - centre) ** 2) / 2


def of_coin(chance, old, new):
    return jnp.log(jnp.where(new > 0, chance, 1 - chance))


def for_coin(chance):
    return 1 / (chance * (1 - chance))


def geometric(chance, uniform, normal):
    return 1 + jnp.floor(jnp.log(uniform) / jnp.log1p(-chance))


def of_geometric(chance, old, new, duration):
    return jnp.where(new == 1, jnp.log(chance) + (duration - 1) * jnp.log1p(-chance), 0)


def two_coins(acts_later):
    """The state has two coins of the same chance, and the second coin of the step before."""

    def step(chance, state, uniforms):
        return jnp.append(1.0 * (uniforms < chance), state[1]), 1.0

    def observe(chance, state):
        return state[0] + state[2 if acts_later else 1]

    return model_of(step, observe, np.zeros(3), functools.partial(Noise.uniform, shape=2))


def of_first_coin(chance, old, new):
    return of_coin(chance, old, new[0])


def of_both_coins(chance, old, new):
    return of_coin(chance, old, new[:2]).sum()


def matrix(leave):
    return [[1 - leave, leave], [0.3, 0.7]]


def finite(leave):
    return jregen.FiniteChain(matrix(leave)).model()


def of_finite(leave, old, new):
    return jnp.log(jnp.array(matrix(leave))[old, new])


def in_python(chance):
    assert float(chance) <= 0.5  # so that one side of 0.5 has no model
    return two_coins(acts_later=False)(float(chance))


COIN = model_of(lambda chance, x, noise: (1.0 * (noise[0] < chance), 1.0))
FAR_AND_NEAR = [0.0, 1e-9, -0.7, 3000.0]
SOUND = {
    "walk": Case(walk, walk_density, [0.3], for_coin),
    "queue": Case(queue, queue_density, [0.9], lambda rate: rate**-2),
    "coin": Case(COIN, of_coin, [1e-6, 1e-3, 0.5, 0.97, 0.999, 1 - 1e-6], for_coin),
    "coin, never met": Case(COIN, of_coin, [1e-6, 1 - 1e-6], np.ones_like),
    "rare event": Case(located(lambda _, x: x > 3), of_location, FAR_AND_NEAR, np.ones_like),
    "smooth threshold": Case(
        located(lambda at, x: jax.nn.sigmoid(5 * (x - at))), of_location, FAR_AND_NEAR, np.ones_like
    ),
    "kink": Case(
        model_of(lambda _, x, noise: (jnp.round(noise[1]), 1.0), lambda at, x: jnp.maximum(x, at)),
        no_density,
        [0.97, 1.0, 1.02],
    ),
    "quick oscillation": Case(
        model_of(lambda _, x, noise: (noise[1], 1.0), lambda at, x: x + jnp.sin(1000 * at)),
        no_density,
        [0.001, 0.3],
    ),
    "exponential time": Case(
        machine(lambda rate, uniform, _: -jnp.log(uniform) / rate), no_density, [1e-8, 0.2, 500.0]
    ),
    "geometric time": Case(
        machine(geometric), of_geometric, [0.01, 0.9], lambda p: for_coin(p) / p / 2
    ),
    "two coins": Case(two_coins(acts_later=True), of_both_coins, [0.4], lambda p: 2 * for_coin(p)),
    "not traceable": Case(finite, of_finite, [0.001, 0.95], observe=lambda x: x),
    "refuses one side": Case(in_python, of_both_coins, [0.5], observe=jnp.sum),
}
WRONG = {
    "geometric time": (Cause.HOLDING_TIME, Case(machine(geometric), no_density, [1e-4, 0.2, 0.95])),
    "mixed time": (
        Cause.HOLDING_TIME,
        Case(machine(lambda p, uniform, _: jnp.where(uniform < p, 3.0, 2)), no_density, [0, 0.4]),
    ),
    "threshold": (
        Cause.OBSERVABLE,
        Case(located(lambda at, x: x > at), of_location, FAR_AND_NEAR, np.ones_like),
    ),
    "a coin left out": (
        Cause.LEFT_OUT,
        Case(two_coins(acts_later=False), of_first_coin, [0.02, 0.4, 0.98], for_coin),
    ),
    "a coin that acts later": (
        Cause.LEFT_OUT,
        Case(two_coins(acts_later=True), of_first_coin, [0.4], for_coin),
    ),
    "moving support": (
        Cause.LEFT_OUT,
        Case(
            model_of(lambda at, x, noise: (at + noise[0], 1.0)),
            lambda at, old, new: jnp.log(1.0 * ((new >= at) & (new <= at + 1))),
            [2.0],
        ),
    ),
    "not traceable": (Cause.LEFT_OUT, Case(in_python, of_first_coin, [0.5], observe=jnp.sum)),
}


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_model_passes_wherever_its_parameter_lies(name):
    case = SOUND[name]
    assert [case.cause_at(theta) for theta in case.parameters] == [Cause.NONE] * len(
        case.parameters
    )


@pytest.mark.parametrize("name", WRONG)
def test_each_mistake_gets_its_cause(name):
    cause, case = WRONG[name]
    assert [case.cause_at(theta) for theta in case.parameters] == [cause] * len(case.parameters)


def repaired(parameters):
    def repair(_, uniform, normal):
        return geometric(parameters["fix"][1], uniform, normal) * parameters["fix"][0]

    return machine(repair)(0.0)


def test_only_the_parameter_at_fault_is_marked_and_the_message_names_it():
    def slopes(key):
        parameters = {"fix": np.array([2, 0.25])}
        return jregen.derivative(repaired, parameters, no_density, key=key, steps=4000)

    named = r"holding times depend on `fix\[1\]`.*geometric"
    with pytest.warns(jregen.ReliabilityWarning, match=named) as caught:
        found = slopes(KEY)
    assert found.status.tolist() == [Status.OK, Status.WRONG_DENSITY]
    assert abs(found.value[0] - 4 / 81) < 5 * found.mcse[0]  # of t / (1 + t), with t = 8
    assert f"{found.message()} Status: WRONG_DENSITY." == str(caught[0].message)
    assert found["fix[0]"].message() == ""
    assert "`fix[1]`" in found["fix[1]"].message()

    mapped = jax.vmap(slopes)(jax.random.split(KEY, 2))
    assert mapped.status.tolist() == [[Status.OK, Status.WRONG_DENSITY]] * 2
    assert "holding times depend on `fix[1]`" in mapped[1].message()


def test_a_geometric_holding_time_is_right_once_the_density_has_it():
    found = jregen.derivative(machine(geometric), 0.25, of_geometric, key=KEY, steps=20_000)
    assert found.reliable
    assert abs(found.value + 1 / 1.25**2) < 5 * found.mcse < 0.15  # of 1 / (1 + p)
