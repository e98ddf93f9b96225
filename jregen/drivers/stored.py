"""Feeding a stored path to a tally, one cache-sized tile at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, PyTree, UInt32

from jregen._checks import is_traced
from jregen.drivers.columns import Columns
from jregen.methods import tally
from jregen.methods.block import UNROLLED, Block
from jregen.random import streams
from jregen.random.words import Word

TILE = 2**15
"""Numbers in a tile: its few arrays fit a core's own cache."""

_SHARED_LENGTHS = (2**8, 2**11, 2**14, 2**16)

Seed = UInt32[Array, "4"]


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


def coin_seed(key: PRNGKeyArray | None, chain: Int[Array, ""]) -> Seed | None:
    """The seed of the coins that `simulate` flips for this chain with this key."""
    return None if key is None else streams.chain_seed(streams.root_seed(key), chain)


def pad_to_shared_length(path: Columns) -> Columns:
    """Pad a short concrete path to one of a few lengths, so that a new length seldom compiles."""
    length = len(path.values)
    if is_traced(path) or length > _SHARED_LENGTHS[-1]:
        return path
    extra = next(size for size in _SHARED_LENGTHS if size >= length) - length
    return jax.tree.map(lambda x: np.pad(x, [(0, extra)] + [(0, 0)] * (x.ndim - 1)), path)


def empty_tally(methods: tally.Methods, path: Columns) -> tally.Tally:
    """A tally for paths like this one."""
    rows = jax.tree.map(lambda column: column[:1], path)
    return tally.start(methods, _block(rows, jnp.int32(0), jnp.asarray(False), None))


def feed(
    methods: tally.Methods,
    running: tally.Tally,
    path: Columns,
    length: Int[Array, ""],
    earlier: Word,
    seed: Seed | None,
) -> tally.Tally:
    """Add the first `length` rows of `path`, which follow `earlier` draws of the same chain."""
    size = _tile_length(methods, path)
    whole, extra = divmod(len(path.values), size)

    def ragged_end(column: Array) -> Array:
        return jnp.pad(column[whole * size :], [(0, size - extra)] + [(0, 0)] * (column.ndim - 1))

    end = jax.tree.map(ragged_end, path) if extra else None

    def add_tile(index: Array, running: tally.Tally) -> tally.Tally:
        start = index.astype(length.dtype) * size
        rows = end
        if whole:
            rows = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, size), path)
        if whole and extra:
            rows = jax.tree.map(lambda a, b: jnp.where(index < whole, a, b), rows, end)
        draws = earlier.plus(start).plus(jnp.arange(size))
        coins = None if seed is None else streams.coins(seed, draws)
        opens = (start == 0) & (earlier.low == 0) & (earlier.high == 0)
        count = jnp.clip(length - start, 0, size).astype(jnp.int32)
        return tally.extend(methods, running, _block(rows, count, opens, coins))

    def step(running: tally.Tally, index: Array) -> tuple[tally.Tally, None]:
        return add_tile(index, running), None

    return jax.lax.scan(step, running, jnp.arange(whole + bool(extra)))[0]


def chain_by_chain(function: Callable[[PyTree], PyTree], numbers: int) -> Callable:
    """Make `vmap` take paths of this many numbers a few at a time, so that they stay in cache."""
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def _(size: int, batched: list, arguments: PyTree) -> tuple[PyTree, PyTree]:
        leaves, structure = jax.tree.flatten(arguments)
        flags = jax.tree.leaves(batched)

        def one(mapped: list[Any]) -> PyTree:
            merged = (a if flag else b for a, b, flag in zip(mapped, leaves, flags, strict=True))
            return function(jax.tree.unflatten(structure, merged))

        mapped = [leaf if flag else None for leaf, flag in zip(leaves, flags, strict=True)]
        together = max(k for k in range(1, max(1, TILE // numbers) + 1) if size % k == 0)
        results = jax.lax.map(one, mapped, batch_size=together if together > 1 else None)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def _tile_length(methods: tally.Methods, path: Columns) -> int:
    """Equal tiles, so that little is padding; shorter ones when a draw is many numbers."""
    length, columns = len(path.values), path.values[0].size
    width = max(columns, *((method.needs().atoms or 1) // 8 for method in methods))
    tiles = -(-length // max(8 * UNROLLED, TILE // width))
    return -(-length // (tiles * UNROLLED)) * UNROLLED


def _block(rows: Any, length: Array, opens: Array, coins: Array | None) -> Block:
    size = len(rows.values)
    values, weights, atoms, durations, coins = jax.tree.map(
        lambda column: column.reshape(size, -1, 1), (*rows, coins)
    )
    place = jnp.arange(size, dtype=jnp.int32).reshape(size, 1, 1)
    live = place < length
    first = live & opens & (place == 0)
    return Block(values, jnp.where(live, weights, 0), atoms, durations, coins, live, first, length)
