"""An estimate as a short text table."""

import math
from typing import TYPE_CHECKING

import numpy as np

from jregen.results.status import Status

if TYPE_CHECKING:
    from jregen.results.estimate import Estimate

_MOST_ROWS = 12


def tabulate(result: "Estimate") -> str:
    """One row per chain and column; the middle of a long table is left out."""
    low, high = result.interval()
    numbers = (result.mean, low, high, result.tavc, result.mcse, result.ess, result.status)
    columns = [np.asarray(column) for column in numbers]
    shape, size = columns[0].shape, columns[0].size
    shown = range(size) if size <= _MOST_ROWS else [*range(4), *range(size - 2, size)]
    rows = [["", "mean", "95% low", "95% high", "tavc", "mcse", "ess", "status"]]
    for flat in shown:
        index = np.unravel_index(flat, shape)
        mean, low, high, tavc, mcse, ess, status = (column[index].item() for column in columns)
        digits = _digits(mean, mcse)
        cells = [f"{x:.{digits}g}" for x in (mean, low, high)]
        cells += [f"{tavc:.5g}", f"{mcse:.3g}", f"{ess:.6g}", Status(status).name.lower()]
        rows.append([",".join(map(str, index)), *cells])
    if size > _MOST_ROWS:
        rows.insert(5, ["..."] + [""] * 7)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
    draws, regenerations = np.sum(result.draws), np.asarray(result.regenerations).sum()
    title = f"Estimate from {draws:,} draws and {regenerations:,.1f} regenerations"
    return "\n".join([title, *lines, *filter(None, [result.message()])])


def _digits(mean: float, mcse: float) -> int:
    """Enough significant digits to show two of the error bar."""
    if not (0 < mcse < abs(mean) < math.inf):
        return 4
    return min(17, max(4, math.ceil(math.log10(abs(mean)) - math.log10(mcse)) + 2))
