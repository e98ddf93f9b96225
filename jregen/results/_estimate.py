"""The result of estimating a mean and its time-average variance constant."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jregen._meshes import in_callers_mesh
from jregen._validation import is_traced
from jregen._variables import Variables
from jregen._xla import namespace, numpy_unless_traced, would_narrow
from jregen.checks._precedence import Flags, flags_of, gravest, status_of
from jregen.checks._precision import rounding_of
from jregen.results._axes import chains_first
from jregen.results._intervals import skewed_reach
from jregen.results._judge import judge
from jregen.results._pooling import pool_statistics
from jregen.results._result import AbstractResult, raise_faults, report
from jregen.results._statistics import SufficientStatistics, lanes_first
from jregen.results._table import AbstractTable

Numbers = Float[Array, "*chain_and_column"]


_PUBLIC_COLUMNS = ("mean", "tavc", "mcse", "ess", "dof", "variance", "status", "rhat", "split_rhat")
PER_COLUMN = (*_PUBLIC_COLUMNS, "_q5", "_q95", "_skew", "_excess", "_candidate")


class Estimate(AbstractTable):
    """A steady-state mean with its error bar.

    The attributes have one entry per chain, if there are several, and per column, if the values
    are vectors. `result[i]` and slices select along the leading axes, and `result["name"]` selects
    columns. Bad input under `jit` or `vmap` makes the numbers NaN.

    Attributes:
        mean: The average of the values, weighted by the durations.
        tavc: The estimate V of σ², the limit of time × Var(mean).
        mcse: The standard error of the mean, sqrt(V / ((1 − κ) time)), where κ is the share of V
            that centring at the sample mean removes. It is infinite if the path gives no error bar.
        ess: The effective sample size, 1 + variance / mcse². It can exceed the number of draws.
        dof: The degrees of freedom ν: the effective number of cycles, or 2 / Var(log V) for
            `Spectral`.
        variance: The variance of one draw.
        status: A `Status` code.
        rhat: For a pool, the R-hat of Gelman and Rubin (1992), with no splitting or ranks. It is
            NaN for one chain, and for whole cycles, whose lengths depend on their values.
        split_rhat: The R-hat of the halves of a pool's chains, which tables show. From `summary`
            it is that of Vehtari and others (2021), with ranks and folding, as in ArviZ. Other
            pools keep no draws, and halve a chain at the end of one of its 33 to 64 blocks.
        covariance: The matrix form of V, if the method was given `covariance=True`.
        notes: What `summary` assumed of its draws, and each row or column that it left out.
    """

    mean: Numbers
    tavc: Numbers
    mcse: Numbers
    ess: Numbers
    dof: Numbers
    variance: Numbers
    status: Int[Array, "*chain_and_column"]
    rhat: Numbers
    split_rhat: Numbers
    covariance: Float[Array, "... column column"] | None
    _q5: Numbers  # the quantiles of the draws, which only `summary` knows
    _q95: Numbers
    _skew: Numbers
    _excess: Numbers
    _candidate: Int[Array, "*chain_and_column"]  # which of the method's candidates was used
    _statistics: SufficientStatistics
    _variables: Variables | None = eqx.field(static=True, default=None, kw_only=True)
    _are_shares: bool = eqx.field(static=True, default=False)
    notes: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)
    # The digest of the fit that numbered the atoms, if the method links them.
    _fit: str | None = eqx.field(static=True, default=None, kw_only=True)

    @property
    def draws(self) -> Int[Array, "*chain"]:
        """How many draws the mean is taken over."""
        sums = self._statistics.sums
        low, rough = sums.wrapped_draws[..., 0, 0], sums.draws[..., 0, 0]
        if is_traced(low) and would_narrow(np.float64(0)):
            return rough
        # The integer count is exact but wraps, and the float count says how often it has.
        xp = namespace(low)
        low = xp.asarray(low).astype(np.int64)
        wraps = xp.round((xp.asarray(rough).astype(np.float64) - low) / 2**32)
        return low + wraps.astype(np.int64) * 2**32

    @property
    def time(self) -> Float[Array, "*chain"]:
        """The sum of the durations; in discrete time, the number of draws."""
        return (self._statistics.sums.moments.dd * self._statistics.centring.tick)[..., 0, 0]

    @property
    def regenerations(self) -> Float[Array, "*chain"]:
        """The sum of the weights, or of the coins flipped for them, leaving out draw 0."""
        draws, cycles = self._statistics.sums.draws, self._statistics.cycles
        return (0 * draws if cycles is None else cycles.regenerations)[..., 0, 0]

    @property
    def rate(self) -> Float[Array, "*chain"]:
        """Regenerations per draw."""
        return self.regenerations / self._statistics.sums.draws[..., 0, 0]

    @property
    def divergences(self) -> Int[Array, "*chain"]:
        """How many of the draws a sampler reached by a divergent trajectory."""
        return self._statistics.sums.sampler.divergences[..., 0, 0].astype(np.int32)

    @property
    def method(self) -> Any:
        """The estimator behind each column, such as "derandomized" or "spectral"."""
        names = [candidate.method._name for candidate in self._statistics.candidates]
        return np.array(names)[np.asarray(self._candidate)]

    @property
    def reason(self) -> Any:
        """Why each column has that estimator, in words."""
        reasons = [candidate.reason for candidate in self._statistics.candidates]
        return np.array(reasons)[np.asarray(self._candidate)]

    @in_callers_mesh
    def interval(self, level: float = 0.95) -> tuple[Numbers, Numbers]:
        """The confidence interval (low, high). It is never of width zero.

        It is mean ± t × mcse with ν − 1 degrees of freedom, lengthened for the skew and the heavy
        tails of the path's block sums. For values that are all 0 or 1 it stays within [0, 1].
        """
        below, above = skewed_reach(self.mcse, self.dof, self._skew, self._excess, level)
        xp = namespace(below)
        mean, variance = xp.asarray(self.mean), xp.asarray(self.variance)
        with np.errstate(all="ignore"):
            # Values are all 0 or 1 if their mean square is their mean.
            slack = abs(variance - mean * (1 - mean))
            is_proportion = (
                (slack <= 256 * np.finfo(mean.dtype).eps * mean) & (mean > 0) & (mean < 1)
            )
            is_proportion = (is_proportion & xp.isfinite(self.mcse)) | self._are_shares
            least = rounding_of(mean)
            low, high = mean - xp.maximum(below, least), mean + xp.maximum(above, least)
        return xp.where(is_proportion & (low < 0), 0, low)[()], xp.where(
            is_proportion & (high > 1), 1, high
        )[()]

    @in_callers_mesh
    def tavc_at(self, mean: Float[ArrayLike, "..."]) -> Numbers:
        """V with the values centred at a known mean instead of their own. `Spectral` ignores it."""
        if self._statistics.cycles is None:
            return self.tavc
        xp, shape = namespace(self.tavc, mean), self.mean.shape
        centre = xp.broadcast_to(xp.asarray(mean, self.mean.dtype), shape)
        change = self._statistics.tavc_change(centre.reshape(*self._chain_shape(), -1, 1))
        return xp.asarray(self.tavc) + xp.where(self._uses_cycles, change.reshape(shape), 0)

    @in_callers_mesh
    def pool(self, axis: int = 0) -> "Estimate":
        """Combine the independent chains on one of the leading axes. The other axes stay.

        After `vmap` over a parameter, axis 0 is the sweep and the chains are on axis 1.
        """
        chains = chains_first(self, axis, self._batch_rank)
        raise_faults(self)
        pooled = on_device(chains._pooled())
        report(pooled)
        return pooled

    def _flagged(self, flags: Flags) -> "Estimate":
        """One estimate with a further status, which does not change its numbers."""
        own = self._statistics
        own = dataclasses.replace(own, flags=gravest(own.flags, flags.reshape(-1, 1)))
        status = status_of(gravest(flags_of(self.status), flags))
        return dataclasses.replace(self, status=status, _statistics=own)

    def _pooled(self) -> "Estimate":
        """`pool` without its errors and warnings."""
        labels = "_variables", "_are_shares", "notes", "_fit"
        kept = {name: getattr(self, name) for name in labels}
        return dataclasses.replace(pooled_estimate(self._statistics), **kept)

    @property
    def _batch_rank(self) -> int:
        return len(self._statistics.batch)

    @property
    def _has_pools(self) -> bool:
        return bool(np.any(self._statistics.sums.chains > 1))

    @property
    def _chooses_methods(self) -> bool:
        return len(self._statistics.candidates) > 1

    def _require_one_series(self, task: str) -> None:
        """Refuse the result of `summary(by=...)`, unless these are the rows of one series."""

    @property
    def _uses_cycles(self) -> Bool[Array, "*chain_and_column"]:
        """Where σ² comes from cycles."""
        each = [candidate.method._uses_cycles for candidate in self._statistics.candidates]
        return namespace(self._candidate).isin(
            self._candidate, np.flatnonzero(each).astype(np.int32)
        )

    def _axes(self) -> list[str]:
        return ["chain"] * self._batch_rank + ["column"] * 2

    def _select(self, columns: Int[np.ndarray, "*shape"], variables: Variables) -> "Estimate":
        own = {name: self._take(getattr(self, name), columns) for name in PER_COLUMN}
        if self.covariance is not None:
            matrix = self.covariance if is_traced(self) else np.asarray(self.covariance)
            own["covariance"] = matrix[..., columns.reshape(-1, 1), columns.ravel()]
        statistics = self._statistics.columns(columns)
        return dataclasses.replace(self, **own, _statistics=statistics, _variables=variables)

    def _numbers(self) -> dict[str, Any]:
        low, high = self.interval()
        numbers = {"mean": self.mean, "low": low, "high": high}
        numbers |= {x: getattr(self, x) for x in ("tavc", "mcse", "ess", "dof", "variance")}
        if self._has_pools:
            numbers["rhat"] = self.rhat
        if self._chooses_methods:
            numbers["method"] = self.method
        return numbers

    def _further_numbers(self) -> dict[str, Any]:
        numbers: dict[str, Any] = {"sd": np.sqrt(self.variance)}
        if not np.isnan(self._q5).all():
            numbers |= {"q5": self._q5, "q95": self._q95}
        if self._has_pools:
            numbers["split_rhat"] = self.split_rhat
        return numbers

    def _title(self) -> str:
        title, cycles = f"Estimate from {np.sum(self.draws):,} draws", self._statistics.cycles
        if cycles is not None:
            count = f"{np.asarray(self.regenerations).sum():,.1f}".removesuffix(".0")
            title += f" and {count} regenerations"
        if divergences := np.asarray(self.divergences).sum():
            title += f", with {divergences:,} divergences"
        preferred, *others = self._statistics.candidates
        if cycles is None:
            title += f", by the {preferred.method._name} method"
        for index, other in enumerate(others, start=1):
            if np.any(np.asarray(self._candidate) == index):
                title += f". {other.method._name.capitalize()} where {other.reason}"
        return title


def estimate_of(lanes: SufficientStatistics, batch: tuple[int, ...]) -> Estimate:
    """Judge the chain or pool in each lane, and put the results on these leading axes."""
    judgement = judge(lanes)
    matrix = judgement.covariance
    numbers = judgement._replace(covariance=None)
    numbers = jax.tree.map(lambda x: x.T.reshape(batch + lanes.shape), numbers)
    unknown = namespace(numbers).full_like(numbers.mean, np.nan)
    return Estimate(
        **{name: getattr(numbers, name) for name in _PUBLIC_COLUMNS},
        covariance=None if matrix is None else lanes_first(matrix, batch)[..., 0],
        _q5=unknown,
        _q95=unknown,
        _skew=numbers.skew,
        _excess=numbers.excess,
        _candidate=numbers.candidate,
        _statistics=lanes.on_axes(batch),
    )


@numpy_unless_traced
def pooled_estimate(members: SufficientStatistics) -> Estimate:
    """The estimate of the independent chains on the first leading axis."""
    return estimate_of(pool_statistics(members), members.batch[1:])


def on_device(result: AbstractResult, variables: Variables | None = None) -> Any:
    """A result as the caller gets it: named, with JAX arrays unless those would round it."""
    if not isinstance(result, Estimate):
        return result if is_traced(result) or would_narrow(result) else jax.device_put(result)
    numbers = {name: getattr(result, name) for name in (*_PUBLIC_COLUMNS, "covariance")}
    if not (is_traced(result.mean) or would_narrow(result.mean)):
        numbers = jax.device_put(numbers)
    return dataclasses.replace(result, **numbers, _variables=variables or result._variables)
