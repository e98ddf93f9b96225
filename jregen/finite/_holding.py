"""The laws of the times that a semi-Markov process spends in its states."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

Times = Float[ArrayLike, "#n"]


class Holding(eqx.Module):
    """A holding-time law for each state, independent of where the process goes next.

    The named constructors take one parameter for all states, or one for each in matrix order.

    Args:
        moments: E D, E D², … of the time D in each state, with shape `(k, states)`. The
            stationary law and hitting times need the first, σ² two, and η² four.
        sample: `sample(index, uniform)` turns a uniform draw on (0, 1) into a time in that
            state, in JAX: a quantile function, say. Only simulation needs it.
    """

    moments: Float[np.ndarray, "k n"]
    _sample: Callable[[Array, Array], Array] | None

    def __init__(self, moments: Any, sample: Callable[[Array, Array], Array] | None = None) -> None:
        table = _numbers("moments", moments)
        if table.ndim != 2 or not table.size:
            raise ValueError(f"moments must have shape (k, states), but has shape {table.shape}.")
        _require(table[0] > 0, "The mean holding time must be positive")
        if len(table) > 1:
            _require(
                table[1] >= table[0] ** 2 * (1 - 1e-9),
                "The second moment is E D², not the variance, and is at least the mean squared",
            )
        if not (sample is None or callable(sample)):
            raise ValueError(f"sample must be a function, but is {sample!r}.")
        self.moments, self._sample = table, sample

    @classmethod
    def fixed(cls, times: Times) -> "Holding":
        """Times that are not random."""
        return cls.uniform(times, times)

    @classmethod
    def exponential(cls, means: Times) -> "Holding":
        """Exponential times, which make the process a Markov chain in continuous time."""
        (mean,) = _parameters(means=means)
        moments = [mean, 2 * mean**2, 6 * mean**3, 24 * mean**4]
        return cls(moments, Partial(_exponential, mean))

    @classmethod
    def uniform(cls, low: Times, high: Times) -> "Holding":
        """Times uniform between `low` and `high`."""
        a, b = _parameters(low=low, high=high)
        _require((a >= 0) & (a <= b), "Holding times need 0 ≤ low ≤ high")
        moments = [sum(a**j * b ** (k - j) for j in range(k + 1)) / (k + 1) for k in range(1, 5)]
        return cls(moments, Partial(_uniform, a, b))

    @classmethod
    def lognormal(cls, means: Times, log_sd: Times) -> "Holding":
        """Lognormal times with these means, whose logarithms have standard deviation `log_sd`."""
        mean, sd = _parameters(means=means, log_sd=log_sd)
        _require(sd >= 0, "log_sd must not be negative")
        moments = [mean**k * np.exp(k * (k - 1) * sd**2 / 2) for k in range(1, 5)]
        return cls(moments, Partial(_lognormal, mean, sd))

    def sample(self, index: Array, uniform: Array) -> Float[Array, ""]:
        """The time in the state at `index`, for a uniform draw."""
        if self._sample is None:
            raise ValueError(
                "This Holding has moments only. Give it sample=, "
                "or simulate model(conversion=True)."
            )
        return self._sample(index, uniform)


def _numbers(name: str, given: Any) -> np.ndarray:
    try:
        numbers = np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of numbers, but is {given!r}.") from None
    if not np.isfinite(numbers).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity.")
    return numbers


def _parameters(**given: Any) -> tuple[np.ndarray, ...]:
    arrays = [np.atleast_1d(_numbers(name, value)) for name, value in given.items()]
    if any(a.ndim > 1 for a in arrays) or len({len(a) for a in arrays} - {1}) > 1:
        raise ValueError(f"Give {' and '.join(given)} as one number, or as one for each state.")
    return tuple(np.array(a) for a in np.broadcast_arrays(*arrays))


def _require(holds: np.ndarray, message: str) -> None:
    if not holds.all():
        raise ValueError(f"{message}, which fails at index {holds.argmin()}.")


def _at(parameter: np.ndarray, index: Array) -> Array:
    return jnp.asarray(parameter)[index if len(parameter) > 1 else 0]


def _exponential(mean: np.ndarray, index: Array, uniform: Array) -> Array:
    return -_at(mean, index) * jnp.log(uniform)


def _uniform(low: np.ndarray, high: np.ndarray, index: Array, uniform: Array) -> Array:
    return _at(low, index) + (_at(high, index) - _at(low, index)) * uniform


def _lognormal(mean: np.ndarray, log_sd: np.ndarray, index: Array, uniform: Array) -> Array:
    # Uniform draws are finest near 0, so that end is given to the long times.
    sd = _at(log_sd, index)
    return _at(mean, index) * jnp.exp(-sd * ndtri(uniform) - sd**2 / 2)
