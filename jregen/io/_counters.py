"""Which rows form a chain: the columns that tell chains apart, and those that count the rows."""

import itertools
import re

import numpy as np
from jaxtyping import Float

from jregen.io._source import WarningNote, quoted
from jregen.io._table import Column, Rows, Table, at, titles

_MOST_CHAINS = 100_000
_CHAIN = r"(?:chain|walker)[ _]?(?:id|idx|index|no|nr|num|number)?"
_IDENTIFIER = r"(?:.*[ _.])?id"
_UNIT = r"run|rep|replica|replicate|replication|seed|subject|person|patient|unit|particle|traj"
_UNIT += rf"|trajectory|trial|path|sim|simulation|episode|{_IDENTIFIER}"
_STEP = r"iter|iteration|draw|step|timestep|gen|generation|sweep|frame"
TIME = r"(?:t|(?:sim_?|event_)?time|timestamp|clock|now)(?: ?[(\[/].*|_[fpnum]?s)?"
_COUNTER = rf"{_STEP}|{TIME}|#?|i|id|index|row|sample|unnamed: 0"
_CLOCK = f"{_COUNTER}|year"
ORDER = f"{_CLOCK}|{_CHAIN}|{_UNIT}"  # has to be read, even if it is not averaged
_CALENDAR = r"quarter|season|month|week|weekday|day|hour|minute|second"
_MOST_TURNS = 16  # chains that are looked for in rows that take turns
_COLUMNS_FOR_TURNS = 20
_FEWEST_ROUNDS = 50
_BATCHES = 5
_LASTING = 4  # a pattern's variance, over that of its change from batch to batch
_TURNS_FRACTION = 0.25  # of a column's variance, where chance gives about 1 / rounds


def is_named(column: Column, pattern: str) -> bool:
    return bool(column.name and re.fullmatch(pattern, column.key.strip('._#"')))


def counts_by_ones(table: Table, column: Column) -> bool:
    """Whether its first rows do."""
    opening = table.first.numbers(column.index, 10)
    return len(opening) == 10 and bool((np.diff(opening) == 1).all())


def split(table: Table, columns: list[Column]) -> list[Rows]:
    """The rows that share each combination of these columns' labels."""
    if not columns:
        return [range(table.rows)]
    most = table.rows if table.is_frame else _MOST_CHAINS
    codes = table.labels(columns[0], most=most)[0]
    for column in columns[1:]:
        own, labels = table.labels(column, most=most)
        codes = np.unique(codes.astype(np.int64) * len(labels) + own, return_inverse=True)[1]
    ends = np.bincount(codes).cumsum()[:-1]
    return [_compact(rows) for rows in np.split(np.argsort(codes, kind="stable"), ends)]


def _compact(rows: np.ndarray) -> Rows:
    steps = np.diff(rows) if len(rows) > 1 else np.ones(1, int)
    even = 0 < steps.min() == steps.max()
    return range(int(rows[0]), int(rows[-1]) + 1, int(steps[0])) if even else rows


def find_chains(
    table: Table, free: list[Column], times: Column | None
) -> tuple[list[Column], list[Rows]]:
    """The columns that tell chains apart, and the rows of each chain."""
    called = [column for column in table.called["chains"] if column in free]
    chosen = [column for column in called if table.is_frame or not column.has_fractions]
    if table.program.name:
        return chosen, split(table, chosen)
    units = [x for x in free if is_named(x, f"{_CHAIN}|{_UNIT}") and not x.has_fractions]
    # In a frame, a walker may be where a random walk is, so its rows have to bear it out.
    sure = [x for x in units if is_named(x, _CHAIN) and not (table.is_frame and x.key == "walker")]
    chosen = list(dict.fromkeys(chosen + sure))
    groups, unused = split(table, chosen), set(free)
    clocks = [x for x in table.numbers if x is times or (x in unused and is_named(x, _CLOCK))]
    constants = [] if chosen else table.called["per_chain"]
    for column in (x for x in units + constants if x not in chosen):
        if column in table.numbers and _always_rises(table, column, groups):
            continue
        try:
            finer = split(table, [*chosen, column])
        except ValueError:
            # Missing or countless labels do not name chains. The counters are still checked.
            continue
        if column in constants and min(map(len, finer)) == 1:
            continue  # It changes at every row of a warm-up.
        # An ID may also name a customer in one queue's log, so its name alone is not enough.
        ordered = {x: _is_ordered(table, x, groups) for x in clocks if x is not column}
        least = 10 if any(ordered.values()) else 2
        regular = least * len(finer) <= table.rows and all(isinstance(x, range) for x in finer)
        needed = 2 * len(finer) <= table.rows and any(
            _is_ordered(table, x, finer) for x, already in ordered.items() if not already
        )
        if len(finer) > len(groups) and (regular or needed):
            chosen, groups = [*chosen, column], finer
    return chosen, groups


def is_identifier(column: Column) -> bool:
    return is_named(column, _IDENTIFIER) and not column.has_fractions


