"""A derived estimate as a short text table."""

from typing import Any

import equinox as eqx
import numpy as np

from jregen._compile import under_transformation
from jregen.results.status import Status

_MOST_ROWS = 12


def tabulate(result: Any) -> str:
    """One row for each value, with its interval, standard error and status."""
    if under_transformation(result):
        return eqx.tree_pformat(result)
    numbers = [np.asarray(x) for x in (result.value, *result.interval(), result.mcse)]
    status = np.asarray(result.status)
    rows = [["", "value", "95% low", "95% high", "mcse", "status"]]
    for index in list(np.ndindex(status.shape))[:_MOST_ROWS]:
        *places, mcse = (column[index] for column in numbers)
        cells = [
            *(f"{x:.6g}" for x in places),
            f"{mcse:.3g}",
            Status(int(status[index])).name.lower(),
        ]
        rows.append([",".join(map(str, index)), *cells])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    more = f"... and {status.size - _MOST_ROWS} more" if status.size > _MOST_ROWS else ""
    return "\n".join(filter(None, [*lines, more, result.message()]))
