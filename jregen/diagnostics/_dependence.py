"""Testing, for one atom, whether what follows a regeneration depends on what came before."""

from typing import NamedTuple

import numpy as np
import scipy.stats
from jaxtyping import Float, Int

SPAN = 4
"""Draws on either side that are also tested as a sum, for the state may be the same each time."""

_GROUP = 16
_MOST_GROUPS = 256
_MOST_CROSSED = 64
_NEGLIGIBLE = 1e-9

Features = Float[np.ndarray, "event feature"]
Weights = Float[np.ndarray, " event"]


class Dependence(NamedTuple):
    """The strongest dependence found."""

    score: float
    p_value: float  # allowing for the number of scores that it is the largest of
    before: int
    after: int


def strongest_dependence(
    ranks: Float[np.ndarray, "n column"],
    times: Int[np.ndarray, " event"],
    weights: Weights,
    lag: int,
) -> Dependence | None:
    """The largest of z = Σ w u v / its standard error; `None` if no pair u, v varies."""
    weights, columns = weights / weights.max(), ranks.shape[1]
    groups = min(len(times) // _GROUP, _MOST_GROUPS)
    tables = []
    for span in (1, SPAN):
        steps = np.arange(span)[:, None]
        before = _features(ranks[times - lag - steps].sum(0), weights)
        after = _features(ranks[times + steps].sum(0), weights)
        tables.append(_scores(before, after, weights, groups))
    scores = abs(np.stack(tables))
    tests = np.isfinite(scores).sum()
    if tests == 0:
        return None
    place = np.unravel_index(np.nanargmax(scores), scores.shape)
    p_value = min(1.0, tests * 2 * scipy.stats.t.sf(scores[place], groups - 1))
    pair = place[1] % columns, place[-1] % columns
    return Dependence(float(scores[place]), float(p_value), *map(int, pair))


def _features(ranks: Features, weights: Weights) -> Features:
    """Each column and its square, which sees dependence in spread, both centred by the weights."""

    def centred(table: Features) -> Features:
        table = table - np.average(table, axis=0, weights=weights)
        return table * (abs(table).max(0) > _NEGLIGIBLE)

    level = centred(ranks)
    return np.concatenate([level, centred(level**2)], axis=1)


def _scores(before: Features, after: Features, weights: Weights, groups: int) -> np.ndarray:
    """The score of each pair of features, or with very many of each feature against itself."""
    crossed = before.shape[1] <= _MOST_CROSSED
    size = -(-len(weights) // groups)
    place = np.arange(len(weights))
    group = place * groups // len(weights)
    within = place - np.searchsorted(group, group)

    def grouped(table: Features) -> np.ndarray:
        padded = np.zeros((groups, size, table.shape[1]))
        padded[group, within] = table
        return padded

    # Terms more than a few draws apart are uncorrelated, so groups of them give the variance.
    left, right = grouped(weights[:, None] * before), grouped(after)
    sums = left.transpose(0, 2, 1) @ right if crossed else (left * right).sum(1)
    # When u and v are both rare, the terms that happen to be seen understate it; this does not.
    squares = weights**2
    product = np.outer if crossed else np.multiply
    floor = product(squares @ before**2, squares @ after**2) / squares.sum()
    variance = np.where(floor > 0, np.maximum(groups * sums.var(0, ddof=1), floor), np.nan)
    return sums.sum(0) / np.sqrt(variance)
