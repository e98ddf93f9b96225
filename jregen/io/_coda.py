"""The CODA output of JAGS and BUGS: variables stacked in one column, and an index of their rows."""

import re
from pathlib import Path

import numpy as np

from jregen.io._delimited import table_from_text
from jregen.io._programs import CONTENT
from jregen.io._source import Dialect, Source, opened, quoted
from jregen.io._table import MEND, Program, Table

Index = dict[str, slice]


def without_index(names: list[str], given: str | None, notes: list[str]) -> tuple[list[str], Index]:
    """The files of draws, and the index that is given or is among them."""
    likely = [name for name in names if name.lower().endswith(("index.txt", ".ind"))]
    for name in [given] if given else likely:
        if index := _read_index(name):
            if names == [name]:
                raise ValueError(f"{name}: this is a CODA index. Name the files of its chains.")
            notes += [] if given else [f"{name}: read as the CODA index of the other files."]
            return [other for other in names if other != name], index
    if given:
        raise ValueError(f"{given}: a CODA index has lines of a name, a first and a last row.")
    return names, {}


def index_beside(source: Source) -> Index:
    """The index that JAGS or BUGS would have written beside this chain."""
    if not any(source.find(r"[ \t]*[0-9]+[ \t]+\S+[ \t]*$", range(1, 3))):
        return {}
    stem = re.sub(r"(?i)(?:chain)?[0-9]*\.\w+(?:\.gz)?$", "", source.name, count=1)
    for beside in (stem + x for x in ("index.txt", "Index.txt", "_Index.txt", ".ind")):
        if Path(beside).is_file() and (index := _read_index(beside)):
            source.note(f"took {beside} for its CODA index.")
            return index
    return {}


def _read_index(name: str) -> Index:
    """The rows of each variable, or nothing if the file is no index."""
    index: Index = {}
    last = 0
    with opened(name, Dialect()) as source:
        for _, text in source.find(CONTENT):
            found = re.fullmatch(r'\s*"?([^\W\d][^\s"]*)"?\s+(\d{1,15})\s+(\d{1,15})\s*', text)
            if not found or found[1] in index or not last + 1 == int(found[2]) <= int(found[3]):
                return {}
            index[found[1]], last = slice(last, int(found[3])), int(found[3])
    return index


def read_table(source: Source, index: Index, values: tuple[str, ...]) -> Table:
    """The variables side by side: those that `values` names, or else all of them."""
    stacked = table_from_text(source, Program("CODA", names=["iteration", "value"]))
    stacked.load(stacked.columns)
    steps, draws = stacked.numbers.values()
    stacked.finite(stacked.columns[0], [range(stacked.rows)], MEND)
    if (wrong := ~np.isfinite(draws)).any():
        stacked.refuse_mistyped(stacked.columns[1:], wrong[:, None])
    if (last := max(rows.stop for rows in index.values())) != len(draws):
        raise source.error(f"its CODA index lists {last:,} rows, but it has {len(draws):,}.")
    asked = {part.casefold() for text in values for part in (text, *text.split(","))}
    names = [x for x in index if {x.casefold(), x.casefold().split("[")[0]} & asked] or [*index]
    counter = steps[index[names[0]]]
    for name in (x for x in names if not np.array_equal(steps[index[x]], counter)):
        raise source.error(
            f"{quoted(names[0])} and {quoted(name)} were saved at different iterations. "
            "Choose variables that were monitored together with --values."
        )
    cells = [*(draws[index[name]] for name in names), counter]
    program = Program("CODA", roles=(("counter", -1),))
    return Table.whole(source, [*names, "iteration"], cells, program)
