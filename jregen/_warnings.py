"""Warning the caller."""

import contextlib
import contextvars
import inspect
import warnings
from collections.abc import Iterator

_silenced = contextvars.ContextVar[tuple[type[Warning], ...]]("silenced", default=())


class ReliabilityWarning(UserWarning):
    """A result was computed, but its error bar should not be trusted."""


def warn(message: str, category: type[Warning] = ReliabilityWarning) -> None:
    """Warn at the first line outside this package, however deep the call."""
    if issubclass(category, _silenced.get()):
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and (
        frame.f_globals.get("__name__", "").partition(".")[0] in ("jregen", "equinox")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def silencing(category: type[Warning]) -> Iterator[None]:
    """Make `warn` skip this category, in this thread alone. Python's filters are shared by all."""
    before = _silenced.set((*_silenced.get(), category))
    try:
        yield
    finally:
        _silenced.reset(before)
