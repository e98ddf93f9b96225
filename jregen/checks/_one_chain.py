"""What one chain shows with no other to compare it with: a lopsided path, a trend, a frozen end."""

import math

import numpy as np
from jaxtyping import Array, Float

from jregen._folds import HIGHEST, SUM, fold_together, sum_together
from jregen._xla import namespace
from jregen.checks._blocks import blocks_matter
from jregen.checks._precedence import Alarm
from jregen.checks._scores import critical_share
from jregen.checks._tails import TailEvidence
from jregen.checks._variance import RunEvidence
from jregen.sums._blocks import Blocks
from jregen.sums._forms import Columns, PerLane

LOPSIDED_RATIO = 2.001  # with room for rounding, since a share of 1/3 has just 2
FEWEST_LOPSIDED_DRAWS = 100  # effective ones


def is_lopsided(chains: TailEvidence) -> Alarm:
    """One extreme lies more than twice as far from the mean as the other."""
    above, below = chains.reach()
    return (above > LOPSIDED_RATIO * below) | (below > LOPSIDED_RATIO * above)


def lopsided_and_short(lopsided_chains: Columns, chains: PerLane, ess: Columns) -> Alarm:
    """A rule: such a run has yet to meet its long excursions. A pool goes by its own ESS."""
    return (2 * lopsided_chains >= chains) & (ess < FEWEST_LOPSIDED_DRAWS)


TREND_SCORE = 3.29
WARM_UP_RATE = 5  # times that a warm-up falls by e in the run


def trend(run: RunEvidence, total: Columns) -> Alarm:
    """`DRIFT` in one chain. Two t tests at 1e-3, on the means of about 16 stretches.

    One is of their slope on the time u, from 0 to 1, and the other on exp(−5u). `total` is the
    method's estimate of the variance of the run's total, which a trend can swell.
    """
    xp, stretches = namespace(run), run.blocks.stretches
    # Least squares, with each mean weighted by its fraction w of the time.
    y, w = stretches.y, stretches.fractions
    number, squares = sum_together(w > 0, y * y / xp.where(w > 0, w, 1))
    u = (np.arange(len(y), dtype=np.float32)[:, None, None] + 0.5) / number
    critical = critical_share(TREND_SCORE, dof=number - 2) * squares

    def has_slope_on(x: Float[Array, "stretch column lane"]) -> Alarm:
        mean, mean_square, product = sum_together(w * x, w * x * x, x * y)
        return product * product > critical * (mean_square - mean * mean)

    applies = (run.chains == 1) & blocks_matter(
        run.blocks, xp.minimum(total, run.total_if_independent)
    )
    return applies & (has_slope_on(u) | has_slope_on(xp.exp(-WARM_UP_RATE * u)))


FROZEN_CHANCE = 1e-4
FEWEST_FROZEN_BLOCKS = 4
INDEPENDENT_BLOCKS = 32
FROZEN_FRACTIONS = (1 / 8, 3 / 4)  # of the blocks. More is `one_excursion`, or a rare event.


def ends_frozen(blocks: Blocks) -> Alarm:
    """A test at 1e-4: the last r of B blocks hold one value, and few before them are constant.

    If c of those are, a block is taken to be constant with the chance (c + 1) / (B − r + 1).
    Neighbours are not independent, so the r count as their share of 32 blocks at most.
    """
    xp, highest, lowest = namespace(blocks), blocks.highest, blocks.lowest
    place = np.arange(1, len(highest) + 1, dtype=np.uint8)[:, None, None]
    has_next, varies = (highest >= lowest)[1:], highest > lowest
    moves = varies[:-1] | varies[1:] | ((highest[:-1] != highest[1:]) & has_next)
    B, earlier, varying = fold_together(
        (HIGHEST, place[1:] * has_next), (HIGHEST, place[:-1] * moves), (SUM, varies[:-1])
    )
    r, c = B - earlier, earlier - varying
    least, most = FROZEN_FRACTIONS
    applies = (r >= FEWEST_FROZEN_BLOCKS) & (r >= least * B) & (r <= most * B)
    log_chance = r * xp.log((c + 1) / (earlier + 1)) / xp.maximum(1, B / INDEPENDENT_BLOCKS)
    return applies & (log_chance < math.log(FROZEN_CHANCE))


FROZEN_SHARE = 1 / 8  # of the chains


def frozen_ends(frozen_chains: Columns, chains: PerLane) -> Alarm:
    """`FROZEN_CHAIN` too. One is enough in a small pool, but among many a few fail by chance."""
    return frozen_chains >= FROZEN_SHARE * chains
