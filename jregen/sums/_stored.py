"""Going through stored paths: in pieces that run side by side, or segment by segment.

Arrays on the host go to the kernel in a fixed shape, so no length compiles anything new.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jregen._loops import fori_loop
from jregen._validation import is_traced
from jregen._xla import jit_optimised, namespace, round_lanes
from jregen.random._words import Word
from jregen.sums._centring import Centring
from jregen.sums._draws import Draws, Seeds, Segment
from jregen.sums._forms import Sum, add_compensated, add_trees, grouped, padded

PIECE = 120
"""The draws in a piece. Rows a power of two apart would collide in the cache."""

LANES, _FEW_LANES = 1024, 128  # times columns, in a group of pieces
_SEGMENT_ROWS, _WINDOW_SEGMENTS = 256, 16

Update = Callable[[Any, Any, Segment], tuple[PyTree, PyTree]]


class _PieceDraws(NamedTuple):
    """A piece in each lane, with its chain's seed and centring, and where in the path it lies."""

    draws: Draws  # column by lane by time
    seeds: Seeds | None
    centring: Centring
    starts: Int[Array, "1 lane"]
    lengths: Int[Array, "1 lane"]


class _UpdateState(NamedTuple):
    """A method part of the way through stored paths."""

    memory: PyTree
    added: PyTree  # to the totals that it began with
    rounding: PyTree | None  # of `added`, in float32


class StoredPaths(NamedTuple):
    """Paths of one length, as time by column by lane, with a chain in each lane."""

    draws: Draws
    centring: Centring
    seeds: Seeds | None
    earlier: Word  # the draws that each chain had before these
    z: Sum = None  # type: ignore[assignment]  # a kernel makes its own

    @property
    def is_timed(self) -> bool:
        """Whether z may hold a duration other than 1."""
        if self.draws.durations is None:
            return False
        return is_traced(self) or bool((self.draws.durations != self.centring.tick).any())

    def map_pieces(self, function: Callable[[Segment], PyTree]) -> Any:
        """The function of each piece, with the pieces of each chain on a new first axis."""
        return self._by_piece(self._in_groups(function))

    def _in_groups(self, function: Callable[[Segment], PyTree]) -> list[PyTree]:
        """The function of as many pieces at once as fit a core's cache."""
        xp, (n, columns, chains) = namespace(self), self.draws.values.shape
        length = min(n, PIECE) if xp is jnp else PIECE
        count = -(-n // length)
        lanes = chains * count

        def cut(rows: Array) -> Float[Array, "column lane time"]:
            return padded(rows.transpose(1, 2, 0), length).reshape(-1, lanes, length)

        draws = jax.tree.map(cut, self.draws)
        seeds, centring = jax.tree.map(lambda x: x.repeat(count, -1), (self.seeds, self.centring))
        starts = xp.arange(lanes, dtype=np.int32)[None] % count * length
        pieces = _PieceDraws(draws, seeds, centring, starts, xp.minimum(n - starts, length))
        if xp is jnp:
            return [_scan_group(function, pieces, self.earlier)]
        size = round_lanes((_FEW_LANES if lanes * columns <= _FEW_LANES else LANES) // columns)
        groups = (_group_of(pieces, first, size) for first in range(0, lanes, size))
        return [_scan_group(function, group, self.earlier) for group in groups]

    def _by_piece(self, scanned: list[PyTree]) -> Any:
        xp, (n, _, chains) = namespace(scanned), self.draws.values.shape
        count = -(-n // PIECE)

        def joined(*groups: Array) -> Array:
            lanes = xp.concatenate([xp.asarray(group) for group in groups], -1)
            by_chain = grouped(lanes[..., : chains * count], count)
            return by_chain.transpose(-1, *range(lanes.ndim))

        return jax.tree.map(joined, *scanned)

    def in_segments(self, update: Update, memory: Any, totals: Any) -> tuple[Any, Any]:
        """The new memory, and what to add to the totals, after `update` on every segment."""
        xp, n = namespace(self.z), len(self.draws.values)
        zeros = jax.tree.map(xp.zeros_like, totals)
        state = _UpdateState(memory, zeros, None if self.z.x.dtype == np.float64 else zeros)
        if xp is jnp:
            rows = min(n, _SEGMENT_ROWS)
            state = _update(update, totals, state, self._window(0, n + -n % rows), rows, 0, n)
            return state.memory, state.added
        size = _SEGMENT_ROWS * _WINDOW_SEGMENTS
        for first in range(0, n, size):
            span = np.int32(first), np.int32(min(size, n - first))
            state = _update(update, totals, state, self._window(first, size), _SEGMENT_ROWS, *span)
        return jax.device_get((state.memory, state.added))

    def _window(self, first: int, size: int) -> "StoredPaths":
        draws = jax.tree.map(lambda x: padded(x[first : first + size], size, 0), self.draws)
        return self._replace(draws=draws, z=None)  # type: ignore[arg-type]


def _group_of(pieces: _PieceDraws, first: int, size: int) -> _PieceDraws:
    return jax.tree.map(lambda x: padded(x[:, first : first + size], size, axis=1), pieces)


@jit_optimised
def _scan_group(
    function: Callable[[Segment], PyTree], pieces: _PieceDraws, earlier: Word
) -> PyTree:
    draws = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), pieces.draws)
    segment = Segment.of(draws, pieces.seeds, earlier.plus(pieces.starts[0]), pieces.lengths[0])
    return function(segment.centred(pieces.centring))


@jit_optimised
def _update(
    update: Update,
    totals: PyTree,
    state: _UpdateState,
    window: StoredPaths,
    rows: int,
    first: Any,
    length: Any,
) -> _UpdateState:
    """Go on through the `length` draws of a window that begins at draw `first`."""

    def add_segment(index: Array, state: _UpdateState) -> _UpdateState:
        since = jnp.int32(index * rows)
        draws = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, since, rows), window.draws)
        earlier, count = window.earlier.plus(first + since), jnp.minimum(length - since, rows)
        segment = Segment.of(draws, window.seeds, earlier, count).centred(window.centring)
        memory, more = update(state.memory, add_trees(totals, state.added), segment)
        return _UpdateState(memory, *add_compensated(state.added, more, state.rounding))

    return fori_loop((length + rows - 1) // rows, add_segment, state)
