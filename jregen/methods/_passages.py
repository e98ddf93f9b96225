"""Cutting a path at the regenerations of two atoms, v and w (Calvin and Nakayama 1998).

A passage runs from one cut up to the draw before the next. It is a *stay* (v to v), an *exit*
(v to w), a *loop* (w to w) or a *return* (w to v). A v-cycle is a stay, or else an exit, some loops
and a return. Permuting the w-cycles rearranges the passages and changes none, so the average over
all permutations is a function of a few sums over them.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree, UInt32

from jregen._loops import loops
from jregen._validation import is_traced, require, whole_number
from jregen._xla import choose, namespace
from jregen.checks._precedence import Flags, flag, gravest
from jregen.checks._status import Status
from jregen.methods._method import AbstractMethod, Needs
from jregen.results._statistics import SufficientStatistics
from jregen.sums._draws import Marks, Segment, row_numbers

PerLane = Float[Array, "*time 1 lane"]
Extend = Callable[[Any, Any], PyTree]


class Cuts(NamedTuple):
    """Where a segment is cut. Nothing before the path's first v-time counts."""

    v: Marks
    w: Marks
    begun: Marks  # from the path's first v-time on
    last: Int[Array, "1 lane"]  # the row of the segment's last v-time, or −1


class Passage(NamedTuple):
    """A summary of some draws, and which atom opened them; all zero if there is no such passage."""

    summary: Any
    from_v: Float[Array, "*time 1 lane"]
    from_w: Float[Array, "*time 1 lane"]


class Trail(NamedTuple):
    """What the cutting remembers."""

    running: Passage
    last_return: Passage


class EndedPassages(NamedTuple):
    """For each row, the passage that ends just before it. No mark is set if none does."""

    summary: Any
    previous: Any  # the summary of the latest return before this passage
    stays: Marks
    exits: Marks
    loops: Marks
    returns: Marks
    first_exit: Marks


def find_cuts(segment: Segment, v: int, w: Int[Array, ""], trail: Trail) -> Cuts:
    """The v-times and w-times of a segment. The move into draw 0 gets no coin."""
    regenerates = segment.weights >= 1
    if segment.coins is not None:
        regenerates |= segment.flips(segment.weights) & ~segment.first
    atoms = 0 if segment.atoms is None else segment.atoms
    at_v, place = regenerates & (atoms == v), row_numbers(regenerates)
    earlier = trail.running.from_v + trail.running.from_w > 0
    begun = earlier | (place >= jnp.where(at_v, place, len(place)).min(0))
    at_w = regenerates & (atoms == w) & (w != v) & begun
    return Cuts(at_v, at_w, begun, jnp.where(at_v, place, -1).max(0))


def cut(extend: Extend, trail: Trail, draws: PyTree, cuts: Cuts) -> tuple[Trail, EndedPassages]:
    """Summarise the passages, by `extend(summary, draw)` from a summary of zeros."""
    marks = (cuts.v.astype(trail.running.from_v.dtype), cuts.w.astype(trail.running.from_v.dtype))
    rows = Passage(draws, *marks)

    def step(stacked: Array, stacked_row: Array) -> tuple[Array, Array]:
        (running, last_return), row = _unstack(stacked, trail), _unstack(stacked_row, rows)
        returns = row.from_v * running.from_w > 0
        last_return = choose(returns, running, last_return)
        kept = only(row.from_v + row.from_w == 0, running)
        summary = extend(kept.summary, row.summary)
        running = Passage(summary, kept.from_v + row.from_v, kept.from_w + row.from_w)
        return _stack(Trail(running, last_return)), stacked

    end, history = loops().scan(step, _stack(trail), _stack(rows))
    ended, previous = _unstack(history, trail)
    from_v, from_w = ended.from_v > 0, ended.from_w > 0
    exits = from_v & cuts.w
    return _unstack(end, trail), EndedPassages(
        ended.summary,
        previous.summary,
        stays=from_v & cuts.v,
        exits=exits,
        loops=from_w & cuts.w,
        returns=from_w & cuts.v,
        first_exit=exits & (previous.from_w == 0),
    )


