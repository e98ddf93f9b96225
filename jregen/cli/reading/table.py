"""Named columns, from text or from arrays, that know where each cell came from."""

import dataclasses
import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float, Int

from jregen.cli.limits import MOST_COLUMNS
from jregen.cli.reading import numbers
from jregen.cli.reading.delimiters import SPACE, tidy
from jregen.cli.reading.header import find_layout
from jregen.cli.reading.source import Source, listed, quoted
from jregen.cli.reading.text import Text


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """Arrow strings or NumPy numbers. `group` names the 2-D array that it is part of."""

    name: str
    position: int
    cells: Any
    group: str = ""

    @property
    def title(self) -> str:
        return self.name or f"column {self.position}"

    @property
    def key(self) -> str:
        return self.title.casefold()

    @property
    def is_array(self) -> bool:
        return isinstance(self.cells, np.ndarray)

    def text(self, row: int) -> str:
        return str(self.cells[row]) if self.is_array else numbers.cell_text(self.cells, row)


@dataclasses.dataclass(frozen=True)
class Table:
    """Columns of equal length. `lines` is each row's line in the file, or `None` for arrays."""

    source: Source
    columns: list[Column]
    lines: Int[np.ndarray, " rows"] | None = None
    decimal: str = "."

    def __len__(self) -> int:
        return len(self.columns[0].cells)

    def find(self, wanted: str, option: str) -> list[Column]:
        """The columns meant by a name, in any letter case, or else by a number from 1."""
        name = tidy(wanted)
        named = [column for column in self.columns if column.title == name] or [
            column for column in self.columns if column.key == name.casefold()
        ]
        if len(named) > 1:
            places = " and ".join(str(column.position) for column in named[:2])
            raise self.source.error(
                f"columns {places} are both named {quoted(name)}. Give {option} a number."
            )
        found = (
            named
            or [
                column
                for column in self.columns
                if column.group.casefold() == name.casefold() != ""
            ]
            or [column for column in self.columns if str(column.position) == name]
        )
        if not found:
            titles = listed([column.title for column in self.columns])
            raise self.source.error(
                f"{option} {quoted(wanted)} is not among its columns: {titles}."
            )
        return found

    def parsed(self, column: Column, rows: int | None = None) -> Float[np.ndarray, " rows"]:
        """The first `rows` cells as float64, with NaN where a cell is no number."""
        if column.is_array:
            return column.cells[:rows].astype(np.float64, copy=False)
        return numbers.parse(column.cells[:rows], self.decimal)

    def error(self, text: str, column: Column, row: int) -> ValueError:
        """An error about one cell."""
        where = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        name = f" ({quoted(column.name)})" if column.name else ""
        return self.source.error(text, where, f"column {column.position}{name}")

    def not_a_number(self, column: Column, row: int, remedy: str) -> ValueError:
        cell = column.text(row)
        if numbers.is_number(cell) and re.search("[.,]", cell) and "e" not in cell.lower():
            problem = f"{quoted(cell)} does not suit the decimal mark '{self.decimal}' (--decimal)."
        else:
            problem = f"{quoted(cell)} is not a finite number." if cell else "the cell is empty."
        return self.error(f"{problem} {remedy}", column, row)


def table_from_text(text: Text) -> Table:
    """The draws of a delimited file, under their column names."""
    names, start, width = find_layout(text)
    check_width(width, text.source)
    lines = text.lines[start:]
    text.check_gaps(int(lines.numbers[0]), width)
    cells = zip(names or [""] * width, text.columns(lines, width), strict=True)
    columns = [Column(name, index + 1, part) for index, (name, part) in enumerate(cells)]
    columns = [column for column in columns if column.name or not _is_empty(column.cells)]
    if not columns:
        raise text.source.error("the file has no data.")
    _refuse_empty_rows(text, lines.numbers[0], width)
    table = Table(text.source, columns, lines.numbers)
    return dataclasses.replace(table, decimal=decimal_mark(table, text.delimiter))


def check_width(width: int, source: Source) -> None:
    if width > MOST_COLUMNS:
        raise source.error(
            f"it has {width:,} columns, and the limit is {MOST_COLUMNS:,}. "
            "Draws go down the rows, and each chain in a file of its own."
        )


def decimal_mark(table: Table, delimiter: str) -> str:
    """The decimal mark of a table. 1,234 alone does not tell, and is refused."""
    if table.source.form.decimal:
        return table.source.form.decimal
    cells = [column.cells for column in table.columns]
    rows = max(20, 20_000 // len(cells))
    mark = numbers.proven_decimal(cells, rows)
    for column in table.columns:
        grouping = "." if mark == "," else ","
        row = numbers.first_with(column.cells, grouping)
        if row is None:
            continue
        if mark is None and (mark := numbers.proven_decimal(cells, None)) == ",":
            continue
        if mark is None and delimiter == ";":
            table.source.note("read commas as decimal marks. If not, pass --decimal point.")
            return ","
        if numbers.proven_decimal([column.cells], None) is None:
            raise table.error(
                f"{quoted(column.text(row))} may have a decimal mark or a thousands separator. "
                "Pass --decimal comma or --decimal point.",
                column,
                row,
            )
    return mark or "."


def _is_empty(cells: Any) -> bool:
    return bool(pc.all(pc.equal(pc.utf8_trim_whitespace(cells), pa.scalar(""))).as_py())


def _refuse_empty_rows(text: Text, first: int, width: int) -> None:
    """Bare delimiters or "" between rows are how pandas and spreadsheets write a missing draw."""
    cells = rf'^(?:[ "]*\x{ord(text.delimiter):02x}){{{min(width - 1, 20)}}}'
    is_row = text.blanks.matching('""' if width == 1 or text.delimiter == SPACE else cells)
    rows = text.blanks.numbers[is_row]
    for line in rows[(rows > first) & (rows < text.lines.numbers[-1])][:1]:
        raise text.source.error(
            "the cell is empty. Leaving it out would join draws that were not neighbours.",
            f"line {line}, column 1",
        )
