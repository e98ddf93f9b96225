"""What a finished run leaves behind: all that is needed to judge it, or to pool it."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple, Protocol

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jregen._xla import namespace, numpy_unless_traced
from jregen.checks._precedence import Flags, flag, gravest
from jregen.checks._shared_randomness import NoiseEvidence
from jregen.checks._status import Status
from jregen.checks._variance import RunEvidence, TotalVariance
from jregen.random._words import Word
from jregen.sums._centring import Centring, mean_offset
from jregen.sums._forms import Form, PerLane, map_sums
from jregen.sums._pooling import BetweenChains, ChainExtremes, RunFacts, RunSums
from jregen.sums._quadratic import CycleSums


class Estimator(Protocol):
    """What a result asks of its method. `methods.AbstractEstimator` says what each part means."""

    _uses_cycles: ClassVar[bool]
    _fewest_draws: ClassVar[int]

    @property
    def _name(self) -> str: ...

    def _candidates(self, sums: Any) -> tuple["Candidate", ...]: ...

    def variance(self, sums: Any, run: RunEvidence) -> TotalVariance: ...


class Candidate(NamedTuple):
    """An estimator that a column's σ² may come from, with its sums and the reason for using it."""

    method: Estimator
    sums: PyTree
    reason: str


class PoolSums(NamedTuple):
    """What a pool keeps to compare its chains. Pooling builds it, so a lone chain has none."""

    between: BetweenChains
    extremes: ChainExtremes
    noise: NoiseEvidence


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SufficientStatistics:
    """Finished chains or pools, one in each lane. An `Estimate` keeps its own on leading axes."""

    centring: Centring
    sums: RunSums
    burn_in: PerLane  # the least of any chain
    seed: Word  # of the first chain if all are live, and else 0
    flags: Flags
    pool: PoolSums | None
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # of one draw
    method: Estimator = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of_chains(
        centring: Centring, sums: RunSums, flags: Flags, shape: tuple[int, ...], facts: RunFacts
    ) -> "SufficientStatistics":
        """One chain in each lane, with no method yet."""
        one = sums.chains
        seeds = namespace(one).zeros((2, 1), np.uint32) if facts.seeds is None else facts.seeds
        return SufficientStatistics(
            centring=centring,
            sums=sums,
            burn_in=(one * facts.burn_in).astype(one.dtype),
            seed=Word(seeds[:1], seeds[1:2]),
            flags=flags,
            pool=None,
            shape=shape,
            method=None,  # type: ignore[arg-type]
        )

    def estimated_by(self, method: Estimator, sums: PyTree) -> "SufficientStatistics":
        """With this method and its sums. Its arrays, which may be traced, are not kept."""
        settings = eqx.filter(method, eqx.is_array, inverse=True)
        return dataclasses.replace(self.with_sums(own=sums), method=settings)

    def with_sums(self, **sums: Any) -> "SufficientStatistics":
        return dataclasses.replace(self, sums=self.sums._replace(**sums))

    def flagged(self, status: Status, condition: Bool[Any, "..."]) -> "SufficientStatistics":
        return dataclasses.replace(self, flags=gravest(self.flags, flag(status, condition)))

    @property
    def candidates(self) -> tuple[Candidate, ...]:
        return self.method._candidates(self.sums.own)

    @property
    def cycles(self) -> CycleSums | None:
        """The sums of the candidate that uses cycles, if one does."""
        return next((x.sums for x in self.candidates if x.method._uses_cycles), None)

    def on_axes(self, batch: tuple[int, ...]) -> "SufficientStatistics":
        """With the lanes as these leading axes, as an `Estimate` keeps them."""
        return jax.tree.map(lambda x: lanes_first(x, batch), self) if batch else self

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

    def columns(self, chosen: Int[np.ndarray, "*shape"]) -> "SufficientStatistics":
        """The statistics of some columns, in the shape of `chosen`."""

        def take(node: Any) -> Any:
            if isinstance(node, Form) and node.full:
                node = dataclasses.replace(node, xx=node.xx[..., chosen.ravel(), :, :])
            return jax.tree.map(lambda x: x[..., chosen.ravel(), :] if x.shape[-2] > 1 else x, node)

        return dataclasses.replace(map_sums(take, self), shape=chosen.shape)

    @numpy_unless_traced
    def tavc_change(self, mean: Float[Array, "*batch column 1"]) -> Array:
        """How the V of the cycles changes when the values are centred at `mean`."""
        assert self.cycles is not None
        centring, moments, form = self.centring, self.sums.moments, self.cycles.form
        own, time = mean_offset(moments), moments.dd
        # Not in the centring's unit, which for a constant chain is the least number that there is.
        gap = (mean / 2 - centring.half_shift) - centring.unit * own
        slope = gap * (form.dd / time) - 2 * ((form.xd - own * form.dd) / time) * centring.unit
        return 4 * gap * slope * centring.tick


def lanes_first(x: Array, batch: tuple[int, ...]) -> Array:
    """The lanes as these leading axes, with a single lane left behind."""
    if not batch:
        return x
    if x.shape[-1] != (lanes := math.prod(batch)):  # They share it.
        x = namespace(x).broadcast_to(x, (*x.shape[:-1], lanes))
    return x.transpose(x.ndim - 1, *range(x.ndim - 1)).reshape(*batch, *x.shape[:-1], 1)
