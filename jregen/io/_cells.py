"""Cells as numbers, in any dress that people give them, and as labels."""

import contextlib
import dataclasses
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int

# A spreadsheet error such as #N/A or #DIV/0! is a cell, though it starts like a comment.
SPREADSHEET_ERROR = r"#(?:N/A|[A-Z/0]+[!?])"
_SPACES = " \u00a0\u202f\u2009"
_PADDING = _SPACES + '\t"'
_GROUPING = {".": ",'’" + _SPACES, ",": ".'’" + _SPACES}
MISSING = re.compile(rf"(?i:|na|n/a|<na>|null|[-+]?(?:nan|inf|infinity))|{SPREADSHEET_ERROR}")
_FLOAT = re.compile(r"[-+]?[0-9]+(?:\.[0-9]*)?(?:[eE][-+]?[0-9]+)?")
DASHES = ("-", "–", "—", "−", "--")
FRACTION = re.compile(r"(-?[0-9]{1,15}) ?/ ?([1-9][0-9]{0,14})")


def _pattern(decimal: str) -> str:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{_GROUPING[decimal]}][0-9]{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    return rf"[-+−]?{digits}(?:[eEdD][-+−]?[0-9]+|[{_SPACES}]?%)?"


_NUMBER = re.compile(rf"{_pattern('.')}|{_pattern(',')}|(?i:true|false)")


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return bool(_NUMBER.fullmatch(cell)) and not cell.endswith(",")


def is_entry(cell: str) -> bool:
    """Whether the cell may be in a matrix, where 1/3 and a dash are numbers too."""
    return is_number(cell) or cell in DASHES or bool(FRACTION.fullmatch(cell))


def is_fractional(cell: str) -> bool:
    """Whether the cell is a number with digits after a decimal mark, or a percentage."""
    return is_number(cell) and bool(re.search(r"[.,][0-9]|%|[eE]-", cell))


def is_missing(cell: str) -> bool:
    """Whether the cell is empty, or what a program writes where it has no number."""
    return bool(MISSING.fullmatch(cell))


def is_text(cell: str) -> bool:
    return not (is_number(cell) or is_missing(cell))


def strings(cells: Iterable[str]) -> Any:
    """An Arrow array. `pa.array` would import pandas, which takes longer than most files do."""
    encoded = [cell.encode(errors="replace") for cell in cells]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
    buffers = pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))
    return pa.LargeStringArray.from_buffers(len(encoded), *buffers)


def as_numpy(array: Any) -> np.ndarray:
    """Arrow numbers or truth values, without nulls. `to_numpy` would import pandas too."""
    if array.type == pa.bool_():
        return as_numpy(array.cast(pa.uint8())).view(bool)
    return np.from_dlpack(array)


@dataclasses.dataclass(frozen=True)
class Cells:
    """Columns of text end to end in one Arrow array, so that an unused one costs nothing."""

    flat: Any
    rows: int

    def __getitem__(self, column: int) -> Any:
        return self.flat[column * self.rows : (column + 1) * self.rows]

    def at(self, rows: Int[np.ndarray, "..."], columns: Int[np.ndarray, "..."]) -> Any:
        return taken(self.flat, columns * self.rows + rows)

    def in_rows(self, chosen: slice) -> "Cells":
        rows = np.arange(self.rows)[chosen]
        return Cells(self.at(rows, np.arange(len(self.flat) // self.rows)[:, None]), len(rows))

    def columns_with(self, pattern: str) -> set[int]:
        """The columns with a cell in which the pattern is found."""
        found = as_numpy(pc.match_substring_regex(self.flat, pattern))
        return set(np.flatnonzero(found.reshape(-1, self.rows).any(1)).tolist())


def taken(cells: Any, places: Int[np.ndarray, "..."]) -> Any:
    """`cells.take`, which would import pandas if it were given NumPy."""
    buffer = pa.py_buffer(np.ravel(places).astype(np.int64, copy=False))
    return cells.take(pa.Array.from_buffers(pa.int64(), places.size, [None, buffer]))


def trimmed(cells: Any) -> Any:
    return pc.utf8_trim(cells, _PADDING)


def parse(cells: Any, decimal: str) -> Float[np.ndarray, " rows"]:
    """Arrow strings as float64, with NaN for each cell that is no number."""
    cells = trimmed(cells)
    if decimal == "." or not pc.any(pc.match_substring(cells, ".")).as_py():
        plain = cells if decimal == "." else pc.replace_substring(cells, ",", ".")
        with contextlib.suppress(pa.ArrowInvalid):
            # A cast that fails is slow, so a few cells are tried first.
            plain[:20].cast(pa.float64())
            return as_numpy(plain.cast(pa.float64()))
    distinct = cells.dictionary_encode()
    return _parse_dressed(distinct.dictionary, decimal)[as_numpy(distinct.indices)]


def _parse_dressed(cells: Any, decimal: str) -> Float[np.ndarray, " rows"]:
    cells = pc.utf8_lower(cells)
    for word, digit in (("true", "1"), ("false", "0")):
        cells = pc.replace_substring_regex(cells, f"^{word}$", digit)
    valid = pc.match_substring_regex(cells, f"^{_pattern(decimal)}$")
    cells = cells.filter(valid)
    cells = pc.replace_substring_regex(cells, f"[{_GROUPING[decimal]}]", "")
    for old, new in ((",", "."), ("−", "-"), ("d", "e"), ("%", "e-2")):
        cells = pc.replace_substring(cells, old, new)
    numbers = np.full(len(valid), np.nan)
    numbers[as_numpy(valid)] = as_numpy(cells.cast(pa.float64()))
    return numbers


def proven_decimal(cells: Any) -> str | None:
    """The decimal mark that most cells need in order to be numbers, if any cell needs one."""
    point, comma = (matches(cells, _pattern(mark)) for mark in ".,")
    votes = {".": (point & ~comma).sum(), ",": (comma & ~point).sum()}
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def first_with(cells: Any, mark: str) -> int | None:
    """The first row whose cell is a number that contains `mark`."""
    rows = np.flatnonzero(as_numpy(pc.match_substring(cells, mark)))[:1000]
    return next((row for row in rows.tolist() if is_number(cell_text(cells, row))), None)


def cell_text(cells: Any, row: int) -> str:
    """One cell of NumPy numbers or Arrow strings."""
    return str(cells[row]).strip(_PADDING)


def matches(cells: Any, pattern: str) -> Bool[np.ndarray, " cell"]:
    return as_numpy(pc.match_substring_regex(trimmed(cells), f"^(?:{pattern})$"))


def tidy(cell: str) -> str:
    """A name or label with one spelling for each accent and each kind of space."""
    return " ".join(unicodedata.normalize("NFC", cell).replace("\0", "").split())


def spelled(label: Any) -> str:
    """One spelling for each label: 2, 2.0 and 2.000e+00 are the same state."""
    text = tidy(str(label))
    written_as_float = _FLOAT.fullmatch(text) and re.search(r"\.|[eE][-+]", text)
    return str(int(float(text))) if written_as_float and float(text).is_integer() else text


def natural_order(label: str) -> tuple[float, list[Any], str]:
    """A sort key that puts numbers first, by size, and "s2" before "s10"."""
    parts = re.split(r"([0-9]{1,18})", label.casefold())
    words = [int(part) if index % 2 else part for index, part in enumerate(parts)]
    return float(label) if _FLOAT.fullmatch(label) else np.inf, words, label
