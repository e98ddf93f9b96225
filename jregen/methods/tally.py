"""Running several methods over the same blocks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree, UInt32

from jregen.methods import ledger
from jregen.methods.base import AbstractMethod
from jregen.methods.block import Block
from jregen.results.base import AbstractResult
from jregen.results.forms import Frame, reframe
from jregen.results.record import Count
from jregen.results.status import Status, flag

Methods = tuple[AbstractMethod, ...]


class Tally(NamedTuple):
    """The running state of some methods on some lanes. Its size does not grow with the draws."""

    frame: Frame
    memories: tuple[PyTree, ...]
    totals: tuple[ledger.Basics, tuple[PyTree, ...]]
    rounding: PyTree  # what float32 has lost from the totals; None in float64
    draws: UInt32[Array, "1 lane"]
    flags: Int[Array, "1 lane"]


def start(methods: Methods, block: Block) -> Tally:
    """An empty tally for blocks shaped like this one."""
    frame, basics = ledger.empty_basics(block)
    memories, totals = zip(*(method.start(block) for method in methods), strict=True)
    rounding = None if block.values.dtype == jnp.float64 else (basics, totals)
    rounding = jax.tree.map(jnp.zeros_like, rounding)
    zero = block.zeros()
    return Tally(frame, memories, (basics, totals), rounding, zero.astype("u4"), zero.astype("i4"))


def extend(methods: Methods, tally: Tally, block: Block) -> Tally:
    """Add a block."""
    old, frame = ledger.follow(tally.frame, tally.totals[0], block)
    state = (tally.memories, tally.totals, tally.rounding)
    memories, totals, rounding = reframe(state, old, frame, timed=block.durations is not None)
    z, basics = ledger.measure(block, frame)
    block = block._replace(z=z)
    states = zip(methods, memories, totals[1], strict=True)
    memories, added = zip(*(m.update(*own, block) for m, *own in states), strict=True)  # type: ignore[call-arg]
    totals, rounding = _add(totals, (basics, added), rounding)
    flags = tally.flags | ledger.faults(block, atom_limit(methods))
    draws = tally.draws + basics.draws.astype(jnp.uint32)
    return Tally(frame, memories, totals, rounding, draws, flags)


def atom_limit(methods: Methods) -> int | None:
    """The number that every atom must be below, if any method has one."""
    return min(filter(None, (method.needs().atoms for method in methods)), default=None)


def finish(
    methods: Methods, tally: Tally, *, scalar: bool, burn_in: Float[Array, ""]
) -> tuple[AbstractResult, ...]:
    """Each method's result, with the lanes as a leading axis."""

    def one_chain(lane: Tally) -> tuple[AbstractResult, ...]:
        lane = jax.tree.map(lambda part: part[..., None], lane)
        basics, totals = lane.totals
        moments = basics.moments
        timeless = flag(Status.BAD_DURATIONS, (moments.dd == 0) & (basics.draws > 0))
        # Bad durations spoil the moments too, and must not be blamed on the values.
        sound = lane.flags & flag(Status.BAD_DURATIONS, True) == 0
        flags = lane.flags | timeless | flag(Status.BAD_VALUES, sound & ~jnp.isfinite(moments.xx))
        count = Count(lane.draws, basics.draws)
        facts = ledger.Ledger(lane.frame, moments, count, basics.changes, flags, burn_in, scalar)
        states = zip(methods, lane.memories, totals, strict=True)
        return tuple(method.finish(memory, own, facts) for method, memory, own in states)

    return jax.vmap(one_chain, in_axes=-1)(tally)


def _add(totals: PyTree, added: PyTree, rounding: PyTree) -> tuple[PyTree, PyTree]:
    """Kahan's compensated sum: without it float32 totals stall after 2^24 blocks."""
    if rounding is None:
        return jax.tree.map(jnp.add, totals, added), None
    owed = jax.tree.map(jnp.add, added, rounding)
    new = jax.tree.map(jnp.add, totals, owed)
    return new, jax.tree.map(lambda due, after, before: due - (after - before), owed, new, totals)
