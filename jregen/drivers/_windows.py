"""Handing the pieces of paths on the host to the devices.

They go in windows of a fixed shape, so no length compiles anything new. The windows of a long path
are shared among the CPU's devices, by one program that is compiled once for all of them.
"""

import dataclasses
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import get_abstract_mesh
from jaxtyping import Array, Float, PyTree

from jregen._loops import fori_loop
from jregen._placement import default_device, uncommitted
from jregen._xla import jit_optimised, round_lanes
from jregen.drivers._devices import split_over
from jregen.drivers._pieces import Pieces
from jregen.random._words import Word
from jregen.sums._stored import PIECE, PieceScan, StoredPaths

_LANES, _FEW_LANES = 1024, 128  # times columns, in a window

WINDOW = round_lanes(_LANES) * PIECE
"""The numbers that a core takes at once, which fit its cache."""

_WINDOWS_IN_A_CHUNK = 8

CHUNK = _WINDOWS_IN_A_CHUNK * WINDOW
"""The numbers that the host takes at once, which bounds its temporary arrays."""

_FEWEST_TO_SHARE = CHUNK // 2  # Fewer numbers would all go to the first of two devices.
_ALIGNMENT = 64  # bytes

Devices = tuple[Any, ...] | None  # None: the default one


def devices_for(numbers: int) -> Devices:
    """The CPU devices of this process for a long path, unless the caller has chosen a place."""
    is_chosen = isinstance(jax.config.jax_default_device, jax.Device)  # type: ignore[attr-defined]
    if numbers <= _FEWEST_TO_SHARE or is_chosen or not get_abstract_mesh().empty:
        return None
    devices = tuple(jax.local_devices(backend="cpu")[:_WINDOWS_IN_A_CHUNK])
    return devices if len(devices) > 1 and default_device() in devices else None


def scan_in_windows(
    scans: list[PieceScan], paths: StoredPaths, atoms: int | None, devices: Devices
) -> Callable[[], list[PyTree]]:
    """Start `Pieces.scan`, and give a function that waits for its sums. Some lanes are spare."""
    n, columns, chains = paths.draws.values.shape
    lanes = chains * math.ceil(n / PIECE)
    if devices is None:
        width = round_lanes((_FEW_LANES if lanes * columns <= _FEW_LANES else _LANES) // columns)
        in_a_call = 1
    else:  # A call to several is slow to make, so it takes a whole chunk.
        width, scans = round_lanes(_LANES // columns), uncommitted(scans)
        in_a_call = len(devices) * math.ceil(CHUNK / (columns * width * PIECE * len(devices)))
    calls = math.ceil(lanes / (in_a_call * width))

    def by_window(x: Array) -> Float[Array, "call window row lane ..."]:
        x = x.reshape(len(x), calls, in_a_call, width, *x.shape[2:])
        return x.transpose(1, 2, 0, *range(3, x.ndim))

    pieces = Pieces.of(paths, PIECE, calls * in_a_call * width, _in_aligned_memory)
    windows = jax.tree.map(by_window, pieces)
    each = (jax.tree.map(operator.itemgetter(call), windows) for call in range(calls))
    started = [_scan_windows(scans, own, paths.earlier, atoms, devices) for own in each]
    return lambda: _unpacked(started)


def _in_aligned_memory(chains: Any, length: int, lanes: int) -> Any:
    """A `Cut` that XLA reads in place. Its own copy of other memory is slower than this one."""
    columns, count, n = chains.shape
    is_aligned = chains.flags.c_contiguous and chains.ctypes.data % _ALIGNMENT == 0
    if is_aligned and count * n == lanes * length:
        return chains.reshape(columns, lanes, length)
    memory = np.empty(columns * lanes * length + _ALIGNMENT, chains.dtype)
    skipped = -memory.ctypes.data % _ALIGNMENT // memory.itemsize
    pieces = memory[skipped : skipped - _ALIGNMENT].reshape(columns, lanes, length)
    used = count * math.ceil(n / length)
    by_chain = pieces[:, :used].reshape(columns, count, -1)
    by_chain[..., :n], by_chain[..., n:] = chains, 0
    pieces[:, used : used + WINDOW // length] = 0  # Later windows are never read.
    return pieces


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Packed:
    """A pytree in one array, since each array takes long to fetch from several devices."""

    rows: Float[Array, "*window row lane"]
    structure: Any = dataclasses.field(metadata={"static": True})
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})


@jit_optimised
def _scan_windows(
    scans: list[PieceScan], windows: Pieces, earlier: Word, atoms: int | None, devices: Devices
) -> _Packed:
    """One window; or several, of which each device takes its share in turn."""

    @jax.jit  # so that it is traced once
    def scan(own: Pieces, index: Any) -> _Packed:
        window = jax.tree.map(lambda x: x[index], own)
        leaves, structure = jax.tree.flatten(window.scan(scans, earlier, atoms))
        rows = jnp.concatenate([x.reshape(-1, x.shape[-1]) for x in leaves])
        return _Packed(rows, structure, tuple(x.shape[:-1] for x in leaves))

    def in_turn(own: Pieces) -> _Packed:
        def turn(index: Array, done: _Packed) -> _Packed:
            return dataclasses.replace(done, rows=done.rows.at[index].set(scan(own, index).rows))

        not_empty = own.lengths.any((1, 2)).sum()
        one = scan.eval_shape(own, not_empty)
        zeros = jnp.zeros((len(own.lengths), *one.rows.shape), one.rows.dtype)
        return fori_loop(not_empty, turn, dataclasses.replace(one, rows=zeros))

    if devices is None:
        return scan(windows, 0)
    split = split_over(devices)
    specs: dict[str, Any] = {"in_specs": split.spec, "out_specs": split.spec}
    return jax.shard_map(in_turn, mesh=split.mesh, check_vma=False, **specs)(windows)


def _unpacked(calls: list[_Packed]) -> Any:
    """On the host, with the lanes of all the windows."""
    fetched = (np.asarray(call.rows).reshape(-1, *call.rows.shape[-2:]) for call in calls)
    rows, shapes = np.concatenate([*itertools.chain(*fetched)], -1), calls[0].shapes
    edges = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
    leaves = (rows[a:b].reshape(*shape, -1) for (a, b), shape in zip(edges, shapes, strict=True))
    return jax.tree.unflatten(calls[0].structure, leaves)
