"""A table as checked chains of draws."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from jregen.cli.reading.labels import encode
from jregen.cli.reading.roles import Request, assign
from jregen.cli.reading.source import listed, quoted
from jregen.cli.reading.table import Column, Table

_MOST_CHAINS = 100_000
_REMEDY = "Mend it: leaving the row out would join draws that were not neighbours."


@dataclasses.dataclass(frozen=True)
class Draws:
    """One chain. `states` and `atoms` index `labels`; a chain has at most one of the two."""

    origin: str
    names: list[str]
    values: Float[np.ndarray, "draws columns"] | None = None
    weights: Float[np.ndarray, " draws"] | None = None
    atoms: Int[np.ndarray, " draws"] | None = None
    durations: Float[np.ndarray, " draws"] | None = None
    states: Int[np.ndarray, " draws"] | None = None
    labels: list[str] = dataclasses.field(default_factory=list)

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: part for name, part in vars(self).items() if isinstance(part, np.ndarray)}

    def __len__(self) -> int:
        return len(next(iter(self.arrays().values())))

    def take(self, rows: slice | np.ndarray) -> "Draws":
        parts = {name: part[rows] for name, part in self.arrays().items()}
        return dataclasses.replace(self, **parts)  # type: ignore[arg-type]


def chains_of(table: Table, request: Request) -> list[Draws]:
    """The chains in a table, less the burn-in: one, unless a column tells several apart."""
    values, roles = assign(table, request)
    if request.needs_regeneration and not roles.keys() & {"weights", "states", "atoms"}:
        raise table.source.error(
            "no regeneration information. Name a column of regeneration chances or 0/1 marks with "
            "--weights, or one of Markov states with --states; without either, use "
            f"--method batch-means. The columns are {listed([c.title for c in table.columns])}."
        )
    groups = _groups(table, roles.get("chains"), request.skip)
    used = np.zeros(len(table), bool)
    for rows in groups:
        used[rows] = True
    draws = _read(table, values, roles, request, used)
    return [draws.take(rows) for rows in groups]


def _groups(table: Table, column: Column | None, skip: int) -> list[slice | np.ndarray]:
    """The rows that each chain keeps."""
    groups: list[slice | np.ndarray] = [slice(skip, None)]
    shortest = len(table)
    if column is not None:
        codes, labels = encode(table, column, most=_MOST_CHAINS)
        sizes = np.bincount(codes)
        parts = np.split(np.argsort(codes, kind="stable"), sizes.cumsum()[:-1])
        groups, shortest = [rows[skip:] for rows in parts], int(sizes.min())
        if len(labels) > 1:
            table.source.note(f"split into {len(labels):,} chains by {quoted(column.title)}.")
    if skip >= shortest:
        raise table.source.error(f"--skip {skip} leaves none of a chain's {shortest:,} draws.")
    return groups


def _read(
    table: Table, values: list[Column], roles: dict[str, Column], request: Request, used: np.ndarray
) -> Draws:
    def numbers(column: Column, remedy: str = _REMEDY) -> np.ndarray:
        parsed = table.parsed(column)
        if (bad := ~np.isfinite(parsed) & used).any():
            raise table.not_a_number(column, int(bad.argmax()), remedy)
        return parsed

    def bounded(role: str, most: float, rule: str) -> np.ndarray | None:
        if role not in roles:
            return None
        parsed = numbers(roles[role])
        if (bad := ((parsed < 0) | (parsed > most)) & used).any():
            row = int(bad.argmax())
            raise table.error(f"{quoted(roles[role].text(row))} {rule}", roles[role], row)
        return parsed

    remedy = _REMEDY if request.values else "Mend it, or choose columns with --values or --states."
    draws = Draws(
        table.source.name,
        [column.title for column in values],
        np.stack([numbers(column, remedy) for column in values], axis=1) if values else None,
        bounded("weights", 1, "is outside [0, 1]. Weights are chances of regeneration."),
        durations=bounded("durations", np.inf, "is negative. Durations are lengths of time."),
    )
    for role in roles.keys() & {"atoms", "states"}:
        codes, labels = encode(table, roles[role], keep_na=request.keep_na)
        draws = dataclasses.replace(draws, labels=labels, **{role: codes})  # type: ignore[arg-type]
    return draws
