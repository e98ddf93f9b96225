"""One table as checked chains of draws."""

import dataclasses
import itertools

import numpy as np
from jaxtyping import Float

from jregen.io._limits import require_memory
from jregen.io._request import Request
from jregen.io._roles import Assignment, assign
from jregen.io._source import Source, WarningNote, listed, quoted
from jregen.io._table import MEND, Column, Rows, Table, at, first_row, titles

# The most that a column may hold, and what to say otherwise.
_RULES = {
    "weights": (
        1,
        "is outside [0, 1]. Weights are chances of regeneration. Importance weights go in "
        "--durations and repeats in --counts; to average the column, pass --weights none.",
    ),
    "unbounded weights": (np.inf, "is negative, which no weight may be."),
    "durations": (np.inf, "is negative. Durations are lengths of time."),
    "counts": (np.inf, "is not a number of repeats. Other weights go in --durations."),
    "divergent": (1, "is not 0 or 1, as the mark of a divergence is."),
}


@dataclasses.dataclass(frozen=True)
class ChainColumns:
    """One chain. `states` and `atoms` index `labels`; a chain has at most one of the two."""

    origin: str
    names: list[str]
    arrays: dict[str, np.ndarray]
    labels: list[str]
    wrapped: list[str]  # the angles whose draws cross the end of their period
    series: str  # its label, or "" if there is but one
    independent: bool  # whether each draw is a replication

    def __len__(self) -> int:
        return len(next(iter(self.arrays.values())))


def chains_of(table: Table, request: Request, tables: int = 1) -> list[ChainColumns]:
    """The chains in one of a file's `tables`, less the burn-in. A frame keeps that, unchecked."""
    values, roles, groups, series, independent = _with_lasting_chains(table, assign(table, request))
    source, parts, divergent = table.source, dict[str, np.ndarray](), table.called["divergent"]
    if values:
        parts["values"] = _stacked(table, values, keep={*roles.values(), *divergent})
    if values and tables * len(groups) > len(set(series)):
        lengths = [unpadded(parts["values"], rows) for rows in groups]
        if note := padding_note(lengths, [len(rows) for rows in groups]):
            source.note(note)
        groups = [rows[:length] for rows, length in zip(groups, lengths, strict=True)]
    kept = groups if "counts" in roles else [rows[request.skip :] for rows in groups]
    if "times" in roles:
        parts["durations"] = _holding_times(table, roles["times"], kept)
        groups, kept = ([rows[:-1] for rows in chains] for chains in (groups, kept))
    for role in (x for x in _RULES if x in roles):
        rule = role if request.bounded or role != "weights" else "unbounded weights"
        parts[role] = _checked(table, rule, roles[role], kept)
    if divergent:
        parts["divergent"] = np.any([_checked(table, "divergent", x, kept) for x in divergent], 0)
    if "log_weights" in roles:  # in which −inf is a weight of 0
        parts["log_weights"] = table.numbers[roles["log_weights"]]
        if (row := first_row(~(parts["log_weights"] < np.inf), kept)) is not None:
            raise table.not_a_number(roles["log_weights"], row, MEND)
    labels: list[str] = []
    for role in roles.keys() & {"atoms", "states"}:
        parts[role], labels = table.labels(roles[role])
    wrapped = []
    if values:
        _mention_undefined(table, values, parts["values"], kept, bool(request.values))
        wrapped = _wrapped(table, values, parts["values"], kept)

    skip, given = (0, groups) if table.is_frame else (request.skip, kept)
    chains = [{role: part[at(rows)] for role, part in parts.items()} for rows in given]
    if "counts" in roles:
        chains = [_repeated(chain, skip, source) for chain in chains]
    names = [column.title for column in values]
    found = [
        ChainColumns(source.name, names, chain, labels, wrapped, label, independent)
        for chain, label in zip(chains, series, strict=True)
    ]
    for chain, rows in zip(found, groups, strict=True):
        if not len(chain):
            which = f"a chain of {quoted(chain.series)}" if chain.series else "a chain"
            cause = f"--skip {skip}" if skip else "its times or counts"
            count = len(rows) + ("times" in roles)
            raise source.error(
                f"{which} has {count:,} row(s), and {cause} leaves none of its draws."
            )
    return found


def _with_lasting_chains(table: Table, found: Assignment) -> Assignment:
    """In a log of several series, a rare one may have a single event, which lasts for no time."""
    lasts = [len(rows) > 1 for rows in found.groups]
    if all(lasts) or not (any(lasts) and any(found.series) and "times" in found.roles):
        return found
    rare = dict.fromkeys(x for x, has in zip(found.series, lasts, strict=True) if not has)
    table.source.note(f"left out each chain of {listed([*rare])} that has only one row.")
    groups, series = ([*itertools.compress(x, lasts)] for x in (found.groups, found.series))
    return found._replace(groups=groups, series=series)  # type: ignore[arg-type]


