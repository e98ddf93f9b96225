"""A transition or generator matrix from a file, checked and freed of rounding."""

import dataclasses
import math
import os
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jregen.io import _sparse as sparse
from jregen.io._arrays import load_arrays
from jregen.io._cells import spelled
from jregen.io._grid import Grid, all_rows, check_size, grid_from_array, grid_from_rows
from jregen.io._limits import MOST_STATES
from jregen.io._source import Source, dialect_of, listed, opened, quoted
from jregen.io._text import read_text

Square = Float[np.ndarray, "states states"]

# How far a row's sum may be from 1, however many or few decimals were written.
_LEAST_SLACK, _MOST_SLACK = 1e-3, 0.03
_RESIDUE = 2e-6  # of a row's size, which is what arithmetic in float32 can leave
_TRANSPOSED = "Rows and columns seem to be swapped: add or drop --transpose."


@dataclasses.dataclass(frozen=True)
class Matrix:
    """A matrix from a file: `FiniteChain(matrix.entries, matrix.labels)` is its chain.

    Attributes:
        entries: Row i holds the moves out of state i. It sums to 1, or to 0 in a generator.
        labels: The states' names.
        is_generator: Whether the entries are rates, for `finite.ContinuousChain`.
        notes: Each guess and each change that was made. Read them.
    """

    entries: Square
    labels: list[str]
    is_generator: bool
    notes: tuple[str, ...] = ()

    def __array__(self, dtype: None = None, copy: bool | None = None) -> Square:
        return np.array(self.entries, dtype, copy=copy)


def read_matrix(
    path: str | os.PathLike[str],
    *,
    transpose: bool = False,
    normalize: bool = False,
    rates: bool = False,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    no_header: bool = False,
    comment: str | None = None,
) -> Matrix:
    """Read a transition or generator matrix. The keywords are the flags of `jregen chain`.

    Args:
        path: A table, a list of moves, Matrix Market, .npy or .npz; "-" is standard input.
        transpose: Columns, not rows, hold the moves out of a state.
        normalize: Rescale the rows whatever their sums, as for counts.
        rates: The entries are rates in continuous time, and the diagonal follows from the others.
        delimiter: This and the others are as in `read_draws`.

    Raises:
        ValueError: For a file that is damaged or ambiguous, naming the place and the remedy.
    """
    dialect = dialect_of(locals())
    with opened(os.fspath(path), dialect) as source, np.errstate(all="ignore"):

        def checked(grid: Grid) -> Matrix:
            return _checked(grid, source, transpose, normalize, rates or grid.rates)

        if grid := _from_declared_format(source):
            return checked(grid)
        rows = all_rows(text := read_text(source))
        if sparse.moves_header(rows) is not None:
            return checked(sparse.grid_from_moves(text, rows))
        # Three columns of numbers are a square if they can be, and only then a list of moves.
        noted = len(source.notes)
        try:
            return checked(grid_from_rows(text, rows))
        except ValueError as error:
            if not sparse.could_be_moves(rows):
                raise
            del source.notes[noted:]
            try:
                return checked(sparse.grid_from_moves(text, rows))
            except ValueError as other:
                raise other if len(rows) > 4 else error from None


def _from_declared_format(source: Source) -> Grid | None:
    def check(shape: tuple[int, ...]) -> None:
        if len(shape) == 2 and shape[0] == shape[1]:
            check_size(shape[0], source)
        if math.prod(shape) > 2 * MOST_STATES**2:
            raise source.error(f"an array has shape {shape}; the limit is {MOST_STATES:,} states.")

    if arrays := load_arrays(source, check=check):
        if {"format", "shape", "data"} <= arrays.keys():
            return sparse.grid_from_sparse(arrays, source)
        return _from_arrays(arrays, source)
    if any(source.find(r"[ \t]*%%?(?i:MatrixMarket)")):
        return sparse.grid_from_market(source)
    return sparse.grid_from_checker(source)


