"""Cells as numbers: decimal commas, thousands separators, percentages and truth values."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float

from jregen.cli.reading.lines import SPREADSHEET_ERROR

_SPACES = " \u00a0\u202f\u2009"
_PADDING = _SPACES + '\t"'
_GROUPING = {".": ",'’" + _SPACES, ",": ".'’" + _SPACES}
_MISSING = re.compile(rf"(?i:|na|n/a|<na>|null|[-+]?(?:nan|inf|infinity))|{SPREADSHEET_ERROR}")
_TRIAL_ROWS = 1000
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
    """Whether the cell may be in a matrix, where 1/3 is a number too."""
    return is_number(cell) or bool(FRACTION.fullmatch(cell))


def is_fractional(cell: str) -> bool:
    """Whether the cell is a number with digits after a decimal mark, or a percentage."""
    return is_number(cell) and bool(re.search(r"[.,][0-9]|%|[eE]-", cell))


def is_missing(cell: str) -> bool:
    """Whether the cell is empty, or what a program writes where it has no number."""
    return bool(_MISSING.fullmatch(cell))


def is_text(cell: str) -> bool:
    return not (is_number(cell) or is_missing(cell))


def parse(cells: Any, decimal: str) -> Float[np.ndarray, " rows"]:
    """A chunked array of Arrow strings as float64, with NaN for each cell that is no number."""
    parts = [_parse_chunk(chunk, decimal) for chunk in cells.chunks]
    return np.concatenate(parts) if parts else np.zeros(0)


def _parse_chunk(cells: Any, decimal: str) -> Float[np.ndarray, " rows"]:
    cells = pc.utf8_trim(cells, _PADDING)
    if decimal == "." or not _any(pc.match_substring(cells, ".")):
        plain = cells if decimal == "." else pc.replace_substring(cells, ",", ".")
        try:
            # A cast that fails is slow, so a few cells are tried first.
            plain[:20].cast(pa.float64())
            return plain.cast(pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            pass
    distinct = cells.dictionary_encode()
    return _parse_dressed(distinct.dictionary, decimal)[distinct.indices.to_numpy()]


def _parse_dressed(cells: Any, decimal: str) -> Float[np.ndarray, " rows"]:
    cells = pc.utf8_lower(cells)
    for word, digit in (("true", "1"), ("false", "0")):
        cells = pc.if_else(pc.equal(cells, word), digit, cells)
    cells = pc.if_else(pc.match_substring_regex(cells, f"^{_pattern(decimal)}$"), cells, "nan")
    cells = pc.replace_substring_regex(cells, f"[{_GROUPING[decimal]}]", "")
    for old, new in ((",", "."), ("−", "-"), ("d", "e"), ("%", "e-2")):
        cells = pc.replace_substring(cells, old, new)
    return cells.cast(pa.float64()).to_numpy()


def proven_decimal(columns: Iterable[Any], rows: int | None = _TRIAL_ROWS) -> str | None:
    """The decimal mark that most cells need in order to be numbers, if any cell needs one."""
    votes = {".": 0, ",": 0}
    for cells in columns:
        point, comma = (_readable(cells[:rows], mark) for mark in ".,")
        votes["."] += int((point & ~comma).sum())
        votes[","] += int((comma & ~point).sum())
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def first_with(cells: Any, mark: str) -> int | None:
    """The first row whose cell is a number that contains `mark`."""
    rows = np.flatnonzero(pc.match_substring(cells, mark).to_numpy())[:_TRIAL_ROWS]
    return next((row for row in rows.tolist() if is_number(cell_text(cells, row))), None)


def cell_text(cells: Any, row: int) -> str:
    return str(cells[row].as_py()).strip(_PADDING)


def _readable(cells: Any, decimal: str) -> np.ndarray:
    return pc.match_substring_regex(
        pc.utf8_trim(cells, _PADDING), f"^{_pattern(decimal)}$"
    ).to_numpy()


def _any(flags: Any) -> bool:
    return bool(pc.any(flags).as_py())
