"""Delimited text: its lines and cells, before anything is known of their meaning."""

import collections
import contextlib
import csv
import dataclasses
import functools
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Int
from pyarrow import csv as arrow

from jregen.io._cells import (
    SPREADSHEET_ERROR,
    Cells,
    as_numpy,
    is_entry,
    is_missing,
    is_number,
    is_text,
    taken,
    tidy,
)
from jregen.io._limits import MOST_COLUMNS
from jregen.io._source import EVERY_LINE, NONE, SPACE, Line, Source, matching, quoted

EMPTY_CELL = "the cell is empty. Leaving it out would join draws that were not neighbours."
_SAMPLE_LINES = 200
_FEWEST_SAMPLE_LINES = 12
_CHANCE_SHORTFALL = 2  # digits, where zeros at the end are not written
_SAMPLE_LETTERS = 1 << 18
_AMPLE_LENGTH = 8  # past which a number loses nothing by a cut, unless it is its exponent
_MOST_ARROW_COLUMNS = 1000
_ROW_END = "\x1e"  # the record separator, which no text holds


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


@dataclasses.dataclass(frozen=True)
class Text:
    """The lines of a table. Those that match `skip` are blank or comments."""

    source: Source
    span: range
    skip: str
    delimiter: str = NONE

    def lines(self) -> Iterator[Line]:
        skip = re.compile(self.skip)
        for first, text in self.source.chunks(self.span):
            for number, line in enumerate(text[:-1].split("\n"), first):
                if number == self.source.dialect.header or not skip.match(line):
                    yield Line(number, line)

    def sample(self) -> list[Line]:
        """The opening lines, by which the rest are judged."""
        lines, size = [], 0
        for line in itertools.islice(self.lines(), _SAMPLE_LINES):
            if len(line.text) > MOST_COLUMNS:
                check_width(1 + len(re.findall(r"[\d.][\s,;|]+[-+\d.]", line.text)), self.source)
            lines.append(line)
            size += len(line.text)
            if size > _SAMPLE_LETTERS and len(lines) >= _FEWEST_SAMPLE_LINES:
                break
        return lines

    @functools.cached_property
    def head(self) -> list[Row]:
        return [self.row(line) for line in self.sample()]

    def row(self, line: Line) -> Row:
        """The cells of a line. One that runs past its line is refused: it could swallow rows."""
        cells = _raw_cells(line.text, self.delimiter)
        if cells and cells[-1].endswith("\n"):
            place = f"line {line.number}, column {len(cells)}"
            raise self.source.error("a quote is not closed. A cell cannot span lines.", place)
        return Row(line.number, _tidied(cells))

    def recurs(self, cell: str, line: int) -> bool:
        """Whether this very cell comes again within a chunk after `line`."""
        _, text = next(self.source.chunks(range(line + 1, self.span.stop)), (0, ""))
        edge = rf"[\n{re.escape(self.delimiter)}]"
        found = cell in text and re.search(rf'{edge}[ "]*{re.escape(cell)}[ "]*{edge}', "\n" + text)
        return bool(found) or any(cell in row.cells for row in self.head if row.line > line)

    def columns(
        self, first: int, width: int, *, strict: bool
    ) -> Iterator[tuple[Cells, Int[np.ndarray, " rows"]]]:
        """Chunk by chunk from line `first`: the cells, and each row's line.

        What lies between two rows is noted, or refused if it could be a row. A comment is
        suspected of that only if `strict`.
        """
        pending: list[Line] = []
        gaps = earliest = 0
        for start, text in self.source.chunks(range(first, self.span.stop)):
            lines = np.arange(start, start + text.count("\n"))
            if skipped := list(matching(self.skip, start, text)):
                self.refuse_commented_rows(skipped if strict else [], width)
                lines = np.delete(lines, [line.number - start for line in skipped])
                text = re.sub(rf"(?m)\n(?:{self.skip}).*", "", "\n" + text[:-1])[1:] + "\n"
                pending += skipped
            if len(lines):
                between = [line for line in pending if line.number < lines[-1]]
                self._refuse_empty_rows(between, width)
                earliest = earliest or (between[0].number if between else 0)
                gaps, pending = gaps + len(between), pending[len(between) :]
                yield self._parsed(text, lines, width), lines
        if gaps:
            self.source.note(
                f"skipped {gaps:,} blank or comment line(s) between rows, from line {earliest}; "
                "the rows on either side count as neighbours."
            )

    def _parsed(self, text: str, lines: Int[np.ndarray, " rows"], width: int) -> Cells:
        # Arrow would close a quote that is left open at the very end.
        if '"' in (last := last_line(text)):
            self.row(Line(int(lines[-1]), last))
        read = _by_column if width <= _MOST_ARROW_COLUMNS else _by_cell
        with contextlib.suppress(pa.ArrowInvalid):
            flat = read(_squeezed(text.encode(), self.delimiter), self.delimiter, width)
            if len(flat) == len(lines) * width:
                return Cells(flat, len(lines))
        for row in map(self.row, map(Line, lines.tolist(), text.split("\n"))):
            if len(row.cells) != width:
                raise self.wrong_width(row, width)
        raise self.source.error("the rows do not split into equal cells. Pass --delimiter.")

    def refuse_commented_rows(self, skipped: Iterable[Line], width: int) -> None:
        """Refuse a comment among the rows that could as well be one of them."""
        for number, line in skipped if self.source.dialect.comment is None else ():
            if mark := re.match(r"\s*(#|%|//)[^\s#%]", line):
                cells = split(line, self.delimiter)
                if len(cells) == width and (width > 1 or cells[0].count(" ") < 2):
                    raise self.source.error(
                        f"{quoted(cells[0])} may start a comment or a row. "
                        f"Pass --comment '{mark[1]}' or --comment none.",
                        f"line {number}, column 1",
                    )

    def _refuse_empty_rows(self, skipped: list[Line], width: int) -> None:
        """Bare delimiters or "" are how pandas and spreadsheets write a missing draw."""
        bare = width > 1 and self.delimiter != SPACE
        for number, line in skipped:
            is_row = line.count(self.delimiter) >= min(width - 1, 20) if bare else '""' in line
            if is_row and re.fullmatch(r'[\s,;"]*', line):
                raise self.source.error(EMPTY_CELL, f"line {number}, column 1")

    def is_cut_short(self, line: Line, first: int, width: int) -> bool:
        """Whether a last line with no line end lacks cells or digits that the early rows have."""
        rows = (row.cells for row in self.head if first <= row.line < line.number)
        ends = [cells[-1] for cells in rows if len(cells) == width]
        if len(ends) < _FEWEST_SAMPLE_LINES - 2 or re.match(self.skip, line.text):
            return False
        cells = split(line.text, self.delimiter)
        if len(cells) != width or not all(map(is_number, ends)):
            return len(cells) < width
        if not is_number(last := cells[-1]):
            return not (last and is_missing(last))
        last_tail, *tails = (len(x.lstrip("-+0123456789")) for x in (last, *ends))
        if len(set(tails)) == 1 and tails[0]:  # Every number has the same decimals.
            return last_tail < tails[0]
        length, *lengths = (len(x.lstrip("-+")) for x in (last, *ends))
        is_precise = length > _AMPLE_LENGTH and "e" not in "".join(ends).lower()
        return length < min(*lengths, np.median(lengths) - _CHANCE_SHORTFALL) and not is_precise

    def wrong_width(self, row: Row, width: int) -> ValueError:
        return self.source.error(
            f"this line has {len(row.cells)} cell(s) where the rows have {width}. "
            "Mend it, or pass --delimiter or --header.",
            f"line {row.line}, column {min(len(row.cells), width) + 1}",
        )


