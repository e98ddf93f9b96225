"""The one table: named columns, from text, frames or arrays, that know each cell's place."""

import collections
import dataclasses
import functools
import re
import unicodedata
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jregen.io import _cells
from jregen.io._cells import Cells, cell_text, is_missing, is_number, spelled
from jregen.io._dates import are_dates, timelines
from jregen.io._limits import MOST_STATES, require_memory
from jregen.io._names import named_columns
from jregen.io._source import EVERY_LINE, Source, listed, quoted
from jregen.io._text import EMPTY_CELL, check_width

# The rows of one chain. A range, where one will do, takes them without a copy.
Rows = range | np.ndarray

MEND = "Mend it: leaving the row out would join draws that were not neighbours."
_PLAIN_DATES = "Write dates as 2030-01-31 14:05:09, and any zone as +01:00."
_OVERFLOWS = r"[eEdD]\+?[0-9]{3}"
_SAMPLE_ROWS = 500
_BLOCK = 1 << 17
_FEW_ROWS = 100  # in a batch of a wide file, whose columns are then parsed in one call
# What follows an array's name: b[1,2], b.1.2, and Stan's z.real and t:1.
_ELEMENT = re.compile(r"(?:\[.*\]|[.:](?:[0-9]+|real|imag))+")


class Program(NamedTuple):
    """What the format of a file says about its table.

    Attributes:
        name: The program. Roles are guessed only in a table that has none.
        remarks: A pattern for the start of its comment lines, besides the usual marks.
        span: The lines that hold the table.
        names: The columns' names, if they are not in a row of the table.
        roles: Each role that the format gives, with the index of its column.
        periodic: The name of each angle, and the two ends of its period.
        warmup: The number of rows that come before the chain proper.
        warmup_end: The line that ends them, where the file marks it instead.
        free_counters: Whether its counters may be in any column, and so have to be found.
        levels: Only for a frame: the columns that were its index, and so are no values.
    """

    name: str = ""
    remarks: str = ""
    span: range = EVERY_LINE
    names: list[str] | None = None
    roles: tuple[tuple[str, int], ...] = ()
    periodic: tuple[tuple[str, float, float], ...] = ()
    warmup: int = 0
    warmup_end: int = 0
    free_counters: bool = False
    levels: tuple[str, ...] | None = None


class RowBatch(NamedTuple):
    """Some rows, as NumPy numbers or Arrow strings for each column. Only text has `lines`."""

    cells: Cells | list[Any] | dict[int, Any]
    rows: int
    lines: Int[np.ndarray, " rows"] | None = None
    decimal: str | None = None

    def numbers(self, index: int, rows: int | None = None) -> Float[np.ndarray, " rows"]:
        """A column's first cells as float64, with NaN where one is no number."""
        if isinstance(cells := self.cells[index][:rows], np.ndarray):
            return cells.astype(np.float64, copy=False)
        return _cells.parse(cells, self.decimal or ".")


