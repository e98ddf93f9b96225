"""The files named on the command line, as chains with the same columns and labels."""

import argparse
import dataclasses
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jregen.cli import saved
from jregen.cli.arguments import UsageError, refuse_overwriting
from jregen.cli.limits import MOST_STATES
from jregen.cli.reading.arrays import load_arrays, table_from_arrays
from jregen.cli.reading.draws import Draws, chains_of
from jregen.cli.reading.labels import natural_order
from jregen.cli.reading.roles import Request
from jregen.cli.reading.source import Form, Source, listed
from jregen.cli.reading.table import table_from_text
from jregen.cli.reading.text import read_text


class Inputs(NamedTuple):
    """The chains, the settings of each saved run among them, and the readers' notes."""

    chains: list[Draws]
    runs: list[dict[str, Any]]
    notes: list[str]


def sources(paths: list[str], options: argparse.Namespace) -> list[Source]:
    """The files to read, each with the form that the flags give it."""
    if not paths and (sys.stdin is None or sys.stdin.isatty()):
        raise UsageError("name a FILE, or pipe one in. See 'jregen analyze --help'.")
    if options.header and options.no_header:
        raise UsageError("give --header or --no-header, not both.")
    resolved = [Path(path).resolve() for path in paths]
    if len(set(resolved)) < len(resolved):
        twice = next(path for path in paths if resolved.count(Path(path).resolve()) > 1)
        raise UsageError(f"{twice} is named twice. Pooled chains must be independent.")
    refuse_overwriting(list(paths), [options.csv, options.plot])
    header = 0 if options.no_header else options.header
    form = Form(options.encoding, options.delimiter, options.decimal, header, options.comment)
    return [Source(path, form) for path in paths or ["-"]]


def read_inputs(options: argparse.Namespace) -> Inputs:
    if options.states and (options.weights or options.atoms):
        raise UsageError(
            "--states makes each state an atom of weight 1: drop --weights and --atoms."
        )
    request = Request(
        tuple(options.values),
        **{x: getattr(options, x) for x in ("weights", "atoms", "durations", "states", "chains")},
        skip=options.skip,
        keep_na=options.na_is_state,
        needs_regeneration=options.method != "batch-means" and options.batch_size is None,
    )
    found = Inputs([], [], [])
    for source in sources(options.files, options):
        data = source.read()
        arrays = load_arrays(data, source)
        if arrays and saved.is_saved(arrays):
            tables, settings = saved.load(arrays, source)
            found.runs.append(settings)
            named = dataclasses.replace(request, values=request.values or tuple(settings["names"]))
            every = [str(atom) for atom in range(settings["atoms"])]
            chains = [chain for table in tables for chain in chains_of(table, named)]
            found.chains.extend(_relabelled(x, every) if x.atoms is not None else x for x in chains)
        elif arrays:
            found.chains.extend(chains_of(table_from_arrays(arrays, source), request))
        else:
            found.chains.extend(chains_of(table_from_text(read_text(data, source)), request))
        found.notes.extend(source.notes)
    return found._replace(chains=_aligned(found.chains))


def _aligned(chains: list[Draws]) -> list[Draws]:
    labels = sorted({label for chain in chains for label in chain.labels}, key=natural_order)
    if len(labels) > MOST_STATES:
        raise ValueError(
            f"the files have {len(labels):,} labels, and the limit is {MOST_STATES:,}."
        )
    return [_relabelled(_reordered(chain, chains[0]), labels) for chain in chains]


def _reordered(chain: Draws, first: Draws) -> Draws:
    """`chain` with its values in the order of those of `first`."""
    if chain.arrays().keys() != first.arrays().keys():
        raise ValueError(
            f"{chain.origin} has {', '.join(chain.arrays())}, but {first.origin} has "
            f"{', '.join(first.arrays())}. Pooled files need the same columns."
        )
    own, wanted = ([name.casefold() for name in x.names] for x in (chain, first))
    if own == wanted or chain.values is None:
        return chain
    if sorted(own) != sorted(wanted) or len(set(own)) < len(own):
        raise ValueError(
            f"{chain.origin} has the values {listed(chain.names)}, but {first.origin} has "
            f"{listed(first.names)}. Choose the ones they share with --values."
        )
    values = chain.values[:, [own.index(name) for name in wanted]]
    return dataclasses.replace(chain, names=first.names, values=values)


def _relabelled(chain: Draws, labels: list[str]) -> Draws:
    if chain.labels == labels:
        return chain
    position = {label: index for index, label in enumerate(labels)}
    codes = np.array([position[label] for label in chain.labels], np.int32)
    parts = {role: codes[x] for role, x in chain.arrays().items() if role in ("atoms", "states")}
    return dataclasses.replace(chain, labels=labels, **parts)  # type: ignore[arg-type]