def _steps(table: Table, column: Column, groups: list[Rows]) -> Float[np.ndarray, " steps"]:
    counts, start = table.numbers[column], 0
    steps = np.empty(sum(max(len(rows) - 1, 0) for rows in groups))
    for rows in groups:
        own = counts[at(rows)]
        np.subtract(own[1:], own[:-1], out=steps[start : (start := start + len(own[1:]))])
    return steps


def _always_rises(table: Table, column: Column, groups: list[Rows]) -> bool:
    """Whether it rises at every row of every chain."""
    return bool((_steps(table, column, groups) > 0).all())


def _is_ordered(table: Table, column: Column, groups: list[Rows]) -> bool:
    steps = _steps(table, column, groups)
    advances = (steps >= 0).all() and 5 * np.count_nonzero(steps) > 3 * len(steps)
    return bool(advances) or sorted_by(table, column, groups) is not None


def sorted_by(table: Table, column: Column, groups: list[Rows]) -> list[Rows] | None:
    """The chains in the order of a program's counter, if it gives each draw its own label."""
    labels = table.numbers[column]
    if column not in table.called["counters"] or not (table.is_frame or (labels % 1 == 0).all()):
        return None
    if _always_rises(table, column, groups):
        return groups
    groups = [_compact(np.asarray(rows)[labels[at(rows)].argsort()]) for rows in groups]
    return groups if _always_rises(table, column, groups) else None


def _is_index(table: Table, column: Column) -> bool:
    """Whether it is the nameless first column that pandas and R write."""
    return column is table.columns[0] and not column.name and any(x.name for x in table.columns)


def is_counter(table: Table, column: Column, groups: list[Rows]) -> bool:
    """Whether the column numbers or times the rows, even if it restarts or repeats."""
    # Of the names that programs give to counters, only "iteration" is ever that of a quantity.
    is_label = table.is_frame and column in table.called["counters"] and column.key != "iteration"
    if is_label or _is_index(table, column):
        return True
    first = column is table.columns[0] and len(table.columns) > 1
    named = is_named(column, _CLOCK)
    opening = table.numbers[column][at(groups[0][:50])]
    if not (named or (np.diff(opening) < 0).sum() <= (8 if first else 5)):
        return False
    steps = _steps(table, column, groups)
    rising, falling = steps > 0, steps < 0
    rises, falls = int(rising.sum()), int(falling.sum())
    whole = not (opening % 1 > 0).any()
    low, high = steps.min(where=rising, initial=np.inf), steps.max(where=rising, initial=0)
    # Times that were rounded for printing are a little uneven.
    even = rises > 0 and high - low <= (0 if whole and not falls else 0.11) * high
    # The parts of a date repeat or restart within one series.
    ties = len(steps) - rises - falls
    if is_named(column, _CALENDAR if falls else f"{_CALENDAR}|year") and ties + falls:
        return False
    if named:
        shuffled = is_named(column, _STEP) and whole and len(set(opening)) == 50
        mostly_rises = rises >= max(3 * falls, 1)
        restarts = even and whole and _evenly_spaced(falling)
        return mostly_rises or restarts or shuffled or falls == len(steps) > 10
    if not falls and not ties:
        return (even and rises > (1 if whole else 8)) or (first and not column.name and rises > 20)
    # A column of no known name is a counter only if its pattern leaves little doubt.
    if not falls:
        return even and rises > 8 and len(table.columns) > 1 and _evenly_spaced(rising)
    long_runs = rises >= 9 * (falls + 1) and rises > 0.9 * len(steps)
    return long_runs and ((first and not column.name) or (even and _evenly_spaced(falling)))


def plain_counters(table: Table, found: list[Column], groups: list[Rows]) -> list[Column]:
    """The counters that leave no doubt. A frame's others stay values, with a note."""
    plain = [
        x
        for x in found
        if is_named(x, _STEP)
        or (is_named(x, _COUNTER) and not is_named(x, TIME) and _always_rises(table, x, groups))
    ]
    for column in (x for x in found if x not in plain):
        if is_named(column, TIME):
            _mention_gaps(table, column, groups)
        if not plain and not _always_rises(table, column, groups):
            table.source.note(
                f"{quoted(column.title)} repeats or runs back, but the rows are taken as they "
                f"come. If it restarts with each chain, pass --counter {column.flag}; see --chains."
            )
    return plain


