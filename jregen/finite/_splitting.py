"""Making the minorizations of a kernel, and judging them."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jregen._validation import whole_number
from jregen.finite import _graph
from jregen.finite._kernel import Kernel
from jregen.finite._matrices import Matrix, Vector
from jregen.finite._minorization import TIGHT, Minorization, Ranked, largest_lam, row_rates
from jregen.finite._powers import power
from jregen.finite._search import best_phi
from jregen.finite._spectrum import escape_rate

_RANK_ALL, _RANK_FEW = 200, 3


class Splitter:
    """Makes the minorizations of a kernel over `lag` steps."""

    def __init__(self, kernel: Kernel, lag: int = 1) -> None:
        self.kernel, self.lag = kernel, whole_number("lag", lag, least=1)
        self.matrix = power(kernel.matrix, self.lag)

    def of(
        self, phi: Vector, name: str, lam: Vector | None = None, proven: bool = False
    ) -> Minorization:
        """The minorization with this φ, and the largest λ unless one is given."""
        largest = largest_lam(self.matrix, phi).clip(max=1)
        lam = largest if lam is None else self._allowed(lam, largest)
        rate = float(self.kernel.law @ lam) / self.lag
        return Minorization(phi, lam, rate, self.lag, name, proven, self.matrix)

    def row(self, index: int) -> Minorization:
        """φ is a row."""
        return self.of(self.matrix[index].copy(), f"row {self.kernel.states.labels[index]}")

    def returns(self, index: int) -> Minorization:
        """φ is one state."""
        phi = np.eye(1, len(self.matrix), index)[0]
        return self.of(phi, f"returns to {self.kernel.states.labels[index]}")

    def rows_by_rate(self) -> np.ndarray:
        """The indices of the rows, from the one that regenerates fastest."""
        return np.argsort(-row_rates(self.matrix, self.kernel.law), kind="stable")

    def best(self) -> Minorization:
        """The highest rate found."""
        kernel = self.kernel
        phi, proven = best_phi(kernel.restrict(self.matrix), kernel.steady.law)
        found = self.of(kernel.extend(phi), "best", proven=proven)
        if proven or len(kernel.recurrent) == len(self.matrix):
            return found
        # The search has not seen the rows of the transient states.
        row = self.of(self.matrix[self.rows_by_rate()[0]].copy(), "best")
        return max(found, row, key=lambda option: option.rate)

    def candidates(self) -> Iterator[Minorization]:
        """The best, the rows, the return states, π and the uniform law on the closed class."""
        kernel, members = self.kernel, self.kernel.recurrent
        count = None if len(self.matrix) <= _RANK_ALL else _RANK_FEW
        yield self.best()
        yield from map(self.row, self.rows_by_rate()[:count])
        yield from map(self.returns, np.argsort(-kernel.law, kind="stable")[:count])
        yield self.of(kernel.law, "stationary")
        yield self.of(kernel.extend(np.full(len(members), 1 / len(members))), "uniform")

    def _allowed(self, lam: Vector, largest: Vector) -> Vector:
        bad = (lam < 0) | (lam > largest * (1 + 1e-9))
        if bad.any():
            x = bad.argmax()
            raise ValueError(
                f"lam is {lam[x]:.6g} at state {self.kernel.states.labels[x]!r}, "
                f"but this phi allows only 0 to {largest[x]:.6g} there."
            )
        return np.minimum(lam, largest)


def regenerating(kernel: Kernel, phi: Any) -> Minorization:
    """The minorization of this kernel that a law or a `Minorization` stands for."""
    if not isinstance(phi, Minorization):
        phi = Splitter(kernel).of(kernel.states.law(phi, "phi"), "given")
    expected = power(kernel.matrix, phi.lag)
    if phi._kernel.shape != expected.shape or not np.allclose(phi._kernel, expected, 1e-9, 0):
        raise ValueError("This minorization belongs to another matrix. Make one from this chain.")
    if phi.rate == 0:
        raise ValueError(
            "This minorization never regenerates: λ is 0 in every recurrent state. Put phi on "
            "states that one row reaches, as best_minorization() does, or use a longer lag."
        )
    return phi


def rank(kernel: Kernel, variance: Callable[[Minorization], float]) -> list[Ranked]:
    """The candidates that regenerate, from the least η²."""
    ranked = []
    for candidate in Splitter(kernel).candidates():
        # Cycles of 1e50 steps are of no use, and their fourth moments overflow.
        if candidate.rate > 1e-50:
            ranked.append(Ranked(candidate, variance(candidate)))
    return sorted(ranked, key=lambda entry: entry.variance)


def tail_exponent(kernel: Kernel, minorization: Minorization) -> float:
    """The decay rate of the chance that a cycle outlasts n steps."""
    matrix, weights = kernel.restrict(minorization._kernel), kernel.restrict(minorization.weights)
    residual: Matrix = matrix * (1 - weights)
    reached = _graph.reachable(residual > 0, minorization.phi[kernel.recurrent] > 0)
    if minorization.lag > 1 and residual[reached].sum(axis=1).max() < 1e4 * TIGHT:
        warnings.warn(
            f"After {minorization.lag} steps the rows are almost equal, so rounding decides the "
            "tail exponent. Use a shorter lag.",
            RuntimeWarning,
            stacklevel=4,
        )
    leak = (matrix * weights).sum(axis=1)[reached]
    rate = escape_rate(residual[np.ix_(reached, reached)], leak, kernel.steady.log_law[reached])
    return rate / minorization.lag


def one_step_weights(kernel: Kernel, phi: Any) -> Matrix | None:
    """The weights for a model, or `None` if no minorization is given."""
    if phi is None:
        return None
    minorization = regenerating(kernel, phi)
    if minorization.lag > 1:
        raise ValueError(
            f"This minorization spans {minorization.lag} steps. Simulate it as "
            "jregen.models.MultiStep(chain.model(f), minorization.weight, minorization.lag)."
        )
    return minorization.weights
