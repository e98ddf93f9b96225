"""Results that are averages over cycles. Their intervals come from independent replications."""

import abc
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jregen._xla import jit_unoptimised, keeping_precision, namespace
from jregen.checks._derived import cycle_count_bias, few_hits
from jregen.checks._precedence import flag, flags_fault, gravest, status_of
from jregen.checks._status import Status
from jregen.results._axes import chains_first, indexed
from jregen.results._result import AbstractResult, raise_faults, report

Numbers = Float[Array, "*chain_and_column"]


class AbstractCycleResult(AbstractResult):
    """A result with one `value` per chain, and per column if the rewards are vectors."""

    @abc.abstractmethod
    def _pooled(self) -> Self:
        """The result of all the chains on the leading axis, which must be the only one."""

    @property
    @abc.abstractmethod
    def _batch_rank(self) -> int: ...

    def pool(self, axis: int = 0) -> Self:
        """Combine the independent chains on one leading axis, weighting each by its cycles."""
        chains = chains_first(self, axis, self._batch_rank)
        raise_faults(self)
        pooled: Any = keeping_precision(chains, lambda: pool_quietly(chains))
        report(pooled)
        return pooled

    def __getitem__(self, index: Any) -> Self:
        return indexed(self, index, self.status.shape[: self._batch_rank])

    __iter__ = None

    def _axes(self) -> list[str]:
        return ["chain"] * self._batch_rank + ["column"]


class CycleMean(AbstractCycleResult):
    """An estimate of the mean of some quantity of one cycle.

    Attributes:
        value: The estimate; NaN if there is no complete cycle, or for bad input under `jit`.
        cycles: The number of complete cycles.
        status: A `Status` code.
    """

    value: Numbers
    cycles: Float[Array, "*chain"]
    status: Int[Array, "*chain_and_column"]
    _hits: Float[Array, "*chain"]  # the pieces that a chance rests on; infinite for other means
    _flags: Int[Array, "*chain_and_column"]

    @property
    def _batch_rank(self) -> int:
        return self.cycles.ndim

    def _pooled(self) -> "CycleMean":
        cycles = self.cycles.reshape(-1, *[1] * (self.value.ndim - 1))
        total = jnp.where(cycles > 0, self.value * cycles, 0).sum(0)
        biased = flag(Status.STARTUP_BIAS, cycle_count_bias(self.cycles, self.cycles.mean()))
        flags = gravest(self._flags.max(0), biased)
        return cycle_mean(total, self.cycles.sum(), flags, self._hits.sum())


class Hitting(AbstractCycleResult):
    """An estimate of the expected reward from a regeneration until a set is hit.

    Attributes:
        value: The ratio ξ / γ. It is infinite if the set was never hit.
        reward: ξ, the mean reward of a cycle up to the hit or to its end.
        chance: γ, the chance that a cycle hits the set.
        status: A `Status` code.
    """

    value: Numbers
    reward: CycleMean
    chance: CycleMean
    status: Int[Array, "*chain_and_column"]

    @property
    def cycles(self) -> Float[Array, "*chain"]:
        """The number of complete cycles."""
        return self.chance.cycles

    @property
    def _batch_rank(self) -> int:
        return self.cycles.ndim

    def _pooled(self) -> "Hitting":
        return hitting(self.reward._pooled(), self.chance._pooled())


def cycle_mean(
    total: Numbers,
    cycles: Float[Array, "*chain"],
    flags: Int[Array, "*chain_and_column"],
    hits: Float[Array, "*chain"] | None = None,
) -> CycleMean:
    """The result of some chains, or of one pool."""
    xp = namespace(total)
    hits = xp.full_like(cycles, jnp.inf) if hits is None else hits
    flags = gravest(flags, flag(Status.BAD_VALUES, ~flags_fault(flags) & ~xp.isfinite(total)))
    status = status_of(gravest(flags.T, flag(Status.FEW_HITS, few_hits(hits)))).T
    value = xp.where(flags_fault(flags), jnp.nan, (total.T / cycles).T)
    return CycleMean(value, cycles, status, hits, flags)


def hitting(reward: CycleMean, chance: CycleMean) -> Hitting:
    """The ratio for some chains, or for one pool."""
    few = flag(Status.FEW_HITS, few_hits(chance._hits))
    status = status_of(gravest(reward._flags.T, chance._flags, few)).T
    value = (reward.value.T / chance.value).T
    return Hitting(value=value, reward=reward, chance=chance, status=status)


@jit_unoptimised
def pool_quietly(result: AbstractCycleResult) -> AbstractCycleResult:
    """`pool` without its errors and warnings."""
    pool = type(result)._pooled
    for _ in range(result._batch_rank - 1):
        pool = jax.vmap(pool, in_axes=1)
    return pool(result)
