"""Handing the pieces of paths on the host to the devices.

They go in windows of a fixed shape, so no length compiles anything new. The CPU's devices take the
windows of a long path in turn.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.sharding import get_abstract_mesh
from jaxtyping import Array, Int, PyTree, Shaped

from jregen._placement import default_device
from jregen._xla import jit_optimised, round_lanes
from jregen.drivers._pieces import Pieces
from jregen.random._words import Word
from jregen.sums._forms import padded
from jregen.sums._stored import PIECE, PieceScan, StoredPaths

_LANES, _FEW_LANES = 1024, 128  # times columns, in a window

WINDOW = round_lanes(_LANES) * PIECE
"""The numbers that a core takes at once, which fit its cache."""

CHUNK = 8 * WINDOW
"""The numbers that the host takes at once, which bounds its temporary arrays."""

_MOST_DEVICES = 4  # More would wait for the host.
_LEAST_SHARE = 2 * CHUNK  # of a device, since each compiles the loop anew
_QUEUED = 2  # windows of several columns for each device. They are copies, and take memory.
_ALIGNMENT = 64  # bytes
_SPARE = _ALIGNMENT // 4  # numbers, of the narrowest kind

Devices = tuple[Any, ...]  # empty: the default one


class _Aligned(NamedTuple):
    """Numbers in memory that XLA reads in place, with some spare ones on either side."""

    numbers: Shaped[Any, "column number"]
    skipped: Int[Any, ""]  # the spare ones before them


def devices_for(numbers: int) -> Devices:
    """The CPU devices that share so many numbers. None do if the caller has chosen a place."""
    is_chosen = isinstance(jax.config.jax_default_device, jax.Device)  # type: ignore[attr-defined]
    count = min(numbers // _LEAST_SHARE, _MOST_DEVICES)
    if count < 2 or is_chosen or not get_abstract_mesh().empty:
        return ()
    devices = tuple(jax.local_devices(backend="cpu")[:count])
    return devices if len(devices) > 1 and default_device() in devices else ()


def scan_in_windows(
    scans: list[PieceScan], paths: StoredPaths, atoms: int | None, devices: Devices
) -> Callable[[], list[PyTree]]:
    """Start `Pieces.scan`, and give a function that waits for its sums. Some lanes are spare."""
    pieces, columns = Pieces.of(paths, PIECE), paths.draws.values.shape[1]
    lanes = pieces.starts.size
    is_short = lanes * columns <= _FEW_LANES and not devices
    width = round_lanes((_FEW_LANES if is_short else _LANES) // columns)
    on_each_device = [paths.earlier]
    if devices:  # A call runs on the device that one of its arguments is on.
        scans = jax.device_get(scans)
        on_each_device = [jax.device_put(paths.earlier, device) for device in devices]
    started: list[PyTree] = []
    queued = _QUEUED * len(on_each_device)
    for first, earlier in zip(range(0, lanes, width), itertools.cycle(on_each_device)):
        if columns > 1 and len(started) >= queued:
            jax.tree.leaves(started[-queued])[0].block_until_ready()
        started.append(_scan(_window(pieces, first, width), scans, earlier, atoms))
    return lambda: jax.tree.map(lambda *sums: np.concatenate(sums, -1), *started)


def _window(pieces: Pieces, first: int, width: int) -> Pieces:
    """So many lanes from the first on. Those past the end are empty."""
    draws = jax.tree.map(lambda x: _aligned(x, first * PIECE, width * PIECE), pieces.draws)
    rest = pieces._replace(draws=None)  # type: ignore[arg-type]
    rest = jax.tree.map(lambda x: padded(x[:, first : first + width], width), rest)
    return rest._replace(draws=draws)


def _aligned(numbers: Any, first: int, length: int) -> _Aligned:
    """So many numbers from the first on, and zeros past the end.

    XLA would copy memory that is not aligned, and NumPy's seldom is. A view that begins a little
    early saves a tenth of the time. Where there is no room for one, the numbers are copied here.
    """
    (columns, n), size = numbers.shape, length + _SPARE
    wanted = numbers[:, first : first + length]
    skipped = wanted.ctypes.data % _ALIGNMENT // numbers.itemsize
    start = first - skipped
    if columns == 1 and 0 <= start <= n - size:
        return _Aligned(numbers[:, start : start + size], np.int32(skipped))
    memory = np.empty(columns * size + _SPARE, numbers.dtype)
    start = -memory.ctypes.data % _ALIGNMENT // memory.itemsize
    copy = memory[start : start + columns * size].reshape(columns, size)
    copy[:, : wanted.shape[1]], copy[:, wanted.shape[1] :] = wanted, 0
    return _Aligned(copy, np.int32(0))


@jit_optimised
def _scan(window: Pieces, scans: list[PieceScan], earlier: Word, atoms: int | None) -> list[PyTree]:
    def own(x: _Aligned) -> Array:
        return lax.dynamic_slice_in_dim(x.numbers, x.skipped, x.numbers.shape[1] - _SPARE, axis=1)

    draws = jax.tree.map(own, window.draws, is_leaf=lambda x: isinstance(x, _Aligned))
    return window._replace(draws=draws).scan(scans, PIECE, earlier, atoms)
