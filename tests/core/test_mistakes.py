"""A model that is not what it seems is refused, with its likely mistake."""

import functools
import itertools
import math
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core.oracles import assert_covers

import jregen
from jregen import Chain, Move, models, transient

pytestmark = pytest.mark.usefixtures("unoptimised")

KEY = jax.random.key(0)
GENERATOR = np.random.default_rng(0)


def init(key):
    return 0.0


def step(wait, key):
    wait = jnp.maximum(wait + jax.random.normal(key) - 0.5, 0)
    return wait, wait == 0


def plus(draw):
    return lambda wait, key: step(wait + draw(), key)


class Frozen(models.Independent):
    def step(self, state, normal, /):
        return normal + np.random.normal(), self.weight


def used_before(function):
    function(jnp.zeros(()), KEY)
    return function


FROZEN = {
    "NumPy": lambda: Chain(init, plus(np.random.exponential)),
    "a generator": lambda: Chain(init, plus(GENERATOR.exponential)),
    "Python": lambda: Chain(init, plus(random.random)),
    "a coin": lambda: Chain(init, plus(lambda: np.random.randint(2))),
    "a branch": lambda: Chain(init, lambda x, key: step(x if random.random() < 0.5 else -x, key)),
    "under jit": lambda: Chain(init, used_before(jax.jit(plus(np.random.exponential)))),
    "the observable": lambda: Chain(init, step, lambda x: x + np.random.normal()),
    "the noise": lambda: Chain(init, lambda x, z: (z, 1.0), noise=lambda _: np.random.normal()),
    "a subclass": lambda: Frozen(0.5),
    "a wrapped subclass": lambda: models.Thinned(Frozen(0.5), 0.5),
}


@pytest.mark.parametrize("name", FROZEN)
def test_a_draw_from_outside_jax_is_refused(name):
    with pytest.raises(ValueError, match=r"np\.random.*frozen"):
        jregen.simulate(FROZEN[name](), key=KEY, steps=100)


FLIPS = False


def flipping(x, key):
    return step(-x if FLIPS and random.random() < 0.5 else x, key)


def with_own_coin():
    """Its first traces are those of the sound model, and the later ones are not."""
    flips = itertools.chain([False] * 3, itertools.repeat(True))
    return Chain(init, lambda x, key: step(-x if next(flips) else x, key))


@pytest.mark.parametrize(
    "faulty", [FROZEN["a branch"], lambda: Chain(init, flipping), with_own_coin]
)
def test_a_sound_model_does_not_vouch_for_one_that_traces_alike(faulty, monkeypatch):
    """With a fair coin, a quarter of the first traces are that of the sound model."""
    jregen.sample(Chain(init, flipping), key=KEY, steps=10)
    monkeypatch.setitem(globals(), "FLIPS", True)
    random.seed(0)
    for _ in range(30):
        with pytest.raises(ValueError, match="frozen"):
            jregen.sample(faulty(), key=KEY, steps=10)


@pytest.mark.parametrize(
    "run",
    [
        lambda model: jregen.sample(model, key=KEY, steps=100),
        lambda model: jregen.simulate_until(model, key=KEY, half_width=1, max_steps=100),
        lambda model: jax.jit(lambda key: jregen.simulate(model, key=key, steps=100))(KEY),
        lambda model: jregen.diagnostics.check_weights(model, key=KEY),
        lambda model: transient.plain(model, steps=5, key=KEY, replications=100),
    ],
)
def test_every_driver_refuses_it(run):
    with pytest.raises(ValueError, match="frozen"):
        run(FROZEN["NumPy"]())


def test_a_random_start_a_seeded_constant_and_a_callback_are_no_frozen_draws():
    def seeded(x, key):
        level = np.random.default_rng(1).uniform()
        jitter = jax.pure_callback(lambda x: 0 * x, x, x, vmap_method="expand_dims")
        return level + jitter + jax.random.normal(key), 1.0

    model = Chain(lambda key: np.random.normal(), seeded)
    assert_covers(jregen.simulate(model, key=KEY, steps=2000), np.random.default_rng(1).uniform())


def with_if(x, key):
    if x > 0:
        return step(x, key)
    return x, 1.0


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Chain(step, init), r"swapped\. The order is jregen\.Chain\(init, step\)"),
        (Chain(jax.jit(step), jax.jit(init)), "swapped"),
        (models.Thinned(Chain(step, init), 0.5), "swapped"),
        (Chain(lambda: 0.0, step), "init must take one argument"),
        (Chain(init, lambda x: (x, 1.0)), "step must take two arguments"),
        (Chain(init, lambda key, x: step(x, key)), r"as \(key, state\)\. The state comes first"),
        (Chain(init, lambda x, key: step(x, key)[::-1]), r"step returns \(state, weight\)"),
        (Chain(init, lambda x, key: (Move(1.0), x)), r"seems to return \(weight, state\)"),
        (Chain(lambda key: np.zeros(2), lambda x, key: (1.0, x)), r"return \(weight, state\)"),
        (Chain(lambda key: {"x": 0.0}, lambda x, key: (1.0, x)), r"return \(weight, state\)"),
        (Chain(init, with_if), r"Python `if`.*jnp\.where.*in with_if, at .*test_mistakes\.py"),
        (Chain(init, lambda x, key: (max(x, 0), 1.0)), r"jnp\.maximum"),
        (Chain(init, step, lambda x: 1 if x > 3 else 0), "Python `if`"),
        (Chain(init, lambda x, key: (np.maximum(x, 0), 1.0)), r"calls NumPy.*jax\.numpy"),
        (Chain(init, lambda x, key: (math.exp(x), 1.0)), "uses math"),
        (Chain(lambda key: 0, lambda x, key: ([1, 0][x], 1.0)), "a list's index"),
    ],
)
def test_a_first_mistake_is_named(model, message):
    with pytest.raises(ValueError, match=message):
        jregen.simulate(model, key=KEY, steps=200)


def test_a_log_density_with_an_if_is_named_too():
    with pytest.raises(ValueError, match="Python `if`"):
        jregen.mcmc.tune(lambda x: -x if x > 0 else -jnp.inf, 1.0, key=KEY)


def test_any_other_error_is_left_as_it_is():
    with pytest.raises(TypeError, match="unsupported operand"):
        jregen.simulate(Chain(init, lambda x, key: (1 + None, 1.0)), key=KEY, steps=10)


def test_noise_before_the_state_gets_a_warning():
    def backward(noise, state, level=0.5):
        return level * state + noise, 1.0

    with pytest.warns(UserWarning, match=r"step\(noise, state\), but called as"):
        Chain(init, functools.partial(backward, level=0.9), noise=lambda draw: draw.normal())
