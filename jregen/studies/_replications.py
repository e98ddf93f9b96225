"""Summaries of independent replications, each with its standard error."""

from statistics import NormalDist

import numpy as np
from jaxtyping import ArrayLike, Float

Replications = Float[ArrayLike, " replications"]


def mean_and_error(values: Replications) -> tuple[float, float]:
    """The sample mean and its standard error."""
    sample = np.asarray(values, dtype=np.float64)
    return float(sample.mean()), float(sample.std(ddof=1) / np.sqrt(sample.size))


def variance_and_error(values: Replications) -> tuple[float, float]:
    """The unbiased sample variance and its standard error, which does not assume normality."""
    return mean_and_error(_squared_deviations(values))


def root_mean_square(values: Replications) -> tuple[float, float]:
    """The root mean square and its standard error, by the delta method."""
    square, error = mean_and_error(np.square(values))
    return square**0.5, error / (2 * square**0.5) if square else 0.0


def variance_ratio_and_error(top: Replications, bottom: Replications) -> tuple[float, float]:
    """Var(top) / Var(bottom) and its delta-method error, for two results of the same runs."""
    top, bottom = np.asarray(top, np.float64), np.asarray(bottom, np.float64)
    scale = np.abs(bottom - bottom.mean()).max()  # Fourth powers would overflow first.
    if not scale > 0:
        return np.nan, np.nan
    above, below = _squared_deviations(top / scale), _squared_deviations(bottom / scale)
    ratio = float(above.mean() / below.mean())
    return ratio, mean_and_error((above - ratio * below) / below.mean())[1]


def quantile_errors(
    levels: Float[np.ndarray, " level"], quantiles: Float[np.ndarray, " level"], count: float
) -> Float[np.ndarray, " level"]:
    """The standard errors √(q (1 − q) / n) / f of sample quantiles at the rising levels q.

    The density f is read from the neighbouring quantiles, against the normal law's.
    """
    scores = np.array([NormalDist().inv_cdf(level) for level in levels])
    normal_density = np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
    slopes = np.gradient(quantiles, scores)
    return np.sqrt(levels * (1 - levels) / count) * slopes / normal_density


def with_errors(**measures: tuple[float, float]) -> dict[str, float]:
    """A row of a table, with the columns NAME and NAME_error for each measure."""
    return {
        name + suffix: number
        for name, pair in measures.items()
        for suffix, number in zip(("", "_error"), pair, strict=True)
    }


def _squared_deviations(values: Replications) -> Float[np.ndarray, " replications"]:
    sample = np.asarray(values, dtype=np.float64)
    return (sample - sample.mean()) ** 2 * sample.size / (sample.size - 1)
