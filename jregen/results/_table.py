"""Results whose columns have names, and showing them: as text, as HTML and in pandas."""

import abc
import collections
import html
import math
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Int

from jregen._validation import is_traced
from jregen._variables import Variables, _entries, column_names, find_columns
from jregen.checks._precedence import flags_of
from jregen.checks._status import Status
from jregen.results._axes import indexed
from jregen.results._result import AbstractResult

MOST_ROWS = 40
_MOST_CHAIN_ROWS = 12
_FORMATS = {"tavc": ".5g", "mcse": ".3g", "ess": ".6g", "split_rhat": ".3f", "probability": "g"}
_FORMATS["sd"] = ".4g"
_UNSHOWN = ("dof", "variance", "rhat", "label")
SPREAD = ("sd", "q5", "q95")


def aligned(rows: Sequence[Sequence[str]], labels: int = 0) -> list[str]:
    """The lines of a table. Its first `labels` columns are flush left, and the rest flush right."""
    from rich.cells import cell_len  # Some characters fill two places of a terminal.

    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]

    def padded(place: int, cell: str) -> str:
        room = " " * (widths[place] - cell_len(cell))
        return cell + room if place < labels else room + cell

    return ["  ".join(padded(*cell) for cell in enumerate(row)).rstrip() for row in rows]


def shown_rows(status: Int[np.ndarray, " row"], most: int) -> tuple[list[int], str]:
    """The rows to print, and a count of the rest. A long table begins with its gravest."""
    if len(status) <= most:
        return list(range(len(status))), ""
    order = np.argsort(-flags_of(status), kind="stable")
    rest = collections.Counter(status[order[most:]].tolist())
    counts = ", ".join(f"{count:,} {Status(code).name.lower()}" for code, count in rest.items())
    return order[:most].tolist(), f"... and {len(status) - most:,} more: {counts}."


def legend(centre: str, level: float, spread: Sequence[str]) -> str:
    """What the interval is, since it stands where other programs put a credible interval."""
    error = f"the Monte Carlo error of the {centre}, at {100 * level:.10g}%"
    draws = f" The draws' own spread is in {', '.join(spread)}." if spread else ""
    return f"'{centre} low' and '{centre} high' bound {error}.{draws}"


