"""Batch means, for comparison and for paths with no regeneration information."""

from dataclasses import KW_ONLY

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from jregen._checks import require, whole_number
from jregen.methods.base import AbstractMethod, Needs
from jregen.methods.block import Block
from jregen.methods.ledger import Ledger
from jregen.methods.quadratic import Quadratic, empty_quadratic, quadratic_change
from jregen.results.estimate import Estimate, from_record

Phase = Int[Array, "1 lane"]


class BatchMeans(AbstractMethod):
    """Treat every `size` draws as a cycle, whatever the weights.

    A shorter last batch counts too. The estimate is biased by about the autocorrelation time over
    `size`, and no status can detect that on one chain. `regenerations` counts the batch boundaries.

    Args:
        size: The number of draws in a batch; the square root of the length is a common choice.
        covariance: Whether to estimate the whole matrix for vector values.
    """

    size: int = eqx.field(static=True, converter=lambda size: whole_number("size", size, least=1))
    _: KW_ONLY
    covariance: bool = eqx.field(default=False, static=True)

    def __check_init__(self) -> None:
        require(self.size <= 2**30, f"size must be at most 2^30, but is {self.size}.")

    def needs(self) -> Needs:
        return Needs(atom=None)

    def start(self, block: Block) -> tuple[Phase, Quadratic]:
        return block.zeros().astype(jnp.int32), empty_quadratic(block, self.covariance)

    def update(self, memory: Phase, totals: Quadratic, block: Block) -> tuple[Phase, Quadratic]:
        # Live rows are consecutive, so a row's place follows from the first of them.
        rows = jnp.arange(len(block.live), dtype=jnp.int32)[:, None, None]
        place = memory + rows - jnp.argmax(block.live, axis=0).astype(jnp.int32)
        opens = (block.live & (place % self.size == 0)).astype(block.values.dtype)
        phase = (memory + block.live.sum(0, dtype=jnp.int32)) % self.size
        return phase, quadratic_change(totals, block, opens)

    def finish(self, memory: Phase, totals: Quadratic, ledger: Ledger) -> Estimate:
        return from_record(totals.record(ledger))
