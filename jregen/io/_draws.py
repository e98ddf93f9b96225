"""Files as checked chains of draws, with the same columns and labels."""

import dataclasses
import itertools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jregen.io import _arrays, _coda, _programs, _saved
from jregen.io._cells import natural_order
from jregen.io._limits import MOST_STATES, require_memory
from jregen.io._roles import ROLES, Request, assign
from jregen.io._source import FlagError, Source, form_of, listed, opened, quoted
from jregen.io._table import Column, Rows, Table, at, choose_table, first_row

_REMEDY = "Mend it: leaving the row out would join draws that were not neighbours."
_CONSTANT_WEIGHTS = {0: "the chain never regenerates", 1: "the draws are independent"}
_RULES = {
    "weights": (
        1,
        "is outside [0, 1]. Weights are chances of regeneration. Importance weights go in "
        "--durations and repeats in --counts; to average the column, pass --weights none.",
    ),
    "durations": (np.inf, "is negative. Durations are lengths of time."),
    "counts": (np.inf, "is not a number of repeats. Other weights go in --durations."),
    "divergent": (1, "is not 0 or 1, as the mark of a divergence is."),
}


@dataclasses.dataclass(frozen=True)
class Chains:
    """Draws from files, for `jregen.summary`. Each list has one array for each chain.

    Attributes:
        names: The name of each column of values.
        values: The draws. For a sequence of states, the indicator of each state.
        weights: The chances of regeneration, if there are any.
        atoms: The regeneration sequence of each weight, as an index into `labels`.
        durations: The time spent at each draw.
        divergent: Whether the sampler's trajectory diverged.
        notes: Each guess that was made, and each row or column that was left out. Read them.
        labels: The name of each atom. In a sequence of states, each state is an atom of weight 1.
    """

    names: tuple[str, ...]
    values: list[Float[np.ndarray, "_draws columns"]]
    weights: list[Float[np.ndarray, " _draws"]] | None = None
    atoms: list[Int[np.ndarray, " _draws"]] | None = None
    durations: list[Float[np.ndarray, " _draws"]] | None = None
    divergent: list[Bool[np.ndarray, " _draws"]] | None = None
    notes: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    _skipped: int = dataclasses.field(default=0, kw_only=True, repr=False)  # counts as warm-up


@dataclasses.dataclass(frozen=True)
class Draws:
    """One chain. `states` and `atoms` index `labels`; a chain has at most one of the two."""

    origin: str
    names: list[str]
    arrays: dict[str, np.ndarray]
    labels: list[str]

    def __len__(self) -> int:
        return len(next(iter(self.arrays.values())))


class Reading(NamedTuple):
    """The chains, the settings of each saved run among them, and the notes."""

    chains: list[Draws]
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
        times: The time from which each row holds, in a log of events.
        counts: How many times each row repeats.
        states: The labels of a Markov chain's states.
        chains: The columns that tell several chains apart.
        counter: The column that counts the rows. A chain starts wherever it restarts.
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
    request, form = _request(flags, prefer_values), form_of(flags)
    found = Reading([], [], [], request.skip)
    given = flags["index"] and os.fspath(flags["index"])
    names, index = _coda.without_index(_file_names(paths), given, found.notes)
    for name in names:
        with opened(name, form) as source, np.errstate(all="ignore"):
            tables, run = _tables(source, request, flags["table"], flags["time_axis"], index)
            found.runs.extend([run] if run else [])
            chains = [chain for table in tables for chain in _chains_of(table, request)]
            if run and "atoms" in chains[0].arrays:
                chains = [_relabelled(x, [*map(str, range(run["atoms"]))]) for x in chains]
            elif not run:
                _mention_weights(chains, source)
        found.chains.extend(chains)
        found.notes.extend(source.notes)
    return found._replace(chains=_aligned(found.chains))


