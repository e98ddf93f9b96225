"""The CSV of a study or a figure: `# name: value` lines of settings, then a header and rows.

The values of the settings are JSON. If `text_columns` is among them, the columns that it names are
text whatever their cells look like, and one leading apostrophe is not part of such a cell.
"""

import codecs
import csv
import io
import itertools
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Shaped

FORMAT = 1

Rows = Sequence[Mapping[str, Any]]
Columns = dict[str, Shaped[np.ndarray, " rows"]]

_FORMULA = re.compile(r"\s*[=+@-]|['\t\r]")


def to_csv(rows: Rows, settings: Mapping[str, Any]) -> bytes:
    """Rows as a file, with every digit kept. A row may leave out columns that others have."""
    if not rows:
        raise ValueError("A table needs at least one row of results.")
    names = list(dict.fromkeys(name for row in rows for name in row))
    text = [name for name in names if any(isinstance(row.get(name), str) for row in rows)]
    every = {"format": FORMAT, **settings, "text_columns": text}
    lines = [f"# {name}: {_json(value)}" for name, value in every.items()]
    lines.append(",".join(map(_quoted, names)))
    lines += [",".join(_cell(row.get(name)) for name in names) for row in rows]
    return "".join(f"{line}\n" for line in lines).encode()


def from_csv(content: bytes) -> tuple[Columns, dict[str, Any]]:
    """The columns and settings that `to_csv` wrote. An empty cell among numbers is NaN."""
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    lines = list(io.StringIO(content.decode("utf-16" if is_wide else "utf-8-sig"), newline=""))
    comments = list(itertools.takewhile(lambda line: line.startswith("# "), lines))
    settings = dict(_setting(line, number) for number, line in enumerate(comments, 1))
    if (found := settings.pop("format", None)) is None:
        raise ValueError("it does not begin with the lines of settings that jregen writes")
    if found != FORMAT:
        raise ValueError(f"its format is {found}, not {FORMAT}")
    try:
        records = [x for x in csv.reader(lines[len(comments) :], strict=True) if "".join(x).strip()]
    except csv.Error as error:
        raise ValueError(f"its rows are damaged ({error})") from None
    if len(records) < 2 or len({len(record) for record in records}) != 1:
        raise ValueError("its rows are missing or differ in length (cells are parted by commas)")
    text = settings.pop("text_columns", None)
    if text is not None and not (isinstance(text, list) and all(x in records[0] for x in text)):
        wanted = "spelled as jregen wrote them, and parted by commas alone"
        raise ValueError(f"its header lacks some of the columns {text}, {wanted}")
    columns = filter(any, zip(*records, strict=True))  # A spreadsheet may add empty ones.
    return {name: _column(name, cells, text) for name, *cells in columns}, settings


def _json(value: Any) -> str:
    def plain(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else str(value)

    # A spreadsheet cuts this line into cells too, and none may start like a formula.
    text = json.dumps(value, default=plain, ensure_ascii=False)
    return re.sub("[,;](?=[=+@-])", lambda found: f"\\u{ord(found[0]):04x}", text)


def _setting(line: str, number: int) -> tuple[str, Any]:
    name, _, value = line[2:].partition(": ")
    try:
        return name, json.loads(value)
    except ValueError:
        raise ValueError(f"its line {number} is not '# name: value' with a value in JSON") from None


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if re.search('[,;#"\t\r\n]', text) else text


def _cell(value: Any) -> str:
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, str):
        return _quoted("'" * bool(_FORMULA.match(value)) + value)
    return "" if value is None else str(int(value) if isinstance(value, bool) else value)


def _column(name: str, cells: list[str], text: list[str] | None) -> Shaped[np.ndarray, " rows"]:
    if text and name in text:
        return np.array([cell.removeprefix("'") for cell in cells])
    try:
        return np.array([int(cell) for cell in cells])
    except ValueError:
        try:
            return np.array([float(cell or "nan") for cell in cells])
        except ValueError as error:
            if text is None:
                return np.array(cells)
            raise ValueError(f"its column {name!r} must hold numbers ({error})") from None
