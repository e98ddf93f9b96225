"""Chains whose steady-state mean has a known derivative, with the log densities of their moves."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

import jregen
from jregen.random import Noise

Scalar = Float[Array, ""]
Pair = tuple[Scalar, Scalar]

RETURN_CHANCE = 0.2  # of the two-state chain, from 1 to 0


class Case(NamedTuple):
    model: Callable[[Any], jregen.AbstractChain]
    parameter: float
    log_density: Callable[..., Scalar]
    exact: float
    observe: Callable[[Any], Scalar] | None = None


def walk(rise: Scalar) -> jregen.Chain:
    """On 0, 1, 2, ...: it rises with this chance, and else falls or stays at 0."""

    def step(level: Scalar, uniform: Scalar) -> Pair:
        new = jnp.where(uniform < rise, level + 1, jnp.maximum(level - 1, 0))
        return new, new == 0

    return jregen.Chain(lambda key: 0, step, noise=Noise.uniform)


def walk_density(rise: Scalar, old: Scalar, new: Scalar) -> Scalar:
    return jnp.log(jnp.where(new > old, rise, 1 - rise))


def autoregressive_density(coefficient: Scalar, old: Scalar, new: Scalar) -> Scalar:
    return -((new - coefficient * old) ** 2) / 2


def queue(rate: Scalar) -> jregen.Chain:
    """M/M/1 waits. The time between arrivals is kept in the state, for its density."""

    def step(state: Pair, times: Float[Array, "2"]) -> tuple[Pair, Scalar]:
        (wait, _), service, gap = state, times[0], times[1] / rate
        new = jnp.maximum(wait + service - gap, 0)
        return (new, gap), jnp.exp(-(1 + rate) * jnp.minimum(wait, new))

    noise = functools.partial(Noise.exponential, shape=(2,))
    return jregen.Chain(lambda key: (0.0, 0.0), step, lambda state: state[0], noise=noise)


def queue_density(rate: Scalar, old: Pair, new: Pair) -> Scalar:
    _, gap = new
    return jnp.log(rate) - rate * gap


def _chance(leave: Scalar, old: Any, new: Any) -> Scalar:
    of_1 = jnp.where(old, 1 - RETURN_CHANCE, leave)
    return jnp.where(new, of_1, 1 - of_1)


def two_states(leave: Scalar) -> jregen.Chain:
    """It leaves 0 with this chance."""

    def step(old: Scalar, uniform: Scalar) -> Pair:
        new = uniform < _chance(leave, old, True)
        least = jnp.minimum(_chance(leave, False, new), _chance(leave, True, new))
        return new, least / _chance(leave, old, new)

    return jregen.Chain(lambda key: False, step, noise=Noise.uniform)


def two_state_density(leave: Scalar, old: Scalar, new: Scalar) -> Scalar:
    return jnp.log(_chance(leave, old, new))


CASES = {
    "Walk, in the chance 0.3 of a rise": Case(walk, 0.3, walk_density, 1 / (1 - 2 * 0.3) ** 2),
    "AR(1): E x², in the coefficient 0.8": Case(
        jregen.models.Autoregressive, 0.8, autoregressive_density, 1.6 / 0.36**2, jnp.square
    ),
    "M/M/1 wait, in the arrival rate 0.5": Case(queue, 0.5, queue_density, 1 / (1 - 0.5) ** 2),
    "Two states, in the chance 0.1 of leaving 0": Case(
        two_states, 0.1, two_state_density, RETURN_CHANCE / (0.1 + RETURN_CHANCE) ** 2
    ),
}
