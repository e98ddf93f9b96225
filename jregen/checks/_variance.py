"""Checks of an estimate of σ². A method applies those that concern it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jregen.checks._blocks import BlockEvidence
from jregen.checks._precedence import Alarm, Flags
from jregen.checks._scores import f_score
from jregen.sums._forms import Columns


class TotalVariance(NamedTuple):
    """One estimator's view of the variance of the path's total."""

    total: Columns  # n V
    shrinkage: Columns  # κ, the share of it that centring removes
    dof: Columns  # ν
    flags: Flags = np.int32(0)  # type: ignore[assignment]
    matrix: Float[Array, "column column lane"] | None = None

    @property
    def unbiased(self) -> Columns:
        return self.total / (1 - self.shrinkage)


FEWEST_DRAWS = 4


def too_short(draws: Columns, time: Columns) -> Alarm:
    """A rule."""
    return (draws < FEWEST_DRAWS) | (time == 0)


CONSTANT_ROUNDINGS = 8


def is_constant(centred_squares: Columns, squares: Columns) -> Alarm:
    """A rule: centring leaves nothing but rounding error."""
    return centred_squares <= CONSTANT_ROUNDINGS * np.finfo(squares.dtype).eps * squares


def negative_variance(total: Columns) -> Alarm:
    """A rule."""
    return total < 0


VANISHING_ROUNDINGS = 16


def zero_variance(total: Columns, total_if_independent: Columns) -> Alarm:
    """A rule: n V is no more than the rounding error of its terms."""
    return abs(total) <= VANISHING_ROUNDINGS * np.finfo(total.dtype).eps * total_if_independent


FEWEST_CYCLES = 20
FEWEST_REGENERATIONS = 10


def few_regenerations(effective_cycles: Columns, regenerations: Columns) -> Alarm:
    """A rule: at 20 effective cycles σ² is already uncertain by a third."""
    return (effective_cycles < FEWEST_CYCLES) | (regenerations < FEWEST_REGENERATIONS)


WRONG_WEIGHTS_SCORE = 3.72


def wrong_weights(blocks: BlockEvidence, cycles: TotalVariance, cut_cycles: Columns) -> Alarm:
    """An F test at 1e-4: blocks vary more than V allows, with the cycles that their ends cut."""
    ratio = blocks.variance / (cycles.unbiased + cut_cycles)
    return f_score(ratio, blocks.number - 1, cycles.dof - 1) > WRONG_WEIGHTS_SCORE


FEWEST_EFFECTIVE_DRAWS = 20
FEWEST_SPECTRAL_DOF = 3


def long_memory(draws: Columns, autocorrelation_time: Columns, dof: Columns) -> Alarm:
    """A rule, for `Spectral`."""
    return (draws < FEWEST_EFFECTIVE_DRAWS * autocorrelation_time) | (dof < FEWEST_SPECTRAL_DOF)


SHORTEST_JUDGED_BATCH = 8
MEMORIES_PER_BATCH = 3


def short_batches(length: Columns, total: Columns, total_if_independent: Columns) -> Alarm:
    """`LONG_MEMORY` for batch means, as is `wrong_weights`. A rule: a batch is under 3 memories."""
    remembers = MEMORIES_PER_BATCH * total > length * total_if_independent
    return (length >= SHORTEST_JUDGED_BATCH) & remembers
