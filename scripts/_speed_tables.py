"""The speed benchmark's times, and its targets as ratios, in Markdown."""

from typing import NamedTuple

import numpy as np
from _table import Table, markdown

JREGEN, BARE, FLOOR = "jregen", "bare chain", "floor"
NUMBA, NUMBA_ALL = "Numba, one thread", "Numba, all cores"
OBVIOUS, ARVIZ = "obvious JAX", "ArviZ"


class Target(NamedTuple):
    """A bound on the time per draw of `top` over that of `bottom`, times `factor`."""

    work: str
    text: str
    top: str
    bottom: str
    least: float = 0.0
    most: float = np.inf
    factor: float = 1.0


_MODELS = ("two-state", "queue", "pump")
TARGETS = [
    *(Target(x, "speed over Numba on one thread", NUMBA, JREGEN, least=1.5) for x in _MODELS),
    *(Target(x, "speed over Numba on all cores", NUMBA_ALL, JREGEN, least=1) for x in _MODELS),
    *(Target(x, "time over the bare chain", JREGEN, BARE, most=1.25) for x in _MODELS[1:]),
    Target("one path", "speed over ArviZ", ARVIZ, JREGEN, least=30),
    Target("one path", "time over Numba", JREGEN, NUMBA, most=1.5),
    Target("many paths", "time over Numba", JREGEN, NUMBA, most=2),
    Target("scaling", "time for 10 × the steps", "10 × steps", JREGEN, most=12, factor=10),
    Target("scaling", "time for 10 × the chains", "10 × chains", JREGEN, most=12, factor=10),
]


def tabulate(table: Table) -> str:
    return "\n".join([_targets(table), _times(table), _commands(table.where(work="command"))])


def _targets(table: Table) -> str:
    rows = []
    for target in (target for target in TARGETS if target.work in table["work"]):
        top, bottom = (
            table.where(work=target.work, contender=name)["nanoseconds"][0]
            for name in (target.top, target.bottom)
        )
        ratio = target.factor * top / bottom
        bound = f"≥ {target.least:g}" if target.least else f"≤ {target.most:g}"
        verdict = "met" if target.least <= ratio <= target.most else "**missed**"
        rows.append([target.work, target.text, f"{ratio:.2f}", bound, verdict])
    return markdown(["Work", "Ratio", "Measured", "Target", ""], rows)


def _times(table: Table) -> str:
    works = [work for work, _ in table.groups("work") if work not in ("command", "scaling")]
    rows = []
    for name, own in table.groups("contender"):
        cells = dict.fromkeys(works, "")
        for work, speed, compiling in zip(
            own["work"], own["nanoseconds"], own["compile_seconds"], strict=True
        ):
            if work in cells:
                cells[work] = f"{speed:,.{int(speed < 100)}f} ({compiling:.1f} s)"
        if any(cells.values()):
            rows.append([name, *cells.values()])
    return markdown(["ns per draw (compiling)", *works], rows)


def _commands(table: Table) -> str:
    columns = zip(table["contender"], table["seconds"], table["megabytes"], strict=True)
    rows = [[f"`jregen {line}`", f"{time:.1f}", f"{size:.0f}"] for line, time, size in columns]
    return markdown(["From cold", "Seconds", "Peak MB"], rows)
