"""How many chains the memory can run side by side, and refusing a run that it cannot hold."""

import contextlib
import functools
import math
import os
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jregen._validation import is_traced
from jregen.drivers import _running
from jregen.drivers._devices import Layout
from jregen.methods._method import Methods
from jregen.runtime import _own_cgroups
from jregen.sums._draws import Draws

_WORKING_FRACTION = 0.5  # of the free memory; the rest is for what a step allocates for itself
_MOST_LANES = 2**31 - 1
_ROUNDS_HELD = 4  # the start and the end of one that runs, and of the next
_SMALLER_RUNS = (
    "Run fewer chains for more steps, make the state, the noise or the observable smaller, or pool "
    "several runs with different keys: jregen.pool([simulate(...).pool() for key in keys])."
)
_SMALLER_SUMS = (
    "With covariance=True the sums grow as the square of the columns, and with a lag in proportion "
    "to it: choose fewer columns, drop covariance=True, or check the lag."
)
_SMALL_SUMS = 256  # columns times lag, below which no method's sums take much memory
_LARGE_SUMS = 10**7  # bytes of one chain
_SUMS_HELD = 10  # copies, while a stored path is added up. Each method was measured to take more.
_SUMS_HELD_IF_TRACED = 2
_WITHOUT_STATES = (
    " A run with no checkpoint, progress bar or stopping rule needs less, since it keeps few "
    "states at once."
)


class Footprint(NamedTuple):
    """The bytes of one chain."""

    sums: int  # while it runs, and in its result
    state: int
    segment: int  # the noise, the draws and the copies of the state, while it takes its steps


class Demand(NamedTuple):
    """The bytes that a run takes."""

    host: int  # in each process, whatever the rounds
    device: int  # on each device, whatever the rounds
    lane: int  # on a device, for each chain that it runs at once


def size_of(tree: PyTree) -> int:
    """The bytes of some arrays, or of their shapes."""
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(tree))


def size_of_sums(methods: Methods, draw: Draws) -> int:
    """The bytes that one chain's sums take, if each of its draws has the shapes of this one."""
    row = jax.tree.map(lambda x: np.zeros((1, x.size, 1), x.dtype), draw)
    start = functools.partial(_running.start, methods)
    # Tracing takes longer than a short run does, but allocates nothing.
    return size_of(start(row) if _are_small(methods, draw) else jax.eval_shape(start, row))


def _are_small(methods: Methods, draw: Draws) -> bool:
    return draw.values.size * max(method.needs().lag for method in methods) <= _SMALL_SUMS


def require_room_for_sums(methods: Methods, paths: Draws, chains: int) -> None:
    """Refuse stored paths whose sums the memory could not hold."""
    draw = jax.tree.map(lambda x: np.empty(x.shape[1:], x.dtype), paths)
    if _are_small(methods, draw):
        return
    copies = _SUMS_HELD_IF_TRACED if is_traced(paths) else _SUMS_HELD
    lag = max(method.needs().lag for method in methods)
    run = f"Adding up {draw.values.size:,} column(s)" + f" with a lag of {lag:,}" * (lag > 1)
    needed = copies * chains * size_of_sums(methods, draw)
    _require_room(run, needed, "this machine", host_limit(), _SMALLER_SUMS)


def _require_room(run: str, needed: float, owner: str, limit: float, remedy: str) -> None:
    if needed > limit:
        raise ValueError(
            f"{run} would take about {needed / 1e9:,.1f} GB, but {owner} has "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )


def within_memory(
    layout: Layout, each: Footprint, *, traced: bool, keeps_states: bool, saves: bool
) -> Layout:
    """The layout, with smaller rounds if the memory calls for them."""
    chain, devices = each.sums + each.state, len(layout.devices)
    # A direct call reads its results on the host, and saving copies everything there twice.
    on_host = (0 if traced else each.sums) + (2 * chain if saves else 0)
    on_device = chain if keeps_states else each.sums if traced else 0
    demand = Demand(
        host=layout.chains * on_host,
        device=-(-layout.chains // devices) * on_device,
        lane=each.segment + _ROUNDS_HELD * chain,
    )
    run = f"A run of {layout.chains:,} chains" if layout.chains > 1 else "This chain"
    remedy = (
        f"A chain has {each.sums:,} bytes of sums and {each.state:,} of state, and takes "
        f"{each.segment:,} more while it steps. {_SMALLER_RUNS}{_WITHOUT_STATES * keeps_states}"
    )
    if each.sums > _LARGE_SUMS:
        remedy += f" {_SMALLER_SUMS}"
    lanes = lanes_that_fit(demand, layout.local_devices, run, remedy)
    if not traced:  # Every process must have the same layout.
        lanes = min(layout.from_each_process(lanes))
    groups_at_once = 1 if traced else layout.groups // devices
    fits = layout.lanes * groups_at_once <= lanes
    return layout if fits else layout.narrowed(lanes, traced=traced)


def lanes_that_fit(demand: Demand, devices: tuple[Any, ...], run: str, remedy: str) -> int:
    """How many chains each of this process's devices may run at once.

    Raises:
        ValueError: If not even one fits. `run` names what would not.
    """
    if devices[0].platform == "cpu":  # They all share the host's memory.
        owner, limit = "this machine", host_limit()
        fixed, lane = demand.host + len(devices) * demand.device, len(devices) * demand.lane
    else:
        _require_room(run, demand.host, "this machine", host_limit(), remedy)
        owner, limit = f"the {devices[0].device_kind}", min(map(device_limit, devices))
        fixed, lane = demand.device, demand.lane
    _require_room(run, fixed + lane, owner, limit, remedy)
    return max(int(min(_WORKING_FRACTION * (limit - fixed) / lane, _MOST_LANES)), 1)


def device_limit(device: Any) -> float:
    """The bytes that JAX may allocate on an accelerator; infinite if it does not tell."""
    try:
        return (device.memory_stats() or {}).get("bytes_limit") or math.inf
    except jax.errors.JaxRuntimeError:  # It is only described, to be compiled for.
        return math.inf


@functools.cache
def host_limit() -> float:
    """The machine's bytes, or a container's if it has fewer; infinite if they are not known."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for folder in _own_cgroups():
        for name in ("memory.max", "memory/memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):  # "max" stands for no limit.
                limits.append(int((folder / name).read_text()))
    return min(limit for limit in limits if limit > 0)
