"""`jregen analyze`: estimate from stored chains."""

import argparse
import dataclasses
import functools
import math
import statistics
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jregen
from jregen._method_names import METHODS
from jregen.cli._arguments import UsageError, refuse_overwriting
from jregen.cli._choice import MethodSettings, choose
from jregen.cli._report import Record, Report
from jregen.cli._summary import summarize
from jregen.cli._terminal import with_flags
from jregen.io._cells import natural_order
from jregen.io._chains import ChainColumns
from jregen.io._draws import Chains, Reading, gathered, read_files
from jregen.io._limits import require_memory

_METHOD_FLAGS = ("method", "p", "atom", "second_atom", "batch_size")
_MOST_CHAINS_DRAWN = 8


class _ColumnOfSeries(NamedTuple):
    """The draws behind one row of the table."""

    column: int
    chains: list[ChainColumns]


def execute(options: argparse.Namespace) -> Report:
    reading = _read(options)
    chains = reading.chains
    _inherit(options, reading.runs)
    first = chains[0]
    choice = _choose(options, chains)
    jregen.runtime.configure()

    shares, timed = "values" not in first.arrays, "durations" in first.arrays
    is_plain = not (timed or "log_weights" in first.arrays or first.series)
    if shares and choice.method == "multi-atom" and is_plain:
        size = 120 * len(chains) * len(first.labels) ** 2
        require_memory(size, "Pooling so many sequences", "Merge rare states.")
        result = _estimate_shares(chains, options)
    else:
        result = _estimate(gathered(reading), choice, options)

    files = list(dict.fromkeys(chain.origin for chain in chains))
    data = {"files": files, "chains": len(chains), "skip": options.skip, "seed": options.seed}
    data |= {"max_rhat": options.max_rhat, "stationary": options.stationary}
    series = sorted({chain.series for chain in chains if chain.series}, key=natural_order)
    data |= {"series": series, "independent": first.independent}
    title = f"{files[0] if len(files) == 1 else f'{len(files):,} files'}: "
    title += f"{'share of each state, ' * shares}{choice}"
    names = result.names if series else first.labels if shares else first.names
    report = summarize(
        result, names, options.level, title, data | choice.settings(), timed=timed, stored=True
    )
    report.notes += [*reading.notes, *result.notes]
    members = [[x for x in chains if x.series == label] for label in series or [""]]
    columns = range(len(names) // len(members))
    rows = [_ColumnOfSeries(column, own) for column in columns for own in members]
    report.warnings += _frozen(chains, rows, report.records)
    if options.plot and not (shares or first.independent):
        report.draw = functools.partial(_draw, rows, report.records, options.level)
    return report


def _read(options: argparse.Namespace) -> Reading:
    if not options.files and (sys.stdin is None or sys.stdin.isatty()):
        raise UsageError("name a FILE, or pipe one in. See 'jregen analyze --help'.")
    refuse_overwriting([*options.files, options.index], [options.csv, options.plot])
    weightless = options.batch_size is not None or (
        options.method is not None and not METHODS[options.method].needs_weights
    )
    return read_files(options.files or ["-"], vars(options), prefer_values=weightless)


def _inherit(options: argparse.Namespace, runs: list[dict[str, Any]]) -> None:
    """Take what the flags leave open from a saved run, so that it gives the same result."""
    origins = [(run.get("model"), run["seed"]) for run in runs]
    if len(set(origins)) < len(origins):
        raise ValueError("two saved runs share a seed, so their chains are not independent.")
    run: dict[str, Any] = runs[0] if runs else {"lag": 1, "seed": 0, "level": 0.95, "method": {}}
    for name in ("lag", "seed", "level"):
        if getattr(options, name) is None:
            setattr(options, name, run[name])
    if all(getattr(options, name) is None for name in _METHOD_FLAGS):
        vars(options).update({name: run["method"].get(name) for name in _METHOD_FLAGS})


def _choose(options: argparse.Namespace, chains: list[ChainColumns]) -> MethodSettings:
    atoms = chains[0].labels or ["0"]
    totals = np.zeros(len(atoms))
    for chain in chains:
        codes = chain.arrays.get("atoms", chain.arrays.get("states"))
        if codes is not None:
            totals += np.bincount(codes, chain.arrays.get("weights"), len(atoms))
    busiest = [atoms[index] for index in np.argsort(-totals, kind="stable")]
    regenerates = bool(chains[0].arrays.keys() & {"weights", "atoms", "states"})
    if all(getattr(options, name) is None for name in _METHOD_FLAGS):
        if chains[0].independent:
            options.method = "auto"
        elif "states" in chains[0].arrays:
            options.method = "multi-atom"
        elif not regenerates:
            options.method = "auto"
    choice = choose(options, atoms, busiest, options.lag, statistics.median_low(map(len, chains)))
    if not regenerates and METHODS[choice.method].needs_weights:
        raise ValueError(
            f"{chains[0].origin}: --method {choice.method} needs regenerations. Name a column of "
            "their chances or 0/1 marks with --weights, or one of Markov states with --states; "
            "without either, use --method auto."
        )
    return choice


def _estimate_shares(chains: list[ChainColumns], options: argparse.Namespace) -> Any:
    from jregen.drivers._shares import summarize_shares

    sequences = [chain.arrays["states"] for chain in chains]
    warm_up = math.inf if options.stationary else options.skip
    return summarize_shares(sequences, len(chains[0].labels), warm_up, options.max_rhat)


def _estimate(chains: Chains, choice: MethodSettings, options: argparse.Namespace) -> Any:
    import jax

    # Making a key compiles a kernel, so only the methods that flip coins get one.
    key = jax.random.key(options.seed) if METHODS[choice.method].flips_coins else None
    judging = {"max_rhat": options.max_rhat, "stationary": options.stationary}
    try:
        method = choice.build()
        if method.needs().atom is None and not method.needs().optional_weights:
            chains = dataclasses.replace(chains, weights=None, atoms=None)
        return jregen.summary(chains, method=method, key=key, **judging)
    except ValueError as error:
        raise ValueError(with_flags(str(error), stored=True)) from None


def _frozen(
    chains: list[ChainColumns], rows: list[_ColumnOfSeries], records: list[Record]
) -> list[str]:
    """Which chains are the frozen ones, since the pooled status does not say."""
    several = len({chain.origin for chain in chains}) < len(chains)
    frozen = []
    for row, record in zip(rows, records, strict=True):
        for index, chain in enumerate(row.chains if record["status"] == "frozen_chain" else []):
            draws = chain.arrays["values"][:, row.column] if chain.names else chain.arrays["states"]
            if (draws == draws[0]).all():
                which = f"chain {index + 1}" + f" of {chain.series}" * bool(chain.series)
                frozen.append(f"{which} in {chain.origin}" if several else chain.origin)
    frozen = list(dict.fromkeys(frozen))
    return [f"Frozen: {', '.join(frozen[:8])}{' and more' * (len(frozen) > 8)}."] if frozen else []


def _draw(rows: list[_ColumnOfSeries], records: list[Record], level: float, path: Path) -> None:
    from jregen.cli._pictures import draw_running_means

    def panel(row: int) -> tuple[Chains, int]:
        return gathered(Reading(rows[row].chains[:_MOST_CHAINS_DRAWN], [], [])), rows[row].column

    draw_running_means(panel, max(len(row.chains) for row in rows), records, level, path)
