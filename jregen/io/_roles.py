"""Which column holds the values, which the weights, and so on. Each guess gets a note."""

import re
from typing import NamedTuple

from jregen.io import _counters as counters
from jregen.io import _grouping as grouping
from jregen.io._cells import Cells, cell_text, is_text
from jregen.io._request import TIMED, Asked, Request, stated_labels, stated_roles
from jregen.io._source import quoted
from jregen.io._table import Column, Rows, Table, titles

_USUAL = ("weight", "weights", "durations")
_STATES = ("state", "states", "label", "labels")
_MOST_EXAMINED = 2000  # Past this, a column that is not asked for is known by its name alone.
# What else a column of values may be, by its name, and the flag that would say so.
_MEANINGS = {
    "durations?|dt|holding_time|sojourn": "the time spent in each state, pass --durations {0}",
    "mult|multiplicity|repeats": "the repeats of each row, pass --counts {0}",
    r"\.?log[ _]?w(?:t|eights?)?": "log weights, exponentiate it and pass --durations {0}",
}
_FRAME_MEANINGS = _MEANINGS | {
    "weights?": "chances of regeneration, pass --weights {0}; if other weights, --durations {0}",
    "atoms?": "the regeneration sequence of each weight, pass --atoms {0}",
    counters.TIME: "the times of events, pass --times {0}; if it counts the rows, --counter {0}",
}
_TOTALS = r"(?i)(?:grand |sub)?(?:totals?|sums?|summe|gesamt|mean|average|avg|median|std|sd)\W*"


class Assignment(NamedTuple):
    """What a table's columns are for, and which of its rows belong together."""

    values: list[Column]
    roles: dict[str, Column]
    groups: list[Rows]  # the chains
    series: list[str]  # the label of each chain's series, or "" if there is but one
    independent: bool  # whether each row is a replication, so that a group is a sample of them


def assign(table: Table, request: Request) -> Assignment:
    """Load the table, and give each of its columns the role that is stated or guessed."""
    note, program, called = table.source.note, table.program, table.called
    values, roles, asked = stated_roles(table, request)
    chains = stated_labels(table, request.chains, "--chains")
    by = stated_labels(table, request.by, "--by")
    chosen = bool(values) or "states" in roles
    taken = {*values, *roles.values(), *chains, *by, *called["divergent"]}
    hidden = set(called["own"]).difference(taken, called["chains"], called["counters"])
    wanted = _worth_reading(table, taken) if chosen else table.columns
    free = [x for x in table.columns if x not in taken and x not in hidden]

    numeric = [x for role, x in roles.items() if role not in ("atoms", "states")] + values
    others = [x for x in wanted if x not in taken and x not in hidden] + chains + by
    timers = [roles[role] for role in ("counter", "times") if role in roles]
    table.load(numeric + called["divergent"] + [x for x in others if x.holds_numbers], timers)
    _refuse_totals(table, [x for x in table.columns if x not in taken and x.key not in _STATES])

    chains, groups, independent = _group(table, request, free, roles, chains, by)
    free = [column for column in free if column not in chains]
    if independent:  # Such rows have no order, and no regenerations.
        row_numbers = {x for x in table.numbers if counters.is_row_number(table, x, groups)}
        free = [column for column in free if column not in row_numbers]
    else:
        if not program.name and not table.is_frame:
            _guess_weights(table, free, roles, asked, request.skip)
        elif "counts" in roles and "counts" not in asked:
            _read_multiplicities(table, roles)
        free = [column for column in free if column not in roles.values()]
        free, groups = _follow_counters(table, free, groups, roles, asked, keep_one=not chosen)

    if not chosen:
        guess = "states" not in asked and not program.name
        columns = [column for column in free if column not in table.levels]
        values = _guess_values(table, columns, roles, guess, request.prefer_values or independent)
        if left_out := [x for x in called["own"] if x in hidden and x not in chains]:
            note(
                f"left out the program's own {titles(left_out)}. To average any, name them with "
                "--values."
            )
    # Labels that are only guessed to be states may name series, if numbers stand beside them.
    numbers = values or [column for column in free if column in table.numbers]
    if request.by is None and not program.name and (numbers or chosen):
        grouping.mention_series(table, [x for x in free if x.key not in _STATES], numbers, groups)
    is_labelled = chains or request.chains or by or roles.keys() & {"counter", "times"}
    if len(groups) == 1 and not is_labelled and not program.name:
        grouping.mention_turns(table, values)
    return Assignment(values, roles, groups, grouping.series_of(table, by, groups), independent)


def _worth_reading(table: Table, taken: set[Column]) -> list[Column]:
    """The columns that may have a role. A wide table goes by names, and forgets the others."""
    named = taken.union(*table.called.values(), table.columns[:1], table.levels)
    named |= {x for x in table.columns if x.key in _USUAL or counters.is_named(x, grouping.ORDER)}
    if len(table.columns) > _MOST_EXAMINED:
        table.columns = [column for column in table.columns if column in named]
    return [x for x in table.columns if x in named or counters.counts_by_ones(table, x)]


