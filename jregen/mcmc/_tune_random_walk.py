"""Tuning the steps, cells and levels of random-walk Metropolis."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree
from scipy.special import logsumexp, ndtr, ndtri

from jregen._validation import require_function
from jregen.mcmc._fit import fit_student
from jregen.mcmc._proposals import ResampledStart
from jregen.mcmc._random_walk import RandomWalkMetropolis, cell_centres
from jregen.mcmc._sampler import LogDensity
from jregen.mcmc._tuning import (
    Logs,
    Points,
    best_level,
    cell_counts,
    generator,
    hold_out,
    log_densities,
    pilot_log_densities,
    read_draws,
    require_eager,
    with_rate,
)

# Near 2.38 / sqrt(dimension) only: a longer step would buy regenerations with slower mixing.
_STEP_SIZES = (2.0, 2.4, 2.8)
_HALF_WIDTHS = (0.25, 0.35, 0.5, 0.7, 1.0, 1.4)  # of a cell, in standard deviations of a step
_WIDEST_GRID = 3.5  # half its width, in standard deviations of the target
_MOST_HELD = 1024


class _StepTrial(NamedTuple):
    step: float
    edges: list[Float[np.ndarray, " edge"]]
    levels: Float[np.ndarray, " cell"]
    log_rate: float


def tune_random_walk(
    log_density: LogDensity,
    draws: PyTree,
    *,
    key: PRNGKeyArray,
    cells: int | Sequence[int] = 1,
    grouped: bool | None = None,
) -> RandomWalkMetropolis:
    """Choose the steps, the box or cells, and their levels from pilot draws, to raise the rate.

    The steps and the cells follow the draws' covariance. The step size stays near the one that
    mixes best. As in `tune_independence`, the last quarter of the draws predicts the rate, a low
    rate gives a warning, and no pilot draw is reused. Beyond three or four dimensions use `tune`.

    Args:
        log_density: The target's log density, up to a constant.
        draws: Draws from the target after burn-in: a position with a leading axis on each leaf.
        key: The source of all randomness.
        cells: How many along each coordinate: one number, or one per coordinate. With more than
            one in all, estimate by `jregen.MultiAtom(sampler.atoms)`.
        grouped: Whether the leaves begin with (chain, draw); see `tune_independence`.
    """
    require_function(log_density=log_density)
    require_eager("tune_random_walk", (draws, key))
    points, layout, doubtful = read_draws(log_density, draws, grouped)
    counts, random = cell_counts(cells, layout.size), generator(key)
    fitted, held = hold_out(points)
    held = held[:: -(-len(held) // _MOST_HELD)]
    fit, at_held = fit_student(fitted, 30.0), pilot_log_densities(log_density, layout, held)

    def at_white(white: Points) -> Logs:
        return log_densities(log_density, layout, fit.centre + white @ fit.factor.T)

    trials = []
    for size, half_width in itertools.product(_STEP_SIZES, _HALF_WIDTHS):
        step = size / math.sqrt(layout.size)
        reaches = np.minimum(half_width * step * np.array(counts), _WIDEST_GRID)
        edges = [np.linspace(-x, x, count + 1) for x, count in zip(reaches, counts, strict=True)]
        trials.append(_try(step, edges, fit.whiten(held), at_held, at_white, random))
    best, axes = max(trials, key=lambda trial: trial.log_rate), np.linalg.inv(fit.factor)
    sampler = RandomWalkMetropolis(
        log_density,
        ResampledStart(log_density, fit.proposal(layout)),
        best.step**2 * fit.factor @ fit.factor.T,
        edges=[axis + shift for axis, shift in zip(best.edges, axes @ fit.centre, strict=True)],
        log_level=best.levels,
        axes=axes,
    )
    return with_rate(sampler, math.exp(best.log_rate), doubtful)


def _try(
    step: float,
    edges: list[np.ndarray],
    held: Points,
    at_held: Logs,
    log_density: Callable[[Points], Logs],
    random: np.random.Generator,
) -> _StepTrial:
    """The best levels and the rate of one grid, in coordinates where the steps are spherical.

    A cell's rate is the chance of leaving for it times the chance of arriving in it. Averaging the
    two apart resolves rates far too small to be seen on simulated moves.
    """
    centres = cell_centres(edges)
    half = np.array([axis[1] - axis[0] for axis in edges]) / (2 * step)
    mass = ndtr(half) - ndtr(-half)
    uniforms = random.uniform(size=(len(centres), max(32, 1024 // len(centres)), len(edges)))
    landed = centres[:, None] + step * ndtri(ndtr(-half) + mass * uniforms)
    arriving = log_density(landed.reshape(-1, len(edges))).reshape(len(centres), -1)
    results = []
    for centre, at_landed in zip(centres, arriving, strict=True):
        gap = abs(held - centre) / step
        results.append(best_level(at_held, at_landed, -(gap * (gap / 2 + half)).sum(1)))
    levels, log_rates = np.transpose(results)
    return _StepTrial(step, edges, levels, float(logsumexp(log_rates) + np.log(mass).sum()))
