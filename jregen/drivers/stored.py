"""Feeding stored paths to a tally, one cache-sized tile at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, UInt32

from jregen._trees import choose
from jregen.drivers.columns import Columns
from jregen.methods import tally
from jregen.methods.block import UNROLLED, Block
from jregen.random import streams
from jregen.random.words import Word, word

TILE = UNROLLED * 1288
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


def fitted_tile_length(methods: tally.Methods, path: Columns) -> int:
    """The same for a traced path, whose kernel serves one length and so needs no longer tile."""
    length = len(path.values)
    return min(tile_length(methods, path.values.size // length), -(-length // UNROLLED) * UNROLLED)


def padded(path: Columns, length: int) -> Columns:
    """One concrete path with zeros after it, up to this length."""
    extra = length - len(path.values)
    return jax.tree.map(lambda x: np.pad(x, [(0, extra)] + [(0, 0)] * (x.ndim - 1)), path)


class Feeder(NamedTuple):
    """Feeds paths that have lanes first, a tile of this many draws at a time."""

    methods: tally.Methods
    seeds: Seeds | None
    tile: int

    def start(self, paths: Columns) -> tally.Tally:
        """An empty tally for paths like these."""
        rows = _time_first(jax.tree.map(lambda column: column[:, :1], paths))
        return tally.start(self.methods, self._block(rows, word(0), jnp.int32(0)))

    def add(self, running: tally.Tally, paths: Columns, earlier: Word, length: Any) -> tally.Tally:
        """Add the first `length` rows, which follow `earlier` draws."""
        whole, extra = divmod(paths.values.shape[1], self.tile)

        def ragged_end(column: Array) -> Array:
            widths = [(0, 0), (0, self.tile - extra)] + [(0, 0)] * (column.ndim - 2)
            return jnp.pad(column[:, whole * self.tile :], widths)

        end = jax.tree.map(ragged_end, paths)

        def add_tile(index: Array, running: tally.Tally) -> tally.Tally:
            start, rows = index * self.tile, end
            if whole:
                rows = jax.tree.map(lambda column: self._cut(column, start), paths)
            if whole and extra:
                rows = choose(index < whole, rows, end)
            count = jnp.clip(length - start, 0, self.tile).astype(jnp.int32)
            return self._extend(running, rows, earlier.plus(start), count)

        return jax.lax.fori_loop(0, whole + bool(extra), add_tile, running)

    def add_whole(
        self, running: tally.Tally, paths: Columns, earlier: Word, firsts: Columns, tiles: Any
    ) -> tally.Tally:
        """Add whole tiles, from each column's row in `firsts` on. They must not hold draw 0.

        They need no masks, and so run faster.
        """

        def add_tile(index: Array, running: tally.Tally) -> tally.Tally:
            start = index * self.tile
            rows = jax.tree.map(lambda x, first: self._cut(x, first + start), paths, firsts)
            return self._extend(running, rows, earlier.plus(start), None)

        return jax.lax.fori_loop(0, tiles, add_tile, running)

    def _cut(self, column: Array, start: Array) -> Array:
        return jax.lax.dynamic_slice_in_dim(column, start, self.tile, 1)

    def _extend(
        self, running: tally.Tally, rows: Columns, earlier: Word, length: Array | None
    ) -> tally.Tally:
        return tally.extend(self.methods, running, self._block(_time_first(rows), earlier, length))

    def _block(self, rows: Columns, earlier: Word, length: Array | None) -> Block:
        size = len(rows.values)
        place = jnp.arange(size, dtype=jnp.int32).reshape(size, 1, 1)
        coins = None if self.seeds is None else streams.coins(self.seeds, earlier.plus(place))
        if length is None:
            live, first = jnp.full(place.shape, True), jnp.full(place.shape, False)
            return Block(*rows, coins, live, first, jnp.int32(size))
        live = place < length
        first = live & (place == 0) & (earlier.low == 0) & (earlier.high == 0)
        rows = rows._replace(weights=jnp.where(live, rows.weights, 0))
        return Block(*rows, coins, live, first, length)


def _time_first(rows: Columns) -> Columns:
    return jax.tree.map(lambda x: x.reshape(*x.shape[:2], -1).transpose(1, 2, 0), rows)