def last_line(chunk: str) -> str:
    return chunk[chunk.rfind("\n", 0, -1) + 1 : -1]


def check_width(width: int, source: Source) -> None:
    if width > MOST_COLUMNS:
        raise source.error(
            f"it has {width:,} columns, and the limit is {MOST_COLUMNS:,}. Save fewer. "
            "Draws go down the rows, and each chain in a file of its own."
        )


def read_text(
    source: Source, remarks: str = "", span: range = EVERY_LINE, delimiter: str | None = None
) -> Text:
    """The table in these lines. `remarks` is a pattern for a program's own comments."""
    dialect = source.dialect
    kinds = [r'(?:[^\S\n]|[,;]|"")*$', r"[ \t]*```"]
    if dialect.comment != "":
        marks = re.escape(dialect.comment) if dialect.comment else "#|%|//"
        kinds.append(rf'[ \t\f]*(?!{SPREADSHEET_ERROR})(?:{marks}|"# )')
    if remarks:
        kinds.append(rf'[ \t"]*(?:{remarks})')
    # Most lines start with a number, and need no closer look.
    text = Text(source, span, rf"(?![ ]*+-?[0-9])(?:{'|'.join(kinds)})")
    first, opening = next(text.lines(), (span.start, ""))
    if hint := re.fullmatch(r'"?sep=([\t -~])"?\s*', opening):
        first, delimiter = first + 1, delimiter or hint[1]
    text = dataclasses.replace(text, span=range(max(first, dialect.header or 0), span.stop))
    if not (sample := [line.text for line in text.sample()]):
        where = f" from line {dialect.header}, which --header names" if dialect.header else ""
        remedy = " If its comments are rows, pass --comment none." * any(source.find(r"[#%/]"))
        raise source.error(f"the file has no data{where}.{remedy}")
    delimiter = dialect.delimiter or delimiter or _detect(sample, dialect.decimal)
    return dataclasses.replace(text, delimiter=delimiter)


def _by_column(data: bytes, delimiter: str, width: int) -> Any:
    """The columns end to end."""
    names = [str(index) for index in range(width)]
    table = arrow.read_csv(
        pa.BufferReader(data),
        arrow.ReadOptions(use_threads=False, column_names=names, block_size=len(data) + 1),
        arrow.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
        arrow.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )
    return pa.concat_arrays([column.chunk(0) for column in table.columns])


