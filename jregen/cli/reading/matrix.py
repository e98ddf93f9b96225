"""A transition or generator matrix from a file, checked and freed of rounding."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jregen.cli.reading.arrays import load_arrays
from jregen.cli.reading.grid import Grid, check_size, grid_from_text
from jregen.cli.reading.labels import spelled
from jregen.cli.reading.source import Source, listed, quoted
from jregen.cli.reading.text import read_text

Square = Float[np.ndarray, "states states"]

# How far a row's sum may be from 1, however many or few decimals were written.
_LEAST_SLACK, _MOST_SLACK = 1e-3, 0.03


class Matrix(NamedTuple):
    """Rows that sum to 1, or to 0 in a generator."""

    entries: Square
    labels: list[str]
    is_generator: bool


def read_matrix(source: Source, *, transpose: bool = False, normalize: bool = False) -> Matrix:
    """The matrix in a file, with row i for the moves out of state i."""
    data = source.read()
    arrays = load_arrays(data, source)
    grid = _from_arrays(arrays, source) if arrays else grid_from_text(read_text(data, source))
    check_size(len(grid.numbers), source)
    labels, order = _labels(grid, source)
    entries, places = grid.numbers[:, order], grid.places
    columns = [f"column {grid.positions[index]}" for index in order]
    is_generator = bool((np.diag(entries) < 0).any())
    wrong = ~np.isfinite(entries) | (entries < 0) & ~np.eye(len(entries), dtype=bool)
    for row, column in np.argwhere(wrong)[:1]:
        problem = f"{entries[row, column]:g} is neither a probability nor a rate."
        raise source.error(problem, places[row], columns[column])
    if transpose:
        entries, places = entries.T, columns
    balance = _balance_generator if is_generator else _balance_transitions
    return Matrix(balance(entries, places, source, normalize), labels, is_generator)


def _from_arrays(arrays: dict[str, np.ndarray], source: Source) -> Grid:
    squares = [x for x in arrays.values() if x.ndim == 2 and x.shape[0] == x.shape[1] > 0]
    if len(squares) != 1 or squares[0].dtype.kind not in "biuf":
        shapes = ", ".join(f"{array.shape} of {array.dtype}" for array in arrays.values())
        raise source.error(f"it must hold one square array of numbers, but has {shapes}.")
    numbers = list(range(1, len(squares[0]) + 1))
    named = [x for x in arrays.values() if x.shape == (len(numbers),) and x.dtype.kind == "U"]
    names = [spelled(name) for name in named[0]] if len(named) == 1 else None
    return Grid(squares[0].astype(np.float64), [f"row {n}" for n in numbers], numbers, names)


def _labels(grid: Grid, source: Source) -> tuple[list[str], list[int]]:
    """The states' names, and the order of the columns that matches the rows."""
    order = list(range(len(grid.numbers)))
    for names in filter(None, (grid.row_names, grid.column_names)):
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise source.error(f"two states are named {quoted(twice)}.")
    if not (grid.row_names and grid.column_names):
        return grid.row_names or grid.column_names or [str(index) for index in order], order
    rows, columns = grid.row_names, grid.column_names
    if set(rows) != set(columns) and len({name.casefold() for name in rows}) == len(rows):
        rows, columns = ([name.casefold() for name in names] for names in (rows, columns))
    if set(rows) == set(columns):
        return grid.row_names, [columns.index(name) for name in rows]
    both = f"the rows are {listed(grid.row_names)}, but the columns are {listed(grid.column_names)}"
    shifted = all(name.isdigit() for name in rows + columns)
    if not shifted and any(a != b and a in columns for a, b in zip(rows, columns, strict=True)):
        raise source.error(f"{both}. Give both the same names.")
    source.note(f"{both}; they are matched by position.")
    numbered = all(name.isdigit() for name in rows)
    return grid.column_names if numbered else grid.row_names, order


def _rounding(entries: Square) -> float:
    """The most that rounding to the decimals in use could add to a row."""
    exact = (d for d in range(9) if np.allclose(entries, entries.round(d), rtol=1e-12, atol=0))
    return len(entries) * 0.5 * 10.0 ** -next(exact, 9)


def _off_target(sums: np.ndarray, target: float, scale: np.ndarray, rounding: float) -> np.ndarray:
    slack = np.clip(rounding, _LEAST_SLACK * scale, _MOST_SLACK * scale)
    return np.abs(sums - target) > slack * (1 + 1e-9)


def _balance_transitions(entries: Square, places: list[str], source: Source, force: bool) -> Square:
    sums, rounding = entries.sum(axis=1), _rounding(entries)
    total = 100.0 if 97 <= np.median(sums) <= 103 else 1.0
    scale = np.full_like(sums, total)
    wrong = sums == 0 if force else _off_target(sums, total, scale, rounding)
    for row in np.flatnonzero(wrong)[:1]:
        remedy = "If these are counts or weights, pass --normalize."
        if sums[row] == 0:
            remedy = "An absorbing state has 1 on the diagonal."
        if not _off_target(entries.sum(axis=0), total, scale, rounding).any():
            remedy = "The sums the other way are right: add or drop --transpose."
        problem = f"the moves out of this state sum to {sums[row]:.6g}, not {total:g}. {remedy}"
        raise source.error(problem, places[row])
    worst = int(np.abs(sums - total).argmax())
    if total == 100 and not force:
        source.note("read the entries as percentages.")
    if abs(sums[worst] / total - 1) > 1e-9 and not force:
        source.note(f"rescaled the rows to sum to 1; {places[worst]} summed to {sums[worst]:.6g}.")
    return entries / sums[:, None]


def _balance_generator(entries: Square, places: list[str], source: Source, force: bool) -> Square:
    sums, rounding, scale = entries.sum(axis=1), _rounding(entries), np.abs(np.diag(entries))
    for row in np.flatnonzero(_off_target(sums, 0, scale, rounding) & (not force))[:1]:
        remedy = "To set the diagonal from the other rates, pass --normalize."
        if not _off_target(entries.sum(axis=0), 0, scale, rounding).any():
            remedy = "The sums the other way are right: add or drop --transpose."
        raise source.error(
            f"a negative diagonal makes this a generator, but the rates of this state sum to "
            f"{sums[row]:.6g}, not 0. {remedy}",
            places[row],
        )
    if (np.abs(sums) > 1e-9 * scale).any() and not force:
        source.note("set the diagonal so that each row sums to 0.")
    rates = entries - np.diag(np.diag(entries))
    return rates - np.diag(rates.sum(axis=1))
