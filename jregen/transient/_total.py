"""The method that adds up the draws of each chain."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jregen.methods._method import AbstractMethod, Needs
from jregen.results._result import AbstractResult
from jregen.results._statistics import SufficientStatistics
from jregen.sums._draws import Segment


class ReplicationSums(AbstractResult):
    """One row per replication. Its status is always OK: the flags are judged together, later."""

    sums: Float[Array, "*replication column"]
    draws: Float[Array, "*replication"]
    flags: Int[Array, "*replication"]
    status: Int[Array, "*replication"]


class Total(AbstractMethod):
    """The plain sum of a chain's draws."""

    def needs(self) -> Needs:
        return Needs()

    def start(self, segment: Segment) -> tuple[None, Float[Array, "column lane"]]:
        return None, segment.zero_sum().x

    def update(self, memory: None, totals: Array, segment: Segment) -> tuple[None, Array]:
        return None, jnp.where(segment.live, segment.values, 0).sum(0)

    def finish(self, memory: None, totals: Array, path: SufficientStatistics) -> ReplicationSums:
        flags = path.flags.max(0)
        return ReplicationSums(totals.T, path.sums.draws[0], flags, 0 * flags)
