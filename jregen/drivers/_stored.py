"""Adding stored paths to the running statistics: centre, take the sums, and update the methods.

The same lines run in NumPy on arrays on the host, where only the loop over the pieces is compiled,
and whole in JAX under a transformation or on an accelerator.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jregen._validation import is_traced
from jregen._xla import (
    constant,
    grouped_under_vmap,
    jit_optimised,
    keeping_precision,
    namespace,
    under_transformation,
)
from jregen.checks._input import Bounds
from jregen.drivers import _running
from jregen.drivers._draws import is_on_host
from jregen.drivers._memory import require_room_for_sums
from jregen.drivers._pieces import Pieces, end_to_end
from jregen.drivers._running import RunningStatistics
from jregen.drivers._shared_sums import SharedSums
from jregen.drivers._windows import CHUNK, WINDOW, Devices, devices_for, scan_in_windows
from jregen.methods._method import Methods, bounds_of
from jregen.random._words import Word, known, word
from jregen.sums._blocks import Blocks, block_length, provisional_blocks, with_means
from jregen.sums._draws import Draws, Seeds
from jregen.sums._forms import PerLane, grouped
from jregen.sums._stored import PIECE, PieceScan, StoredPaths

_FEWEST_ROWS = 8 * PIECE  # in a chunk of many columns. Fewer are slow, and more take memory.
_MAPPED_AT_ONCE = 2 * WINDOW  # numbers, under `vmap`


class Progress(NamedTuple):
    """The statistics of some chains so far, and the draws in each."""

    running: RunningStatistics
    draws: Word


class _Extent(NamedTuple):
    """What the centring needs to know of some draws."""

    as_a_block: Blocks
    longest: PerLane | None  # duration

    def joined(self, other: "_Extent") -> "_Extent":
        longest = jax.tree.map(np.maximum, self.longest, other.longest)
        return _Extent(self.as_a_block.joined(other.as_a_block), longest)


class _Chunk(NamedTuple):
    """Draws whose sums the devices are taking."""

    paths: StoredPaths
    blocks: Blocks  # provisional
    extent: _Extent
    scans: list[PyTree]  # each method's `PieceScan`, if it has any
    windows: list[list[PyTree]]  # what `Pieces.scan` gives for each


def add_paths(
    methods: Methods, before: Progress | None, paths: Draws, seeds: Seeds | None, chains: int = 1
) -> Progress:
    """Add paths of one length, which lie end to end, to their chains' earlier draws, if any."""
    if before is None:
        require_room_for_sums(methods, paths, chains)
    if under_transformation((methods, before, paths, seeds)):
        return _add_in_jax(methods, before, paths, seeds, chains)

    def on_host() -> Progress:
        if not all(map(is_on_host, jax.tree.leaves(paths))):
            return jax.device_get(_add_in_jax(methods, before, paths, seeds, chains))
        progress, own_paths, own_seeds = jax.tree.map(np.asarray, (before, paths, seeds))
        chunks = _in_chunks(_by_lane(own_paths, chains))
        return _add(methods, progress, chunks, own_seeds, devices_for(paths.values.size))

    with np.errstate(all="ignore"), jax.transfer_guard_host_to_device("allow"):
        return keeping_precision(paths, on_host)


@jit_optimised
def _add_in_jax(
    methods: Methods, before: Progress | None, paths: Draws, seeds: Seeds | None, chains: int
) -> Progress:
    def add(methods: Methods, before: Any, paths: Draws, seeds: Any) -> Progress:
        return _add(methods, before, [_by_lane(paths, chains)], seeds, devices=())

    return grouped_under_vmap(add, mapped_at_once(paths))(methods, before, paths, seeds)


