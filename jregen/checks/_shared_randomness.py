"""Whether the chains of a pool follow the same random numbers.

A live chain is known by its seed, which is 0 for a stored path. Any chain is also compared with the
others by its *direction*: the differences of its block sums, as a unit vector.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jregen._xla import namespace
from jregen.checks._blocks import LEAST_CHANGE
from jregen.checks._precedence import Alarm
from jregen.random._words import Word
from jregen.sums._blocks import BLOCKS
from jregen.sums._centring import mean_offset
from jregen.sums._forms import Columns, Form, Sum, grouped
from jregen.sums._pooling import RunSums

FEWEST_CHANGES_TO_COMPARE = 15
SPARE_CHANGES = 10

_PROJECTIONS = 4
_SAME_PROJECTION = 1e-5


class NoiseEvidence(NamedTuple):
    """How alike the chains of the pool in each lane are."""

    is_seeded: Bool[Array, "1 lane"]  # whether all are live
    repeated_seed: Bool[Array, "1 lane"]
    chains: Columns  # those that are compared
    changes: Columns  # how many of their differences are not 0
    resultant: Columns  # the length of the sum of their directions
    copies: Bool[Array, "column lane"]  # whether two directions are the same

    @staticmethod
    def of(sums: RunSums, seed: Word) -> "NoiseEvidence":
        """The chain in each lane as a pool of its own. Pooling counts its changes."""
        xp = namespace(sums)
        one, never = xp.ones_like(sums.moments.xd), xp.zeros(sums.moments.xd.shape, bool)
        return NoiseEvidence(~seed.is_zero(), never[:1], one, 0 * one, one, never)


SHARED_INFLATION = 1.2  # of the variance; with fewer differences it is noisier, and allowed more
ALL_DIFFERENCES = 63
SHARED_CORRELATION = 0.8


def shared_randomness(noise: NoiseEvidence) -> Alarm:
    """A test at about 1e-4: the differences of the chains' block sums are correlated, or equal.

    resultant² / C is about 1 for C independent chains, and C for copies. Live chains with seeds
    of their own may share a daily pattern or the like, so only near copies of them count.
    """
    xp = namespace(noise)
    inflation = noise.resultant * noise.resultant / noise.chains - 1
    near_copies = inflation > SHARED_CORRELATION * (noise.chains - 1)
    differences = noise.changes / noise.chains
    correlated = inflation > SHARED_INFLATION * xp.sqrt(ALL_DIFFERENCES / differences)
    return noise.copies | ((noise.chains > 1) & (near_copies | (correlated & ~noise.is_seeded)))


class NoiseSums(NamedTuple):
    """What some members of each pool show of their random numbers. A member may be a pool."""

    repeated_seed: Bool[Array, "1 pool"]  # within a member
    copies: Bool[Array, "column pool"]
    chains: Float[Array, "column pool"]  # those that can be compared
    changes: Float[Array, "column pool"]
    resultant: Float[Array, "pair column pool"]
    own_changes: Float[Array, "column pool member"]
    projections: Float[Array, "projection column pool member"]  # in which copies agree


def noise_sums(own: NoiseEvidence, sums: RunSums, size: int) -> NoiseSums:
    """Those of each run of `size` lanes."""
    directions, changes = _directions(sums.blocks, sums.moments)
    compared = changes >= FEWEST_CHANGES_TO_COMPARE
    count, length = own.chains * compared, own.resultant * compared
    arbitrary = np.sin(np.arange(_PROJECTIONS * (BLOCKS - 2)) ** 2).astype(directions.dtype)
    axes = arbitrary.reshape(_PROJECTIONS, -1)[:, : len(directions)]
    return NoiseSums(
        repeated_seed=grouped(own.repeated_seed, size).any(-1),
        copies=grouped(own.copies, size).any(-1),
        chains=grouped(count, size).sum(-1),
        changes=grouped(count * changes, size).sum(-1),
        resultant=grouped(directions * length, size).sum(-1),
        own_changes=grouped(changes, size),
        projections=grouped(namespace(sums).tensordot(axes, directions, 1), size),
    )


def compare_noise(groups: list[NoiseSums], seeds: Word) -> NoiseEvidence:
    """How alike each pool's members are, from the groups that they were taken in.

    Their seeds are on a last axis.
    """
    xp, size = namespace(groups), seeds.low.shape[-1]
    resultant: Any = sum(group.resultant for group in groups)
    changes = xp.concatenate([group.own_changes for group in groups], -1)
    projections = xp.concatenate([group.projections for group in groups], -1)
    # A copy of such a chain is no accident, if each change is worth one bit.
    distinctive = changes >= max(FEWEST_CHANGES_TO_COMPARE, 2 * math.log2(size) + SPARE_CHANGES)
    copies = _has_copies(xp.where(distinctive, projections, np.nan))
    repeated_seed = _has_repeated_seed(seeds)
    for group in groups:
        copies, repeated_seed = copies | group.copies, repeated_seed | group.repeated_seed
    return NoiseEvidence(
        is_seeded=~seeds.is_zero().any(-1),
        repeated_seed=repeated_seed,
        chains=sum(group.chains for group in groups),  # type: ignore[arg-type]
        changes=sum(group.changes for group in groups),  # type: ignore[arg-type]
        resultant=xp.sqrt((resultant * resultant).sum(0)),
        copies=copies,
    )


def _has_repeated_seed(seeds: Word) -> Bool[Array, "1 pool"]:
    xp = namespace(seeds)
    order = xp.lexsort((seeds.low, seeds.high))
    high, low = (xp.take_along_axis(x, order, -1) for x in (seeds.high, seeds.low))
    known = (high | low)[..., 1:] > 0
    return (known & (xp.diff(high) == 0) & (xp.diff(low) == 0)).any(-1)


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


def _has_copies(
    projections: Float[Array, "projection column pool chain"],
) -> Bool[Array, "column pool"]:
    """Copies agree in every projection, and so are neighbours in the order of one."""
    xp = namespace(projections)
    ordered = xp.take_along_axis(projections, xp.argsort(projections[:1], -1), -1)
    return (abs(xp.diff(ordered)) < _SAME_PROJECTION).all(0).any(-1)
