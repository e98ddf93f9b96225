"""Draws of real samplers, after their warm-up: NumPyro's, BlackJAX's, and two written here."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.infer.hmc import hmc

Vector = Float[Array, " size"]
Draws = Float[Array, " draw"]
LogDensity = Callable[[Vector], Float[Array, ""]]

DRAWS, _WARM_UP = 1000, 1000
_ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])  # Rubin (1981)
_EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
_MEAN_TAU = 3.5977
_PRIOR_SCALE = 5.0  # of μ, which is normal, and of τ, which is half-Cauchy


class Sampler(NamedTuple):
    """`chain(key)` gives the draws of one coordinate, whose mean is NaN if it is not known."""

    chain: Callable[[PRNGKeyArray], Draws]
    mean: float

    def run(self, key: PRNGKeyArray, chains: int) -> Float[np.ndarray, "chain draw"]:
        every = jax.jit(lambda keys: jax.lax.map(self.chain, keys))
        return np.asarray(every(jax.random.split(key, chains)))


def _gaussian(x: Vector) -> Array:
    return -(x @ x) / 2


def _funnel(x: Vector) -> Array:
    """That of Neal (2003), whose first coordinate is the log variance of the others."""
    return norm.logpdf(x[0], 0, 3) + norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum()


def _schools(x: Vector, *, centred: bool) -> Array:
    log_tau, mu, rest = x[0], x[1], x[2:]
    tau = jnp.exp(log_tau)
    prior = norm.logpdf(mu, 0, _PRIOR_SCALE) + log_tau - jnp.log1p((tau / _PRIOR_SCALE) ** 2)
    theta = rest if centred else mu + tau * rest
    groups = norm.logpdf(rest, mu, tau) if centred else norm.logpdf(rest)
    return prior + groups.sum() + norm.logpdf(_EFFECTS, theta, _ERRORS).sum()


def _logistic(x: Vector) -> Array:
    """A regression on 100 made-up rows, with standard normal priors."""
    random = np.random.default_rng(0)
    rows = random.normal(size=(100, len(x)))
    signs = np.sign(rows @ np.linspace(1, -1, len(x)) + random.logistic(size=100))
    return jax.nn.log_sigmoid(signs * (rows @ x)).sum() + _gaussian(x)


def _start(key: PRNGKeyArray, size: int) -> Vector:
    return jax.random.uniform(key, (size,), minval=-2, maxval=2)


def _kept(step: Callable[[Any, PRNGKeyArray], tuple], state: Any, key: PRNGKeyArray) -> Array:
    return jax.lax.scan(step, state, jax.random.split(key, _WARM_UP + DRAWS))[1][_WARM_UP:]


def _nuts(log_density: LogDensity, key: PRNGKeyArray) -> Draws:
    """With NumPyro's default adaptation, in 10 dimensions."""
    init, move = hmc(lambda x: -log_density(x), algo="NUTS")
    start, own = jax.random.split(key)

    def step(state: Any, _: PRNGKeyArray) -> tuple[Any, Array]:
        state = move(state)
        return state, state.z[0]

    return _kept(step, init(_start(start, 10), _WARM_UP, rng_key=own), key)


def _blackjax(algorithm: Any, size: int, key: PRNGKeyArray) -> Draws:
    def step(state: Any, key: PRNGKeyArray) -> tuple[Any, Array]:
        state = algorithm.step(key, state)[0]
        return state, state.position[0]

    start, key = jax.random.split(key)
    return _kept(step, algorithm.init(_start(start, size)), key)


def _gibbs(key: PRNGKeyArray) -> Draws:
    """The half-Cauchy prior is τ² ~ InverseGamma(1/2, b) with b ~ Gamma(1/2, rate 1/25)."""

    def step(state: tuple[Array, Array], key: PRNGKeyArray) -> tuple[tuple, Array]:
        (mu, variance), keys = state, jax.random.split(key, 4)
        precision = 1 / _ERRORS**2 + 1 / variance
        theta = (_EFFECTS / _ERRORS**2 + mu / variance) / precision
        theta += jax.random.normal(keys[0], (8,)) / jnp.sqrt(precision)
        precision = 1 / _PRIOR_SCALE**2 + 8 / variance
        mu = theta.sum() / variance / precision + jax.random.normal(keys[1]) / jnp.sqrt(precision)
        b = jax.random.exponential(keys[2]) / (1 / _PRIOR_SCALE**2 + 1 / variance)
        variance = (b + ((theta - mu) ** 2).sum() / 2) / jax.random.gamma(keys[3], 4.5)
        return (mu, variance), jnp.sqrt(variance)

    start, key = jax.random.split(key)
    mu, log_tau = _start(start, 2)
    return _kept(step, (mu, jnp.exp(2 * log_tau)), key)


def _walkers(key: PRNGKeyArray, walkers: int = 32, size: int = 3) -> Float[Array, "walker draw"]:
    """The stretch move of Goodman and Weare (2010) on a Gaussian, half the walkers at a time."""

    def stretched(own: Array, others: Array, key: PRNGKeyArray) -> Array:
        pick, chance, slack = jax.random.uniform(key, (3, len(own)))
        partners, z = others[(pick * len(others)).astype(int)], (1 + chance) ** 2 / 2
        new = partners + z[:, None] * (own - partners)
        gain = (size - 1) * jnp.log(z) + jax.vmap(_gaussian)(new) - jax.vmap(_gaussian)(own)
        return jnp.where((gain > jnp.log(slack))[:, None], new, own)

    def step(halves: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        keys = jax.random.split(key)
        first = stretched(halves[0], halves[1], keys[0])
        halves = jnp.stack([first, stretched(halves[1], first, keys[1])])
        return halves, halves[..., 0].ravel()

    start, key = jax.random.split(key)
    return _kept(step, jax.random.normal(start, (2, walkers // 2, size)), key).T


def _tau(key: PRNGKeyArray, *, centred: bool) -> Draws:
    return jnp.exp(_nuts(functools.partial(_schools, centred=centred), key))


def _static_hmc(key: PRNGKeyArray) -> Draws:
    """Its trajectories last 0.9 of a period, so that they end near where they began."""
    return _blackjax(blackjax.hmc(_gaussian, 0.9 * 2 * np.pi / 20, jnp.ones(10), 20), 10, key)


def _random_walk(key: PRNGKeyArray) -> Draws:
    return _blackjax(blackjax.normal_random_walk(_logistic, jnp.full(5, 0.25)), 5, key)


SOUND = {
    "NUTS, Gaussian": Sampler(functools.partial(_nuts, _gaussian), 0),
    "NUTS, non-centred eight schools, τ": Sampler(
        functools.partial(_tau, centred=False), _MEAN_TAU
    ),
}
SLOW = {
    "static HMC, Gaussian": Sampler(_static_hmc, 0),
    "random walk, logistic regression": Sampler(_random_walk, np.nan),
    "Gibbs, centred eight schools, τ": Sampler(_gibbs, _MEAN_TAU),
}
BIASED = {
    "NUTS, centred eight schools, τ": Sampler(functools.partial(_tau, centred=True), _MEAN_TAU),
    "NUTS, Neal's funnel": Sampler(functools.partial(_nuts, _funnel), 0),
}
ENSEMBLE = Sampler(_walkers, 0)
