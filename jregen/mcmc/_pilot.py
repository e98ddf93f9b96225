"""A pilot run: draws to tune a sampler on, from a log density alone."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jregen._cells import product
from jregen._validation import require, require_function, whole_number
from jregen._xla import jit_unoptimised
from jregen.mcmc._kernels import AbstractKernel, read_kernel
from jregen.mcmc._positions import PositionLayout, as_floats
from jregen.mcmc._sampler import (
    LogDensity,
    State,
    evaluate,
    first_state,
    read_start,
    require_inside,
)
from jregen.mcmc._tuning import (
    FEWEST_DRAWS,
    DoubtfulArray,
    PilotDraws,
    Stream,
    require_eager,
    tuning_key,
    warn_if_divergent,
    warn_if_rounded,
    warn_if_unsettled,
)
from jregen.random._noise import from_key

_WARMUP_WINDOWS = 24
_SCALING_WINDOWS = 8  # these move one coordinate at a time, to find each one's scale
_KEPT_WINDOWS = 16  # at least
_DRAWS_PER_WINDOW = 4
_TARGET_ACCEPTANCE = 0.3
_DRAWS_PER_DIMENSION = 200
_MOST_DEFAULT_DRAWS = 50_000  # fitting costs this times the square of the dimension


class _Ensemble(NamedTuple):
    points: Float[Array, "chain size"]
    log_densities: Float[Array, " chain"]
    log_step: Float[Any, " size"]


class _Mover(eqx.Module):
    log_density: LogDensity
    layout: PositionLayout
    kernel: AbstractKernel | None


def pilot(
    log_density: LogDensity,
    start: Any,
    *,
    key: PRNGKeyArray,
    kernel: Any = None,
    steps: int | None = None,
    chains: int | None = None,
    draws: int | None = None,
) -> PyTree:
    """Approximate draws from a continuous target, for tuning and never for estimates.

    Many chains take random-walk steps whose size and covariance adapt to the whole ensemble. That
    needs no gradient and copes with scales that differ by many orders of magnitude, but is slow
    beyond a few dozen dimensions: pass a kernel there. The last 40% of the run is thinned to the
    draws. It warns if the chains disagree or diverge there; a mode that none of them finds goes
    unnoticed. The draws carry that warning to the tuners, unless you convert or save them first.

    Args:
        log_density: The target's log density, up to a constant.
        start: A position, or a function from a key to one, which spreads the chains out.
        key: The source of all randomness.
        kernel: Takes the place of the random walk; see `IndependenceMetropolis`.
        steps: The steps of each chain, rounded up to a multiple of 160. The default is 320 with a
            kernel, and else 300 per dimension, from 2,400 to 12,000.
        chains: The default is 64, or for the random walk 4 per dimension, up to 256.
        draws: How many to return, over all chains. The run is lengthened if it has too few. The
            default is 200 per dimension, up to 50,000, but at least 64 a chain.

    Returns:
        A position whose leaves have a leading axis of draws, one chain after another.
    """
    require_eager("pilot", (start, key))
    points, layout, doubtful = run_pilot(log_density, start, key, kernel, steps, chains, draws)
    return layout.unflatten(points.view(DoubtfulArray) if doubtful else points)


def pilot_size(draws: int | None, size: int, least: int) -> int:
    """The number of draws asked for, or the default in this dimension."""
    if draws is None:
        return max(least, min(_DRAWS_PER_DIMENSION * size, _MOST_DEFAULT_DRAWS))
    return whole_number("The number of pilot draws", draws, least=FEWEST_DRAWS)


def evenly(kept: Float[np.ndarray, "chain draw size"], draws: int) -> Float[np.ndarray, "n size"]:
    """This many of the draws, evenly spaced, one chain after another."""
    rows = kept.reshape(-1, kept.shape[-1])
    return rows[np.arange(draws) * len(rows) // draws]


def require_bounded(draws: Float[Any, "..."]) -> None:
    """Refuse draws whose squares would overflow."""
    require(
        abs(np.asarray(draws)) < np.sqrt(np.finfo(draws.dtype).max) / 1e4,
        "The pilot ran off to infinity. Check that the density has a finite integral.",
    )


def run_pilot(
    log_density: LogDensity,
    start: Any,
    key: PRNGKeyArray,
    kernel: Any,
    steps: int | None,
    chains: int | None,
    draws: int | None,
) -> PilotDraws:
    """`pilot`, in the form that the tuners work on."""
    require_function(log_density=log_density)
    start, key = read_start(start), tuning_key(key, Stream.PILOT)
    layout = PositionLayout(jax.eval_shape(start, key) if callable(start) else start)
    if chains is None:
        chains = 64 if kernel is not None else int(np.clip(4 * layout.size, 64, 256))
    if steps is None:
        steps = 320 if kernel is not None else int(np.clip(300 * layout.size, 2400, 12_000))
    chains = whole_number("chains", chains, least=4)
    steps, per_window = whole_number("steps", steps, least=1), _DRAWS_PER_WINDOW * chains
    draws = pilot_size(draws, layout.size, _KEPT_WINDOWS * per_window)
    kept_windows = max(_KEPT_WINDOWS, -(-draws // per_window))
    stride = -(-steps // ((_WARMUP_WINDOWS + _KEPT_WINDOWS) * _DRAWS_PER_WINDOW))
    kept_stride = -(-stride * _KEPT_WINDOWS // kept_windows)
    mover = _Mover(log_density, layout, read_kernel(kernel))

    ensemble = _begin(mover, start, key, chains)
    require_inside(State(None, jax.device_get(ensemble.log_densities)))
    factor, time, divergences = np.eye(layout.size), 0, 0
    windows: list[np.ndarray] = []
    for window, gap in enumerate([stride] * _WARMUP_WINDOWS + [kept_stride] * kept_windows):
        if kernel is None and window >= _SCALING_WINDOWS:
            ensemble, factor = _adapt(ensemble, factor, windows[-1], window == _SCALING_WINDOWS)
        scaling = np.bool_(window < _SCALING_WINDOWS)
        ensemble, points, diverged = _run(
            mover, ensemble, factor, key, scaling, np.int32(time), np.int32(gap)
        )
        require_bounded(points)
        windows.append(np.asarray(points, np.float64))
        time += gap * _DRAWS_PER_WINDOW
        divergences += int(diverged) if window >= _WARMUP_WINDOWS else 0
    kept = np.concatenate(windows[_WARMUP_WINDOWS:]).transpose(1, 0, 2)
    warn_if_rounded(log_density, layout, np.asarray(ensemble.log_densities))
    divergent = warn_if_divergent(divergences, kept_windows * kept_stride * per_window)
    return PilotDraws(evenly(kept, draws), layout, warn_if_unsettled(kept, layout) or divergent)


@jit_unoptimised
def _begin(mover: _Mover, start: Any, key: PRNGKeyArray, chains: int) -> _Ensemble:
    def at(position: PyTree) -> State:
        position = as_floats(position)
        return State(ravel_pytree(position)[0], evaluate(mover.log_density, position))

    keys = jax.random.split(jax.random.fold_in(key, 0), chains)
    states = jax.vmap(lambda one: first_state(start, one, at))(keys)
    return _Ensemble(states.position, states.log_ratio, jnp.zeros(mover.layout.size, float))


@jit_unoptimised
def _run(
    mover: _Mover,
    ensemble: _Ensemble,
    factor: Any,
    key: Array,
    scaling: Any,
    begin: Any,
    stride: Any,
) -> tuple[_Ensemble, Float[Array, "draw chain size"], Int[Array, ""]]:
    """One window, with a fixed covariance and an adapting step size, and its divergences."""
    (chains, size), unflatten = ensemble.points.shape, mover.layout.unflatten

    def propose(point: Array, lengths: Array, key: Array) -> tuple[Array, Array, Any]:
        noise, kernel = from_key(key), mover.kernel
        if kernel is None:
            return point + product(factor, lengths * noise.normal(size)), noise.exponential(), False
        moved, divergent = kernel.move(mover.log_density, unflatten(point), kernel.noise(noise))
        return ravel_pytree(as_floats(moved))[0], jnp.asarray(jnp.inf), divergent

    def step(time: Array, carry: tuple[_Ensemble, Array]) -> tuple[_Ensemble, Array]:
        now, divergences = carry
        keys = jax.random.split(jax.random.fold_in(key, time + 1), chains)
        moving = ~scaling | (jnp.arange(size) == time % size)
        lengths = moving * jnp.exp(now.log_step)
        points, slack, divergent = jax.vmap(propose, (0, None, 0))(now.points, lengths, keys)
        values = jax.vmap(lambda point: evaluate(mover.log_density, unflatten(point)))(points)
        accepted = values - now.log_densities > -slack
        growth = jnp.where(scaling, 3.0, 0.5) * (accepted.mean(dtype=float) - _TARGET_ACCEPTANCE)
        after = _Ensemble(
            jnp.where(accepted[:, None], points, now.points),
            jnp.where(accepted, values, now.log_densities),
            now.log_step + moving * growth,
        )
        return after, divergences + divergent.sum(dtype=jnp.int32)

    def stretch(carry: tuple[_Ensemble, Array], time: Array) -> tuple[Any, Array]:
        carry = jax.lax.fori_loop(time, time + stride, step, carry)
        return carry, carry[0].points

    times = begin + stride * jnp.arange(_DRAWS_PER_WINDOW, dtype=jnp.int32)
    (ensemble, divergences), points = jax.lax.scan(stretch, (ensemble, jnp.int32(0)), times)
    return ensemble, points, divergences


def _adapt(
    ensemble: _Ensemble, factor: np.ndarray, draws: np.ndarray, first: bool
) -> tuple[_Ensemble, np.ndarray]:
    """Give the steps the shape of the ensemble's covariance, and keep their average length."""
    (chains, size), log_step = ensemble.points.shape, np.asarray(ensemble.log_step)
    if first:
        shortened = np.full_like(log_step, -np.log(2 * size) / 2)
        return ensemble._replace(log_step=shortened), np.diag(np.exp(log_step.astype(np.float64)))
    white = np.linalg.solve(factor, (draws - draws.mean((0, 1))).reshape(-1, size).T)
    covariance = white @ white.T / white.shape[1]
    if not np.all(np.diag(covariance) > 0):
        return ensemble, factor
    # A few chains in many dimensions would flatten the steps into the space that they span.
    shrink = size / (size + chains)
    change = np.linalg.cholesky((1 - shrink) * covariance + shrink * np.diag(np.diag(covariance)))
    return ensemble, factor @ change / np.exp(np.log(np.diag(change)).mean())
