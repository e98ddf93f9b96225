"""Plots of one stored path. Each returns its Matplotlib axes and changes no setting."""

import re
from math import ceil
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray, Real
from matplotlib.axes import Axes
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import ScalarFormatter

from jregen._validation import require, whole_number
from jregen._variables import column_names, split_names
from jregen._warnings import ReliabilityWarning, silencing
from jregen.drivers._accumulator import Accumulator
from jregen.drivers._cycles import cycles
from jregen.drivers._draws import checked, read_path
from jregen.methods._defaults import DEFAULT_METHOD, default_method
from jregen.methods._method import AbstractMethod, with_bounds
from jregen.results._estimate import Estimate
from jregen.results._intervals import check_level
from jregen.sums._draws import Draws

__all__ = ["cycle_lengths", "regeneration_times", "running_mean"]

MATHEMATICS = r"(?<!\\)\$.+?(?<!\\)\$"
"""The pattern of a formula in a label."""

_MOST_BINS = 50
_MOST_VERTICES = 5000
_PLAIN_POWERS = (-3, 4)  # Longer tick labels touch in a narrow panel.


def running_mean(
    values: Real[ArrayLike, " n *column"],
    weights: Real[ArrayLike, " n"] | None = None,
    method: AbstractMethod = DEFAULT_METHOD,
    *,
    key: PRNGKeyArray | None = None,
    atoms: Int[ArrayLike, " n"] | None = None,
    durations: Float[ArrayLike, " n"] | None = None,
    bounded: bool = True,
    column: Any = None,
    level: float = 0.95,
    points: int = 100,
    label: str | None = None,
    math: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """The mean so far, inside the confidence interval that `estimate` gives at that length.

    The band is pointwise, not simultaneous. It is pale where the estimate is not reliable, and
    absent where the interval is infinite. The first seven arguments are those of `estimate`.

    Args:
        column: Which column of vector values to draw, by its index or its name.
        level: The confidence level.
        points: At how many lengths to evaluate the interval, at most.
        label: The name of the values. It is shown as plain text, unless `math` is given.
        math: Typeset any mathematics between two `$` in the label.
        ax: The axes to draw on; by default those of a new pyplot figure.
    """
    check_level(level)
    require(isinstance(method, AbstractMethod), f"method must be one method, not {method!r}.")
    values, variables = split_names(values)
    method = with_bounds(default_method(method, weights), bounded)
    if variables is not None:
        names = column_names(variables)
        require(not isinstance(column, str) or column in names, f"column must be one of {names}.")
        column = names.index(column) if isinstance(column, str) else column
        label = label or (names[column or 0] if (column or 0) < len(names) else None)
    if math and label is not None:
        require_mathematics(label)
    path = _one_column(checked(read_path(values, weights, atoms, durations), bounded), column)
    results = _growing_estimates(path, method, key, whole_number("points", points, least=1))
    rows = [(one.time, one.mean, *one.interval(level), one.reliable) for one in results]
    time, mean, low, high, reliable = np.array(rows, np.float64).T

    ax = _axes(ax)
    colour = ax.plot(time, mean, label="running mean")[0].get_color()
    style: dict[str, Any] = {"color": colour, "linewidth": 0}
    finite, trusted = np.isfinite(low) & np.isfinite(high), reliable == 1
    name = f"{100 * level:g}% interval"
    ax.fill_between(time, low, high, where=finite & trusted, alpha=0.3, label=name, **style)
    if not trusted.all():
        doubtful = np.convolve(~trusted, np.ones(3))[1:-1] > 0  # reaches its neighbours: no gap
        name = "not reliable" if finite.any() else "no finite interval"
        ax.fill_between(time, low, high, where=finite & doubtful, alpha=0.1, label=name, **style)
    if trusted.sum() > 1:  # An early band of two or three cycles would dwarf the rest.
        shown = np.concatenate([low[trusted], high[trusted], mean[np.isfinite(mean)]])
        ax.set_ylim(shown.min() - 0.1 * np.ptp(shown), shown.max() + 0.1 * np.ptp(shown))
    ax.set_xlabel("draws" if durations is None else "time")
    ax.set_ylabel("mean" if label is None else f"mean of {label}", parse_math=math, usetex=False)
    ax.legend()
    return ax


def cycle_lengths(
    weights: Real[ArrayLike, " n"],
    *,
    key: PRNGKeyArray | None = None,
    atom: int = 0,
    atoms: Int[ArrayLike, " n"] | None = None,
    durations: Float[ArrayLike, " n"] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A histogram of the lengths of the complete cycles, with counts on a log scale.

    A geometric tail falls on a straight line. A few cycles far beyond it mean that the chain
    sticks, and that σ² is poorly known. The arguments are those of `jregen.cycles`: weights
    between 0 and 1 need a key for their coins.
    """
    _, lengths = _cut(weights, key, atom, atoms, durations)
    ax = _axes(ax)
    ax.set(xlabel=f"cycle length ({'draws' if durations is None else 'time'})", ylabel="cycles")
    if len(lengths) == 0:
        return _say_empty(ax)
    bins: Any = _MOST_BINS
    if durations is None:  # Each bin must hold equally many whole numbers.
        width = ceil(lengths.max() / _MOST_BINS)
        bins = np.arange(0.5, lengths.max() + width, width)
    ax.hist(lengths, bins=bins, log=True)
    ax.set_ylim(bottom=0.5)
    return ax


def regeneration_times(
    weights: Real[ArrayLike, " n"],
    *,
    key: PRNGKeyArray | None = None,
    atom: int = 0,
    atoms: Int[ArrayLike, " n"] | None = None,
    durations: Float[ArrayLike, " n"] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The regeneration times against their rank, both scaled to end at 1.

    A run that is long enough follows the diagonal, and a jump is one cycle that took a large share
    of it. Time runs from the first regeneration to the end of the path, so a chain that stuck in
    its last cycle stops short of the corner. The arguments are those of `cycle_lengths`.
    """
    starts, lengths = _cut(weights, key, atom, atoms, durations)
    ax = _axes(ax)
    ax.set(xlabel="rank of the regeneration, scaled", ylabel="its time, scaled")
    if len(lengths) == 0:
        return _say_empty(ax)
    time = np.ones(np.shape(weights)) if durations is None else np.asarray(durations, np.float64)
    times = np.append(0, lengths.cumsum()) / time[starts[0] :].sum()
    ranks = np.linspace(0, len(lengths), min(len(times), _MOST_VERTICES)).round().astype(int)
    ax.plot(ranks / len(lengths), times[ranks], label=f"{len(lengths):,} cycles")
    ax.plot([0, 1], [0, 1], color="0.5", linewidth=0.8, linestyle="--", label="equal cycles")
    ax.legend(loc="upper left")
    return ax


def require_mathematics(label: str) -> None:
    """Refuse a label that Matplotlib would fail on as it draws, or show with its dollars."""
    line = " ".join(label.split())
    start = f"The label {label!r} is not mathematics that Matplotlib can typeset"
    is_paired = not re.search(r"(?<!\\)\$", re.sub(MATHEMATICS, "", line))
    require(is_paired, rf"{start}: a $ has no partner. Write \$ for a dollar.")
    try:
        if re.search(MATHEMATICS, line):
            MathTextParser("path").parse(line)
    except ValueError as error:
        reason = re.sub(r"^\w+Exception: |\s+\(at char.*", "", str(error).splitlines()[-1])
        raise ValueError(f"{start}: {reason}.") from None


def _one_column(path: Draws, column: int | None) -> Draws:
    table = path.values.reshape(len(path.values), -1)
    count = table.shape[1]
    require(column is not None or count == 1, f"values have {count} columns: choose with column=.")
    index = 0 if column is None else whole_number("column", column)
    require(index < count, f"column is {index}, but the columns run from 0 to {count - 1}.")
    return path._replace(values=table[:, index])


def _growing_estimates(
    path: Draws, method: AbstractMethod, key: PRNGKeyArray | None, points: int
) -> list[Estimate]:
    stride, sums, results = ceil(len(path.values) / points), Accumulator(method, key=key), []
    for start in range(0, len(path.values), stride):
        part = path.rows(start, start + stride)
        sums = sums.update(part.values, part.weights, atoms=part.atoms, durations=part.durations)
        if path.durations is None or path.durations[: start + stride].any():
            with silencing(ReliabilityWarning):
                results.append(sums.result())
    require(len(results) > 0, "Durations must not all be zero.")
    require(isinstance(results[0], Estimate), f"{type(method).__name__} gives no interval to draw.")
    return results


def _cut(weights: Any, key: Any, atom: int, atoms: Any, durations: Any) -> tuple[Any, Any]:
    """Where each complete cycle starts, and its length."""
    require(np.ndim(weights) == 1, f"weights must have shape (n,), not {np.shape(weights)}.")
    nothing = np.zeros(len(weights), np.float32)
    with silencing(ReliabilityWarning):
        found = cycles(nothing, weights, key=key, atom=atom, atoms=atoms, durations=durations)
    return found.starts, found.lengths


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt  # Only here: importing pyplot picks a backend.

        ax = plt.subplots(layout="constrained")[1]
    if isinstance(ax.xaxis.get_major_formatter(), ScalarFormatter):
        ax.ticklabel_format(axis="x", scilimits=_PLAIN_POWERS, useMathText=True)
    return ax


def _say_empty(ax: Axes) -> Axes:
    ax.text(0.5, 0.5, "no complete cycle", ha="center", va="center", transform=ax.transAxes)
    return ax
