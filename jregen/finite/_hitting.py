"""Chances, times and rewards until a set is hit, for any class structure."""

import numpy as np

from jregen.finite import _graph
from jregen.finite._elimination import Elimination
from jregen.finite._graph import Mask
from jregen.finite._matrices import Matrix, Vector
from jregen.finite._steady import Steady


def chances(matrix: Matrix, targets: Mask) -> Vector:
    """The chance of ever hitting `targets`, from each state."""
    on_the_way = _graph.reachable(matrix.T > 0, targets) & ~targets
    return (targets + _sum_within(matrix, on_the_way, matrix @ targets)).clip(max=1)


def rewards(matrix: Matrix, values: Vector, targets: Mask) -> Vector:
    """The expected sum of `values` before `targets` is hit, from each state."""
    moves = (matrix > 0) & ~targets[:, None]
    transient = np.ones(len(values), dtype=bool)
    endless = {1.0: ~transient, -1.0: ~transient, 0.0: ~transient}
    for members in _graph.closed_classes(moves):
        transient[members] = False
        if not targets[members[0]] and values[members].any():
            endless[_drift(matrix[np.ix_(members, members)], values[members])][members] = True
    up, down, neither = (_graph.reachable(moves.T, traps) for traps in endless.values())
    total = _sum_within(matrix, transient & ~(up | down | neither), values)
    return np.select([neither | (up & down), up, down], [np.nan, np.inf, -np.inf], total)


def _sum_within(matrix: Matrix, inside: Mask, values: Vector) -> Vector:
    """The expected sum of `values` until the chain first leaves `inside`."""
    total = np.zeros(len(values))
    rows = matrix[inside]
    total[inside] = Elimination(rows[:, inside], rows @ ~inside).solve(values[inside])
    return total


def _drift(matrix: Matrix, values: Vector) -> float:
    """The sign of the long-run mean in a closed class; 0 if it is lost in rounding."""
    if (values >= 0).all() or (values <= 0).all():
        return float(np.sign(values.sum()))
    terms = Steady(matrix).law * values
    return float(np.sign(terms.sum())) if abs(terms.sum()) > 1e-12 * np.abs(terms).sum() else 0.0
