"""The one loop over stored paths, which are cut into pieces that run side by side.

Arrays on the host go to it in windows of a fixed shape, so no length compiles anything new, and
the devices take the windows of a long path in turn.
"""

import dataclasses
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jregen._loops import fori_loop, loops
from jregen._placement import default_device, uncommitted
from jregen._xla import jit_optimised, namespace, round_lanes
from jregen.drivers._devices import map_groups, split_over
from jregen.drivers._shared_sums import SharedSums, shared_scan
from jregen.random._words import Word
from jregen.sums._centring import Centring
from jregen.sums._draws import Draws, Seeds, Segment
from jregen.sums._forms import Columns, grouped, padded
from jregen.sums._stored import PIECE, PieceScan, StoredPaths

LANES, _FEW_LANES = 1024, 128  # times columns, in a window

WINDOW = round_lanes(LANES) * PIECE
"""The numbers that fit a core's cache."""

MOST_DEVICES = 8

CHUNK = MOST_DEVICES * WINDOW
"""The numbers that the host takes at once, which bounds its temporary arrays."""

_ALIGNMENT = 64  # in bytes

Devices = tuple[Any, ...] | None  # None: the default one


class _Pieces(NamedTuple):
    """A piece in each lane, with its chain's seed and centring, and where in the path it lies."""

    draws: Draws  # column by lane by time
    seeds: Seeds | None
    centring: Centring
    starts: Int[Array, "1 lane"]
    lengths: Int[Array, "1 lane"]


def devices_for(numbers: int) -> Devices:
    """The CPU devices of this process for a long path, unless the caller has chosen a device."""
    is_chosen = isinstance(jax.config.jax_default_device, jax.Device)  # type: ignore[attr-defined]
    if numbers < CHUNK // 2 or is_chosen or default_device().platform != "cpu":
        return None
    devices = tuple(jax.local_devices(backend="cpu")[:MOST_DEVICES])
    return devices if len(devices) > 1 else None


