"""Adding stored paths to the running statistics: centre, take the sums, and update the methods.

The same lines run in NumPy on arrays on the host, where only the loop over the pieces is compiled,
and whole in JAX under a transformation or on an accelerator.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jregen._validation import is_traced
from jregen._xla import (
    constant,
    grouped_under_vmap,
    jit_optimised,
    keeping_precision,
    under_transformation,
)
from jregen.drivers import _running
from jregen.drivers._draws import is_on_host
from jregen.drivers._pieces import CHUNK, WINDOW, Devices, devices_for, scan_pieces
from jregen.drivers._running import RunningStatistics
from jregen.drivers._shared_sums import SharedSums
from jregen.methods._method import Methods, atom_limit
from jregen.random._words import Word, word
from jregen.sums._blocks import Blocks, provisional_blocks, with_means
from jregen.sums._draws import Draws, Seeds
from jregen.sums._forms import PerLane
from jregen.sums._stored import PIECE, StoredPaths

_FEWEST_ROWS = 16 * PIECE  # in a chunk, however many columns there are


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
    wait: Callable[[], tuple[SharedSums, PyTree]]


def add_paths(
    methods: Methods, before: Progress | None, paths: Draws, seeds: Seeds | None, chains: int = 1
) -> Progress:
    """Add paths of one length, which lie end to end, to their chains' earlier draws, if any."""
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
        return _add(methods, before, iter([_by_lane(paths, chains)]), seeds, None)

    in_a_group = max(WINDOW // paths.values.size, 1)
    return grouped_under_vmap(add, in_a_group)(methods, before, paths, seeds)


def _add(
    methods: Methods,
    before: Progress | None,
    chunks: Iterator[Draws],
    seeds: Seeds | None,
    devices: Devices,
) -> Progress:
    """The one route of stored draws. Each chunk is time by column by lane."""

    def begin(running: RunningStatistics, draws: Draws, unfinished: _Chunk | None) -> _Chunk:
        earlier = count if unfinished is None else unfinished.paths.count
        values, durations = constant((draws.values, draws.durations))
        blocks = provisional_blocks(values, durations, running.half_first, _known(earlier))
        extent = _Extent(blocks.as_one(), None if durations is None else durations.max(0))
        coming = extent if unfinished is None else unfinished.extent.joined(extent)
        paths = StoredPaths(draws, running.centring_for(*coming), seeds, earlier)
        scans = [method._piece_scans(paths) for method in methods]
        wait = scan_pieces(scans, paths, atom_limit(methods), devices)
        return _Chunk(paths, blocks, extent, wait)

    first = next(chunks)
    running, count = before or _no_progress(methods, first)
    chunk, is_first = begin(running, first, None), before is None
    for draws in chunks:
        following = begin(running, draws, chunk)  # so that the devices do not wait for the host
        running = _finish(methods, running, chunk, is_first)
        chunk, is_first = following, False
    return Progress(_finish(methods, running, chunk, is_first), chunk.paths.count)


def _finish(
    methods: Methods, running: RunningStatistics, chunk: _Chunk, is_first: bool
) -> RunningStatistics:
    """The statistics with a chunk's sums. The first has no earlier ones to move."""
    paths, (shared, pieces) = chunk.paths, chunk.wait()
    blocks = with_means(
        chunk.blocks, constant(shared.x_by_block), paths.centring, running.half_first
    )
    if is_first:
        running = running._replace(centring=paths.centring, blocks=blocks)
    else:
        earlier_blocks = running.blocks.lengthened(_known(paths.earlier), _known(paths.count))
        running = running.recentred(paths.centring, timed=paths.draws.durations is not None)
        running = running._replace(blocks=earlier_blocks.joined(blocks))

    states = zip(methods, running.memories, running.totals.methods, pieces, strict=True)
    updates = (x._update_stored(memory, sums, paths, own) for x, memory, sums, own in states)
    memories, added = zip(*updates, strict=True)
    draws = word(len(paths.draws.values)).low
    return running.plus(memories, shared.totals._replace(methods=added), draws, shared.flags)


def _known(count: Word) -> Any:
    """An integer, unless it is traced."""
    return count if is_traced(count) else int(count)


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
