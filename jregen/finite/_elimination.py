"""Gaussian elimination that never subtracts (Grassmann, Taksar and Heyman 1985).

A pivot of I - M is taken as the sum of all the ways to leave its state, not as 1 minus the chance
to stay. Every factor then keeps its relative accuracy, however small the chances are.
"""

import numpy as np
from scipy.linalg import solve_triangular

from jregen.finite._matrices import Matrix, Vector

SMALLEST_PIVOT = 1e-300
_BLOCK = 96


class Elimination:
    """The LU factors of I - M, where row x of M falls short of 1 by `leak[x]`."""

    def __init__(self, kept: Matrix, leak: Vector) -> None:
        self.factors = factorize(kept, leak)
        if (self.factors.diagonal() <= SMALLEST_PIVOT).any():
            raise out_of_range()

    def solve(self, right: np.ndarray) -> np.ndarray:
        """(I - M)⁻¹ times a vector or a matrix."""
        return _finite(_upper(self.factors, _lower(self.factors, right)))

    def solve_left(self, left: Vector) -> Vector:
        """A row vector times (I - M)⁻¹."""
        return _finite(_lower(self.factors, _upper(self.factors, left, "T"), "T"))


def factorize(kept: Matrix, leak: Vector) -> Matrix:
    """L and U of I - M in one array, by blocks. The diagonal of M is never read."""
    factors, leak = -kept, leak.copy()
    for start in range(0, len(leak), _BLOCK):
        here, rest = slice(start, start + _BLOCK), slice(start + _BLOCK, None)
        block = factors[here, here]
        _factorize_block(block, leak[here] - factors[here, rest].sum(axis=1))
        if len(leak[rest]):
            factors[here, rest] = _lower(block, factors[here, rest])
            factors[rest, here] = _upper(block, factors[rest, here].T, "T").T
            leak[rest] -= factors[rest, here] @ _lower(block, leak[here])
            factors[rest, rest] -= factors[rest, here] @ factors[here, rest]
    return factors


def out_of_range() -> ValueError:
    """The error for an answer that float64 cannot hold."""
    return ValueError(
        "Some passage in this chain takes more than about 1e300 steps, which is beyond float64. "
        "Remove the states that are all but unreachable, or analyse the parts separately."
    )


def _factorize_block(block: Matrix, leak: Vector) -> None:
    # Entries off the diagonal are never positive, so each "-=" adds magnitudes.
    for k in range(len(leak)):
        row, column = block[k, k + 1 :], block[k + 1 :, k]
        block[k, k] = max(leak[k] - row.sum(), SMALLEST_PIVOT)
        column /= block[k, k]
        leak[k + 1 :] -= column * leak[k]
        block[k + 1 :, k + 1 :] -= column[:, None] * row


def _lower(factors: Matrix, right: np.ndarray, trans: str = "N") -> np.ndarray:
    return solve_triangular(
        factors, right, trans, lower=True, unit_diagonal=True, check_finite=False
    )


def _upper(factors: Matrix, right: np.ndarray, trans: str = "N") -> np.ndarray:
    return solve_triangular(factors, right, trans, check_finite=False)


def _finite(solution: np.ndarray) -> np.ndarray:
    if not np.isfinite(solution).all():
        raise out_of_range()
    return solution
