"""Check every method on an accelerator against the CPU, and time `simulate` beside plain JAX.

It writes accelerator.md, and exits with 1 if a result differs or is missing. It needs only
jregen's own dependencies, with JAX built for the accelerator. Without one it exits with 2; or with
--quick it rehearses, with the accelerator's loops on the CPU.
"""

import argparse
import contextlib
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

sys.path.append(str(Path(__file__).resolve().parent.parent))  # so that it need not be installed

import jax
from _figure import ROOT, quietly
from _replications import markdown
from benchmarks import _agreement as agreement
from benchmarks import _many_chains as many_chains

import jregen
from jregen import _loops
from jregen.studies._experiment import make_folder
from jregen.studies._study import write_all

Rows = list[list[str]]

LATEST_START = 7 * 60  # seconds; no row is begun after that, so that all end within eight minutes
PRECISIONS = ("float64", "float32")
NO_ACCELERATOR = (
    f"There is no accelerator: JAX sees only a CPU from {sys.executable}. Install JAX's build for "
    'your GPU there, as with pip install "jax[cuda13]", or name another Python, as in make '
    "gpu-check PYTHON=/path/to/python."
)


class Part(NamedTuple):
    """A comparison or a timing, in one precision."""

    name: str
    precision: str
    measure: Callable[[], Rows]


class Outcome(NamedTuple):
    """The rows that were measured, and a sentence for each part that was not."""

    rows: Rows
    missing: list[str]


def main(argv: Sequence[str] | None = None) -> int:
    options = _options(argv)
    jregen.runtime.configure()
    device, cpu = jax.local_devices()[0], jax.local_devices(backend="cpu")[0]
    name = f"{device.device_kind} ({device.platform})"
    if device == cpu:
        print(NO_ACCELERATOR, file=sys.stderr)
        if not options.quick:
            return 2
        name = "a CPU that runs the accelerator's loops, as there is no accelerator"
    try:
        make_folder(options.out, "The folder")
    except ValueError as error:
        raise SystemExit(f"{error} Change --out.") from None

    def on_accelerator() -> contextlib.AbstractContextManager:
        return _rehearsing() if device == cpu else jax.default_device(device)

    def compare(case: agreement.Case) -> Rows:
        return agreement.compare(case, on_accelerator, lambda: jax.default_device(cpu))

    def race(chains: int) -> Rows:
        jax.clear_caches()  # A first call must not find the kernels of a comparison.
        with on_accelerator():
            return many_chains.race(chains, steps)

    cases = agreement.QUICK_CASES if options.quick else agreement.CASES
    steps, sizes = many_chains.QUICK if options.quick else many_chains.FULL
    comparisons = [
        Part(case.name, precision, partial(compare, case))
        for precision in PRECISIONS
        for case in cases
    ]
    races = [Part(f"{chains:,} chains", "float64", partial(race, chains)) for chains in sizes]

    deadline = time.monotonic() + LATEST_START
    # Comparing is nearly all compiling. But a rehearsal swaps the loops of the whole process.
    threads = 1 if device == cpu else os.cpu_count() or 1
    checks = _measure(comparisons, deadline, threads)
    times = _measure(races, deadline, threads=1)

    agrees = all(row[-1] == agreement.AGREES for row in checks.rows)
    text = "\n".join(
        [
            f"Measured on {name}, with JAX {jax.__version__}{' at a small size' * options.quick}.",
            f"{'Every result agrees' if agrees else 'SOME RESULTS DIFFER'} with the CPU's loops.",
            *checks.missing,
            *times.missing,
            "",
            markdown(["Precision", *agreement.HEADER], checks.rows),
            f"Seconds for {steps:,} steps of the queue. A first call includes compiling.\n",
            markdown(["Precision", *many_chains.HEADER], times.rows),
        ]
    )
    write_all({options.out / "accelerator.md": text.encode()})
    print(f"\n{text}\nWrote {options.out / 'accelerator.md'}")
    return 0 if agrees and not checks.missing else 1


def _options(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, for the tests")
    parser.add_argument("--out", type=Path, help="folder (default: figures/, or build/quick/)")
    options = parser.parse_args(argv)
    options.out = options.out or ROOT / ("build/quick" if options.quick else "figures")
    return options


def _measure(parts: Sequence[Part], deadline: float, threads: int) -> Outcome:
    def measure(part: Part) -> Outcome:
        title = f"{part.name} in {part.precision}"
        if time.monotonic() > deadline:
            return Outcome([], [f"Time ran out before {title}."])
        try:
            with jax.enable_x64(part.precision == "float64"):
                rows = [[part.precision, *row] for row in part.measure()]
        except Exception as error:  # The other parts are still worth having.
            traceback.print_exc()
            return Outcome([], [f"{type(error).__name__} ended {title}."])
        print(*(", ".join(row) for row in rows), sep="\n", file=sys.stderr, flush=True)
        return Outcome(rows, [])

    with quietly(), ThreadPoolExecutor(threads) as pool:
        outcomes = list(pool.map(measure, parts))
    return Outcome(
        [row for outcome in outcomes for row in outcome.rows],
        [sentence for outcome in outcomes for sentence in outcome.missing],
    )


@contextlib.contextmanager
def _rehearsing() -> Iterator[None]:
    with mock.patch.object(_loops, "CPU", _loops.ACCELERATOR):
        yield


if __name__ == "__main__":
    sys.exit(main())
