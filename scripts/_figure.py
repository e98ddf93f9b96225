"""What every figure script shares: its flags, its progress bars, and writing its files safely.

A script measures rows and draws tables; thinned_weights.py is a short one to copy. Figures are
always drawn from the text of their CSV, so `--redraw` gives the same picture without simulating.
"""

import argparse
import functools
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
from matplotlib.figure import Figure as Figure
from rich.console import Console
from rich.progress import track

import jregen
from jregen.cli._arguments import whole
from jregen.studies import Study, style
from jregen.studies._csv import Rows as Rows
from jregen.studies._csv import from_csv, to_csv
from jregen.studies._experiment import environment, make_folder
from jregen.studies._floats import figure_environment
from jregen.studies._study import write_all
from jregen.studies._style import render

Options = argparse.Namespace
Defaults = Mapping[str, Any] | None
Item = TypeVar("Item")

ROOT = Path(__file__).resolve().parent.parent
CLUSTER_FLAGS = ("coordinator", "processes", "process_id")
NOT_SETTINGS = ("out", "redraw", "checkpoint", "checkpoint_seconds", *CLUSTER_FLAGS)

count, read_table = whole(1), Study.load
quietly = functools.partial(
    warnings.catch_warnings, action="ignore", category=jregen.ReliabilityWarning
)


def make_parser(description: str | None, **counts: str) -> argparse.ArgumentParser:
    """A parser with the shared flags, and one for a whole number for each help text in `counts`."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--quick", action="store_true", help="a small, noisy run that shows the script works")
    add("--out", type=Path, help="folder (default: figures/, or build/quick/ with --quick)")
    add("--seed", type=whole(0, 2**32 - 1), default=0, help="of every random draw (default: 0)")
    add("--redraw", action="store_true", help="draw from the CSV files in --out; do not simulate")
    for name, text in counts.items():
        add(f"--{name}", type=count, help=text)
    return parser


def parse(
    parser: argparse.ArgumentParser, argv: Sequence[str] | None, full: Defaults, quick: Defaults
) -> Options:
    """The flags, with defaults from `full`, which `quick` overrides. The CSV records them all."""
    options, defaults = parser.parse_args(argv), {**(full or {}), "out": ROOT / "figures"}
    if options.quick:
        defaults |= {**(quick or {}), "out": ROOT / "build" / "quick"}
    for name, value in defaults.items():
        if getattr(options, name, None) is None:
            setattr(options, name, value)
    return options


def progress(items: Iterable[Item], description: str) -> Iterator[Item]:
    """`items`, with a progress bar on standard error. Do not nest two."""
    hidden = jax.process_index() != 0
    yield from track(list(items), description, console=Console(stderr=True), disable=hidden)


def seconds_of(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    result = jax.block_until_ready(function(*args, **kwargs))
    return result, time.perf_counter() - began


def pick(study: Study, names: str) -> list[dict[str, Any]]:
    """The rows of a study, with the columns whose names are listed between spaces."""
    return [{x: study[x][row].item() for x in names.split()} for row in range(len(study))]


def publish(
    options: Options,
    measure: Callable[[Options], Mapping[str, Rows]],
    figures: Mapping[str, Callable[[Study], Figure] | None],
    tabulate: Mapping[str, Callable[[Study], str]] | None = None,
) -> None:
    """Measure, unless redrawing, then write NAME.csv, .pdf, .png and .tex for each figure.

    `measure` gives the rows of each name, and runs in float64 with one CPU device per core. A name
    whose drawing is `None` gets a CSV alone, and a name in `tabulate` also gets NAME.md.
    """
    files: dict[str, bytes] = {}
    if options.redraw:
        tables = {name: _stored(options.out / f"{name}.csv") for name in figures}
    else:
        jregen.runtime.configure(**{name: getattr(options, name, None) for name in CLUSTER_FLAGS})
        jregen.runtime.cache_compilations()
        if jax.process_index() != 0:
            measure(options)
            return
        try:
            make_folder(options.out, "The folder")
        except ValueError as error:
            raise SystemExit(f"{error} Change --out.") from None
        chosen = {name: value for name, value in vars(options).items() if name not in NOT_SETTINGS}
        results = measure(options)
        files = {f"{name}.csv": to_csv(results[name], chosen | environment()) for name in figures}
        tables = {name: Study(*from_csv(files[f"{name}.csv"])) for name in figures}
    for name, draw in figures.items():
        if draw is not None:
            with style():
                figure = draw(tables[name])
            files |= {name + suffix: content for suffix, content in render(figure).items()}
            files[f"{name}.tex"] = figure_environment(figure, name).encode()
    files |= {f"{name}.md": text(tables[name]).encode() for name, text in (tabulate or {}).items()}
    write_all({options.out / name: content for name, content in files.items()})
    print(f"Wrote {', '.join(figures)} in {options.out}")


def _stored(path: Path) -> Study:
    try:
        return read_table(path)
    except (OSError, ValueError) as error:
        raise SystemExit(f"Cannot redraw from {path}. Run without --redraw. {error}") from None
