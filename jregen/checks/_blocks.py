"""What the sums of a path's blocks show, whatever the method: skew, a bad start, one excursion."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jregen._folds import sum_together
from jregen._xla import choose, namespace
from jregen.checks._precedence import Alarm, Findings
from jregen.checks._status import Status
from jregen.sums._blocks import FEWEST_BLOCKS
from jregen.sums._forms import Columns, Sum, padded
from jregen.sums._pooling import RunSums

_MOST_UNPAIRED_BLOCKS = 45.5  # 32 √2


LEAST_CHANGE = 1e-4  # deviations of a draw; less may be rounding


class Stretches(NamedTuple):
    """Runs of neighbouring blocks."""

    y: Float[Array, "stretch column lane"]
    fractions: Float[Array, "stretch 1 lane"]

    def in_pairs(self) -> "Stretches":
        return Stretches(*(x[::2] + x[1::2] for x in self))


class BlockEvidence(NamedTuple):
    """The centred sums Y of up to 64 blocks. With fewer than 12 they show nothing, and are 0."""

    number: Columns  # B, which allows for unequal lengths
    variance: Columns  # of the path's total, by batch means: Σ Y² B / (B − 1)
    y: Float[Array, "block column lane"]  # Y / √(Σ Y²)
    fractions: Float[Array, "block 1 lane"]  # of the time
    changes: Bool[Array, "pair column lane"]  # whether two neighbours have different means
    stretches: Stretches  # 12 to 23 of them, in a path of 96 draws or more
    skew: Columns  # a = Σ y³
    excess: Columns  # e = Σ y⁴, less its mean for normal sums


def read_blocks(blocks: Sum, variance: Columns) -> BlockEvidence:
    """Examine the block sums of draws with this variance."""
    xp, time = namespace(blocks), blocks.d.sum(0)
    fractions = blocks.d / time
    Y = blocks.x - fractions * blocks.x.sum(0)
    concentration, squares = sum_together(fractions * fractions, Y * Y)
    count = 1 / concentration
    usable = (count >= FEWEST_BLOCKS) & (squares > 0)
    y = xp.where(usable, Y / xp.sqrt(squares), 0)
    means, both = blocks.x / blocks.d, (blocks.d[1:] > 0) & (blocks.d[:-1] > 0)
    changes = both & (abs(means[1:] - means[:-1]) > LEAST_CHANGE * xp.sqrt(variance))
    # Short blocks cut up the excursions that cause the skew, so near 64 they are taken in pairs.
    single = Stretches(y, fractions)
    paired = Stretches(*(padded(x, len(y), axis=0) for x in single.in_pairs()))
    about_32 = choose(count > _MOST_UNPAIRED_BLOCKS, paired, single)
    skew, excess = skew_and_excess(about_32.y, about_32.fractions)
    return BlockEvidence(
        number=count,
        variance=xp.where(usable, squares * count / (count - 1), 0),
        y=y,
        fractions=fractions,
        changes=changes & usable,
        stretches=about_32.in_pairs(),
        skew=xp.where(usable, skew, 0),
        excess=xp.where(usable, excess, 0),
    )


def skew_and_excess(
    y: Float[Array, "block column lane"], fractions: Array
) -> tuple[Columns, Columns]:
    """a and e, whatever the scale of y."""
    xp, y2 = namespace(y), y * y
    concentration, squares, cubes, fourths = sum_together(
        fractions * fractions, y2, y2 * y, y2 * y2
    )
    B, norm = 1 / concentration, xp.maximum(squares, np.finfo(y.dtype).eps)
    return cubes / norm**1.5, xp.maximum(fourths / norm**2 - 3 / (B + 2), 0)


MATERIAL_FACTOR = 10


def blocks_matter(blocks: BlockEvidence, total: Columns) -> Alarm:
    """Whether the tests of block sums apply: smaller block sums are edge effects."""
    return MATERIAL_FACTOR * blocks.variance > total


EARLY_FRACTION = 0.13  # of the time: an eighth, with room for rounding
STEP_FRACTION = 0.5  # of Σ Y²


def bad_start(blocks: BlockEvidence) -> Alarm:
    """A test: a step after the first few blocks explains half their variation.

    For independent normal blocks the rate is 3e-5 with 32 of them, and 1e-2 with 12.
    """
    first = len(blocks.y) // 8
    early, elapsed = blocks.y[:first].cumsum(0), blocks.fractions[:first].cumsum(0)
    stepped = early * early > STEP_FRACTION * blocks.number * elapsed * (1 - elapsed)
    return (stepped & (elapsed > 0) & (elapsed <= EARLY_FRACTION)).any(0)


WILD_DEVIATIONS = 6
WILD_FRACTION = 0.25  # of Σ g²


def wild_first_draws(squares: Columns, variance: Columns, draws: Columns, chains: Columns) -> Alarm:
    """`BAD_START` too, at 2e-9 for normal draws: they swell the ESS before any block shows it."""
    allowed = namespace(variance).maximum(WILD_FRACTION * draws, WILD_DEVIATIONS**2 * chains)
    return squares > variance * allowed


EXCURSION_FRACTION = 0.9  # of Σ Y²
MOST_EXCURSIONS = 2


def one_excursion(blocks: BlockEvidence) -> Alarm:
    """A test, below 1e-4 for independent normal blocks: two neighbours hold most of Σ Y².

    A longer excursion shows as a path that is mostly still, and changes in one or two places.
    """
    xp, squares, changes = namespace(blocks), blocks.y * blocks.y, blocks.changes
    follows_a_change = xp.concatenate([xp.zeros_like(changes[:1]), changes[:-1]])
    concentrated, pairs, changing, places = sum_together(
        squares[1:] + squares[:-1] > EXCURSION_FRACTION,
        (blocks.fractions[1:] > 0) & (blocks.fractions[:-1] > 0),
        changes,
        changes & ~follows_a_change,
    )
    mostly_still = (2 * changing <= pairs) & (places > 0) & (places <= MOST_EXCURSIONS)
    return (concentrated > 0) | mostly_still


def block_findings(
    sums: RunSums, variance: Columns, blocks: BlockEvidence, total: Columns
) -> Findings:
    """From centred sums, and the method's estimate of the variance of their total."""
    material = blocks_matter(blocks, total)
    wild = wild_first_draws(sums.first_draws.xx, variance, sums.draws, sums.chains)
    starts_badly = (bad_start(blocks) & material) | (wild & (blocks.variance > 0))
    return {
        Status.BAD_START: starts_badly & (sums.cold_chains > 0),
        Status.ONE_EXCURSION: one_excursion(blocks) & material,
    }