def mapped_at_once(paths: Draws) -> int:
    """How many replications of these paths fit a core's cache."""
    return max(_MAPPED_AT_ONCE // paths.values.size, 1)


def _add(
    methods: Methods,
    before: Progress | None,
    chunks: Iterable[Draws],
    seeds: Seeds | None,
    devices: Devices,
) -> Progress:
    """The one route of stored draws. Each chunk is time by column by lane."""
    progress, unfinished = before, None
    for draws in chunks:
        progress = progress or _no_progress(methods, draws)
        # A chunk begins before the last is finished, so that the devices do not wait.
        paths, blocks, extent = _centred(draws, seeds, progress, unfinished)
        scans = [method._piece_scans(paths) for method in methods]
        windows = _scan_pieces(scans, paths, bounds_of(methods), devices)
        chunk = _Chunk(paths, blocks, extent, scans, windows)
        if unfinished is not None:
            progress = _finish(methods, progress.running, unfinished)
        unfinished = chunk
    assert progress is not None and unfinished is not None
    return _finish(methods, progress.running, unfinished)


def _centred(
    draws: Draws, seeds: Seeds | None, progress: Progress, unfinished: _Chunk | None
) -> tuple[StoredPaths, Blocks, _Extent]:
    """The draws with a centring that suits the earlier ones too, and their provisional blocks."""
    running = progress.running
    earlier = progress.draws if unfinished is None else unfinished.paths.count
    values, durations = constant((draws.values, draws.durations))
    blocks = provisional_blocks(values, durations, running.half_first, known(earlier))
    extent = _Extent(blocks.as_one(), None if durations is None else durations.max(0))
    coming = extent if unfinished is None else unfinished.extent.joined(extent)
    return StoredPaths(draws, running.centring_for(*coming), seeds, earlier), blocks, extent


def _piece_length(paths: StoredPaths) -> int:
    # Where each length compiles anyway, the pieces of a short path are its blocks.
    return min(PIECE, block_length(len(paths.draws.values))) if is_traced(paths) else PIECE


def _scan_pieces(
    by_method: list[PyTree], paths: StoredPaths, bounds: Bounds, devices: Devices
) -> list[list[PyTree]]:
    """Start the loop, if any method has a scan. Traced paths are one window."""
    scans: list[PieceScan] = jax.tree.leaves(by_method, callable)
    if not scans:
        return []
    if not is_traced(paths):
        return scan_in_windows(scans, paths, bounds, devices)
    length = _piece_length(paths)
    pieces, draws = Pieces.of(paths, length), end_to_end(paths.draws, length)
    return [pieces.scan(draws, length, scans, paths.earlier, bounds)]


def _sums_of(chunk: _Chunk, bounds: Bounds) -> tuple[SharedSums, list[PyTree]]:
    """Wait for the shared sums, and for each method's sums of its pieces."""
    paths, by_method = chunk.paths, jax.tree.structure(chunk.scans, callable)
    if not chunk.windows:
        return SharedSums.at_once(paths, bounds), jax.tree.unflatten(by_method, [])
    xp, (n, _, chains) = namespace(paths), paths.draws.values.shape
    length = _piece_length(paths)
    count = math.ceil(n / length)

    def pieces_first(*windows: Array) -> Array:
        sums = xp.concatenate(windows, -1)[..., : chains * count]
        return grouped(sums, count).transpose(-1, *range(sums.ndim))

    shared, *own = jax.tree.map(pieces_first, *chunk.windows)
    return SharedSums.of_pieces(shared, length, paths, bounds), jax.tree.unflatten(by_method, own)


def _finish(methods: Methods, running: RunningStatistics, chunk: _Chunk) -> Progress:
    """Add a chunk's sums."""
    paths, (shared, pieces) = chunk.paths, _sums_of(chunk, bounds_of(methods))
    x_by_block, since = constant(shared.x_by_block), known(paths.earlier)
    blocks = with_means(chunk.blocks, x_by_block, paths.centring, running.half_first)
    if since == 0:  # There are no earlier sums to move.
        running = running._replace(centring=paths.centring, blocks=blocks)
    else:
        blocks = running.blocks.lengthened(since, known(paths.count)).joined(blocks)
        running = running.recentred(paths.centring, timed=paths.draws.durations is not None)
        running = running._replace(blocks=blocks)

    states = zip(methods, running.memories, running.totals.methods, pieces, strict=True)
    updates = (x._update_stored(memory, sums, paths, own) for x, memory, sums, own in states)
    memories, added = zip(*updates, strict=True)
    totals, draws = shared.totals._replace(methods=added), word(len(paths.draws.values)).low
    return Progress(running.plus(memories, totals, draws, shared.flags), paths.count)


def _no_progress(methods: Methods, draws: Draws) -> Progress:
    running = _running.start(methods, draws.rows(0, 1))
    return Progress(running._replace(half_first=_running.half_of(draws.values[0])), word(0))


def _by_lane(paths: Draws, chains: int) -> Draws:
    return jax.tree.map(lambda x: x.reshape(chains, len(x) // chains, -1).transpose(1, 2, 0), paths)


def _in_chunks(draws: Draws) -> Iterator[Draws]:
    rows = max(CHUNK // draws.values[0].size // PIECE * PIECE, _FEWEST_ROWS)
    for first in range(0, len(draws.values), rows):
        yield jax.tree.map(_time_fastest, draws.rows(first, first + rows))


def _time_fastest(rows: np.ndarray) -> np.ndarray:
    """The same array, laid out so that NumPy's sums over time are quick and accurate."""
    return np.ascontiguousarray(rows.transpose(1, 2, 0)).transpose(2, 0, 1)
