"""The estimates of several series, such as the resources in one log, as the rows of one table."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jregen._variables import Variables
from jregen._xla import namespace
from jregen.results._estimate import PER_COLUMN, Estimate, Numbers, on_device

Places = tuple[tuple[int, int], ...]
"""For each row of the table, the number of its series and its column there."""


class SeriesEstimate(Estimate):
    """Each series has draws and times of its own, and so keeps its own `Estimate`.

    Series from one run depend on one another in ways that no sums record, so there is no
    covariance between them. The rows of any one series are a plain `Estimate` again.
    """

    _: dataclasses.KW_ONLY
    _parts: tuple[Estimate, ...]
    _places: Places = eqx.field(static=True)

    @property
    def draws(self) -> Int[Array, ""]:
        return self._total("draws")

    @property
    def time(self) -> Float[Array, ""]:
        return self._total("time")

    @property
    def regenerations(self) -> Float[Array, ""]:
        return self._total("regenerations")

    @property
    def divergences(self) -> Int[Array, ""]:
        return self._total("divergences")

    @property
    def rate(self) -> Float[Array, ""]:
        return self.regenerations / self.draws

    @property
    def method(self) -> Any:
        return _rows(self._parts, self._places, "method")

    @property
    def reason(self) -> Any:
        return _rows(self._parts, self._places, "reason")

    def tavc_at(self, mean: Float[ArrayLike, "..."]) -> Numbers:
        means = np.broadcast_to(mean, self.mean.shape)
        return namespace(self.tavc).stack([self[row].tavc_at(x) for row, x in enumerate(means)])

    def _total(self, name: str) -> Any:
        return sum(getattr(part, name) for part in self._parts)

    @property
    def _batch_rank(self) -> int:
        return 0

    @property
    def _has_pools(self) -> bool:
        return any(part._has_pools for part in self._parts)

    @property
    def _chooses_methods(self) -> bool:
        return self._parts[0]._chooses_methods

    def _require_one_series(self, task: str) -> None:
        raise ValueError(
            f"{task} takes one series at a time. Select its rows, as result[{self.names[0]!r}] or "
            "result[[0, 2]]. To pool several logs, give them all to jregen.summary, in a list."
        )

    def _select(self, columns: Int[np.ndarray, "*shape"], variables: Variables) -> Any:
        parts, own = np.moveaxis(np.array(self._places)[columns], -1, 0)
        if len(used := np.unique(parts)) == 1:
            return self._parts[used[0]]._select(own, variables)
        places = zip(np.searchsorted(used, parts.ravel()), own.ravel(), strict=True)
        kept = tuple(self._parts[part] for part in used)
        return _side_by_side(kept, tuple((int(part), int(x)) for part, x in places), variables)

    def _title(self) -> str:
        return f"Estimates from {self.draws:,} draws in {len(self._parts):,} series"


def of_series(labels: list[str], parts: list[Estimate]) -> Estimate:
    """Estimates of the same columns as one, with rows such as x[a] for the series labelled a."""
    names = parts[0].names
    places = tuple((part, column) for column in range(len(names)) for part in range(len(parts)))
    variables = tuple((f"{names[column]}[{labels[part]}]", ()) for part, column in places)
    if len(parts) == 1:
        return parts[0]._select(np.arange(len(names)), variables)
    return _side_by_side(tuple(parts), places, variables)


def _side_by_side(parts: tuple[Estimate, ...], places: Places, variables: Variables) -> Estimate:
    table = SeriesEstimate(
        **{name: _rows(parts, places, name) for name in PER_COLUMN},
        covariance=None,
        _statistics=None,  # type: ignore[arg-type]
        _variables=variables,
        notes=parts[0].notes,
        _parts=parts,
        _places=places,
    )
    return on_device(table)


def _rows(parts: tuple[Estimate, ...], places: Places, attribute: str) -> Any:
    each = [getattr(part, attribute).ravel() for part in parts]
    series, column = np.transpose(places)
    return namespace(each).stack(each)[series, column]