class Column:
    """A column, which is judged by the cells of its first batch."""

    def __init__(self, name: str, index: int, table: "Table") -> None:
        self.name, self.index = name, index
        self._table = weakref.proxy(table)  # A cycle would keep a file's arrays in memory.
        self.title = name or f"column {index + 1}"
        self.key = self.title.casefold()

    @functools.cached_property
    def cells(self) -> Any:
        return self._table.first.cells[self.index]

    @property
    def flag(self) -> str:
        """How to name it on a command line."""
        return self.name if re.fullmatch(r"[\w.]+", self.name) else str(self.index + 1)

    @property
    def is_array(self) -> bool:
        return isinstance(self.cells, np.ndarray)

    @functools.cached_property
    def sample(self) -> list[str]:
        """Cells from all along the batch."""
        last, steps = len(self.cells) - 1, min(len(self.cells), _SAMPLE_ROWS) - 1
        return [cell_text(self.cells, step * last // (steps or 1)) for step in range(steps + 1)]

    @property
    def holds_numbers(self) -> bool:
        """Whether it was meant to. A bad cell must be reported, and not hide its column."""
        if self.is_array or is_number(cell_text(self.cells, 0)):
            return True
        return (
            any(map(is_number, self.sample))
            or self.has_fractions
            or all(map(is_missing, self.sample))
        )

    @functools.cached_property
    def holds_dates(self) -> bool:
        return not self.holds_numbers and are_dates(self.cells)

    @property
    def has_fractions(self) -> bool:
        """Even in an accountant's (0.5) or 0.5-, which are refused, and so no labels."""
        return any(_cells.is_fractional(spelled(cell.strip("()-"))) for cell in self.sample)


@dataclasses.dataclass
class Table:
    """Columns of equal length. `row_batches` reads them afresh; `most_rows` bounds their rows."""

    source: Source
    names: list[str]
    row_batches: Callable[[], Iterable[RowBatch]]
    most_rows: int
    program: Program
    rows: int = 0

    def __post_init__(self) -> None:
        check_width(len(self.names), self.source)
        if self.most_rows <= 0 or not self.names:
            raise self.source.error("it has no data.")
        self.columns = [Column(name, index, self) for index, name in enumerate(self.names)]
        self.numbers: dict[Column, Float[np.ndarray, " rows"]] = {}
        self._labelled: dict[Column, tuple[Int[np.ndarray, " rows"], list[str]]] = {}
        self.last: Any = None  # the last batch, once it is loaded
        self.is_frame = self.program.levels is not None

    @classmethod
    def whole(cls, source: Source, names: list[str], cells: list[Any], program: Program) -> "Table":
        return cls(source, names, lambda: [RowBatch(cells, len(cells[0]))], len(cells[0]), program)

    @functools.cached_property
    def first(self) -> RowBatch:
        return next(iter(self.row_batches()))

    @functools.cached_property
    def called(self) -> dict[str, list[Column]]:
        """For each field of `Names`, the columns that a program calls so."""
        found = named_columns([x.key for x in self.columns], self.program.name, self.is_frame)
        return {role: [self.columns[place] for place in places] for role, places in found.items()}

    @functools.cached_property
    def levels(self) -> list[Column]:
        """The columns that were a frame's index."""
        return [x for x in self.columns if x.name in (self.program.levels or ())]

    @functools.cached_property
    def _by_key(self) -> dict[str, list[Column]]:
        columns = collections.defaultdict(list)
        for column in self.columns:
            columns[column.key.replace(", ", ",")].append(column)
        return dict(columns)

    def with_name(self, name: str) -> list[Column]:
        """The columns of this name, or else those that have it in another letter case."""
        alike = self._by_key.get(name.casefold().replace(", ", ","), [])
        return [column for column in alike if column.title == name] or alike

    def find(self, wanted: str, option: str) -> list[Column]:
        """The columns meant by a name, an array's name, or a number from 1."""
        name = _cells.tidy(wanted)
        if len(named := self.with_name(wanted) or self.with_name(name)) > 1:
            places = f"columns {named[0].index + 1} and {named[1].index + 1}"
            raise self.source.error(f"{places} are both named {name!r}. Give {option} a number.")
        stem = name.casefold()
        found = named or [
            x
            for x in self.columns
            if x.key.startswith(stem) and _ELEMENT.fullmatch(x.key, len(stem))
        ]
        found = found or [column for column in self.columns if str(column.index + 1) == name]
        if not found:
            among = titles(self.columns)
            raise self.source.error(f"{option} {quoted(wanted)} is not among its columns: {among}.")
        return found

    def load(self, columns: Iterable[Column], timers: Iterable[Column] = ()) -> None:
        """Fill `numbers` with these columns, and count `rows`. Only `timers` may hold dates."""
        dated = [column for column in dict.fromkeys(timers) if column.holds_dates]
        columns = [column for column in dict.fromkeys(columns) if column not in dated]
        indices = np.array([column.index for column in columns], int)
        remedy = "Choose fewer columns with --values."
        require_memory(8 * self.most_rows * len(columns), f"{self.source.name}: it", remedy)
        numbers: Any = np.empty((len(columns), self.most_rows))
        for batch in self.row_batches():
            rows = slice(self.rows, self.rows + batch.rows)
            self.rows, self.last = rows.stop, batch
            if isinstance(batch.cells, Cells) and batch.rows < _FEW_ROWS:
                cells = batch.cells.at(np.arange(batch.rows), indices[:, None])
                numbers[:, rows] = _cells.parse(cells, batch.decimal or ".").reshape(-1, batch.rows)
            elif batch.rows == self.most_rows and batch.lines is None:
                numbers = [batch.numbers(index) for index in indices]  # with no copy
            else:
                for own, index in zip(numbers, indices, strict=True):
                    own[rows] = batch.numbers(index)
        self.numbers = {x: part[: self.rows] for x, part in zip(columns, numbers, strict=True)}
        self.numbers |= {column: self._seconds(column) for column in dated}

    def _seconds(self, column: Column) -> Float[np.ndarray, " rows"]:
        own, *others = timelines(batch.cells[column.index] for batch in self.row_batches())
        if (is_bad := np.isnan(own.seconds)).any():
            row = int(is_bad.argmax())
            problem = "is no date, or differs from the other dates in its form or time zone"
        elif others:
            row = int((own.seconds != others[0].seconds).argmax())
            problem = "does not tell which number is the day"
        else:
            first = quoted(cell_text(column.cells, 0))
            day = f", and {first} as on {own.first_day}" if own.first_day else ""
            self.source.note(f"read {quoted(column.title)} as seconds{day}.")
            return own.seconds
        cell = quoted(self.cell(column, row)[0])
        raise self.error(f"{cell} {problem}. {_PLAIN_DATES}", column, row)

    def finite(self, column: Column, chains: Iterable[Rows], remedy: str) -> None:
        """Refuse a cell of a loaded column that is no number, if it is in one of these chains."""
        if (row := first_row(~np.isfinite(self.numbers[column]), chains)) is not None:
            raise self.not_a_number(column, row, remedy)

    def refuse_mistyped(
        self, columns: list[Column], wrong: Bool[np.ndarray, "rows columns"]
    ) -> None:
        """Refuse a cell that is `wrong`, unless it is what a program writes for no number."""
        indices, start = np.array([column.index for column in columns]), 0
        for batch in self.row_batches():
            rows, places = np.nonzero(wrong[start : start + batch.rows])
            if isinstance(batch.cells, Cells):
                cells = batch.cells.at(rows, indices[places])
            else:
                is_text = np.array([not column.is_array for column in columns])[places]
                rows, places = rows[is_text], places[is_text]
                found = zip(rows.tolist(), indices[places], strict=True)
                cells = _cells.strings(cell_text(batch.cells[i], row) for row, i in found)
            if (mistyped := ~_cells.matches(cells, _cells.MISSING.pattern)).any():
                cell = mistyped.argmax()
                raise self.not_a_number(columns[places[cell]], start + int(rows[cell]), MEND)
            start += batch.rows

    def labels(
        self, column: Column, *, most: int = MOST_STATES
    ) -> tuple[Int[np.ndarray, " rows"], list[str]]:
        """Each row's index among the column's labels, and those labels in natural order."""
        # Each way to split the rows asks again, and finding them reads the whole file.
        if column not in self._labelled or len(self._labelled[column][1]) > most:
            self._labelled[column] = self._read_labels(column, most)
        return self._labelled[column]

    def _read_labels(self, column: Column, most: int) -> tuple[Int[np.ndarray, " rows"], list[str]]:
        seen: dict[str, int] = {}
        codes, start = np.empty(self.rows, np.int32), 0
        for distinct, own in self._encoded(column):
            # Spellings are merged only if they are few enough for that to matter.
            known = [seen.setdefault(spelled(x), len(seen)) for x in distinct[: 4 * most].tolist()]
            if len(seen) > most or len(distinct) > len(known):
                raise self.source.error(
                    f"{quoted(column.title)} has at least {max(len(seen), len(distinct)):,} "
                    f"different labels, and the limit is {most:,}. Measurements go in --values."
                )
            codes[start : (start := start + len(own))] = np.array(known)[own]
        keeps_na = self.source.dialect.keeps_na
        for label in (x for x in seen if is_missing(x) and not (keeps_na and x)):
            remedy = "" if self.is_frame else " If it is a label, pass --na-is-state."
            problem = f"{quoted(label)} marks a missing draw.{remedy}"
            row = int((codes == seen[label]).argmax())
            raise self.error(problem if label else EMPTY_CELL, column, row)
        labels = sorted(seen, key=_cells.natural_order)
        folded = {x: unicodedata.normalize("NFKC", x).casefold().rstrip(".,;") for x in labels}
        counts = collections.Counter(folded.values())
        if twins := [label for label in labels if counts[folded[label]] > 1]:
            self.source.note(
                f"{listed(twins)} differ only in letter case, width or a last stop, and are kept "
                "as different labels."
            )
        return np.argsort([seen[label] for label in labels]).astype(np.int32)[codes], labels

    def _encoded(self, column: Column) -> Iterator[tuple[Any, Int[np.ndarray, " rows"]]]:
        """Block by block, the distinct cells and each row's index among them."""
        parts: Iterable[Any] = (batch.cells[column.index] for batch in self.row_batches())
        # Plain whole numbers that are loaded already spare a second pass over a large file.
        if self.rows > len(column.cells) and column in self.numbers:
            plain = all(re.fullmatch(r"0|[1-9][0-9]{0,8}", cell) for cell in column.sample)
            if plain and np.isfinite(self.numbers[column]).all():
                parts = [self.numbers[column]]
        for cells in parts:
            if isinstance(cells, np.ndarray):
                for start in range(0, len(cells), _BLOCK):
                    yield np.unique(cells[start : start + _BLOCK], return_inverse=True)
            else:
                encoded = cells.dictionary_encode()
                yield encoded.dictionary, _cells.as_numpy(encoded.indices)

    def cell(self, column: Column, row: int) -> tuple[str, str]:
        """The text of a cell and the place of its row. The file is read again to find them."""
        left = row
        for batch in self.row_batches():
            if left < batch.rows:
                place = f"row {row + 1}" if batch.lines is None else f"line {batch.lines[left]}"
                return cell_text(batch.cells[column.index], left), place
            left -= batch.rows
        raise self.source.error("the file changed while it was read.")

    def error(self, text: str, column: Column, row: int) -> ValueError:
        """An error about one cell."""
        place = f"column {column.index + 1}" + f" ({quoted(column.name)})" * bool(column.name)
        return self.source.error(text, self.cell(column, row)[1], place)

    def not_a_number(self, column: Column, row: int, remedy: str) -> ValueError:
        cell = self.cell(column, row)[0]
        if is_number(cell) and re.search("[.,]", cell) and not re.search(_OVERFLOWS, cell):
            mark = (self.last or self.first).decimal or "."
            problem = f"{quoted(cell)} does not suit the decimal mark '{mark}' (--decimal)."
        else:
            problem = f"{quoted(cell)} is not a finite number." if cell else "the cell is empty."
        return self.error(f"{problem} {remedy}", column, row)


def titles(columns: list[Column]) -> str:
    return listed([column.title for column in columns])


def at(rows: Rows) -> slice | np.ndarray:
    """The rows as NumPy indexes by them."""
    return slice(rows.start, rows.stop, rows.step) if isinstance(rows, range) else rows


def compact(rows: np.ndarray) -> Rows:
    """The rows as a range, if they are one."""
    steps = np.diff(rows) if len(rows) > 1 else np.ones(1, int)
    even = 0 < steps.min() == steps.max()
    return range(int(rows[0]), int(rows[-1]) + 1, int(steps[0])) if even else rows


def first_row(marked: Bool[np.ndarray, " rows"], chains: Iterable[Rows]) -> int | None:
    """The first row that is marked and lies in one of the chains."""
    firsts = (rows[own.argmax()] for rows in chains if (own := marked[at(rows)]).any())
    return min(map(int, firsts), default=None)


def choose_table(source: Source, descriptions: list[str], table: int | None) -> int:
    """The place in the list of the table that was asked for, or of the only one."""
    count = len(descriptions)
    if (table or count) > count or (table is None and count > 1):
        shown = "; ".join(f"{i + 1}: {text}" for i, text in enumerate(descriptions[:12]))
        raise source.error(
            f"it holds {count} table(s), one after another ({shown}{'; ...' * (count > 12)}). "
            "They may be stages of a run or different quantities: choose one with --table."
        )
    if count > 1:
        source.note(f"read table {table} of {count}, and left out the others.")
    return (table or 1) - 1