def _by_cell(data: bytes, delimiter: str, width: int) -> Any:
    """The same, as one column with a mark after each row. Arrow takes 0.8 s to set up 100,000."""
    marked = data.replace(b"\n", f"\n{_ROW_END}\n".encode()).replace(delimiter.encode(), b"\n")
    cells = _by_column(marked, delimiter, 1)
    if b'"' in data:
        cells = pc.replace_substring(cells, "\n", delimiter)
    ends = np.flatnonzero(as_numpy(pc.starts_with(cells, _ROW_END)))
    whole = ends[np.diff(ends, prepend=-1) == width + 1]
    return taken(cells, whole + np.arange(-width, 0)[:, None])


def _squeezed(data: bytes, delimiter: str) -> bytes:
    """The bytes without the padding that Arrow would take for cells, or that hides a quote."""
    if delimiter != SPACE:
        edge = re.escape(delimiter.encode())
        padded = b'"' in data and b' "' in data
        return re.sub(rb'(?m)(^|%b) +"' % edge, rb'\1"', data) if padded else data
    codes = np.frombuffer((b"\n" + data).replace(b"\t", b" "), np.uint8)
    after_gap = (codes[:-1] == 32) | (codes[:-1] == 10)
    return codes[1:][~(after_gap & (codes[1:] == 32))].tobytes().replace(b" \n", b"\n")


class _DelimiterTrial(NamedTuple):
    """How well a delimiter splits a sample."""

    agreement: float
    numeric: float
    width: int


def split(line: str, delimiter: str) -> list[str]:
    return _tidied(_raw_cells(line, delimiter))


def _tidied(cells: list[str]) -> list[str]:
    # One look at a wide row of plain numbers spares most of the time that it takes.
    return [*map(tidy, cells)] if re.search("[^!-~]", "".join(cells)) else cells


def _raw_cells(line: str, delimiter: str) -> list[str]:
    """The cells of one line. If a quote is not closed, the last ends in a line feed."""
    if delimiter == SPACE:
        line = re.sub(r"[ \t]+", " ", line).strip(" ")
    try:
        return next(csv.reader([line + "\n"], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def width_of(rows: list[Row]) -> int:
    """The commonest number of cells. Later rows win a tie, since titles come first."""
    return collections.Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]


def _detect(lines: list[str], decimal: str | None) -> str:
    """The delimiter of a sample of lines."""
    # The opening lines may be titles, which have no say unless there is little else.
    body = lines[min(len(lines) // 3, 20) :]
    tab, semicolon, bar, comma, space = (_try(body, mark) for mark in "\t;|, ")
    if tab.agreement > 0.5 and tab.agreement >= space.agreement:
        return "\t"
    if semicolon.agreement > 0.5:
        return ";"
    if bar.agreement > 0.5 and bar.agreement >= comma.agreement:
        return "|"
    spaced = space.agreement > 0.5 and _has_columns(space, lines)
    # Cells such as "1 May 2020" hold spaces, which the names above them lack.
    alike = len({len(split(line, ",")) for line in lines}) == 1 and comma.agreement == 1
    spaced = spaced and not (alike and len(split(lines[0], SPACE)) != space.width)
    commas = comma.agreement > 0.5 or (comma.agreement > 0 and "," in lines[0] and not spaced)
    if commas and not (spaced and space.numeric > comma.numeric):
        return NONE if _are_decimal_commas(lines, body, decimal) else ","
    return SPACE if spaced else NONE


def _try(lines: list[str], delimiter: str) -> _DelimiterTrial:
    rows = [Row(0, cells) for line in lines if len(cells := split(line, delimiter)) > 1]
    if not rows:
        return _DelimiterTrial(0, 0, 0)
    width = width_of(rows)
    usual = [row.cells for row in rows if len(row.cells) == width]
    cells = [cell for row in usual for cell in row[:20] if cell]
    # Rows of another width count for half: they are split, and may be the ones at fault.
    agreement = (len(usual) + len(rows)) / (2 * len(lines))
    return _DelimiterTrial(agreement, sum(map(is_entry, cells)) / max(len(cells), 1), width)


def _has_columns(space: _DelimiterTrial, lines: list[str]) -> bool:
    """Whether spaces separate cells, and are not just part of labels such as "light rain"."""
    if space.numeric > 0.5 or all('" "' in re.sub(r"\s+", " ", line) for line in lines[-2:]):
        return True
    varied = len(set(lines)) == len(lines)
    named = any(
        len(row) == space.width and all(map(is_text, row)) and lines.count(line) == 1
        for line in lines[:3]
        for row in [split(line, SPACE)]
    )
    return space.numeric > 0 and (varied or named)


def _are_decimal_commas(lines: list[str], body: list[str], decimal: str | None) -> bool:
    """Whether lines such as 12,5 are one number each and not two."""
    if not all(is_number(line.strip()) for line in body if "," in line):
        return False
    headed = any(is_text(line.strip()) for line in lines[:1]) and not any(
        "," in line and is_text(line.strip()) for line in lines
    )
    odd_as_a_pair = any(re.search(r"^\s*-0,|,0[0-9]", line) for line in body)
    return decimal == "," or odd_as_a_pair or (headed and len(lines[0].split()) == 1)
