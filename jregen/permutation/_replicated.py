"""An interval from independent replications, by linearising the pooled estimate."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jregen._validation import is_traced, require
from jregen._xla import keeping_precision
from jregen.checks._derived import cycle_count_bias
from jregen.checks._precedence import flags_of, gravest, status_of
from jregen.checks._status import Status
from jregen.results._estimate import Estimate
from jregen.results._intervals import critical_value
from jregen.results._per_cycle import CycleMean, Hitting, pool_quietly
from jregen.results._result import AbstractResult, raise_faults, report

Columns = Float[np.ndarray, "*column"]
Result = Estimate | CycleMean | Hitting


class Replicated(AbstractResult):
    """An estimate with the standard error that its replications show.

    Attributes:
        value: The estimate from all of them together.
        standard_error: It is infinite if they give no error bar, as when a set was never hit.
        replications: How many there are. The interval has one degree of freedom fewer.
        status: A `Status` code.
    """

    value: Columns
    standard_error: Columns
    replications: int
    status: Int[np.ndarray, "*column"]  # type: ignore[assignment]

    def interval(self, level: float = 0.95) -> tuple[Columns, Columns]:
        """The confidence interval (low, high): value ± t × standard error."""
        reach = critical_value(np.float64(self.replications - 1), level) * self.standard_error
        centre = np.where(np.isinf(self.value), 0, self.value)
        return centre - reach, centre + reach

    def __repr__(self) -> str:
        low, high = self.interval()
        numbers = (self.value, self.standard_error, low, high)
        value, error, *ends = (np.array2string(x, formatter=_FORMAT) for x in numbers)
        head = f"{value} from {self.replications:,} replications, standard error {error}"
        return f"{head}; 95% interval {ends[0]} to {ends[1]}\n{self.message()}".strip()

    def _axes(self) -> list[str]:
        return ["column"]


_FORMAT: Any = {"float_kind": "{:.6g}".format}


class _Linear(NamedTuple):
    """An estimate whose error is about the sum of independent terms."""

    value: Columns
    terms: Float[np.ndarray, "replication *column"]
    status: Int[np.ndarray, "*column"]
    replications: int


def replicated(
    results: Result | Sequence[Result], *, over: CycleMean | Sequence[CycleMean] | None = None
) -> Replicated:
    """Pool independent replications, and give an interval from their spread.

    The value is that of `pool()`: σ² for an `Estimate`, and the ratio of the pooled ξ and γ for a
    `Hitting`. Unlike a mean of ratios, its bias shrinks as replications are added, provided that
    each has a fixed number of cycles. The standard error is by the delta method. It cannot run
    under `jit` or `vmap`.

    Args:
        results: A result with a leading axis of two or more chains, or a list of single results.
        over: A denominator, such as γ from another run when `results` is ξ. The two may differ in
            replications and cycles. Replications of the same index may be dependent.

    Raises:
        ValueError: For anything but replications of one kind of result.
    """
    result = replicate_quietly(results, over)
    report(result)
    return result


def replicate_quietly(results: Any, over: Any = None) -> Replicated:
    """`replicated` without its warnings."""
    top = _stacked("results", results)
    with np.errstate(divide="ignore", invalid="ignore"):
        if over is None:
            linear = _linearise(top)
        else:
            bottom = _stacked("over", over)
            require(
                isinstance(top, CycleMean) and isinstance(bottom, CycleMean),
                "A ratio needs two CycleMean results. Of a Hitting, take .reward or .chance.",
            )
            require(bottom.value.ndim == 1, "over must have one value per replication.")
            linear = _ratio(_linearise(top), _linearise(bottom))
        error = np.hypot.reduce(linear.terms, axis=0)
    blind = ~np.isfinite(error) | ((error == 0) & (linear.status != Status.OK))
    value, error = np.asarray(linear.value), np.where(blind, np.inf, error)
    return Replicated(
        value=value,
        standard_error=error,
        replications=linear.replications,
        status=np.asarray(linear.status),
    )


def _stacked(name: str, results: Any) -> Any:
    require(not is_traced(results), "replicated cannot run under jit or vmap: call it outside.")
    parts = list(results) if isinstance(results, list | tuple) else [results]
    require(
        len(parts) > 0 and all(isinstance(part, Result) for part in parts),
        f"{name} must be an Estimate, a CycleMean or a Hitting, or a list of one of these.",
    )
    if isinstance(results, list | tuple):
        layouts = [jax.tree.flatten(jax.tree.map(lambda x: str(x.shape), one)) for one in parts]
        require(
            all(layout == layouts[0] for layout in layouts),
            f"The {name} differ in kind or shape. They must come from the same method.",
        )
        results = jax.tree.map(lambda *leaves: np.stack(leaves), *parts)
    require(
        results._batch_rank == 1 and len(results.status) > 1,
        f"{name} must have one axis of two or more replications: simulate with chains=30, say.",
    )
    raise_faults(results)
    return jax.device_get(results)


def _linearise(result: Result) -> _Linear:
    if isinstance(result, Hitting):
        return _ratio(_linearise(result.reward), _linearise(result.chance))
    if isinstance(result, Estimate):
        return _linearise_tavc(result)
    pooled: Any = jax.device_get(keeping_precision(result, lambda: pool_quietly(result)))
    return _weighted(pooled.value, result.value, result.cycles, pooled.status)


def _linearise_tavc(result: Estimate) -> _Linear:
    """σ² moves with the mean that it is centred at, so the error of the mean enters too."""
    pooled = result._pooled()
    mean, step = pooled.mean, np.sqrt(pooled.variance)
    above, below = (np.asarray(pooled.tavc_at(mean + sign * step)) for sign in (1, -1))
    slope = np.where(step > 0, (above - below) / (2 * step), 0)
    own = np.asarray(result.tavc_at(mean)) + slope * (result.mean - mean)
    counts = np.asarray(result.regenerations)
    biased = cycle_count_bias(counts, pooled.dof / len(counts))  # type: ignore[arg-type]
    status = np.where(biased & pooled.reliable, Status.STARTUP_BIAS, pooled.status)
    return _weighted(pooled.tavc, own, result.time, status)


def _weighted(value: Any, own: Any, sizes: Any, status: Any) -> _Linear:
    """The terms of a weighted mean, scaled so that their squares sum to its variance."""
    count = len(sizes)
    shares = np.reshape(sizes / np.sum(sizes), (count, *[1] * np.ndim(value)))
    own = np.where(shares > 0, own, 0).astype(np.float64)
    terms = shares * (own - (shares * own).sum(0)) * np.sqrt(count / (count - 1))
    return _Linear(value, terms, status, count)


def _ratio(top: _Linear, bottom: _Linear) -> _Linear:
    value = top.value / bottom.value
    terms = np.zeros((max(len(top.terms), len(bottom.terms)), *np.shape(value)))
    terms[: len(top.terms)] += top.terms
    terms[: len(bottom.terms)] -= np.multiply.outer(bottom.terms, value)
    status: Any = status_of(gravest(flags_of(top.status), flags_of(bottom.status)))
    return _Linear(value, terms / bottom.value, status, min(top.replications, bottom.replications))
