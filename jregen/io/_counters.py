"""The order of the rows: the columns that count or time them."""

import itertools
import re

import numpy as np
from jaxtyping import Float

from jregen.io._dates import timelines
from jregen.io._source import quoted
from jregen.io._table import Column, Rows, Table, at, compact, titles

STEP = r"iter|iteration|draw|step|timestep|gen|generation|sweep|frame"
TIME = r"(?:t|(?:sim_?|event_)?time|timestamp|clock|now)(?: ?[(\[/].*|_[fpnum]?s)?"
_ROW = r"#?|i|index|row|sample|unnamed: 0"
_COUNTER = rf"{STEP}|{TIME}|{_ROW}|id"
CLOCK = f"{_COUNTER}|year"
CALENDAR = r"quarter|season|month|week|weekday|day|hour|minute|second"
_EVEN = 1.12  # the longest step over the shortest, as in months or in times that were rounded
_SHUFFLED_FALLS = 0.25  # of the steps, where a shuffle gives a half
_SPARSEST_NUMBERING = 10  # numbers for each row, as when a tenth of a frame is kept
_DATES_JUDGED = 50_000
_AS_THEY_STAND = " If they are in order as they stand, pass --counter none."


def is_named(column: Column, pattern: str) -> bool:
    return bool(column.name and re.fullmatch(pattern, column.key.strip('._#"')))


def counts_by_ones(table: Table, column: Column) -> bool:
    """Whether its first rows do."""
    opening = table.first.numbers(column.index, 10)
    return len(opening) == 10 and bool((np.diff(opening) == 1).all())


def _steps(table: Table, column: Column, groups: list[Rows]) -> Float[np.ndarray, " steps"]:
    counts, start = table.numbers[column], 0
    steps = np.empty(sum(max(len(rows) - 1, 0) for rows in groups))
    for rows in groups:
        own = counts[at(rows)]
        np.subtract(own[1:], own[:-1], out=steps[start : (start := start + len(own[1:]))])
    return steps


def always_rises(table: Table, column: Column, groups: list[Rows]) -> bool:
    """Whether it rises at every row of every chain."""
    return bool((_steps(table, column, groups) > 0).all())


def is_ordered(table: Table, column: Column, groups: list[Rows]) -> bool:
    steps = _steps(table, column, groups)
    advances = (steps >= 0).all() and 5 * np.count_nonzero(steps) > 3 * len(steps)
    return bool(advances) or sorted_by(table, column, groups) is not None


def sorted_by(table: Table, column: Column, groups: list[Rows]) -> list[Rows] | None:
    """The chains in the order of a program's counter, if it gives each draw its own label."""
    labels = table.numbers[column]
    if column not in table.called["counters"] or not (table.is_frame or (labels % 1 == 0).all()):
        return None
    if always_rises(table, column, groups):
        return groups
    groups = [compact(np.asarray(rows)[labels[at(rows)].argsort()]) for rows in groups]
    return groups if always_rises(table, column, groups) else None


def is_index(table: Table, column: Column) -> bool:
    """Whether it is a frame's nameless index, or the column that pandas and R write it in."""
    if column.key == "unnamed: 0" or (column.key == "index" and column in table.levels):
        return True
    return column is table.columns[0] and not column.name and any(x.name for x in table.columns)


def is_row_number(table: Table, column: Column, groups: list[Rows]) -> bool:
    """Whether it only numbers the rows, in whatever order."""
    is_counting = is_named(column, _ROW) and not column.has_fractions
    return is_index(table, column) or (is_counting and always_rises(table, column, groups))


def is_shuffled(table: Table, column: Column, groups: list[Rows]) -> bool:
    """Whether it is out of order in some chain, and neither restarts nor just counts down."""

    def is_so(counts: Float[np.ndarray, " rows"]) -> bool:
        falls = counts[1:] < counts[:-1]
        if falls.all() or not falls.any():
            return False
        return _never_repeats(counts) or (_often_falls(counts) and not _evenly_spaced(falls))

    return any(is_so(table.numbers[column][at(rows)]) for rows in groups)


