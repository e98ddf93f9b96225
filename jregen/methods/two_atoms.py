"""What the permuted estimators share: two atoms, and sums over complete cycles of the first."""

import abc
import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree, UInt32

from jregen._checks import is_traced, require, whole_number
from jregen.methods.base import AbstractMethod, Needs
from jregen.methods.block import Block
from jregen.methods.ledger import Ledger
from jregen.methods.pieces import Piece, Pieces, Trail, cut, find_cuts, only, settle
from jregen.results.status import Status, flag

PerLane = Float[Array, "*time 1 lane"]


class PieceTotals(NamedTuple):
    """The part of the totals that grows when a piece ends."""

    cycles: PerLane
    crossings: PerLane  # h, the number of cycles that reach w
    own: Any


class DrawTotals(NamedTuple):
    """The part of the totals that grows with each draw."""

    number: PerLane
    own: Any


class Totals(NamedTuple):
    """Sums over complete v-cycles."""

    pieces: PieceTotals
    draws: DrawTotals


class Memory(NamedTuple):
    """Everything else that a permuted estimator keeps."""

    trail: Trail
    pending: Totals  # of the unfinished cycle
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
    def _draws(self, block: Block) -> PyTree:
        """What `_extend` needs of each draw, shaped like a summary. Padding must change nothing."""

    @abc.abstractmethod
    def _extend(self, summary: Any, draw: Any) -> PyTree:
        """The summary of a piece with one more draw."""

    @abc.abstractmethod
    def _piece_sums(self, pieces: Pieces, block: Block) -> PyTree:
        """What each row's piece adds to the totals."""

    def _draw_sums(self, block: Block) -> PyTree:
        """What each draw adds to the totals."""
        return None

    def _start_own(self, block: Block) -> PyTree:
        """Any further memory."""
        return None

    def _update_own(self, own: Any, pieces: Pieces, block: Block) -> PyTree:
        return own

    def _bad_marks(self, block: Block) -> Bool[ArrayLike, "..."]:
        """Where a value is finite but not one that its column allows."""
        return False

    def _with_w(self, w: int) -> Self:
        """The same method with another second atom."""
        shared = len(dataclasses.fields(AbstractTwoAtoms))
        names = [field.name for field in dataclasses.fields(self)[shared:]]
        return type(self)(self.v, w, **{name: getattr(self, name) for name in names})

    def needs(self) -> Needs:
        return Needs(self.v, highest_atom=self.v)

    def start(self, block: Block) -> tuple[Memory, Totals]:
        require(
            block.atoms is not None or not self._needs_atoms,
            f"{type(self).__name__} tells v from w by each draw's atom, but there are none. Pass "
            "atoms= with a stored path, or use a model whose moves report an atom.",
        )
        block, zero = block._replace(z=block.zero_sum(len(block.values))), block.zeros()
        nothing = Piece(_zero_row(jax.eval_shape(self._draws, block)), zero, zero)
        trail = Trail(nothing, nothing)

        def rows(block: Block) -> Totals:
            pieces = Pieces(self._draws(block), self._draws(block), *[block.weights > 0] * 5)
            return self._rows(pieces, block, block.weights > 0)

        totals = _zero_row(jax.eval_shape(rows, block))
        counters = zero.astype(jnp.uint32), zero.astype(jnp.int32)
        return Memory(trail, totals, *counters, self._start_own(block)), totals

    def update(self, memory: Memory, totals: Totals, block: Block) -> tuple[Memory, Totals]:
        cuts = find_cuts(block, self.v, self.w, memory.trail)
        trail, pieces = cut(self._extend, memory.trail, self._draws(block), cuts)
        rows = self._rows(pieces, block, cuts.begun & block.live)
        by_piece = settle(memory.pending.pieces, rows.pieces, cuts, closing=True)
        by_draw = settle(memory.pending.draws, rows.draws, cuts, closing=False)
        pending, added = Totals(by_piece[0], by_draw[0]), Totals(by_piece[1], by_draw[1])
        draws = memory.draws + added.draws.number.astype(jnp.uint32)
        own = self._update_own(memory.own, pieces, block)
        return Memory(trail, pending, draws, memory.flags | self._faults(block), own), added

    def _rows(self, pieces: Pieces, block: Block, inside: Bool[Array, "time 1 lane"]) -> Totals:
        dtype = block.values.dtype
        cycles, crossings = (x.astype(dtype) for x in (pieces.stays | pieces.returns, pieces.exits))
        return Totals(
            PieceTotals(cycles, crossings, self._piece_sums(pieces, block)),
            DrawTotals(inside.astype(dtype), only(inside, self._draw_sums(block))),
        )

    def _faults(self, block: Block) -> Int[Array, "1 lane"]:
        bad = block.live & self._bad_marks(block)
        flags = flag(Status.BAD_MARKS, bad.any(0))
        if block.coins is not None:
            return flags
        atoms = 0 if block.atoms is None else block.atoms
        used = ((atoms == self.v) | (atoms == self.w)) & ~block.first
        fractional = used & (block.weights > 0) & (block.weights < 1)
        return flags | flag(Status.MISSING_KEY, fractional.any(0))

    def _flags(self, memory: Memory, totals: Totals, ledger: Ledger) -> Int[Array, "column 1"]:
        """All that is known to be wrong with a finished chain."""
        own = flag(Status.BAD_PARAMETERS, self.w < 0)
        own |= flag(Status.NO_CYCLE, totals.pieces.cycles == 0)
        return ledger.flags | memory.flags | own


def _atom(w: Any) -> Any:
    if is_traced(w):
        index = jnp.asarray(w).astype(jnp.int32)
        return jnp.where(index == w, index, -1)
    number = whole_number("w", w)
    require(number < 2**31, f"w must be below 2^31, but is {number}.")
    return np.asarray(number, np.int32)


def _zero_row(rows: PyTree) -> Any:
    lanes = max(leaf.shape[-1] for leaf in jax.tree.leaves(rows))
    return jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape[1:-1], lanes), leaf.dtype), rows)
