"""A study's numbers arranged as a table: a row for each entrant, or a column for each."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jregen.studies._measurements import Measurements
from jregen.studies._measures import AbstractKind, fixed_note, is_sweep, labels_of
from jregen.studies._typeset import Number, latex_text, rounded, unrounded

_SHARES = ("flagged", "spectral")  # of the replications, stored without their errors
# With s² = 1/n + 1/m, a distance has a deviation of at most s/2 (Efron and Stein's inequality),
# and the noise that 95% of distances stay below is 1.358 s.
_DISTANCE_ERROR = 0.5 / 1.358


class TableColumn(NamedTuple):
    """The heading and any text are LaTeX."""

    heading: str
    cells: list[str] | list[Number]


class TableLayout(NamedTuple):
    """The first `stubs` columns say what a row is of. Rows with one title make a block."""

    columns: list[TableColumn]
    stubs: int
    titles: list[str]  # of each row
    note: str = ""


def layouts(
    study: Measurements, kind: AbstractKind, measures: Sequence[str], math: bool
) -> list[TableLayout]:
    """The ways to arrange these measures, the better one first."""
    down = _entrants_down(study, kind, measures, math)
    keys = (*labels_of(study), *kind.places, entrant_column(study))
    places = set(zip(*(_key_cells(study, name, math) for name in keys), strict=True))
    if len(places) < len(study):  # Two rows would need the same cell.
        return [down]
    across = _entrants_across(study, kind, measures, math)
    return [across, down] if is_sweep(study) else [down, across]


def as_it_stands(study: Measurements, names: Sequence[str], math: bool) -> TableLayout:
    """A table of no known kind."""
    columns = [TableColumn(latex_text(name, math), _cells(study, name, math)) for name in names]
    return TableLayout(columns, 0, [""] * len(study))


def numbers_of(study: Measurements, name: str) -> list[Number]:
    """A column, rounded to its standard errors if it has any."""
    errors = errors_of(study, name)
    cells = study[name].tolist()
    return list(map(rounded, cells) if errors is None else map(rounded, cells, errors))


def errors_of(study: Measurements, name: str) -> Any:
    """The standard errors of a column, or `None`."""
    measure, bracket, rest = name.partition("[")
    errors = study.table.get(f"{measure}_error{bracket}{rest}")
    if name == "distance" and "noise_95" in study.table:
        return _DISTANCE_ERROR * study["noise_95"]
    if errors is None and name in _SHARES and (count := study.settings.get("replications")):
        return np.sqrt(study[name] * (1 - study[name]) / (count - 1))
    return errors


def entrant_column(study: Measurements) -> str:
    return "method" if "method" in study.table else "p"


def _entrants_down(
    study: Measurements, kind: AbstractKind, measures: Sequence[str], math: bool
) -> TableLayout:
    entrant = entrant_column(study)
    runs = dict.fromkeys([*labels_of(study), *kind.places, "steps"])
    keys = [*runs, entrant, *(x for x in kind.keys(study) if x not in (*runs, entrant))]
    columns = [TableColumn(kind.heading(study, x, math), _key_cells(study, x, math)) for x in keys]
    columns += [TableColumn(kind.heading(study, x, math), numbers_of(study, x)) for x in measures]
    return TableLayout(columns, len(runs) + 1, [""] * len(study))


def _entrants_across(
    study: Measurements, kind: AbstractKind, measures: Sequence[str], math: bool
) -> TableLayout:
    """A block of rows for each measure."""
    varied = [name for name in kind.places if len(study._distinct(name)) > 1]
    keys, entrant = [*labels_of(study), *varied], entrant_column(study)
    by_key = [_key_cells(study, name, math) for name in keys]
    stubs = [tuple(cells[row] for cells in by_key) for row in range(len(study))]
    entrants = _key_cells(study, entrant, math)
    rows: dict[tuple, dict[Any, Number]] = {}
    for measure in measures:
        title = kind.heading(study, measure, math)
        for stub, own, number in zip(stubs, entrants, numbers_of(study, measure), strict=True):
            if measure in kind.limits.values():  # It depends on t alone.
                stub = tuple(x if name == "t" else "" for name, x in zip(keys, stub, strict=True))
            rows.setdefault((title, *stub), {})[own] = number
    titles, *cells = map(list, zip(*rows, strict=True))
    columns = [
        TableColumn(kind.heading(study, x, math), y) for x, y in zip(keys, cells, strict=True)
    ]
    for own in dict.fromkeys(entrants):
        heading = own if isinstance(own, str) else f"$p={own.value}$"
        columns.append(
            TableColumn(heading, [row.get(own, rounded(np.nan)) for row in rows.values()])
        )
    return TableLayout(columns, len(keys), titles, fixed_note(study, kind.places))


def _key_cells(study: Measurements, name: str, math: bool) -> Any:
    """These keep every digit, so that rows that differ look different."""
    if study._is_text(name):
        return _cells(study, name, math)
    return [unrounded(cell) for cell in study[name].tolist()]


def _cells(study: Measurements, name: str, math: bool) -> list[str] | list[Number]:
    if study._is_text(name):
        return [latex_text(str(cell), math) for cell in study[name]]
    return numbers_of(study, name)