def scan_pieces(
    scans: PyTree[PieceScan], paths: StoredPaths, atoms: int | None, devices: Devices
) -> Callable[[], tuple[SharedSums, PyTree]]:
    """Start the loop, and give a function that waits for it.

    That gives the shared sums, and in each scan's place its sums, with the pieces on a first axis.
    """
    scans, structure = jax.tree.flatten(scans, callable)
    if not scans:
        return lambda: (SharedSums.at_once(paths, atoms), jax.tree.unflatten(structure, []))
    n, _, chains = paths.draws.values.shape
    count, is_on_host = -(-n // PIECE), namespace(paths) is np
    if is_on_host:
        scanned = _scan_from_host(scans, paths, chains * count, atoms, devices)
    else:
        scanned = _scan(scans, _cut(paths, min(n, PIECE), chains * count), paths.earlier, atoms)

    def by_piece(sums: Array) -> Array:
        return grouped(sums[..., : chains * count], count).transpose(-1, *range(sums.ndim))

    def wait() -> tuple[SharedSums, PyTree]:
        shared, *own = jax.tree.map(by_piece, _unpacked(scanned) if is_on_host else scanned)
        sums = SharedSums.of_pieces(shared, paths, atoms)
        return sums, jax.tree.unflatten(structure, own)

    return wait


def _scan_from_host(
    scans: list[PieceScan], paths: StoredPaths, lanes: int, atoms: int | None, devices: Devices
) -> list[PyTree]:
    columns = paths.draws.values.shape[1]
    is_short = lanes * columns <= _FEW_LANES and devices is None
    width = round_lanes((_FEW_LANES if is_short else LANES) // columns)  # of a window
    in_a_call = 1
    if devices is not None:  # A call to several is slow to make, so it has a whole chunk.
        in_a_call = len(devices) * math.ceil(CHUNK / (columns * width * PIECE * len(devices)))
        scans = uncommitted(scans)
    calls = math.ceil(lanes / (in_a_call * width))

    def by_window(x: Array) -> Float[Array, "call window row lane ..."]:
        x = x.reshape(len(x), calls, in_a_call, width, *x.shape[2:])
        return x.transpose(1, 2, 0, *range(3, x.ndim))

    windows = jax.tree.map(by_window, _cut(paths, PIECE, calls * in_a_call * width))
    each = (jax.tree.map(operator.itemgetter(call), windows) for call in range(calls))
    return [_scan_windows(scans, x, paths.earlier, atoms, devices) for x in each]


def _cut(paths: StoredPaths, length: int, lanes: int) -> _Pieces:
    """Pieces of this length, and after them empty ones up to so many lanes."""
    xp, (n, _, chains) = namespace(paths), paths.draws.values.shape
    count = -(-n // length)

    def cut(rows: Array) -> Float[Array, "column lane time"]:
        by_chain = rows.transpose(1, 2, 0)
        if xp is jnp:
            return padded(by_chain, length).reshape(-1, lanes, length)
        return _aligned_pieces(by_chain, lanes)

    def for_each_piece(of_chains: Array) -> Array:
        return padded(of_chains.repeat(count, -1), lanes)

    starts: Any = np.arange(chains * count, dtype=np.int32)[None] % count * length
    return _Pieces(
        draws=jax.tree.map(cut, paths.draws),
        seeds=jax.tree.map(for_each_piece, paths.seeds),
        centring=jax.tree.map(for_each_piece, paths.centring),
        starts=padded(starts, lanes),
        lengths=padded(np.minimum(n - starts, length), lanes),
    )


def _aligned_pieces(by_chain: Float[np.ndarray, "column chain n"], lanes: int) -> Any:
    """In memory that XLA reads in place. Its own copy of any other is twice as slow as ours."""
    columns, chains, n = by_chain.shape
    size, is_whole = columns * lanes * PIECE, chains * n == lanes * PIECE
    if is_whole and by_chain.flags.c_contiguous and by_chain.ctypes.data % _ALIGNMENT == 0:
        return by_chain.reshape(columns, lanes, PIECE)
    memory = np.empty(size + _ALIGNMENT, by_chain.dtype)
    skipped = -memory.ctypes.data % _ALIGNMENT // memory.itemsize
    pieces = memory[skipped : skipped + size].reshape(columns, lanes, PIECE)
    used = chains * -(-n // PIECE)
    paths = pieces[:, :used].reshape(columns, chains, -1)
    paths[..., :n], paths[..., n:] = by_chain, 0
    pieces[:, used : used + round_lanes(LANES)] = 0
    return pieces


def _scan(
    scans: list[PieceScan], pieces: _Pieces, earlier: Word, atoms: int | None
) -> list[PyTree]:
    draws = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), pieces.draws)
    segment = Segment.of(draws, pieces.seeds, earlier.plus(pieces.starts[0]), pieces.lengths[0])
    segment = segment._replace(weights=draws.weights)  # whose padding is zeros already
    every = [shared_scan(segment, pieces.centring, atoms), *(scan(segment) for scan in scans)]

    def step(later: list, value: Columns, duration: Any, place: Array, rows: list) -> list:
        # Centring and masking beforehand would make the loop a fifth slower.
        z = pieces.centring.z(value, duration, live=place < pieces.lengths)
        return [x.step(sums, z, *row) for x, sums, row in zip(every, later, rows, strict=True)]

    rows = draws.values, draws.durations, segment.rows(), [x.rows for x in every]
    return loops().scan_rows(step, [x.start for x in every], *rows, reverse=True)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Packed:
    """A pytree in one array. Fetching each array from several devices would add half the time."""

    rows: Float[Array, "window row lane"]
    structure: Any = dataclasses.field(metadata={"static": True})
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})


@jit_optimised
def _scan_windows(
    scans: list[PieceScan], windows: _Pieces, earlier: Word, atoms: int | None, devices: Devices
) -> _Packed:
    """Each device scans its share of the windows on the first axis, one after another."""

    def scan(window: _Pieces) -> _Packed:
        leaves, structure = jax.tree.flatten(_scan(scans, window, earlier, atoms))
        rows = jnp.concatenate([x.reshape(-1, x.shape[-1]) for x in leaves])
        return _Packed(rows, structure, tuple(x.shape[:-1] for x in leaves))

    def in_turn(own: _Pieces) -> _Packed:
        def turn(index: Array, done: _Packed) -> _Packed:
            window = jax.tree.map(lambda x: x[index], own)
            return jax.tree.map(lambda every, x: every.at[index].set(x), done, scan(window))

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(jax.vmap(scan), own))
        return fori_loop(own.lengths.any((1, 2)).sum(), turn, zeros)

    if devices is None:
        return map_groups(scan, windows, (default_device(),))
    split = split_over(devices)
    return jax.shard_map(
        in_turn, mesh=split.mesh, in_specs=split.spec, out_specs=split.spec, check_vma=False
    )(windows)


def _unpacked(windows: list[_Packed]) -> Any:
    """On the host, with the lanes of all the windows."""
    rows = np.concatenate([rows for x in windows for rows in np.asarray(x.rows)], -1)
    shapes = windows[0].shapes
    edges = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
    leaves = (rows[a:b].reshape(*shape, -1) for (a, b), shape in zip(edges, shapes, strict=True))
    return jax.tree.unflatten(windows[0].structure, leaves)