def settle(pending: PyTree, rows: PyTree, cuts: Cuts, *, closing: bool) -> tuple[PyTree, PyTree]:
    """Split sums into those of the unfinished v-cycle and those of cycles that have now ended.

    If `closing`, each row describes what ends before its draw; otherwise, the draw itself.
    """
    complete = row_numbers(cuts.v) < cuts.last + closing
    ended = cuts.last >= 0

    def gather(earlier: Array, marks: Marks) -> PyTree:
        new = jax.tree.map(lambda part: part.sum(0), only(marks, rows))
        return jax.tree.map(jnp.add, only(earlier, pending), new)

    return gather(~ended, ~complete), gather(ended, complete)


def only(marks: Bool[Array, "..."], tree: Any) -> Any:
    """`tree` where `marks` hold, and zero elsewhere."""

    def one(part: Array) -> Array:
        return jnp.where(marks[:, None] if part.ndim > marks.ndim else marks, part, 0)

    return jax.tree.map(one, tree)


def _stack(tree: PyTree) -> Float[Array, "*time row lane"]:
    """One array, since each array that a scan touches costs time at every step."""
    leaves = jax.tree.leaves(tree)
    lanes = leaves[-1].shape[-1]
    return jnp.concatenate([jnp.broadcast_to(x, (*x.shape[:-1], lanes)) for x in leaves], axis=-2)


def _unstack(stacked: Float[Array, "*time row lane"], like: Any) -> Any:
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([leaf.shape[-2] for leaf in leaves])
    return jax.tree.unflatten(structure, jnp.split(stacked, ends[:-1], axis=-2))


class PassageTotals(NamedTuple):
    """The part of the totals that grows when a passage ends."""

    cycles: PerLane
    crossings: PerLane  # h, the number of cycles that reach w
    own: Any


class DrawTotals(NamedTuple):
    """The part of the totals that grows with each draw."""

    number: PerLane
    own: Any


class CycleTotals(NamedTuple):
    """Sums over complete v-cycles."""

    passages: PassageTotals
    draws: DrawTotals


class CycleMemory(NamedTuple):
    """Everything else that a permuted estimator keeps."""

    trail: Trail
    pending: CycleTotals  # of the unfinished cycle
    draws: UInt32[Array, "1 lane"]  # in complete cycles, exactly
    flags: Int[Array, "1 lane"]
    own: Any


