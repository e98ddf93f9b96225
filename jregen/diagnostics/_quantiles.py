"""Quantiles of the stationary law, with error bars."""

import dataclasses
import warnings
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray

from jregen._checks import parameter, require
from jregen._compile import under_transformation
from jregen.diagnostics._table import tabulate
from jregen.drivers.columns import Columns, checked, read_columns
from jregen.drivers.estimate import estimate
from jregen.drivers.selection import DEFAULT_METHOD
from jregen.methods.base import AbstractMethod
from jregen.results.base import AbstractResult, report
from jregen.results.estimate import Estimate, pool
from jregen.results.status import ReliabilityWarning, Status
from jregen.results.student import critical_value

Numbers = Float[np.ndarray, "*probability_and_column"]

_FEWEST_BEYOND = 10


class _Law(eqx.Module):
    """The empirical law of each column."""

    ordered: Float[np.ndarray, "n column"]
    shares: Float[np.ndarray, "n column"]  # of the time, at or below each value

    def inverse(self, chances: Float[np.ndarray, "probability column"]) -> np.ndarray:
        """The least value whose share reaches each chance; infinite outside (0, 1)."""
        columns = zip(self.ordered.T, self.shares.T, chances.T, strict=True)
        found = [x[np.searchsorted(shares[:-1], wanted)] for x, shares, wanted in columns]
        return np.where(chances <= 0, -np.inf, np.where(chances >= 1, np.inf, np.transpose(found)))


class QuantileEstimate(AbstractResult):
    """Quantiles with their error bars, as NumPy arrays. It keeps the sorted draws.

    Attributes:
        value: The least draw with at least the given share of the time at or below it.
        mcse: The length of the 95% interval over twice its t value. It is 0 where the quantile
            sits firmly on a point mass.
        dof: As for `Estimate`.
        status: A `Status` code.
    """

    value: Numbers
    mcse: Numbers
    dof: Numbers
    status: Int[np.ndarray, "*probability_and_column"]  # type: ignore[assignment]
    _law: _Law
    _chances: Float[np.ndarray, "probability column"]
    _errors: Float[np.ndarray, "probability column"]

    def interval(self, level: float = 0.95) -> tuple[Numbers, Numbers]:
        """The confidence interval (low, high). Its ends are draws, and it is not symmetric."""
        reach = critical_value(self.dof - 1, level).reshape(self._errors.shape) * self._errors
        low, high = (self._law.inverse(self._chances + side * reach) for side in (-1, 1))
        return low.reshape(self.value.shape), high.reshape(self.value.shape)

    def __repr__(self) -> str:
        return tabulate(self)

    def _axes(self) -> list[str]:
        return ["index"] * self.status.ndim


def quantile(
    values: Any,
    weights: Any,
    probability: Float[ArrayLike, "*probability"],
    method: AbstractMethod = DEFAULT_METHOD,
    *,
    key: PRNGKeyArray | None = None,
    atoms: Any = None,
    durations: Any = None,
    chains: bool = False,
) -> QuantileEstimate:
    """Estimate quantiles of the stationary law from stored draws.

    The method gives the standard error s of the share of time at or below the sample quantile.
    The interval for probability q is the pair of sample quantiles at q ± t s, which needs no
    estimate of the density. With fewer than ten effective draws beyond the quantile, the status is
    `THIN_TAIL`. It does not run under `jit` or `vmap`. Other arguments are those of `estimate`.

    Args:
        probability: One number or several, strictly between 0 and 1. The results have its shape,
            and then the values' column axis if they have one.
        chains: Whether `values`, `weights`, `atoms` and `durations` each hold several independent
            chains to pool, in a list or on a leading axis. Their lengths may differ.
    """
    given = (values, weights, atoms, durations)
    require(
        not under_transformation((given, probability)), "quantile cannot run under jit or vmap."
    )
    require(isinstance(method, AbstractMethod), f"method must be one method, not {method!r}.")
    chances = parameter("probability", probability)
    require(
        chances.size > 0 and (chances > 0) & (chances < 1),
        f"probability must be strictly between 0 and 1, such as 0.5, but is {probability}.",
    )
    paths = _read_chains(given) if chains else [_read(*given)]
    law, shape = _empirical_law(paths), chances.shape + paths[0].values.shape[1:]
    wanted = np.repeat(chances.reshape(-1, 1), law.ordered.shape[1], axis=1)
    cuts = law.inverse(wanted)
    below = _share_below(paths, cuts, method, key, weights is not None)
    errors, dof = (np.asarray(x, np.float64).reshape(cuts.shape) for x in (below.mcse, below.dof))
    status = np.asarray(below.status).reshape(cuts.shape)
    # Independent draws would give this error with so many of them beyond the quantile.
    beyond = np.minimum(wanted, 1 - wanted) * wanted * (1 - wanted) / errors**2
    at_top = (status == Status.CONSTANT) & (law.ordered[0] < law.ordered[-1])
    thin = at_top | ((status == Status.OK) & (beyond < _FEWEST_BEYOND))
    numbers = {"value": cuts, "mcse": errors, "dof": dof}
    numbers["status"] = np.where(thin, Status.THIN_TAIL, status)
    shaped = {name: x.reshape(shape) for name, x in numbers.items()}
    result = QuantileEstimate(**shaped, _law=law, _chances=wanted, _errors=errors)
    (low, high), t = result.interval(), critical_value(result.dof - 1, 0.95)
    result = dataclasses.replace(result, mcse=(high - low) / (2 * np.where(t < np.inf, t, 1)))
    report(result)
    return result


def _read(*given: Any) -> Columns:
    return checked(read_columns(*given))


def _read_chains(given: tuple) -> list[Columns]:
    counts = {len(part) if hasattr(part, "__len__") else 0 for part in given if part is not None}
    require(
        len(counts) == 1 and 0 not in counts,
        "With chains=True, values, weights, atoms and durations need one entry for each chain.",
    )
    paths = [_read(*(x if x is None else x[index] for x in given)) for index in range(min(counts))]
    require(len({path.values.shape[1:] for path in paths}) == 1, "Chains need the same columns.")
    return paths


def _empirical_law(paths: list[Columns]) -> _Law:
    table = np.concatenate([path.values.reshape(len(path.values), -1) for path in paths])
    time = np.ones(len(table))
    if paths[0].durations is not None:
        time = np.concatenate([np.asarray(path.durations, np.float64) for path in paths])
        require(time.any(), "Durations must not all be zero.")
    order = np.argsort(table, axis=0)
    elapsed = time[order].cumsum(0)
    return _Law(np.take_along_axis(table, order, 0), elapsed / elapsed[-1])


def _share_below(
    paths: list[Columns], cuts: np.ndarray, method: AbstractMethod, key: Any, weighted: bool
) -> Estimate:
    """The estimate of the share of time at or below each cut."""

    def one(index: int, path: Columns) -> Estimate:
        below = path.values.reshape(len(path.values), 1, -1) <= cuts
        below = below.reshape(len(below), -1).astype(path.values.dtype)
        rest = {"atoms": path.atoms, "durations": path.durations, "key": key, "chain": index}
        return estimate(below, path.weights if weighted else None, method, **rest)

    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
        parts = [one(index, path) for index, path in enumerate(paths)]
        require(isinstance(parts[0], Estimate), f"{type(method).__name__} gives no interval.")
        return parts[0] if len(parts) == 1 else pool(parts)
