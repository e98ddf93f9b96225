"""The sum of the squared cycle sums, averaged over all permutations of the w-cycles."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jregen.methods.pieces import Pieces, only
from jregen.methods.two_atoms import Memory, Totals
from jregen.results.forms import Form, Sum, pair


class Squares(NamedTuple):
    """The sums over pieces that the average needs."""

    ends: Form  # the squares of the stays, exits and returns
    loop_squares: Form
    neighbours: Form  # each exit times the return before it, which no permutation separates
    exits: Sum
    loops: Sum
    returns: Sum
    first_exit: Sum


def square_sums(pieces: Pieces, full: bool) -> Squares:
    """What each row's piece adds, if pieces are summarised by their sum of z."""
    z: Sum = pieces.summary
    square = pair(z, z, full)
    return Squares(
        only(pieces.stays | pieces.exits | pieces.returns, square),
        only(pieces.loops, square),
        only(pieces.exits, pair(z, pieces.previous, full)),
        *(only(x, z) for x in (pieces.exits, pieces.loops, pieces.returns, pieces.first_exit)),
    )


def permuted_squares(memory: Memory, totals: Totals) -> Form:
    """Theorem 2 of Calvin and Nakayama (1998), times the number of cycles."""
    sums: Squares = totals.pieces.own
    h, full = totals.pieces.crossings, sums.ends.full
    every = pair(sums.exits, sums.returns, full)
    barred = sums.neighbours + pair(sums.first_exit, memory.trail.last_return.summary, full)
    # An exit meets every return but the one before it, unless that is the only one.
    matched = jax.tree.map(
        lambda pairs, out: jnp.where(h > 1, (pairs - out) / jnp.maximum(h - 1, 1), pairs),
        every,
        barred,
    )
    with_loops = pair(sums.exits + sums.returns, sums.loops, full) * (1 / jnp.maximum(h, 1))
    among_loops = (pair(sums.loops, sums.loops, full) - sums.loop_squares) * (1 / (h + 1))
    return sums.ends + sums.loop_squares + (matched + with_loops + among_loops) * 2
