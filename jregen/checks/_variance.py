"""Checks of an estimate of σ². A method applies those that concern it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jregen._xla import namespace
from jregen.checks._blocks import BlockEvidence
from jregen.checks._precedence import Alarm, Flags, flag, gravest
from jregen.checks._scores import f_score
from jregen.checks._status import Status
from jregen.sums._forms import Columns, PerLane


class RunEvidence(NamedTuple):
    """What is known of a chain or a pool before its method speaks."""

    draws: PerLane
    time: PerLane
    chains: PerLane
    variance: Columns  # of one draw
    blocks: BlockEvidence

    @property
    def total_if_independent(self) -> Columns:
        """time × σ², were the draws independent."""
        return self.variance * self.time * (self.time / self.draws)


class TotalVariance(NamedTuple):
    """An estimate of the variance of the run's total, in the units of the centring."""

    total: Columns  # time × V
    shrinkage: Columns  # κ, the fraction of it that centring removes
    dof: Columns  # ν
    flags: Flags = np.int32(0)  # type: ignore[assignment]
    matrix: Float[Array, "column column lane"] | None = None  # with `total` on its diagonal
    uninformed: Alarm = np.False_  # type: ignore[assignment]  # where it can give no error bar
    candidate: Int[Array, "#column #lane"] = np.int32(0)  # type: ignore[assignment]  # whose it is

    @property
    def unbiased(self) -> Columns:
        return self.total / (1 - self.shrinkage)

    def flagged(self, status: Status, condition: Alarm) -> "TotalVariance":
        return self._replace(flags=gravest(self.flags, flag(status, condition)))


FEWEST_DRAWS = 4


def too_short(draws: Columns, time: Columns, fewest: int = FEWEST_DRAWS) -> Alarm:
    """A rule."""
    return (draws < fewest) | (time == 0)


ONE_DOF = 1.001  # one cycle, or one chain, with room for rounding


def has_nothing_to_compare(estimate: TotalVariance) -> Alarm:
    """A rule, which makes the error bar infinite: centring has removed all that there was."""
    return (estimate.dof < ONE_DOF) | (estimate.shrinkage >= 1)


CONSTANT_ROUNDINGS = 8


def is_constant(centred_squares: Columns, squares: Columns) -> Alarm:
    """A rule: centring leaves nothing but rounding error."""
    return centred_squares <= CONSTANT_ROUNDINGS * np.finfo(squares.dtype).eps * squares


VANISHING_ROUNDINGS = 16


def zero_variance(total: Columns, run: RunEvidence) -> Alarm:
    """A rule: n V is no more than the rounding error of its terms."""
    return abs(total) <= VANISHING_ROUNDINGS * np.finfo(total.dtype).eps * run.total_if_independent


FEWEST_CYCLES = 20
FEWEST_REGENERATIONS = 10


def few_regenerations(effective_cycles: Columns, regenerations: Columns) -> Alarm:
    """A rule: at 20 effective cycles σ² is already uncertain by a third."""
    return (effective_cycles < FEWEST_CYCLES) | (regenerations < FEWEST_REGENERATIONS)


SQUARED_DISCOUNT_RATIO = 10


def lasting_discounts(discounts: PerLane, squared_discounts: PerLane, run: RunEvidence) -> Alarm:
    """A rule, on Σ K and Σ K². For chances 0 ≤ K ≤ 1, and so the second is never the larger.

    Negative discounts can cancel even the diagonal of Σ K, so it counts as at least that.
    """
    diagonal = run.time * (run.time / run.draws)
    scale = namespace(discounts, diagonal).maximum(discounts, diagonal)
    return squared_discounts > SQUARED_DISCOUNT_RATIO * scale


WRONG_WEIGHTS_SCORE = 3.72


def blocks_vary_more(run: RunEvidence, cycles: TotalVariance, atoms: int = 1) -> Alarm:
    """`WRONG_WEIGHTS`. An F test at 1e-4: blocks vary more than the cycles of these atoms allow.

    The ends of blocks cut cycles, which adds to their variance however right the weights are.
    """
    blocks, length = run.blocks, atoms * (run.draws / cycles.dof)
    cut_cycles = blocks.number * run.chains * length**2 / 4 * run.total_if_independent / run.draws
    ratio = blocks.variance / (cycles.unbiased + cut_cycles)
    return f_score(ratio, blocks.number - 1, cycles.dof - 1) > WRONG_WEIGHTS_SCORE


FEWEST_EFFECTIVE_DRAWS = 20
FEWEST_DOF = 3


def long_memory(draws: Columns, autocorrelation_time: Columns, dof: Columns) -> Alarm:
    """A rule, for an estimate that rests on a model of the memory."""
    return (draws < FEWEST_EFFECTIVE_DRAWS * autocorrelation_time) | (dof < FEWEST_DOF)


SHORTEST_JUDGED_BATCH = 8
MEMORIES_PER_BATCH = 3


def short_batches(run: RunEvidence, batches: TotalVariance) -> Alarm:
    """`LONG_MEMORY` too. A rule: a batch is under 3 memories."""
    length = run.draws / batches.dof
    remembers = MEMORIES_PER_BATCH * batches.total > length * run.total_if_independent
    return (length >= SHORTEST_JUDGED_BATCH) & remembers
