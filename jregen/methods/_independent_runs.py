"""Independent replications: V = Σ g² / n, over their centred values g, with Student's interval.

That is batch means with one draw in a batch. The squared error V / (n − 1) is the usual s² / n.
"""

from typing import ClassVar

import numpy as np

from jregen.checks._variance import RunEvidence, TotalVariance
from jregen.methods._batch_means import BatchMeans, Phase
from jregen.methods._regenerative import Quadratic, cycle_variance
from jregen.results._statistics import Candidate, SufficientStatistics
from jregen.sums._forms import padded
from jregen.sums._quadratic import CycleSums


class IndependentRuns(BatchMeans):
    """What `summary` uses in place of `Auto` for a table with a row for each replication."""

    _uses_cycles: ClassVar[bool] = False
    _fewest_draws: ClassVar[int] = 2

    def __init__(self, *, covariance: bool = False) -> None:
        self.size, self.covariance = 1, covariance

    def finish(
        self, memory: Phase, totals: Quadratic, path: SufficientStatistics
    ) -> SufficientStatistics:
        # The order of the rows means nothing, so the checks of a path must not see it.
        blocks, alarms = path.sums.blocks, path.sums.alarms
        as_one = blocks.map(lambda x: padded(x.sum(0, keepdims=True), len(x), axis=0))
        alarms = alarms._replace(lopsided=0 * alarms.lopsided, frozen_end=0 * alarms.frozen_end)
        return super().finish(memory, totals, path.with_sums(blocks=as_one, alarms=alarms))

    def _candidates(self, sums: CycleSums) -> tuple[Candidate, ...]:
        return (Candidate(self, sums, "each row is a replication, so the interval is Student's"),)

    def variance(self, sums: CycleSums, run: RunEvidence) -> TotalVariance:
        # Student's interval allows for however few there are.
        return cycle_variance(sums, run)._replace(flags=np.int32(0))  # type: ignore[arg-type]
