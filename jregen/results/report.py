"""Telling the caller about statuses: as an error, a warning, or text."""

import inspect
import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike, Int

from jregen.results.status import ReliabilityWarning, Status


def describe(status: Int[ArrayLike, "..."], axes: Sequence[str], *, faults: bool = False) -> str:
    """Each status that is not OK with where it occurs, or only those that are faults."""
    codes = np.asarray(status)
    lines = []
    for found in map(Status, np.unique(codes[codes != Status.OK]).tolist()):
        if faults and not found.is_fault:
            continue
        places = np.argwhere(codes == found)
        where = ", ".join(f"{axis} {index}" for axis, index in zip(axes, places[0], strict=False))
        more = f" and {len(places) - 1} more of {codes.size}" if len(places) > 1 else ""
        lines.append(f"{found.message} (At {where}{more}.)" if where else found.message)
    return " ".join(lines)


def warn(message: str, category: type[Warning] = ReliabilityWarning) -> None:
    """Warn at the first line outside this package, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and (
        frame.f_globals.get("__name__", "").partition(".")[0] in ("jregen", "equinox")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
