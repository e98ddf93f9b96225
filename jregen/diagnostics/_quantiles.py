"""Quantiles of the stationary law, with error bars."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jregen._meshes import in_callers_mesh
from jregen._validation import is_traced, parameter, require
from jregen._variables import Variables, split_names
from jregen._warnings import ReliabilityWarning, silencing
from jregen._xla import lenient, namespace, under_transformation
from jregen.checks._derived import thin_tail
from jregen.checks._precedence import flags_fault, flags_of
from jregen.checks._status import Status
from jregen.diagnostics._empirical import EmpiricalLaw, empirical_law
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

Numbers = Float[Array, "*probability_and_column"]

_PER_QUANTILE = ("value", "mcse", "dof", "status", "_columns", "_chances", "_errors")


class QuantileEstimate(AbstractTable):
    """Quantiles with their error bars. It keeps the sorted draws.

    A direct call gives NumPy arrays. The axes that `vmap` adds come first.

    Attributes:
        value: The least draw with at least the given share of the time at or below it.
        mcse: The length of the 95% interval, divided by twice its t value. It is 0 where the
            quantile sits firmly on a point mass.
        dof: As for `Estimate`.
        status: A `Status` code.
    """

    value: Numbers
    mcse: Numbers
    dof: Numbers
    status: Int[Array, "*probability_and_column"]
    _law: EmpiricalLaw
    _columns: Int[Array, "*probability_and_column"]  # of the law
    _chances: Numbers
    _errors: Numbers  # of the share of time at or below the value
    _probability_axes: int = eqx.field(static=True)
    _variables: Variables | None = eqx.field(static=True, default=None, kw_only=True)

    def interval(self, level: float = 0.95) -> tuple[Numbers, Numbers]:
        """The confidence interval (low, high). Its ends are draws, and it is not symmetric."""
        own, xp = self._with_one_law(), jnp if under_transformation((self, level)) else np
        chances, errors, dof = (
            xp.asarray(x, float) for x in (self._chances, self._errors, self.dof)
        )
        reach = critical_value(dof - 1, level) * errors
        low, high = (own._law.inverse(own._columns, chances + x * reach) for x in (-1, 1))
        return low, high

    def _numbers(self) -> dict[str, Any]:
        low, high = self.interval()
        numbers = {"value": self.value, "low": low, "high": high, "mcse": self.mcse}
        return numbers | {"dof": self.dof, "probability": self._chances}

    def _chain_shape(self) -> tuple[int, ...]:
        """Those of `vmap` and of the probabilities come before the named ones, as chains would."""
        return self.status.shape[: len(self._law.batch) + self._probability_axes]

    def _with_one_law(self) -> "QuantileEstimate":
        """With the laws that `vmap` has stacked as the columns of one, which any index keeps."""
        batch, count = self._law.batch, self._law.ordered.shape[-2]
        if not batch:
            return self
        starts = count * np.arange(math.prod(batch), dtype=np.int32)
        starts = starts.reshape(batch + (1,) * (self.status.ndim - len(batch)))
        xp, draws = namespace(self), self._law.ordered.shape[-1]
        return dataclasses.replace(
            self,
            _law=jax.tree.map(lambda x: xp.asarray(x).reshape(-1, draws), self._law),
            _columns=xp.asarray(self._columns) + starts,
            _probability_axes=len(batch) + self._probability_axes,
        )

    def _select(self, columns: Any, variables: Variables) -> "QuantileEstimate":
        own = {name: self._take(getattr(self, name), columns) for name in _PER_QUANTILE}
        return dataclasses.replace(self, **own, _variables=variables)

    def _at(self, index: Any) -> "QuantileEstimate":
        whole = self._with_one_law()
        own = indexed({x: getattr(whole, x) for x in _PER_QUANTILE}, index, self._chain_shape())
        axes = whole._probability_axes + own["status"].ndim - self.status.ndim
        return dataclasses.replace(whole, **own, _probability_axes=axes)

    def _axes(self) -> list[str]:
        return ["index"] * len(self._chain_shape()) + ["column"] * 2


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
    `THIN_TAIL`. Under `jit` or `vmap`, bad input sets the status and gives NaN. Other arguments are
    those of `estimate`.

    Args:
        probability: One number or several, strictly between 0 and 1. The results have its shape,
            and then the values' column axis if they have one.
        chains: Whether `values`, `weights`, `atoms` and `durations` each hold several independent
            chains to pool, in a list or on a leading axis. Their lengths may differ.
    """
    given = (values, weights, atoms, durations)
    require(isinstance(method, AbstractMethod), f"method must be one method, not {method!r}.")
    chances = parameter("probability", probability)
    require(
        chances.size > 0 and (chances > 0) & (chances < 1),
        f"probability must be strictly between 0 and 1, such as 0.5, but is {probability}.",
    )
    method = with_bounds(default_method(method, weights), bounded)
    context = method, key, chances
    paths, variables = _read_chains(given, context) if chains else _read_one(given, context)
    paths = [path if is_traced(path) else checked(path, bounded) for path in paths]
    numbers, law = _estimated(paths, chances, _rounding_of(probability), method, key)
    shape = chances.shape + paths[0].values.shape[1:]
    result = QuantileEstimate(
        **{name: x.reshape(shape) for name, x in numbers.items()},
        _law=law,
        _probability_axes=chances.ndim,
        _variables=variables,
    )
    report(result)
    return result


