"""Whether the chains of a pool follow the same random numbers.

A live chain is known by its seed, which is 0 for a stored path. Any chain is also compared with the
others by its *direction*: the differences of its block sums, as a unit vector. A pool remembers
some of its chains, to find those that it shares with another pool.
"""

import math
from typing import Any, NamedTuple

import jax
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
REMEMBERED_CHAINS = 32  # Two pools that share a fifth of their chains then pass at 1e-3 at most.


class ChainMarks(NamedTuple):
    """What tells chains apart. The seed is 0 and the projections are NaN where they cannot."""

    seeds: Word  # 1 by pool by chain
    projections: Float[Array, "projection column pool chain"]

    def in_order(self) -> "ChainMarks":
        """Copies agree in every projection, and so become neighbours. Unknown marks go last."""
        xp, seeds = namespace(self), self.seeds
        by_seed = xp.lexsort((seeds.low, seeds.high))[..., ::-1]
        return ChainMarks(
            jax.tree.map(lambda x: xp.take_along_axis(x, by_seed, -1), seeds),
            xp.take_along_axis(self.projections, xp.argsort(self.projections[:1], -1), -1),
        )

    def has_repeated_seed(self) -> Bool[Array, "1 pool"]:
        xp, seeds = namespace(self), self.seeds
        is_same = (xp.diff(seeds.high) == 0) & (xp.diff(seeds.low) == 0)
        return (is_same & ~seeds.is_zero()[..., 1:]).any(-1)

    def has_copies(self) -> Bool[Array, "column pool"]:
        return (abs(namespace(self).diff(self.projections)) < _SAME_PROJECTION).all(0).any(-1)

    def remembered(self) -> "ChainMarks":
        """The first in order, on a leading axis. Pools that share chains tend to keep the same."""
        xp = namespace(self)

        def first(marks: Array, unknown: float) -> Array:
            kept = xp.moveaxis(marks[..., :REMEMBERED_CHAINS], -1, 0)
            rest = xp.full((REMEMBERED_CHAINS - len(kept), *kept.shape[1:]), unknown, kept.dtype)
            return xp.concatenate([kept, rest])

        seeds = jax.tree.map(lambda x: first(x, 0), self.seeds)
        return ChainMarks(seeds, first(self.projections, np.nan))

    def recalled(self, size: int) -> "ChainMarks":
        """All that each run of `size` pools has remembered, with the chains last again."""

        def together(marks: Array) -> Array:
            by_pool = namespace(marks).moveaxis(grouped(marks, size), 0, -1)
            return by_pool.reshape(*by_pool.shape[:-2], -1)

        return jax.tree.map(together, self)


class NoiseEvidence(NamedTuple):
    """How alike the chains of the pool in each lane are."""

    is_seeded: Bool[Array, "1 lane"]  # whether all are live
    repeated_seed: Bool[Array, "1 lane"]
    chains: Columns  # those that are compared
    changes: Columns  # how many of their differences are not 0
    resultant: Columns  # the length of the sum of their directions
    copies: Bool[Array, "column lane"]  # whether two directions are the same
    marks: ChainMarks | None = None  # those that it has remembered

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


def compare_noise(groups: list[NoiseSums], seeds: Word, marks: ChainMarks | None) -> NoiseEvidence:
    """How alike each pool's members are, from the groups that they were taken in.

    Their seeds are on a last axis. Members that are pools have `marks`, one in each lane.
    """
    xp, size = namespace(groups), seeds.low.shape[-1]
    resultant: Any = sum(group.resultant for group in groups)
    changes = xp.concatenate([group.own_changes for group in groups], -1)
    projections = xp.concatenate([group.projections for group in groups], -1)
    # A copy of such a chain is no accident, if each change is worth one bit.
    distinctive = changes >= max(FEWEST_CHANGES_TO_COMPARE, 2 * math.log2(size) + SPARE_CHANGES)
    members = ChainMarks(seeds, xp.where(distinctive, projections, np.nan).astype(np.float32))
    chains = members = members.in_order()
    copies, repeated_seed = members.has_copies(), members.has_repeated_seed()
    if marks is not None:
        chains = marks.recalled(size).in_order()
        copies, repeated_seed = (
            copies | chains.has_copies(),
            repeated_seed | chains.has_repeated_seed(),
        )
    for group in groups:
        copies, repeated_seed = copies | group.copies, repeated_seed | group.repeated_seed
    return NoiseEvidence(
        is_seeded=~seeds.is_zero().any(-1),
        repeated_seed=repeated_seed,
        chains=sum(group.chains for group in groups),  # type: ignore[arg-type]
        changes=sum(group.changes for group in groups),  # type: ignore[arg-type]
        resultant=xp.sqrt((resultant * resultant).sum(0)),
        copies=copies,
        marks=chains.remembered(),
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
