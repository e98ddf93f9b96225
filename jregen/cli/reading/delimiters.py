"""Which character separates the cells of a line."""

import collections
import csv
import re
import unicodedata
from typing import NamedTuple

from jregen.cli.reading.numbers import is_entry, is_number, is_text

SPACE = " "
# The unit separator, which no text holds, makes each line one cell.
NONE = "\x1f"


class _Trial(NamedTuple):
    """How well a delimiter splits a sample."""

    agreement: float
    numeric: float
    rows: list[list[str]]


def tidy(cell: str) -> str:
    """A name or label with one spelling for each accent and each kind of space."""
    return " ".join(unicodedata.normalize("NFC", cell).replace("\0", "").split())


def split(line: str, delimiter: str) -> list[str]:
    """The cells of one line."""
    if delimiter == SPACE:
        line = re.sub(r"[ \t]+", " ", line).strip(" ")
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [tidy(cell) for cell in cells]


def usual_width(rows: list[list[str]]) -> int:
    """The commonest number of cells. Later rows win a tie, since titles come first."""
    return collections.Counter(map(len, reversed(rows))).most_common(1)[0][0]


def detect(lines: list[str], decimal: str | None) -> str:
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
    commas = comma.agreement > 0.5 or (comma.agreement > 0 and "," in lines[0] and not spaced)
    if commas and not (spaced and space.numeric > comma.numeric):
        return NONE if _are_decimal_commas(lines, body, decimal) else ","
    return SPACE if spaced else NONE


def _try(lines: list[str], delimiter: str) -> _Trial:
    rows = [row for line in lines if len(row := split(line, delimiter)) > 1]
    if not rows:
        return _Trial(0, 0, [])
    width = usual_width(rows)
    usual = [row for row in rows if len(row) == width]
    cells = [cell for row in usual for cell in row[:20] if cell]
    # Rows of another width count for half: they are split, and may be the ones at fault.
    agreement = (len(usual) + len(rows)) / (2 * len(lines))
    return _Trial(agreement, sum(map(is_entry, cells)) / max(len(cells), 1), usual)


def _has_columns(space: _Trial, lines: list[str]) -> bool:
    """Whether spaces separate cells, and are not just part of labels such as "light rain"."""
    if space.numeric > 0.5 or all('" "' in re.sub(r"\s+", " ", line) for line in lines[-2:]):
        return True
    varied = len(set(lines)) == len(lines)
    named = any(
        len(row) == len(space.rows[0]) and all(map(is_text, row)) and lines.count(line) == 1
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
