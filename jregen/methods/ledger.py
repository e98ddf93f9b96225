"""What every method needs of a path: its frame, moments, length and faults."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jregen._fastmath import power_of_two_below
from jregen.methods.block import (
    UNROLLED,
    Block,
    from_pieces,
    in_pieces,
    is_long,
    largest,
    over_pieces,
    total,
)
from jregen.results.forms import Form, Frame, Sum, Timed, mean_offset, pair
from jregen.results.record import Count, Extremes, Links, Record, Sums
from jregen.results.status import Status, flag


class Basics(NamedTuple):
    """Running totals that do not depend on the method."""

    moments: Form
    draws: Float[Array, "1 lane"]
    changes: Float[Array, "column lane"]  # a lower bound on how often the value changed


class Ledger(NamedTuple):
    """One finished chain, as a single lane, for a method to build its result on."""

    frame: Frame
    moments: Form
    draws: Count
    changes: Float[Array, "column 1"]
    flags: Int[Array, "column 1"]  # see `jregen.results.status.flag`
    burn_in: Float[Array, ""]  # infinite if the chain has no start-up bias
    scalar: bool  # whether the values are scalars rather than vectors

    def record(
        self,
        cross: Form,
        squares: Timed,
        regenerations: Float[Array, "1 1"],
        *,
        links: Links | None = None,
        signed: bool = False,
    ) -> Record:
        """Join a method's quadratic form Σ K z z, and Σ K² d d, to what is known of the path."""
        whole = Sum(self.moments.xd, self.moments.dd)
        one, draws = jnp.ones_like(whole.d), self.draws.rough
        cold = one * jnp.isfinite(self.burn_in)
        between = pair(whole, whole, False)
        sums = Sums(
            self.moments, cross, squares, between, links, regenerations, self.draws, one, cold
        )
        frozen = self.moments.xx == 0
        extremes = Extremes(
            one * self.burn_in.astype(one.dtype),
            jnp.where(frozen, 1, self.changes / draws),
            jnp.where(frozen, -draws, 0),
        )
        return Record(self.frame, sums, extremes, self.flags, self.scalar, signed)


def empty_basics(block: Block) -> tuple[Frame, Basics]:
    """The frame and totals of a path with no draws."""
    x, zero = block.zero_sum().x, block.zeros()
    return Frame(x, power_of_two_below(x), zero + 1), Basics(Form(x, x, zero, power=1), zero, x)


def follow(frame: Frame, basics: Basics, block: Block) -> tuple[Frame, Frame]:
    """The frame that the sums so far are in, and one that suits `block` too.

    The shift moves to the mean only when it is off by two standard errors of independent draws.
    That happens rarely, so the sums are seldom touched and gather no rounding error from it.
    """
    moments = basics.moments
    empty = moments.dd == 0
    offset = mean_offset(moments)
    drifted = offset * moments.xd * basics.draws > 4 * moments.xx
    moved = frame.half_shift + jnp.where(drifted, frame.unit * offset, 0)
    half_shift = jnp.where(empty, _first_guess(block), moved)
    reach = largest((block.values, block.live), lambda x: abs(_deviations(x[0], x[1], half_shift)))
    new = Frame(half_shift, jnp.maximum(frame.unit, power_of_two_below(reach)), frame.tick)
    old = frame._replace(half_shift=jnp.where(empty, half_shift, frame.half_shift))
    if block.durations is None:
        return old, new
    tick = power_of_two_below(
        largest((block.live, block.durations), lambda x: jnp.where(x[0], x[1], 0))
    )
    earlier = jnp.where(empty, tick, frame.tick)
    return old._replace(tick=earlier), new._replace(tick=jnp.maximum(earlier, tick))


def measure(block: Block, frame: Frame) -> tuple[Sum, Basics]:
    """The block's draws as z in `frame`, and what they add to the basic totals."""
    values, live, durations = in_pieces((block.values, block.live, block.durations))
    deviations = _deviations(values, live, frame.half_shift) * (1 / frame.unit)
    counted = live.astype(deviations.dtype)
    z = Sum(deviations, counted)
    if durations is not None:
        d = jnp.where(live, durations * (1 / frame.tick), 0)
        z = Sum(deviations * d, d)
    moments = total((deviations, z), lambda x: Form(x[0] * x[1].x, x[1].x, x[1].d, power=1))
    draws = moments.dd if durations is None else total(counted)
    some = UNROLLED // 4  # Enough to tell a chain that moves from one that hardly does.
    pairs = deviations[:some], deviations[1 : some + 1], counted[1 : some + 1]
    basics = Basics(moments, draws, total(pairs, lambda x: jnp.where(x[0] != x[1], x[2], 0)))
    return (from_pieces(z), over_pieces(jnp.sum, basics)) if is_long(block.live) else (z, basics)


def faults(block: Block, atoms: int | None) -> Int[Array, "1 lane"]:
    """Flags for bad weights, atoms and durations. Bad values show in the moments."""

    def check(status: Status, column: Array, most: Any) -> Array:
        def bad(row: tuple[Array, Array]) -> Array:
            return jnp.where((row[0] >= 0) & (row[0] <= most), 0, row[1].astype(block.values.dtype))

        return flag(status, total((column, block.live), bad) > 0)

    flags = check(Status.BAD_WEIGHTS, block.weights, 1)
    if block.atoms is not None:
        flags |= check(Status.BAD_ATOMS, block.atoms, (atoms or 2**31) - 1)
    if block.durations is not None:
        flags |= check(Status.BAD_DURATIONS, block.durations, jnp.finfo(block.values.dtype).max)
    return flags


def _deviations(values: Array, live: Array, half_shift: Array) -> Float[Array, "*time column lane"]:
    return jnp.where(live, values / 2 - half_shift, 0)


def _first_guess(block: Block) -> Float[Array, "column lane"]:
    """Half the first value, or in a long block half the mean of a spread of values."""
    if block.live.shape[-1] == 1:
        guess = block.values[0] / 2
    else:
        guess = jnp.take_along_axis(block.values, jnp.argmax(block.live, 0)[None], 0)[0] / 2
    guess = jnp.where(jnp.isfinite(guess), guess, 0)
    if len(block.values) <= UNROLLED:
        return guess
    stride = max(1, len(block.values) // 256)
    live, values = block.live[::stride], block.values[::stride]
    share = 1 / jnp.maximum(live.sum(0), 1).astype(guess.dtype)
    return guess + (jnp.where(live, values / 2 - guess, 0) * share).sum(0)
