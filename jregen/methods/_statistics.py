"""The sums that a finished run leaves behind, and pooling them."""

import dataclasses
import math
import operator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from jregen._validation import is_traced
from jregen._xla import choose, namespace, numpy_unless_traced
from jregen.checks._precedence import Flags, flag, gravest
from jregen.checks._shared_randomness import NoiseEvidence, compare_noise, lone_chains, noise_of
from jregen.checks._status import Status
from jregen.methods._conclusion import conclude
from jregen.results._estimate import METHOD_CODES, Estimate
from jregen.sums._blocks import BLOCKS, used_blocks
from jregen.sums._centring import Centring, common_centring, mean_offset, recentre, transform
from jregen.sums._forms import (
    Columns,
    Form,
    PerLane,
    Sum,
    add_trees,
    grouped,
    map_sums,
    padded,
    pair,
)
from jregen.sums._pooling import PartSums
from jregen.sums._signals import SamplerSums

_POOLED_AT_ONCE = 4096  # chains times columns, whose block sums then fit a core's cache


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CycleSums:
    """What a regenerative estimator leaves behind."""

    form: Form  # Σ K z z
    squares: Form  # Σ K² d d
    regenerations: PerLane
    links: Any = None  # the `AtomTransitions` of several atoms
    signed: bool = dataclasses.field(default=False, metadata={"static": True})  # V may be < 0


class PooledSums(NamedTuple):
    """What pooling adds up."""

    moments: Form  # Σ z z / d: the mean and the variance of one draw
    between: Form  # over chains, the square of each chain's total
    chain_means: Form  # the same over each chain's time
    first_draws: Form  # the same for each chain's first draw alone
    blocks: Sum  # by their place in the chain
    wrapped_draws: UInt32[Array, "1 lane"]  # exact, but modulo 2^32
    draws: PerLane
    chains: PerLane
    cold_chains: PerLane  # those that may carry a start-up bias
    whole_chains: PerLane  # those that ran whole cycles
    heavy_chains: Columns  # those with a heavy tail
    sampler: SamplerSums
    parts: PartSums  # left empty until a chain is pooled
    cycles: CycleSums | None = None
    spectral: Any = None  # the `Autocovariances` of `Spectral`


