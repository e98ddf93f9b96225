"""What the draws say of an error bar, whatever the method: block sums and Pareto tails.

A path is cut into at most 64 blocks, whose length is the least power of two, from 4, that allows
it. Their centred sums Y give the skew of the interval, and show a bad start, a lone excursion or
an error bar that is too small.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from jregen._xla import any_replication, choose, compiled, keeping_precision, namespace, total
from jregen.methods._sums import Centring, Columns, Form, Sum, grouped, mean_offset
from jregen.random._words import Word
from jregen.results import _checks as checks
from jregen.results._evidence import BlockEvidence

BLOCKS = 64
_FEWEST_BLOCKS = 12
_MOST_UNPAIRED_BLOCKS = 45.5  # 32 √2
LEAST_CHANGE = 1e-4  # deviations of a draw; less may be rounding
_MOST_MAXIMA = 2**14

Alarm = Bool[Array, "column lane"]


def block_length(draws: int) -> int:
    """The draws in each block of a path this long."""
    return max(4, 1 << ((draws - 1) // BLOCKS).bit_length())


class RunningMeans(NamedTuple):
    """The mean so far at the end of each block, from which the block sums follow.

    The end at draw t has slot (t mod 65) − 1. When blocks double in length, new ends then
    overwrite just those that are no longer needed, and nothing has to move. A 65th slot would pass
    the 512 bytes above which XLA schedules a loop on threads, and halve the speed of one chain.
    """

    origin: Columns  # half a typical value, so that an offset costs no digits; NaN: none are kept
    means: Float[Array, "slot column lane"]  # halved, from the origin
    times: Float[Array, "slot 1 lane"]
    length: UInt32[Array, "1 lane"]  # of a block
    complete: UInt32[Array, "1 lane"]  # blocks

    @staticmethod
    def empty(zero: Sum) -> "RunningMeans":
        means, times = (jnp.zeros((BLOCKS, *x.shape), x.dtype) for x in (zero.x, zero.d))
        return RunningMeans(zero.x, means, times, *[zero.d.astype(jnp.uint32)] * 2)

    def record(
        self,
        z: Sum,
        active: Bool[Array, "1 #lane"],
        before: Form,
        centring: Centring,
        earlier: Word,
        rows: Array,
        planned: Word,
    ) -> "RunningMeans":
        """Note the ends that fall among these `rows` of z, which follow `earlier` ones."""
        z, before, rows = *lax.stop_gradient((z, before)), rows.astype(jnp.uint32)
        origin = jnp.where(before.dd == 0, centring.half_shift, self.origin)
        bits = jnp.clip(planned.bits_below() - BLOCKS.bit_length() + 1, 2, 30).astype(jnp.uint32)
        length, places = jnp.uint32(1) << bits, jnp.arange(len(z.d), dtype=jnp.uint32)

        def note(carry: tuple) -> tuple:
            row, slots = carry
            x, d = total(
                (places, z),
                lambda one: [jnp.where(one[0] < row, y, 0) for y in (one[1].x, one[1].d)],
            )
            so_far = Form(None, before.xd + x, before.dd + d)
            mean = (centring.half_shift - origin) + centring.unit * mean_offset(so_far)
            slot = earlier.plus(row).modulo(BLOCKS + 1) - 1
            slots = [
                lax.dynamic_update_index_in_dim(old, jnp.where(active, new, old[slot]), slot, 0)
                for old, new in zip(slots, (mean, so_far.dd * centring.tick), strict=True)
            ]
            return row + length, slots

        first = length - (earlier.low & (length - 1))
        _, slots = lax.while_loop(lambda x: x[0] <= rows, note, (first, [self.means, self.times]))
        end = earlier.plus(rows)
        complete = jnp.where(active, end.high << (32 - bits) | end.low >> bits, self.complete)
        length = jnp.where(active, length, self.length)
        return RunningMeans(origin, slots[0], slots[1], length, complete)

    def block_sums(self, moments: Form, centring: Centring) -> Sum:
        """Each block's sum of z; all zero if they were not kept, as past 2^36 draws."""
        xp, ends = namespace(self), np.arange(1, BLOCKS + 1, dtype=np.uint32)[:, None, None]
        # Lanes with one block length share their slots, and whole rows are quicker to gather.
        length = self.length if xp is jnp or np.ptp(self.length) else self.length[:, :1]
        slots = (ends * (length % (BLOCKS + 1)) % (BLOCKS + 1)).astype(np.int32) - 1
        means, times = (
            x[slots.ravel()] if slots.size == BLOCKS else xp.take_along_axis(x, slots, 0)
            for x in (self.means, self.times)
        )
        whole, kept = ends <= self.complete, (self.complete <= BLOCKS) & ~xp.isnan(self.origin[:1])
        d = xp.where(whole, times / centring.tick, moments.dd)
        x = d * ((means + (self.origin - centring.half_shift)) / centring.unit)
        x = xp.where(whole & (d > 0), x, ~whole * moments.xd)
        return Sum(*(xp.where(kept, xp.diff(sums, axis=0, prepend=0), 0) for sums in (x, d)))


