"""The effective sample size of a vector of means."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from jregen._validation import require
from jregen._warnings import warn
from jregen._xla import under_transformation
from jregen.checks._status import Status
from jregen.results._estimate import Estimate
from jregen.results._result import describe

Matrix = Float[np.ndarray, "column column"]

_CYCLES_PER_DIMENSION = 5


class MultivariateESS(NamedTuple):
    """The effective sample size of a vector of means.

    Attributes:
        ess: How many independent draws give a confidence region of the same volume. It is NaN if
            the path is too short.
        rank: The number of directions in which the draws vary, and over which it is taken.
    """

    ess: float
    rank: int


def multivariate_ess(
    result: Estimate, draws: Float[ArrayLike, "..."] | Estimate, *, durations: Any = None
) -> MultivariateESS:
    """The multivariate effective sample size, time × (det Λ / det Σ)^(1/rank).

    Λ is the covariance of one draw and Σ the matrix form of σ². Constant columns and exact linear
    relations, such as shares that sum to 1, make both singular. The determinants are therefore
    taken over the directions in which the draws vary, so such columns change nothing. A determinant
    from few cycles is too small, so fewer than five cycles per direction give a warning. If Σ is
    still singular, the answer is NaN. It does not run under `jit` or `vmap`.

    Args:
        result: One estimate, or a pooled one, by a method with `covariance=True`.
        draws: The values, from which Λ is computed, with columns on the last axis. If a run in
            discrete time stored no values, pass its estimate by `BatchMeans(1, covariance=True)`,
            whose matrix is Λ.
        durations: The time spent at each of the values, if the estimate had them.
    """
    require(isinstance(result, Estimate), "multivariate_ess takes an Estimate, then its draws.")
    require(
        not under_transformation((result, draws, durations)),
        "multivariate_ess cannot run under jit or vmap.",
    )
    long_run, single = _matrix(result), _draw_covariance(result, draws, durations)
    variances = np.ravel(np.asarray(result.variance, np.float64))
    varies = variances > 0
    require(
        single.shape == long_run.shape
        and np.allclose(np.diag(single)[varies], variances[varies], rtol=1e-2, atol=0),
        "The draws do not belong to this estimate: their variances differ. Pass the values behind "
        "it, with any durations, or an estimate of the same run by BatchMeans(1, covariance=True).",
    )
    # Rounding in Σ is relative to its largest entries, so a nearly exact relation is lost in it.
    tolerance = 1000 * float(np.finfo(result.mean.dtype).eps)
    whiten = _whitening(single, varies, tolerance)
    times, rank = np.linalg.eigvalsh(whiten.T @ long_run @ whiten), whiten.shape[1]
    if rank == 0:
        warn(Status.CONSTANT.message)
        return MultivariateESS(np.nan, 0)
    dof = float(np.ravel(result.dof)[varies].min())
    singular = times[0] <= tolerance * times[-1]
    if singular or dof < _CYCLES_PER_DIMENSION * rank:
        state = "singular" if singular else "too small, and the ESS too large"
        warn(
            f"With {dof:.3g} effective cycles for {rank} directions, det Σ is {state}. Run longer."
        )
    elif text := describe(np.where(varies, np.ravel(result.status), Status.OK), ["column"]):
        warn(text)
    ess = np.nan if singular else float(result.time) / np.exp(np.log(times).mean())
    return MultivariateESS(float(ess), rank)


def _matrix(result: Estimate) -> Matrix:
    result._require_one_series("multivariate_ess")
    require(np.ndim(result.rate) == 0, "This estimate has an axis of chains: pool() it first.")
    require(
        result.covariance is not None or result.mean.size == 1,
        "The multivariate ESS needs a method with covariance=True, such as "
        "jregen.Derandomized(covariance=True).",
    )
    matrix = result.tavc if result.covariance is None else result.covariance
    require(np.isfinite(matrix), f"This estimate has no finite σ². {result.message()}")
    return np.atleast_2d(np.asarray(matrix, np.float64))


def _draw_covariance(result: Estimate, draws: Any, durations: Any) -> Matrix:
    if isinstance(draws, Estimate):
        return _matrix(draws)
    table, columns = np.asarray(draws, np.float64), result.mean.size
    require(
        table.size == int(result.draws) * columns and (columns == 1 or table.shape[-1] == columns),
        f"draws must hold the estimate's {int(result.draws)} draws of {columns} columns, but have "
        f"shape {table.shape}.",
    )
    table = table.reshape(-1, columns)
    time = np.ones(len(table)) if durations is None else np.ravel(durations).astype(np.float64)
    require(len(time) == len(table), "durations must have one entry for each draw.")
    return np.atleast_2d(np.cov(table, rowvar=False, aweights=time, ddof=0))


def _whitening(single: Matrix, varies: np.ndarray, tolerance: float) -> np.ndarray:
    """A basis of the directions in which the draws vary, each with variance 1."""
    scale = varies / np.sqrt(np.where(varies, np.diag(single), 1))
    sizes, directions = np.linalg.eigh(single * np.outer(scale, scale))
    kept = sizes > tolerance * sizes[-1]
    return scale[:, None] * directions[:, kept] / np.sqrt(sizes[kept])
