"""The long-run average of one function, in discrete or continuous time."""

import functools
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from jregen.finite import _graph
from jregen.finite._estimator_variance import ChainTerms
from jregen.finite._kernel import Kernel
from jregen.finite._minorization import Minorization
from jregen.finite._steady import Steady, centre


class Average:
    """The mean, variance, σ² and η² of `f`.

    Args:
        kernel: The chain of jumps.
        f: The function.
        moments: Moments 1, 2, … of the time in each state; `None` is discrete time.
    """

    def __init__(
        self, kernel: Kernel, f: Any, moments: Float[np.ndarray, "k n"] | None = None
    ) -> None:
        values = kernel.states.values(f)[kernel.recurrent]
        moments = np.ones((4, len(values))) if moments is None else moments[:, kernel.recurrent]
        self._kernel, self._moments = kernel, moments
        self._jump_time = float(kernel.steady.law @ moments[0])
        self._law = kernel.steady.law * moments[0] / self._jump_time
        self.mean = float(self._law @ values)
        centred = centre(values, self._law)
        # Fourth powers are taken of values near 1; the scale comes back at the end.
        self._scale = float(np.abs(centred).max()) or 1.0
        self._centred = centred / self._scale

    @property
    def variance(self) -> float:
        """The variance of f under the long-run law."""
        return self._scaled(float(self._law @ self._centred**2), 2)

    @property
    def tavc(self) -> float:
        """σ² per unit of time."""
        return self._scaled(self._unit_tavc, 2)

    def estimator_variance(self, minorization: Minorization, p: Any, epsilon: Any = 1.0) -> float:
        """η² per unit of time."""
        p, epsilon = _fraction("p", p), _fraction("epsilon", epsilon)
        if epsilon == 0:
            raise ValueError("epsilon must be above 0, or no move ever regenerates.")
        self._need_moments(4, "η²")
        steady, lag = self._kernel.steady, minorization.lag
        durations = np.vstack([np.ones(len(self._law)), self._moments[:4]])
        skeleton = steady if lag == 1 else self._skeleton(minorization)
        terms = ChainTerms(skeleton, steady.matrix, self._centred, self._unit_tavc, lag, durations)
        weights = epsilon * self._kernel.restrict(minorization.weights)
        return self._scaled(terms.estimator_variance(weights, p), 4)

    @functools.cached_property
    def _unit_tavc(self) -> float:
        self._need_moments(2, "σ²")
        steady, (first, second) = self._kernel.steady, self._moments[:2]
        spread = steady.law @ (self._centred**2 * (second - first**2).clip(min=0))
        return float(steady.tavc(self._centred * first) + spread) / self._jump_time

    def _skeleton(self, minorization: Minorization) -> Steady:
        period = _graph.period(self._kernel.steady.matrix > 0)
        if math.gcd(period, minorization.lag) > 1:
            raise ValueError(
                f"The chain has period {period}, so with a coin at every {minorization.lag} steps "
                "η² depends on the start. Use a lag with no factor in common with the period."
            )
        return Steady(self._kernel.restrict(minorization._kernel))

    def _need_moments(self, count: int, quantity: str) -> None:
        if len(self._moments) < count:
            raise ValueError(
                f"{quantity} needs {count} moments of the holding times, but the Holding has "
                f"{len(self._moments)}. Give more, or use conversion=True."
            )

    def _scaled(self, value: float, power: int) -> float:
        return math.prod([self._scale] * power, start=value)


def _fraction(name: str, value: Any) -> float:
    try:
        if 0 <= float(value) <= 1:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must be one number between 0 and 1, but is {value!r}.")