def _never_repeats(counts: Float[np.ndarray, " rows"]) -> bool:
    return len(np.unique(counts)) == len(counts)


def _often_falls(counts: Float[np.ndarray, " rows"]) -> bool:
    return int((counts[1:] < counts[:-1]).sum()) > _SHUFFLED_FALLS * len(counts)


def is_counter(table: Table, column: Column, groups: list[Rows]) -> bool:
    """Whether the column numbers or times the rows, even if it restarts or repeats."""
    # Of the names that programs give to counters, only "iteration" is ever that of a quantity.
    is_label = table.is_frame and column in table.called["counters"] and column.key != "iteration"
    if is_label or is_index(table, column):
        return True
    first = column is table.columns[0] and len(table.columns) > 1
    named = is_named(column, CLOCK)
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
    if is_named(column, CALENDAR if falls else f"{CALENDAR}|year") and ties + falls:
        return False
    if named:
        shuffled = whole and len(set(opening)) == 50
        shuffled = shuffled and (is_named(column, STEP) or _numbers_the_rows(table, column, groups))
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


def _numbers_the_rows(table: Table, column: Column, groups: list[Rows]) -> bool:
    """A column named "sample" or "index" may be a quantity, which would repeat or leave gaps."""
    counts = table.numbers[column][at(groups[0])]
    is_dense = np.ptp(counts) < _SPARSEST_NUMBERING * table.rows
    return is_named(column, _ROW) and is_dense and _never_repeats(counts)


def plain_counters(table: Table, found: list[Column], groups: list[Rows]) -> list[Column]:
    """The counters that leave no doubt. A frame's others stay values, with a note."""
    plain = [
        x
        for x in found
        if is_named(x, STEP)
        or (is_named(x, _COUNTER) and not is_named(x, TIME) and always_rises(table, x, groups))
        or ((is_index(table, x) or is_named(x, _ROW)) and is_shuffled(table, x, groups))
    ]
    for column in (x for x in found if x not in plain):
        if _holds_times(table, column):
            _mention_gaps(table, column, groups)
        if not plain and not always_rises(table, column, groups):
            table.source.note(
                f"{quoted(column.title)} repeats or runs back, but the rows are taken as they "
                f"come. If it restarts with each chain, pass --counter {column.flag}; see --chains."
            )
    return plain


def _holds_times(table: Table, column: Column) -> bool:
    is_real_index = column in table.levels and column.is_array and column.cells.dtype.kind == "f"
    return is_named(column, TIME) or is_real_index


def deciding(
    table: Table, found: list[Column], every: list[Column], dated: list[Column], groups: list[Rows]
) -> list[Column]:
    """The counters that the rows must obey. Sorting a frame by time leaves its index shuffled."""
    stale = [x for x in found if is_named(x, _ROW) or is_index(table, x)]
    if not (stale := [x for x in stale if is_shuffled(table, x, groups)]):
        return found
    clocks = [_steps(table, x, groups) for x in every if is_named(x, CLOCK)]
    clocks += [_date_steps(table, x, groups) for x in dated]
    is_sorted = any(steps.any() and (steps >= 0).all() for steps in clocks)
    return [x for x in found if x not in stale] if is_sorted else found


def _date_steps(table: Table, column: Column, groups: list[Rows]) -> Float[np.ndarray, " steps"]:
    """The seconds between the first rows of each chain. Dates that are not asked for may be bad."""
    seconds = timelines([column.cells[:_DATES_JUDGED]])[0].seconds
    opening = (np.asarray(rows[:_DATES_JUDGED]) for rows in groups)
    steps = np.concatenate([np.diff(seconds[rows[rows < len(seconds)]]) for rows in opening])
    return steps[np.isfinite(steps)]


