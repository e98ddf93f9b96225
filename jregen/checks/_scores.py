"""Test statistics as standard normal scores, so that a threshold sets a false-alarm rate."""

from jregen._xla import namespace
from jregen.sums._forms import Columns


def t_score(t_squared: Columns, dof: Columns) -> Columns:
    """Student's |t| as a standard normal score (Wallace 1959); too low, if anything."""
    xp = namespace(t_squared, dof)
    return (8 * dof + 1) / (8 * dof + 3) * xp.sqrt(dof * xp.log1p(t_squared / dof))


def critical_share(score: float, dof: Columns) -> Columns:
    """The share of the squares, t² / (t² + dof), that a slope with this `t_score` explains."""
    root = (8 * dof + 3) / (8 * dof + 1) * score
    return 1 - namespace(dof).exp(-root * root / dof)


def f_score(ratio: Columns, top_dof: Columns, bottom_dof: Columns) -> Columns:
    """An F ratio as a standard normal score, by Paulson's cube-root approximation."""
    xp = namespace(ratio)
    a, b, root = 2 / (9 * top_dof), 2 / (9 * bottom_dof), xp.exp(xp.log(ratio) / 3)
    return ((1 - b) * root - (1 - a)) / xp.sqrt(a + b * root * root)
