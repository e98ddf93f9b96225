"""The result of estimating a mean and its time-average variance constant."""

from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jregen._checks import is_traced
from jregen._compile import compiled, keeping_precision, under_transformation
from jregen.results.base import AbstractResult, raise_faults, report
from jregen.results.conclusion import conclude
from jregen.results.forms import mean_offset, transform
from jregen.results.pooling import pool_records
from jregen.results.record import Count, Record
from jregen.results.student import critical_value
from jregen.results.table import tabulate

Numbers = Float[Array, "*chain_and_column"]


class Estimate(AbstractResult):
    """A steady-state mean with its error bar.

    The attributes have one entry per chain, if there are several, and per column, if the values
    are vectors. Bad input under `jit` or `vmap` makes the numbers NaN.

    Attributes:
        mean: The average of the values, weighted by the durations.
        tavc: The estimate V of σ², the limit of time × Var(mean).
        mcse: The standard error of the mean, sqrt(V / ((1 − κ) time)), where κ is the share of V
            that centring at the sample mean removes. It is infinite if the path cannot tell.
        ess: The effective sample size, 1 + variance / mcse². It can exceed the number of draws.
        dof: The effective number ν of cycles. The interval has ν − 1 degrees of freedom.
        variance: The variance of one draw.
        status: A `Status` code.
        covariance: The matrix form of V, if the method was given `covariance=True`.
    """

    mean: Numbers
    tavc: Numbers
    mcse: Numbers
    ess: Numbers
    dof: Numbers
    variance: Numbers
    status: Int[Array, "*chain_and_column"]
    covariance: Float[Array, "... column column"] | None
    _record: Record

    @property
    def draws(self) -> Int[Array, "*chain"]:
        """How many draws the mean is taken over."""
        return Count(*(part[..., 0, 0] for part in self._record.sums.draws)).exact()

    @property
    def time(self) -> Float[Array, "*chain"]:
        """The sum of the durations; in discrete time, the number of draws."""
        return (self._record.sums.moments.dd * self._record.frame.tick)[..., 0, 0]

    @property
    def regenerations(self) -> Float[Array, "*chain"]:
        """The sum of the weights that the method used, after any coins, without that of draw 0."""
        return self._record.sums.regenerations[..., 0, 0]

    @property
    def rate(self) -> Float[Array, "*chain"]:
        """Regenerations per draw."""
        return self.regenerations / self._record.sums.draws.rough[..., 0, 0]

    def interval(self, level: float = 0.95) -> tuple[Numbers, Numbers]:
        """The confidence interval (low, high): mean ± t × mcse. It is never of width zero."""
        reach = half_width(self, level)
        xp = jnp if is_traced(reach) else np
        mean = xp.asarray(self.mean)
        return mean - reach, mean + reach

    def tavc_at(self, mean: Float[ArrayLike, "..."]) -> Numbers:
        """V with the values centred at a known mean instead of their own."""
        centre = mean if is_traced(mean) else np.asarray(mean, self.mean.dtype)
        return keeping_precision(self, lambda: _tavc_at(self, centre))  # type: ignore[arg-type]

    def pool(self) -> "Estimate":
        """Combine the independent chains on the leading axis into one estimate."""
        if self._batch_rank == 0:
            raise ValueError("This is one estimate, with no axis of chains to pool.")
        raise_faults(self)
        pooled = keeping_precision(self, lambda: pool_leading_axis(self))
        report(pooled)
        return pooled

    def __repr__(self) -> str:
        return eqx.tree_pformat(self) if under_transformation(self) else tabulate(self)

    @property
    def _batch_rank(self) -> int:
        return self._record.flags.ndim - 2

    def _axes(self) -> list[str]:
        return ["chain"] * self._batch_rank + ["column"]


def pool(estimates: Iterable[Estimate]) -> Estimate:
    """Combine estimates from independent chains, of any lengths, into one.

    The chains' sums are added and centred at the grand mean, so the result is not an average of
    their σ². Its status says if chains disagree, if one is frozen, or if they are so many and so
    short that their start-up bias could exceed the interval. An estimate with a leading axis of
    chains contributes all of them.
    """
    parts = [estimates] if isinstance(estimates, Estimate) else list(estimates)
    if not parts or not all(isinstance(part, Estimate) for part in parts):
        raise ValueError("pool needs a list of one or more Estimate objects.")
    xp = jnp if is_traced(parts) else np

    def flatten(part: Estimate) -> Estimate:
        rank = part._batch_rank
        return jax.tree.map(lambda leaf: xp.reshape(leaf, (-1, *leaf.shape[rank:])), part)

    def layout(part: Estimate) -> Any:
        return jax.tree.structure(part), [leaf.shape[1:] for leaf in jax.tree.leaves(part)]

    parts = [flatten(part) for part in parts]
    for index, part in enumerate(parts):
        if layout(part) != layout(parts[0]):
            raise ValueError(
                f"Estimates 0 and {index} cannot be pooled: they need the same columns, and "
                "methods with the same atoms, lag and covariance setting."
            )
    return jax.tree.map(lambda *leaves: xp.concatenate(leaves), *parts).pool()


def from_record(record: Record) -> Estimate:
    """The estimate of one chain or one pool."""
    numbers = conclude(record)._asdict()
    if record.scalar:
        numbers = {name: x if name == "covariance" else x[0] for name, x in numbers.items()}
    return Estimate(**numbers, _record=record)


def half_width(result: Estimate, level: Float[ArrayLike, ""]) -> Numbers:
    """Half the length of the interval."""
    xp = jnp if under_transformation((result, level)) else np
    mcse = xp.asarray(result.mcse)
    with np.errstate(over="ignore", invalid="ignore"):
        return critical_value(xp.asarray(result.dof) - 1, level) * mcse


def _over_batch(function: Callable[..., Any], rank: int, axis: int) -> Callable[..., Any]:
    for _ in range(rank):
        function = jax.vmap(function, in_axes=axis)
    return function


@compiled
def pool_leading_axis(result: Estimate) -> Estimate:
    """`Estimate.pool` without its errors and warnings."""
    pooled = _over_batch(lambda part: from_record(pool_records(part)), result._batch_rank - 1, 1)
    return pooled(result._record)


@compiled
def _tavc_at(result: Estimate, mean: Array) -> Numbers:
    def one(part: Estimate, centre: Array) -> Array:
        frame, sums = part._record.frame, part._record.sums
        own = mean_offset(sums.moments)
        cross = transform(sums.cross, own)
        # Not in the frame's unit, which for a constant chain is the least number that there is.
        gap = (centre.reshape(-1, 1) / 2 - frame.half_shift) - frame.unit * own
        slope = gap * (cross.dd / sums.moments.dd) - 2 * (cross.xd / sums.moments.dd) * frame.unit
        change = 4 * gap * slope * frame.tick
        return part.tavc + change.reshape(centre.shape)

    return _over_batch(one, result._batch_rank, 0)(
        result, jnp.broadcast_to(mean, result.mean.shape)
    )
