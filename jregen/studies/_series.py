"""The look of each series. A method has one colour and one marker, which nothing else takes."""

import collections
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jregen._method_names import METHODS
from jregen._validation import require
from jregen.studies._labels import as_label
from jregen.studies._measurements import Measurements

Look = dict[str, Any]

# Okabe and Ito's colours, ordered so that neighbours also differ in lightness.
COLOURS = ("#0072B2", "#E69F00", "#000000", "#CC79A7", "#009E73", "#56B4E9", "#D55E00", "#777777")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
DASHES = (
    "-",
    (0, (4, 1.5)),
    (0, (5, 1.5, 1, 1.5)),
    (0, (1, 1.2)),
    (0, (8, 2)),
    (0, (4, 1.2, 1, 1.2, 1, 1.2)),
    (0, (2, 2)),
    (0, (1, 3)),
)

# Six colours and five markers make thirty pairs before one repeats.
_OTHER_COLOURS = ("#762A83", "#8A8A1E", "#A50F2D", "#1F7A7A", "#8C510A", "#332288")
_OTHER_MARKERS = (">", "p", "<", "d", "h")
_HALVES = ("left", "bottom", "right", "top")
OPEN: Look = {"markerfacecolor": "white"}
FILLS = ({}, OPEN, *({"fillstyle": x, "markerfacecoloralt": "white"} for x in _HALVES))

GUIDE: Look = {"color": "0.45", "linewidth": 0.6, "linestyle": "-", "zorder": 0}
"""Keywords for a reference line, such as `axes.axhline(0, label="no bias", **GUIDE)`."""
SECOND_GUIDE: Look = GUIDE | {"linestyle": (0, (6, 3))}
BAND: Look = {"color": "0.9", "linewidth": 0, "zorder": -1}


class Entrant(NamedTuple):
    """An estimator's rows. Its `p` is NaN if it has no limit law."""

    label: str
    look: Look
    p: float
    rows: Measurements


def series(index: int | str, *, line: bool = True, marker: bool = True) -> dict[str, Any]:
    """Keywords for `plot` or `errorbar` that give a series its colour, dashes and marker.

    `index` is a number, or a method's name for the look that it has in all of jregen's figures:
    "derandomized", "rerandomized", "standard", "permuted", "multi-atom", "spectral", "auto" or
    "batch-means". The numbers 0 to 7 give the same looks, in that order.
    """
    if isinstance(index, str):
        name = _spelled(index)
        require(name in METHODS, f"{index!r} is not a method: choose from {', '.join(METHODS)}.")
        # A ninth method has the first colour with the second marker, and so on.
        shift, index = divmod(list(METHODS).index(name), len(COLOURS))
    else:
        shift, index = 0, index % len(COLOURS)
    return {
        "color": COLOURS[index],
        "linestyle": DASHES[index] if line else "none",
        "marker": MARKERS[(index + shift) % len(MARKERS)] if marker else "",
    }


def variant(method: str, number: int) -> Look:
    """One of several series of a method. They differ in their dashes and in the marker's fill."""
    look = series(method)
    dashes = DASHES[(DASHES.index(look["linestyle"]) + number) % len(DASHES)]
    return look | {"linestyle": dashes} | FILLS[number]


def other(number: int) -> Look:
    """The look of a series that is none of jregen's methods."""
    return {
        "color": _OTHER_COLOURS[number % len(_OTHER_COLOURS)],
        "linestyle": DASHES[number % len(DASHES)],
        "marker": _OTHER_MARKERS[number % len(_OTHER_MARKERS)],
    }


def looks(methods: Mapping[Any, str]) -> dict[Any, Look]:
    """A look of its own for each entrant, given which method each is, or "other"."""
    found, seen = {}, collections.Counter[str]()
    for label, method in methods.items():
        kind = method if method in METHODS and seen[method] < len(FILLS) else "other"
        found[label] = other(seen[kind]) if kind == "other" else variant(kind, seen[kind])
        seen[kind] += 1
    return found


def entrant_looks(labels: Iterable[str], settings: Mapping[str, Any]) -> dict[str, Look]:
    """By all the study's entrants, so that leaving out one does not change another's look."""
    known = settings.get("estimators", {})
    every = [*settings.get("methods", ()), *labels]
    return looks({label: known.get(label) or _method_named_in(label) for label in every})


def entrants_of(rows: Measurements, math: bool) -> Iterator[Entrant]:
    if "method" not in rows.table:
        yield from by_p(rows, rows.settings.get("p", ()))
        return
    own_looks = entrant_looks(rows["method"].tolist(), rows.settings)
    for label, own in rows.groups("method"):
        yield Entrant(as_label(label, math), own_looks[label], own.table.get("p", [np.nan])[0], own)


def by_p(rows: Measurements, ps: Sequence[float]) -> Iterator[Entrant]:
    """The estimators that `rows` has. Their looks are settled by all the study's `ps`."""
    for p, look in looks({p: method_at(p) for p in sorted({*ps, *rows["p"]})}).items():
        if len(own := rows.where(p=p)):
            yield Entrant(method_at(p) + f", $p={p:g}$" * int(0 < p < 1), look, p, own)


def method_at(p: float) -> str:
    """The method that rerandomizes with chance p."""
    return {0.0: "derandomized", 1.0: "standard"}.get(p, "rerandomized")


def _method_named_in(label: str) -> str:
    """For a table that does not say what its labels stand for, such as "standard (atom 1)"."""
    return _spelled(re.split("[,(]", label)[0])


def _spelled(name: str) -> str:
    return re.sub("[ _]", "-", name.strip().lower())
