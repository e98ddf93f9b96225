"""Rates of geometric decay: of a cycle's tail, and of the distance to the stationary law."""

import warnings
from fractions import Fraction

import numpy as np
import scipy.linalg

from jregen.finite import _graph
from jregen.finite._elimination import Elimination
from jregen.finite._matrices import Matrix, Vector
from jregen.finite._powers import power
from jregen.finite._steady import Steady

# Below this rate, 1 - |eigenvalue| has lost digits, and the inverse matrix is used instead.
_SLOW = 1e-6
_EPS = 2.0**-52


def escape_rate(kept: Matrix, leak: Vector, log_law: Vector | None = None) -> float:
    """-log of the spectral radius of a matrix whose rows fall short of 1 by `leak`."""
    rates = [np.inf]
    balanced = kept if log_law is None else _balanced(kept, log_law)
    for members in _graph.classes(kept > 0):
        inside = np.ix_(members, members)
        rate = -_log_radius(balanced[inside])
        if rate < _SLOW:
            ways_out = leak[members] + np.delete(kept[members], members, axis=1).sum(axis=1)
            visits = Elimination(kept[inside], ways_out).solve(np.eye(len(members)))
            rate = -np.log1p(-np.exp(-_log_radius(visits)))
        rates.append(rate)
    return float(min(rates))


def mixing_rate(steady: Steady) -> float:
    """-log of the second largest eigenvalue modulus of an irreducible chain."""
    if _graph.period(steady.matrix > 0) > 1:
        return 0.0
    root = np.exp(steady.log_law / 2)
    second, error = _leading(_balanced(steady.matrix, steady.log_law) - np.outer(root, root))
    if abs(second) < 8 * _EPS * np.sqrt(len(root)):
        return np.inf
    if abs(second) > 1 - _SLOW:
        return _slow_mixing_rate(steady.matrix, second)
    if error > 1e-6 * abs(second):
        warnings.warn(
            "The second eigenvalue of this chain is very sensitive to rounding, so its relaxation "
            "rate may be far off. Compare expectation() over several horizons instead.",
            RuntimeWarning,
            stacklevel=4,
        )
    return float(-np.log(abs(second)))


def _slow_mixing_rate(matrix: Matrix, second: complex) -> float:
    """Eigenvalues near 1 from their large images 1 / (1 - λ) under the fundamental matrix."""
    steps = Fraction(np.angle(second) / (2 * np.pi)).limit_denominator(len(matrix)).denominator
    # Over `steps` steps, an eigenvalue near a root of unity comes near 1.
    steady = Steady(power(matrix, steps))
    sums = steady.poisson(np.eye(len(matrix)) - steady.law)
    images = scipy.linalg.eigvals(sums - steady.law @ sums)
    gaps = 1 / images[np.abs(images) > max(1e-8 * np.abs(images).max(), 0.25)]
    return float(-0.5 * np.log1p((np.abs(gaps) ** 2 - 2 * gaps.real).max()) / steps)


def _balanced(matrix: Matrix, log_law: Vector) -> Matrix:
    """The similar matrix √π(x) M(x, y) / √π(y). Drift makes the eigenvalues of M itself fragile."""
    with np.errstate(divide="ignore"):
        return np.exp(np.log(matrix) + (log_law[:, None] - log_law) / 2)


def _leading(matrix: Matrix) -> tuple[complex, float]:
    """The eigenvalue of largest modulus, and an estimate of its rounding error."""
    if np.allclose(matrix, matrix.T, rtol=0, atol=1e-12):
        return complex(max(scipy.linalg.eigvalsh((matrix + matrix.T) / 2), key=abs)), _EPS
    values, left, right = scipy.linalg.eig(matrix, left=True)
    top = np.abs(values).argmax()
    return complex(values[top]), _EPS / max(abs(np.vdot(left[:, top], right[:, top])), _EPS)


def _log_radius(matrix: Matrix) -> float:
    """The log spectral radius of an irreducible nonnegative matrix, by repeated squaring."""
    total, previous = 0.0, None
    for squarings in range(60):
        norm = matrix.max()
        if norm == 0:
            return -np.inf
        matrix = matrix / norm
        if previous is not None and np.allclose(matrix, previous, rtol=1e-11, atol=0):
            # The norm repeats from here on, so the rest of the series doubles this term.
            return total + 2 * np.log(norm) / 2**squarings
        total += np.log(norm) / 2**squarings
        previous, matrix = matrix, matrix @ matrix
    return total
