"""Draws that Python holds, read by the rules of files, with notes that speak of keywords."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator, Sequence

import numpy as np

from jregen.io._chains import chains_of
from jregen.io._draws import Chains, Reading, gathered, mention_weights
from jregen.io._frames import table_from_frame
from jregen.io._request import Request, stated_roles
from jregen.io._source import Source
from jregen.io._table import Program, Table


@contextlib.contextmanager
def in_keywords(name: str, notes: list[str]) -> Iterator[Source]:
    """A source that adds to `notes`. There and in errors, `--times t` becomes `times="t"`."""

    def keyword(found: re.Match[str]) -> str:
        flag, argument = found[1].replace("-", "_"), found[2] or ""
        return f"{flag}={argument if argument.isdigit() else argument and repr(argument)}"

    def reworded(text: str) -> str:
        argument = r"(?: (?!(?:and|or|is|makes|names|takes)\b)([\w.]*\w))?"
        return type(text)(re.sub(rf"(?<=\s)--([a-z][a-z-]+){argument}", keyword, f" {text}")[1:])

    source = Source(name)
    try:
        with np.errstate(all="ignore"):
            yield source
    except ValueError as error:
        raise ValueError(reworded(str(error))) from None
    notes += map(reworded, source.notes)


def read_frame(frame: object, source: Source, request: Request) -> Chains:
    """The chains of a frame, whose notes are left with the source."""
    table = table_from_frame(frame, source)
    chains = chains_of(table, request)
    mention_weights(chains, source)
    found = gathered(Reading(chains, [], []))
    columns = [x for name in chains[0].names for x in table.with_name(name)]
    if columns and all(x.is_array and x.cells.dtype in (np.float16, np.float32) for x in columns):
        return dataclasses.replace(found, values=[x.astype(np.float32) for x in found.values])
    return found


def places_of(names: Sequence[str], source: Source, request: Request) -> dict[str, list[int]]:
    """Where the values and each other role are, among columns whose numbers may be unknown."""
    table = Table(source, [*names], list, 1, Program())
    request = dataclasses.replace(request, roles={"durations": "none"} | request.roles)
    values, roles, _ = stated_roles(table, request)
    divergent = table.called["divergent"]
    taken = {*roles.values(), *divergent}
    values = values or [column for column in table.columns if column not in taken]
    if not values:
        raise source.error(f"there are no draws to average, only {', '.join(names)}.")
    columns = {"values": values, "divergent": divergent} | {role: [x] for role, x in roles.items()}
    return {role: [column.index for column in own] for role, own in columns.items()}
