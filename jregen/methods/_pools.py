"""Comparing the chains of a pool by their block sums: their parts, and their random numbers."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from jregen._validation import is_traced
from jregen._xla import choose, namespace
from jregen.methods._blocks import BLOCKS, LEAST_CHANGE
from jregen.methods._sums import (
    Columns,
    Form,
    PerLane,
    Sum,
    add,
    fraction_of,
    grouped,
    mean_offset,
    pair,
)
from jregen.results import _checks as checks
from jregen.results._evidence import NoiseEvidence, PartEvidence

_PROJECTIONS = 4
_SAME_PROJECTION = 1e-5


class PartSums(NamedTuple):
    """Sums over the halves and the eighths of chains, which are cut between blocks."""

    halves: Form  # the square of each one's total, over its time
    eighths: Form
    half_count: PerLane  # those that are not empty
    eighth_count: PerLane
    drift: Sum  # each chain's second half less its first
    drift_squares: Form
    halved_chains: PerLane

    @staticmethod
    def empty(zero: Sum) -> "PartSums":
        x, d = zero.x, zero.d
        over_time = Form(x, x, d, power=1)
        return PartSums(over_time, over_time, d, d, zero, Form(x, x, d), d)

    @staticmethod
    def of(blocks: Sum) -> "PartSums":
        """Those of the chain in each lane."""
        xp, ends = namespace(blocks), np.arange(1, len(blocks.d) + 1, dtype=np.int32)[:, None, None]
        used = (ends * (blocks.d > 0)).max(0)
        cuts = np.arange(1, 9, dtype=np.int32)[:, None, None] * used // 8

        def in_eighths(sums: Array) -> Array:
            # NumPy's own running sum down the rows takes ten times as long.
            running = sums.cumsum(0) if is_traced(sums) else np.stack([*itertools.accumulate(sums)])
            so_far = xp.take_along_axis(running, xp.maximum(cuts - 1, 0), 0)
            return xp.diff(xp.where(cuts > 0, so_far, 0), axis=0, prepend=0)

        eighths = jax.tree.map(in_eighths, blocks)
        halves = jax.tree.map(lambda x: x.reshape(2, 4, *x.shape[1:]).sum(1), eighths)
        halved = (halves.d > 0).all(0).astype(halves.d.dtype)
        drift = (halves[1] - halves[0]) * halved
        return PartSums(
            halves=_squares_over_time(halves),
            eighths=_squares_over_time(eighths),
            half_count=(halves.d > 0).sum(0).astype(halved.dtype),
            eighth_count=(eighths.d > 0).sum(0).astype(halved.dtype),
            drift=drift,
            drift_squares=pair(drift, drift, False),
            halved_chains=halved,
        )

    def evidence(self, variance: Columns) -> PartEvidence:
        """What the sums show, once they are centred at the grand mean."""
        xp, time, chains = namespace(self), self.halves.dd, self.halved_chains
        drift = self.drift.x
        scatter = xp.maximum(self.drift_squares.xx - drift * drift / chains, 0)
        return PartEvidence(
            halves=self.half_count,
            eighths=self.eighth_count,
            between_halves=self.halves.xx - self.halves.xd * self.halves.xd / time,
            within_halves=xp.maximum(self.eighths.xx - self.halves.xx, 0),
            chains=chains,
            drift=drift,
            drift_variance=scatter * chains / (chains - 1),
            time=time,
            variance=variance,
        )


def _squares_over_time(parts: Sum) -> Form:
    squares = parts.x * fraction_of(parts.x, parts.d)
    return Form(squares.sum(0), parts.x.sum(0), parts.d.sum(0), power=1)


def rhat(variance: Any, variance_of_means: Any, groups: Any, draws: Any) -> Any:
    """R-hat (Gelman and Rubin 1992), from the variances of all draws and of their groups' means."""
    xp, length = namespace(variance, variance_of_means), draws / groups
    within = xp.maximum(variance - variance_of_means, 0) * length / (length - 1)
    between = variance_of_means * groups / (groups - 1)
    return xp.sqrt((length - 1) / length + between / within)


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
    compared = checks.varies_enough_to_compare(changes)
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
        add, ((x.chains, x.changes, x.resultant) for x in groups)
    )
    changes = xp.concatenate([group.own_changes for group in groups], -1)
    projections = xp.concatenate([group.projections for group in groups], -1)
    distinctive = checks.varies_too_much_to_coincide(changes, size)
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
