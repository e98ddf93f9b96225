"""The names under which each format stores the arrays of a run.

A stored name, such as `running.totals.methods[0].draws.tail.x`, has one part for each record on
the way to the array. The parts come from the table here, so a field may be renamed if its key is.
The stored names themselves must never change.
"""

from typing import Any

import jax
from jax.tree_util import keystr
from jaxtyping import PyTree

FORMAT_3: dict[str, dict[str, str]] = {
    # The run.
    "RunState": {
        "seeds": "seeds",
        "states": "states",
        "running": "running",
        "cycles": "cycles",
        "signals": "signals",
    },
    "RunningStatistics": {
        "centring": ".centring",
        "memories": ".memories",
        "totals": ".totals",
        "rounding": ".rounding",
        "wrapped_draws": ".wrapped_draws",
        "flags": ".flags",
        "half_first": ".half_first",
        "blocks": ".blocks",
    },
    "RunningTotals": {
        "moments": ".moments",
        "draws": ".draws",
        "changes": ".changes",
        "methods": ".methods",
    },
    "CycleCount": {"draws": ".draws", "cycles": ".cycles", "done": ".done"},
    # Sums.
    "Sum": {"x": ".x", "d": ".d"},
    "Form": {"xx": ".xx", "xd": ".xd", "dd": ".dd"},
    "Centring": {"half_shift": ".half_shift", "unit": ".unit", "tick": ".tick"},
    "Stretch": {"tail": ".tail", "form": ".form"},
    "Blocks": {"means": ".means", "times": ".times", "highest": ".highest", "lowest": ".lowest"},
    "RunningSignals": {"sums": ".sums", "tail": ".tail", "regenerated": ".regenerated"},
    "SamplerSums": {
        "divergences": ".divergences",
        "rounding": ".rounding",
        "pilot_warned": ".pilot_warned",
        "drift": ".drift",
        "drift_form": ".drift_form",
        "regenerations": ".regenerations",
    },
    # The regenerative and spectral methods.
    "Quadratic": {"draws": ".draws", "squared": ".squared", "regenerations": ".regenerations"},
    "LagWindow": {"z": ".z", "weights": ".weights", "crowded": ".crowded"},
    "AtomTotals": {"quadratic": ".quadratic", "opener": ".opener", "links": ".links"},
    "AtomTransitions": {"transitions": ".transitions", "opened": ".opened", "closed": ".closed"},
    "SpectralTotals": {"lags": "[0]", "slow": "[1]"},
    "Both": {"regenerative": "[0]", "spectral": "[1]"},
    "LastDraws": {"last": ".last"},
    # The permuted methods.
    "CycleMemory": {
        "trail": ".trail",
        "pending": ".pending",
        "draws": ".draws",
        "flags": ".flags",
        "own": ".own",
    },
    "Trail": {"running": ".running", "last_return": ".last_return"},
    "Passage": {"summary": ".summary", "from_v": ".from_v", "from_w": ".from_w"},
    "CycleTotals": {"passages": ".pieces", "draws": ".draws"},
    "PassageTotals": {"cycles": ".cycles", "crossings": ".crossings", "own": ".own"},
    "DrawTotals": {"number": ".number", "own": ".own"},
    "Squares": {
        "ends": ".ends",
        "loop_squares": ".loop_squares",
        "neighbours": ".neighbours",
        "exits": ".exits",
        "loops": ".loops",
        "returns": ".returns",
        "first_exit": ".first_exit",
    },
    "HittingSums": {"stops": ".stops", "misses": ".misses"},
    "Stops": {
        "direct": ".direct",
        "onward": ".onward",
        "first_onward": ".first_onward",
        "stops": ".stops",
        "neighbours": ".neighbours",
        "hitting_loops": ".hitting_loops",
        "hits": ".hits",
    },
    "TiltedPassage": {"ratio": ".ratio", "hit": ".hit", "present": ".present"},
    "LoopRuns": {
        "running": ".running",
        "settled": ".settled",
        "misses": ".misses",
        "length": ".length",
        "carried": ".carried",
    },
    "RunProducts": {"means": ".means", "beyond": ".beyond"},
    # The states of built-in chains.
    "State": {"position": ".position", "log_ratio": ".log_ratio"},
    "MultiStepState": {"inner": ".inner", "anchor": ".anchor", "countdown": ".countdown"},
    "PumpState": {"rates": ".rates", "beta": ".beta"},
    "RepairableState": {"failed": ".failed", "ratio": ".ratio"},
    "Clocks": {"customers": ".customers", "arrival": ".arrival", "departure": ".departure"},
}
"""For each of the package's records, the part of a stored name that stands for each field."""

ONLY_IN_FORMAT_2 = {
    "reach": "running.reach",
    "origin": "running.blocks.origin",
    "means": "running.blocks.means",
    "times": "running.blocks.times",
    "length": "running.blocks.length",
    "complete": "running.blocks.complete",
}
"""What format 2 has in place of `running.blocks`. Its other names are those of format 3."""

NOT_IN_FORMAT_1 = ("running.half_first", "running.blocks", "signals")


def by_stored_name(node: PyTree, name: str = "") -> dict[str, Any]:
    """The leaves of a run's state in their order, under the names of format 3.

    A record that the table does not list, such as a user's state, goes by its own fields.
    """
    if jax.tree_util.all_leaves([node]):
        return {name: node}
    is_ours = type(node).__module__.startswith("jregen.")
    parts = FORMAT_3.get(type(node).__name__) if is_ours else None
    leaves: dict[str, Any] = {}
    for (key,), child in jax.tree.leaves_with_path(node, is_leaf=lambda x: x is not node):
        part = keystr((key,)) if parts is None else parts[key.name]
        leaves |= by_stored_name(child, name + part)
    return leaves


def format_1_names(names: list[str]) -> dict[str, str]:
    """For those of these names that format 1 has, its own name, which is the array's position."""
    in_order: list[str] = []
    for name in names:
        if name.endswith(".squared.tail.d"):
            in_order.insert(-3, name)  # before the three arrays of the form Q
        elif not name.startswith(NOT_IN_FORMAT_1):
            in_order.append(name)
    return {name: f"state{index}" for index, name in enumerate(in_order)}


def holds_flags(name: str) -> bool:
    """Whether the array is stored as `Status` codes."""
    return name.startswith("running.") and name.endswith(".flags")
