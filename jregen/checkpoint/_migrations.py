"""Turning the arrays of an earlier format into those of format 3.

`blank` is the state of the same run before any draw. Arrays that do not fit it are left as they
are, for the caller to refuse.
"""

from typing import Any

import numpy as np

from jregen.checkpoint._names import ONLY_IN_FORMAT_2, format_1_names, holds_flags
from jregen.methods._batch_means import BatchMeans
from jregen.methods._method import AbstractMethod, Methods
from jregen.sums._blocks import BLOCKS
from jregen.sums._forms import fraction_of

Arrays = dict[str, np.ndarray]

_EXACT_FLOAT32_COUNTS = 2**24


def migrated(version: int, saved: Arrays, blank: Arrays) -> Arrays:
    """The arrays of any format as those of the present one."""
    if version == 1:
        return _from_format_1(saved, blank)
    if version == 2:
        return _from_format_2(saved, blank)
    return saved


def _from_format_1(saved: Arrays, blank: Arrays) -> Arrays:
    """Format 1 has the arrays by position, and flags as bits. It has no block sums or signals."""
    old_names = format_1_names(list(blank))
    if set(saved) != set(old_names.values()):
        return saved
    arrays = blank | {name: saved[old] for name, old in old_names.items()}
    for name in filter(holds_flags, old_names):
        lowest_bit = arrays[name] & -arrays[name]
        arrays[name] = np.log2(np.maximum(lowest_bit, 1)).astype(np.int32)
    return arrays | {"running.blocks.means": blank["running.blocks.means"] * np.nan}


def format_1_methods(methods: Methods) -> list[list[Any]]:
    """The methods as a header of format 1 describes them."""

    def described(method: AbstractMethod) -> list[Any]:
        needs, name = method.needs(), type(method).__name__
        return [name, needs.atom, needs.highest_atom, needs.atoms, needs.lag, needs.coins]

    return [described(method) for method in methods]


def has_its_batches(arrays: Arrays, methods: Methods) -> bool:
    """Format 1 has no batch size, but a state shows it by the boundaries that it has counted."""
    draws = arrays["running.totals.draws"].astype(np.float64)
    if "cycles.done" in arrays or draws.max() >= _EXACT_FLOAT32_COUNTS:
        return True
    for index, method in enumerate(methods):
        if isinstance(method, BatchMeans):
            counted = arrays[f"running.totals.methods[{index}].regenerations"]
            phase = arrays[f"running.memories[{index}]"]
            if (counted != np.maximum(draws - 1, 0) // method.size).any():
                return False
            if (phase != draws % method.size).any():
                return False
    return True


def _from_format_2(saved: Arrays, blank: Arrays) -> Arrays:
    """Format 2 has the mean and time so far at the end of each whole block, and no extremes."""
    try:
        means, times = _blocks_of_format_2(saved)
    except (KeyError, IndexError, ValueError):
        return saved
    arrays = {name: x for name, x in saved.items() if name not in ONLY_IN_FORMAT_2.values()}
    return arrays | {
        "running.blocks.means": means,
        "running.blocks.times": times,
        "running.blocks.highest": blank["running.blocks.highest"],
        "running.blocks.lowest": blank["running.blocks.lowest"],
    }


def _blocks_of_format_2(saved: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Each block's own mean and time.

    The end at draw t is in slot (t mod 65) − 1. A NaN origin says that no blocks were kept.
    """

    def running(name: str) -> Any:
        return saved[f"running.{name}"][:, None]

    old = {part: saved[name][:, None] for part, name in ONLY_IN_FORMAT_2.items()}
    origin, ends = old["origin"], np.arange(1, BLOCKS + 1)[:, None]
    slots, is_whole = ends * old["length"].astype(int) % (BLOCKS + 1) - 1, ends <= old["complete"]
    means, times = (np.take_along_axis(old[x][:, 0], slots, 1) for x in ("means", "times"))

    time = running("totals.moments.dd")
    offset = fraction_of(running("totals.moments.xd"), time)
    latest = running("centring.half_shift") - origin + running("centring.unit") * offset
    means = np.where(is_whole, means, latest).astype(np.float64)
    times = np.where(is_whole, times, time * running("centring.tick")).astype(np.float64)

    totals, times = (np.diff(x, axis=1, prepend=0) for x in (means * times, times))
    means = fraction_of(totals, times) + (times > 0) * (origin - running("half_first"))
    means = np.where(old["complete"] > BLOCKS, np.nan, means)
    return means.astype(origin.dtype), times.astype(origin.dtype)
