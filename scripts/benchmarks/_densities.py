"""Chains as a user would write them, each with its transition density and its exact answers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

import jregen
from jregen import models
from jregen.models import _pump as pump

State = Float[Array, "*coordinate"]

_GRID_POINTS = 1500


class Case(NamedTuple):
    model: jregen.Chain
    log_density: Callable[[State, State], Array]
    mean: float
    tavc: float | None  # None: it takes a long run


def _first(x: State) -> Array:
    return jnp.ravel(x)[0]


def _gaussian(
    mean: Callable, deviation: Callable, shape: tuple[int, ...] = (), observe: Callable = _first
) -> tuple[jregen.Chain, Callable]:
    def step(x: State, key: PRNGKeyArray) -> State:
        return mean(x) + deviation(x) * jax.random.normal(key, shape)

    def log_density(x: State, y: State) -> Array:
        return jax.scipy.stats.norm.logpdf(y, mean(x), deviation(x)).sum()

    return jregen.Chain(lambda key: jnp.zeros(shape), step, observe), log_density


def autoregression(coefficient: float, dimensions: int = 1) -> Case:
    shape = () if dimensions == 1 else (dimensions,)
    chain = _gaussian(lambda x: coefficient * x, lambda x: 1.0, shape)
    return Case(*chain, mean=0.0, tavc=1 / (1 - coefficient) ** 2)


def double_well() -> Case:
    """Langevin steps of 0.1 in the potential (x² − 1)², with the drift tamed far out."""

    def drifted(x: State) -> State:
        return x + 0.4 * x * (1 - x**2) / (1 + (x / 2) ** 4)

    model, log_density = _gaussian(drifted, lambda x: 0.2**0.5)
    grid: Any = np.linspace(-4, 4, _GRID_POINTS)
    P = np.exp(-((grid - drifted(grid)[:, None]) ** 2) / 0.4)
    on_the_grid = jregen.FiniteChain(P / P.sum(1, keepdims=True))
    return Case(model, log_density, mean=0.0, tavc=float(on_the_grid.tavc(grid)))


def arch(a: float = 0.3) -> Case:
    """x², whose autocorrelations are those of an AR(1) with coefficient a."""
    second = 1 / (1 - a)
    fourth = 3 * (1 + 2 * a * second) / (1 - 3 * a**2)
    chain = _gaussian(lambda x: 0.0, lambda x: jnp.sqrt(1 + a * x**2), observe=jnp.square)
    return Case(*chain, mean=second, tavc=(fourth - second**2) * (1 + a) / (1 - a))


def uniform_noise() -> Case:
    def step(x: State, key: PRNGKeyArray) -> State:
        return x / 2 + jax.random.uniform(key, minval=-1, maxval=1)

    def log_density(x: State, y: State) -> Array:
        return jnp.where(abs(y - x / 2) <= 1, 0.0, -jnp.inf)

    return Case(jregen.Chain(lambda key: 0.0, step), log_density, mean=0.0, tavc=4 / 3)


def queue() -> Case:
    """Waits in the M/M/1 queue at load 0.5. The chance of 0 goes with x as the density near it."""

    def step(x: State, key: PRNGKeyArray) -> State:
        service, gap = jax.random.exponential(key, (2,))
        return jnp.maximum(x + service - 2 * gap, 0)

    def log_density(x: State, y: State) -> Array:
        return jnp.minimum(x - y, (y - x) / 2)

    exact = models.WaitingTimes(0.5)
    model = jregen.Chain(lambda key: 0.0, step)
    return Case(model, log_density, float(exact.mean), float(exact.tavc))


def pumps() -> Case:
    """Its step is costly, for JAX draws a gamma by rejection. Only β depends on the old state."""
    shape = pump.BETA_SHAPE + len(pump.TIMES) * pump.RATE_SHAPE

    def step(x: dict, key: PRNGKeyArray) -> dict:
        first, second = jax.random.split(key)
        beta = jax.random.gamma(first, shape) / (pump.BETA_RATE + x["rates"].sum())
        gammas = jax.random.gamma(second, np.add(pump.FAILURES, pump.RATE_SHAPE))
        return {"beta": beta, "rates": gammas / (np.array(pump.TIMES) + beta)}

    def log_density(x: Any, y: Any) -> Array:
        rate = pump.BETA_RATE + x["rates"].sum()
        return shape * jnp.log(rate) - rate * y["beta"]

    start = {"beta": 1.0, "rates": np.ones(len(pump.TIMES))}
    model = jregen.Chain(lambda key: start, step, lambda x: x["rates"][-1])
    return Case(model, log_density, models.Pump().mean, models.Pump().tavc)


def metropolis(scale: float = 1.7) -> Case:
    """A random walk on the standard normal law in the plane."""

    def log_acceptance(x: State, y: State) -> Array:
        return jnp.minimum((x**2 - y**2).sum() / 2, 0)

    def step(x: State, key: PRNGKeyArray) -> State:
        first, second = jax.random.split(key)
        y = x + scale * jax.random.normal(first, x.shape)
        return jnp.where(jnp.log(jax.random.uniform(second)) < log_acceptance(x, y), y, x)

    def log_density(x: State, y: State) -> Array:
        proposal = -(((y - x) / scale) ** 2).sum() / 2
        return jnp.where((x == y).all(), jnp.inf, proposal + log_acceptance(x, y))

    model = jregen.Chain(lambda key: jnp.zeros(2), step, _first)
    return Case(model, log_density, mean=0.0, tavc=None)


CASES: dict[str, Callable[[], Case]] = {
    "AR 0.9": lambda: autoregression(0.9),
    "AR 0.5": lambda: autoregression(0.5),
    "AR 0.9, 2-d": lambda: autoregression(0.9, 2),
    "AR 0.5, 5-d": lambda: autoregression(0.5, 5),
    "AR 0.5, 10-d": lambda: autoregression(0.5, 10),
    "pump": pumps,
    "double well": double_well,
    "ARCH": arch,
    "uniform noise": uniform_noise,
    "queue": queue,
    "Metropolis": metropolis,
}