def mention_turns(table: Table, columns: list[Column]) -> None:
    """Look for chains whose rows take turns: a column's mean then depends on the row's turn."""
    if any(is_named(x, f"{_STEP}|{TIME}|{_CALENDAR}|year|date") for x in table.columns):
        return
    periods = range(2, min(_MOST_TURNS, table.rows // _FEWEST_ROUNDS) + 1)
    for turns, column in itertools.product(periods, columns[:_COLUMNS_FOR_TURNS]):
        length = min(table.rows // turns, 4 * _FEWEST_ROUNDS) // _BATCHES * _BATCHES * turns
        numbers = table.numbers[column][:length].reshape(_BATCHES, -1, turns)
        patterns = numbers.mean(1) - numbers.mean((1, 2))[:, None]
        # Draws that swing from side to side have a pattern too, but it does not last.
        chance = max(_TURNS_FRACTION * numbers.var(), _LASTING * patterns.var(0).mean())
        if np.ptp(numbers) > 0 and patterns.mean(0).var() > chance:
            problem = f"{quoted(column.title)} jumps with a period of {turns} rows"
            remedy = "If chains take turns, label them for --chains; if not, pass --chains none"
            table.source.note(WarningNote(f"{problem}. {remedy}."))
            return


def _evenly_spaced(marked: np.ndarray) -> bool:
    """Whether the marked steps cut the rows into runs of one length."""
    period = int(marked.argmax()) + 1
    count = (len(marked) + 1) / period - 1
    return bool(marked.sum() == count > 0 and marked[period - 1 :: period].all())


def follow(
    table: Table, column: Column, groups: list[Rows], roles: set[str], labels: list[Column]
) -> list[Rows]:
    """The chains that a counter allows: it must never run back or stand still within one.

    `roles` has those of "times" and "counter" that a flag gave the column. `labels` are the
    columns of labels that have no role, and so may name variables.
    """
    table.finite(column, groups, "If the line holds totals or remarks, remove it.")
    counts, title, program = table.numbers[column], quoted(column.title), table.program.name
    if not column.name and counts.min() == counts.max():
        # The index of a pandas frame that was joined from single rows.
        return groups
    chains: list[Rows] = []
    for rows in groups:
        own = counts[at(rows)]
        # Events may coincide, but not all in equal numbers, as the rows of several walkers do.
        lockstep = len(own) > 20 and own[0] == own[1] and _evenly_spaced(own[1:] != own[:-1])
        may_tie = "times" in roles and not lockstep
        starts = np.flatnonzero(own[1:] < own[:-1] if may_tie else own[1:] <= own[:-1]) + 1
        if not len(starts):
            chains.append(rows)
            continue
        restarts = own[starts] < own[starts - 1]
        anew = restarts & (own[starts] <= own[0])
        rare = 3 * len(starts) < len(own)
        # A counter of no known name, or a column of labels, may hide stacked variables.
        known = _is_index(table, column) or is_named(column, _COUNTER)
        evident = rare and anew.all() and known and not labels
        if program and rare and not roles:
            cuts = starts[anew]
        elif restarts.all() and ("counter" in roles or evident):
            cuts = starts
        else:
            raise _disorder(table, column, int(rows[starts[0]]), bool(restarts[0]), labels)
        if len(cuts):
            table.source.note(f"{title} restarts, so each run of it is read as a chain.")
        for start, stop in itertools.pairwise([0, *cuts.tolist(), len(own)]):
            run = rows[start:stop]
            chains.append(run if roles else _without_overlap(table, column, run))
    if "times" not in roles:
        _mention_gaps(table, column, chains)
    return chains


def _without_overlap(table: Table, column: Column, rows: Rows) -> Rows:
    """A run that resumes from a checkpoint writes some steps again, and the later rows hold."""
    counts = table.numbers[column][at(rows)]
    kept = np.r_[counts[:-1] < np.minimum.accumulate(counts[:0:-1])[::-1], True]
    if kept.all():
        return rows
    table.source.note(
        f"the run was resumed at an earlier {quoted(column.title)}: left out "
        f"{len(kept) - kept.sum():,} row(s) that it wrote again."
    )
    return np.asarray(rows)[kept]


def _disorder(
    table: Table, column: Column, row: int, restarts: bool, labels: list[Column]
) -> ValueError:
    remedies = ["Name the column that tells chains apart with --chains"]
    if labels:
        remedies = [
            f"If {titles(labels)} names chains, pass --chains",
            "if variables, give each a column",
        ]
    if restarts:
        remedies.append(f"if each run of it is a chain, pass --counter {column.index + 1}")
    if restarts and len(table.columns) == 2 and not column.name:
        remedies.append("for CODA output, name its index with --index")
    if not restarts and is_named(column, TIME):
        remedies.append(f"for a log of events, pass --times {column.index + 1}")
    return table.error(
        f"the counter {'restarts' if restarts else 'repeats'}, so the rows are not one series in "
        f"order. {'; '.join(remedies)}. If they are, pass --counter none.",
        column,
        row,
    )


def _mention_gaps(table: Table, column: Column, chains: list[Rows]) -> None:
    for rows in chains:
        counts = table.numbers[column][at(rows)]
        # MrBayes counts 1, 100, 200, and a run may end between two of its outputs.
        inner = np.diff(counts[1:-1] if table.program.name else counts)
        if len(inner) == 0 or inner.max() <= 1.12 * inner.min():
            continue
        if is_named(column, TIME) or (counts[:50] % 1 > 0).any():
            table.source.note(
                f"{quoted(column.title)} is uneven, but each row counts once. If a row holds "
                f"until the next, as in a log of events, pass --times {column.flag}."
            )
        else:
            after = counts[int((inner > inner.min()).argmax()) + 1 + bool(table.program.name)]
            table.source.note(
                f"{quoted(column.title)} jumps to {after:.15g}. If draws are missing there, "
                "their neighbours are joined, and any weights do not describe that move."
            )
        return