def _group(
    table: Table,
    request: Request,
    free: list[Column],
    roles: dict[str, Column],
    chains: list[Column],
    by: list[Column],
) -> tuple[list[Column], list[Rows], bool]:
    """The columns that label the chains, their rows, and whether each row is a replication."""
    note, series = table.source.note, grouping.split(table, by)
    if by:
        note(f"split into {len(series):,} series by {titles(by)}.")
    may_be_independent = not table.program.name and roles.keys() <= {"durations", "states"}
    if request.chains is not None:
        groups = grouping.split(table, by + chains)
        replications = chains if may_be_independent and len(groups) == table.rows else []
    else:
        replications = grouping.find_replications(table, free, series) if may_be_independent else []
        if not replications:
            chains, groups = grouping.find_chains(table, free, roles.get("times"), by)
    if replications:
        note(
            f"each row has a {titles(replications[:1])} of its own, so the rows are read as "
            "independent replications. If they are one series in order, pass --chains none."
        )
        return replications, series, True
    if chains:
        note(f"split into {len(groups):,} chain(s){' in all' * bool(by)} by {titles(chains)}.")
    return chains, groups, False


def _follow_counters(
    table: Table,
    free: list[Column],
    groups: list[Rows],
    roles: dict[str, Column],
    asked: Asked,
    *,
    keep_one: bool,
) -> tuple[list[Column], list[Rows]]:
    """The free columns that are no counters, and the chains that the counters leave."""
    # Stan and ArviZ write parameters alone, whatever their names.
    searched = free if table.program.free_counters or not table.program.name else []
    dated = [] if roles.keys() & TIMED else [x for x in searched if x.holds_dates]
    searched = [column for column in searched if column in table.numbers]
    for column in searched if "counter" not in asked else []:
        if ordered := counters.sorted_by(table, column, groups):
            if ordered is not groups:
                table.source.note(f"sorted the rows by {quoted(column.title)}.")
            groups = ordered
            break
    found = every = [x for x in searched if counters.is_counter(table, x, groups)]
    if table.is_frame:
        found = counters.plain_counters(table, found, groups)
    if keep_one and len(found) == len(free):
        found = found[:-1]
    free = [column for column in free if column not in found]
    if "counter" in roles and "counter" not in asked:
        found.append(roles.pop("counter"))
    if found:
        table.source.note(f"took {titles(found)} for counting the rows, and not for values.")
    if "counter" in asked and asked["counter"] is None:
        return free, groups
    named = [roles[role] for role in ("counter", "times") if role in roles]
    # Words that repeat may name stacked variables, however many they are. The likeliest go first.
    labels = [x for x in free if grouping.may_label_series(x)]
    words = [x for x in free if not x.holds_numbers and x not in labels]
    labels += [x for x in words if 1 < len(set(x.sample)) < len(x.sample)]
    for column in dict.fromkeys(named or counters.deciding(table, found, every, dated, groups)):
        flags = {role for role, owner in roles.items() if owner is column}
        groups = counters.follow(table, column, groups, flags, labels)
    for column in dated:
        counters.mention_dates(table, column, groups)
    return free, groups


def _refuse_totals(table: Table, free: list[Column]) -> None:
    """A spreadsheet's last rows often sum up the others, with or without saying so."""
    problem = "this looks like a row of totals, and not a draw. Remove it."
    suspects = free if len(table.columns) > 1 else []
    if isinstance(cells := table.last.cells, Cells):
        has_word = cells.in_rows(slice(-5, None)).columns_with(_TOTALS)
        suspects = [column for column in suspects if column.index in has_word]
    for column in (x for x in suspects if not x.is_array):
        last = cells[column.index][-5:]
        for row in range(-len(last), 0):
            cell = cell_text(last, row)
            if re.fullmatch(_TOTALS, cell) and column.sample.count(cell) < 2:
                raise table.error(problem, column, table.rows + row)
    if table.rows <= 10 or table.program.name or table.first.lines is None:
        return
    for column, numbers in table.numbers.items():
        rest, end = numbers[:-1], numbers[-1]
        if abs(end - rest.sum()) < 1e-3 * abs(end) and abs(end) > 5 * max(rest.max(), -rest.min()):
            raise table.error(problem, column, table.rows - 1)


