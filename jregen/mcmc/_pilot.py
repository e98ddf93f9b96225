"""A pilot run: draws to tune a sampler on, from a log density alone."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jregen._checks import require, require_function, whole_number
from jregen._compile import compiled
from jregen.mcmc._kernels import ForeignKernel
from jregen.mcmc._positions import Layout, as_floats, flatten
from jregen.mcmc._sampler import (
    LogDensity,
    State,
    evaluate,
    first_state,
    read_start,
    require_inside,
)
from jregen.mcmc._tuning import Stream, require_eager, tuning_key
from jregen.random.noise import from_key
from jregen.results.report import warn

_WINDOWS = 40
_SCALING_WINDOWS = 8  # these move one coordinate at a time, to find each one's scale
_KEPT_WINDOWS = 16
_DRAWS_PER_WINDOW = 4
_TARGET_ACCEPTANCE = 0.3
_MOST_DISAGREEMENT = 1.1


class _Ensemble(NamedTuple):
    points: Float[Array, "chain size"]
    log_densities: Float[Array, " chain"]
    log_step: Float[Array, " size"]


class _Mover(eqx.Module):
    log_density: LogDensity
    layout: Layout
    kernel: ForeignKernel | None


def pilot(
    log_density: LogDensity,
    start: Any,
    *,
    key: PRNGKeyArray,
    kernel: Any = None,
    steps: int | None = None,
    chains: int | None = None,
) -> PyTree:
    """Approximate draws from a continuous target, for tuning and never for estimates.

    Many chains take random-walk steps whose size and covariance adapt to the whole ensemble. That
    needs no gradient and copes with scales that differ by many orders of magnitude, but is slow
    beyond a few dozen dimensions: pass a kernel there. The last 40% of the run is thinned to 64
    draws a chain. It warns if the chains disagree; a mode that none of them finds goes unnoticed.

    Args:
        log_density: The target's log density, up to a constant.
        start: A position, or a function from a key to one, which spreads the chains out.
        key: The source of all randomness.
        kernel: Takes the place of the random walk; see `IndependenceMetropolis`.
        steps: For each chain, rounded up to a multiple of 160. The default is 320 with a kernel;
            else 300 per dimension, from 2,400 to 12,000.
        chains: The default is 64, or for the random walk 4 per dimension, up to 256.

    Returns:
        A position whose leaves have a leading axis of draws, one chain after another.
    """
    require_function(log_density=log_density)
    require_eager("pilot", (start, key))
    start, key = read_start(start), tuning_key(key, Stream.PILOT)
    layout = Layout(jax.eval_shape(start, key) if callable(start) else start)
    if chains is None:
        chains = 64 if kernel is not None else int(np.clip(4 * layout.size, 64, 256))
    if steps is None:
        steps = 320 if kernel is not None else int(np.clip(300 * layout.size, 2400, 12_000))
    chains = whole_number("chains", chains, least=4)
    stride = -(-whole_number("steps", steps, least=1) // (_WINDOWS * _DRAWS_PER_WINDOW))
    mover = _Mover(log_density, layout, None if kernel is None else ForeignKernel(kernel))

    ensemble = _begin(mover, start, key, chains)
    require_inside(State(None, ensemble.log_densities))
    factor = np.eye(layout.size)
    windows: list[np.ndarray] = []
    for window in range(_WINDOWS):
        if kernel is None and window >= _SCALING_WINDOWS:
            ensemble, factor = _adapt(ensemble, factor, windows[-1], window == _SCALING_WINDOWS)
        ensemble, draws = _run(mover, ensemble, factor, key, np.int32(window), np.int32(stride))
        windows.append(np.asarray(draws, np.float64))
        require(
            abs(windows[-1]) < np.sqrt(np.finfo(draws.dtype).max) / 1e4,
            "The pilot ran off to infinity. Check that the density has a finite integral.",
        )
    kept = np.concatenate(windows[-_KEPT_WINDOWS:]).transpose(1, 0, 2)
    _warn_if_unsettled(kept)
    return layout.unflatten(kept.reshape(-1, layout.size))


@compiled
def _begin(mover: _Mover, start: Any, key: PRNGKeyArray, chains: int) -> _Ensemble:
    def at(position: PyTree) -> State:
        return State(flatten(position), evaluate(mover.log_density, as_floats(position)))

    keys = jax.random.split(jax.random.fold_in(key, 0), chains)
    states = jax.vmap(lambda one: first_state(start, one, at))(keys)
    return _Ensemble(states.position, states.log_ratio, jnp.zeros(mover.layout.size, float))


@compiled
def _run(
    mover: _Mover, ensemble: _Ensemble, factor: Any, key: Array, window: Any, stride: Any
) -> tuple[_Ensemble, Float[Array, "draw chain size"]]:
    """One window, in which the covariance is fixed and the step size adapts."""
    (chains, size), unflatten = ensemble.points.shape, mover.layout.unflatten
    scaling = window < _SCALING_WINDOWS

    def propose(point: Array, lengths: Array, key: Array) -> tuple[Array, Array]:
        noise = from_key(key)
        if mover.kernel is None:
            return point + factor @ (lengths * noise.normal(size)), noise.exponential()
        moved = mover.kernel.move(mover.log_density, unflatten(point), mover.kernel.noise(noise))
        return flatten(moved), jnp.asarray(jnp.inf)

    def step(time: Array, now: _Ensemble) -> _Ensemble:
        keys = jax.random.split(jax.random.fold_in(key, time + 1), chains)
        moving = ~scaling | (jnp.arange(size) == time % size)
        lengths = moving * jnp.exp(now.log_step)
        points, slack = jax.vmap(propose, (0, None, 0))(now.points, lengths, keys)
        values = jax.vmap(lambda point: evaluate(mover.log_density, unflatten(point)))(points)
        accepted = values - now.log_densities > -slack
        growth = jnp.where(scaling, 3.0, 0.5) * (accepted.mean(dtype=float) - _TARGET_ACCEPTANCE)
        return _Ensemble(
            jnp.where(accepted[:, None], points, now.points),
            jnp.where(accepted, values, now.log_densities),
            now.log_step + moving * growth,
        )

    def stretch(now: _Ensemble, index: Array) -> tuple[_Ensemble, Array]:
        now = jax.lax.fori_loop(index * stride, (index + 1) * stride, step, now)
        return now, now.points

    indices = window * _DRAWS_PER_WINDOW + jnp.arange(_DRAWS_PER_WINDOW, dtype=jnp.int32)
    return jax.lax.scan(stretch, ensemble, indices)


def _adapt(
    ensemble: _Ensemble, factor: np.ndarray, draws: np.ndarray, first: bool
) -> tuple[_Ensemble, np.ndarray]:
    """Give the steps the shape of the ensemble's covariance, and keep their average length."""
    (chains, size), log_step = ensemble.points.shape, np.asarray(ensemble.log_step)
    if first:
        shortened = jnp.full_like(log_step, -np.log(2 * size) / 2)
        return ensemble._replace(log_step=shortened), np.diag(np.exp(log_step.astype(np.float64)))
    white = np.linalg.solve(factor, (draws - draws.mean((0, 1))).reshape(-1, size).T)
    covariance = white @ white.T / white.shape[1]
    if not np.all(np.diag(covariance) > 0):
        return ensemble, factor
    # A few chains in many dimensions would flatten the steps into the space that they span.
    shrink = size / (size + chains)
    change = np.linalg.cholesky((1 - shrink) * covariance + shrink * np.diag(np.diag(covariance)))
    return ensemble, factor @ change / np.exp(np.log(np.diag(change)).mean())


def _warn_if_unsettled(draws: Float[np.ndarray, "chain draw size"]) -> None:
    """Compare the spread of all ranks with that within half chains."""
    ranks = scipy.stats.rankdata(draws.reshape(-1, draws.shape[-1]), axis=0)
    within = ranks.reshape(2 * len(draws), -1, draws.shape[-1]).var(1, ddof=1).mean(0)
    ratios = np.sqrt(ranks.var(0, ddof=1) / np.maximum(within, 1e-12))
    if ratios.max() > _MOST_DISAGREEMENT:
        warn(
            f"The pilot's chains disagree (R-hat is {ratios.max():.3g} in coordinate "
            f"{ratios.argmax()}), so it may have missed part of the target. Give it more steps, a "
            "better start, or a gradient kernel; a target with several modes needs more care."
        )