def gathered(reading: Reading) -> Chains:
    """The chains as lists of arrays. Each state becomes an atom, and by default its indicator."""
    labels, names = reading.chains[0].labels, reading.chains[0].names
    parts = {role: [x.arrays[role] for x in reading.chains] for role in reading.chains[0].arrays}
    if "states" in parts:
        parts["atoms"] = parts.pop("states")
    if "values" not in parts:
        need = 24 * sum(map(len, reading.chains)) * len(labels)
        require_memory(need, "An indicator for each state", "Choose columns with --values.")
        parts["values"], names = [np.eye(len(labels))[x] for x in parts["atoms"]], labels
    if "atoms" in parts and "weights" not in parts:
        parts["weights"] = [np.ones(len(x)) for x in parts["atoms"]]
    notes, skipped = tuple(reading.notes), reading.skipped
    return Chains(tuple(names), notes=notes, labels=tuple(labels), _skipped=skipped, **parts)


def _request(flags: dict[str, Any], prefer_values: bool) -> Request:
    roles = {role: str(flags[role]) for role in ROLES if flags[role] is not None}
    given = {role for role, name in roles.items() if name.casefold() != "none"}
    if "states" in given and given & {"weights", "atoms"}:
        raise FlagError(
            "--states makes each state an atom of weight 1: drop --weights and --atoms."
        )
    if len(given & {"durations", "times", "counts"}) > 1:
        raise FlagError("give only one of --durations, --times and --counts.")
    for name, least in (("skip", 0), ("table", 1), ("time_axis", 0)):
        value = least if flags[name] is None and name != "skip" else flags[name]
        if not (isinstance(value, int | np.integer) and value >= least):
            flag = f"--{name.replace('_', '-')}"
            raise FlagError(f"{flag} {value!r} is not a whole number of at least {least}.")
    values = [flags["values"]] if isinstance(flags["values"], str | int) else flags["values"] or ()
    chains = None if flags["chains"] is None else str(flags["chains"])
    prefer_values = prefer_values or "states" in roles or "times" in given
    return Request(
        tuple(map(str, values)), roles, chains, flags["skip"], flags["na_is_state"], prefer_values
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
        tables = [_arrays.table_from_parquet(source)]
    elif source.start.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02")):
        tables = _arrays.tables_from_netcdf(source)
    elif index := index or _coda.index_beside(source):
        tables = [_coda.read_table(source, index, request.values)]
    else:
        return [_programs.read_table(source, table)], {}
    choose_table(source, ["all of it"], table)
    return tables, {}


def _chains_of(table: Table, request: Request) -> list[Draws]:
    """The chains in a table, less the burn-in."""
    values, roles, groups = assign(table, request)
    source, parts = table.source, dict[str, np.ndarray]()
    kept = groups if "counts" in roles else [rows[request.skip :] for rows in groups]
    if "times" in roles:
        parts["durations"] = _holding_times(table, roles["times"], kept)
        kept = [rows[:-1] for rows in kept]
    for role in (role for role in _RULES if role in roles):
        column, (most, rule) = roles[role], _RULES[role]
        table.finite(column, kept, _REMEDY)
        numbers = table.numbers[column]
        wrong = (numbers < 0) | (numbers > most) | (role == "counts" and numbers % 1 > 0)
        if (row := first_row(wrong, kept)) is not None:
            raise table.error(f"{quoted(table.cell(column, row)[0])} {rule}", column, row)
        parts[role] = numbers > 0 if role == "divergent" else numbers
    labels: list[str] = []
    for role in roles.keys() & {"atoms", "states"}:
        parts[role], labels = table.labels(roles[role], keep_na=request.keep_na)
    remedy = _REMEDY if request.values else "Mend it, or choose columns with --values or --states."
    for column in values:
        table.finite(column, kept, remedy)
    if values:
        parts = {"values": _stacked(table, values)} | parts

    chains = [{role: part[at(rows)] for role, part in parts.items()} for rows in kept]
    if "counts" in roles:
        chains = [_repeated(chain, request.skip, source) for chain in chains]
    if not all(len(part) for chain in chains for part in chain.values()):
        cause = f"--skip {request.skip}" if request.skip else "its times or counts"
        rows = min(map(len, groups))
        raise source.error(f"a chain has {rows:,} row(s), and {cause} leaves none of its draws.")
    return [Draws(source.name, [x.title for x in values], chain, labels) for chain in chains]


def _holding_times(table: Table, times: Column, chains: list[Rows]) -> Float[np.ndarray, " rows"]:
    table.source.note(
        f"each row holds from its {quoted(times.title)} to the next, so the last of a chain only "
        "marks the end."
    )
    table.finite(times, chains, _REMEDY)
    durations = np.zeros(table.rows)
    for rows in chains:
        durations[at(rows[:-1])] = np.diff(table.numbers[times][at(rows)])
    if (row := first_row(durations < 0, chains)) is not None:
        raise table.error("time runs backwards after this row.", times, row)
    return durations


def _stacked(table: Table, values: list[Column]) -> Float[np.ndarray, "rows columns"]:
    """The columns side by side. Each is let go once it is copied, so none is held twice."""
    columns = [table.numbers[column] for column in values]
    table.numbers.clear()
    if len(columns) == 1:
        return columns[0][:, None]
    offsets = {b.ctypes.data - a.ctypes.data for a, b in itertools.pairwise(columns)}
    owners = {(id(x if x.base is None else x.base), x.strides) for x in columns}
    if len(offsets) == len(owners) == 1:
        # Evenly spaced columns of one array, as in a .npy file, need no copy at all.
        strides = (columns[0].strides[0], offsets.pop())
        return np.lib.stride_tricks.as_strided(columns[0], (table.rows, len(columns)), strides)
    stacked = np.empty((table.rows, len(columns)), order="F")
    for place in reversed(range(len(columns))):
        stacked[:, place] = columns.pop()
    return stacked


def _repeated(chain: dict[str, np.ndarray], skip: int, source: Source) -> dict[str, np.ndarray]:
    counts = chain.pop("counts")
    if "weights" in chain:
        raise source.error("repeats cannot have chances of regeneration: pass --weights none.")
    need = 2 * counts.sum() * sum(part[:1].nbytes for part in chain.values())
    require_memory(need, f"{source.name}: repeating its rows", "Pass the counts as --durations.")
    return {role: x.repeat(counts.astype(np.int64), axis=0)[skip:] for role, x in chain.items()}


def _mention_weights(chains: list[Draws], source: Source) -> None:
    weights = [x.arrays["weights"] for x in chains if "weights" in x.arrays and len(x) > 10]
    if weights and (low := min(x[1:].min() for x in weights)) == max(x[1:].max() for x in weights):
        claim = _CONSTANT_WEIGHTS.get(low, "each move regenerates with that chance, in any state")
        remedy = "To do without them, pass --weights none."
        if "atoms" not in chains[0].arrays:
            source.note(f"every weight is {low:g}, which says that {claim}. {remedy}")
    elif weights and all(abs(x.sum() - 1) < 1e-3 and x.max() < 1 for x in weights):
        source.note("the weights sum to 1, as importance weights do. Those go in --durations.")


def _aligned(chains: list[Draws]) -> list[Draws]:
    labels = sorted({label for chain in chains for label in chain.labels}, key=natural_order)
    if len(labels) > MOST_STATES:
        raise ValueError(f"the files have {len(labels):,} labels; the limit is {MOST_STATES:,}.")
    if any("divergent" in chain.arrays for chain in chains):
        for chain in chains:
            chain.arrays.setdefault("divergent", np.zeros(len(chain), bool))
    return [_relabelled(_reordered(chain, chains[0]), labels) for chain in chains]


def _reordered(chain: Draws, first: Draws) -> Draws:
    """`chain` with its values in the order of those of `first`."""
    if chain.arrays.keys() != first.arrays.keys():
        raise ValueError(
            f"{chain.origin} has {', '.join(chain.arrays)}, but {first.origin} has "
            f"{', '.join(first.arrays)}. Pooled files need the same columns."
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
    values = chain.arrays["values"][:, [own.index(name) for name in wanted]]
    return dataclasses.replace(chain, names=first.names, arrays=chain.arrays | {"values": values})


def _relabelled(chain: Draws, labels: list[str]) -> Draws:
    if chain.labels == labels:
        return chain
    position = {label: index for index, label in enumerate(labels)}
    if strange := [label for label in chain.labels if label not in position]:
        raise ValueError(f"{chain.origin}: {listed(strange)} are not among the run's atoms.")
    codes = np.array([position[label] for label in chain.labels], np.int32)
    parts = {role: codes[x] for role, x in chain.arrays.items() if role in ("atoms", "states")}
    return dataclasses.replace(chain, labels=labels, arrays=chain.arrays | parts)
