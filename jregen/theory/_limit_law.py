"""Draws from the laws that the estimators tend to as the splitting constant vanishes."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jregen._validation import parameter, require, whole_number
from jregen.theory._variants import Centring, LastCycle, check_variant

Scalar = Float[Array, ""]
Batch = Float[Array, " samples"]


def sample_limit(
    t: Float[ArrayLike, ""],
    p: Float[ArrayLike, ""] = 0.0,
    *,
    key: PRNGKeyArray,
    samples: int,
    step: Float[ArrayLike, ""] = 0.02,
    last_cycle: LastCycle = "counted",
    centring: Centring = "true",
) -> Batch:
    """Independent draws from the limit law of V(p)/σ² as ε → 0, on runs of length t/ε.

    The law is that of 1 + (2/t) ∫ U dB over [0, t], an Itô integral, where U starts at 0, follows
    dU = −(1 − p) U ds + dB, and returns to 0 at the points of a Poisson process of rate p.

    At p = 1, the standard estimator, this is the sum of the squared Brownian increments between
    the Poisson points, over t. It is drawn exactly, with no grid.

    For p < 1 each draw is the exact expectation of the integral given B on a grid. So the mean is
    exact and no draw is negative. At the true mean, with the last cycle counted, the root mean
    square error of a draw is at most δ = √2 (1 − p) `step`/π standard deviations of the law, and
    the variance is low by at most the fraction δ², which is under 1e-4 by default.

    Args:
        t: The expected number of regenerations, above 0.
        p: From 0 (derandomized) to 1 (standard).
        key: A JAX key.
        samples: How many draws. Memory grows with this alone; time also with t/`step`.
        step: The widest spacing of the grid.
        last_cycle: As in `moments`.
        centring: As in `moments`.

    Returns:
        The draws. Under `jit` or `vmap`, a `t`, `p` or `step` out of range gives NaN.
    """
    check_variant(last_cycle, centring)
    samples = whole_number("samples", samples, least=1)
    horizon, chance, spacing = parameter("t", t), parameter("p", p), parameter("step", step)
    horizon = jnp.where(_valid(horizon, chance, spacing), horizon, jnp.nan)
    return _sample(key, horizon, chance, spacing, samples, last_cycle, centring)


def _valid(t: Scalar, p: Scalar, step: Scalar) -> Bool[Array, ""]:
    """Whether traced arguments are in range. Others that are not raise `ValueError`."""
    if t.ndim or p.ndim or step.ndim:
        raise ValueError("t, p and step must be scalars; use jax.vmap for several.")
    # Steps finer than this would be lost in rounding, and the loop might never end.
    finest = 256 * float(jnp.finfo(jnp.result_type(float)).eps) * t
    conditions = {
        f"t must be finite and above 0, but is {t}.": (t > 0) & (t < math.inf),
        f"p must be in [0, 1], but is {p}.": (p >= 0) & (p <= 1),
        f"step must be above 0, but is {step}.": step > 0,
        f"t = {t} has too many steps for this precision: enable float64, or raise step.": (
            (finest < 1) & ((p == 1) | (finest < step))
        ),
    }
    for message, condition in conditions.items():
        require(condition, message)
    return jnp.array(list(conditions.values())).all()


class _Paths(NamedTuple):
    """Sums for the pair (dB, ds), from which any centring follows."""

    remaining: Batch
    brownian: Batch
    running: Float[Array, "2 samples"]  # U, and its like for ds
    total: Float[Array, "2 2 samples"]
    last_cycle: Batch  # the expected square of the unfinished cycle's sum


@functools.partial(jax.jit, static_argnames=("samples", "last_cycle", "centring"))
def _sample(
    key: PRNGKeyArray,
    t: Scalar,
    p: Scalar,
    step: Scalar,
    samples: int,
    last_cycle: LastCycle,
    centring: Centring,
) -> Batch:
    def advance(carry: tuple[PRNGKeyArray, _Paths]) -> tuple[PRNGKeyArray, _Paths]:
        key, paths = carry
        key, wait_key, noise_key = jax.random.split(key, 3)
        # Waiting times have no memory, so one that overshoots its cell can be drawn afresh.
        wait = jnp.where(p > 0, jax.random.exponential(wait_key, (samples,)) / p, jnp.inf)
        room = jnp.minimum(paths.remaining, jnp.where(p < 1, step, jnp.inf))
        width = jnp.minimum(wait, room)
        increment = jnp.sqrt(width) * jax.random.normal(noise_key, (samples,))
        return key, _add_cell(paths, width, increment, 1 - p, wait < room)

    zero = jnp.zeros(samples)
    start = _Paths(zero + t, zero, jnp.zeros((2, samples)), jnp.zeros((2, 2, samples)), zero)
    _, end = jax.lax.while_loop(lambda carry: (carry[1].remaining > 0).any(), advance, (key, start))
    total = end.total[0, 0]
    if centring == "estimated":
        drift = end.brownian / t
        total += drift * (drift * end.total[1, 1] - 2 * end.total[0, 1])
    if last_cycle == "dropped":
        total -= end.last_cycle
    return jnp.maximum(total, 0) / t


def _add_cell(
    paths: _Paths, width: Batch, increment: Batch, rate: Scalar, reset: Bool[Array, " samples"]
) -> _Paths:
    """Extend every path by one cell, with each discount replaced by its mean over the cell."""
    across = jnp.exp(-rate * width)
    to_edge, within = _mean_discounts(rate * width)
    cell = jnp.stack([increment, width])
    cross = to_edge * paths.running[:, None] * cell
    total = paths.total + within * cell[:, None] * cell + cross + cross.swapaxes(0, 1)
    # The quadratic variation of B lies on the diagonal, where nothing is discounted.
    total = total.at[0, 0].add((1 - within) * width)
    pair_to_edge = 2 * to_edge - within
    last_cycle = (
        across * (paths.last_cycle + 2 * paths.running[0] * increment)
        + pair_to_edge * increment**2
        + (to_edge - pair_to_edge) * width
    )
    return _Paths(
        remaining=paths.remaining - width,
        brownian=paths.brownian + increment,
        running=jnp.where(reset, 0, across * paths.running + to_edge * cell),
        total=total,
        last_cycle=jnp.where(reset, 0, last_cycle),
    )


def _mean_discounts(x: Batch) -> tuple[Batch, Batch]:
    """E exp(−x u) and E exp(−x |u − v|), for independent uniforms u and v."""
    series = jnp.array([2 / math.factorial(power + 2) for power in reversed(range(10))])
    small = x < 0.1
    safe = jnp.where(small, 1, x)
    within = jnp.where(small, jnp.polyval(series, -x), 2 * (safe + jnp.expm1(-safe)) / safe**2)
    return 1 - x * within / 2, within
