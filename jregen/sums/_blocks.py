"""The means and extremes of a path's blocks, which every run keeps for its checks.

A path is cut into at most 64 blocks, whose length is the least power of two, from 4, that allows
it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from jregen._folds import HIGHEST, LOWEST, SUM, Fold, fold_together
from jregen._loops import loops
from jregen._validation import is_traced
from jregen._xla import choose, namespace, repeat
from jregen.random._words import Word
from jregen.sums._centring import Centring
from jregen.sums._forms import Columns, PerLane, Sum, fraction_of

BLOCKS = 64
_DOUBLINGS_TO_ONE = 6  # after which the first block has all the draws
_SHORTEST_BITS = 2
_SHORTEST = 2**_SHORTEST_BITS  # draws in a block
FEWEST_BLOCKS = 12  # that show anything
_MOST_ROUNDINGS = 256  # Past this many draws times epsilon, the means of blocks stop moving.
_LONGEST_HALVED = 8  # On such short blocks NumPy's `reduceat` takes several times as long.

Rows = Float[Array, "time column lane"]
Durations = Float[Array, "time 1 #lane"]


def block_length(draws: int) -> int:
    """The draws in each block of a path this long."""
    return 1 << _length_bits(draws)


def _length_bits(draws: Any) -> Any:
    """Its logarithm, for an integer or a traced `Word`."""
    if isinstance(draws, Word):
        return jnp.maximum(draws.bits_below() - BLOCKS.bit_length() + 1, _SHORTEST_BITS)
    return max((max(draws - 1, 0) // BLOCKS).bit_length(), _SHORTEST_BITS)


class Blocks(NamedTuple):
    """The blocks of each lane, or one of them. No centring enters, so none has to follow it.

    Means are halved and measured from an origin, half the first value, so that an offset costs no
    digits. Without durations every lane has the same times, and one copy serves all.
    """

    means: Float[Array, "*block column lane"]  # NaN: they were not kept
    times: Float[Array, "*block 1 #lane"]
    highest: Float[Array, "*block column lane"]
    lowest: Float[Array, "*block column lane"]

    @staticmethod
    def empty(means: Array, times: Array) -> "Blocks":
        """Those of no draws, in these shapes."""
        xp = namespace(means)
        infinite = xp.full_like(means, np.inf)
        return Blocks(xp.zeros_like(means), xp.zeros_like(times), -infinite, infinite)

    def at(self, index: Any) -> "Blocks":
        return Blocks(*(part[index] for part in self))

    def joined(self, other: "Blocks") -> "Blocks":
        """Each block with the draws of its counterpart."""
        xp, times = namespace(self, other), self.times + other.times
        return Blocks(
            self.means + fraction_of(other.times, times) * (other.means - self.means),
            times,
            xp.maximum(self.highest, other.highest),
            xp.minimum(self.lowest, other.lowest),
        )

    def extremes(self) -> tuple[Columns, Columns]:
        """The highest draw of all the blocks, and the lowest."""
        return _extremes(self.highest, self.lowest)

    def as_one(self) -> "Blocks":
        time = self.times.sum(0)
        mean = (fraction_of(self.times, time) * self.means).sum(0)
        return Blocks(mean, time, *self.extremes())

    def lengthened(
        self, earlier: Any, draws: Any, where: Any = True, most: int = _DOUBLINGS_TO_ONE
    ) -> "Blocks":
        """The blocks of a path that grows from `earlier` draws: they join in pairs to make room.

        `most` bounds the number of times that they must.
        """
        doublings = _length_bits(draws) - _length_bits(earlier)

        def in_pairs(blocks: Blocks) -> Blocks:
            pairs = blocks.at(np.s_[0::2]).joined(blocks.at(np.s_[1::2]))
            halves = zip(pairs, Blocks.empty(pairs.means, pairs.times), strict=True)
            return choose(where, Blocks(*map(namespace(pairs).concatenate, halves)), blocks)

        if is_traced(doublings):
            return loops().repeat(doublings, most, in_pairs, self)
        return repeat(doublings, lambda _, blocks: in_pairs(blocks), self)

    def sums(self, origin: Columns, centring: Centring, draws: PerLane) -> Sum:
        """Each block's sum of z; all zero if they are not known."""
        xp, lanes = namespace(self), self.times.shape[-1]
        too_long = draws * np.finfo(draws.dtype).eps > _MOST_ROUNDINGS
        unknown = too_long | xp.isnan(self.means[0]).all(0)
        d = xp.where(unknown[:, :lanes] if lanes > 1 else unknown.all(), 0, self.times)
        d = d / centring.tick[:, :lanes]
        deviations = (self.means + (origin - centring.half_shift)) / centring.unit
        return Sum(xp.where(d > 0, d * deviations, 0), d)


def _extremes(highest: Array, lowest: Array) -> tuple[Columns, Columns]:
    return fold_together((HIGHEST, highest), (LOWEST, lowest))


