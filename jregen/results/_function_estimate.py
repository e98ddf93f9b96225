"""The result of estimating something other than a plain mean: a ratio, a derivative, or σ²."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jregen._variables import Variables
from jregen._xla import under_transformation
from jregen.checks._status import Status
from jregen.results._intervals import skewed_reach
from jregen.results._table import AbstractTable

Numbers = Float[Array, "*chain_and_output"]

_PER_OUTPUT = ("value", "mcse", "dof", "status", "_skew", "_excess")


class FunctionEstimate(AbstractTable):
    """A function of steady-state means, a derivative of one, or σ², with its error bar.

    Attributes:
        value: The estimate.
        mcse: Its standard error; infinite if the path gives no error bar.
        dof: The degrees of freedom, of which the interval has one fewer. For a function of means it
            is the least `dof` of those means.
        status: A `Status` code.
    """

    value: Numbers
    mcse: Numbers
    dof: Numbers
    status: Int[Array, "*chain_and_output"]
    _: dataclasses.KW_ONLY
    _skew: Numbers  # a and e of the block sums, or 0 for a symmetric interval
    _excess: Numbers
    _remark: Int[Array, "*chain_and_output"] | None = None  # which of the remarks each one has
    _remarks: tuple[str, ...] = eqx.field(static=True, default=())
    _rank: int = eqx.field(static=True)  # of the outputs; any axes before them are chains
    _variables: Variables | None = eqx.field(static=True, default=None)
    _in_logs: bool = eqx.field(static=True, default=False)

    def interval(self, level: float = 0.95) -> tuple[Numbers, Numbers]:
        """The confidence interval (low, high): value ± t × mcse.

        For a derivative or σ² it is lengthened for skew, as for a mean. The interval of σ² is made
        for log V, so it stays positive.
        """
        xp = jnp if under_transformation((self, level)) else np
        value = xp.asarray(self.value)
        below, above = skewed_reach(self.mcse, self.dof, self._skew, self._excess, level)
        if not self._in_logs:
            return value - below, value + above
        with np.errstate(all="ignore"):
            low, high = value * xp.exp(-below / value), value * xp.exp(above / value)
        return xp.where(value <= 0, 0, low)[()], xp.where(value <= 0, np.inf, high)[()]

    def _details(self) -> list[str]:
        if self._remark is None:
            return []
        explained = np.asarray(self._remark)[np.asarray(self.status) == Status.WRONG_DENSITY]
        return [self._remarks[place] for place in np.unique(explained) if self._remarks[place]]

    def _numbers(self) -> dict[str, Any]:
        low, high = self.interval()
        return {"value": self.value, "low": low, "high": high, "mcse": self.mcse, "dof": self.dof}

    def _select(self, columns: Any, variables: Variables) -> "FunctionEstimate":
        own = {name: self._take(getattr(self, name), columns) for name in _PER_OUTPUT}
        own["_remark"] = None if self._remark is None else self._take(self._remark, columns)
        return dataclasses.replace(self, **own, _rank=columns.ndim, _variables=variables)

    def _axes(self) -> list[str]:
        return ["chain"] * (self.status.ndim - self._rank) + ["output"] * self._rank
