"""What every result has, and telling the caller what is wrong with one."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from jregen._validation import is_traced
from jregen._warnings import warn
from jregen.checks._status import ALARMS, Status, is_fault

_CHANCE_FRACTION = 0.05


class AbstractResult(eqx.Module):
    """What a method returns. With several chains, every array gains a leading axis."""

    status: eqx.AbstractVar[Int[Array, "..."]]

    @property
    def reliable(self) -> Bool[Array, "..."]:
        """Whether the status is OK.

        Do not keep only the reliable replications and average those: the short runs that pass are
        biased. Pool them all.
        """
        return self.status == int(Status.OK)

    def message(self) -> str:
        """What is wrong and what to do, for each status that is not OK; empty if there is none."""
        return " ".join([describe(self.status, self._axes(), self._names()), *self._details()])

    def _details(self) -> list[str]:
        """Sentences that say more than the statuses do."""
        return []

    def _axes(self) -> list[str]:
        """What each axis of the status runs over."""
        return ["chain"] * self.status.ndim

    def _names(self) -> Sequence[str] | None:
        """The names along the axes that are not chains, if the user gave any."""
        return None


def describe(
    status: Int[ArrayLike, "..."], axes: Sequence[str], names: Sequence[str] | None = None
) -> str:
    """Each status that is not OK, with where it occurs."""
    codes = np.asarray(status)
    if names:
        codes = codes.reshape(*codes.shape[: sum(x in ("chain", "index") for x in axes)], -1)
    lines = []
    for found in map(Status, np.unique(codes[codes != Status.OK]).tolist()):
        places = np.argwhere(codes == found)
        where = [f"{axis} {index}" for axis, index in zip(axes, places[0], strict=False)]
        if names:
            where[codes.ndim - 1 :] = [names[places[0][-1]]]
        more = f" and {len(places) - 1} more of {codes.size}" if len(places) > 1 else ""
        lines.append(f"{found.message} (At {', '.join(where)}{more}.)" if where else found.message)
    return " ".join(lines)


def has_faults(result: AbstractResult) -> bool:
    """Whether a result is known to come from bad input. A transformation hides that."""
    return not is_traced(result.status) and bool(is_fault(np.asarray(result.status)).any())


def raise_faults(result: AbstractResult, detail: str = "") -> None:
    """Raise `ValueError` for bad input."""
    if has_faults(result):
        codes = np.asarray(result.status)
        text = describe(codes * is_fault(codes), result._axes(), result._names())
        raise ValueError(f"{text} {detail}".strip())


def report(result: AbstractResult) -> None:
    """Raise for bad input and warn of an unreliable result, unless under a transformation."""
    raise_faults(result)
    warn_if_unreliable(result)


def warn_if_unreliable(result: AbstractResult) -> None:
    if is_traced(result.status) or not (codes := np.asarray(result.status)).any():
        return
    alarmed = np.isin(codes, ALARMS)
    chains = tuple(range(result._axes().count("chain")))
    by_chance = alarmed & (alarmed.mean(chains, keepdims=True) < _CHANCE_FRACTION)
    shown = codes * ~by_chance
    if text := describe(shown, result._axes(), result._names()):
        names = ", ".join(Status(code).name for code in np.unique(shown).tolist() if code)
        warn(" ".join([text, *result._details(), f"Status: {names}."]))
