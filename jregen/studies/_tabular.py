"""A table as a booktabs `tabular` that fits the page, with no other package."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from jregen._warnings import warn
from jregen.studies._latex_widths import breakable, count_lines, latex_width, unbreakable
from jregen.studies._layouts import TableColumn, TableLayout
from jregen.studies._typeset import Number, aligned_numbers

TEXT_INCHES = 6.5
_TEXT_WIDTH = 0.99 * 72.27 * TEXT_INCHES  # points, with a margin for fonts a little wider
_TALLEST = 580  # points; a text 9 in high then has room for the caption
_RULES, _LINE_SPACE = 20, 5  # points
_FEWEST_IN_A_GROUP = 3  # rows
_WIDTH_OF_NOTES = 0.94  # of the table's, which is known only from above


class Setting(NamedTuple):
    """How tightly a table is set. The sizes are in points, for Computer Modern."""

    font: str
    em: float
    line: float
    padding: float  # on each side of a column
    widest_text: float  # in ems
    is_concise: bool  # 0.123(45) for 0.123 ± 0.045


_NINE_POINTS = r"\fontsize{9}{11}\selectfont", 9.25, 11
_EIGHT_POINTS = r"\fontsize{8}{10}\selectfont", 8.5, 10
_AS_THE_TEXT = Setting("", 11.75, 14.5, 6, math.inf, False)  # whose type may be 12 pt
_SETTINGS = (
    _AS_THE_TEXT,
    Setting(*_NINE_POINTS, padding=5, widest_text=14, is_concise=False),
    Setting(*_NINE_POINTS, padding=4, widest_text=14, is_concise=True),
    Setting(*_EIGHT_POINTS, padding=3, widest_text=11, is_concise=True),
)
_LAST_RESORT = Setting(*_EIGHT_POINTS, padding=2.5, widest_text=6.5, is_concise=True)


class Tabular:
    """A table in one setting. Widths are in ems, and heights in points."""

    def __init__(self, table: TableLayout, notes: Sequence[str], setting: Setting) -> None:
        self.table, self.setting = table, setting
        self._columns = [_set(column, setting) for column in table.columns]
        between = 2 * setting.padding / setting.em * (len(self._columns) - 1)
        self.width = sum(column.width for column in self._columns) + between
        self._notes = " ".join(filter(None, [table.note, _error_note(table, setting), *notes]))
        self._stubs = [
            (title, *(column.cells[row] for column in table.columns[: table.stubs]))
            for row, title in enumerate(table.titles)
        ]
        self._groups = _groups(self._stubs)

    def fits_the_width(self) -> bool:
        return self.width * self.setting.em <= _TEXT_WIDTH

    def fits_a_page(self) -> bool:
        return self.fits_the_width() and self._height(self._groups) <= _TALLEST

    def whole(self) -> str:
        return self._latex(self._groups)

    def pages(self) -> list[str]:
        """The table in parts that fit a page each. A block or a group stays whole if it can."""
        blocks = [list(x) for _, x in itertools.groupby(self._groups, self._title)]
        parts = [x for block in blocks for x in self._parts_that_fit(block)]
        pages = parts[:1]
        for part in parts[1:]:
            if self._height(pages[-1] + part) <= _TALLEST:
                pages[-1] = pages[-1] + part
            else:
                pages.append(part)
        return [self._latex(page) for page in pages]

    def _parts_that_fit(self, groups: list[list[int]]) -> list[list[list[int]]]:
        if self._height(groups) <= _TALLEST or groups == [groups[0][:1]]:
            return [groups]
        if len(groups) > 1:
            return [part for group in groups for part in self._parts_that_fit([group])]
        half = len(groups[0]) // 2
        return self._parts_that_fit([groups[0][:half]]) + self._parts_that_fit([groups[0][half:]])

    def _title(self, group: list[int]) -> str:
        return self.table.titles[group[0]]

    def _height(self, groups: list[list[int]]) -> float:
        rows = [row for group in groups for row in group]
        titles = {self._title(group) for group in groups} - {""}
        lines = sum(max(column.lines[row] for column in self._columns) for row in rows)
        lines += max(column.heading_lines for column in self._columns) + len(titles)
        lines += count_lines(self._notes, _WIDTH_OF_NOTES * self.width) if self._notes else 0
        return lines * self.setting.line + len(groups) * _LINE_SPACE + _RULES

    def _latex(self, groups: list[list[int]]) -> str:
        alignment = "".join(column.alignment for column in self._columns)
        lines = [rf"\begin{{tabular}}{{@{{}}{alignment}@{{}}}}", r"\toprule"]
        lines.append(_row([column.heading for column in self._columns]))
        for title, block in itertools.groupby(groups, self._title):
            lines.append(r"\midrule")
            if title:
                lines.append(self._across(rf"\emph{{{title}}}") + "[2pt]")
            lines.append("\n\\addlinespace\n".join(self._rows(list(block))))
        lines.append(r"\bottomrule")
        if self._notes:
            size = "" if self.setting.font else r"\footnotesize "
            lines += [r"\addlinespace[2pt]", self._across(size + self._notes)]
        lines.append(r"\end{tabular}")
        if self.setting.font:
            opening = rf"{{{self.setting.font}\setlength{{\tabcolsep}}{{{self.setting.padding}pt}}%"
            lines = [opening, *lines[:-1], lines[-1] + "}"]
        return "\n".join([*lines, ""])

    def _rows(self, groups: list[list[int]]) -> list[str]:
        """Those of each group. What a row shares with the one above is not written again."""
        above: tuple = ()
        written = []
        for group in groups:
            lines = []
            for row in group:
                stub = self._stubs[row][1:]
                pairs = zip(stub[:-1], above, strict=False)
                shared = len(list(itertools.takewhile(lambda pair: pair[0] == pair[1], pairs)))
                lines.append(_row([""] * shared + [x.cells[row] for x in self._columns[shared:]]))
                above = stub
            written.append("\n".join(lines))
        return written

    def _across(self, text: str) -> str:
        box = _paragraph(text, _WIDTH_OF_NOTES * self.width, "t", r"\raggedright")
        return _row([rf"\multicolumn{{{len(self._columns)}}}{{@{{}}l@{{}}}}{{{box}}}"])


def fitted(tables: Sequence[TableLayout], notes: Sequence[str]) -> Tabular:
    """The first of these layouts that fits a page, or else its width, in the loosest setting."""
    ways = [*itertools.product(tables, _SETTINGS), *((table, _LAST_RESORT) for table in tables)]
    every = [Tabular(table, notes, setting) for table, setting in ways]
    on_one_page = [x for x in every if x.fits_a_page()]
    on_several = [x for x in every if x.fits_the_width() and x.setting is not _AS_THE_TEXT]
    if on_one_page or on_several:
        return (on_one_page or on_several)[0]
    warn(f"This table is wider than {TEXT_INCHES} in. Choose fewer columns with show.", UserWarning)
    return min(every, key=lambda tabular: tabular.width * tabular.setting.em)


class _SetColumn(NamedTuple):
    alignment: str
    width: float
    heading: str
    heading_lines: int
    cells: list[str]
    lines: list[int]  # of each cell


def _set(column: TableColumn, setting: Setting) -> _SetColumn:
    is_text = all(isinstance(cell, str) for cell in column.cells)
    if is_text:
        cells = [breakable(str(cell), setting.widest_text) for cell in column.cells]
        longest = min(max(map(latex_width, cells), default=0), setting.widest_text)
    else:
        cells, longest = aligned_numbers(column.cells, setting.is_concise)
    heading = breakable(column.heading, setting.widest_text)
    unbroken = unbreakable(heading) if setting.widest_text < math.inf else [heading]
    unbroken += [word for cell in cells for word in unbreakable(cell)] if is_text else []
    width = max([longest, *map(latex_width, unbroken)])

    lines = [count_lines(cell, width) if is_text else 1 for cell in cells]
    for row in (row for row, count in enumerate(lines) if count > 1):
        cells[row] = _paragraph(cells[row], width, "t", r"\raggedright")
    if (heading_lines := count_lines(heading, width)) > 1:
        heading = _paragraph(heading, width, "b", r"\raggedright" if is_text else r"\raggedleft")
    return _SetColumn("l" if is_text else "r", width, heading, heading_lines, cells, lines)


def _groups(stubs: list[tuple]) -> list[list[int]]:
    """The rows whose stubs begin alike, at the finest level that leaves a few in each group."""
    for depth in range(max(map(len, stubs), default=1) - 1, 0, -1):
        starts = [stub[:depth] for stub in stubs]
        groups = [list(x) for _, x in itertools.groupby(range(len(stubs)), starts.__getitem__)]
        if depth == 1 or len(stubs) >= _FEWEST_IN_A_GROUP * len(groups):
            return groups
    return [list(range(len(stubs)))] if stubs else []


def _error_note(table: TableLayout, setting: Setting) -> str:
    cells = (cell for column in table.columns for cell in column.cells)
    if not any(isinstance(cell, Number) and cell.error for cell in cells):
        return ""
    if setting.is_concise:
        example = r"$0.123(45)$ is $0.123 \pm 0.045$"
        return f"Parentheses hold the standard error of the last digits: {example}."
    return r"Each $\pm$ gives one standard error."


def _row(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


def _paragraph(text: str, width: float, anchor: str, ragged: str) -> str:
    return rf"\parbox[{anchor}]{{{math.ceil(10 * width) / 10}em}}{{{ragged}\strut {text}\strut}}"
