"""A run whose columns have different estimators, each only the one that it needs."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jregen._xla import namespace
from jregen.checks._variance import RunEvidence, TotalVariance
from jregen.methods._method import AbstractEstimator, Needs
from jregen.results._statistics import SufficientStatistics
from jregen.sums._draws import Segment
from jregen.sums._forms import OfColumns, Sum

States = tuple[OfColumns, ...]


class ColumnMethod(NamedTuple):
    """A method, which holds no array, and its columns."""

    method: AbstractEstimator
    columns: range


class ByColumns(AbstractEstimator):
    """Each method on its own columns. The draws of any other column are taken to be independent."""

    parts: tuple[ColumnMethod, ...] = eqx.field(static=True)

    def needs(self) -> Needs:
        """Those of the one method that uses weights, if any does."""
        each = (method.needs() for method, _ in self.parts)
        return next((needs for needs in each if needs.atom is not None), Needs(atom=None))

    def start(self, segment: Segment) -> tuple[States, States]:
        return self._marked(method.start(_narrowed(segment, own)) for method, own in self.parts)

    def update(self, memory: States, totals: States, segment: Segment) -> tuple[States, States]:
        return self._marked(
            method.update(kept.sums, added.sums, _narrowed(segment, own))
            for (method, own), kept, added in zip(self.parts, memory, totals, strict=True)
        )

    def finish(
        self, memory: States, totals: States, path: SufficientStatistics
    ) -> SufficientStatistics:
        sums = []
        for (method, own), kept, added in zip(self.parts, memory, totals, strict=True):
            path = method.finish(kept.sums, added.sums, path)
            sums.append(OfColumns(path.sums.own, own))
        return path.estimated_by(self, tuple(sums))

    def variance(self, sums: States, run: RunEvidence) -> TotalVariance:
        found = TotalVariance(run.total_if_independent, shrinkage=1 / run.draws, dof=run.draws)
        for (method, own), part in zip(self.parts, sums, strict=True):
            evidence = jax.tree.map(lambda x, own=own: _of_columns(x, own), run)
            found = _placed(method.variance(part.sums, evidence), own, found)
        return found

    def _marked(self, states: Iterator[tuple[Any, Any]]) -> tuple[States, States]:
        """Each method's memory and totals, as the memories of all and the totals of all."""
        pairs = list(zip(states, self.parts, strict=True))
        memories = tuple(OfColumns(memory, own.columns) for (memory, _), own in pairs)
        return memories, tuple(OfColumns(totals, own.columns) for (_, totals), own in pairs)


def _of_columns(array: Any, columns: range) -> Any:
    """An array that all columns share stays as it is."""
    return array[..., columns.start : columns.stop, :] if array.shape[-2] > 1 else array


def _narrowed(segment: Segment, columns: range) -> Segment:
    z = segment.z and Sum(_of_columns(segment.z.x, columns), segment.z.d)
    return segment._replace(values=_of_columns(segment.values, columns), z=z)


def _placed(part: TotalVariance, columns: range, rest: TotalVariance) -> TotalVariance:
    """`rest` with `part` in these columns."""
    xp, places = namespace(part, rest), np.arange(len(rest.total))
    is_own, source = np.isin(places, columns)[:, None], places.clip(columns[0], columns[-1])

    def place(new: Any, old: Any) -> Any:
        return xp.where(is_own, xp.broadcast_to(new, part.total.shape)[source - columns[0]], old)

    return jax.tree.map(place, part, rest)
