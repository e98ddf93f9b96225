"""The permuted estimator of the chance that a cycle hits a set, under importance sampling."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jregen._checks import require
from jregen._trees import choose
from jregen.methods.block import Block
from jregen.methods.hits import PerLane, Stops, is_not_mark, stop_sums, stop_total
from jregen.methods.ledger import Ledger
from jregen.methods.pieces import Pieces, only
from jregen.methods.two_atoms import AbstractTwoAtoms, Memory, Totals
from jregen.results.per_cycle import CycleMean, cycle_mean

LONGEST_RUN = 16
"""The most loops between an exit and its stop that are averaged over."""


class _Weighted(NamedTuple):
    """A draw; or a piece, with the product of the ratios of its moves up to the hit."""

    ratio: PerLane
    hit: PerLane
    present: PerLane


class _Sums(NamedTuple):
    stops: Stops
    misses: PerLane  # the number of loops that miss


class _Products(NamedTuple):
    means: Float[Array, "size lane"]  # over all sets of 1, 2, ... such loops, of their product
    beyond: PerLane  # the total of the cycles with longer runs, as they happened


class _Runs(NamedTuple):
    """What is known of the runs of loops that miss."""

    running: _Products
    settled: _Products  # as at the last v-time
    misses: PerLane
    length: PerLane  # of the present run
    carried: PerLane  # the ratio of the present cycle so far; 0 once it has hit


class HittingChance(AbstractTwoAtoms):
    """γ, the chance that a v-cycle hits a rare set F, from a path of another, tilted chain.

    The values are `(hit, ratio)`: a mark that is 1 in F and 0 elsewhere, and the likelihood ratio
    P(x, y) / P'(x, y) of the move into the draw. The result is a `CycleMean`. The tilted chain P'
    must be Markov and recurrent, must allow every move that P does, and must open its v-cycles and
    w-cycles with the same laws as P, as it does if v and w are single states.

    The standard estimator is the mean over cycles of the product of the ratios up to the hit, or
    of 0 if there is none. Here it is averaged over all permutations of the w-cycles. To keep the
    memory fixed, a cycle that makes over 16 loops at w before the piece that hits counts as it
    happened and not in that average. Over a fixed number of cycles the sum is exactly unbiased.

    Args:
        v: The atom to start from.
        w: The atom whose cycles are permuted; v or `None` gives the standard estimator.
    """

    def __init__(self, v: int = 0, w: Int[ArrayLike, ""] | None = None) -> None:
        AbstractTwoAtoms.__init__(self, v, w)

    def _draws(self, block: Block) -> _Weighted:
        require(
            block.values.shape[1] == 2,
            "HittingChance needs values with the two columns (hit, likelihood ratio), "
            f"but there are {block.values.shape[1]}.",
        )
        hit, ratio = block.values[:, :1], block.values[:, 1:]
        return only(block.live, _Weighted(ratio, hit, jnp.ones_like(hit)))

    def _extend(self, summary: _Weighted, draw: _Weighted) -> _Weighted:
        # The move into a piece's first draw belongs to the piece before.
        moved = summary.ratio * jnp.where((summary.hit == 0) & (draw.present > 0), draw.ratio, 1)
        return _Weighted(
            jnp.where(summary.present > 0, moved, 1),
            jnp.maximum(summary.hit, draw.hit),
            jnp.maximum(summary.present, draw.present),
        )

    def _piece_sums(self, pieces: Pieces, block: Block) -> _Sums:
        hit = pieces.summary.hit > 0
        amounts = _amount(pieces.summary), _amount(pieces.previous)
        stops = stop_sums(pieces, hit, amounts, _whole_ratio(pieces, block))
        return _Sums(stops, (pieces.loops & ~hit).astype(block.values.dtype))

    def _bad_marks(self, block: Block) -> Bool[Array, "time 1 lane"]:
        return is_not_mark(block.values[:, :1]) | (block.values[:, 1:] < 0)

    def _start_own(self, block: Block) -> _Runs:
        zero = block.zeros()
        products = _Products(jnp.repeat(zero, LONGEST_RUN, axis=0), zero)
        return _Runs(products, products, zero, zero, zero)

    def _update_own(self, own: _Runs, pieces: Pieces, block: Block) -> _Runs:
        return jax.lax.scan(_follow_runs, own, (pieces, _whole_ratio(pieces, block)))[0]

    def finish(self, memory: Memory, totals: Totals, ledger: Ledger) -> CycleMean:
        cycles, crossings, (sums, misses) = totals.pieces
        means, beyond = memory.own.settled
        chances = _run_chances(misses, crossings - 1 + sums.hitting_loops)
        run = chances[:1] + only(chances[1:] > 0, chances[1:] * means).sum(0)
        stops = stop_total(sums, crossings, _amount(memory.trail.last_return.summary))
        total = sums.direct + run * jnp.maximum(stops, 0) + beyond
        flags = self._flags(memory, totals, ledger)[:, 0]
        return cycle_mean(total[0, 0], cycles[0, 0], flags[0] | flags[1], sums.hits[0, 0])


def _amount(piece: _Weighted) -> PerLane:
    return only(piece.hit > 0, piece.ratio)


def _whole_ratio(pieces: Pieces, block: Block) -> PerLane:
    """The ratio of a piece that misses, with the move that ends it."""
    return only(block.live & (pieces.summary.hit == 0), pieces.summary.ratio * block.values[:, 1:])


def _follow_runs(runs: _Runs, row: tuple[Pieces, PerLane]) -> tuple[_Runs, None]:
    piece, ratio = row
    missed = piece.loops & (piece.summary.hit == 0)
    misses, (means, beyond) = runs.misses + missed, runs.running
    # A share j / n of the sets of j loops out of n hold the newest one.
    shares = jnp.arange(1, len(means) + 1, dtype=means.dtype)[:, None] / jnp.maximum(misses, 1)
    with_newest = ratio * jnp.concatenate([jnp.ones_like(ratio), means[:-1]])
    late = (piece.loops | piece.returns) & (runs.length > LONGEST_RUN)
    running = _Products(
        means + only(missed, shares * (with_newest - means)),
        beyond + only(late, runs.carried * _amount(piece.summary)),
    )
    ends = piece.stays | piece.returns
    settled = choose(ends, running, runs.settled)
    carried = jnp.where(piece.exits, ratio, runs.carried * jnp.where(piece.loops, ratio, 1))
    return _Runs(running, settled, misses, only(~piece.exits, runs.length + missed), carried), None


def _run_chances(misses: PerLane, stops: PerLane) -> Float[Array, "length lane"]:
    """The chances that 0, 1, 2, ... misses come before the first stop, in a random order."""
    left = jnp.maximum(misses - jnp.arange(LONGEST_RUN + 1, dtype=misses.dtype)[:, None], 0)
    rest = jnp.maximum(left + stops, 1)
    reached = jnp.cumprod(jnp.concatenate([jnp.ones_like(misses), (left / rest)[:-1]]), axis=0)
    return reached * jnp.where(left > 0, stops / rest, 1)
