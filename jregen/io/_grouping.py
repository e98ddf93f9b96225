"""Which rows belong together: the columns that tell series, chains and replications apart."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jregen.io import _counters as counters
from jregen.io._cells import cell_text
from jregen.io._counters import CALENDAR, CLOCK, STEP, TIME, is_named
from jregen.io._source import WarningNote, quoted
from jregen.io._table import Column, Rows, Table, at, compact

_MOST_CHAINS = 100_000
_NUMBERED = r"(?:[ _.]?(?:id|idx|index|no|nr|num|number))?"
_CHAIN = rf"(?:chain|walker){_NUMBERED}"
_REPLICATION = rf"(?:run|rep|repl|replicate|replication|repetition|seed){_NUMBERED}"
_IDENTIFIER = r"(?:.*[ _.])?id"
_UNIT = rf"{_REPLICATION}|replica|subject|person|patient|unit|particle|traj|trajectory|trial|path"
_UNIT += rf"|sim|simulation|episode|{_IDENTIFIER}"
# Whole numbers are taken for the labels of series only under such names.
_SERIES = rf"(?:resource|station|machine|node|variable|parameter|scenario){_NUMBERED}|.+[ _.]id"
ORDER = f"{CLOCK}|{_CHAIN}|{_UNIT}"  # has to be read, even if it is not averaged

_COLUMNS_EXAMINED = 20  # for signs of series or of turns

_MOST_SERIES = 100  # that are looked for
_ROWS_FOR_SERIES = 4000
_CORRELATION_SCORE = 3  # standard errors
_CLEAR_LEAD = 0.5  # of one correlation over another
_CLOSE = 0.5  # a correlation

_MOST_TURNS = 16  # chains that are looked for in rows that take turns
_FEWEST_ROUNDS = 50
_BATCHES = 5
_LASTING = 4  # a pattern's variance, over that of its change from batch to batch
_TURNS_FRACTION = 0.25  # of a column's variance, where chance gives about 1 / rounds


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
    return [compact(rows) for rows in np.split(np.argsort(codes, kind="stable"), ends)]


def series_of(table: Table, by: list[Column], groups: list[Rows]) -> list[str]:
    """The label of each chain's series, which is "" if no column tells series apart."""
    labelled = [table.labels(column) for column in by]
    return [",".join(labels[codes[rows[0]]] for codes, labels in labelled) for rows in groups]


def find_replications(table: Table, free: list[Column], groups: list[Rows]) -> list[Column]:
    """The columns that give each row of a series a replication of its own."""

    def never_repeats(column: Column) -> bool:
        try:
            keys = table.numbers.get(column)
            keys = table.labels(column, most=table.rows)[0] if keys is None else keys
        except ValueError:  # Missing labels name nothing.
            return False
        return all(len(np.unique(keys[at(rows)])) == len(rows) for rows in groups)

    named = [x for x in free if is_named(x, _REPLICATION) and not x.has_fractions]
    found = [column for column in named if never_repeats(column)]
    # One chain may log a seed for each of its steps.
    steps = (x for x in free if found and is_named(x, STEP) and x in table.numbers)
    return [] if any(counters.is_ordered(table, x, groups) for x in steps) else found


def find_chains(
    table: Table, free: list[Column], times: Column | None, by: list[Column]
) -> tuple[list[Column], list[Rows]]:
    """The columns that tell the chains of a series apart, and the rows of each chain."""
    called = [column for column in table.called["chains"] if column in free]
    chosen = [column for column in called if table.is_frame or not column.has_fractions]
    if table.program.name:
        return chosen, split(table, by + chosen)
    units = [x for x in free if is_named(x, f"{_CHAIN}|{_UNIT}") and not x.has_fractions]
    # In a frame, a walker may be where a random walk is, so its rows have to bear it out.
    sure = [x for x in units if is_named(x, _CHAIN) and not (table.is_frame and x.key == "walker")]
    chosen = list(dict.fromkeys(chosen + sure))
    groups, unused = split(table, by + chosen), set(free)
    clocks = [x for x in table.numbers if x is times or (x in unused and is_named(x, CLOCK))]
    constants = [] if chosen else table.called["per_chain"]
    for column in (x for x in units + constants if x not in chosen):
        if column in table.numbers and counters.always_rises(table, column, groups):
            continue
        try:
            finer = split(table, [*by, *chosen, column])
        except ValueError:
            # Missing or countless labels do not name chains. The counters are still checked.
            continue
        if column in constants and min(map(len, finer)) == 1:
            continue  # It changes at every row of a warm-up.
        # An ID may also name a customer in one queue's log, so its name alone is not enough.
        ordered = {x: counters.is_ordered(table, x, groups) for x in clocks if x is not column}
        least = 10 if any(ordered.values()) else 2
        # The series of one replication take turns, so its rows are regular only all together.
        layouts = [finer, split(table, [*chosen, column])] if by else [finer]
        is_even = any(all(isinstance(rows, range) for rows in layout) for layout in layouts)
        regular = least * len(finer) <= table.rows and is_even
        needed = 2 * len(finer) <= table.rows and any(
            counters.is_ordered(table, x, finer) for x, already in ordered.items() if not already
        )
        splits = len(finer) > len(groups)
        if (regular or needed) if splits else is_named(column, _REPLICATION):
            chosen, groups = [*chosen, column], finer
    return chosen, groups


