"""The permuted estimator of σ²."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jregen.methods.block import Block
from jregen.methods.ledger import Ledger
from jregen.methods.pieces import Pieces
from jregen.methods.squares import Squares, permuted_squares, square_sums
from jregen.methods.two_atoms import AbstractTwoAtoms, Memory, Totals
from jregen.results.estimate import Estimate, from_record
from jregen.results.forms import Form, Sum, Timed, mean_offset, transform
from jregen.results.record import Count


class Permuted(AbstractTwoAtoms):
    """The standard estimator on v-cycles, averaged over all permutations of the w-cycles.

    The standard estimate of σ² is Σ Y² / Σ τ, over cycles with centred sums Y and lengths τ. Over
    a fixed number of cycles, its average keeps the same expectation and has no more variance
    (Calvin and Nakayama 1997; 1998, Corollary 3). The average is in closed form, in one pass.

    Only complete v-cycles count, in the mean too, so a path with none gives NaN. Draw 0 opens a
    cycle if its atom is v and its weight is 1. Weights between 0 and 1 get coins, and a stored
    path then needs a key.

    Args:
        v: The atom whose cycles are squared.
        w: The atom whose cycles are permuted. If it is v or `None`, or is never visited, this is
            the standard estimator. It may be traced.
        covariance: Whether to estimate the whole matrix for vector values.
    """

    covariance: bool = eqx.field(static=True)

    def __init__(
        self, v: int = 0, w: Int[ArrayLike, ""] | None = None, *, covariance: bool = False
    ) -> None:
        AbstractTwoAtoms.__init__(self, v, w)
        self.covariance = covariance

    def _draws(self, block: Block) -> Sum:
        return block.z

    def _extend(self, summary: Sum, draw: Sum) -> Sum:
        return summary + draw

    def _piece_sums(self, pieces: Pieces, block: Block) -> Squares:
        return square_sums(pieces, self.covariance)

    def _draw_sums(self, block: Block) -> Form:
        x, d = block.z.x, block.z.d
        return Form(x * (x / jnp.where(d > 0, d, 1)), x, d, power=1)

    def finish(self, memory: Memory, totals: Totals, ledger: Ledger) -> Estimate:
        cross, moments = permuted_squares(memory, totals), totals.draws.own
        complete = ledger._replace(
            moments=moments,
            draws=Count(memory.draws, totals.draws.number),
            changes=ledger.changes * (totals.draws.number / jnp.maximum(ledger.draws.rough, 1)),
            flags=self._flags(memory, totals, ledger),
            burn_in=jnp.zeros_like(ledger.burn_in),  # None shortens the unfinished cycle.
        )
        record = complete.record(cross, Timed(cross.dd, 2), totals.pieces.cycles)
        cold = jnp.where(memory.pending.draws.number > 0, _truncation_bias(cross, moments), 0)
        return from_record(eqx.tree_at(lambda own: own.sums.cold_chains, record, cold))


def _truncation_bias(cross: Form, moments: Form) -> Float[Array, "1 1"]:
    """The bias from dropping the unfinished cycle, counted in chains that start cold.

    That cycle is picked in proportion to its length, so its centred sum has mean E[Y τ] / E[τ].
    """
    cross, moments = transform((cross, moments), mean_offset(moments))
    bias = 2 * jnp.abs(cross.xd) * jnp.sqrt(moments.xx / moments.dd) / cross.diagonal
    return jnp.where(jnp.isfinite(bias), jnp.maximum(bias, 1), 1).max(0, keepdims=True)
