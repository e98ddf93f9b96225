"""Stored paths as a method sees them, and the way through them segment by segment."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jregen._loops import fori_loop
from jregen._validation import is_traced
from jregen._xla import jit_optimised, namespace
from jregen.random._words import Word, word
from jregen.sums._centring import Centring
from jregen.sums._draws import Draws, Seeds, Segment
from jregen.sums._forms import Sum, add_compensated, add_trees, padded

PIECE = 128
"""The most draws in a piece. It is a power of two, so that pieces fill a path's blocks."""

_SEGMENT_ROWS, _WINDOW_SEGMENTS = 256, 16

Update = Callable[[Any, Any, Segment], tuple[PyTree, PyTree]]


class ReverseScan(NamedTuple):
    """Sums that a piece of a path takes from its last draw to its first."""

    start: PyTree
    step: Callable[..., PyTree]  # (the sums of the later draws, z, *row) → the sums with this draw
    rows: tuple[PyTree, ...]


PieceScan = Callable[[Segment], ReverseScan]
"""Gives the scan of the piece in each lane. It is part of a kernel's key, so it is no closure."""


class _UpdateState(NamedTuple):
    """A method part of the way through stored paths."""

    memory: PyTree
    added: PyTree  # to the totals that it began with
    rounding: PyTree | None  # of `added`, in float32


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StoredPaths:
    """Paths of one length, as time by column by lane, with a chain in each lane."""

    draws: Draws
    centring: Centring
    seeds: Seeds | None
    earlier: Word  # the draws that each chain had before these

    @property
    def count(self) -> Word:
        """The draws that each chain has with these."""
        return self.earlier + word(len(self.draws.values))

    @functools.cached_property
    def deviations(self) -> Float[Array, "time column lane"]:
        return self.centring.deviations(self.draws.values)

    @functools.cached_property
    def z(self) -> Sum:
        """As large as the paths, so it is made only if it is asked for. A kernel makes its own."""
        x, xp = self.deviations, namespace(self)
        if self.draws.durations is None:
            return Sum(x, xp.broadcast_to(xp.ones((), x.dtype), (len(x), 1, 1)))
        d = self.draws.durations * (1 / self.centring.tick)
        return Sum(x * d, d)

    @functools.cached_property
    def is_timed(self) -> bool:
        """Whether z may hold a duration other than 1."""
        if self.draws.durations is None:
            return False
        return is_traced(self) or bool((self.draws.durations != self.centring.tick).any())

    def in_segments(self, update: Update, memory: Any, totals: Any) -> tuple[Any, Any]:
        """The new memory, and what to add to the totals, after `update` on every segment."""
        xp, n = namespace(self), len(self.draws.values)
        zeros = jax.tree.map(xp.zeros_like, totals)
        is_wide = self.draws.values.dtype == np.float64
        state = _UpdateState(memory, zeros, None if is_wide else zeros)
        if xp is jnp:
            rows = min(n, _SEGMENT_ROWS)
            state = _update(update, totals, state, self._window(0, n + -n % rows), rows, 0, n)
            return state.memory, state.added
        size = _SEGMENT_ROWS * _WINDOW_SEGMENTS  # fixed, so that no length compiles anything new
        for first in range(0, n, size):
            span = np.int32(first), np.int32(min(size, n - first))
            state = _update(update, totals, state, self._window(first, size), _SEGMENT_ROWS, *span)
        return jax.device_get((state.memory, state.added))

    def _window(self, first: int, size: int) -> "StoredPaths":
        draws = jax.tree.map(lambda x: padded(x[first : first + size], size, 0), self.draws)
        return dataclasses.replace(self, draws=draws)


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
