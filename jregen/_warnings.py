"""Warning the caller."""

import inspect
import warnings


class ReliabilityWarning(UserWarning):
    """A result was computed, but its error bar should not be trusted."""


def warn(message: str, category: type[Warning] = ReliabilityWarning) -> None:
    """Warn at the first line outside this package, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and (
        frame.f_globals.get("__name__", "").partition(".")[0] in ("jregen", "equinox")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
