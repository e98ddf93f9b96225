"""The pairing test: is this the density of the chain?

For two independent moves x → y and x′ → y′, let

    Λ = log p(x, y) + log p(x′, y′) − log p(x, y′) − log p(x′, y)

Given the four states, the true pairing has the chance σ(Λ), where σ is the logistic function. So
d σ(−Λ) has mean 0 and variance d² σ(Λ) σ(−Λ), for any d that changes sign when y and y′ are
swapped. Terms of log p in one state alone cancel, and do not bias the weights either.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit, ndtr, ndtri

ALARM_SCORE = 4
_LARGEST_D = 4  # for d = Λ
_BLOCKS = 32

Odds = Float[np.ndarray, "*parent pair"]
Features = Float[np.ndarray, "pair feature"]


class Quartet(NamedTuple):
    """Something for each of the four ways to join an x to a y, by pair of moves."""

    first: Any  # x → y
    second: Any  # x′ → y′
    first_crossed: Any  # x′ → y
    second_crossed: Any  # x → y′


class Contrasts(NamedTuple):
    """The signs of u(x) − u(x′) and of v(y) − v(y′). The product of any two is a d."""

    old: Features
    new: Features


def sign_of_difference(a: Features, b: Features) -> Features:
    """It is defined for infinite numbers too."""
    return (a > b).astype(np.float64) - (a < b)


def pairing_odds(log_p: Quartet) -> Odds:
    """Λ."""
    return _parent_odds(log_p).sum(0)


def _parent_odds(log_p: Quartet) -> Odds:
    """log p(x, y) − log p(x′, y), and the same for y′.

    Where a move is impossible or has no density, the odds are made infinite, and so tell nothing.
    """
    with np.errstate(invalid="ignore"):
        odds = np.stack([log_p.first - log_p.first_crossed, log_p.second - log_p.second_crossed])
    return np.where(np.isfinite(odds), odds, np.inf).astype(np.float64)


def own_score(odds: Odds) -> float:
    """|z| for d = Λ, clipped."""
    d = odds.clip(-_LARGEST_D, _LARGEST_D)[:, None]
    return scores(odds, Contrasts(d, np.ones_like(d))).item()


def scores(odds: Odds, contrasts: Contrasts) -> Float[np.ndarray, "feature feature"]:
    """|z| for each d = u v.

    If the true pairing is nearly always far the likelier, the sum of squares that was seen can be
    much too small, and after a rare event the expected one can. So the larger of them is used.
    """
    u, v = contrasts
    wrong, right = expit(-odds)[:, None], expit(odds)[:, None]
    seen, expected = (u**2).T @ (v**2 * wrong**2), (u**2).T @ (v**2 * wrong * right)
    variance = np.maximum(seen, expected)
    return abs(u.T @ (v * wrong)) / np.sqrt(np.where(variance > 0, variance, 1))


def alarm_score(tests: int) -> float:
    """That which so many scores pass together as often as one passes `ALARM_SCORE`."""
    return -ndtri(ndtr(-ALARM_SCORE) / tests)


def parent_score(log_p: Quartet) -> float:
    """|z| of the same test for which of x and x′ led to one y. Its terms depend, so it uses blocks.

    Terms in x alone count here. For a reversible chain, swapping the arguments changes no others.
    """
    odds = _parent_odds(log_p)
    terms = (odds.clip(-_LARGEST_D, _LARGEST_D) * expit(-odds)).sum(0)
    blocks = np.array([block.sum() for block in np.array_split(terms, _BLOCKS)])
    return abs(blocks.mean()) / blocks.std() * _BLOCKS**0.5 if blocks.std() else 0
