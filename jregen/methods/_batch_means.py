"""Batch means: V = Σ Y² / n, over the centred sums Y of batches of one size.

That is the regenerative estimator with weight 1 at the start of each batch, and 0 elsewhere.
"""

from dataclasses import KW_ONLY
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from jregen._validation import require, whole_number
from jregen.checks._status import Status
from jregen.checks._variance import RunEvidence, TotalVariance, blocks_vary_more, short_batches
from jregen.methods._method import AbstractEstimator, Needs
from jregen.methods._regenerative import Quadratic, cycle_variance
from jregen.results._statistics import SufficientStatistics
from jregen.sums._draws import Segment
from jregen.sums._quadratic import CycleSums, Weights

Phase = Int[Array, "1 lane"]
"""How many draws the running batch has."""


class BatchMeans(AbstractEstimator):
    """Treat every `size` draws as a cycle, whatever the weights. It is here for comparison.

    A shorter last batch counts too. The estimate is too low by a share of about τ / (2 `size`), for
    the autocorrelation time τ. If that bias is large, the status is `LONG_MEMORY`. `regenerations`
    counts the batch boundaries.

    Args:
        size: The number of draws in a batch; the square root of the length is a common choice.
        covariance: Whether to estimate the whole matrix for vector values.
    """

    size: int = eqx.field(static=True, converter=lambda size: whole_number("size", size, least=1))
    _: KW_ONLY
    covariance: bool = eqx.field(default=False, static=True)
    _uses_cycles: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require(self.size <= 2**30, f"size must be at most 2^30, but is {self.size}.")

    def needs(self) -> Needs:
        return Needs(atom=None)

    def start(self, segment: Segment) -> tuple[Phase, Quadratic]:
        return segment.zeros().astype(jnp.int32), Quadratic.empty(segment, self.covariance)

    def update(self, memory: Phase, totals: Quadratic, segment: Segment) -> tuple[Phase, Quadratic]:
        phase = (memory + segment.live.sum(0, dtype=jnp.int32)) % self.size
        return phase, totals.added_by(segment, self._weights(memory, segment))

    def _weights(self, phase: Phase | int, segment: Segment) -> Weights:
        # Live rows are consecutive, so a row's place follows from the first of them.
        place = phase + segment.rows() - jnp.argmax(segment.live, axis=0).astype(jnp.int32)
        return (segment.live & (place % self.size == 0)).astype(segment.values.dtype)

    def finish(
        self, memory: Phase, totals: Quadratic, path: SufficientStatistics
    ) -> SufficientStatistics:
        return path.estimated_by(self, totals.sums())

    def variance(self, sums: CycleSums, run: RunEvidence) -> TotalVariance:
        V = cycle_variance(sums, run)
        return V.flagged(Status.LONG_MEMORY, blocks_vary_more(run, V) | short_batches(run, V))
