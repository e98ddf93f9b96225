"""Quantiles of the stationary law, with error bars."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray

from jregen._validation import parameter, require
from jregen._variables import Variables, split_names
from jregen._warnings import ReliabilityWarning, silencing
from jregen._xla import under_transformation
from jregen.checks._derived import thin_tail
from jregen.checks._status import Status
from jregen.drivers._draws import checked, read_path
from jregen.drivers._estimate import estimate_path
from jregen.methods._defaults import DEFAULT_METHOD, default_method
from jregen.methods._method import AbstractMethod, with_bounds
from jregen.results._axes import indexed
from jregen.results._estimate import Estimate
from jregen.results._intervals import critical_value
from jregen.results._result import report
from jregen.results._stacking import pool
from jregen.results._table import AbstractTable
from jregen.sums._draws import Draws

Numbers = Float[np.ndarray, "*probability_and_column"]

_PER_QUANTILE = ("value", "mcse", "dof", "status", "_columns", "_chances", "_errors")


class _EmpiricalLaw(eqx.Module):
    """The empirical law of each column."""

    ordered: Float[np.ndarray, "n column"]
    shares: Float[np.ndarray, "n column"]  # of the time, at or below each value

    def inverse(self, columns: Int[np.ndarray, "*shape"], chances: Any) -> np.ndarray:
        """Each column's least value whose share reaches the chance; infinite outside (0, 1)."""
        pairs = zip(np.ravel(columns), np.ravel(chances), strict=True)
        found = [self.ordered[np.searchsorted(self.shares[:-1, i], x), i] for i, x in pairs]
        inside = np.reshape(found, np.shape(chances))
        return np.where(chances <= 0, -np.inf, np.where(chances >= 1, np.inf, inside))


class QuantileEstimate(AbstractTable):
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
    _law: _EmpiricalLaw
    _columns: Int[np.ndarray, "*probability_and_column"]  # of the law
    _chances: Numbers
    _errors: Numbers  # of the share of time at or below the value
    _probability_axes: int = eqx.field(static=True)
    _variables: Variables | None = eqx.field(static=True, default=None, kw_only=True)

    def interval(self, level: float = 0.95) -> tuple[Numbers, Numbers]:
        """The confidence interval (low, high). Its ends are draws, and it is not symmetric."""
        reach = critical_value(self.dof - 1, level) * self._errors
        low, high = (self._law.inverse(self._columns, self._chances + x * reach) for x in (-1, 1))
        return low, high

    def _numbers(self) -> dict[str, Any]:
        low, high = self.interval()
        numbers = {"value": self.value, "low": low, "high": high, "mcse": self.mcse}
        return numbers | {"dof": self.dof, "probability": self._chances}

    def _chain_shape(self) -> tuple[int, ...]:
        """The axes of the probabilities, which come before the named ones as chains would."""
        return self.status.shape[: self._probability_axes]

    def _select(self, columns: Any, variables: Variables) -> "QuantileEstimate":
        own = {name: self._take(getattr(self, name), columns) for name in _PER_QUANTILE}
        return dataclasses.replace(self, **own, _variables=variables)

    def _at(self, index: Any) -> "QuantileEstimate":
        own = indexed({x: getattr(self, x) for x in _PER_QUANTILE}, index, self._chain_shape())
        axes = self._probability_axes + own["status"].ndim - self.status.ndim
        return dataclasses.replace(self, **own, _probability_axes=axes)

    def _axes(self) -> list[str]:
        return ["index"] * self._probability_axes + ["column"] * 2


