"""From independent replications to a mean with its error bar."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jregen._validation import is_traced
from jregen._xla import jit_unoptimised, under_transformation
from jregen.checks._derived import few_replications, wrong_mean
from jregen.checks._precedence import flag, flags_fault, gravest, status_of
from jregen.checks._precision import out_of_range, rounds_away
from jregen.checks._status import Status
from jregen.results._intervals import critical_value
from jregen.results._result import AbstractResult
from jregen.transient._total import ReplicationSums

Numbers = Float[Array, "*column"]


class HorizonEstimate(AbstractResult):
    """A finite-horizon expectation with its error bar, per column if the values are vectors.

    Attributes:
        mean: The estimate.
        mcse: Its standard error. It is infinite if all replications gave the same result.
        variance: The variance of one replication.
        draws: The mean number of states that a replication visited; a coupling visits pairs.
        unfinished: How many replications were cut off by `max_steps`. They still count.
        status: A `Status` code.
        replications: How many there were.
    """

    mean: Numbers
    mcse: Numbers
    variance: Numbers
    draws: Float[Array, ""]
    unfinished: Int[Array, ""]
    status: Int[Array, "*column"]
    replications: int = eqx.field(static=True)

    def interval(self, level: float = 0.95) -> tuple[Numbers, Numbers]:
        """The confidence interval (low, high): mean ± t × mcse."""
        xp = jnp if under_transformation((self, level)) else np
        mean, freedom = xp.asarray(self.mean), xp.asarray(self.replications - 1, self.mean.dtype)
        reach = critical_value(freedom, level) * xp.asarray(self.mcse)
        return mean - reach, mean + reach

    def __repr__(self) -> str:
        if is_traced(self):
            return eqx.tree_pformat(self)
        mean = np.array2string(np.asarray(self.mean), precision=6)
        mcse = np.array2string(np.asarray(self.mcse), formatter={"float": "{:.3g}".format})
        title = f"{mean} with standard error {mcse}, from {self.replications:,} replications"
        return "\n".join(filter(None, [title, self.message()]))

    def _axes(self) -> list[str]:
        return ["run"] * self.draws.ndim + ["column"]


class _Sample(NamedTuple):
    mean: Numbers
    deviation: Numbers
    effective: Numbers  # (Σ d²)² / Σ d⁴: about how many replications carry the variance


@jit_unoptimised
def summarise(totals: ReplicationSums, offset: Float[ArrayLike, "*column"]) -> HorizonEstimate:
    """Average the replications, add the part that is known exactly, and judge the result."""
    count = len(totals.sums)
    sums = totals.sums.reshape(count, 2, *jnp.shape(offset))
    result, control = _describe(sums[:, 0]), _describe(sums[:, 1])
    rounding = 100 * jnp.finfo(sums.dtype).eps * jnp.abs(offset) * totals.draws.mean()
    error = control.deviation / count**0.5
    mean, variance, varies = result.mean + offset, result.deviation**2, result.effective > 0
    mcse = jnp.where(varies, result.deviation / count**0.5, jnp.inf)
    flags = gravest(
        flag(Status.LOW_PRECISION, rounds_away(mean, mcse) | (varies & out_of_range(variance))),
        totals.flags.max(0),
        flag(Status.FEW_REPLICATIONS, few_replications(result.effective)),
        flag(Status.WRONG_MEAN, wrong_mean(control.mean, error, rounding, control.effective)),
    )

    def known(number: Array) -> Array:
        return jnp.where(flags_fault(flags), jnp.nan, number)

    return HorizonEstimate(
        mean=known(mean),
        mcse=known(mcse),
        variance=known(variance),
        draws=totals.draws.mean(),
        unfinished=jnp.sum(totals.flags == flag(Status.UNFINISHED_CYCLE, True)),
        status=status_of(flags),
        replications=count,
    )


def _describe(sample: Float[Array, "replication *column"]) -> _Sample:
    # Differences from one replication keep a constant exact, and scaling keeps d⁴ in range.
    gaps = sample - sample[0]
    shift = gaps.mean(0)
    unit = jnp.abs(gaps - shift).max(0)
    squares = ((gaps - shift) / jnp.where(unit > 0, unit, 1)) ** 2
    effective = squares.sum(0) ** 2 / jnp.maximum((squares**2).sum(0), 1)
    deviation = unit * jnp.sqrt(squares.sum(0) / (len(sample) - 1))
    return _Sample(sample[0] + shift, deviation, effective)
