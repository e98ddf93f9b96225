"""Several steps at once, by repeated squaring."""

import numpy as np

from jregen.finite._matrices import Matrix, Vector


def power(matrix: Matrix, steps: int) -> Matrix:
    """The transition matrix over `steps` ≥ 1 steps."""
    if steps == 1:
        return matrix
    half = power(matrix, steps // 2)
    return _product(_product(half, half), matrix) if steps % 2 else _product(half, half)


def expectations(matrix: Matrix, values: Vector, steps: int) -> tuple[Vector, Vector]:
    """From each start, the expectation of f(X_n) and that of f(X_0) + … + f(X_n)."""
    last, earlier, stride_sum = values, np.zeros_like(values), values
    while steps:
        # Squaring costs as much as `len(values)` single steps.
        single = steps if steps <= len(values) else steps % 2
        for _ in range(single):
            last, earlier = matrix @ last, stride_sum + matrix @ earlier
        steps = (steps - single) // 2
        if steps:
            stride_sum, matrix = stride_sum + matrix @ stride_sum, _product(matrix, matrix)
    return last, earlier + last


def _product(first: Matrix, second: Matrix) -> Matrix:
    # Without rescaling, the rounding in the row sums would double at every squaring.
    product = first @ second
    return product / product.sum(axis=1, keepdims=True)
