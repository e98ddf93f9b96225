"""Cutting a path at the regenerations of two atoms, v and w (Calvin and Nakayama 1998).

A piece runs from one cut up to the draw before the next. It is a *stay* (v to v), an *exit*
(v to w), a *loop* (w to w) or a *return* (w to v). A v-cycle is a stay, or else an exit, some loops
and a return. Permuting the w-cycles rearranges the pieces and changes none, so the average over
all permutations is a function of a few sums over them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jregen._trees import choose
from jregen.methods.block import Block

Marks = Bool[Array, "time 1 lane"]
Extend = Callable[[Any, Any], PyTree]


class Cuts(NamedTuple):
    """Where a block is cut. Nothing before the path's first v-time counts."""

    v: Marks
    w: Marks
    begun: Marks  # from the path's first v-time on
    last: Int[Array, "1 lane"]  # the row of the block's last v-time, or −1


class Piece(NamedTuple):
    """A summary of some draws, and which atom opened them; all zero if there is no such piece."""

    summary: Any
    from_v: Float[Array, "*time 1 lane"]
    from_w: Float[Array, "*time 1 lane"]


class Trail(NamedTuple):
    """What the cutting remembers."""

    running: Piece
    last_return: Piece


class Pieces(NamedTuple):
    """For each row of a block, the piece that ends just before it. No mark is set if none does."""

    summary: Any
    previous: Any  # the summary of the latest return before this piece
    stays: Marks
    exits: Marks
    loops: Marks
    returns: Marks
    first_exit: Marks


def find_cuts(block: Block, v: int, w: Int[Array, ""], trail: Trail) -> Cuts:
    """The v-times and w-times of a block. The move into draw 0 gets no coin."""
    regenerates = block.weights >= 1
    if block.coins is not None:
        regenerates |= block.flips(block.weights) & ~block.first
    atoms = 0 if block.atoms is None else block.atoms
    at_v, place = regenerates & (atoms == v), _places(regenerates)
    earlier = trail.running.from_v + trail.running.from_w > 0
    begun = earlier | (place >= jnp.where(at_v, place, len(place)).min(0))
    at_w = regenerates & (atoms == w) & (w != v) & begun
    return Cuts(at_v, at_w, begun, jnp.where(at_v, place, -1).max(0))


def cut(extend: Extend, trail: Trail, draws: PyTree, cuts: Cuts) -> tuple[Trail, Pieces]:
    """Summarise the pieces, by `extend(summary, draw)` from a summary of zeros."""
    marks = (cuts.v.astype(trail.running.from_v.dtype), cuts.w.astype(trail.running.from_v.dtype))
    rows = Piece(draws, *marks)

    def step(stacked: Array, stacked_row: Array) -> tuple[Array, Array]:
        (running, last_return), row = _unstack(stacked, trail), _unstack(stacked_row, rows)
        returns = row.from_v * running.from_w > 0
        last_return = choose(returns, running, last_return)
        kept = only(row.from_v + row.from_w == 0, running)
        summary = extend(kept.summary, row.summary)
        running = Piece(summary, kept.from_v + row.from_v, kept.from_w + row.from_w)
        return _stack(Trail(running, last_return)), stacked

    end, history = jax.lax.scan(step, _stack(trail), _stack(rows))
    ended, previous = _unstack(history, trail)
    from_v, from_w = ended.from_v > 0, ended.from_w > 0
    exits = from_v & cuts.w
    return _unstack(end, trail), Pieces(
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
    complete = _places(cuts.v) < cuts.last + closing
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


def _places(rows: Marks) -> Int[Array, "time 1 1"]:
    return jnp.arange(len(rows), dtype=jnp.int32)[:, None, None]


def _stack(tree: PyTree) -> Float[Array, "*time row lane"]:
    """One array, since each array that a scan touches costs time at every step."""
    leaves = jax.tree.leaves(tree)
    lanes = leaves[-1].shape[-1]
    return jnp.concatenate([jnp.broadcast_to(x, (*x.shape[:-1], lanes)) for x in leaves], axis=-2)


def _unstack(stacked: Float[Array, "*time row lane"], like: Any) -> Any:
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([leaf.shape[-2] for leaf in leaves])
    return jax.tree.unflatten(structure, jnp.split(stacked, ends[:-1], axis=-2))
