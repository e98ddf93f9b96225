"""Telling titles, column names and the first draw apart."""

import re
from typing import NamedTuple

from jregen.io._cells import is_fractional, is_number, is_text
from jregen.io._source import SPACE, quoted
from jregen.io._text import Row, Text, split, width_of

_KNOWN_NAMES = {"weight", "weights", "value", "values", "state", "states", "atom", "label"}


class Header(NamedTuple):
    """The column names, if any, and the line of the first draw."""

    names: list[str] | None
    first: int
    width: int


def find_header(text: Text) -> Header:
    """Where the draws start. A line that could be names or a draw is refused or noted."""
    if text.source.dialect.header is not None:
        return _given_header(text, text.source.dialect.header)
    rows = text.head
    width = width_of(rows)
    numeric = _numeric_columns(rows, width)
    lead = 0
    while lead < len(rows) and not _is_draw(text, rows[lead], numeric, width):
        lead += 1
    if lead == len(rows) and numeric:
        lead = 1
    start = 0
    while start < lead - 1 and _is_title(text, rows[start], rows[start + 1 : lead], rows[lead:]):
        start += 1
    if lead and start + 1 == len(rows):
        raise text.source.error(
            "there are no rows below the header. If the header is itself a draw, pass --no-header."
        )
    if lead:
        width = width_of(rows[start + 1 :] or rows)
    names = _names(text, rows[start], rows[start + 1 :], width) if lead else None
    if lead and names is None:
        start += 1
    if start:
        text.source.note(f"skipped the title above line {rows[start].line}.")
    if names is None and _is_numbering(text, rows[start], rows[start + 1 :]):
        names = rows[start].cells
    if names is None:
        return Header(_names_in_comment(text, rows[start], width), rows[start].line, width)
    if not ((numeric and all(map(is_text, rows[start].filled))) or _has_known_name(rows[start])):
        text.source.note(
            f"took line {rows[start].line} for column names. If it is a draw, pass --no-header."
        )
    return Header(names, rows[start + 1].line, width)


def _given_header(text: Text, line: int) -> Header:
    if line == 0:
        return Header(None, text.head[0].line, width_of(text.head))
    header, *rows = text.head
    if not rows or header.line != line:
        raise text.source.error(f"no table starts at line {line}, which --header names.")
    if (names := _fitted(header.cells, rows, width := width_of(rows))) is None:
        raise text.wrong_width(header, width)
    return Header(names, rows[0].line, width)


