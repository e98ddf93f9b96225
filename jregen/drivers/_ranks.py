"""What sorting the draws tells: their quantiles, and the R-hat of Vehtari and others (2021).

That R-hat replaces each draw by the normal score of its rank and compares the halves of the
chains. It does the same with the distances from the median, and takes the larger of the two.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jregen._validation import parameter, require
from jregen._xla import namespace, numpy_unless_traced
from jregen.checks._mixing import high_rhat, rhat
from jregen.checks._precedence import flag
from jregen.checks._status import Status, is_fault
from jregen.checks._variance import FEWEST_DRAWS
from jregen.results._estimate import Estimate
from jregen.sums._draws import Draws
from jregen.sums._forms import dot

Table = Float[Array, "column draw"]
Order = Int[Array, "column draw"]
PerColumn = Float[Array, " column"]

_NUMBERS_AT_ONCE = 2**18  # so that the sorts stay in a core's cache, and memory stays small


class RankStatistics(NamedTuple):
    q5: PerColumn
    q95: PerColumn
    split_rhat: PerColumn


class Halves(NamedTuple):
    """Where the halves lie when the chains are joined. An odd chain's middle draw is in neither."""

    starts: Int[np.ndarray, " half"]
    sizes: Int[np.ndarray, " half"]

    @staticmethod
    def of(lengths: list[int]) -> "Halves":
        """There are none unless two chains are long enough."""
        ends, counts = np.cumsum(lengths), np.array(lengths)
        usable = counts >= FEWEST_DRAWS
        usable &= usable.sum() > 1
        ends, counts = ends[usable], counts[usable]
        starts = np.stack([ends - counts, ends - counts // 2], 1).ravel()
        return Halves(starts, np.repeat(counts // 2, 2))

    def of_each_draw(self, draws: int) -> Int[np.ndarray, " draw"]:
        """The half that each draw is in, or −1."""
        halves = np.full(draws, -1)
        for half, (start, size) in enumerate(zip(self.starts, self.sizes, strict=True)):
            halves[start : start + size] = half
        return halves

    def rhat(self, totals: Float[Array, "column half"], squares: PerColumn) -> PerColumn:
        """From each half's sum, and the sum of squares over all of them."""
        draws = float(self.sizes.sum())
        fractions = (self.sizes / draws).astype(totals.dtype)
        mean = totals.sum(-1) / draws
        means = totals / self.sizes.astype(totals.dtype)
        variance_of_means = (fractions * (means - mean[:, None]) ** 2).sum(-1)
        return rhat(squares / draws - mean * mean, variance_of_means, len(fractions), draws)


class _Ranking(NamedTuple):
    """What the R-hat of every column needs."""

    halves: Halves
    half_of_draw: Int[np.ndarray, " draw"]
    scores: Float[np.ndarray, " twice_the_rank"]

    @staticmethod
    def of(halves: Halves, draws: int) -> "_Ranking":
        return _Ranking(halves, halves.of_each_draw(draws), _normal_scores(int(halves.sizes.sum())))

    def rhat(self, ordered: Table, half: Order) -> PerColumn:
        """That of the normal scores of sorted draws, each of which is in this half."""
        xp, count = namespace(ordered), len(self.halves.sizes)
        scores = xp.asarray(self.scores)[_twice_the_ranks(ordered)]
        totals: Any
        if xp is jnp:
            totals = jax.vmap(jax.ops.segment_sum, (0, 0, None))(scores, half, count)
        else:
            totals = np.stack([np.bincount(*own, count) for own in zip(half, scores, strict=True)])
        return self.halves.rhat(totals, dot(scores.T, scores.T))


def read_max_rhat(given: Any) -> Float[ArrayLike, ""]:
    """The argument `max_rhat`, checked."""
    most = parameter("max_rhat", given)
    require(most.ndim == 0 and most >= 1, f"max_rhat must be at least 1, but is {given}.")
    return most


def with_ranks(result: Estimate, ranked: RankStatistics, chains: int, max_rhat: Any) -> Estimate:
    """A pooled estimate with these numbers, and with the status that R-hat calls for."""
    xp, void = namespace(result, ranked), is_fault(result.status)
    q5, q95, split_rhat = (
        xp.where(void, np.nan, x.reshape(result.mean.shape)).astype(result.mean.dtype)
        for x in ranked
    )
    result = dataclasses.replace(result, split_rhat=split_rhat, _q5=q5, _q95=q95)
    high = high_rhat(split_rhat, max_rhat, chains, result.ess, result.draws)
    return result._flagged(flag(Status.HIGH_RHAT, high))


@numpy_unless_traced
def rank_draws(paths: list[Draws]) -> RankStatistics:
    """Durations weight the quantiles. R-hat is that of the draws as they come."""
    xp, lengths = namespace(paths), [len(path.values) for path in paths]
    chains = [path.values.reshape(len(path.values), -1) for path in paths]
    durations = None
    if any(path.durations is not None for path in paths):
        given = [xp.ones(len(x.values)) if x.durations is None else x.durations for x in paths]
        durations = xp.concatenate(given)
    if xp is jnp:
        chains, durations = jax.lax.stop_gradient((chains, durations))
    halves, columns = Halves.of(lengths), chains[0].shape[1]
    width = columns if xp is jnp else max(1, _NUMBERS_AT_ONCE // sum(lengths))
    ranking = _Ranking.of(halves, sum(lengths)) if len(halves.sizes) else None
    groups = []
    for first in range(0, columns, width):
        table = xp.concatenate([chain[:, first : first + width] for chain in chains]).T
        groups.append(_rank(table.copy(), durations, ranking))
    return RankStatistics(*map(xp.concatenate, zip(*groups, strict=True)))


def rank_states(sequences: list[Int[np.ndarray, " n"]], states: int) -> RankStatistics:
    """The R-hat of each state's indicator. Ranks and folding change nothing in two values."""
    halves, unknown = Halves.of([len(x) for x in sequences]), np.full(states, np.nan)
    if not len(halves.sizes):
        return RankStatistics(unknown, unknown, unknown)  # type: ignore[arg-type]
    joined = np.concatenate(sequences)
    each = [joined[start : start + size] for start, size in zip(*halves, strict=True)]
    visits = np.stack([np.bincount(half, minlength=states) for half in each], 1, dtype=float)
    with np.errstate(all="ignore"):
        return RankStatistics(unknown, unknown, halves.rhat(visits, visits.sum(1)))  # type: ignore[arg-type]


def _rank(
    table: Table, durations: Float[Array, " draw"] | None, ranking: _Ranking | None
) -> RankStatistics:
    xp, draws = namespace(table), table.shape[1]
    order = xp.argsort(table, -1)
    ordered = _in_order(table, order)
    elapsed = None if durations is None else durations[order].cumsum(-1)
    q5, q95 = (_quantile(ordered, fraction, durations, elapsed) for fraction in (0.05, 0.95))
    if ranking is None:
        return RankStatistics(q5, q95, xp.full_like(q5, np.nan))

    half = xp.asarray(ranking.half_of_draw)[order]
    if (count := int(ranking.halves.sizes.sum())) < draws:
        kept = xp.argsort(half < 0, -1, stable=True)[:, :count]
        ordered, half = _in_order(ordered, kept), _in_order(half, kept)
    median = ordered[:, count // 2 - 1, None] / 2 + ordered[:, count // 2, None] / 2
    distances = abs(ordered - median)
    by_distance = xp.argsort(distances, -1, stable=True)  # two sorted runs, which it only merges
    tails = ranking.rhat(_in_order(distances, by_distance), _in_order(half, by_distance))
    return RankStatistics(q5, q95, xp.fmax(ranking.rhat(ordered, half), tails))


def _in_order(table: Array, order: Order) -> Array:
    """`take_along_axis`, which in NumPy takes twice as long as this."""
    if namespace(table) is jnp:
        return jnp.take_along_axis(table, order, -1)
    if len(table) == 1:  # A long column comes alone, and a copy of its order would take memory.
        return table.take(order)
    return table.take(order + table.shape[1] * np.arange(len(table))[:, None])


def _quantile(ordered: Table, fraction: float, durations: Any, elapsed: Table | None) -> PerColumn:
    """NumPy's default; or with unequal durations the least draw that reaches this share of time."""
    xp, last = namespace(ordered), ordered.shape[1] - 1
    below, excess = divmod(fraction * last, 1)
    lower, upper = ordered[:, int(below)], ordered[:, min(int(below) + 1, last)]
    between = xp.where(lower == upper, lower, (1 - excess) * lower + excess * upper)
    if elapsed is None:
        return between
    place = (elapsed < fraction * elapsed[:, -1:]).sum(-1, keepdims=True)
    weighted = xp.take_along_axis(ordered, place, -1)[:, 0]
    return xp.where(durations.min() == durations.max(), between, weighted)


def _twice_the_ranks(ordered: Table) -> Order:
    """Counted from 0. Equal draws share the mean of their ranks, which may end in a half."""
    columns, count = ordered.shape
    if namespace(ordered) is jnp:
        smaller, larger = _earlier_values(ordered), _earlier_values(ordered[:, ::-1])[:, ::-1]
        return smaller + (count - 1 - larger)
    # NumPy's running maximum is slow, so it looks at the ties alone.
    repeats = np.pad(ordered[:, 1:] == ordered[:, :-1], [(0, 0), (1, 0)]).ravel()
    is_repeated = np.roll(repeats, -1)
    first, last = np.flatnonzero(repeats != is_repeated).reshape(-1, 2).T  # of each run of ties
    twice: Any = np.tile(2 * np.arange(count), columns)
    twice[repeats | is_repeated] = np.repeat(first % count + last % count, last - first + 1)
    return twice.reshape(columns, count)


def _earlier_values(ordered: Table) -> Order:
    """For each draw, how many come before the first that equals it."""
    places = np.arange(ordered.shape[1], dtype=np.int32)
    return jax.lax.cummax((ordered != jnp.roll(ordered, 1, -1)) * places, 1)


def _normal_scores(count: int) -> Float[np.ndarray, " twice_the_rank"]:
    """Φ⁻¹((rank − 3/8) / (count + 1/4)) for the ranks 1, 1.5, ..., count."""
    from scipy.special import ndtri  # Slow to load.

    lower = ndtri((1 + np.arange(count) / 2 - 3 / 8) / (count + 1 / 4))
    return np.concatenate([lower, -lower[-2::-1]])
