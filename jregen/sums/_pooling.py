"""The sums of finished chains, which add when chains are pooled, and those that only a pool has."""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree, UInt32

from jregen._validation import is_traced
from jregen._xla import namespace
from jregen.sums._centring import Centring, mean_offset
from jregen.sums._draws import Seeds
from jregen.sums._forms import Columns, Form, PerLane, Sum, fraction_of, pair
from jregen.sums._signals import SamplerSums


class ChainAlarms(NamedTuple):
    """What shows only in the draws or the extremes of each chain. `RunSums` counts the chains."""

    heavy_tail: Any = None  # by column and lane; None until it has been sought
    degenerate_durations: Any = None
    lopsided: Any = None
    frozen_end: Any = None


class RunFacts(NamedTuple):
    """What a driver knows of its chains beside their draws."""

    burn_in: Any = 0.0  # infinite for chains with no start-up bias
    whole_cycles: bool = False
    alarms: ChainAlarms = ChainAlarms()
    sampler: SamplerSums | None = None
    seeds: Seeds | None = None  # of live chains


class RunSums(NamedTuple):
    """The sums of the chain, or the pool, in each lane."""

    moments: Form  # Σ z z / d: the mean and the variance of one draw
    first_draws: Form  # over chains, the square of each one's first draw
    blocks: Sum  # by their place in the chain
    wrapped_draws: UInt32[Array, "1 lane"]  # exact, but modulo 2^32
    draws: PerLane
    changes: Columns  # of the value, among the moves that were searched for them
    chains: PerLane
    cold_chains: PerLane  # those that may carry a start-up bias
    whole_chains: PerLane  # those that ran whole cycles
    alarms: ChainAlarms  # those that raise each
    sampler: SamplerSums
    own: PyTree = None  # the method's

    @staticmethod
    def of_chains(
        *,
        moments: Form,
        first: Columns,
        blocks: Sum,
        wrapped_draws: UInt32[Array, "1 lane"],
        draws: PerLane,
        changes: Columns,
        facts: RunFacts,
    ) -> "RunSums":
        """Those of one chain in each lane. `first` is the deviation of its first draw."""
        xp = namespace(moments, facts)
        # What is the same in every lane is kept once.
        zero = xp.zeros_like(moments.dd[..., :1])
        one, none = zero + 1, xp.zeros_like(first[..., :1])
        return RunSums(
            moments=moments,
            first_draws=square_of_first(first),
            blocks=blocks,
            wrapped_draws=wrapped_draws,
            draws=draws,
            changes=changes,
            chains=one,
            cold_chains=one * xp.isfinite(facts.burn_in),
            whole_chains=one * facts.whole_cycles,
            alarms=ChainAlarms(*((none + x).astype(one.dtype) for x in facts.alarms)),
            sampler=SamplerSums.empty(zero) if facts.sampler is None else facts.sampler,
        )


def square_of_first(first: Columns) -> Form:
    """The square of one draw, whatever its duration."""
    return Form(first * first, first, namespace(first).ones_like(first[:1, :1]), power=0)


class PartSums(NamedTuple):
    """Sums over the halves and the eighths of chains, which are cut between blocks."""

    halves: Form  # the square of each one's total, over its time
    eighths: Form
    half_count: PerLane  # those that are not empty
    eighth_count: PerLane
    drift: Sum  # each chain's second half less its first
    drift_squares: Form
    halved_chains: PerLane

    @staticmethod
    def of(blocks: Sum) -> "PartSums":
        """Those of the chain in each lane."""
        xp, ends = namespace(blocks), np.arange(1, len(blocks.d) + 1, dtype=np.int32)[:, None, None]
        used = (ends * (blocks.d > 0)).max(0)
        cuts = np.arange(1, 9, dtype=np.int32)[:, None, None] * used // 8

        def in_eighths(sums: Array) -> Array:
            # NumPy's own running sum down the rows takes ten times as long.
            running = sums.cumsum(0) if is_traced(sums) else np.stack([*itertools.accumulate(sums)])
            so_far = xp.take_along_axis(running, xp.maximum(cuts - 1, 0), 0)
            return xp.diff(xp.where(cuts > 0, so_far, 0), axis=0, prepend=0)

        eighths = jax.tree.map(in_eighths, blocks)
        halves = jax.tree.map(lambda x: x.reshape(2, 4, *x.shape[1:]).sum(1), eighths)
        halved = (halves.d > 0).all(0).astype(halves.d.dtype)
        drift = (halves[1] - halves[0]) * halved
        return PartSums(
            halves=_squares_over_time(halves),
            eighths=_squares_over_time(eighths),
            half_count=(halves.d > 0).sum(0).astype(halved.dtype),
            eighth_count=(eighths.d > 0).sum(0).astype(halved.dtype),
            drift=drift,
            drift_squares=pair(drift, drift, False),
            halved_chains=halved,
        )


def _squares_over_time(parts: Sum) -> Form:
    squares = parts.x * fraction_of(parts.x, parts.d)
    return Form(squares.sum(0), parts.x.sum(0), parts.d.sum(0), power=1)


class BetweenChains(NamedTuple):
    """Sums over the chains of a pool."""

    totals: Form  # the square of each one's total
    means: Form  # the same over its time
    parts: PartSums

    @staticmethod
    def of(sums: RunSums) -> "BetweenChains":
        """The terms of the chain in each lane."""
        moments = sums.moments
        total = Sum(moments.xd, moments.dd)
        means = Form(mean_offset(moments) * moments.xd, moments.xd, moments.dd, power=1)
        return BetweenChains(pair(total, total, False), means, PartSums.of(sums.blocks))


class ChainExtremes(NamedTuple):
    """Extremes over the chains of a pool."""

    least_change_rate: Columns  # of a chain that moves
    most_frozen_draws: Columns  # of a chain that does not
    least_half_mean: Columns
    most_half_mean: Columns

    @staticmethod
    def of(sums: RunSums, centring: Centring) -> "ChainExtremes":
        """Those of the chain in each lane."""
        xp, frozen = namespace(sums), sums.moments.xx == 0
        half_mean = centring.half_mean(sums.moments)
        return ChainExtremes(
            least_change_rate=xp.where(frozen, 1, sums.changes / sums.draws),
            most_frozen_draws=xp.where(frozen, sums.draws, 0),
            least_half_mean=half_mean,
            most_half_mean=half_mean,
        )

    def over_last_axis(self) -> "ChainExtremes":
        return ChainExtremes(
            least_change_rate=self.least_change_rate.min(-1),
            most_frozen_draws=self.most_frozen_draws.max(-1),
            least_half_mean=self.least_half_mean.min(-1),
            most_half_mean=self.most_half_mean.max(-1),
        )
