"""What a run has measured, in the form that `_checks.py` judges."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from jregen._xla import namespace
from jregen.results._status import Flags

Columns = Float[Array, "#column lane"]


class Spread(NamedTuple):
    """One estimator's view of the variance of the path's total."""

    total: Columns  # n V
    shrinkage: Columns  # κ, the share of it that centring removes
    dof: Columns  # ν
    flags: Flags = np.int32(0)  # type: ignore[assignment]
    matrix: Float[Array, "column column lane"] | None = None

    @property
    def unbiased(self) -> Columns:
        return self.total / (1 - self.shrinkage)


class BlockEvidence(NamedTuple):
    """The centred sums Y of up to 64 blocks. With fewer than 12 they show nothing, and are 0."""

    number: Columns  # B, which allows for unequal lengths
    variance: Columns  # of the path's total, by batch means: Σ Y² B / (B − 1)
    y: Float[Array, "block column lane"]  # Y / √(Σ Y²)
    fractions: Float[Array, "block 1 lane"]  # of the time
    changes: Bool[Array, "pair column lane"]  # whether two neighbours have different means
    skew: Columns  # a = Σ y³
    excess: Columns  # e = Σ y⁴, less its mean for normal sums


class ChainEvidence(NamedTuple):
    """How the whole chains of a pool compare."""

    number: Columns
    between: Spread  # from their totals alone
    rhat: Columns
    variance_of_means: Columns
    farthest_mean: Columns  # its distance from the grand mean
    whole_cycles: Bool[Array, "1 lane"]  # whether they all ran whole cycles


class PartEvidence(NamedTuple):
    """How the halves of a pool's chains compare, and the eighths within them."""

    halves: Columns  # how many there are
    eighths: Columns
    between_halves: Columns  # Σ time (mean of a half − grand mean)²
    within_halves: Columns  # Σ time (mean of an eighth − mean of its half)²
    chains: Columns  # those that have two halves
    drift: Columns  # the sum over them of the second half's centred total less the first's
    drift_variance: Columns  # of that sum, going by the spread of its terms
    time: Columns
    variance: Columns  # of one draw


class NoiseEvidence(NamedTuple):
    """Whether the chains of a pool follow the same random numbers."""

    seed_high: UInt32[Array, "1 lane"]  # of the first chain if all are live, and else 0
    seed_low: UInt32[Array, "1 lane"]
    repeated_seed: Bool[Array, "1 lane"]
    chains: Columns  # those that are compared, by the differences of their block sums
    changes: Columns  # how many of those differences are not 0, over all of them
    resultant: Columns  # the length of the sum of each one's differences, as a unit vector
    copies: Bool[Array, "column lane"]  # whether two of those vectors are the same

    @property
    def is_seeded(self) -> Bool[Array, "1 lane"]:
        return (self.seed_high | self.seed_low) > 0


def t_score(t_squared: Columns, dof: Columns) -> Columns:
    """Student's |t| as a standard normal score (Wallace 1959); too low, if anything."""
    xp = namespace(t_squared, dof)
    return (8 * dof + 1) / (8 * dof + 3) * xp.sqrt(dof * xp.log1p(t_squared / dof))


def f_score(ratio: Columns, top_dof: Columns, bottom_dof: Columns) -> Columns:
    """An F ratio as a standard normal score, by Paulson's cube-root approximation."""
    xp = namespace(ratio)
    a, b, root = 2 / (9 * top_dof), 2 / (9 * bottom_dof), xp.exp(xp.log(ratio) / 3)
    return ((1 - b) * root - (1 - a)) / xp.sqrt(a + b * root * root)
