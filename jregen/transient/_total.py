"""The method that adds up the draws of each chain."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jregen.methods.base import AbstractMethod, Needs
from jregen.methods.block import Block, total
from jregen.methods.ledger import Ledger
from jregen.results.base import AbstractResult
from jregen.results.status import joined_flags


class Totals(AbstractResult):
    """One row per replication. Its status is always OK: the flags are judged together, later."""

    sums: Float[Array, "*replication column"]
    draws: Float[Array, "*replication"]
    flags: Int[Array, "*replication"]
    status: Int[Array, "*replication"]


class Total(AbstractMethod):
    """The plain sum of a chain's draws."""

    def needs(self) -> Needs:
        return Needs()

    def start(self, block: Block) -> tuple[None, Float[Array, "column lane"]]:
        return None, block.zero_sum().x

    def update(self, memory: None, totals: Array, block: Block) -> tuple[None, Array]:
        return None, total(jnp.where(block.live, block.values, 0))

    def finish(self, memory: None, totals: Float[Array, "column 1"], ledger: Ledger) -> Totals:
        flags = joined_flags(ledger.flags, (0, 1))
        return Totals(totals[:, 0], ledger.draws.rough[0, 0], flags, jnp.int32(0))
