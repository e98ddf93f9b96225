"""A command's result, as tables, JSON or CSV."""

import argparse
import csv
import dataclasses
import json
import math
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jregen._files import replacing
from jregen.cli._terminal import inert, printable, tell
from jregen.results._table import aligned

JSON_FORMAT = 1

Record = dict[str, Any]


class Section(NamedTuple):
    """Lines of text, a table with headings and a column of labels, and lines below it."""

    lines: list[str]
    table: list[list[str]] | None = None
    below: Sequence[str] = ()


@dataclasses.dataclass
class Report:
    """`data` is the JSON, `sections` the text, `records` the CSV, and `draw` saves the plot."""

    data: Record
    sections: list[Section]
    records: list[Record]
    draw: Callable[[Path], None]
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)


def short(value: float | None, digits: int = 6) -> str:
    """A number for a table."""
    if value is None or math.isnan(value):
        return "-"
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e12 else f"{value + 0.0:.{digits}g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def publish(report: Report, options: argparse.Namespace) -> None:
    """Print the result, and write the files that were asked for."""
    notes = list(dict.fromkeys(report.notes))
    for note in notes:
        tell("note", note)
    if options.json:
        extras = {"warnings": report.warnings, "notes": notes}
        data = {"format": JSON_FORMAT, "command": options.command, **report.data, **extras}
        print(json.dumps(_strict(data), indent=2, allow_nan=False))
    else:
        _print_sections(report.sections)
    sys.stdout.flush()
    for warning in report.warnings:
        tell("warning", warning)
    if options.csv:
        _write_csv(report.records, options.csv)
    if options.plot:
        with replacing(options.plot) as scratch:
            report.draw(scratch)


def _strict(value: Any) -> Any:
    """Plain Python, with `None` for the numbers that JSON does not have."""
    if isinstance(value, np.ndarray | np.generic):
        return _strict(value.tolist())
    if isinstance(value, dict):
        return {key: _strict(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _print_sections(sections: list[Section]) -> None:
    def text(cell: str) -> str:
        return printable(inert(cell), sys.stdout.encoding)

    rule = "─" if text("─") == "─" else "-"
    for index, (lines, cells, below) in enumerate(sections):
        for line in [""] * bool(index) + lines + [""] * bool(lines and cells):
            print(text(line))
        if cells:
            header, *rows = aligned([list(map(text, row)) for row in cells], labels=1)
            print(header, rule * max(map(len, [header, *rows])), *rows, sep="\n")
        for line in below:
            print(text(line))


def _write_csv(records: list[Record], path: Path) -> None:
    def cell(value: Any) -> Any:
        # A spreadsheet runs a cell that starts like a formula.
        is_formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@"))
        return inert("'" * is_formula + value) if isinstance(value, str) else value

    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerow(map(cell, records[0]))
        writer.writerows(map(cell, record.values()) for record in records)
