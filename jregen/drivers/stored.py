"""Feeding stored paths to a tally, one cache-sized tile at a time."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray, UInt32

from jregen._checks import is_traced
from jregen.drivers.columns import Columns
from jregen.methods import tally
from jregen.methods.block import UNROLLED, Block
from jregen.random import streams
from jregen.random.words import Word

TILE = UNROLLED * 1032
"""Numbers in a tile. Its few arrays fit a core's own cache, and their rows do not collide there."""

LONG = 2**21
"""From this many numbers on, it pays to compile a second kernel, for tiles with no masks."""

Seeds = UInt32[Array, "4 lane"]


def check_inputs(methods: tally.Methods, *, weights: bool, atoms: bool, key: bool) -> None:
    """Refuse a method that needs something which the caller did not pass."""
    for method in methods:
        needs, name = method.needs(), type(method).__name__
        if needs.atom is not None and not weights:
            raise ValueError(
                f"{name} needs weights: each draw's chance of opening a cycle. "
                "With none, use jregen.BatchMeans(size)."
            )
        if needs.highest_atom > 0 and not atoms:
            raise ValueError(
                f"{name} looks for atom {needs.highest_atom}: pass atoms=, one per draw."
            )
        if needs.coins and not key:
            raise ValueError(
                f"{name} flips coins, so it needs a key: pass key=jax.random.key(seed)."
            )


def coin_seed(key: PRNGKeyArray | None, chain: Int[Array, ""]) -> UInt32[Array, "4"] | None:
    """The seed of the coins that `simulate` flips for this chain with this key."""
    return None if key is None else streams.chain_seed(streams.root_seed(key), chain)


def tile_length(methods: tally.Methods, columns: int) -> int:
    """The draws in a tile of one path; fewer when a draw is many numbers."""
    width = max(columns, *((method.needs().atoms or 1) // 8 for method in methods))
    return (TILE // (8 * UNROLLED * width) | 1) * 8 * UNROLLED


def padded(path: Columns, length: int) -> Columns:
    """One path with zeros after it, up to this length."""
    pad, extra = jnp.pad if is_traced(path) else np.pad, length - len(path.values)
    return jax.tree.map(lambda x: pad(x, [(0, extra)] + [(0, 0)] * (x.ndim - 1)), path)


def empty_tally(methods: tally.Methods, paths: Columns) -> tally.Tally:
    """A tally for paths like these, which have lanes first."""
    rows = jax.tree.map(lambda column: column[:, :1], paths)
    return tally.start(methods, _block(rows, jnp.int32(0), False, None))


def feed(
    methods: tally.Methods,
    running: tally.Tally,
    paths: Columns,
    earlier: Word,
    seeds: Seeds | None,
    *,
    tile: int,
    length: Int[Array, ""] | None,
    tiles: int | None = None,
) -> tally.Tally:
    """Add `length` rows of paths that have lanes first, and that follow `earlier` draws.

    With no `length`, add the paths' last `tiles` whole tiles, by default all, which must not hold
    draw 0. They need no masks, and so run faster.
    """
    whole, extra = divmod(paths.values.shape[1], tile)
    skipped = 0
    if length is None:
        whole, extra = tiles or whole, 0
        skipped = paths.values.shape[1] - whole * tile

    def ragged_end(column: Array) -> Array:
        widths = [(0, 0), (0, tile - extra)] + [(0, 0)] * (column.ndim - 2)
        return jnp.pad(column[:, whole * tile :], widths)

    end = jax.tree.map(ragged_end, paths) if extra else None

    def add_tile(index: Array, running: tally.Tally) -> tally.Tally:
        start, rows = skipped + index * tile, end
        if whole:
            rows = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, tile, 1), paths)
        if whole and extra:
            rows = jax.tree.map(lambda a, b: jnp.where(index < whole, a, b), rows, end)
        draws = earlier.plus(start).plus(jnp.arange(tile).reshape(tile, 1, 1))
        coins = None if seeds is None else streams.coins(seeds, draws)
        if length is None:
            return tally.extend(methods, running, _block(rows, None, False, coins))
        opens = (start == 0) & (earlier.low == 0) & (earlier.high == 0)
        count = jnp.clip(length - start, 0, tile).astype(jnp.int32)
        return tally.extend(methods, running, _block(rows, count, opens, coins))

    if whole + bool(extra) == 1:
        return add_tile(jnp.asarray(0), running)
    return jax.lax.fori_loop(0, whole + bool(extra), add_tile, running)


def _block(
    rows: Columns, length: Array | None, opens: Bool[Array, ""] | bool, coins: Array | None
) -> Block:
    lanes, size = rows.values.shape[:2]
    values, weights, atoms, durations = jax.tree.map(
        lambda column: column.reshape(lanes, size, -1).transpose(1, 2, 0), rows
    )
    place = jnp.arange(size, dtype=jnp.int32).reshape(size, 1, 1)
    if length is None:
        live, first, length = jnp.full(place.shape, True), jnp.full(place.shape, False), size
    else:
        live, first = place < length, (place == 0) & (length > 0) & opens
    weights = jnp.where(live, weights, 0)
    return Block(values, weights, atoms, durations, coins, live, first, jnp.int32(length))
