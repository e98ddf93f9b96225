"""A table of measurements, as figures read it."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from jaxtyping import Shaped

from jregen._validation import require
from jregen.studies._csv import Columns


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Measurements:
    """Equally long columns by name, and the settings that they were measured with."""

    table: Columns
    settings: dict[str, Any]

    def __post_init__(self) -> None:
        table = {name: np.asarray(cells) for name, cells in self.table.items()}
        shapes = {cells.shape for cells in table.values()}
        require([len(x) for x in shapes] == [1], "A table needs columns, all equally long.")
        object.__setattr__(self, "table", table)

    def __getitem__(self, name: str) -> Shaped[np.ndarray, " rows"]:
        return self.table[name]

    def __len__(self) -> int:
        return len(next(iter(self.table.values())))

    __iter__ = None  # Else Python would iterate by asking for the columns 0, 1, 2, ...

    def where(self, **wanted: Any) -> Self:
        """The rows whose named columns hold the given values."""
        keep = np.ones(len(self), bool)
        for name, value in wanted.items():
            keep &= self[name] == value
        table = {name: cells[keep] for name, cells in self.table.items()}
        return dataclasses.replace(self, table=table)

    def groups(self, name: str) -> Iterator[tuple[Any, Self]]:
        """Each value of a column, in order of first appearance, with its rows."""
        for value in dict.fromkeys(self[name].tolist()):
            yield value, self.where(**{name: value})