class AbstractTwoAtoms(AbstractMethod):
    """An estimator on complete v-cycles, averaged over all permutations of the w-cycles.

    w is an array, so that trying another one compiles nothing.
    """

    v: int = eqx.field(static=True)
    w: Int[Array, ""]
    _needs_atoms: bool = eqx.field(static=True, repr=False)

    def __init__(self, v: int = 0, w: Int[ArrayLike, ""] | None = None) -> None:
        self.v = whole_number("v", v)
        self.w = _atom(self.v if w is None else w)
        self._needs_atoms = self.v > 0 or is_traced(w) or bool(self.w > 0)

    @abc.abstractmethod
    def _draws(self, segment: Segment) -> PyTree:
        """What `_extend` needs of each draw, shaped like a summary. Padding must change nothing."""

    @abc.abstractmethod
    def _extend(self, summary: Any, draw: Any) -> PyTree:
        """The summary of a passage with one more draw."""

    @abc.abstractmethod
    def _passage_sums(self, passages: EndedPassages, segment: Segment) -> PyTree:
        """What each row's passage adds to the totals."""

    def _draw_sums(self, segment: Segment) -> PyTree:
        """What each draw adds to the totals."""
        return None

    def _start_own(self, segment: Segment) -> PyTree:
        """Any further memory."""
        return None

    def _update_own(self, own: Any, passages: EndedPassages, segment: Segment) -> PyTree:
        return own

    def _bad_marks(self, segment: Segment) -> Bool[ArrayLike, "..."]:
        """Where a value is finite but not one that its column allows."""
        return False

    def _with_w(self, w: int) -> Self:
        """The same method with another second atom."""
        shared = len(dataclasses.fields(AbstractTwoAtoms))
        names = [field.name for field in dataclasses.fields(self)[shared:]]
        return type(self)(self.v, w, **{name: getattr(self, name) for name in names})

    def needs(self) -> Needs:
        return Needs(self.v, highest_atom=self.v)

    def start(self, segment: Segment) -> tuple[CycleMemory, CycleTotals]:
        require(
            segment.atoms is not None or not self._needs_atoms,
            f"{type(self).__name__} tells v from w by each draw's atom, but there are none. Pass "
            "atoms= with a stored path, or use a model whose moves report an atom.",
        )
        segment, zero = segment._replace(z=segment.zero_sum(len(segment.values))), segment.zeros()
        nothing = Passage(_zero_row(jax.eval_shape(self._draws, segment), zero), zero, zero)
        trail = Trail(nothing, nothing)

        def rows(segment: Segment) -> CycleTotals:
            passages = EndedPassages(
                self._draws(segment), self._draws(segment), *[segment.weights > 0] * 5
            )
            return self._rows(passages, segment, segment.weights > 0)

        totals = _zero_row(jax.eval_shape(rows, segment), zero)
        counters = zero.astype(jnp.uint32), zero.astype(jnp.int32)
        return CycleMemory(trail, totals, *counters, self._start_own(segment)), totals

    def update(
        self, memory: CycleMemory, totals: CycleTotals, segment: Segment
    ) -> tuple[CycleMemory, CycleTotals]:
        cuts = find_cuts(segment, self.v, self.w, memory.trail)
        trail, passages = cut(self._extend, memory.trail, self._draws(segment), cuts)
        rows = self._rows(passages, segment, cuts.begun & segment.live)
        by_passage = settle(memory.pending.passages, rows.passages, cuts, closing=True)
        by_draw = settle(memory.pending.draws, rows.draws, cuts, closing=False)
        pending, added = (
            CycleTotals(by_passage[0], by_draw[0]),
            CycleTotals(by_passage[1], by_draw[1]),
        )
        draws = memory.draws + added.draws.number.astype(jnp.uint32)
        own = self._update_own(memory.own, passages, segment)
        return CycleMemory(
            trail, pending, draws, gravest(memory.flags, self._faults(segment)), own
        ), added

    def _rows(
        self, passages: EndedPassages, segment: Segment, inside: Bool[Array, "time 1 lane"]
    ) -> CycleTotals:
        dtype = segment.values.dtype
        cycles, crossings = (
            x.astype(dtype) for x in (passages.stays | passages.returns, passages.exits)
        )
        return CycleTotals(
            PassageTotals(cycles, crossings, self._passage_sums(passages, segment)),
            DrawTotals(inside.astype(dtype), only(inside, self._draw_sums(segment))),
        )

    def _faults(self, segment: Segment) -> Int[Array, "1 lane"]:
        bad = segment.live & self._bad_marks(segment)
        flags = flag(Status.BAD_MARKS, bad.any(0))
        if segment.coins is not None:
            return flags
        atoms = 0 if segment.atoms is None else segment.atoms
        used = ((atoms == self.v) | (atoms == self.w)) & ~segment.first
        fractional = used & (segment.weights > 0) & (segment.weights < 1)
        return gravest(flags, flag(Status.MISSING_KEY, fractional.any(0)))

    def _flags(self, memory: CycleMemory, totals: CycleTotals, path: SufficientStatistics) -> Flags:
        """All that is known to be wrong with the finished chains."""
        no_cycle = flag(Status.NO_CYCLE, totals.passages.cycles == 0)
        return gravest(path.flags, memory.flags, no_cycle, flag(Status.BAD_PARAMETERS, self.w < 0))


def _atom(w: Any) -> Any:
    if is_traced(w):
        index = jnp.asarray(w).astype(jnp.int32)
        return jnp.where(index == w, index, -1)
    number = whole_number("w", w)
    require(number < 2**31, f"w must be below 2^31, but is {number}.")
    return np.asarray(number, np.int32)


def _zero_row(rows: PyTree, zero: PerLane) -> Any:
    xp, lanes = namespace(zero), zero.shape[-1]
    return jax.tree.map(lambda leaf: xp.zeros((*leaf.shape[1:-1], lanes), leaf.dtype), rows)
