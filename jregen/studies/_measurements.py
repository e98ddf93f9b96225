"""A table of measurements, as figures read it."""

import dataclasses
import numbers
from collections.abc import Iterable, Iterator
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Shaped

from jregen._validation import require
from jregen.studies._csv import Columns

_MOST_LISTED = 24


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

    def _has(self, name: str) -> bool:
        """Whether this column of numbers is there, and holds any."""
        return name in self.table and not np.isnan(self[name]).all()

    def where(self, **wanted: Any) -> Self:
        """The rows whose named columns hold the given values."""
        keep = np.ones(len(self), bool)
        for name, value in wanted.items():
            keep &= self[name] == self._as_cell(name, value)
        table = {name: cells[keep] for name, cells in self.table.items()}
        return dataclasses.replace(self, table=table)

    def groups(self, name: str) -> Iterator[tuple[Any, Self]]:
        """Each value of a column, in order of first appearance, with its rows."""
        for value in self._distinct(name):
            yield value, self.where(**{name: value})

    def _distinct(self, name: str) -> list[Any]:
        """The values of a column, in order of first appearance."""
        return list(dict.fromkeys(self[name].tolist()))

    def _is_text(self, name: str) -> bool:
        return self[name].dtype.kind in "UO"

    def _as_cell(self, name: str, value: Any) -> Any:
        if name != "model" or isinstance(value, list | np.ndarray | jax.Array):
            return value
        return str(model_cell(value)) if self._is_text(name) else model_cell(value)


def model_cell(key: Any) -> int | float | str:
    """A key of a dictionary of models as it stands in a table: a finite number, or else text."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        return int(key)
    if isinstance(key, float | np.floating) and np.isfinite(key):
        return float(str(key))  # A float32 is then 0.7, and not 0.699999988.
    return str(key)


def reprs_of(names: Iterable[Any]) -> str:
    """The choices, for a message."""
    every = [repr(name) for name in names]
    return ", ".join(every[:_MOST_LISTED]) + ", ..." * (len(every) > _MOST_LISTED)
