"""`estimate` under a transformation. Under `vmap`, many paths run side by side, in lanes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

from jregen._compile import tuned
from jregen.drivers import stored
from jregen.drivers.columns import Columns
from jregen.drivers.devices import round_lanes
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
    tile = stored.fitted_tile_length(methods, path)
    lanes = _in_lanes(methods, tile, *jax.tree.map(lambda part: part[None], (path, seed)))
    return jax.tree.map(lambda part: part[0], lanes)


def _in_lanes(methods: tally.Methods, tile: int, paths: Columns, seeds: Seed) -> Results:
    feeder = stored.Feeder(methods, None if seeds is None else seeds.T, tile)
    running, length = feeder.start(paths), paths.values.shape[1]
    tiles, rest = divmod(length - 1, tile)
    if paths.values[0].size < stored.LONG or tiles == 0:
        running = feeder.add(running, paths, word(0), length)
    else:
        head = jax.tree.map(lambda column: column[:, :tile], paths)
        running = feeder.add(running, head, word(0), rest + 1)
        firsts = jax.tree.map(lambda _: rest + 1, paths)
        running = feeder.add_whole(running, paths, word(rest + 1), firsts, tiles)
    return tally.finish(methods, running, scalar=paths.values.ndim == 2, burn_in=jnp.zeros(()))


_one_path = jax.custom_batching.custom_vmap(_alone)


@_one_path.def_vmap
def _(size: int, batched: list, *arguments: Any) -> tuple[Results, Any]:
    flags = tuple(batched)

    def one_path(index: Array) -> Results:
        return _alone(*jax.tree.map(lambda mapped, x: x[index] if mapped else x, flags, arguments))

    groups = -(-size // _MOST_LANES)
    lanes = -(-size // groups)
    lanes = min(size, round_lanes(lanes))

    def one_group(first: Array) -> Results:
        def take(mapped: bool, leaf: Array) -> Array:
            if mapped:
                return jax.lax.dynamic_slice_in_dim(leaf, first, lanes)
            return jnp.broadcast_to(leaf, (lanes, *leaf.shape))

        return _in_lanes(arguments[0], UNROLLED, *jax.tree.map(take, flags[1:], arguments[1:]))

    if size < _FEWEST_LANES or any(jax.tree.leaves(flags[0])):
        results = jax.lax.map(one_path, jnp.arange(size))
    else:
        firsts = np.minimum(np.arange(groups) * lanes, size - lanes)  # The last group overlaps.
        group = np.minimum(np.arange(size) // lanes, groups - 1)
        place = group * lanes + np.arange(size) - firsts[group]
        grouped = jax.lax.map(one_group, jnp.asarray(firsts))
        results = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[place], grouped)
    return results, jax.tree.map(lambda _: True, results)
