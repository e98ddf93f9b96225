"""Whether the chains of a pool follow the same random numbers."""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from jregen._xla import choose, namespace
from jregen.checks._blocks import LEAST_CHANGE
from jregen.checks._precedence import Alarm
from jregen.sums._blocks import BLOCKS
from jregen.sums._centring import mean_offset
from jregen.sums._forms import Columns, Form, PerLane, Sum, add_trees, grouped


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


SHARED_INFLATION = 1.2  # of the variance; with fewer differences it is noisier, and allowed more
ALL_DIFFERENCES = 63
SHARED_CORRELATION = 0.8


def shared_randomness(alike: NoiseEvidence) -> Alarm:
    """A test at about 1e-4: the differences of the chains' block sums are correlated, or equal.

    resultant² / C is about 1 for C independent chains, and C for copies. Live chains with seeds
    of their own may share a daily pattern or the like, so only near copies of them count.
    """
    xp = namespace(alike)
    inflation = alike.resultant * alike.resultant / alike.chains - 1
    near_copies = inflation > SHARED_CORRELATION * (alike.chains - 1)
    differences = alike.changes / alike.chains
    correlated = inflation > SHARED_INFLATION * xp.sqrt(ALL_DIFFERENCES / differences)
    return alike.copies | ((alike.chains > 1) & (near_copies | (correlated & ~alike.is_seeded)))


FEWEST_CHANGES_TO_COMPARE = 15
SPARE_CHANGES = 10


_PROJECTIONS = 4
_SAME_PROJECTION = 1e-5


def lone_chains(zero: Sum, seeds: UInt32[Array, "4 lane"] | None) -> NoiseEvidence:
    """Each lane as a pool of its own. A stored path has no seed."""
    xp = namespace(zero)
    seeds = xp.zeros((2, zero.d.shape[-1]), np.uint32) if seeds is None else seeds
    return NoiseEvidence(seeds[:1], seeds[1:2], zero.d > 0, zero.x, zero.x, zero.x, zero.x > 0)


class NoiseSums(NamedTuple):
    """What the block sums of some chains of each pool show of their random numbers."""

    chains: Float[Array, "column pool"]  # those that can be compared
    changes: Float[Array, "column pool"]
    resultant: Float[Array, "pair column pool"]
    own_changes: Float[Array, "column pool chain"]
    projections: Float[
        Array, "projection column pool chain"
    ]  # arbitrary ones, in which copies agree


def noise_of(
    own: NoiseEvidence, blocks: Sum, moments: Form, chains: PerLane, size: int
) -> NoiseSums:
    """That of each run of `size` lanes. A lane may be a pool already."""
    xp = namespace(blocks)
    directions, changes = _directions(blocks, moments)
    compared = changes >= FEWEST_CHANGES_TO_COMPARE
    one = xp.ones_like(changes)
    count, length = choose(chains == 1, (one, one), (own.chains, own.resultant))
    count, length = count * compared, length * compared
    arbitrary = np.sin(np.arange(_PROJECTIONS * (BLOCKS - 2)) ** 2).astype(directions.dtype)
    projections = xp.tensordot(
        arbitrary.reshape(_PROJECTIONS, -1)[:, : len(directions)], directions, 1
    )
    return NoiseSums(
        chains=grouped(count, size).sum(-1),
        changes=grouped(count * changes, size).sum(-1),
        resultant=grouped(directions * length, size).sum(-1),
        own_changes=grouped(changes, size),
        projections=grouped(projections, size),
    )


def compare_noise(own: NoiseEvidence, groups: list[NoiseSums], size: int) -> NoiseEvidence:
    """How alike each run of `size` lanes is, from the groups that it was taken in."""
    xp = namespace(groups)
    chains, changed, resultant = functools.reduce(
        add_trees, ((x.chains, x.changes, x.resultant) for x in groups)
    )
    changes = xp.concatenate([group.own_changes for group in groups], -1)
    projections = xp.concatenate([group.projections for group in groups], -1)
    # A copy of such a chain is no accident, if each change is worth one bit.
    distinctive = changes >= max(FEWEST_CHANGES_TO_COMPARE, 2 * math.log2(size) + SPARE_CHANGES)
    copies = _has_copies(xp.where(distinctive, projections, np.nan))

    seeded = own.is_seeded
    same_seed = _has_repeated_seed(*(grouped(x, size) for x in (own.seed_high, own.seed_low)))
    # Any two runs with one key share their first chain, so its seed can stand for the pool's.
    high, low = (
        grouped(x, size)[..., 0] * grouped(seeded, size).all(-1)
        for x in (own.seed_high, own.seed_low)
    )
    return NoiseEvidence(
        seed_high=high,
        seed_low=low,
        repeated_seed=same_seed | grouped(own.repeated_seed, size).any(-1),
        chains=chains,
        changes=changed,
        resultant=xp.sqrt((resultant * resultant).sum(0)),
        copies=copies | grouped(own.copies, size).any(-1),
    )


def _directions(blocks: Sum, moments: Form) -> tuple[Float[Array, "pair column lane"], Columns]:
    """The differences of each lane's block sums as a unit vector, and how many are not 0.

    The first block is left out, since chains that start alike are not dependent for that.
    """
    xp, offset, later = namespace(blocks), mean_offset(moments), blocks[1:]
    deviation = xp.sqrt(xp.maximum(moments.xx / moments.dd - offset * offset, 0))
    differences = xp.diff(later.x - offset * later.d, axis=0)
    changed = (abs(differences) > LEAST_CHANGE * deviation * later.d[:-1]) & (later.d[1:] > 0)
    differences = xp.where(changed, differences, 0)
    squares = (differences * differences).sum(0)
    unit_vectors = differences / xp.sqrt(xp.where(squares > 0, squares, 1))
    return unit_vectors, changed.sum(0).astype(squares.dtype)


def _has_repeated_seed(high: UInt32[Array, "1 pool chain"], low: Array) -> Bool[Array, "1 pool"]:
    xp = namespace(high)
    order = xp.lexsort((low, high))
    high, low = (xp.take_along_axis(x, order, -1) for x in (high, low))
    known = (high | low)[..., 1:] > 0
    return (known & (xp.diff(high) == 0) & (xp.diff(low) == 0)).any(-1)


def _has_copies(
    projections: Float[Array, "projection column pool chain"],
) -> Bool[Array, "column pool"]:
    """Copies agree in every projection, and so are neighbours in the order of one."""
    xp = namespace(projections)
    ordered = xp.take_along_axis(projections, xp.argsort(projections[:1], -1), -1)
    return (abs(xp.diff(ordered)) < _SAME_PROJECTION).all(0).any(-1)
