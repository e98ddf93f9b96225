"""Finding a square of numbers, and the names of its states, among a file's cells."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jregen.io._cells import (
    DASHES,
    FRACTION,
    Cells,
    is_entry,
    is_fractional,
    is_text,
    spelled,
    strings,
)
from jregen.io._delimited import decimal_mark
from jregen.io._limits import MOST_STATES
from jregen.io._source import Source, listed
from jregen.io._table import Program, RowBatch, Table
from jregen.io._text import Row, Text, width_of

# A rating table has no row for default, and often none for withdrawn or repaid either.
_MOST_ABSENT_ROWS = 3


class Grid(NamedTuple):
    """A square array, the place of each row in the file, and whatever names were given.

    `absorbing` lists the states for which no moves were given, and `rates` says whether the file
    declares its entries to be rates.
    """

    numbers: Float[np.ndarray, "states states"]
    places: list[str]
    positions: list[int]
    row_names: list[str] | None = None
    column_names: list[str] | None = None
    absorbing: tuple[int, ...] = ()
    rates: bool = False


def check_size(states: int, source: Source, spare: int = 0) -> None:
    if states > MOST_STATES + spare:
        raise source.error(f"it has about {states:,} states, and the limit is {MOST_STATES:,}.")


def grid_from_array(numbers: np.ndarray, source: Source, names: list[str] | None) -> Grid:
    if numbers.dtype.kind not in "biuf":
        raise source.error(f"the matrix holds {numbers.dtype}, and not real numbers.")
    places = list(range(1, len(numbers) + 1))
    return Grid(numbers.astype(np.float64), [f"row {x}" for x in places], places, names)


def all_rows(text: Text) -> list[Row]:
    """The rows of a matrix, up to the most that a list of its moves could have."""
    check_size(width := width_of(text.head), text.source, spare=20)
    most = MOST_STATES**2 + 100 if width < 100 else 2 * MOST_STATES
    if len(lines := list(itertools.islice(text.lines(), most))) == most:
        raise text.source.error(f"it has too many rows: the limit is {MOST_STATES:,} states.")
    return [text.row(line) for line in lines]


def grid_from_rows(text: Text, rows: list[Row]) -> Grid:
    """The matrix in a text. Its being square settles whether numbers at the edges are names."""
    check_size(len(rows), text.source, spare=20)
    header, rows = _split_header(text, rows)
    width = len(rows[-1].cells)
    below = range(rows[0].line, text.span.stop)
    text.refuse_commented_rows(text.source.find(text.skip, below), width)
    if skipped := rows[-1].line - rows[0].line + 1 - len(rows):
        text.source.note(f"skipped {skipped:,} blank or comment line(s) between rows.")
    kept = [index for index in range(width) if any(row.cells[index] for row in rows)]
    names_at, kept = _text_columns(text, rows, kept)
    if header is None and text.source.dialect.header is None and _opens_with_names(rows, kept):
        header, rows = rows[0], rows[1:]
        text.source.note(f"took line {header.line} for the names of the states.")
    for edge in (0, -1):
        spare = names_at is None and len(kept) == len(rows) + 1
        if spare and _could_be_names([row.cells[kept[edge]] for row in rows]):
            names_at = kept.pop(edge)
    short = names_at is None and len(rows) + 1 < len(kept)
    if short and header and {row.cells[kept[0]] for row in rows} < set(header.cells):
        names_at = kept.pop(0)
    numbers = parse_entries(text, rows, kept)
    places = [f"line {row.line}" for row in rows]
    row_names = None if names_at is None else [spelled(row.cells[names_at]) for row in rows]
    absent: list[str] = []
    if header and row_names and 0 < len(kept) - len(rows) <= _MOST_ABSENT_ROWS:
        known = {name.casefold() for name in row_names}
        absent = [x for x in _column_names(text, header, kept) if x.casefold() not in known]
    if len(kept) != len(rows) + len(absent) or {x.casefold() for x in absent} & {"total", "sum"}:
        raise text.source.error(
            f"the matrix must be square, but has {len(rows)} rows and {len(kept)} columns of "
            "numbers. Remove any totals, or give the line of names with --header.",
            f"lines {rows[0].line} to {rows[-1].line}",
        )
    return Grid(
        np.pad(numbers, [(0, len(absent)), (0, 0)]),
        places + [f"state {name!r}" for name in absent],
        [index + 1 for index in kept],
        row_names and row_names + absent,
        None if header is None else _column_names(text, header, kept),
        tuple(range(len(rows), len(kept))),
    )


def _split_header(text: Text, rows: list[Row]) -> tuple[Row | None, list[Row]]:
    """The row of names if it is plainly one, and the rows below it, all of one width."""
    width = width_of(rows)
    if (line := text.source.dialect.header) is not None:
        lead = sum(row.line <= line for row in rows)
    else:
        lead = next((i for i, row in enumerate(rows) if not _is_wording(row, width)), len(rows))
    above, rows = rows[:lead], rows[lead:]
    if not rows:
        raise text.source.error("there are no rows of numbers.")
    width = width_of(rows)
    filled = max(len(row.filled) for row in rows)
    named = above and (line or len(above[-1].filled) >= min(filled, len(rows)))
    header = above.pop() if named else None
    if header and not line and (len(header.filled) > filled + 1 or _opens_with_numbering(rows)):
        above, header = [*above, header], None
    if above:
        text.source.note(f"skipped the title above line {(header or rows[0]).line}.")
    if header is None and len(rows[0].cells) == width - 1 and _could_be_names(rows[0].filled):
        short = rows[0].cells
        ends_empty = not any(row.cells[-1] for row in rows[1:])
        rows[0] = Row(rows[0].line, [*short, ""] if ends_empty else ["", *short])
    for index, row in enumerate(rows):
        if any(row.cells[width:]) or len(row.cells) < min(width, filled):
            raise text.wrong_width(row, width)
        rows[index] = Row(row.line, (row.cells + [""] * width)[:width])
    return header, rows


def _is_wording(row: Row, width: int) -> bool:
    """Whether a row is a title, or names that do not look like numbers."""
    words = [cell for cell in row.filled if is_text(cell) and not is_entry(cell)]
    if not any(map(is_entry, row.filled)):
        return bool(words)
    sparse = len(row.filled) < width - 1 or len(row.cells) > width + 1
    return bool(words) and ((sparse and row.filled[0] == words[0]) or 2 * len(words) > width + 1)


def _could_be_names(cells: list[str]) -> bool:
    names = [spelled(cell) for cell in cells]
    measured = any(is_fractional(name) or FRACTION.fullmatch(name) for name in names)
    return all(names) and len(set(names)) == len(names) and not measured


def _opens_with_numbering(rows: list[Row]) -> bool:
    """Whether names follow what looked like names, so that the first were a title."""
    numbers = sum(map(is_entry, rows[-1].cells))
    return len(rows) == numbers + 1 and _could_be_names(rows[0].filled)


def _text_columns(text: Text, rows: list[Row], kept: list[int]) -> tuple[int | None, list[int]]:
    """The column of row names, if it has no numbers, and the columns that do have some."""
    body = rows[1:] or rows
    worded = [
        index
        for index in kept
        if not any(is_entry(row.cells[index]) for row in body)
        and not (len(rows) == len(kept) and is_fractional(rows[0].cells[index]))
    ]
    distinct = [i for i in worded if _could_be_names([row.cells[i] for row in body])]
    for index in worded:
        if index not in distinct[:1]:
            text.source.note(f"ignored column {index + 1}, which has no numbers.")
    return next(iter(distinct), None), [index for index in kept if index not in worded]


def _opens_with_names(rows: list[Row], kept: list[int]) -> bool:
    """Whether the first row names the states, although it looks like data."""
    top = [rows[0].cells[index] for index in kept]
    if len(rows) == len(kept) + 1:
        return _could_be_names(top)
    if len(rows) < len(kept):
        return not is_entry(top[0]) and _could_be_names(top[1:])
    if len(rows) != len(kept) or len(rows) < 3:
        return False
    # With names on both edges the cells are square too, so the corner has to decide.
    corner, across = top[0], top[1:]
    down = [row.cells[kept[0]] for row in rows[1:]]
    if not (_could_be_names(across) and _could_be_names(down)):
        return False
    if not is_entry(corner):
        return True
    names = set(map(spelled, across))
    total = sum(int(name) for name in names if name.isdigit())
    inside = any(is_fractional(row.cells[index]) for row in rows[1:] for index in kept[1:])
    is_row = total in (1, 100) or corner.startswith(("-", "−"))
    return names == set(map(spelled, down)) and inside and not is_row


def _column_names(text: Text, header: Row, kept: list[int]) -> list[str]:
    """The names above the columns of numbers. R writes none above its row names."""
    cells = header.cells
    aligned = [cells[index] for index in kept if index < len(cells)]
    names = header.filled if len(header.filled) == len(kept) else aligned
    if len(set(names)) != len(kept) or not all(names):
        raise text.source.error(
            f"{listed(header.filled)} do not name {len(kept)} different states. "
            "Give the line of names with --header.",
            f"line {header.line}",
        )
    return [spelled(name) for name in names]


def parse_entries(text: Text, rows: list[Row], kept: list[int]) -> Float[np.ndarray, "rows kept"]:
    if not kept:
        raise text.source.error("there are no columns of numbers. Check --delimiter.")
    # Empty cells stand in for the others, so that messages count columns as the file does.
    width, used = kept[-1] + 1, set(kept)
    flat = strings(row.cells[i] if i in used else "" for i in range(width) for row in rows)
    cells, lines = Cells(flat, len(rows)), np.array([row.line for row in rows])
    batch = RowBatch(
        cells, len(rows), lines, decimal_mark(text.source, cells, lines, text.delimiter)
    )
    table = Table(text.source, [""] * width, lambda: [batch], len(rows), Program())
    columns = [table.columns[index] for index in kept]
    numbers = np.stack([batch.numbers(index) for index in kept], axis=1)
    for row, index in np.argwhere(~np.isfinite(numbers)).tolist():
        if (cell := rows[row].cells[kept[index]]) in DASHES:
            text.source.note("read each dash as 0.")
            cell = "0/1"
        fraction = FRACTION.fullmatch(cell)
        if fraction is None:
            raise table.not_a_number(columns[index], row, "Write 0 for a move that cannot happen.")
        numbers[row, index] = int(fraction[1]) / int(fraction[2])
    return numbers
