"""Finding a tail so heavy that σ² may not exist.

Such a tail puts the farthest draw a good fraction of √n deviations out. Only then is it fitted,
which keeps this cheap, and keeps one long excursion from passing for a tail. Stored draws get a
Pareto fit. Live chains have only the extremes of their blocks, which raise more false alarms.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jregen._validation import is_traced
from jregen._xla import any_replication, constant, jit_unoptimised, namespace
from jregen.checks._precedence import Alarm
from jregen.sums._blocks import Blocks
from jregen.sums._centring import Centring, mean_offset
from jregen.sums._forms import Columns, Form, PerLane

TAIL_REACH = 1.2  # times n^¼ deviations; with no variance a draw lies near √n
MOST_TAIL_INDEX = 0.5  # above which there is no variance
FEWEST_DRAWS_FOR_A_TAIL = 100
FEWEST_DRAWS_FOR_BLOCK_MAXIMA = 3000  # The maxima of shorter blocks vary like a heavy tail.
TAIL_MAXIMA = 16
MOST_STILL_BLOCKS = 1  # More blocks that are still mean a rare event, and not a tail.
_MOST_MAXIMA = 2**14


class TailEvidence(NamedTuple):
    """The running sums of the chain in each lane."""

    centring: Centring
    moments: Form
    draws: PerLane
    blocks: Blocks

    def reach(self) -> tuple[Columns, Columns]:
        """How far the draws reach above their mean, and how far below; halved."""
        mean = self.centring.half_mean(constant(self.moments))
        return _reach(*self.blocks.extremes(), mean)


def heavy_tail(heavy_chains: Columns, chains: Columns) -> Alarm:
    """A rule: half the chains pass `TAIL_REACH`, with a tail index above `MOST_TAIL_INDEX`."""
    return 2 * heavy_chains >= chains


class _Scale(NamedTuple):
    """Halved, like the centring."""

    mean: Columns
    far: Columns  # how far above the mean a draw must lie; negative for the lower tail


def _scale_of(chains: TailEvidence) -> _Scale:
    moments, draws = constant((chains.moments, chains.draws))
    with np.errstate(all="ignore"):
        variance = (moments.xx - mean_offset(moments) * moments.xd) / moments.dd
        deviation = chains.centring.unit * namespace(variance).sqrt(variance)
        far = TAIL_REACH * draws**0.25 * deviation
        return _Scale(chains.centring.half_mean(moments), far)


def _reach(highest: Array, lowest: Array, half_mean: Columns) -> tuple[Array, Array]:
    """How far these extremes lie above the mean, and how far below."""
    return highest * 0.5 - half_mean, half_mean - lowest * 0.5


def heavy_by_blocks(chains: TailEvidence) -> Alarm:
    """By the estimate of Hill (1975), from the largest block maxima."""
    xp = namespace(chains)
    is_long = chains.draws >= FEWEST_DRAWS_FOR_BLOCK_MAXIMA
    if xp is np and not is_long.any():
        return is_long
    blocks, scale = chains.blocks, _scale_of(chains)
    with np.errstate(all="ignore"):
        maxima = xp.maximum(*_reach(blocks.highest, blocks.lowest, scale.mean)) / scale.far
    top = largest(maxima, TAIL_MAXIMA + 1, axis=0)
    hill = xp.log(top[:-1] / top[-1]).mean(0)
    still_blocks = (blocks.highest == blocks.lowest).sum(0)
    is_heavy = (hill > MOST_TAIL_INDEX) & (still_blocks <= MOST_STILL_BLOCKS)
    return is_long & (top[0] > 1) & (top[-1] > 0) & is_heavy


def heavy_by_draws(values: Float[Array, "lanes_times_n *column"], chains: TailEvidence) -> Alarm:
    """By the Pareto k̂ of stored paths, which lie end to end."""
    if len(values) < FEWEST_DRAWS_FOR_A_TAIL * chains.draws.shape[-1]:
        return np.False_  # type: ignore[return-value]
    if is_traced(chains):
        return _fit_if_suspect(values, chains)
    scale, suspect = _suspects(chains)
    is_heavy: Any = np.zeros_like(suspect)
    if suspect.any():
        series = _by_series(jax.device_get(values), scale)
        # A lone series may be long, and choosing it would copy it.
        chosen = np.s_[...] if suspect.all() else suspect
        with np.errstate(all="ignore"):
            is_heavy[chosen] = _fit(series[chosen], _Scale(*(x[chosen] for x in scale)))
    return is_heavy


def _suspects(chains: TailEvidence) -> tuple[_Scale, Alarm]:
    """The scale, turned to the side that reaches farther, and whether a draw lies far out on it."""
    scale, xp = _scale_of(chains), namespace(chains)
    with np.errstate(all="ignore"):
        above, below = chains.reach()
    turned = scale._replace(far=xp.where(above >= below, scale.far, -scale.far))
    return turned, xp.maximum(above, below) > scale.far


@jit_unoptimised
def _fit_if_suspect(values: Array, chains: TailEvidence) -> Alarm:
    scale, suspect = _suspects(chains)

    def fit() -> Alarm:
        return _fit(_by_series(lax.stop_gradient(values), scale), scale)

    return suspect & lax.cond(any_replication(suspect.any()), fit, lambda: suspect)


def _by_series(values: Array, scale: _Scale) -> Float[Array, "column lane n"]:
    columns, lanes = scale.mean.shape
    return values.reshape(lanes, -1, columns).transpose(2, 0, 1)


def _fit(series: Float[Array, "*series n"], scale: _Scale) -> Bool[Array, "*series"]:
    mean, far, runs = scale.mean[..., None], scale.far[..., None], thinned(series)
    extremes = namespace(series).where(far > 0, runs.max(-1), runs.min(-1))
    top = tail_of((extremes / 2 - mean) / far)
    shape = pareto_shape(top[..., :-1] - top[..., -1:])
    return (top[..., 0] > 1) & (shape > MOST_TAIL_INDEX)


def thinned(series: Float[Array, "*series n"]) -> Float[Array, "*series run draw"]:
    """A long series in short runs, whose extremes can stand for it."""
    n = series.shape[-1]
    size = math.ceil(n / _MOST_MAXIMA)
    return series[..., : n // size * size].reshape(*series.shape[:-1], -1, size)


def tail_of(sample: Float[Array, "*series n"]) -> Float[Array, "*series tail"]:
    """The draws that Vehtari and others (2024) fit, and the next, from the largest down."""
    n = sample.shape[-1]
    return largest(sample.astype(np.float32), 1 + int(min(n / 5, 3 * n**0.5)), axis=sample.ndim - 1)


def largest(numbers: Array, count: int, axis: int) -> Any:
    """So many along an axis, in decreasing order."""
    if is_traced(numbers):  # XLA's own sort takes 23 µs for 64 numbers.
        return lax.top_k(numbers.astype(np.float32), count, axis=axis)[0]
    return np.sort(numbers, axis).take(-1 - np.arange(count), axis)


def pareto_shape(excesses: Float[Array, "*series tail"]) -> Float[Array, "*series"]:
    """k̂ of Vehtari and others (2024), from decreasing excesses; NaN if a quarter of them are 0.

    It is the fit of Zhang and Stephens (2009), drawn toward 1/2 by ten draws' worth.
    """
    xp, count = namespace(excesses), excesses.shape[-1]
    points = 30 + int(math.sqrt(count))
    spread = (np.sqrt(points / (np.arange(points) + 0.5)) - 1).astype(excesses.dtype)
    most, quartile = excesses[..., :1], excesses[..., count - int(count / 4 + 0.5), None]
    grid = (spread * most / 3 - quartile) / (most * quartile)  # of the shape over the scale
    shapes = xp.log1p(grid[..., None] * excesses[..., None, :]).mean(-1)
    log_likelihood = count * (xp.log(grid / shapes) - shapes)
    with np.errstate(over="ignore"):  # A point with no chance has a weight of 1 / inf.
        weights = 1 / xp.exp(log_likelihood[..., None, :] - log_likelihood[..., None]).sum(-1)
    posterior_mean = (grid * weights).sum(-1, keepdims=True)
    shape = xp.log1p(posterior_mean * excesses).mean(-1)
    return (count * shape + 5) / (count + 10)
