"""Finding a tail so heavy that σ² may not exist.

Such a tail puts the farthest draw a good share of √n deviations out. Only then is it fitted, which
keeps this cheap, and keeps one long excursion from passing for a tail. Stored draws get a Pareto
fit. Live chains have only the extremes of their blocks, which raise more false alarms.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jregen._validation import is_traced
from jregen._xla import any_replication, constant, jit_unoptimised, keeping_precision, namespace
from jregen.methods._sums import Columns, mean_offset
from jregen.results import _checks as checks
from jregen.results._checks import Alarm

if TYPE_CHECKING:
    from jregen.methods._running import RunningStatistics

_MOST_MAXIMA = 2**14


class _Scale(NamedTuple):
    """Halved, like the centring."""

    mean: Columns
    far: Columns  # how far from the mean a draw must lie


def _scale_of(running: "RunningStatistics") -> _Scale:
    moments, draws = constant((running.totals.moments, running.totals.draws))
    with np.errstate(all="ignore"):
        variance = (moments.xx - mean_offset(moments) * moments.xd) / moments.dd
        deviation = running.centring.unit * namespace(variance).sqrt(variance)
        return _Scale(running.centring.half_mean(moments), checks.tail_reach(deviation, draws))


def _block_maxima(running: "RunningStatistics", scale: _Scale) -> Float[Array, "block column lane"]:
    """The largest |g| of each block, as a multiple of what is far."""
    blocks, xp = running.blocks, namespace(scale)
    with np.errstate(all="ignore"):
        largest = xp.maximum(blocks.highest * 0.5 - scale.mean, scale.mean - blocks.lowest * 0.5)
        return largest / scale.far


def _suspects(running: "RunningStatistics") -> tuple[_Scale, Alarm]:
    """The scale, and where a draw lies far out on it."""
    scale = _scale_of(running)
    return scale, (_block_maxima(running, scale) > 1).any(0)


def heavy_by_blocks(running: "RunningStatistics") -> Alarm:
    """By the estimate of Hill (1975), from the largest block maxima."""
    xp, count = namespace(running.totals), checks.TAIL_MAXIMA + 1
    is_long = running.totals.draws >= checks.FEWEST_DRAWS_FOR_BLOCK_MAXIMA
    if xp is np and not is_long.any():
        return is_long
    maxima = _block_maxima(running, _scale_of(running))
    if xp is np:
        top = xp.sort(maxima, axis=0)[::-1][:count]
    else:  # XLA's own sort takes 23 µs a chain.
        top = lax.top_k(maxima.astype(np.float32), count, axis=0)[0]
    hill = xp.log(top[:-1] / top[-1]).mean(0)
    still_blocks = (running.blocks.highest == running.blocks.lowest).sum(0)
    return is_long & (top[0] > 1) & (top[-1] > 0) & checks.heavy_maxima(hill, still_blocks)


def heavy_by_draws(
    values: Float[Array, "lanes_times_n *column"], running: "RunningStatistics"
) -> Alarm:
    """By the Pareto k̂ of stored paths, which lie end to end."""
    if len(values) < checks.FEWEST_DRAWS_FOR_A_TAIL * running.flags.shape[-1]:
        return np.False_  # type: ignore[return-value]
    if is_traced(running):
        return _fit_if_suspect(values, running)
    scale, suspect = _suspects(running)
    return suspect & np.asarray(
        suspect.any() and keeping_precision(scale, lambda: _fit(values, scale))
    )


@jit_unoptimised
def _fit_if_suspect(values: Array, running: "RunningStatistics") -> Alarm:
    scale, suspect = _suspects(running)
    given = lax.stop_gradient(values), scale
    return suspect & lax.cond(any_replication(suspect.any()), _fit, lambda *_: suspect, *given)


@jit_unoptimised
def _fit(values: Array, scale: _Scale) -> Alarm:
    columns, lanes = scale.mean.shape
    values = values.reshape(lanes, -1, columns).transpose(1, 2, 0)
    scaled = ((values / 2 - scale.mean) / scale.far).astype(jnp.float32).reshape(len(values), -1)
    side = jnp.where(scaled.max(0) >= -scaled.min(0), scaled, -scaled)
    size = -(-len(side) // _MOST_MAXIMA)
    maxima = side[: len(side) // size * size].reshape(-1, size, side.shape[1]).max(1).T
    top = lax.top_k(maxima, 1 + int(min(maxima.shape[1] / 5, 3 * maxima.shape[1] ** 0.5)))[0]
    shape = pareto_shape(top[:, :-1] - top[:, -1:])
    return ((top[:, 0] > 1) & (shape > checks.MOST_TAIL_INDEX)).reshape(columns, lanes)


def pareto_shape(excesses: Float[Array, "column tail"]) -> Float[Array, " column"]:
    """k̂ of Vehtari and others (2024), from decreasing excesses; NaN if a quarter of them are 0.

    It is the fit of Zhang and Stephens (2009), drawn toward 1/2 by ten draws' worth.
    """
    count = excesses.shape[1]
    points = 30 + int(math.sqrt(count))
    spread = (1 - np.sqrt(points / (np.arange(points) + 0.5))).astype(excesses.dtype)
    quartile = excesses[:, count - int(count / 4 + 0.5), None]
    grid = 1 / excesses[:, :1] + spread / (3 * quartile)
    shapes = jnp.log1p(-grid[..., None] * excesses[:, None]).mean(-1)
    posterior = jax.nn.softmax(count * (jnp.log(-grid / shapes) - shapes - 1))
    shape = jnp.log1p(-(grid * posterior).sum(1, keepdims=True) * excesses).mean(1)
    return (count * shape + 5) / (count + 10)