def _guess_weights(
    table: Table, free: list[Column], roles: dict[str, Column], asked: Asked, skip: int
) -> None:
    """Add the roles that the usual names suggest, if the numbers bear them out."""

    def usual(role: str, *names: str) -> Column | None:
        found = [] if role in asked else [column for column in free if column.key in names]
        if len(found) > 1:
            raise table.source.error(f"several columns could be the {role}. Pass --{role}.")
        return found[0] if found else None

    def read_as(role: str, column: Column, meaning: str) -> None:
        roles[role] = column
        table.source.note(f"read {quoted(column.title)} as {meaning}.")

    may_be_timed = table.first.lines is None and not roles.keys() & TIMED
    if may_be_timed and (column := usual("durations", "durations")) and column in table.numbers:
        read_as("durations", column, "the time spent at each draw")
    if "states" in roles:
        return
    if (column := usual("weights", "weight", "weights")) and column in table.numbers:
        numbers = table.numbers[column][skip:]
        outside = int((numbers < 0).sum() + (numbers > 1).sum())
        averaged = "Pass --weights none if it is a quantity to average"
        repeats = f"--counts {column.flag} for repeats"
        timed = f"or --durations {column.flag} for importance weights or times"
        counts = outside and 0 <= numbers.min() <= 1 and not (numbers % 1).any()
        if counts and not roles.keys() & TIMED:
            read_as("counts", column, f"the number of repeats of each row. {averaged}, {timed}")
        elif outside <= (0.1 if (numbers < 0).any() else 0.5) * len(numbers):
            read_as("weights", column, f"chances of regeneration. {averaged}, {repeats}, {timed}")
        else:
            table.source.note(
                f"{quoted(column.title)} is not within [0, 1], so it holds no chances of "
                f"regeneration and is a value like any other. Pass {repeats}, {timed}."
            )
    if (column := usual("atoms", "atom", "atoms")) and "weights" in roles:
        meaning = "the regeneration sequence of each weight. If not, pass --atoms none"
        read_as("atoms", column, meaning)
    elif column and len(free) > 1 and not column.has_fractions:
        roles["unused"] = column
        remedy = "without weights it is used only if --atoms or --values names it"
        table.source.note(f"left out {quoted(column.title)}: {remedy}.")


def _read_multiplicities(table: Table, roles: dict[str, Column]) -> None:
    column = roles["counts"]
    if (table.numbers[column] % 1 > 0).any():
        roles["durations"] = roles.pop("counts")
    meaning = "the number of repeats of each row" if "counts" in roles else "importance weights"
    table.source.note(f"read {quoted(column.title)} as {meaning}, as {table.program.name} does.")


def _guess_values(
    table: Table, free: list[Column], roles: dict[str, Column], guess: bool, prefer_values: bool
) -> list[Column]:
    """The columns to average, unless the table is rather a sequence of states."""
    # A frame's numbers are values, whatever their names.
    doubted = [x for x in free if guess and not (table.is_frame and x.holds_numbers)]
    identifiers = {x for x in doubted if len(free) > 1 and grouping.is_identifier(x)}
    numeric = [x for x in free if x.holds_numbers and x not in identifiers]
    labels = [x for x in doubted if _holds_labels(x, alone=len(free) == 1)]
    wants_states = not (prefer_values and numeric) or len(free) == 1
    if "weights" not in roles and len(labels) == 1 and wants_states:
        roles["states"], numeric = labels[0], []
        remedy = "To average numbers instead, pass --values."
        table.source.note(f"read {titles(labels)} as the states of a Markov chain. {remedy}")
    elif not numeric:
        remedy = "Pass --values, or --states for labels."
        among = titles(table.columns)
        raise table.source.error(f"no column of values was found among {among}. {remedy}")
    used = {*numeric, roles.get("states")}
    if ignored := [column for column in free if column not in used]:
        repeats = any(len(set(x.sample)) < len(x.sample) for x in ignored if not x.holds_dates)
        remedy = " If one tells chains apart, pass --chains." if repeats else ""
        table.source.note(f"ignored {titles(ignored)}.{remedy}")
    for column in numeric:
        if doubt := _other_meaning(table, column):
            remedy = doubt.format(column.flag)
            table.source.note(f"{quoted(column.title)} is averaged like any value. {remedy}.")
    return numeric


def _other_meaning(table: Table, column: Column) -> str | None:
    for pattern, meaning in (_FRAME_MEANINGS if table.is_frame else _MEANINGS).items():
        if re.fullmatch(pattern, column.key):
            return f"If it holds {meaning}"
    numbers = table.numbers[column]
    if len(numbers) > 20 and numbers[0] < numbers[20] and (numbers[1:] >= numbers[:-1]).all():
        return "It never falls: if it holds the times of events, pass --times {0}"
    return None


def _holds_labels(column: Column, *, alone: bool) -> bool:
    if column.key in _STATES:
        return not column.has_fractions
    is_measured = column.holds_dates or (column.holds_numbers and column.has_fractions)
    if column.is_array or (is_measured and not alone):
        return False
    words = [cell for cell in column.sample if is_text(cell)]
    if alone and len(words) == len(column.sample):
        return True
    # One stray word among numbers is a bad cell. Row names never repeat.
    repeated = len(set(words)) < len(words) and 50 * len(words) >= len(column.sample)
    return repeated and (alone or len(set(column.sample)) > 1) and not column.has_fractions