def block_sums_of_pieces(totals: Sum, pieces: int, per_block: int) -> Sum:
    """The same from the totals of each path's pieces, which lie side by side in lanes."""
    xp = namespace(totals)

    def one(lanes: Array) -> Array:
        paths = grouped(lanes, pieces)[..., : BLOCKS * per_block]
        paths = xp.pad(paths, [(0, 0), (0, 0), (0, BLOCKS * per_block - paths.shape[-1])])
        return xp.moveaxis(grouped(paths, per_block).sum(-1), -1, 0)

    return jax.tree.map(one, totals)


def read_blocks(blocks: Sum, variance: Columns) -> BlockEvidence:
    """Examine the block sums of draws with this variance."""
    xp, time = namespace(blocks), blocks.d.sum(0)
    shares = blocks.d / time
    Y = blocks.x - shares * blocks.x.sum(0)
    count, squares = 1 / (shares * shares).sum(0), (Y * Y).sum(0)
    usable = (count >= _FEWEST_BLOCKS) & (squares > 0)
    y = xp.where(usable, Y / xp.sqrt(squares), 0)
    means, both = blocks.x / blocks.d, (blocks.d[1:] > 0) & (blocks.d[:-1] > 0)
    changes = both & (abs(means[1:] - means[:-1]) > LEAST_CHANGE * xp.sqrt(variance))
    # Short blocks cut up the excursions that cause the skew, so near 64 they are taken in pairs.
    in_pairs = _shape(y[::2] + y[1::2], shares[::2] + shares[1::2])
    skew, excess = choose(count > _MOST_UNPAIRED_BLOCKS, in_pairs, _shape(y, shares))
    return BlockEvidence(
        number=count,
        variance=xp.where(usable, squares * count / (count - 1), 0),
        y=y,
        shares=shares,
        changes=changes & usable,
        skew=xp.where(usable, skew, 0),
        excess=xp.where(usable, excess, 0),
    )


def _shape(y: Float[Array, "block column lane"], shares: Array) -> tuple[Columns, Columns]:
    """a and e, whatever the scale of y."""
    xp, y2, B = namespace(y), y * y, 1 / (shares * shares).sum(0)
    norm = xp.maximum(y2.sum(0), np.finfo(y.dtype).eps)
    return (y2 * y).sum(0) / norm**1.5, xp.maximum((y2 * y2).sum(0) / norm**2 - 3 / (B + 2), 0)


def has_heavy_tail(values: Float[Array, "n *column"], running: Any) -> Alarm:
    """Whether a stored path's Pareto k̂ is above 1/2, so that its variance may not exist.

    Such a tail puts the farthest draw a good share of √n deviations out. Only then is k̂ fitted,
    which keeps this cheap, and keeps one long excursion from passing for a tail.
    """
    moments, centring, draws = running.totals.moments, running.centring, len(values)
    xp, offset = namespace(running), mean_offset(moments)
    with np.errstate(all="ignore"):
        deviation = centring.unit * xp.sqrt((moments.xx - offset * moments.xd) / moments.dd)
        far = checks.tail_reach(deviation, draws)
        suspect = (running.reach > far) & (draws >= checks.FEWEST_DRAWS_FOR_A_TAIL)
        scales = centring.half_shift + centring.unit * offset, far
    if xp is np:
        fit = suspect.any() and keeping_precision(far, lambda: _is_heavy(values, *scales))
        return suspect & np.asarray(fit)
    if draws < checks.FEWEST_DRAWS_FOR_A_TAIL:
        return suspect
    given = lax.stop_gradient((values, *scales))
    return suspect & lax.cond(any_replication(suspect.any()), _is_heavy, lambda *_: suspect, *given)


@compiled
def _is_heavy(values: Float[Array, "n *column"], half_mean: Columns, far: Columns) -> Alarm:
    size = -(-len(values) // _MOST_MAXIMA)
    scaled = ((values.reshape(len(values), -1) / 2 - half_mean.T) / far.T).astype(jnp.float32)
    side = jnp.where(scaled.max(0) >= -scaled.min(0), scaled, -scaled)
    maxima = side[: len(side) // size * size].reshape(-1, size, side.shape[1]).max(1).T
    top = lax.top_k(maxima, 1 + int(min(maxima.shape[1] / 5, 3 * maxima.shape[1] ** 0.5)))[0]
    shape = pareto_shape(top[:, :-1] - top[:, -1:])
    return ((top[:, 0] > 1) & (shape > checks.MOST_PARETO_K))[:, None]


def pareto_shape(excesses: Float[Array, "column tail"]) -> Float[Array, " column"]:
    """k̂ of Vehtari and others (2024), from decreasing excesses; NaN if a quarter of them are 0.

    It is the fit of Zhang and Stephens (2009), drawn toward 1/2 by ten draws' worth.
    """
    count = excesses.shape[1]
    points = 30 + int(math.sqrt(count))
    spread = (1 - np.sqrt(points / (np.arange(points) + 0.5))).astype(excesses.dtype)
    quartile = excesses[:, count - int(count / 4 + 0.5), None]
    grid = 1 / excesses[:, :1] + spread / (3 * quartile)
    shapes = jnp.log1p(-grid[..., None] * excesses[:, None]).mean(-1)
    posterior = jax.nn.softmax(count * (jnp.log(-grid / shapes) - shapes - 1))
    shape = jnp.log1p(-(grid * posterior).sum(1, keepdims=True) * excesses).mean(1)
    return (count * shape + 5) / (count + 10)
