"""`jregen analyze`: estimate from stored chains."""

import argparse
import dataclasses
import functools
import statistics
from pathlib import Path
from typing import Any

import numpy as np

import jregen
from jregen.cli.choice import Choice, choose
from jregen.cli.inputs import read_inputs
from jregen.cli.limits import require_memory
from jregen.cli.reading.draws import Draws
from jregen.cli.report import Record, Report
from jregen.cli.summary import summarize
from jregen.cli.terminal import with_flags

_METHOD_FLAGS = ("method", "p", "atom", "second_atom", "batch_size")


def execute(options: argparse.Namespace) -> Report:
    chains, runs, notes = read_inputs(options)
    _inherit(options, runs)
    first = chains[0]
    choice = _choose(options, chains)
    jregen.runtime.configure()

    shares = first.values is None
    if shares and choice.method == "multi-atom" and first.durations is None:
        size = 120 * len(chains) * len(first.labels) ** 2
        require_memory(size, "Pooling so many sequences", "Merge rare states.")
        sequences = [chain.arrays()["states"] for chain in chains]
        result = jregen.estimate_shares(sequences, len(first.labels))
    else:
        parts = [
            _estimate(_as_draws(x), index, choice, options.seed) for index, x in enumerate(chains)
        ]
        result = jregen.pool(parts)

    files = list(dict.fromkeys(chain.origin for chain in chains))
    data = {"files": files, "chains": len(chains), "skip": options.skip, "seed": options.seed}
    title = f"{files[0] if len(files) == 1 else f'{len(files):,} files'}: "
    title += f"{'share of each state, ' * shares}{choice}"
    names, timed = first.labels if shares else first.names, first.durations is not None
    report = summarize(result, names, options.level, title, data | choice.settings(), timed=timed)
    report.notes += notes
    report.warnings += _frozen(chains, report)
    if not shares and options.plot:
        report.draw = functools.partial(_draw, chains, report.records, options.level)
    return report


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


def _choose(options: argparse.Namespace, chains: list[Draws]) -> Choice:
    atoms = chains[0].labels or ["0"]
    totals = np.zeros(len(atoms))
    for chain in chains:
        codes = chain.states if chain.atoms is None else chain.atoms
        if codes is not None:
            totals += np.bincount(codes, chain.weights, len(atoms))
    busiest = [atoms[index] for index in np.argsort(-totals, kind="stable")]
    if chains[0].states is not None and all(getattr(options, x) is None for x in _METHOD_FLAGS):
        options.method = "multi-atom"
    return choose(options, atoms, busiest, options.lag, statistics.median_low(map(len, chains)))


def _as_draws(chain: Draws) -> Draws:
    """A sequence of states as draws: each state is an atom, and by default its own indicator."""
    atoms = chain.atoms if chain.states is None else chain.states
    if atoms is None:
        return chain
    values = chain.values
    if values is None:
        size = 24 * len(chain) * len(chain.labels)
        require_memory(size, "This method on so many states", "Choose columns with --values.")
        values = np.eye(len(chain.labels))[atoms]
    weights = np.ones(len(chain)) if chain.weights is None else chain.weights
    return dataclasses.replace(chain, values=values, weights=weights, atoms=atoms, states=None)


def _estimate(chain: Draws, index: int, choice: Choice, seed: int) -> Any:
    import jax

    parts: dict[str, Any] = {"values": chain.values, "key": jax.random.key(seed), "chain": index}
    parts |= {"atoms": chain.atoms, "durations": chain.durations}
    if choice.method == "batch-means":
        chain, parts["atoms"] = dataclasses.replace(chain, weights=None), None
    try:
        return jregen.estimate(weights=chain.weights, method=choice.build(), **parts)
    except ValueError as error:
        raise ValueError(f"{chain.origin}: {with_flags(str(error))}") from None


def _frozen(chains: list[Draws], report: Report) -> list[str]:
    """Which chains are the frozen ones, since the pooled status does not say."""
    columns = [i for i, record in enumerate(report.records) if record["status"] == "frozen_chain"]
    if not columns:
        return []
    several = len({chain.origin for chain in chains}) < len(chains)
    frozen = []
    for index, chain in enumerate(chains):
        draws = chain.arrays()["states"] if chain.values is None else chain.values[:, columns]
        if (draws == draws[0]).all(axis=0).any():
            frozen.append(f"chain {index + 1} in {chain.origin}" if several else chain.origin)
    return [f"Frozen: {', '.join(frozen[:8])}{' and more' * (len(frozen) > 8)}."] if frozen else []


def _draw(chains: list[Draws], records: list[Record], level: float, path: Path) -> None:
    from jregen.cli.pictures import draw_running_means

    draw_running_means([_as_draws(chain) for chain in chains[:8]], records, level, path)
