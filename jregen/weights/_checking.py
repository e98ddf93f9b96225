"""Putting a density to the pairing test, and naming the mistake in one that fails."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jregen._validation import is_key, require
from jregen._variables import column_names, variables_of
from jregen._warnings import warn
from jregen.weights import _pairing as pairing
from jregen.weights._density import NAN_DENSITY, Density
from jregen.weights._pairing import ALARM_SCORE, Contrasts, Features, Quartet
from jregen.weights._partition import even_levels
from jregen.weights._states import Places, StoredStates, take

PAIRS = 20_480
_MOST_COLUMNS, _FORECASTS = 8, 4
_MOST_IMPOSSIBLE = 1e-3  # of the moves that were made, since rounding can put a few past an edge
_SWAPPED_SCORE = 2 * ALARM_SCORE
_SCALES = 2.0 ** (np.arange(-24, 25) / 8)

_WRONG = "log_density is not the density of this chain"
_SWAPPED = "Its arguments seem to be swapped. The order is log_density(old, new)."
_WRONG_SUPPORT = (
    "Check the bounds that it puts on a move, and the order (old, new) of its arguments."
)
_ANY_MISTAKE = (
    "Check its constants against the step, that its arguments are (old, new) and not swapped, and "
    "that it has a term for each part of the state. It must be -inf for a move that cannot happen, "
    "and +inf for a rejection. Stored states must be consecutive, and not thinned."
)


class _PairedMoves(NamedTuple):
    """Moves into y and into y′, which are of different chains or half a path apart."""

    stored: StoredStates
    y: Places
    other: Places

    @staticmethod
    def of(stored: StoredStates) -> "_PairedMoves":
        arrivals = stored.arrivals
        half = len(arrivals) // 2
        chosen = (even_levels(min(half, PAIRS)) * half).astype(int)
        return _PairedMoves(stored, arrivals[chosen], arrivals[half + chosen])

    def each_way(self, function: Callable[[Any, Any], Array], swapped: bool = False) -> Quartet:
        x, other_x = self.y - 1, self.other - 1
        ends = Quartet(x, other_x, other_x, x), Quartet(self.y, self.other, self.y, self.other)
        olds, news = ends[::-1] if swapped else ends
        return jax.tree.map(lambda old, new: self.stored.map(function, old, new), olds, news)

    def contrasts(self, features: Callable[[Places], Features]) -> Contrasts:
        return Contrasts(
            old=pairing.sign_of_difference(features(self.y - 1), features(self.other - 1)),
            new=pairing.sign_of_difference(features(self.y), features(self.other)),
        )


def check_density(
    density: Density, stored: StoredStates, observed: Float[np.ndarray, "state column"]
) -> None:
    """Raise `ValueError` unless the density passes. `observed` is what the chains average."""
    moves = _PairedMoves.of(stored)
    log_p, swapped = moves.each_way(density), moves.each_way(density, swapped=True)
    contrasts = moves.contrasts(_features(density, stored, observed))

    def passes(log_p: Quartet) -> bool:
        is_possible = _fraction_impossible(log_p) <= _MOST_IMPOSSIBLE
        return is_possible and not _failing_score(log_p, contrasts)

    require(not np.isnan(log_p).any(), NAN_DENSITY)
    if (impossible := _fraction_impossible(log_p)) > _MOST_IMPOSSIBLE:
        raise ValueError(
            f"{_WRONG}: it is -inf for {impossible:.1%} of the moves that the chain made. "
            + (_SWAPPED if passes(swapped) else _WRONG_SUPPORT)
        )
    if score := _failing_score(log_p, contrasts):
        corrections = _corrections(log_p, swapped, moves.each_way(_stays))
        mistake = next((text for text, own in corrections if passes(own)), _ANY_MISTAKE)
        raise ValueError(f"{_WRONG}: it fails the pairing test, with |z| = {score:.1f}. {mistake}")
    if pairing.parent_score(log_p) > _SWAPPED_SCORE and passes(swapped):
        require(pairing.parent_score(swapped) > ALARM_SCORE, f"{_WRONG}. {_SWAPPED}")


def warn_of_parts_left_out(density: Density, stored: StoredStates) -> None:
    """A part that neither the density nor the observable reads could be observed later."""
    moves, state = _PairedMoves.of(stored), _without_keys(take(stored.states, 0))
    odds = pairing.pairing_odds(moves.each_way(density))
    scores = pairing.scores(odds, moves.contrasts(lambda at: stored.map(_some_coordinates, at)))
    if scores.max() > pairing.alarm_score(scores.size):
        shapes = tuple(("state", np.shape(leaf)) for leaf in jax.tree.leaves(state))
        names = column_names(variables_of(state) or shapes)
        name = names[_some_of(len(names))[scores.max(0).argmax()]]
        warn(
            f"log_density does not account for {name}, so σ² would be wrong for an observable "
            "that depends on that. If yours does not, pass check=False.",
            UserWarning,
        )


def _features(
    density: Density, stored: StoredStates, observed: Float[np.ndarray, "state column"]
) -> Callable[[Places], Features]:
    """The observable, its distance from its mean, and log p of a move to each of a few states.

    Those last decide the future, so the density must account for them too. One that leaves out a
    lagged copy of a variable does not.
    """
    levels, every = observed[:, _some_of(observed.shape[1])], stored.places.ravel()
    mean = np.nan_to_num(levels, posinf=0, neginf=0).mean(0)
    targets = every[(even_levels(_FORECASTS) * len(every)).astype(int)]

    def features(at: Places) -> Features:
        forecasts = [stored.map(density, at, np.full_like(at, y)) for y in targets]
        return np.column_stack([levels[at], abs(levels[at] - mean), *forecasts])

    return features


def _fraction_impossible(log_p: Quartet) -> float:
    return float(np.mean(~(np.append(log_p.first, log_p.second) > -np.inf)))


def _failing_score(log_p: Quartet, contrasts: Contrasts) -> float:
    """The largest |z| if the test fails, and else 0."""
    odds = pairing.pairing_odds(log_p)
    own, others = pairing.own_score(odds), pairing.scores(odds, contrasts)
    fails = own > ALARM_SCORE or others.max() > pairing.alarm_score(others.size)
    return max(own, others.max()) if fails else 0


def _corrections(log_p: Quartet, swapped: Quartet, stays: Quartet) -> Iterator[tuple[str, Quartet]]:
    """Common mistakes, each with what the density would be without it."""
    yield _SWAPPED, swapped
    yield "Its sign seems to be wrong, as if it were a loss.", jax.tree.map(np.negative, log_p)
    if np.min(log_p) >= 0:
        with np.errstate(divide="ignore"):
            logarithms = jax.tree.map(np.log, log_p)
        yield "It seems to be the density itself. Return its logarithm.", logarithms
    odds = pairing.pairing_odds(log_p)
    scale = min(_SCALES, key=lambda scale: np.logaddexp(0, -scale * odds).sum())
    yield (
        f"It seems to be about {1 / scale:.2g} times what it should be. Look for a wrong constant, "
        "such as a missing half or a variance in place of a standard deviation.",
        jax.tree.map(lambda own: scale * own, log_p),
    )
    if stays.first.any() and not stays.first_crossed.any():  # unlike in a discrete chain
        yield (
            "Some moves stay where they are, as rejections do. They have no density, so return "
            "+jnp.inf where new equals old.",
            jax.tree.map(lambda own, same: np.where(same, np.inf, own), log_p, stays),
        )


def _stays(x: PyTree, y: PyTree) -> Bool[Array, ""]:
    return (_some_coordinates(x) == _some_coordinates(y)).all()


def _some_coordinates(state: PyTree) -> Float[Array, " coordinate"]:
    leaves = jax.tree.leaves(_without_keys(state))
    coordinates = jnp.concatenate([leaf.real.ravel().astype(float) for leaf in leaves])
    return coordinates[_some_of(len(coordinates))]


def _without_keys(state: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: None if is_key(leaf) else leaf, state)


def _some_of(columns: int) -> Places:
    return np.unique(np.linspace(0, columns - 1, _MOST_COLUMNS).astype(int))