def _checked(
    table: Table, role: str, column: Column, chains: list[Rows]
) -> Float[np.ndarray, " rows"]:
    """The numbers of a column, if they suit its role."""
    table.finite(column, chains, MEND)
    numbers, (most, rule) = table.numbers[column], _RULES[role]
    wrong = (numbers < 0) | (numbers > most) | (role == "counts" and numbers % 1 > 0)
    if (row := first_row(wrong, chains)) is not None:
        raise table.error(f"{quoted(table.cell(column, row)[0])} {rule}", column, row)
    return numbers


def unpadded(values: np.ndarray, rows: Rows) -> int:
    """How many of a chain's rows come before the NaN that pad it to the length of the others."""
    if not np.isnan(values[rows[-1]]).all():
        return len(rows)
    filled = np.flatnonzero(~np.isnan(values[at(rows)]).reshape(len(rows), -1).all(1))
    return int(filled[-1]) + 1 if len(filled) else len(rows)


def padding_note(kept: list[int], given: list[int]) -> WarningNote | None:
    """The warning for chains that lost their ends, from each one's length after and before."""
    cut = np.flatnonzero(np.less(kept, given))
    if not len(cut):
        return None
    first = f"chain {cut[0]}" if len(kept) > 1 else "a chain"
    others = f", and {len(cut) - 1} more end likewise" if len(cut) > 1 else ""
    return WarningNote(
        f"{first} is NaN from draw {kept[cut[0]]} on, counting from 0{others}. That was taken for "
        "padding, but the chain may have broken down there, and then the result is biased. If the "
        "chains only differ in length, leave out the NaN: give them as a list, or drop those rows."
    )


def _mention_undefined(
    table: Table, columns: list[Column], values: np.ndarray, chains: list[Rows], chosen: bool
) -> None:
    """A quantity that is NaN or infinite gets a note, if another is sound."""
    used = np.zeros(table.rows, bool)
    for rows in chains:
        used[at(rows)] = True
    wrong = ~np.isfinite(values)
    wrong &= used[:, None]
    if not (undefined := wrong.any(0)).any():
        return
    column, row = columns[undefined.argmax()], int(wrong[:, undefined.argmax()].argmax())
    if undefined.all():
        remedy = MEND if chosen else "Mend it, or choose columns with --values or --states."
        raise table.not_a_number(column, row, remedy)
    table.refuse_mistyped(columns, wrong)
    names = titles([columns[place] for place in np.flatnonzero(undefined)])
    table.source.note(f"{names}: no finite number at {table.cell(column, row)[1]}, so no estimate.")


def _wrapped(
    table: Table, columns: list[Column], values: np.ndarray, chains: list[Rows]
) -> list[str]:
    """The angles that have draws more than half a period from their circular mean."""
    names, averaged = [], [column.name for column in columns]
    for name, low, high in table.program.periodic:
        if name not in averaged:
            continue
        angles = np.concatenate([values[at(rows), averaged.index(name)] for rows in chains])
        period = high - low
        turns = np.angle(np.exp(2j * np.pi * (angles - low) / period).sum()) / (2 * np.pi)
        mean = low + period * (turns % 1)
        if not (abs(angles - mean) <= period / 2).all():
            names.append(name)
            table.source.note(f"{quoted(name)} wraps around. Its circular mean is {mean:.6g}.")
    return names


def _holding_times(table: Table, times: Column, chains: list[Rows]) -> Float[np.ndarray, " rows"]:
    table.source.note(
        f"each row holds from its {quoted(times.title)} to the next of its chain, so the last "
        "only marks the end."
    )
    table.finite(times, chains, MEND)
    durations = np.zeros(table.rows)
    for rows in chains:
        durations[at(rows[:-1])] = np.diff(table.numbers[times][at(rows)])
    if (row := first_row(durations < 0, chains)) is not None:
        raise table.error("time runs backwards after this row.", times, row)
    return durations


def _stacked(
    table: Table, values: list[Column], keep: set[Column]
) -> Float[np.ndarray, "rows columns"]:
    """The columns side by side. The table lets go of all but those to `keep`."""
    columns = [table.numbers[column] for column in values]
    table.numbers = {column: table.numbers[column] for column in keep & table.numbers.keys()}
    if len(columns) == 1:
        return columns[0][:, None]
    offsets = {b.ctypes.data - a.ctypes.data for a, b in itertools.pairwise(columns)}
    owners = {(id(x if x.base is None else x.base), x.strides) for x in columns}
    if len(offsets) == len(owners) == 1:
        # Evenly spaced columns of one array, as in a .npy file, need no copy at all.
        strides = (columns[0].strides[0], offsets.pop())
        return np.lib.stride_tricks.as_strided(columns[0], (table.rows, len(columns)), strides)
    return np.stack(columns).T


def _repeated(chain: dict[str, np.ndarray], skip: int, source: Source) -> dict[str, np.ndarray]:
    counts = chain.pop("counts")
    if "weights" in chain:
        raise source.error(
            "rows that repeat cannot also have chances of regeneration: pass --weights none."
        )
    need = 2 * counts.sum() * sum(part[:1].nbytes for part in chain.values())
    require_memory(need, f"{source.name}: repeating its rows", "Pass the counts as --durations.")
    return {role: x.repeat(counts.astype(np.int64), axis=0)[skip:] for role, x in chain.items()}
