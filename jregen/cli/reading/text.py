"""A delimited text file: its rows of cells, before anything is known of their meaning."""

import dataclasses
import re
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from jregen.cli.limits import MOST_COLUMNS
from jregen.cli.reading import delimiters
from jregen.cli.reading.decoding import as_utf8
from jregen.cli.reading.lines import Lines, split_lines
from jregen.cli.reading.source import Source, quoted

_SAMPLE_LINES = 200
_SAMPLE_BYTES = 1 << 18


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


def width_of(rows: list[Row]) -> int:
    return delimiters.usual_width([row.cells for row in rows])


@dataclasses.dataclass(frozen=True)
class Text:
    """The lines of a file, sorted by kind, and the delimiter of their cells."""

    source: Source
    lines: Lines
    comments: Lines
    blanks: Lines
    delimiter: str

    def rows(self, lines: Lines) -> list[Row]:
        cells = (delimiters.split(line, self.delimiter) for line in lines.strings())
        return list(map(Row, lines.numbers.tolist(), cells))

    def head(self) -> list[Row]:
        """The opening rows."""
        return self.rows(_sample(self.lines))

    def recurs(self, cell: str, line: int) -> bool:
        """Whether a line after `line` has this very cell."""
        later = self.lines[int(np.searchsorted(self.lines.numbers, line, "right")) :]
        if any(cell in row.cells for row in self.rows(_sample(later))):
            return True
        later = later[pc.match_substring(later.text, cell).to_numpy(zero_copy_only=False)]
        edge = rf"\x{ord(self.delimiter):02x}"
        return bool(later.matching(rf'(?:^|{edge})[ "]*{re.escape(cell)}[ "]*[\n{edge}]').any())

    def columns(self, lines: Lines, width: int) -> list[Any]:
        """The cells of `lines` as Arrow strings, column by column. Every line gives one row."""
        names = [str(index) for index in range(width)]
        longest = pc.max(pc.binary_length(lines.text)).as_py()
        try:
            table = csv.read_csv(
                pa.BufferReader(_squeezed(lines.buffer(), self.delimiter)),
                csv.ReadOptions(column_names=names, block_size=max(1 << 23, 2 * longest)),
                csv.ParseOptions(delimiter=self.delimiter, ignore_empty_lines=False),
                csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            )
        except pa.ArrowInvalid:
            raise self._misshapen(lines, width) from None
        if table.num_rows != len(lines):
            raise self._misshapen(lines, width)
        return list(table.columns)

    def check_gaps(self, first: int, width: int) -> None:
        """Refuse, or at least mention, what was left out between rows from line `first` on."""
        last = self.lines.numbers[-1]
        comments = self.comments[self.comments.numbers > first]
        if self.source.form.comment is None:
            for row in self.rows(_sample(comments[comments.matching(r"^\s*(?:#|%|//)[^\s#%]")])):
                if len(row.cells) == width and (width > 1 or row.cells[0].count(" ") < 2):
                    mark = "//" if row.cells[0][0] == "/" else row.cells[0][0]
                    raise self.source.error(
                        f"{quoted(row.cells[0])} may start a comment or a row. "
                        f"Pass --comment '{mark}' or --comment none.",
                        f"line {row.line}, column 1",
                    )
        gaps = np.concatenate([comments.numbers, self.blanks.numbers])
        gaps = gaps[(gaps > first) & (gaps < last)]
        if len(gaps):
            self.source.note(
                f"skipped {len(gaps):,} blank or comment line(s) between rows, from line "
                f"{gaps.min()}; the rows on either side count as neighbours."
            )

    def refuse_open_quotes(self, lines: Lines) -> None:
        """Refuse a quoted cell that runs past its line, and so could swallow rows."""
        edge = rf"\x{ord(self.delimiter):02x}"
        closed = rf'(?: *"(?:[^"]|"")*" *|[^"{edge}][^{edge}]*)?{edge}'
        for row in self.rows(lines[lines.matching(rf'^(?:{closed})*"(?:[^"]|"")*$')][:1]):
            raise self.source.error(
                "a quote is not closed. A cell cannot span lines.",
                f"line {row.line}, column {len(row.cells)}",
            )

    def _misshapen(self, lines: Lines, width: int) -> ValueError:
        """The error for the first line that is not one row of `width` cells."""
        self.refuse_open_quotes(lines)
        counts = pc.count_substring(lines.text, self.delimiter).to_numpy()
        suspects = lines[counts != width - 1]
        for start in range(0, len(suspects), _SAMPLE_LINES):
            for row in self.rows(suspects[start : start + _SAMPLE_LINES]):
                if len(row.cells) != width:
                    return self.wrong_width(row, width)
        return self.source.error("the rows do not split into equal cells. Pass --delimiter.")

    def wrong_width(self, row: Row, width: int) -> ValueError:
        return self.source.error(
            f"this line has {len(row.cells)} cell(s) where the rows have {width}. "
            "Mend it, or pass --delimiter or --header.",
            f"line {row.line}, column {min(len(row.cells), width) + 1}",
        )


def read_text(data: bytes, source: Source) -> Text:
    """Decode a file, set aside its comments and blank lines, and find its delimiter."""
    lines, comments, blanks = split_lines(as_utf8(data, source), source)
    delimiter = source.form.delimiter
    if len(lines) and (hint := re.fullmatch(r'"?sep=([\t -~])"?\s*', lines[:1].strings()[0])):
        lines, delimiter = lines[1:], delimiter or hint[1]
    if not len(lines):
        hint_text = " If its comments are rows, pass --comment none." if len(comments) else ""
        raise source.error(f"the file has no data.{hint_text}")
    if pc.max(pc.binary_length(lines.text[:_SAMPLE_LINES])).as_py() > 100 * MOST_COLUMNS:
        raise source.error(f"a line is too long: the limit is {MOST_COLUMNS:,} columns.")
    table = lines[int(np.searchsorted(lines.numbers, source.form.header or 0)) :]
    sample = _sample(table if len(table) else lines).strings()
    delimiter = delimiter or delimiters.detect(sample, source.form.decimal)
    text = Text(source, lines, comments, blanks, delimiter)
    for end in (_sample(table), table[-1:]):
        text.refuse_open_quotes(end)
    return text


def _sample(lines: Lines) -> Lines:
    sizes = pc.binary_length(lines.text[:_SAMPLE_LINES]).to_numpy().cumsum()
    return lines[: max(12, int(np.searchsorted(sizes, _SAMPLE_BYTES)))]


def _squeezed(buffer: Any, delimiter: str) -> Any:
    """The bytes without the padding that Arrow would take for cells, or that hides a quote."""
    data = buffer.to_pybytes()
    if delimiter != delimiters.SPACE:
        padded = b' "' in data
        edge = re.escape(delimiter.encode())
        return re.sub(rb'(?m)(^|%b) +"' % edge, rb'\1"', data) if padded else buffer
    codes = np.frombuffer((b"\n" + data).replace(b"\t", b" "), np.uint8)
    after_gap = (codes[:-1] == 32) | (codes[:-1] == 10)
    return codes[1:][~(after_gap & (codes[1:] == 32))].tobytes().replace(b" \n", b"\n")
