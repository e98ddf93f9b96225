"""What every result has: a status, and the means to report it."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Int

from jregen._checks import is_traced
from jregen.results.report import describe, warn
from jregen.results.status import Status, is_fault


class AbstractResult(eqx.Module):
    """What a method returns. With several chains, every array gains a leading axis."""

    status: eqx.AbstractVar[Int[Array, "..."]]

    @property
    def reliable(self) -> Bool[Array, "..."]:
        """Whether the status is OK."""
        return self.status == int(Status.OK)

    def message(self) -> str:
        """What is wrong and what to do, for each status that is not OK; empty if there is none."""
        return describe(self.status, self._axes())

    def _axes(self) -> list[str]:
        """What each axis of the status runs over."""
        return ["chain"] * self.status.ndim


def has_faults(result: AbstractResult) -> bool:
    """Whether a concrete result came from bad input."""
    return bool(is_fault(np.asarray(result.status)).any())


def raise_faults(result: AbstractResult, detail: str = "") -> None:
    """Raise `ValueError` for bad input, unless a transformation hides the status."""
    if not is_traced(result) and (text := describe(result.status, result._axes(), faults=True)):
        raise ValueError(f"{text} {detail}".strip())


def report(result: AbstractResult) -> None:
    """Raise for bad input and warn of an unreliable result, unless under a transformation."""
    raise_faults(result)
    if not is_traced(result) and (text := result.message()):
        warn(text)
