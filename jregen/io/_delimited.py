"""Delimited text as a table: where its draws begin and end, and their decimal mark."""

import dataclasses
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Int

from jregen.io import _cells
from jregen.io._cells import Cells, cell_text
from jregen.io._header import Header, find_header
from jregen.io._limits import WIDEST_SHORT_TABLE
from jregen.io._source import Line, Source, listed, quoted
from jregen.io._table import Program, RowBatch, Table
from jregen.io._text import Text, last_line, read_text


def table_from_text(source: Source, program: Program) -> Table:
    """The draws of a delimited file, under their column names."""
    text = read_text(source, program.remarks, program.span)
    if program.names is None or source.dialect.header:
        header = find_header(text)
    else:
        header = Header(program.names, text.head[0].line, len(program.names))
    names = header.names or [""] * header.width
    first = _after_warmup(text, header, program)
    last = Line(0, "")
    for start, chunk in source.chunks(text.span):
        last = Line(start + chunk.count("\n") - 1, last_line(chunk))
    is_open = source.lacks_line_end and last.number + 1 < text.span.stop
    if is_open and text.is_cut_short(last, first, header.width):
        source.note(f"left out line {last.number}, which was cut short while it was written.")
        text = dataclasses.replace(text, span=range(text.span.start, last.number))
    if header.names is None and header.width > max(last.number, WIDEST_SHORT_TABLE):
        source.note("it has more columns than rows, but each row is read as a draw, not a chain.")
    empty: set[int] = set()

    def row_batches() -> Iterator[RowBatch]:
        decimal = None
        for cells, lines in text.columns(first, header.width, strict=not program.name):
            if late := empty and empty & cells.columns_with(r"\S"):
                shown = listed([f"column {index + 1}" for index in sorted(late)])
                source.note(f"ignored {shown}, with no name and no cell in the first rows.")
            decimal = decimal or decimal_mark(source, cells, lines, text.delimiter)
            yield RowBatch(cells, len(lines), lines, decimal)

    table = Table(source, names, row_batches, last.number + 1 - first, program)
    cells: Any = table.first.cells
    if nameless := {column.index for column in table.columns if not column.name}:
        empty |= nameless - cells.columns_with(r"\S")
    table.columns = [column for column in table.columns if column.index not in empty]
    if not table.columns:
        raise source.error("the file has no data.")
    return table


def _after_warmup(text: Text, header: Header, program: Program) -> int:
    """The line of the first draw."""
    for count, line in enumerate(x for x in text.lines() if x.number >= header.first):
        if count >= program.warmup and line.number > program.warmup_end:
            if count:
                text.source.note(f"left out {count:,} row(s) of {program.name}'s warm-up.")
            return line.number
        # A row that is split or joined would throw the count off.
        if program.warmup and len((row := text.row(line)).cells) != header.width:
            raise text.wrong_width(row, header.width)
    raise text.source.error("its rows are all warm-up: the run stopped early.")


def decimal_mark(
    source: Source, cells: Cells, lines: Int[np.ndarray, " rows"], delimiter: str
) -> str | None:
    """The decimal mark of a chunk, if it has one. 1,234 alone does not tell, and is refused."""
    if source.dialect.decimal:
        return source.dialect.decimal
    opening = cells.in_rows(slice(max(20, 20_000 * cells.rows // len(cells.flat))))
    if (mark := _cells.proven_decimal(opening.flat)) is None and cells.columns_with(","):
        mark = _cells.proven_decimal(cells.flat)
    other = "." if mark == "," else ","
    for index in sorted(cells.columns_with(re.escape(other))):
        if (row := _cells.first_with(column := cells[index], other)) is None:
            continue
        if mark is None and delimiter == ";":
            source.note("read commas as decimal marks. If not, pass --decimal point.")
            return ","
        if _cells.proven_decimal(column) is None:
            raise source.error(
                f"{quoted(cell_text(column, row))} may have a decimal mark or a thousands "
                "separator. Pass --decimal comma or --decimal point.",
                f"line {lines[row]}, column {index + 1}",
            )
    return mark
