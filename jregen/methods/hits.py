"""Sums over cycles that stop counting when a set is hit, averaged over permutations.

Close the path into a ring, so that each return and the exit after it are one w-cycle. After an
exit that misses come some loops that miss, and then a *stop*: a loop that hits, or a return.
Every stop is equally likely except the exit's own return, and which one it is does not depend on
the loops before it (Calvin and Nakayama 1998, appendix A.3).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jregen.methods.pieces import Pieces, only

Rows = Float[Array, "*time row lane"]
PerLane = Float[Array, "*time 1 lane"]


class Stops(NamedTuple):
    """The sums over pieces that the average needs."""

    direct: Rows  # the amounts of the stays and exits, which open their cycles
    onward: PerLane  # what the exits pass on: 0 from one that hits
    first_onward: PerLane
    stops: Rows  # the amounts of the loops that hit and of the returns
    neighbours: Rows  # what each exit passes on, times the amount of its own return
    hitting_loops: PerLane
    hits: PerLane  # pieces of any kind


def stop_sums(
    pieces: Pieces, hit: Bool[Array, "time 1 lane"], amounts: tuple[Rows, Rows], factor: Array
) -> Stops:
    """What each row's piece adds, from its amount, the previous return's, and an exit's factor."""
    amount, previous = amounts
    onward = only(pieces.exits & ~hit, factor)
    ended = pieces.stays | pieces.exits | pieces.loops | pieces.returns
    return Stops(
        only(pieces.stays | pieces.exits, amount),
        onward,
        only(pieces.first_exit, onward),
        only((pieces.loops & hit) | pieces.returns, amount),
        onward * previous,
        (pieces.loops & hit).astype(amount.dtype),
        (ended & hit).astype(amount.dtype),
    )


def stop_total(sums: Stops, crossings: PerLane, last_return: Rows) -> Rows:
    """The sum over exits of what each passes on, times the mean amount of its possible stops."""
    others = crossings - 1 + sums.hitting_loops
    every = sums.onward * sums.stops
    allowed = every - sums.neighbours - sums.first_onward * last_return
    return jnp.where(others > 0, allowed / jnp.maximum(others, 1), every)


def is_not_mark(values: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """Where a finite value is neither 0 nor 1."""
    return jnp.isfinite(values) & (values != 0) & (values != 1)
