"""The permuted estimator of the second moment of a cycle's reward."""

import equinox as eqx
from jaxtyping import ArrayLike, Int

from jregen._checks import require
from jregen.methods.block import Block
from jregen.methods.ledger import Ledger
from jregen.methods.pieces import Pieces
from jregen.methods.squares import Squares, permuted_squares, square_sums
from jregen.methods.two_atoms import AbstractTwoAtoms, Memory, Totals
from jregen.results.forms import Form, Sum, pair
from jregen.results.per_cycle import CycleMean, cycle_mean


class SecondMoment(AbstractTwoAtoms):
    """E[Y²], where Y is the sum over one v-cycle of value × duration. It gives a `CycleMean`.

    The mean of Y² over the complete cycles is averaged over all permutations of the w-cycles.
    Over a fixed number of cycles that is unbiased, and has no more variance than the standard
    estimator (Calvin and Nakayama 1998, Theorem 2). Cycles are found as by `Permuted`.

    Args:
        v: The atom whose cycles are meant.
        w: The atom whose cycles are permuted; v or `None` gives the standard estimator.
        conversion: Say that the durations are the *means* of exponential holding times, as from
            `ContinuousChain.model(conversion=True)`. Given the jumps, E[Y²] is then
            (Σ f d)² + Σ (f d)², and only the first term is permuted (their Theorem 4). Leave it
            off if the durations are the holding times themselves.
    """

    conversion: bool = eqx.field(static=True)

    def __init__(
        self, v: int = 0, w: Int[ArrayLike, ""] | None = None, *, conversion: bool = False
    ) -> None:
        AbstractTwoAtoms.__init__(self, v, w)
        self.conversion = conversion

    def _draws(self, block: Block) -> Sum:
        return block.z

    def _extend(self, summary: Sum, draw: Sum) -> Sum:
        return summary + draw

    def _piece_sums(self, pieces: Pieces, block: Block) -> Squares:
        return square_sums(pieces, False)

    def _draw_sums(self, block: Block) -> Form | None:
        if not self.conversion:
            return None
        require(
            block.durations is not None,
            "conversion=True needs durations: the mean holding time of each draw.",
        )
        return pair(block.z, block.z, False)

    def finish(self, memory: Memory, totals: Totals, ledger: Ledger) -> CycleMean:
        form = permuted_squares(memory, totals)
        if self.conversion:
            form += totals.draws.own
        # A reward is 2 tick (unit x + half_shift d).
        half_shift, unit = (2 * ledger.frame.tick * part for part in ledger.frame[:2])
        total = unit * (unit * form.xx + 2 * half_shift * form.xd) + half_shift**2 * form.dd
        column = 0 if ledger.scalar else slice(None)
        flags = self._flags(memory, totals, ledger)
        return cycle_mean(total[column, 0], totals.pieces.cycles[0, 0], flags[column, 0])
