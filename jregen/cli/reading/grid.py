"""Finding a square of numbers, and the names of its states, among a file's cells."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Float

from jregen.cli.limits import MOST_STATES
from jregen.cli.reading.labels import spelled
from jregen.cli.reading.numbers import FRACTION, is_entry, is_fractional, is_text
from jregen.cli.reading.source import Source, listed
from jregen.cli.reading.table import Column, Table, decimal_mark
from jregen.cli.reading.text import Row, Text, width_of


class Grid(NamedTuple):
    """A square array, the place of each row in the file, and whatever names were given."""

    numbers: Float[np.ndarray, "states states"]
    places: list[str]
    positions: list[int]
    row_names: list[str] | None = None
    column_names: list[str] | None = None


def check_size(states: int, source: Source, spare: int = 0) -> None:
    if states > MOST_STATES + spare:
        raise source.error(f"it has about {states:,} states, and the limit is {MOST_STATES:,}.")


def grid_from_text(text: Text) -> Grid:
    """The matrix in a text. Its being square settles whether numbers at the edges are names."""
    check_size(len(text.lines), text.source, spare=20)
    check_size(width_of(text.head()), text.source, spare=20)
    header, rows = _split_header(text, text.rows(text.lines))
    width = len(rows[-1].cells)
    text.check_gaps(rows[0].line, width)
    kept = [index for index in range(width) if any(row.cells[index] for row in rows)]
    names_at, kept = _text_columns(text, rows, kept)
    if header is None and text.source.form.header is None and _opens_with_names(rows, kept):
        header, rows = rows[0], rows[1:]
        text.source.note(f"took line {header.line} for the names of the states.")
    for edge in (0, -1):
        spare = names_at is None and len(kept) == len(rows) + 1
        if spare and _could_be_names([row.cells[kept[edge]] for row in rows]):
            names_at = kept.pop(edge)
    numbers = _parse(text, rows, kept)
    if len(kept) != len(rows):
        raise text.source.error(
            f"the matrix must be square, but has {len(rows)} rows and {len(kept)} columns of "
            "numbers. Remove any totals, or give the line of names with --header.",
            f"lines {rows[0].line} to {rows[-1].line}",
        )
    return Grid(
        numbers,
        [f"line {row.line}" for row in rows],
        [index + 1 for index in kept],
        None if names_at is None else [spelled(row.cells[names_at]) for row in rows],
        None if header is None else _column_names(text, header, kept),
    )


def _split_header(text: Text, rows: list[Row]) -> tuple[Row | None, list[Row]]:
    """The row of names if it is plainly one, and the rows below it, all of one width."""
    width = width_of(rows)
    if (line := text.source.form.header) is not None:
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


def _parse(text: Text, rows: list[Row], kept: list[int]) -> Float[np.ndarray, "rows columns"]:
    columns = [
        Column("", index + 1, pa.chunked_array([[row.cells[index] for row in rows]]))
        for index in kept
    ]
    if not columns:
        raise text.source.error("there are no columns of numbers. Check --delimiter.")
    lines = np.array([row.line for row in rows])
    decimal = decimal_mark(Table(text.source, columns, lines), text.delimiter)
    table = Table(text.source, columns, lines, decimal)
    numbers = np.stack([table.parsed(column) for column in columns], axis=1)
    for row, index in np.argwhere(~np.isfinite(numbers)).tolist():
        fraction = FRACTION.fullmatch(rows[row].cells[kept[index]])
        if fraction is None:
            raise table.not_a_number(columns[index], row, "Write 0 for a move that cannot happen.")
        numbers[row, index] = int(fraction[1]) / int(fraction[2])
    return numbers
