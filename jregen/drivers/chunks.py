"""Adding a path of any length to running sums, with a few kernels that serve every length."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

from jregen._checks import is_traced
from jregen._compile import compiled, tuned
from jregen.drivers import stored
from jregen.drivers.columns import Columns
from jregen.methods import tally
from jregen.methods.block import UNROLLED
from jregen.random.words import Word, word
from jregen.results.base import AbstractResult

_FEW_NUMBERS, _SHORT_TILE = 2**16, 72 * UNROLLED  # too little work to pay for optimising
_FEW_TILES, _MANY_TILES = 32, 128
_ALIGNMENT = 64  # bytes; JAX copies an array that does not start at a multiple of this
_SLACK = _ALIGNMENT // 4


class Sums(eqx.Module):
    """The running sums of one stored chain."""

    running: tally.Tally
    draws: Word
    seeds: stored.Seeds | None
    shape: tuple[int, ...] = eqx.field(static=True)

    def after(self, running: tally.Tally, added: Any) -> "Sums":
        """The sums of the same chain, this many draws later."""
        return Sums(running, self.draws.plus(jnp.asarray(added)), self.seeds, self.shape)


@compiled
def start(
    methods: tally.Methods, row: Columns, key: PRNGKeyArray | None, chain: UInt32[Array, ""]
) -> Sums:
    """Empty sums for a path that begins with this row."""
    seed = stored.coin_seed(key, chain)
    feeder = stored.Feeder(methods, None if seed is None else seed[:, None], 1)
    return Sums(feeder.start(_as_lane(row)), word(0), feeder.seeds, row.values.shape[1:])


def extend(methods: tally.Methods, sums: Sums, path: Columns) -> Sums:
    """Add the next draws."""
    length = len(path.values)
    if is_traced(path):
        return _add(methods, sums, path, stored.fitted_tile_length(methods, path), length)
    tile = stored.tile_length(methods, path.values.size // length)
    path = jax.tree.map(np.asarray, path)
    add = _add
    if path.values.size <= _FEW_NUMBERS:
        add, tile = _add_few, min(tile, _SHORT_TILE)
    at_once = _MANY_TILES if length > (_MANY_TILES + 1) * tile else _FEW_TILES
    is_long = path.values.size >= stored.LONG and length > (at_once + 1) * tile
    since = 0
    while since < length:
        tiles = min(at_once, (length - _SLACK - since) // tile) if is_long and since else 0
        if tiles > 0:
            windows = _windows(path, since, at_once * tile + _SLACK)
            sums = _add_whole(methods, sums, *windows, tile, np.asarray(tiles))
        else:
            rows = path.rows(since, since + tile)
            count = np.asarray(len(rows.values))
            sums = add(methods, sums, stored.padded(rows, tile), tile, count)
        since += max(tiles, 1) * tile
    return sums


@compiled
def results(methods: tally.Methods, sums: Sums) -> tuple[AbstractResult, ...]:
    """Each method's result so far."""
    lanes = tally.finish(methods, sums.running, scalar=not sums.shape, burn_in=jnp.zeros(()))
    return jax.tree.map(lambda part: part[0], lanes)


def _windows(path: Columns, since: int, size: int) -> tuple[Columns, Columns]:
    """Views of this size that JAX need not copy, if there are any, and where `since` is in each."""

    def lead(column: Any) -> np.ndarray:
        starts = min(since, len(column) - size) - np.arange(_SLACK)
        addresses = column.ctypes.data + starts * column.strides[0]
        return np.asarray(since - starts[np.argmin(addresses % _ALIGNMENT)])

    leads = jax.tree.map(lead, path)
    return jax.tree.map(lambda x, early: x[since - early :][:size], path, leads), leads


def _as_lane(path: Columns) -> Columns:
    return jax.tree.map(lambda column: jnp.asarray(column)[None], path)


def _add_rows(methods: tally.Methods, sums: Sums, path: Columns, tile: int, length: Any) -> Sums:
    feeder = stored.Feeder(methods, sums.seeds, tile)
    return sums.after(feeder.add(sums.running, _as_lane(path), sums.draws, length), length)


_add, _add_few = tuned(_add_rows), compiled(_add_rows)


@tuned
def _add_whole(
    methods: tally.Methods, sums: Sums, path: Columns, firsts: Columns, tile: int, tiles: Any
) -> Sums:
    feeder = stored.Feeder(methods, sums.seeds, tile)
    running = feeder.add_whole(sums.running, _as_lane(path), sums.draws, firsts, tiles)
    return sums.after(running, tiles * tile)