def is_identifier(column: Column) -> bool:
    return is_named(column, _IDENTIFIER) and not column.has_fractions


def may_label_series(column: Column) -> bool:
    """Whether it has a few labels: words, or whole numbers under a name such as "station"."""
    is_label = not column.holds_numbers or is_named(column, _SERIES)
    return is_label and _has_few_values(column) and not column.has_fractions


def _has_few_values(column: Column) -> bool:
    is_few = 1 < len(set(column.sample)) <= min(_MOST_SERIES, len(column.sample) / 2)
    return is_few and not (column.holds_dates or is_named(column, CLOCK))


def mention_series(
    table: Table, unused: list[Column], values: list[Column], groups: list[Rows]
) -> None:
    """Point to `--by` for columns that may label series, and refuse rows that show that one does.

    Labels may as well be kinds of event, or states, so by themselves they prove nothing.
    """
    labels = [column for column in unused if may_label_series(column)]
    values = values[:_COLUMNS_EXAMINED]
    coded = [x for x in unused[:_COLUMNS_EXAMINED] if x not in labels and _has_few_values(x)]
    for column in labels + coded:
        evidence = _evidence_of_series(table, column, values, groups)
        remedy = f"To estimate each, pass --by {column.flag}"
        if evidence and column in labels:
            raise table.source.error(
                f"{evidence}, so there are several series. {remedy}. To take all the rows for one "
                "series, pass --by none."
            )
        if evidence:
            table.source.note(WarningNote(f"{evidence}, as if it labelled series. {remedy}."))
        elif column in labels and values != [column]:
            table.source.note(f"{quoted(column.title)} may label several series. {remedy}.")


def _evidence_of_series(
    table: Table, column: Column, values: list[Column], groups: list[Rows]
) -> str | None:
    rows = np.asarray(max(groups, key=len)[:_ROWS_FOR_SERIES])
    rows = rows[rows < len(column.cells)]
    labels = [cell_text(column.cells, row) for row in rows.tolist()]
    title = quoted(column.title)
    if len(groups) > 1 and len(labels) == len(set(labels)) == len(set(column.sample)):
        return f"each chain has one row for each {title}"
    numbers = [table.numbers[x][rows] for x in values if x is not column]
    codes = np.unique(labels, return_inverse=True)[1]
    if numbers and len(rows) and _follow_their_labels(np.transpose(numbers), codes):
        return f"each row follows the last one with its {title}, and not the row above it"
    return None


def _follow_their_labels(
    numbers: Float[np.ndarray, "rows columns"], codes: Int[np.ndarray, " rows"]
) -> bool:
    """Whether, where a label returns, some column recalls that label's own last row.

    Kinds of event are no series. There a column recalls the row above, as a queue's length does,
    or one kind decides it, as an arrival makes the server busy.
    """
    recalls, varies = np.zeros(numbers.shape[1], bool), np.zeros(numbers.shape[1], int)
    for code in range(codes.max() + 1):
        rows = np.flatnonzero(codes == code)
        returns = np.diff(rows) > 1
        later, earlier = rows[1:][returns], rows[:-1][returns]
        if not len(later):
            continue
        own, above = (_correlation(numbers[later], numbers[x]) for x in (earlier, later - 1))
        if (above.is_clear & (above.size > np.maximum(own.size, _CLOSE))).any():
            return False
        recalls |= own.is_clear & (own.size > above.size + _CLEAR_LEAD)
        varies += own.size > 0
    return bool((recalls & (varies > 1)).any())


class _Correlation(NamedTuple):
    size: Float[np.ndarray, " columns"]  # 0 where either side is constant
    is_clear: Bool[np.ndarray, " columns"]  # of chance, which can pair a few rare values


def _correlation(
    x: Float[np.ndarray, "rows columns"], y: Float[np.ndarray, "rows columns"]
) -> _Correlation:
    varies = (np.ptp(x, axis=0) > 0) & (np.ptp(y, axis=0) > 0)
    products = (x - x.mean(0)) * (y - y.mean(0))
    score = abs(products.sum(0)) / np.sqrt((products**2).sum(0))
    size = abs(products.mean(0)) / (x.std(0) * y.std(0))
    return _Correlation(np.where(varies, size, 0), varies & (score > _CORRELATION_SCORE))


def mention_turns(table: Table, columns: list[Column]) -> None:
    """Look for chains whose rows take turns: a column's mean then depends on the row's turn."""
    if any(is_named(x, f"{STEP}|{TIME}|{CALENDAR}|year|date") for x in table.columns):
        return
    periods = range(2, min(_MOST_TURNS, table.rows // _FEWEST_ROUNDS) + 1)
    for turns, column in itertools.product(periods, columns[:_COLUMNS_EXAMINED]):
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