def _checked(grid: Grid, source: Source, transpose: bool, normalize: bool, rates: bool) -> Matrix:
    check_size(len(grid.numbers), source)
    labels, order = _labels(grid, source)
    entries, places = grid.numbers[:, order], grid.places
    columns = [f"column {grid.positions[index]}" for index in order]
    entries = _without_residues(entries, source, axis=0 if transpose else 1)
    is_generator = rates or bool((np.diag(entries) < 0).any())
    wrong = ~np.isfinite(entries) | (entries < 0) & ~np.eye(len(entries), dtype=bool)
    for row, column in np.argwhere(wrong)[:1]:
        problem = f"{entries[row, column]:g} is neither a probability nor a rate."
        raise source.error(problem, places[row], columns[column])
    if transpose:
        entries, places = entries.T, columns
    if absent := [state for state in grid.absorbing if not entries[state].any()]:
        names = listed([labels[state] for state in absent])
        source.note(f"no moves out of {names} are given, so each was made absorbing.")
        if not is_generator:
            entries[absent, absent] = 100 if 97 <= entries.sum(axis=1).max() <= 103 else 1
    unset = is_generator and not (np.diag(entries) < 0).any()
    if unset:
        source.note("read the entries as rates, and set the diagonal so that each row sums to 0.")
    if not np.isfinite(entries.sum(axis=1)).all():
        raise source.error("the entries are too large to add up.")
    balance = _balance_generator if is_generator else _balance_transitions
    entries = balance(entries, places, source, normalize or unset)
    return Matrix(entries, labels, is_generator, tuple(source.notes))


def _without_residues(entries: Square, source: Source, axis: int) -> Square:
    """An entry that was computed as 1 less the rest may fall just below 0, and marks no rate."""
    scale = np.abs(entries).sum(axis, keepdims=True)
    is_residue = (entries < 0) & (-entries <= _RESIDUE * scale) & np.isfinite(scale)
    if is_residue.any():
        lowest = entries[is_residue].min()
        source.note(f"took negative entries as small as {lowest:.2g} for rounding, and so for 0.")
    return np.where(is_residue, 0, entries)


def _from_arrays(arrays: dict[str, np.ndarray], source: Source) -> Grid:
    squares = [x for x in arrays.values() if x.ndim == 2 and x.shape[0] == x.shape[1] > 0]
    if len(squares) != 1:
        shapes = ", ".join(f"{array.shape} of {array.dtype}" for array in arrays.values())
        raise source.error(f"it must hold one square array of numbers, but has {shapes}.")
    named = [x for x in arrays.values() if x.shape == squares[0].shape[:1] and x.dtype.kind == "U"]
    names = [spelled(name) for name in named[0]] if len(named) == 1 else None
    used = [squares[0], *(named if names else [])]
    if others := [name for name, x in arrays.items() if not any(x is y for y in used)]:
        source.note(f"ignored {listed(others)}.")
    return grid_from_array(squares[0], source, names)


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


def _off_target(entries: Square, target: float, scale: Any) -> Bool[np.ndarray, " states"]:
    """The rows whose sums miss the target by more than rounding to their decimals explains."""
    exact = (d for d in range(9) if np.allclose(entries, entries.round(d), rtol=1e-12, atol=0))
    rounding = len(entries) * 0.5 * 10.0 ** -next(exact, 9)
    slack = np.clip(rounding, _LEAST_SLACK * scale, _MOST_SLACK * scale)
    return np.abs(entries.sum(axis=1) - target) > slack * (1 + 1e-9)


def _balance_transitions(entries: Square, places: list[str], source: Source, force: bool) -> Square:
    sums = entries.sum(axis=1)
    total = 100.0 if 97 <= np.median(sums) <= 103 else 1.0
    for row in np.flatnonzero(sums == 0 if force else _off_target(entries, total, total))[:1]:
        remedy = "If these are counts or weights, pass --normalize; if rates, --rates."
        if sums[row] == 0:
            remedy = "An absorbing state has 1 on the diagonal."
        remedy = remedy if _off_target(entries.T, total, total).any() else _TRANSPOSED
        problem = f"the moves out of this state sum to {sums[row]:.6g}, not {total:g}. {remedy}"
        raise source.error(problem, places[row])
    worst = int(np.abs(sums - total).argmax())
    if total == 100 and not force:
        source.note("read the entries as percentages.")
    if abs(sums[worst] / total - 1) > 1e-9 and not force:
        source.note(f"rescaled the rows to sum to 1; {places[worst]} summed to {sums[worst]:.6g}.")
    return entries / sums[:, None]


def _balance_generator(entries: Square, places: list[str], source: Source, force: bool) -> Square:
    sums, scale = entries.sum(axis=1), np.abs(np.diag(entries))
    for row in np.flatnonzero(_off_target(entries, 0, scale) & (not force))[:1]:
        remedy = "To set the diagonal from the other rates, pass --normalize."
        remedy = remedy if _off_target(entries.T, 0, scale).any() else _TRANSPOSED
        problem = f"the rates of this state sum to {sums[row]:.6g}, not 0. {remedy}"
        raise source.error(f"a negative diagonal means a generator, but {problem}", places[row])
    if (np.abs(sums) > 1e-9 * scale).any() and not force:
        source.note("set the diagonal so that each row sums to 0.")
    rates = entries - np.diag(np.diag(entries))
    return rates - np.diag(rates.sum(axis=1))
