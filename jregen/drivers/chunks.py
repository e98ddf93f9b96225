"""Adding a path of any length to running sums, with a few kernels that serve every length."""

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

_SHORT = 8 * UNROLLED
_TILES_AT_ONCE = 12


class Sums(eqx.Module):
    """The running sums of one stored chain."""

    running: tally.Tally
    draws: Word
    seeds: stored.Seeds | None
    shape: tuple[int, ...] = eqx.field(static=True)


@compiled
def start(
    methods: tally.Methods, row: Columns, key: PRNGKeyArray | None, chain: UInt32[Array, ""]
) -> Sums:
    """Empty sums for a path that begins with this row."""
    seed = stored.coin_seed(key, chain)
    running = stored.empty_tally(methods, _as_lane(row))
    return Sums(running, word(0), None if seed is None else seed[:, None], row.values.shape[1:])


def extend(methods: tally.Methods, sums: Sums, path: Columns) -> Sums:
    """Add the next draws."""
    length = len(path.values)
    tile = stored.tile_length(methods, path.values.size // length)
    if is_traced(path):
        tile = min(tile, -(-length // UNROLLED) * UNROLLED)
        return _add(methods, sums, path, tile, np.asarray(length))
    path = jax.tree.map(np.asarray, path)
    if length <= _SHORT:
        return _add_few(methods, sums, stored.padded(path, _SHORT), _SHORT, np.asarray(length))

    since, chunk = 0, _TILES_AT_ONCE * tile
    while since < length:
        whole = since > 0 and since + chunk <= length and path.values.size >= stored.LONG
        rows = _slice(path, since, chunk if whole else tile)
        if whole:
            sums = _add(methods, sums, rows, tile, None)
        else:
            sums = _add(
                methods, sums, stored.padded(rows, tile), tile, np.asarray(len(rows.values))
            )
        since += len(rows.values)
    return sums


@compiled
def results(methods: tally.Methods, sums: Sums) -> tuple[AbstractResult, ...]:
    """Each method's result so far."""
    lanes = tally.finish(methods, sums.running, scalar=not sums.shape, burn_in=jnp.zeros(()))
    return jax.tree.map(lambda part: part[0], lanes)


def _slice(path: Columns, since: int, count: int) -> Columns:
    return jax.tree.map(lambda column: column[since : since + count], path)


def _as_lane(path: Columns) -> Columns:
    return jax.tree.map(lambda column: jnp.asarray(column)[None], path)


def _extend(
    methods: tally.Methods, sums: Sums, path: Columns, tile: int, length: Array | None
) -> Sums:
    running = stored.feed(
        methods, sums.running, _as_lane(path), sums.draws, sums.seeds, tile=tile, length=length
    )
    added = jnp.asarray(len(path.values)) if length is None else length
    return Sums(running, sums.draws.plus(added), sums.seeds, sums.shape)


_add, _add_few = tuned(_extend), compiled(_extend)
