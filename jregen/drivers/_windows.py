"""Handing the pieces of paths on the host to the devices.

They go in windows of a fixed shape, so no length compiles anything new. The CPU's devices take the
windows of a long path in turn.
"""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.sharding import get_abstract_mesh
from jaxtyping import Array, Int, PyTree, Shaped

from jregen._placement import default_device
from jregen._xla import jit_optimised, round_lanes
from jregen.checks._input import Bounds
from jregen.drivers._pieces import Pieces, end_to_end
from jregen.random._words import Word
from jregen.sums._draws import Draws
from jregen.sums._forms import padded
from jregen.sums._stored import PIECE, PieceScan, StoredPaths

_LANES, _FEW_LANES = 1024, 128  # times columns, in a window

WINDOW = round_lanes(_LANES) * PIECE
"""The numbers that a core takes at once, which fit its cache."""

CHUNK = 8 * WINDOW
"""The numbers that the host takes at once, which bounds its temporary arrays."""

_MOST_DEVICES = 4  # More would wait for the host.
_LEAST_SHARE = 2 * CHUNK  # of a device, since each compiles the loop anew
_QUEUED_COPIES = 2  # for each device, since they take memory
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
    scans: list[PieceScan], paths: StoredPaths, bounds: Bounds, devices: Devices
) -> list[list[PyTree]]:
    """`Pieces.scan` on each window, without waiting for the sums. The last has spare lanes."""
    pieces, draws = Pieces.of(paths, PIECE), end_to_end(paths.draws, PIECE)
    lanes, columns = pieces.starts.size, len(draws.values)
    is_short = lanes * columns <= _FEW_LANES and not devices
    width = round_lanes((_FEW_LANES if is_short else _LANES) // columns)
    on_each_device = [paths.earlier]
    if devices:  # A call runs on the device that one of its arguments is on.
        scans = jax.device_get(scans)
        on_each_device = [jax.device_put(paths.earlier, device) for device in devices]
    are_copies = columns > 1  # One column is read in place.
    most_queued = _QUEUED_COPIES * len(on_each_device)

    sums: list[list[PyTree]] = []
    for first, earlier in zip(range(0, lanes, width), itertools.cycle(on_each_device)):
        if are_copies and len(sums) >= most_queued:
            jax.block_until_ready(sums[-most_queued])
        sums.append(_scan(*_window(pieces, draws, first, width), scans, earlier, bounds))
    return sums


def _window(pieces: Pieces, draws: Draws, first: int, width: int) -> tuple[Pieces, PyTree]:
    """So many lanes from the first on, and their draws `_Aligned`. Those past the end are empty."""
    return (
        jax.tree.map(lambda x: padded(x[:, first : first + width], width), pieces),
        jax.tree.map(lambda x: _aligned(x, first * PIECE, width * PIECE), draws),
    )


def _aligned(numbers: Any, first: int, length: int) -> _Aligned:
    """So many numbers from the first on, and zeros past the end.

    XLA would copy memory that is not aligned, and NumPy's seldom is. A view that begins a little
    early saves a tenth of the time. Where there is no room for one, the numbers are copied here.
    """
    (columns, n), size = numbers.shape, length + _SPARE
    wanted = numbers[:, first : first + length]
    skipped = wanted.ctypes.data % _ALIGNMENT // numbers.itemsize
    early = first - skipped
    if columns == 1 and 0 <= early <= n - size:
        return _Aligned(numbers[:, early : early + size], np.int32(skipped))
    memory = np.empty(columns * size + _SPARE, numbers.dtype)
    boundary = -memory.ctypes.data % _ALIGNMENT // memory.itemsize
    copy = memory[boundary : boundary + columns * size].reshape(columns, size)
    copy[:, : wanted.shape[1]], copy[:, wanted.shape[1] :] = wanted, 0
    return _Aligned(copy, np.int32(0))


@jit_optimised
def _scan(
    pieces: Pieces, aligned: PyTree, scans: list[PieceScan], earlier: Word, bounds: Bounds
) -> list[PyTree]:
    def own(x: _Aligned) -> Array:
        return lax.dynamic_slice_in_dim(x.numbers, x.skipped, x.numbers.shape[1] - _SPARE, axis=1)

    draws = jax.tree.map(own, aligned, is_leaf=lambda x: isinstance(x, _Aligned))
    return pieces.scan(draws, PIECE, scans, earlier, bounds)
