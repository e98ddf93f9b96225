"""Which column holds the values, which the weights, and so on. Each guess gets a note."""

import dataclasses
import re
from typing import Any

from jregen.io import _counters as counters
from jregen.io._cells import Cells, cell_text, is_text
from jregen.io._source import FlagError, quoted
from jregen.io._table import Column, Rows, Table, titles

# The column that a flag names for a role, or `None` if it says that there is none.
Asked = dict[str, Column | None]

ROLES = ("weights", "atoms", "durations", "times", "counts", "states", "counter")
_TIMED = {"durations", "times", "counts"}
_USUAL = ("weight", "weights", "durations")
_STATES = ("state", "states", "label", "labels")
_MOST_EXAMINED = 2000  # Past this, a column that is not asked for is known by its name alone.
# What else a column of values may be, by its name, and the flag that would say so.
_MEANINGS = {
    "durations?|dt|holding_time|sojourn": "the time spent in each state, pass --durations {0}",
    "mult|multiplicity|repeats": "the repeats of each row, pass --counts {0}",
    "log_?w(?:t|eights?)?": "log weights, exponentiate it and pass --durations {0}",
}
_FRAME_MEANINGS = _MEANINGS | {
    "weights?": "chances of regeneration, pass --weights {0}; if other weights, --durations {0}",
    "atoms?": "the regeneration sequence of each weight, pass --atoms {0}",
    counters.TIME: "the times of events, pass --times {0}; if it counts the rows, --counter {0}",
}
_TOTALS = r"(?i)(?:grand |sub)?(?:totals?|sums?|summe|gesamt|mean|average|avg|median|std|sd)\W*"


@dataclasses.dataclass(frozen=True)
class Request:
    """The columns that the user named, with "none" for a role that has none, and row settings."""

    values: tuple[str, ...] = ()
    roles: dict[str, str] = dataclasses.field(default_factory=dict)
    chains: str | None = None
    skip: int = 0
    keep_na: bool = False
    prefer_values: bool = False

    def narrowed(self, variables: list[str]) -> list[str]:
        """The variables that are worth reading, where each may have many columns."""
        asked = ",".join([*self.values, *self.roles.values(), self.chains or ""]).casefold()
        if not self.values or re.search(r"(?:^|,) *[0-9]+ *,", asked):
            return variables
        return [name for name in variables if name.casefold() in asked] or variables


def request_of(flags: dict[str, Any], prefer_values: bool = False) -> Request:
    """The request that keywords of `read_draws` make. Those that are absent ask for nothing."""
    roles = {role: str(flags[role]) for role in ROLES if flags.get(role) is not None}
    given = {role for role, name in roles.items() if name.casefold() != "none"}
    if "states" in given and given & {"weights", "atoms"}:
        raise FlagError(
            "--states makes each state an atom of weight 1: drop --weights and --atoms."
        )
    if len(given & _TIMED) > 1:
        raise FlagError("give only one of --durations, --times and --counts.")
    values = [flags["values"]] if isinstance(flags["values"], str | int) else flags["values"]
    return Request(
        values=tuple(map(str, () if values is None else values)),
        roles=roles,
        chains=None if flags["chains"] is None else str(flags["chains"]),
        skip=flags["skip"],
        keep_na=flags.get("na_is_state", False),
        prefer_values=prefer_values or "states" in roles or "times" in given,
    )


def stated_roles(table: Table, request: Request) -> tuple[list[Column], dict[str, Column], Asked]:
    """The values and roles that the flags give, and those of the format that no flag overrules.

    It reads names alone.
    """
    values = list(dict.fromkeys(c for x in request.values for c in _named(table, x, "--values")))
    asked = {role: _one(table, name, f"--{role}") for role, name in request.roles.items()}
    roles = {role: column for role, column in asked.items() if column is not None}
    overruled = {*asked, *(("weights", "atoms") if "states" in roles else ())}
    overruled |= _TIMED if roles.keys() & _TIMED else set()
    for role, index in table.program.roles:
        column = table.columns[index]
        averaged = role == "counter" and column in values
        if not (role in overruled or averaged or column in roles.values()):
            roles[role] = column
    for column in table.called["divergent"]:
        roles["divergent"] = column
        table.source.note(f"read {quoted(column.title)} as the sampler's divergences.")
    for column in [] if "durations" in overruled else table.called["log_weights"]:
        roles["log_weights"] = column
        table.source.note(
            f"read {quoted(column.title)} as the logarithms of importance weights. To count each "
            "row once, pass --durations none."
        )
    return values, roles, asked


