"""Tuning the independence step that gives any kernel its regenerations."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jregen._validation import require_function
from jregen.mcmc._fit import Fit, fit_student
from jregen.mcmc._independence import IndependenceMetropolis
from jregen.mcmc._kernels import GaussianWalk, read_kernel
from jregen.mcmc._pilot import run_pilot
from jregen.mcmc._proposals import ResampledStart
from jregen.mcmc._sampler import LogDensity
from jregen.mcmc._tuning import (
    PilotDraws,
    best_level,
    generator,
    hold_out,
    log_densities,
    pilot_log_densities,
    read_draws,
    require_eager,
    require_varied,
    with_rate,
)

# No Gaussian among them: a polynomial tail costs little, and guards against what the pilot missed.
_DOFS = (3.0, 10.0, 30.0)
_SHRINKAGES = (0.0, 0.2, 1.0)
_TRIAL_PROPOSALS = 2048


def tune(
    log_density: LogDensity,
    start: Any,
    *,
    key: PRNGKeyArray,
    kernel: Any = None,
    pilot_steps: int | None = None,
    pilot_draws: int | None = None,
) -> IndependenceMetropolis:
    """A regenerating sampler for a continuous target, from its log density alone.

    It runs `pilot` and tunes as `tune_independence` does. Each step of the result is a local move
    and then an independence move, so it still explores where the fitted proposal is poor. If the
    pilot gives a warning, results have the status `DOUBTFUL_PILOT`.

    Args:
        log_density: The target's log density, up to a constant; −inf or NaN outside the support.
        start: A position inside the support, as any pytree, or a function from a key to one.
        key: The source of all randomness. A run with the same key is still independent of it.
        kernel: The local move, such as `blackjax.nuts(log_density, ...)`; see
            `IndependenceMetropolis`. The default is a Gaussian random walk fitted to the pilot.
        pilot_steps: The steps of each pilot chain.
        pilot_draws: The draws to tune on, over all chains. The default grows with the dimension;
            see `pilot`.

    Returns:
        A sampler for `jregen.simulate`, with its `predicted_rate`.
    """
    require_eager("tune", (start, key))
    draws = run_pilot(log_density, start, key, kernel, pilot_steps, None, pilot_draws)
    require_varied(draws.points, "the pilot draws")

    def local_move(fit: Fit) -> Any:
        step = 2.38 / math.sqrt(draws.layout.size)
        return GaussianWalk(step * fit.factor) if kernel is None else kernel

    return tuned_on(draws, log_density, key, local_move)


def tune_independence(
    log_density: LogDensity,
    draws: PyTree,
    *,
    key: PRNGKeyArray,
    kernel: Any = None,
    grouped: bool | None = None,
) -> IndependenceMetropolis:
    """Choose a Student proposal and a level from pilot draws, to raise the regeneration rate.

    Proposals with several tail weights and shrinkages of the correlations are fitted to the first
    three quarters of the draws. The rest choose among them, set the level, and predict the rate,
    E[min(1, c/r)] under the target times E[min(1, r/c)] under the proposal. A rate under 0.01
    gives a `ReliabilityWarning`. The result holds no pilot draw: each chain starts at a fresh
    proposal, resampled toward the target.

    Args:
        log_density: The target's log density, up to a constant.
        draws: Draws from the target after burn-in: a position with a leading axis on each leaf,
            or the two axes (chain, draw). About 200 per dimension are enough.
        key: The source of all randomness.
        kernel: A local move to take before each independence move; see `IndependenceMetropolis`.
            Without one, a target with a heavier tail than the proposal can give a wrong answer.
        grouped: Whether the leaves begin with (chain, draw). By default that is guessed. They do if
            the log density accepts a position without those two axes, and either there are at most
            16 chains or it accepts no other shape. Chains that disagree give a warning.
    """
    require_function(log_density=log_density)
    require_eager("tune_independence", (draws, key))
    kernel = read_kernel(kernel)
    return tuned_on(read_draws(log_density, draws, grouped), log_density, key, lambda fit: kernel)


def tuned_on(
    draws: PilotDraws,
    log_density: LogDensity,
    key: PRNGKeyArray,
    kernel: Callable[[Fit], Any],
    build: Callable[..., IndependenceMetropolis] = IndependenceMetropolis,
) -> IndependenceMetropolis:
    """The sampler with the best proposal, and the local move that `kernel` makes of its fit."""
    fit, level, rate = _search(log_density, draws, key)
    proposal = fit.proposal(draws.layout)
    start = ResampledStart(log_density, proposal)
    sampler = build(log_density, proposal, start, log_level=level, kernel=kernel(fit))
    return with_rate(sampler, rate, draws.doubtful)


def _search(
    log_density: LogDensity, draws: PilotDraws, key: PRNGKeyArray
) -> tuple[Fit, float, float]:
    """The best proposal, its log level and its rate."""
    points, layout, _ = draws
    random, (fitted, held) = generator(key), hold_out(points)
    at_held = pilot_log_densities(log_density, layout, held)
    trials = []
    for dof, shrinkage in itertools.product(_DOFS, _SHRINKAGES if layout.size > 1 else [0.0]):
        fit = fit_student(fitted, dof, shrinkage)
        proposed = fit.sample(random, _TRIAL_PROPOSALS)
        arriving = log_densities(log_density, layout, proposed) - fit.log_density(proposed)
        trials.append((fit, *best_level(at_held - fit.log_density(held), arriving)))
    fit, level, log_rate = max(trials, key=lambda trial: trial[2])
    if log_rate == -np.inf:
        raise ValueError(
            "No proposal fell inside the target's support. Transform constrained parameters to "
            "the real line, with their Jacobian, or give IndependenceMetropolis your own Proposal."
        )
    return fit, level, math.exp(log_rate)