def _numeric_columns(rows: list[Row], width: int) -> list[int]:
    """The columns that surely hold numbers, and not labels of which some look like numbers."""
    first = next((i for i, row in enumerate(rows) if any(map(is_number, row.cells))), len(rows))
    body = [row.cells for row in rows[max(first, len(rows) // 3) :] if len(row.cells) == width]
    return [
        index
        for index, cells in enumerate(zip(*body, strict=True))
        if (any(map(is_number, cells)) and 20 * sum(map(is_text, cells)) < len(cells))
        or 2 * sum(map(is_fractional, cells)) > len(cells)
    ]


def _is_draw(text: Text, row: Row, numeric: list[int], width: int) -> bool:
    if not any(map(is_text, row.cells)):
        return True
    if len(row.cells) != width or _has_known_name(row):
        return False
    if numeric:
        cells = [row.cells[index] for index in numeric if row.cells[index]]
        if 2 * sum(not is_text(cell) for cell in cells) > len(numeric):
            return not _is_counting([cell for cell in row.cells if is_number(cell)], least=3)
        if width > 1:
            return False
    return any(text.recurs(cell, row.line) for cell in row.filled)


def _is_title(text: Text, row: Row, later: list[Row], draws: list[Row]) -> bool:
    """Whether `row` is a title, given that the `later` rows are not plainly draws either."""
    if _has_known_name(row) and len(row.filled) == len(later[-1].filled):
        return False
    if len(row.filled) < len(later[-1].filled) or len(row.cells) > len(later[-1].cells) + 1:
        return True
    if later[0].line > row.line + 1 or any(map(_has_known_name, later)):
        return True
    longest = max((len(cell) for draw in draws for cell in draw.cells if is_text(cell)), default=0)
    wordy = " " in row.cells[0] and len(row.cells[0]) > longest
    return wordy or (text.delimiter == SPACE and len(row.cells) != len(later[-1].cells))


def _names(text: Text, row: Row, below: list[Row], width: int) -> list[str] | None:
    """The names in the last row that is no draw, or `None` if that is a title too."""
    names = _fitted(row.cells, below, width)
    if names is None or (width > 2 and len(row.filled) == 1 and row.cells[0]):
        wordy = len(row.filled) == 1 or text.delimiter == SPACE or " " in row.cells[0]
        if _has_known_name(row) or not wordy or any(map(is_number, row.cells[:1])):
            raise text.wrong_width(row._replace(cells=row.filled), width)
        return None
    numbers = [cell for cell in names if is_number(cell)]
    if numbers and names[0] and not (_has_known_name(row) or _is_counting(numbers, least=2)):
        column = next(index for index, cell in enumerate(names) if is_text(cell))
        raise text.source.error(
            f"{quoted(names[column])} is not a number, but other cells of the line are. "
            f"If it holds column names, pass --header {row.line}.",
            f"line {row.line}, column {column + 1}",
        )
    return names


def _fitted(names: list[str], below: list[Row], width: int) -> list[str] | None:
    """One name for each column, if the counts can be reconciled."""
    if len(names) >= width:
        return None if any(names[width:]) else names[:width]
    if not any(cell for row in below for cell in row.cells[len(names) :]):
        return names + [""] * (width - len(names))
    # R writes no name above its row names.
    first = [row.cells[0] for row in below]
    row_names = len(set(first)) == len(first) and not any(map(is_fractional, first))
    counted = all(map(is_text, first)) or all(cell.isdigit() for cell in first)
    return ["", *names] if len(names) == width - 1 and row_names and counted else None


def _is_numbering(text: Text, row: Row, below: list[Row]) -> bool:
    """Whether an all-numeric row is the 0, 1, 2, ... that pandas writes for unnamed columns."""
    if not below or not _is_counting(row.filled, least=1) or row.filled[0] != "0":
        return False
    if row.cells[0] == "":
        return below[0].cells[0] != ""
    unlike = not any(cell.isdigit() for other in below for cell in other.cells)
    fractional = any(is_fractional(cell) for other in below for cell in other.cells)
    if len(row.filled) > 2 and fractional:
        return True
    if len(row.filled) > 2 or (unlike and fractional):
        raise text.source.error(
            f"{quoted(text.delimiter.join(row.filled))} may be column numbers or a draw. "
            f"Pass --header {row.line} or --no-header.",
            f"line {row.line}, column 1",
        )
    return False


def _names_in_comment(text: Text, first: Row, width: int) -> list[str] | None:
    """The header of `numpy.savetxt` or OpenMM, which is a comment just above the first row."""
    for _, line in text.source.find(text.skip, range(max(first.line - 1, 1), first.line)):
        bare = re.sub(r"^\s*(?:#+|%+|//) *", "", line)
        for delimiter in (text.delimiter, ",", SPACE):
            names = split(bare, delimiter)
            # Prose has a space after its commas, and no quotes around its parts.
            is_list = width > 1 and (bare.startswith('"') or not re.search(r"[,;] ", bare))
            are_names = (is_list and all(map(is_text, names))) or " " not in "".join(names)
            if len(names) == width and are_names and any(map(is_text, names)):
                return names
            if width == 1:
                break
    return None


def _is_counting(cells: list[str], least: int) -> bool:
    counts = ([str(start + step) for step in range(len(cells))] for start in (0, 1))
    return len(cells) >= least and cells in counts


def _has_known_name(row: Row) -> bool:
    return any(cell.casefold() in _KNOWN_NAMES for cell in row.cells)
