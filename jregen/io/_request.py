"""The columns that the user names, and those that a program's names or format give a role."""

import dataclasses
import re
from typing import Any

from jregen.io._source import FlagError, quoted
from jregen.io._table import Column, Table, titles

# The column that a flag names for a role, or `None` if it says that there is none.
Asked = dict[str, Column | None]

ROLES = ("weights", "atoms", "durations", "times", "counts", "states", "counter")
TIMED = {"durations", "times", "counts"}


@dataclasses.dataclass(frozen=True)
class Request:
    """The columns that the user named, with "none" for a role that has none, and row settings."""

    values: tuple[str, ...] = ()
    roles: dict[str, str] = dataclasses.field(default_factory=dict)
    chains: str | None = None
    by: str | None = None
    skip: int = 0
    prefer_values: bool = False
    bounded: bool = True  # whether a weight above 1 is an error

    def narrowed(self, variables: list[str]) -> list[str]:
        """The variables that are worth reading, where each may have many columns."""
        names = [*self.values, *self.roles.values(), self.chains or "", self.by or ""]
        asked = ",".join(names).casefold()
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
    if len(given & TIMED) > 1:
        raise FlagError("give only one of --durations, --times and --counts.")
    values = [flags["values"]] if isinstance(flags["values"], str | int) else flags["values"]
    chains, by = (None if flags.get(x) is None else str(flags[x]) for x in ("chains", "by"))
    has_series = by is not None and by.casefold() != "none"
    return Request(
        values=tuple(map(str, () if values is None else values)),
        roles=roles,
        chains=chains,
        by=by,
        skip=flags["skip"],
        prefer_values=prefer_values or "states" in roles or "times" in given or has_series,
        bounded=flags.get("bounded", True),
    )


def stated_roles(table: Table, request: Request) -> tuple[list[Column], dict[str, Column], Asked]:
    """The values and roles that the flags give, and those of the format that no flag overrules.

    It reads names alone.
    """
    values = list(dict.fromkeys(c for x in request.values for c in _named(table, x, "--values")))
    asked = {role: _one(table, name, f"--{role}") for role, name in request.roles.items()}
    roles = {role: column for role, column in asked.items() if column is not None}
    overruled = {*asked, *(("weights", "atoms") if "states" in roles else ())}
    overruled |= TIMED if roles.keys() & TIMED else set()
    for role, index in table.program.roles:
        column = table.columns[index]
        averaged = role == "counter" and column in values
        if not (role in overruled or averaged or column in roles.values()):
            roles[role] = column
    if divergent := table.called["divergent"]:
        table.source.note(f"read {titles(divergent)} as the sampler's divergences.")
    for column in [] if "durations" in overruled else table.called["log_weights"]:
        roles["log_weights"] = column
        table.source.note(
            f"read {quoted(column.title)} as the logarithms of importance weights. To count each "
            "row once, pass --durations none."
        )
    return values, roles, asked


def stated_labels(table: Table, names: str | None, option: str) -> list[Column]:
    """The columns that `--chains` or `--by` names."""
    return [] if names is None or _is_none(table, names) else _named(table, names, option)


def _is_none(table: Table, name: str) -> bool:
    return name.casefold() == "none" and not table.with_name("none")


def _named(table: Table, names: str, option: str) -> list[Column]:
    """The columns of a list with commas, unless it is one name such as beta[1,2]."""
    parts = [names] if table.with_name(names) else re.split(r",(?![^\[]*\])", names)
    return [column for name in parts for column in table.find(name, option)]


def _one(table: Table, name: str, option: str) -> Column | None:
    if _is_none(table, name):
        return None
    found = table.find(name, option)
    if len(found) > 1:
        raise table.source.error(f"{option} takes one column, but {quoted(name)} has {len(found)}.")
    return found[0]
