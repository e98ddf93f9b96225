"""The CSV beside each figure: `# name: value` lines of settings, then a header and rows."""

import csv
import dataclasses
import io
import itertools
import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Shaped

FORMAT = 1

Rows = Sequence[Mapping[str, Any]]


@dataclasses.dataclass(frozen=True)
class Table:
    """Named columns, and the settings that they were measured with.

    A column is numeric if every cell is a number or empty; an empty cell is then NaN.
    """

    columns: Mapping[str, Shaped[np.ndarray, " rows"]]
    settings: Mapping[str, Any]

    def __getitem__(self, name: str) -> Shaped[np.ndarray, " rows"]:
        return self.columns[name]

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def where(self, **wanted: Any) -> "Table":
        """The rows whose named columns hold the given values."""
        keep = np.all([self[name] == value for name, value in wanted.items()], axis=0)
        return Table({name: cells[keep] for name, cells in self.columns.items()}, self.settings)

    def groups(self, name: str) -> Iterator[tuple[Any, "Table"]]:
        """Each value of a column, in order of first appearance, with its rows."""
        for value in dict.fromkeys(self[name].tolist()):
            yield value, self.where(**{name: value})


def to_csv(rows: Rows, settings: Mapping[str, Any]) -> str:
    """Rows as text, with every digit kept. A row may leave out columns that others have."""
    if not rows:
        raise ValueError("A figure needs at least one row of results.")
    text = io.StringIO()
    for name, value in {"format": FORMAT, **settings}.items():
        text.write(f"# {name}: {json.dumps(value, default=_plain, ensure_ascii=False)}\n")
    names = list(dict.fromkeys(name for row in rows for name in row))
    writer = csv.DictWriter(text, names, lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: _cell(value) for name, value in row.items()} for row in rows)
    return text.getvalue()


def from_csv(text: str) -> Table:
    """The table that `to_csv` wrote."""
    lines = text.splitlines(keepends=True)
    comments = list(itertools.takewhile(lambda line: line.startswith("# "), lines))
    pairs = (line[2:].partition(": ") for line in comments)
    settings = {name: json.loads(value) for name, _, value in pairs}
    if (found := settings.pop("format", None)) != FORMAT:
        raise ValueError(f"its format is {found}, not {FORMAT}")
    records = list(csv.reader(lines[len(comments) :]))
    if len(records) < 2 or len({len(record) for record in records}) != 1:
        raise ValueError("its rows are missing or differ in length")
    columns = {name: _column(cells) for name, *cells in zip(*records, strict=True)}
    return Table(columns, settings)


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _cell(value: Any) -> Any:
    value = value.item() if hasattr(value, "item") else value
    return int(value) if isinstance(value, bool) else value


def _column(cells: Sequence[str]) -> Shaped[np.ndarray, " rows"]:
    try:
        return np.array([int(cell) for cell in cells])
    except ValueError:
        try:
            return np.array([float(cell or "nan") for cell in cells])
        except ValueError:
            return np.array(cells)
