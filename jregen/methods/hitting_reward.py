"""The permuted estimator of the expected reward until a set is hit."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from jregen._checks import require
from jregen.methods.block import Block
from jregen.methods.hits import Rows, Stops, is_not_mark, stop_sums, stop_total
from jregen.methods.ledger import Ledger
from jregen.methods.pieces import Pieces, only
from jregen.methods.two_atoms import AbstractTwoAtoms, Memory, Totals
from jregen.results.per_cycle import Hitting, cycle_mean, hitting


class _Sums(NamedTuple):
    stops: Stops
    misses: Rows  # the rewards of the loops that miss


class HittingReward(AbstractTwoAtoms):
    """The expected reward from a v-time until a set F is hit. It gives a `Hitting`.

    The values are `(reward, hit)`: one or more reward rates, and last a mark that is 1 in F and 0
    elsewhere. A reward of 1 gives the mean hitting time. Each draw before the first one in F earns
    reward × duration.

    The answer is ξ / γ, where ξ is the mean reward of a cycle up to the hit or to its end, and γ
    is the chance that a cycle hits. Each is averaged over all permutations of the w-cycles, which
    over a fixed number of cycles leaves it unbiased, with no more variance (Calvin and Nakayama
    1998, Theorem 5). Cycles are found as by `Permuted`.

    Args:
        v: The atom to start from.
        w: The atom whose cycles are permuted; v or `None` gives the standard estimator. The best
            is often outside F, and visited often among the visits to F.
    """

    def __init__(self, v: int = 0, w: Int[ArrayLike, ""] | None = None) -> None:
        AbstractTwoAtoms.__init__(self, v, w)

    def _draws(self, block: Block) -> Rows:
        require(
            block.values.shape[1] >= 2,
            "HittingReward needs values with the columns (reward, hit), but there is only one. "
            "For the time to reach state 7, observe lambda x: (1.0, x == 7).",
        )
        rewards = block.values[:, :-1] * (1 if block.durations is None else block.durations)
        return only(block.live, jnp.concatenate([rewards, block.values[:, -1:]], axis=1))

    def _extend(self, summary: Rows, draw: Rows) -> Rows:
        is_mark = (jnp.arange(len(draw)) == len(draw) - 1)[:, None]
        counts = (summary[-1:] == 0) & (is_mark | (draw[-1:] == 0))
        return summary + jnp.where(counts, draw, 0)

    def _piece_sums(self, pieces: Pieces, block: Block) -> _Sums:
        amount = pieces.summary
        hit = amount[:, -1:] > 0
        stops = stop_sums(pieces, hit, (amount, pieces.previous), jnp.ones((), amount.dtype))
        return _Sums(stops, only(pieces.loops & ~hit, amount))

    def _bad_marks(self, block: Block) -> Bool[Array, "time 1 lane"]:
        return is_not_mark(block.values[:, -1:])

    def finish(self, memory: Memory, totals: Totals, ledger: Ledger) -> Hitting:
        (cycles, crossings, (sums, misses)), flags = (
            totals.pieces,
            self._flags(memory, totals, ledger),
        )
        # The loops that miss fall evenly into the gaps between the stops.
        gaps = jnp.maximum(crossings + sums.hitting_loops, 1)
        total = sums.direct + sums.onward * misses / gaps
        total += stop_total(sums, crossings, memory.trail.last_return.summary)
        rewards = 0 if len(total) == 2 else slice(-1)
        return hitting(
            cycle_mean(total[rewards, 0], cycles[0, 0], flags[rewards, 0] | flags[-1, 0]),
            cycle_mean(total[-1, 0], cycles[0, 0], flags[-1, 0], sums.hits[0, 0]),
        )