class AbstractTable(AbstractResult):
    """A result with an interval for each named column."""

    _variables: eqx.AbstractVar[Variables | None]

    @abc.abstractmethod
    def _numbers(self) -> dict[str, Any]:
        """The columns of the table, each shaped like the status."""

    @abc.abstractmethod
    def _select(self, columns: Int[np.ndarray, "*shape"], variables: Variables) -> Self:
        """The result of these columns alone."""

    def _further_numbers(self) -> dict[str, Any]:
        """More columns. They follow the status, so that programs find the others in place."""
        return {}

    def _title(self) -> str:
        return ""

    def _chain_shape(self) -> tuple[int, ...]:
        return self.status.shape[: self._axes().count("chain")]

    def _all_variables(self) -> Variables:
        return self._variables or (("x", self.status.shape[len(self._chain_shape()) :]),)

    def _names(self) -> Sequence[str] | None:
        return column_names(self._variables, labelled=True) if self._variables else None

    def _take(self, numbers: Any, columns: Int[np.ndarray, "*shape"]) -> Any:
        flat = numbers if is_traced(numbers) else np.asarray(numbers)
        return flat.reshape(*self._chain_shape(), -1)[..., columns]

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each column. `result[name]` is the result of one, or of a whole variable."""
        return column_names(self._all_variables())

    def __getitem__(self, index: Any) -> Self:
        if isinstance(index, str):
            return self._select(*find_columns(self._all_variables(), index))
        if self._chain_shape():
            return self._at(index)
        # With no other axes the columns lead, so that result[i].status is still status[i].
        columns = np.arange(self.status.size).reshape(self.status.shape)
        chosen, names = np.asarray(indexed(columns, index, columns.shape)), self.names
        return self._select(chosen, tuple((names[column], ()) for column in chosen.ravel()))

    def _at(self, index: Any) -> Self:
        """The result of some places on the leading axes."""
        return indexed(self, index, self._chain_shape())

    def __contains__(self, name: str) -> bool:
        return name in (*self.names, *(self._names() or ()), *dict(self._all_variables()))

    __iter__ = None  # It would be unclear whether that runs over chains or over names.

    def _table(self) -> dict[str, np.ndarray]:
        words = [Status(code).name.lower() for code in np.asarray(self.status).ravel().tolist()]
        columns = self._numbers() | {"status": words} | self._further_numbers()
        if self._variables and self._names() != self.names:
            columns["label"] = [
                label if label != entry else ""
                for _, axes in self._variables
                for label, entry in zip(_entries(axes, True), _entries(axes, False), strict=True)
            ] * math.prod(self._chain_shape())
        return {name: np.asarray(x).ravel() for name, x in columns.items()}

    def to_dict(self) -> dict[str, dict[str, Any]]:
        """For each name, the row of `to_pandas` as plain numbers, or as lists over the chains."""
        table = {key: x.reshape(*self._chain_shape(), -1) for key, x in self._table().items()}
        return {
            name: {key: x[..., column].tolist() for key, x in table.items()}
            for column, name in enumerate(self.names)
        }

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each name, or chain and name.

        `low` and `high` are the ends of `interval()`: the error of the estimate, at 95%. Text
        coordinates of xarray are in `label`.
        """
        import pandas as pd

        chains = self._chain_shape()
        index = pd.Index(self.names, name="name")
        if chains:
            levels = [*map(range, chains), self.names]
            index = pd.MultiIndex.from_product(levels, names=[*self._axes()[: len(chains)], "name"])
        return pd.DataFrame(self._table(), index=index)

    def _printed(self) -> tuple[list[list[str]], list[str]]:
        """A header and the rows, and the lines to go below them."""
        table, chains, names = self._table(), self._chain_shape(), self._names()
        centre, spread = next(iter(table)), [key for key in SPREAD if key in table]
        first = [centre, "low", "high", *spread]
        keys = [*first, *(x for x in table if x not in (*first, *_UNSHOWN, "status")), "status"]
        if "split_rhat" in table and np.isnan(table["split_rhat"]).all():
            keys.remove("split_rhat")
        headings = {"low": f"{centre} low", "high": f"{centre} high", "split_rhat": "R-hat"}

        def cell(key: str, row: int) -> str:
            entry = table[key][row]
            if isinstance(entry, str) or key in _FORMATS:
                return format(entry, _FORMATS.get(key, ""))
            if key in spread:
                return f"{entry:.{_digits(float(entry), float(table['sd'][row]))}g}"
            return f"{entry:.{_digits(float(table[centre][row]), float(table['mcse'][row]))}g}"

        most = _MOST_CHAIN_ROWS if chains else MOST_ROWS
        shown, rest = shown_rows(np.asarray(self.status).ravel(), most)
        rows = [["", *(headings.get(key, key) for key in keys)]]
        for row in shown:
            place: list[Any] = [*np.unravel_index(row, self.status.shape)]
            if names:
                place[len(chains) :] = [names[row % len(names)]]
            rows.append([",".join(map(str, place)), *(cell(key, row) for key in keys)])
        below = [rest and f"{rest} to_pandas() has them all.", legend(centre, 0.95, spread)]
        notes = [f"Note: {note}" for note in getattr(self, "notes", ())]
        return rows, [line for line in (*below, self.message(), *notes) if line]

    def __repr__(self) -> str:
        if is_traced(self):
            return eqx.tree_pformat(self)
        rows, below = self._printed()
        return "\n".join(filter(None, [self._title(), *aligned(rows), *below]))

    def _repr_html_(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        (head, *rows), below = self._printed()
        return (
            f"<table><caption>{html.escape(self._title())}</caption>"
            f"<thead>{row(head, 'th')}</thead>"
            f"<tbody>{''.join(row(own, 'td') for own in rows)}</tbody></table>"
            + "".join(f"<p>{html.escape(line)}</p>" for line in below)
        )


def _digits(mean: float, mcse: float) -> int:
    """Enough significant digits to show two of the error bar."""
    if not (0 < mcse < abs(mean) < math.inf):
        return 4
    return min(17, max(4, math.ceil(math.log10(abs(mean)) - math.log10(mcse)) + 2))
