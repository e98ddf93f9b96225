"""Refusing a run that the machine's memory cannot hold, before it starts."""

import contextlib
import functools
import math
import os

import jax
from jaxtyping import PyTree

from jregen.runtime import _own_cgroups


def size_of(tree: PyTree) -> int:
    """The bytes of some arrays, or of their shapes."""
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(tree))


def require_memory(needed: int, run: str, remedy: str) -> None:
    """Raise `ValueError` if `run` needs more bytes than there are."""
    if needed > (limit := memory_limit()):
        raise ValueError(
            f"{run} would take about {needed / 1e9:,.1f} GB, but this machine has "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )


@functools.cache
def memory_limit() -> float:
    """The machine's bytes, or a container's if it has fewer; infinite if they are not known."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for folder in _own_cgroups():
        for name in ("memory.max", "memory/memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):  # "max" stands for no limit.
                limits.append(int((folder / name).read_text()))
    return min(limit for limit in limits if limit > 0)
