"""The stationary law, Poisson's equation and σ² of an irreducible chain."""

import functools

import numpy as np

from jregen.finite._elimination import SMALLEST_PIVOT, Elimination, factorize, out_of_range
from jregen.finite._matrices import Matrix, Vector


class Steady:
    """An irreducible chain with its stationary `law`, and `log_law` for where that underflows."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        self.law, self.log_law = _stationary(matrix)

    @functools.cached_property
    def _others(self) -> np.ndarray:
        # Passages to the likeliest state tend to be short, which keeps their sums small.
        return np.delete(np.arange(len(self.law)), self.law.argmax())

    @functools.cached_property
    def _passage(self) -> Elimination:
        others = self._others
        return Elimination(
            self.matrix[np.ix_(others, others)], self.matrix[others, self.law.argmax()]
        )

    def poisson(self, centred: np.ndarray) -> np.ndarray:
        """The solution of s - P s = `centred` that is 0 at the likeliest state."""
        solution = np.zeros_like(centred)
        solution[self._others] = self._passage.solve(centred[self._others])
        return solution

    def tavc(self, centred: Vector) -> float:
        """σ² of a function whose stationary mean is 0."""
        sums = self.poisson(centred)
        terms = self.law * centred * (2 * sums - centred)
        if terms.sum() > 1e-3 * np.abs(self.law * centred) @ (np.abs(sums) + np.abs(centred)):
            return float(terms.sum())
        # A nearly periodic chain cancels in that sum, but not in its martingale increments.
        increments = sums - (self.matrix @ sums)[:, None]
        return float(self.law @ (self.matrix * increments * increments).sum(axis=1))


def centre(values: Vector, law: Vector) -> Vector:
    """`values` less their mean, with any offset removed before it can be rounded."""
    shifted = values - values[law.argmax()]
    return shifted - law @ shifted


def _stationary(matrix: Matrix) -> tuple[Vector, Vector]:
    order = np.arange(len(matrix))
    for _ in range(3):
        factors = factorize(matrix[np.ix_(order, order)], np.zeros(len(order)))
        mantissa, exponent = (part[np.argsort(order)] for part in _substitute(factors))
        exponent -= exponent[mantissa > 0].max()
        law = np.ldexp(mantissa, exponent)
        with np.errstate(divide="ignore"):
            log_law = np.log(mantissa / law.sum()) + np.log(2) * exponent
        if (factors.diagonal()[:-1] > SMALLEST_PIVOT).all() and (mantissa > 0).all():
            return law / law.sum(), log_law
        # A way out underflowed. It is likelier to survive if the rare states go first.
        order = np.argsort(log_law, kind="stable")
    raise out_of_range()


def _substitute(factors: Matrix) -> tuple[Vector, np.ndarray]:
    """Solve π L = (0, …, 0, 1) with exponents kept apart: π may span more than float64 does."""
    size = len(factors)
    mantissa, exponent = np.ones(size), np.zeros(size, dtype=np.int32)
    for k in range(size - 2, -1, -1):
        terms, powers = np.frexp(-factors[k + 1 :, k] * mantissa[k + 1 :])
        powers += exponent[k + 1 :]
        top = powers[terms > 0].max(initial=-(2**30))
        mantissa[k], extra = np.frexp(np.ldexp(terms, powers - top).sum())
        exponent[k] = top + extra
    return mantissa, exponent