class PooledMinima(NamedTuple):
    """What pooling takes the least of."""

    burn_in: PerLane  # of a cold chain
    change_rate: Columns  # of a chain that moves
    minus_frozen_draws: Columns  # of a chain that does not
    half_mean: Columns
    minus_half_mean: Columns
    method: Int[Array, "1 lane"]  # its place in METHODS


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SufficientStatistics:
    """Finished chains or pools, one in each lane. An `Estimate` keeps its own on leading axes."""

    centring: Centring
    sums: PooledSums
    minima: PooledMinima
    likeness: NoiseEvidence
    flags: Flags
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # of one draw

    def with_sums(self, **sums: Any) -> "SufficientStatistics":
        return dataclasses.replace(self, sums=self.sums._replace(**sums))

    def with_cycles(self, method: str, cycles: CycleSums) -> "SufficientStatistics":
        minima = self.minima._replace(method=self.minima.method * 0 + METHOD_CODES.get(method, 0))
        return dataclasses.replace(self, minima=minima).with_sums(cycles=cycles)

    def flagged(self, status: Status, condition: Bool[Any, "..."]) -> "SufficientStatistics":
        return dataclasses.replace(self, flags=gravest(self.flags, flag(status, condition)))

    def estimates(self, batch: tuple[int, ...]) -> Estimate:
        """The lanes' estimates, on these leading axes."""
        numbers = conclude(self)
        matrix = numbers.pop("covariance")
        numbers = {name: x.T.reshape(batch + self.shape) for name, x in numbers.items()}
        covariance = None if matrix is None else _lanes_first(matrix, batch)[..., 0]
        return Estimate(**numbers, covariance=covariance, _statistics=self.on_axes(batch))

    def on_axes(self, batch: tuple[int, ...]) -> "SufficientStatistics":
        """With the lanes as these leading axes, as an `Estimate` keeps them."""
        return jax.tree.map(lambda x: _lanes_first(x, batch), self) if batch else self

    # The rest serves an `Estimate`, whose statistics have these leading axes and a single lane.

    @property
    def batch(self) -> tuple[int, ...]:
        return self.flags.shape[:-2]

    def in_lanes(self) -> "SufficientStatistics":
        """With the chains in lanes, and the first leading axis running fastest."""
        rank, size = len(self.batch), math.prod(self.batch)

        def one(x: Array) -> Array:
            rest = range(rank, x.ndim - 1)
            x = x[..., 0].transpose(*rest, *range(1, rank), *range(min(rank, 1)))
            return x.reshape(*x.shape[: len(rest)], size)

        return jax.tree.map(one, self)

    @numpy_unless_traced
    def pooled(self) -> Estimate:
        """The estimate of the independent chains on the first axis."""
        (size, *rest), lanes = self.batch, self.in_lanes()
        centring = common_centring(lanes.centring, lanes.sums.moments, size)
        at_once = size if is_traced(self) else max(_POOLED_AT_ONCE * size // self.flags.size, 1)
        sums, noises, used = None, [], used_blocks(lanes.sums.blocks.d)
        for first in range(0, size, at_once):
            places = np.arange(first, min(first + at_once, size))
            group = jax.tree.map(
                operator.itemgetter(np.s_[first : first + at_once]), self
            ).in_lanes()
            group = group.with_sums(blocks=group.sums.blocks[:used])
            own = group._added_up(centring, places, size)
            sums = own if sums is None else add_trees(sums, own)
            noises.append(
                noise_of(
                    group.likeness,
                    group.sums.blocks,
                    group.sums.moments,
                    group.sums.chains,
                    len(places),
                )
            )
        minima = jax.tree.map(lambda x: grouped(x, size).min(-1), lanes.minima)
        flags = grouped(lanes.flags, size).max(-1)
        likeness = compare_noise(lanes.likeness, noises, size)
        pools = SufficientStatistics(centring, sums, minima, likeness, flags, self.shape)  # type: ignore[arg-type]
        return pools.estimates((*rest,))

    def _added_up(
        self, centring: Centring, places: Int[np.ndarray, " chain"], size: int
    ) -> PooledSums:
        """The lanes' sums in the centring of their pools of `size`, where they have `places`."""
        sums, count = self.sums, len(places)
        sums = sums._replace(parts=choose(sums.chains == 1, PartSums.of(sums.blocks), sums.parts))
        each = jax.tree.map(lambda part: part.repeat(count, -1), centring)
        sums = recentre(sums, choose(sums.moments.dd > 0, self.centring, each), each)
        if size >= BLOCKS // 2 and (is_traced(sums.whole_chains) or sums.whole_chains.any()):
            # Whole cycles all begin and end alike, so blocks of the same place are no fair sample.
            lanes = size * np.arange(centring.tick.size)[:, None] + places
            slots = np.arange(BLOCKS)[:, None, None] == lanes.ravel() % BLOCKS
            totals = Sum(sums.moments.xd, sums.moments.dd) * slots
            sums = sums._replace(
                blocks=choose(sums.whole_chains > 0, totals, _all_blocks(sums.blocks))
            )
        sums = jax.tree.map(lambda x: grouped(x, count).sum(-1, dtype=x.dtype), sums)
        return sums._replace(blocks=_all_blocks(sums.blocks))

    def columns(self, chosen: Int[np.ndarray, "*shape"]) -> "SufficientStatistics":
        """The statistics of some columns, in the shape of `chosen`."""

        def take(node: Any) -> Any:
            if isinstance(node, Form) and node.full:
                node = dataclasses.replace(node, xx=node.xx[..., chosen.ravel(), :, :])
            return jax.tree.map(lambda x: x[..., chosen.ravel(), :] if x.shape[-2] > 1 else x, node)

        return dataclasses.replace(map_sums(take, self), shape=chosen.shape)

    def spectral_error(self, gradient: Float[Array, " column"]) -> Float[Array, ""]:
        """The standard error by `Spectral` of gradient · mean, for one chain with full forms."""
        xp = namespace(self, gradient)
        u = xp.where(gradient[:, None] == 0, 0, gradient[:, None] * self.centring.unit)
        scale = abs(u).max()
        u = u / scale

        def project(form: Form) -> Form:
            squares = u * (u[:, None] if form.full else u)
            terms = xp.where(squares == 0, 0, form.xx * squares)  # An unused column may be NaN.
            return Form(terms.sum((-3, -2))[..., None, :] if form.full else terms, None, form.dd)

        sums = transform(self.sums, mean_offset(self.sums.moments))
        forms = jax.tree.map(project, sums.spectral, is_leaf=lambda node: isinstance(node, Form))
        forms = map_sums(lambda form: Form(form.xx, form.xx, form.dd), forms)
        total = forms.spread(sums.draws, sums.chains).total
        return (2 * scale * xp.sqrt(total) / sums.moments.dd)[0, 0]

    @numpy_unless_traced
    def tavc_change(self, mean: Float[Array, "*batch column 1"]) -> Array:
        """How a regenerative V changes when the values are centred at `mean`."""
        assert self.sums.cycles is not None
        (half_shift, unit, tick), moments, form = (
            self.centring,
            self.sums.moments,
            self.sums.cycles.form,
        )
        own = mean_offset(moments)
        # Not in the centring's unit, which for a constant chain is the least number that there is.
        gap = (mean / 2 - half_shift) - unit * own
        slope = gap * (form.dd / moments.dd) - 2 * ((form.xd - own * form.dd) / moments.dd) * unit
        return 4 * gap * slope * tick


def _all_blocks(blocks: Sum) -> Sum:
    return blocks.map(lambda x: padded(x, BLOCKS, axis=0))


def _lanes_first(x: Array, batch: tuple[int, ...]) -> Array:
    if not batch:
        return x
    if x.shape[-1] != (lanes := math.prod(batch)):  # They share it.
        x = namespace(x).broadcast_to(x, (*x.shape[:-1], lanes))
    return x.transpose(x.ndim - 1, *range(x.ndim - 1)).reshape(*batch, *x.shape[:-1], 1)


def describe_chains(
    centring: Centring,
    moments: Form,
    draws: tuple[UInt32[Array, "1 lane"], PerLane],
    changes: Columns,
    blocks: Any,
    flags: Flags,
    shape: tuple[int, ...],
    *,
    half_first: Columns | None = None,
    burn_in: Any = 0.0,
    whole_cycles: bool = False,
    heavy_tail: Any = False,
    sampler: SamplerSums | None = None,
    seeds: UInt32[Array, "4 lane"] | None = None,
) -> SufficientStatistics:
    """What is known of each chain before any method speaks.

    `burn_in` is infinite for a chain with no start-up bias.
    """
    xp = namespace(moments, burn_in, heavy_tail)
    # What is the same in every lane is kept once.
    whole, zero = Sum(moments.xd, moments.dd), xp.zeros_like(moments.dd[..., :1])
    one, offset, frozen = zero + 1, mean_offset(moments), moments.xx == 0
    burn_in = (one * burn_in).astype(one.dtype)
    first = offset if half_first is None else (half_first - centring.half_shift) / centring.unit
    nothing = Sum(xp.zeros_like(offset[..., :1]), zero)
    sums = PooledSums(
        moments,
        pair(whole, whole, False),
        Form(offset * moments.xd, moments.xd, moments.dd, power=1),
        Form(first * first, first, one, power=0),
        blocks,
        *draws,
        chains=one,
        cold_chains=one * xp.isfinite(burn_in),
        whole_chains=one * whole_cycles,
        heavy_chains=(nothing.x + heavy_tail).astype(one.dtype),
        sampler=SamplerSums.empty(zero) if sampler is None else sampler,
        parts=PartSums.empty(nothing),
    )
    half_mean = centring.half_mean(moments)
    minima = PooledMinima(
        burn_in,
        xp.where(frozen, 1, changes / draws[1]),
        xp.where(frozen, -draws[1], 0),
        half_mean,
        -half_mean,
        zero.astype(np.int32) + METHOD_CODES["Spectral"],
    )
    return SufficientStatistics(centring, sums, minima, lone_chains(nothing, seeds), flags, shape)