def record_rows(
    blocks: Blocks,
    values: Rows,
    durations: Durations,
    live: Bool[Array, "time 1 #lane"],
    origin: Columns,
    earlier: Word,
    length: Int[Array, ""],
    room: Word,
) -> tuple[Blocks, Blocks]:
    """Add the first `length` rows of a live segment to blocks that have `room` for so many draws.

    Segments and blocks both begin at multiples of their lengths, which are powers of two. So a
    segment is one part of a block, or has several blocks as its parts. Gives the blocks, and those
    rows as one.
    """
    bits = _length_bits(room).astype(np.uint32)
    size = jnp.uint32(1) << jnp.minimum(bits, len(values).bit_length() - 1)
    places = np.arange(len(values), dtype=np.uint32)[:, None, None]
    folds = SUM, HIGHEST, LOWEST

    def of_row(value: Columns, weight: PerLane, counts: Bool[Array, "1 #lane"]) -> tuple:
        identities = tuple(fold.identity for fold in folds)
        return choose(counts, (weight * (value * 0.5 - origin), value, value), identities)

    def part(index: UInt32[Array, ""]) -> Blocks:
        since = index * size
        time = jnp.where((places >= since) & (places < since + size), durations, 0).sum(0)
        rows = values, fraction_of(durations, time), live
        mean, highest, lowest = loops().fold_rows(since, size, of_row, folds, *rows)
        return Blocks(mean, time, highest, lowest)

    parts, most = (length.astype(np.uint32) + size - 1) // size, len(values) // _SHORTEST
    first, nothing = earlier.quotient(bits), Blocks.empty(origin, durations[0])
    return loops().join_into(blocks, first, parts, most, part, Blocks.joined, nothing)


def provisional_blocks(
    values: Rows, durations: Durations | None, origin: Columns, earlier: Any
) -> Blocks:
    """The blocks of stored draws, in their places after `earlier` draws, before z is known.

    For now each has about the mean of them all, which is what the centring needs.
    """
    xp, draws = namespace(values), len(values)
    if durations is None:
        ends = np.arange(BLOCKS + 1)[:, None, None] * block_length(earlier + draws)
        times: Any = np.diff(ends.clip(earlier, earlier + draws), axis=0).astype(values.dtype)
        mean = values.mean(0)
    else:
        times = sum_by_block(durations, earlier)
        mean = (values * fraction_of(durations, times.sum(0))).sum(0)
    highest, lowest = (_by_block(fold, values, earlier) for fold in (HIGHEST, LOWEST))
    # This undoes an overflow of the sum, and keeps a constant exact.
    most, least = _extremes(highest, lowest)
    mean = xp.minimum(xp.maximum(mean, least), most)
    return Blocks(xp.broadcast_to(mean * 0.5 - origin, highest.shape), times, highest, lowest)


def with_means(
    blocks: Blocks, x: Float[Array, "block column lane"], centring: Centring, origin: Columns
) -> Blocks:
    """Provisional blocks with their own means, from each one's sum of x."""
    offsets = fraction_of(x, blocks.times / centring.tick)
    means = centring.unit * offsets + (centring.half_shift - origin)
    return blocks._replace(means=namespace(means).where(blocks.times > 0, means, 0))


def fill_blocks(size: int, earlier: Any, draws: int) -> bool:
    """Whether these draws, cut into runs of `size`, are known to have no run in two blocks."""
    if isinstance(earlier, Word):
        return False
    return earlier % size == 0 and block_length(earlier + draws) % size == 0


def sum_by_block(rows: Rows, earlier: Any, size: int = 1) -> Float[Array, "block column lane"]:
    """Each block's sum of the rows, which stand for `size` draws each and must `fill_blocks`."""
    return _by_block(SUM, rows, earlier, size)


def _by_block(
    fold: Fold, rows: Rows, earlier: Any, size: int = 1
) -> Float[Array, "block column lane"]:
    count = len(rows)
    if isinstance(earlier, Word):  # A traced `Accumulator` cannot tell where the blocks end.
        bits = _length_bits(earlier.plus(jnp.asarray(count))).astype(np.uint32)
        return fold.by_segment(rows, earlier.plus(jnp.arange(count)).quotient(bits), BLOCKS)
    length, earlier = block_length(earlier + count * size) // size, earlier // size
    if is_traced(rows):
        window, padding = (length, 1, 1), [(0, -count % length), (0, 0), (0, 0)]
        found: Any = lax.reduce_window(rows, fold.identity, fold.in_xla, window, window, padding)
    elif length <= _LONGEST_HALVED and earlier % length == 0:
        found = rows
        for _ in range(length.bit_length() - 1):
            found = _in_pairs(fold.in_numpy, found)
    else:
        starts = np.maximum(np.arange(-(earlier % length), count, length), 0)
        found = fold.in_numpy.reduceat(rows, starts)
    xp, first = namespace(found), earlier // length
    unused = xp.full((BLOCKS - len(found), *found.shape[1:]), fold.identity, found.dtype)
    return xp.concatenate([unused[:first], found, unused[first:]])


def _in_pairs(join: np.ufunc, rows: Any) -> Any:
    """Each two rows joined, and an odd one left as it is."""
    pairs, second = rows[0::2].copy("K"), rows[1::2]
    join(pairs[: len(second)], second, out=pairs[: len(second)])
    return pairs


def used_blocks(times: Float[Array, "block 1 lane"]) -> int:
    """An even number of blocks past which all are known to be empty. Short chains use few."""
    if is_traced(times):
        return BLOCKS
    last = int(np.flatnonzero(times.any((1, 2))).max(initial=0))
    return max(last // 2 * 2 + 2, FEWEST_BLOCKS)
