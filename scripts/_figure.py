"""What every figure script shares: its flags, its progress bars, and writing its files safely.

A script measures rows and draws tables. Figures are always drawn from the text of their CSV, so
`--redraw` gives the same picture without simulating.

    from _figure import Figure, Options, Rows, Table, count, make_parser, parse, progress, publish
    from _style import series, subplots

    def measure(options: Options) -> dict[str, Rows]:
        loads = progress([0.5, 0.8], "queue")
        return {"queue": [{"method": "standard", "load": x, "rate": 1 - x} for x in loads]}

    def draw(table: Table) -> Figure:
        figure, axes = subplots()
        for index, (method, rows) in enumerate(table.groups("method")):
            axes.plot(rows["load"], rows["rate"], label=method, **series(index))
        axes.set(xlabel="load", ylabel="regeneration rate")
        axes.legend()
        return figure

    def main(argv: list[str] | None = None) -> None:
        parser = make_parser(__doc__)
        parser.add_argument("--chains", type=count)
        options = parse(parser, argv, full={"chains": 4096}, quick={"chains": 64})
        publish(options, measure, {"queue": draw})  # queue.csv, queue.pdf and queue.png
"""

import argparse
import contextlib
import importlib.metadata
import io
import os
import platform
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import matplotlib.style
from _style import STYLE
from _table import Rows, Table, from_csv, to_csv
from matplotlib.figure import Figure
from rich.console import Console
from rich.progress import track

import jregen
from jregen._files import replacing

__all__ = [
    "Figure",
    "Options",
    "Rows",
    "Table",
    "count",
    "make_parser",
    "parse",
    "progress",
    "publish",
    "read_table",
]

Options = argparse.Namespace
Draw = Callable[[Table], Figure]
Item = TypeVar("Item")

ROOT = Path(__file__).resolve().parent.parent
CLUSTER_FLAGS = ("coordinator", "processes", "process_id")
NOT_SETTINGS = ("out", "redraw", "checkpoint", "checkpoint_seconds", *CLUSTER_FLAGS)


def make_parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with `--quick`, `--out`, `--seed` and `--redraw`, for a script to add to."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--quick", action="store_true", help="a small, noisy run that shows the script works")
    add("--out", type=Path, help="folder (default: figures/, or build/quick/ with --quick)")
    add("--seed", type=_seed, default=0, help="seed of every random draw (default: 0)")
    add("--redraw", action="store_true", help="draw from the CSV files in --out; do not simulate")
    return parser


def parse(
    parser: argparse.ArgumentParser,
    argv: Sequence[str] | None,
    *,
    full: Mapping[str, Any] | None = None,
    quick: Mapping[str, Any] | None = None,
) -> Options:
    """The flags, with defaults from `full`, which `quick` overrides under `--quick`.

    A default needs no flag of its own. Every one is recorded in the CSV.
    """
    options = parser.parse_args(argv)
    defaults = {**(full or {}), "out": ROOT / "figures"}
    if options.quick:
        defaults |= {**(quick or {}), "out": ROOT / "build" / "quick"}
    for name, value in defaults.items():
        if getattr(options, name, None) is None:
            setattr(options, name, value)
    return options


def count(text: str) -> int:
    """An argparse type for a positive whole number, which may be written as 1e6."""
    number = float(text)
    if not (number >= 1 and number.is_integer()):
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, not {text}")
    return int(number)


def progress(items: Iterable[Item], description: str) -> Iterator[Item]:
    """`items`, with a progress bar on standard error. Do not nest two."""
    hidden = jax.process_index() != 0
    yield from track(list(items), description, console=Console(stderr=True), disable=hidden)


def publish(
    options: Options,
    measure: Callable[[Options], Mapping[str, Rows]],
    figures: Mapping[str, Draw | None],
    tabulate: Mapping[str, Callable[[Table], str]] | None = None,
) -> None:
    """Measure, unless redrawing, then write NAME.csv, NAME.pdf and NAME.png for each figure.

    `measure` gives the rows of each name in `figures`, and runs in float64 with one CPU device
    per core. A name whose drawing is `None` gets a CSV alone, and a name in `tabulate` also
    gets that function's text as NAME.md. No file is replaced until all are written out in full.
    """
    files: dict[str, bytes] = {}
    if options.redraw:
        tables = {name: _stored(options.out / f"{name}.csv") for name in figures}
    else:
        jregen.runtime.configure(**{name: getattr(options, name, None) for name in CLUSTER_FLAGS})
        if jax.process_index() != 0:
            measure(options)
            return
        _prepare_folder(options.out)
        results, settings = measure(options), _settings(options)
        texts = {name: to_csv(results[name], settings) for name in figures}
        files = {f"{name}.csv": text.encode() for name, text in texts.items()}
        tables = {name: from_csv(text) for name, text in texts.items()}
    for name, draw in figures.items():
        if draw is not None:
            files |= _render(name, draw, tables[name])
    for name, write in (tabulate or {}).items():
        files[f"{name}.md"] = write(tables[name]).encode()
    with contextlib.ExitStack() as pending:
        for name, content in files.items():
            pending.enter_context(replacing(options.out / name)).write_bytes(content)
    print(f"Wrote {', '.join(figures)} in {options.out}")


def read_table(path: Path) -> Table:
    """The table in a figure's CSV file."""
    return from_csv(path.read_text(encoding="utf-8"))


def _seed(text: str) -> int:
    if not (text.isdecimal() and int(text) < 2**32):
        raise argparse.ArgumentTypeError(f"must be a whole number from 0 to 2^32 - 1, not {text}")
    return int(text)


def _stored(path: Path) -> Table:
    try:
        return read_table(path)
    except (OSError, ValueError) as error:
        raise SystemExit(f"Cannot redraw from {path}: {error}. Run without --redraw.") from None


def _prepare_folder(folder: Path) -> None:
    """Find out before a long run, not after it, that its results cannot be saved."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SystemExit(f"Cannot create {folder}: {error.strerror}. Change --out.") from None
    if not os.access(folder, os.W_OK):
        raise SystemExit(f"Cannot write in {folder}. Change --out.")


def _settings(options: Options) -> dict[str, Any]:
    chosen = {name: value for name, value in vars(options).items() if name not in NOT_SETTINGS}
    versions = {name: importlib.metadata.version(name) for name in ("jregen", "jax", "numpy")}
    machine = f"{platform.machine()}, {jax.device_count()} {jax.default_backend()} devices"
    return {**chosen, "versions": versions, "machine": machine}


def _render(name: str, draw: Draw, table: Table) -> dict[str, bytes]:
    pdf, png = io.BytesIO(), io.BytesIO()
    with matplotlib.style.context(["default", STYLE]):
        figure = draw(table)
        # Without a date, the same numbers give the same bytes.
        figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
        figure.savefig(png, format="png")
    return {f"{name}.pdf": pdf.getvalue(), f"{name}.png": png.getvalue()}
