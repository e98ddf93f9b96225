"""Summaries of independent replications, each with its standard error."""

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
    return square**0.5, error / (2 * square**0.5)


def variance_ratio_and_error(top: Replications, bottom: Replications) -> tuple[float, float]:
    """Var(top) / Var(bottom) and its delta-method error, for two results of the same runs."""
    above, below = _squared_deviations(top), _squared_deviations(bottom)
    ratio = float(above.mean() / below.mean())
    return ratio, mean_and_error((above - ratio * below) / below.mean())[1]


def plus_minus(value: float, error: float) -> str:
    """`value ± error`, both rounded at the second digit of the error."""
    if not 0 < error < np.inf:
        return f"{value:.4g}"
    size = int(np.floor(np.log10(max(abs(value), error))))
    power = size if abs(size) > 3 else 0
    places = 1 - int(np.floor(np.log10(error))) + power
    parts = (round(number / 10.0**power, places) for number in (value, error))
    text = " ± ".join(f"{part:.{max(places, 0)}f}" for part in parts)
    return f"({text})e{power}" if power else text


def _squared_deviations(values: Replications) -> Float[np.ndarray, " replications"]:
    sample = np.asarray(values, dtype=np.float64)
    return (sample - sample.mean()) ** 2 * sample.size / (sample.size - 1)