@in_callers_mesh
@lenient
def _estimated(
    paths: list[Draws], chances: Any, rounding: float, method: AbstractMethod, key: Any
) -> tuple[dict[str, Any], EmpiricalLaw]:
    """The arrays of a `QuantileEstimate`, by probability and column."""
    xp = jnp if under_transformation((paths, chances, method, key)) else np
    law = empirical_law(paths)
    columns = np.tile(np.arange(len(law.ordered), dtype=np.int32), (chances.size, 1))
    wanted = namespace(chances).broadcast_to(chances.reshape(-1, 1), columns.shape)
    cuts = law.inverse(columns, wanted, rounding)
    below = _share_below(paths, cuts, method, key)
    errors, dof = (xp.asarray(x, float).reshape(cuts.shape) for x in (below.mcse, below.dof))
    status = xp.asarray(below.status).reshape(cuts.shape)
    status = xp.where((wanted > 0) & (wanted < 1), status, int(Status.BAD_PARAMETERS))

    # Independent draws would give this error with so many of them beyond the quantile.
    beyond = xp.minimum(wanted, 1 - wanted) * wanted * (1 - wanted) / errors**2
    at_top = (status == Status.CONSTANT) & (law.ordered[:, 0] < law.ordered[:, -1])
    is_explained = xp.isin(status, np.array([Status.OK, Status.ONE_EXCURSION, Status.LOPSIDED]))
    thin = at_top | (is_explained & thin_tail(beyond))

    def known(number: Any) -> Numbers:
        return xp.where(flags_fault(flags_of(status)), np.nan, number)

    t = critical_value(dof - 1, 0.95)
    low, high = (law.inverse(columns, wanted + sign * t * errors) for sign in (-1, 1))
    return {
        "value": known(cuts),
        "mcse": known((high - low) / (2 * xp.where(t < np.inf, t, 1))),
        "dof": known(dof),
        "status": xp.where(thin, int(Status.THIN_TAIL), status),
        "_columns": columns,
        "_chances": wanted,
        "_errors": known(errors),
    }, law


def _rounding_of(probability: Any) -> float:
    """The relative error with which it was written down: a float32 0.1 stands for a tenth."""
    dtype = getattr(probability, "dtype", np.float64)
    return float(jnp.finfo(dtype if jnp.issubdtype(dtype, jnp.floating) else np.float64).eps)


def _read_one(given: tuple, context: tuple) -> tuple[list[Draws], Variables | None]:
    values, variables = split_names(given[0])
    return [read_path(values, *given[1:], context=context, any_width=bool(variables))], variables


def _read_chains(given: tuple, context: tuple) -> tuple[list[Draws], Variables | None]:
    values, variables = split_names(given[0], 2)
    given = (values, *given[1:])
    counts = {len(part) if hasattr(part, "__len__") else 0 for part in given if part is not None}
    require(
        len(counts) == 1 and 0 not in counts,
        "With chains=True, values, weights, atoms and durations need one entry for each chain.",
    )
    chains = (tuple(x if x is None else x[i] for x in given) for i in range(min(counts)))
    each = [_read_one(chain, context) for chain in chains]
    layouts = {(paths[0].values.shape[1:], own) for paths, own in each}
    require(len(layouts) == 1, "Chains need the same columns.")
    return [paths[0] for paths, _ in each], variables or each[0][1]


def _share_below(
    paths: list[Draws], cuts: Float[Any, "probability column"], method: AbstractMethod, key: Any
) -> Estimate:
    """The estimate of the share of time at or below each cut."""

    def of_paths(path: Draws, first: int, batch: tuple[int, ...] = ()) -> Estimate:
        values = path.values.reshape(len(path.values), 1, -1)
        xp = namespace(values, cuts)
        below = (values <= xp.asarray(cuts)).astype(values.dtype)
        if is_traced(values):  # A bad value must stay one, for the status to name it.
            below = xp.where(xp.isfinite(values), below, np.nan)
        below = below.reshape(len(below), -1)
        result = estimate_path(path._replace(values=below), method, key, first, batch=batch)
        require(isinstance(result, Estimate), f"{type(method).__name__} gives no interval.")
        return result

    with silencing(ReliabilityWarning):
        if len(paths) == 1:
            return of_paths(paths[0], 0)
        if is_traced((paths, cuts)) and len({len(path.values) for path in paths}) == 1:
            # Each call would be compiled on its own.
            end_to_end = jax.tree.map(lambda *parts: jnp.concatenate(parts), *paths)
            return of_paths(end_to_end, 0, (len(paths),)).pool()
        return pool([of_paths(path, index) for index, path in enumerate(paths)])