def assign(table: Table, request: Request) -> tuple[list[Column], dict[str, Column], list[Rows]]:
    """Load the table. Give its value columns, the column for each other role, and the chains."""
    note, program, called = table.source.note, table.program, table.called
    values, roles, asked = stated_roles(table, request)
    chains: list[Column] = []
    if request.chains is not None and not _is_none(table, request.chains):
        chains = _named(table, request.chains, "--chains")
    taken, chosen = {*values, *roles.values(), *chains}, bool(values) or "states" in roles
    if chosen:
        taken_by_name = {x for x in table.columns if x.key in _USUAL}.union(*called.values())
        wanted = taken_by_name | {x for x in table.columns if counters.is_named_for_rows(table, x)}
        if len(table.columns) > _MOST_EXAMINED:
            table.columns = [x for x in table.columns if x in taken or x in wanted]
    own = set(called["own"]).difference(taken, called["chains"], called["counters"])
    free = [x for x in table.columns if x not in taken and x not in own]

    examined = [x for x in free if not chosen or x in wanted or counters.counts_by_ones(table, x)]
    numeric = [x for role, x in roles.items() if role not in ("atoms", "states")]
    table.load(
        numeric + values + [x for x in examined + chains if x.holds_numbers], roles.get("times")
    )
    _refuse_totals(table, [x for x in table.columns if x not in taken and x.key not in _STATES])

    if request.chains is None:
        chains, groups = counters.find_chains(table, free, roles.get("times"))
    else:
        groups = counters.split(table, chains)
    if chains:
        note(f"split into {len(groups):,} chain(s) by {titles(chains)}.")
    free = [column for column in free if column not in chains]
    if not program.name and not table.is_frame:
        _guess_weights(table, free, roles, asked, request.skip)
    elif "counts" in roles and "counts" not in asked:
        _read_multiplicities(table, roles)
    free = [column for column in free if column not in roles.values()]
    free, groups = _follow_counters(table, free, groups, roles, asked, keep_one=not chosen)
    free = [column for column in free if column.name not in (program.levels or ())]

    if not chosen:
        guess = "states" not in asked and not program.name
        values = _guess_values(table, free, roles, guess, request.prefer_values)
    if not chosen and (hidden := [x for x in called["own"] if x in own and x not in chains]):
        note(f"left out the program's own {titles(hidden)}; see --values.")
    if len(groups) == 1 and not (
        chains or request.chains or program.name or roles.keys() & {"counter", "times"}
    ):
        counters.mention_turns(table, values)
    return values, roles, groups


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
    note, program = table.source.note, table.program
    # Stan and ArviZ write parameters alone, whatever their names.
    searched = [
        x for x in free if x in table.numbers and (program.free_counters or not program.name)
    ]
    found = [x for x in table.called["counters"] if x in searched]
    for column in found:
        if "counter" not in asked and (ordered := counters.sorted_by(table, column, groups)):
            groups = ordered
            break
    # In a frame they count even if they repeat, which only an iteration may do by chance.
    found = [x for x in found if table.is_frame and x.key != "iteration"]
    found = [x for x in searched if x in found or counters.is_counter(table, x, groups)]
    if table.is_frame:
        found = _plain_counters(table, found, groups)
    if keep_one and len(found) == len(free):
        found = found[:-1]
    free = [column for column in free if column not in found]
    if "counter" in roles and "counter" not in asked:
        found.append(roles.pop("counter"))
    if found:
        note(f"took {titles(found)} for counting the rows, and not for values.")
    if "counter" in asked and asked["counter"] is None:
        return free, groups
    labels = [x for x in free if not x.holds_numbers and 1 < len(set(x.sample)) < len(x.sample)]
    named = [roles[role] for role in ("counter", "times") if role in roles]
    for column in dict.fromkeys(named or found):
        flags = {role for role, owner in roles.items() if owner is column}
        groups = counters.follow(table, column, groups, flags, labels)
    return free, groups


def _plain_counters(table: Table, found: list[Column], groups: list[Rows]) -> list[Column]:
    """Those that a frame is taken to mean as counters. The others get a note."""
    plain = [x for x in found if counters.counts_a_frame(table, x, groups)]
    for column in (x for x in found if x not in plain):
        if counters.is_named(column, counters.TIME):
            counters.mention_gaps(table, column, groups)
        if not plain and not counters.always_rises(table, column, groups):
            table.source.note(
                f"{quoted(column.title)} repeats or runs back, but the rows are taken as they "
                f"come. If it restarts with each chain, pass --counter {column.flag}; see --chains."
            )
    return plain


def _is_none(table: Table, name: str) -> bool:
    return name.casefold() == "none" and all(column.key != "none" for column in table.columns)


def _named(table: Table, names: str, option: str) -> list[Column]:
    """The columns of a list with commas, unless it is one name such as beta[1,2]."""
    whole = any(column.key == names.casefold() for column in table.columns)
    parts = [names] if whole else re.split(r",(?![^\[]*\])", names)
    return [column for name in parts for column in table.find(name, option)]


def _one(table: Table, name: str, option: str) -> Column | None:
    if _is_none(table, name):
        return None
    found = table.find(name, option)
    if len(found) > 1:
        raise table.source.error(f"{option} takes one column, but {quoted(name)} has {len(found)}.")
    return found[0]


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

    may_be_timed = table.first.lines is None and not roles.keys() & _TIMED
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
        if counts and not roles.keys() & _TIMED:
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
        remedy = "without weights it counts only if --atoms or --values names it"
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
    identifiers = {x for x in doubted if len(free) > 1 and counters.is_identifier(x)}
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
        repeats = any(len(set(x.sample)) < len(x.sample) for x in ignored)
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
    if column.is_array or (not alone and column.holds_numbers and column.has_fractions):
        return False
    words = [cell for cell in column.sample if is_text(cell)]
    if alone and len(words) == len(column.sample):
        return True
    # One stray word among numbers is a bad cell. Dates and row names never repeat.
    repeated = len(set(words)) < len(words) and 50 * len(words) >= len(column.sample)
    return repeated and (alone or len(set(column.sample)) > 1) and not column.has_fractions
