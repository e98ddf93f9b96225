"""Which column holds the values, which the weights, and so on."""

import dataclasses

import numpy as np

from jregen.cli.reading.labels import spelled
from jregen.cli.reading.numbers import is_fractional, is_number, is_text
from jregen.cli.reading.source import listed, quoted
from jregen.cli.reading.table import Column, Table

_USUAL_NAMES = {
    "weights": ("weight", "weights"),
    "atoms": ("atom", "atoms"),
    "chains": ("chain", ".chain", "chain_id", "chain__"),
}
_COUNTER_NAMES = {"", "#", "i", "id", "index", "iter", "iteration", "draw", "row", "step", "sample"}
_COUNTER_NAMES |= {"t", "time", "unnamed: 0"}
_SAMPLE_ROWS = 500


@dataclasses.dataclass(frozen=True)
class Request:
    """The columns that the user named, and how to treat the rows."""

    values: tuple[str, ...] = ()
    weights: str | None = None
    atoms: str | None = None
    durations: str | None = None
    states: str | None = None
    chains: str | None = None
    skip: int = 0
    keep_na: bool = False
    needs_regeneration: bool = True


def assign(table: Table, request: Request) -> tuple[list[Column], dict[str, Column]]:
    """The value columns, and the column for each other role that the table fills."""
    values = list(dict.fromkeys(c for name in request.values for c in _named(table, name)))
    roles = {
        role: _one(table, name, f"--{role}")
        for role in ("weights", "atoms", "durations", "states", "chains")
        if (name := getattr(request, role)) is not None
    }
    usual = _USUAL_NAMES | ({"durations": ("durations",)} if table.lines is None else {})
    for role, names in usual.items():
        free = [c for c in table.columns if c not in values and c not in roles.values()]
        found = [column for column in free if column.key in names]
        superseded = role in ("weights", "atoms") and "states" in roles
        if len(found) > 1 and role not in roles and not superseded:
            raise table.source.error(f"several columns could be the {role}. Pass --{role}.")
        if found and role not in roles and not superseded:
            roles[role] = found[0]
    if values or "states" in roles:
        return values, roles

    free = [column for column in table.columns if column not in roles.values()]
    data = [column for column in free if not _is_counter(table, column)] or free[-1:]
    numeric = [column for column in data if _holds_numbers(column)]
    labels = [column for column in data if _holds_labels(column, alone=len(data) == 1)]
    wants_states = request.needs_regeneration or len(numeric) <= len(labels) == len(data)
    if "weights" not in roles and len(labels) == 1 and (wants_states or not numeric):
        roles["states"], numeric = labels[0], []
    elif not numeric:
        titles = listed([column.title for column in table.columns])
        raise table.source.error(
            f"no column of values was found among {titles}. Pass --values, or --states for labels."
        )
    _mention(table, [c for c in data if c not in numeric and c not in roles.values()], numeric)
    return numeric, roles


def _named(table: Table, names: str) -> list[Column]:
    """The columns of a list with commas, unless it is one name such as beta[1,2]."""
    whole = any(column.key == names.casefold() for column in table.columns)
    parts = [names] if whole else names.split(",")
    return [column for name in parts for column in table.find(name, "--values")]


def _one(table: Table, name: str, option: str) -> Column:
    found = table.find(name, option)
    if len(found) > 1:
        raise table.source.error(f"{option} takes one column, but {quoted(name)} has {len(found)}.")
    return found[0]


def _sample(column: Column) -> list[str]:
    """Cells from all along the column."""
    rows = np.unique(np.linspace(0, len(column.cells) - 1, _SAMPLE_ROWS).astype(int))
    if column.is_array:
        return [str(cell) for cell in column.cells[rows].tolist()]
    return [cell.strip() for cell in column.cells.take(rows).to_pylist()]


def _holds_numbers(column: Column) -> bool:
    """Whether it was meant to. A bad cell must be reported, and not hide its column."""
    cells = _sample(column)
    return column.is_array or any(map(is_number, cells)) or not any(map(is_text, cells))


def _holds_labels(column: Column, *, alone: bool) -> bool:
    if column.key in ("state", "states", "label", "labels"):
        return not any(is_fractional(spelled(cell)) for cell in _sample(column))
    cells = _sample(column)
    words = [cell for cell in cells if is_text(cell)]
    if alone and len(words) == len(cells):
        return True
    # One stray word among numbers is a bad cell. Dates and row names never repeat.
    repeated = len(set(words)) < len(words) and 50 * len(words) >= len(cells)
    return repeated and (alone or len(set(cells)) > 1) and not any(map(is_fractional, cells))


def _is_counter(table: Table, column: Column) -> bool:
    """Whether the column numbers or names the rows."""
    named = any(other.name for other in table.columns)
    if table.lines is not None and named and column.position == 1 and not column.name:
        return True
    if not np.all(np.diff(table.parsed(column, _SAMPLE_ROWS)) >= 0):
        return False
    counts = table.parsed(column)
    steps = np.diff(counts)
    if len(steps) == 0 or not np.all(steps > 0):
        return False
    even = np.allclose(steps, steps[0], rtol=1e-6, atol=0)
    if column.name and column.key.strip("._") in _COUNTER_NAMES:
        if not even and np.all(counts % 1 == 0):
            row = int((steps != steps.min()).argmax()) + 1
            table.source.note(
                f"{quoted(column.title)} jumps to {column.text(row)}. If draws are missing "
                "there, the weights do not describe the moves that remain."
            )
        return True
    return bool(even and len(steps) > 1 and counts[0] % 1 == 0 == steps[0] % 1)


def _mention(table: Table, ignored: list[Column], values: list[Column]) -> None:
    if ignored:
        table.source.note(f"ignored {listed([column.title for column in ignored])}.")
    for column in values:
        if column.key in ("duration", "durations"):
            table.source.note(
                f"{quoted(column.title)} is averaged like any value. If it holds the time spent "
                f"in each state, pass --durations {column.title}."
            )