def quantile(
    values: Any,
    weights: Any = None,
    probability: Float[ArrayLike, "*probability"] = 0.5,
    method: AbstractMethod = DEFAULT_METHOD,
    *,
    key: PRNGKeyArray | None = None,
    atoms: Any = None,
    durations: Any = None,
    chains: bool = False,
    bounded: bool = True,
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
    method = with_bounds(default_method(method, weights), bounded)
    paths, variables = _read_chains(given) if chains else _read_one(*given)
    paths = [checked(path, bounded) for path in paths]
    law, shape = _empirical_law(paths), chances.shape + paths[0].values.shape[1:]
    wanted = np.repeat(chances.reshape(-1, 1), law.ordered.shape[1], axis=1)
    columns = np.broadcast_to(np.arange(wanted.shape[1]), wanted.shape)
    cuts = law.inverse(columns, wanted)
    below = _share_below(paths, cuts, method, key)
    errors, dof = (np.asarray(x, np.float64).reshape(cuts.shape) for x in (below.mcse, below.dof))
    status = np.asarray(below.status).reshape(cuts.shape)
    # Independent draws would give this error with so many of them beyond the quantile.
    beyond = np.minimum(wanted, 1 - wanted) * wanted * (1 - wanted) / errors**2
    at_top = (status == Status.CONSTANT) & (law.ordered[0] < law.ordered[-1])
    is_explained = np.isin(status, (Status.OK, Status.ONE_EXCURSION, Status.LOPSIDED))
    thin = at_top | (is_explained & thin_tail(beyond))
    numbers = {"value": cuts, "mcse": errors, "dof": dof}
    numbers |= {"_columns": columns, "_chances": wanted, "_errors": errors}
    numbers["status"] = np.where(thin, Status.THIN_TAIL, status)
    shaped = {name: x.reshape(shape) for name, x in numbers.items()}
    result = QuantileEstimate(
        **shaped, _law=law, _probability_axes=chances.ndim, _variables=variables
    )
    (low, high), t = result.interval(), critical_value(result.dof - 1, 0.95)
    result = dataclasses.replace(result, mcse=(high - low) / (2 * np.where(t < np.inf, t, 1)))
    report(result)
    return result


def _read_one(values: Any, *rest: Any) -> tuple[list[Draws], Variables | None]:
    values, variables = split_names(values)
    return [read_path(values, *rest, any_width=bool(variables))], variables


def _read_chains(given: tuple) -> tuple[list[Draws], Variables | None]:
    values, variables = split_names(given[0], 2)
    given = (values, *given[1:])
    counts = {len(part) if hasattr(part, "__len__") else 0 for part in given if part is not None}
    require(
        len(counts) == 1 and 0 not in counts,
        "With chains=True, values, weights, atoms and durations need one entry for each chain.",
    )
    each = [_read_one(*(x if x is None else x[i] for x in given)) for i in range(min(counts))]
    layouts = {(paths[0].values.shape[1:], own) for paths, own in each}
    require(len(layouts) == 1, "Chains need the same columns.")
    return [paths[0] for paths, _ in each], variables or each[0][1]


def _empirical_law(paths: list[Draws]) -> _EmpiricalLaw:
    table = np.concatenate([path.values.reshape(len(path.values), -1) for path in paths])
    time = np.ones(len(table))
    if paths[0].durations is not None:
        time = np.concatenate([np.asarray(path.durations, np.float64) for path in paths])
        require(time.any(), "Durations must not all be zero.")
    order = np.argsort(table, axis=0)
    elapsed = time[order].cumsum(0)
    return _EmpiricalLaw(np.take_along_axis(table, order, 0), elapsed / elapsed[-1])


def _share_below(
    paths: list[Draws], cuts: np.ndarray, method: AbstractMethod, key: Any
) -> Estimate:
    """The estimate of the share of time at or below each cut."""

    def one(index: int, path: Draws) -> Estimate:
        below = path.values.reshape(len(path.values), 1, -1) <= cuts
        below = below.reshape(len(below), -1).astype(path.values.dtype)
        return estimate_path(path._replace(values=below), method, key, index)

    with silencing(ReliabilityWarning):
        parts = [one(index, path) for index, path in enumerate(paths)]
        require(isinstance(parts[0], Estimate), f"{type(method).__name__} gives no interval.")
        return parts[0] if len(parts) == 1 else pool(parts)
