"""Sizes past which work is refused at once, instead of running out of time or memory."""

import os
from pathlib import Path

MOST_COLUMNS = 1_000_000
MOST_STATES = 1000
# A table with more columns than this, and than rows, looks like chains by draws.
WIDEST_SHORT_TABLE = 16


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse work that needs `size` bytes, if the machine is known to have fewer."""
    if size > (memory := _memory()):
        raise ValueError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and there are "
            f"{memory / 1e9:,.1f}. {remedy}"
        )


def _memory() -> float:
    try:
        physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return float("inf")
    try:
        return min(physical, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return physical