def mention_dates(table: Table, column: Column, groups: list[Rows]) -> None:
    """Dates get the notes that other times get, but split no chain and refuse none."""
    steps = _date_steps(table, column, groups)
    if (steps < 0).any():
        table.source.note(
            f"{quoted(column.title)} runs back, but the rows are taken as they come. If they are "
            "out of order, sort them by it; if it restarts with each chain, see --chains."
        )
    if len(lengths := abs(steps)) and lengths.max() > _EVEN * lengths.min():
        _mention_uneven(table, column)


def _mention_uneven(table: Table, column: Column) -> None:
    table.source.note(
        f"{quoted(column.title)} is uneven, but each row counts once. If a row holds until the "
        f"next, as in a log of events, pass --times {column.flag}."
    )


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
        if _often_falls(own) and _never_repeats(own):
            if "counter" not in roles:
                raise _out_of_order(table, column, int(rows[starts[0]]), roles)
            table.source.note(f"sorted the rows by {title}.")
            chains.append(np.asarray(rows)[own.argsort()])
            continue
        restarts = own[starts] < own[starts - 1]
        anew = restarts & (own[starts] <= own[0])
        rare = 3 * len(starts) < len(own)
        # A counter of no known name, or a column of labels, may hide stacked variables.
        known = is_index(table, column) or is_named(column, _COUNTER)
        evident = rare and anew.all() and known and not labels
        if program and rare and not roles:
            cuts = starts[anew]
        elif restarts.all() and ("counter" in roles or evident):
            cuts = starts
        else:
            raise _disorder(table, column, int(rows[starts[0]]), bool(restarts[0]), labels, roles)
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


def _out_of_order(table: Table, column: Column, row: int, roles: set[str]) -> ValueError:
    otherwise = "" if roles else _AS_THEY_STAND
    return table.error(
        "the rows are shuffled or reversed, and so not one series in order. To sort them by this "
        f"column, pass --counter {column.flag}.{otherwise}",
        column,
        row,
    )


def _disorder(
    table: Table, column: Column, row: int, restarts: bool, labels: list[Column], roles: set[str]
) -> ValueError:
    remedies = ["Name the column that tells chains apart with --chains"]
    if labels:
        remedies = [
            f"If {titles(labels[:1])} names chains, pass --chains {labels[0].flag}",
            f"if resources or variables, --by {labels[0].flag}",
        ]
    if restarts and _often_falls(table.numbers[column]):
        remedies.append("if the rows are shuffled or reversed, sort them")
    elif restarts:
        remedies.append(f"if each run of it is a chain, pass --counter {column.index + 1}")
    if restarts and len(table.columns) == 2 and not column.name:
        remedies.append("for CODA output, name its index with --index")
    if not restarts and is_named(column, TIME) and not roles:
        remedies.append(f"for a log of events, pass --times {column.index + 1}")
    otherwise = "" if restarts and "times" in roles else _AS_THEY_STAND
    return table.error(
        f"the counter {'restarts' if restarts else 'repeats'}, so the rows are not one series in "
        f"order. {'; '.join(remedies)}.{otherwise}",
        column,
        row,
    )


def _mention_gaps(table: Table, column: Column, chains: list[Rows]) -> None:
    for rows in chains:
        counts = table.numbers[column][at(rows)]
        # MrBayes counts 1, 100, 200, and a run may end between two of its outputs.
        inner = np.diff(counts[1:-1] if table.program.name else counts)
        if len(inner) == 0 or inner.max() <= _EVEN * inner.min():
            continue
        if _holds_times(table, column) or (counts[:50] % 1 > 0).any():
            _mention_uneven(table, column)
        else:
            after = counts[int((inner > inner.min()).argmax()) + 1 + bool(table.program.name)]
            table.source.note(
                f"{quoted(column.title)} jumps to {after:.15g}. If draws are missing there, "
                "their neighbours are joined, and any weights do not describe that move."
            )
        return
