"""`estimate` under a transformation. Under `vmap`, many paths run side by side, in lanes."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

from jregen._compile import tuned
from jregen.drivers import stored
from jregen.drivers.columns import Columns
from jregen.methods import tally
from jregen.methods.block import UNROLLED
from jregen.random.words import word
from jregen.results.base import AbstractResult

Results = tuple[AbstractResult, ...]
Seed = UInt32[Array, "*path 4"] | None

_FEWEST_LANES, _MOST_LANES = 32, 136


@tuned
def traced_estimate(
    methods: tally.Methods, path: Columns, key: PRNGKeyArray | None, chain: UInt32[Array, ""]
) -> Results:
    """Each method's result on one path."""
    return _one_path(methods, path, stored.coin_seed(key, chain))


def _alone(methods: tally.Methods, path: Columns, seed: Seed) -> Results:
    length = len(path.values)
    tile = stored.tile_length(methods, path.values.size // length)
    tile = min(tile, -(-length // UNROLLED) * UNROLLED)
    lanes = _in_lanes(methods, *jax.tree.map(lambda part: part[None], (path, seed)), tile)
    return jax.tree.map(lambda part: part[0], lanes)


def _in_lanes(methods: tally.Methods, paths: Columns, seeds: Seed, tile: int) -> Results:
    running, length = stored.empty_tally(methods, paths), paths.values.shape[1]
    feed = functools.partial(
        stored.feed, methods, earlier=word(0), seeds=None if seeds is None else seeds.T, tile=tile
    )
    if paths.values[0].size < stored.LONG or length <= tile:
        running = feed(running, paths, length=jnp.asarray(length))
    else:
        head = jax.tree.map(lambda column: column[:, :tile], paths)
        running = feed(running, head, length=jnp.asarray((length - 1) % tile + 1))
        running = feed(running, paths, length=None, tiles=(length - 1) // tile)
    return tally.finish(methods, running, scalar=paths.values.ndim == 2, burn_in=jnp.zeros(()))


_one_path = jax.custom_batching.custom_vmap(_alone)


@_one_path.def_vmap
def _(size: int, batched: list, *arguments: Any) -> tuple[Results, Any]:
    flags = tuple(batched)

    def one_path(index: Array) -> Results:
        return _alone(*jax.tree.map(lambda mapped, x: x[index] if mapped else x, flags, arguments))

    groups = -(-size // _MOST_LANES)
    lanes = -(-size // groups)
    lanes = min(size, (-(-lanes // 8) | 1) * 8)  # Rows a power of two apart collide in the cache.

    def one_group(first: Array) -> Results:
        def take(mapped: bool, leaf: Array) -> Array:
            if mapped:
                return jax.lax.dynamic_slice_in_dim(leaf, first, lanes)
            return jnp.broadcast_to(leaf, (lanes, *leaf.shape))

        return _in_lanes(arguments[0], *jax.tree.map(take, flags[1:], arguments[1:]), UNROLLED)

    if size < _FEWEST_LANES or any(jax.tree.leaves(flags[0])):
        results = jax.lax.map(one_path, jnp.arange(size))
    else:
        firsts = np.minimum(np.arange(groups) * lanes, size - lanes)  # The last group overlaps.
        group = np.minimum(np.arange(size) // lanes, groups - 1)
        place = group * lanes + np.arange(size) - firsts[group]
        grouped = jax.lax.map(one_group, jnp.asarray(firsts))
        results = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[place], grouped)
    return results, jax.tree.map(lambda _: True, results)
