"""JAX loops to set beside `simulate`: the obvious one, and its own with parts left out."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

import jregen
from jregen._loops import loops
from jregen._xla import jit_optimised
from jregen.drivers import _devices as devices
from jregen.drivers._stepping import SEGMENT, Stepper
from jregen.random import _streams as streams
from jregen.random._noise import draw_segment
from jregen.random._words import word


class _KeyedNoise:
    """Answers a model's requests for noise from `jax.random`, with a key split for each."""

    def __init__(self, key: PRNGKeyArray) -> None:
        self._key = key

    def _next(self) -> PRNGKeyArray:
        self._key, own = jax.random.split(self._key)
        return own

    def uniform(self) -> Float[Array, ""]:
        return jax.random.uniform(self._next())

    def gamma(self, shapes: Any) -> Float[Array, "..."]:
        return jax.random.gamma(self._next(), shapes)


@functools.partial(jax.jit, static_argnames=("chains", "steps"))
def obvious(model: Any, key: PRNGKeyArray, chains: int, steps: int) -> Float[Array, " chain"]:
    """V for each chain by `vmap` over a plain `lax.scan`, with the model's own step."""

    def step(carry: tuple, _: None) -> tuple[tuple, None]:
        key, state, past, form, sums = carry
        key, own = jax.random.split(key)
        state, move = model.step(state, model.noise(_KeyedNoise(own)))
        z = jnp.array([model.observe(state), 1.0])
        past = (1 - getattr(move, "weight", move)) * past
        return (key, state, past + z, form + jnp.outer(z, z + 2 * past), sums + z), None

    def one_chain(key: PRNGKeyArray) -> Float[Array, ""]:
        start = (key, model.init(key), jnp.zeros(2), jnp.zeros((2, 2)), jnp.zeros(2))
        *_, form, sums = jax.lax.scan(step, start, length=steps)[0]
        centring = jnp.array([1, -sums[0] / steps])
        return centring @ form @ centring / steps

    return jax.vmap(one_chain)(jax.random.split(key, chains))


@jax.jit
def plain_stored(values: Float[Array, " n"], weights: Float[Array, " n"]) -> Float[Array, ""]:
    """V for a stored path by a plain reverse scan, as a user would write it."""

    def step(carry: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, None]:
        (head, form), (centred, weight) = carry, row
        return ((1 - weight) * (head + centred), form + centred * (centred + 2 * head)), None

    zero = jnp.zeros_like(values[0])
    (_, form), _ = jax.lax.scan(step, (zero, zero), (values - values.mean(), weights), reverse=True)
    return form / len(values)


@jit_optimised
def bare_chain(model: jregen.AbstractChain, key: PRNGKeyArray, chains: int, steps: int) -> Array:
    """The driver's steps with no estimator. Draws are summed, or XLA would skip them."""
    stepper = Stepper(model, None)

    def group(seeds: Array) -> Array:
        def segment(index: Array, carry: tuple) -> tuple:
            states, rows, sums = carry
            states, rows = stepper.fill(seeds, states, _clock(index), jnp.int32(SEGMENT), rows)
            added = loops().sum_rows(lambda row: row.values + row.weights, rows[0])
            return states, rows, sums + added

        states, rows = stepper.init(seeds), stepper.empty_rows(seeds.shape[-1])
        return jax.lax.fori_loop(0, steps // SEGMENT, segment, (states, rows, rows[0].weights[0]))[
            2
        ]

    return _over_groups(group, key, chains)


@jit_optimised
def noise_alone(model: jregen.AbstractChain, key: PRNGKeyArray, chains: int, steps: int) -> Array:
    """The floor: the model's random numbers, drawn and summed."""

    def group(seeds: Array) -> Array:
        def noise(index: Array) -> Any:
            return draw_segment(model.noise, seeds, _clock(index).plus(jnp.arange(SEGMENT)))

        def segment(index: Array, sums: Any) -> Any:
            return jax.tree.map(jnp.add, sums, noise(index))

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(noise, jnp.int32(0)))
        return jax.lax.fori_loop(0, steps // SEGMENT, segment, zeros)

    return _over_groups(group, key, chains)


def _clock(segment: Array) -> Any:
    return word(0).plus(segment * SEGMENT)


def _over_groups(function: Callable[[Array], Any], key: PRNGKeyArray, chains: int) -> Any:
    layout, root = devices.plan(chains, None, traced=True), streams.root_seed(key)

    def group(indices: Array) -> Any:
        return function(jax.vmap(streams.chain_seed, (None, 0), -1)(root, indices))

    return devices.map_groups(group, jnp.asarray(layout.indices()[0]), layout.devices)
