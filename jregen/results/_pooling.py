"""Adding up the statistics of independent chains."""

import dataclasses
import operator
from typing import Any

import jax
import numpy as np
from jaxtyping import Int, PyTree

from jregen._validation import is_traced
from jregen._xla import choose, namespace, numpy_unless_traced
from jregen.checks._shared_randomness import NoiseEvidence, compare_noise, noise_sums
from jregen.results._statistics import PoolSums, SufficientStatistics
from jregen.sums._blocks import BLOCKS, used_blocks
from jregen.sums._centring import Centring, common_centring, recentre
from jregen.sums._forms import Sum, add_trees, grouped, padded
from jregen.sums._pooling import BetweenChains, ChainExtremes, RunSums

_POOLED_AT_ONCE = 4096  # chains times columns, whose block sums then fit a core's cache


def pool_statistics(members: SufficientStatistics) -> SufficientStatistics:
    """Pool the chains, or pools, on the first leading axis. The other axes become lanes."""
    size, lanes = members.batch[0], members.in_lanes()
    centring = common_centring(lanes.centring, lanes.sums.moments, size)
    at_once = size if is_traced(members) else max(_POOLED_AT_ONCE * size // members.flags.size, 1)
    used = used_blocks(lanes.sums.blocks.d)
    added, extremes, noises = None, [], []
    for first in range(0, size, at_once):
        places = np.arange(first, min(first + at_once, size))
        group = jax.tree.map(operator.itemgetter(slice(first, first + at_once)), members).in_lanes()
        group = group.with_sums(blocks=group.sums.blocks[:used])
        pool = _pool_sums(group)
        own = _added_up(group, pool.between, centring, places, size)
        added = own if added is None else add_trees(added, own)
        extremes.append(_by_pool(pool.extremes, len(places)).over_last_axis())
        noises.append(noise_sums(pool.noise, group.sums, len(places)))

    assert added is not None
    sums, between = added
    by_group = jax.tree.map(lambda *each: namespace(each).stack(each, -1), *extremes)
    seeds = _by_pool(lanes.seed, size)
    noise = compare_noise(noises, seeds, lanes.pool and lanes.pool.noise.marks)
    return dataclasses.replace(
        members,
        centring=centring,
        sums=sums,
        burn_in=grouped(lanes.burn_in, size).min(-1),
        # Any two runs with one key share their first chain, so its seed can stand for the pool's.
        seed=jax.tree.map(lambda x: x[..., 0] * noise.is_seeded, seeds),
        flags=grouped(lanes.flags, size).max(-1),
        pool=PoolSums(between, by_group.over_last_axis(), noise),
    )


@numpy_unless_traced
def as_pools(members: SufficientStatistics) -> SufficientStatistics:
    """Each chain on the one leading axis as a pool of its own, to stand beside other pools."""
    alone = jax.tree.map(lambda x: x[None], members)
    return pool_statistics(alone).on_axes(members.batch)


def _pool_sums(lanes: SufficientStatistics) -> PoolSums:
    if lanes.pool is not None:
        return lanes.pool
    return PoolSums(
        between=BetweenChains.of(lanes.sums),
        extremes=ChainExtremes.of(lanes.sums, lanes.centring),
        noise=NoiseEvidence.of(lanes.sums, lanes.seed),
    )


def _added_up(
    group: SufficientStatistics,
    between: BetweenChains,
    centring: Centring,
    places: Int[np.ndarray, " member"],
    size: int,
) -> tuple[RunSums, BetweenChains]:
    """The lanes' sums in the centring of their pools of `size`, where they have `places`."""
    count = len(places)
    new = jax.tree.map(lambda part: part.repeat(count, -1), centring)
    old = choose(group.sums.moments.dd > 0, group.centring, new)
    sums, between = recentre((group.sums, between), old, new)
    if size >= BLOCKS // 2 and (is_traced(sums.whole_chains) or sums.whole_chains.any()):
        # Whole cycles all begin and end alike, so blocks of the same place are no fair sample.
        lanes = size * np.arange(centring.tick.size)[:, None] + places
        slots = np.arange(BLOCKS)[:, None, None] == lanes.ravel() % BLOCKS
        totals = Sum(sums.moments.xd, sums.moments.dd) * slots
        sums = sums._replace(blocks=choose(sums.whole_chains > 0, totals, _all_blocks(sums.blocks)))
    by_pool = _by_pool((sums, between), count)
    sums, between = jax.tree.map(lambda x: x.sum(-1, dtype=x.dtype), by_pool)
    return sums._replace(blocks=_all_blocks(sums.blocks)), between


def _by_pool(lanes: PyTree, members: int) -> Any:
    """With a lane for each pool, and its members on a new last axis."""
    return jax.tree.map(lambda x: grouped(x, members), lanes)


def _all_blocks(blocks: Sum) -> Sum:
    return blocks.map(lambda x: padded(x, BLOCKS, axis=0))
