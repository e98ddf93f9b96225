"""Files as checked chains of draws, with the same columns and labels."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jregen.io import _arrays, _coda, _frames, _programs, _saved, _xarray
from jregen.io._cells import natural_order
from jregen.io._chains import ChainColumns, chains_of
from jregen.io._limits import MOST_STATES, require_memory
from jregen.io._request import Request, request_of
from jregen.io._source import FlagError, Source, dialect_of, listed, opened
from jregen.io._table import Table, choose_table

_CONSTANT_WEIGHTS = {0: "the chain never regenerates", 1: "the draws are independent"}


@dataclasses.dataclass(frozen=True)
class Chains:
    """Draws from files, for `jregen.summary`. Each list has one array for each chain.

    Attributes:
        names: The name of each column of values.
        values: The draws, in which an undefined quantity is NaN. For a sequence of states, the
            indicator of each state.
        weights: The chances of regeneration, if there are any.
        atoms: The regeneration sequence of each weight, as an index into `labels`.
        durations: The time spent at each draw, or its importance weight.
        divergent: Whether the sampler's trajectory diverged.
        notes: Each guess that was made, and each row or column that was left out. Read them.
        labels: The name of each atom. In a sequence of states, each state is an atom of weight 1.
        series: With `by`, the label of each chain's series. `summary` estimates each apart.
        independent: Whether each draw is a replication of its own, as a run's summary is.
    """

    names: tuple[str, ...]
    values: list[Float[np.ndarray, "_draws columns"]]
    weights: list[Float[np.ndarray, " _draws"]] | None = None
    atoms: list[Int[np.ndarray, " _draws"]] | None = None
    durations: list[Float[np.ndarray, " _draws"]] | None = None
    divergent: list[Bool[np.ndarray, " _draws"]] | None = None
    notes: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    series: tuple[str, ...] = dataclasses.field(default=(), kw_only=True)
    independent: bool = dataclasses.field(default=False, kw_only=True)
    _skipped: int = dataclasses.field(default=0, kw_only=True, repr=False)  # counts as warm-up
    _wrapped: frozenset[str] = dataclasses.field(default=frozenset(), kw_only=True, repr=False)
    # What was subtracted from log weights to make the durations.
    _log_unit: float | None = dataclasses.field(default=None, kw_only=True, repr=False)


class Reading(NamedTuple):
    """The chains, the settings of each saved run among them, and the notes."""

    chains: list[ChainColumns]
    runs: list[dict[str, Any]]
    notes: list[str]
    skipped: int = 0


def read_draws(
    *paths: str | os.PathLike[str],
    values: str | int | Sequence[str | int] = (),
    weights: str | int | None = None,
    atoms: str | int | None = None,
    durations: str | int | None = None,
    times: str | int | None = None,
    counts: str | int | None = None,
    states: str | int | None = None,
    chains: str | int | None = None,
    counter: str | int | None = None,
    by: str | int | None = None,
    skip: int = 0,
    table: int | None = None,
    time_axis: int | None = None,
    index: str | os.PathLike[str] | None = None,
    na_is_state: bool = False,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    no_header: bool = False,
    comment: str | None = None,
) -> Chains:
    """Read chains from text, NumPy, Parquet or netCDF files. The keywords are `analyze`'s flags.

    A column is given by name or by number from 1. "none" says that no column has the role.

    Args:
        paths: The files, which may be gzipped; "-" is standard input.
        values: The columns to average. By default, all numbers that have no other role.
        weights: Chances of regeneration, or 0/1 marks.
        atoms: The regeneration sequence of each weight.
        durations: The time spent at each draw, or its importance weight.
        times: The time from which each row holds, in a log of events. Dates count as seconds.
        counts: How many times each row repeats.
        states: The labels of a Markov chain's states.
        chains: The columns that tell several chains apart.
        counter: The column that counts the rows. A chain starts wherever it restarts.
            Shuffled rows are sorted by it.
        by: The columns that tell several series apart, such as the resources in one log.
        skip: Draws to discard from the start of each chain, after any saved warm-up. `summary`
            counts them as it does its `burn_in`.
        table: Which of several tables in a file, from 1.
        time_axis: The axis of time in an array of several chains, from 0.
        index: The index file of CODA output.
        na_is_state: Take NA, NaN and the like for labels.
        delimiter: A character, or "comma", "semicolon", "tab", "space" or "none".
        decimal: "point" or "comma".
        encoding: Such as "cp1252".
        header: The line that holds the names, from 1.
        no_header: There is no such line.
        comment: What starts a comment line, or "none".

    Raises:
        ValueError: For a file that is damaged or ambiguous, naming the place and the remedy.
    """
    keywords = dict(locals())
    return gathered(read_files(keywords.pop("paths"), keywords))


def read_files(
    paths: Sequence[Any], flags: dict[str, Any], *, prefer_values: bool = False
) -> Reading:
    """`read_draws`, with states left as codes. `flags` has each of its keywords."""
    for name, least in (("skip", 0), ("table", 1), ("time_axis", 0)):
        value = least if flags[name] is None and name != "skip" else flags[name]
        if not (isinstance(value, int | np.integer) and value >= least):
            flag = f"--{name.replace('_', '-')}"
            raise FlagError(f"{flag} {value!r} is not a whole number of at least {least}.")
    request, dialect = request_of(flags, prefer_values), dialect_of(flags)
    found = Reading([], [], [], request.skip)
    given = flags["index"] and os.fspath(flags["index"])
    names, index = _coda.without_index(_file_names(paths), given, found.notes)
    for name in names:
        with opened(name, dialect) as source, np.errstate(all="ignore"):
            tables, run = _tables(source, request, flags["table"], flags["time_axis"], index)
            found.runs.extend([run] if run else [])
            chains = [chain for table in tables for chain in chains_of(table, request, len(tables))]
            if run and "atoms" in chains[0].arrays:
                chains = [_relabelled(x, [*map(str, range(run["atoms"]))]) for x in chains]
            elif not run:
                mention_weights(chains, source)
        found.chains.extend(chains)
        found.notes.extend(source.notes)
    return found._replace(chains=_aligned(found.chains))


def gathered(reading: Reading) -> Chains:
    """The chains as lists of arrays. Each state becomes an atom, and by default its indicator."""
    labels, names = reading.chains[0].labels, reading.chains[0].names
    roles = reading.chains[0].arrays
    parts: dict[str, Any] = {role: [x.arrays[role] for x in reading.chains] for role in roles}
    if "states" in parts:
        parts["atoms"] = parts.pop("states")
    if "values" not in parts:
        need = 24 * sum(map(len, reading.chains)) * len(labels)
        require_memory(need, "An indicator for each state", "Choose columns with --values.")
        parts["values"], names = [np.eye(len(labels))[x] for x in parts["atoms"]], labels
    if "atoms" in parts and "weights" not in parts:
        parts["weights"] = [np.ones(len(x)) for x in parts["atoms"]]
    parts["_wrapped"] = frozenset(name for x in reading.chains for name in x.wrapped)
    if logs := parts.pop("log_weights", None):
        # A mean weight of 1 leaves σ² per draw.
        every = np.concatenate(logs)
        parts["_log_unit"] = np.logaddexp.reduce(every[np.isfinite(every)]) - np.log(len(every))
        parts["durations"] = [np.exp(own - parts["_log_unit"]) for own in logs]
    return Chains(
        tuple(names),
        notes=tuple(reading.notes),
        labels=tuple(labels),
        series=tuple(chain.series for chain in reading.chains if chain.series),
        independent=reading.chains[0].independent,
        _skipped=reading.skipped,
        **parts,
    )


def _file_names(paths: Sequence[Any]) -> list[str]:
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise FlagError("name one or more files, each as an argument of its own.")
    names = [os.fspath(path) for path in paths]
    resolved = [Path(name).resolve() for name in names]
    if len(set(resolved)) < len(resolved):
        twice = next(x for x in names if resolved.count(Path(x).resolve()) > 1)
        raise FlagError(f"{twice} is named twice. Pooled chains must be independent.")
    return names


def _tables(
    source: Source, request: Request, table: int | None, time_axis: int | None, index: _coda.Index
) -> tuple[list[Table], dict[str, Any]]:
    """The tables in a file of any format, and its settings if it is a saved run."""
    arrays = _arrays.load_arrays(source, table)
    if arrays and not _saved.is_saved(arrays):
        return _arrays.tables_from_arrays(arrays, source, time_axis), {}
    if time_axis is not None:
        raise source.error("--time-axis applies only to the plain arrays of .npy and .npz files.")
    if arrays:
        return _saved.load(arrays, source)
    if source.start.startswith(b"PAR1"):
        tables = [_frames.table_from_parquet(source)]
    elif source.start.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02")):
        tables = _xarray.tables_from_netcdf(source, request)
    elif index := index or _coda.index_beside(source):
        tables = [_coda.read_table(source, index, request.values)]
    else:
        return [_programs.read_table(source, table)], {}
    choose_table(source, ["all of it"], table)
    return tables, {}


def mention_weights(chains: list[ChainColumns], source: Source) -> None:
    weights = [x.arrays["weights"] for x in chains if "weights" in x.arrays and len(x) > 10]
    if weights and (low := min(x[1:].min() for x in weights)) == max(x[1:].max() for x in weights):
        claim = _CONSTANT_WEIGHTS.get(low, "each move regenerates with that chance, in any state")
        remedy = "To do without them, pass --weights none."
        if "atoms" not in chains[0].arrays:
            source.note(f"every weight is {low:g}, which says that {claim}. {remedy}")
    elif weights and all(abs(x.sum() - 1) < 1e-3 and x.max() < 1 for x in weights):
        source.note("the weights sum to 1, as importance weights do. Those go in --durations.")


def _aligned(chains: list[ChainColumns]) -> list[ChainColumns]:
    labels = sorted({label for chain in chains for label in chain.labels}, key=natural_order)
    if len(labels) > MOST_STATES:
        raise ValueError(f"the files have {len(labels):,} labels; the limit is {MOST_STATES:,}.")
    if any("divergent" in chain.arrays for chain in chains):
        for chain in chains:
            chain.arrays.setdefault("divergent", np.zeros(len(chain), bool))
    return [_relabelled(_reordered(chain, chains[0]), labels) for chain in chains]


def _reordered(chain: ChainColumns, first: ChainColumns) -> ChainColumns:
    """`chain` with its values in the order of those of `first`."""
    if chain.arrays.keys() != first.arrays.keys():
        raise ValueError(
            f"{chain.origin} has {', '.join(chain.arrays)}, but {first.origin} has "
            f"{', '.join(first.arrays)}. Pooled files need the same columns."
        )
    if chain.independent != first.independent:
        one, other = (chain, first) if chain.independent else (first, chain)
        raise ValueError(
            f"{one.origin} has a row for each replication, but {other.origin} has draws in order. "
            "Analyze them apart, or pass --chains none if both have draws in order."
        )
    own, wanted = ([name.casefold() for name in x.names] for x in (chain, first))
    if chain.names == first.names:
        return chain
    if len(set(own)) < len(own):
        own, wanted = chain.names, first.names
    if sorted(own) != sorted(wanted) or len(set(own)) < len(own):
        raise ValueError(
            f"{chain.origin} has the values {listed(chain.names)}, but {first.origin} has "
            f"{listed(first.names)}. Choose the ones they share with --values."
        )
    places = {name: place for place, name in enumerate(own)}
    values = chain.arrays["values"][:, [places[name] for name in wanted]]
    return dataclasses.replace(chain, names=first.names, arrays=chain.arrays | {"values": values})


def _relabelled(chain: ChainColumns, labels: list[str]) -> ChainColumns:
    if chain.labels == labels:
        return chain
    position = {label: index for index, label in enumerate(labels)}
    if strange := [label for label in chain.labels if label not in position]:
        raise ValueError(f"{chain.origin}: {listed(strange)} are not among the run's atoms.")
    codes = np.array([position[label] for label in chain.labels], np.int32)
    parts = {role: codes[x] for role, x in chain.arrays.items() if role in ("atoms", "states")}
    return dataclasses.replace(chain, labels=labels, arrays=chain.arrays | parts)
