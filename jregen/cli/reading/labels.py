"""A column of labels as codes and names."""

import collections
import re
import unicodedata
from typing import Any

import numpy as np
import pyarrow as pa
from jaxtyping import Int

from jregen.cli.limits import MOST_STATES
from jregen.cli.reading.delimiters import tidy
from jregen.cli.reading.numbers import is_missing
from jregen.cli.reading.source import listed, quoted
from jregen.cli.reading.table import Column, Table

_FLOAT = re.compile(r"[-+]?[0-9]+(?:\.[0-9]*)?(?:[eE][-+]?[0-9]+)?")


def spelled(label: Any) -> str:
    """One spelling for each label: 2, 2.0 and 2.000e+00 are the same state."""
    text = tidy(str(label))
    written_as_float = _FLOAT.fullmatch(text) and re.search(r"\.|[eE][-+]", text)
    return str(int(float(text))) if written_as_float and float(text).is_integer() else text


def natural_order(label: str) -> tuple[float, list[Any], str]:
    """A sort key that puts numbers first, by size, and "s2" before "s10"."""
    pieces = re.split(r"([0-9]{1,18})", label.casefold())
    words = [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)]
    return float(label) if _FLOAT.fullmatch(label) else np.inf, words, label


def encode(
    table: Table, column: Column, *, keep_na: bool = False, most: int = MOST_STATES
) -> tuple[Int[np.ndarray, " rows"], list[str]]:
    """Each row's index among the column's labels, and those labels in natural order."""
    if column.is_array:
        distinct, codes = np.unique(column.cells, return_inverse=True)
    else:
        encoded = column.cells.cast(pa.large_string()).combine_chunks().dictionary_encode()
        distinct, codes = encoded.dictionary, encoded.indices.to_numpy()
    # Spellings are merged only if they are few enough for that to matter.
    spellings = [spelled(label) for label in distinct[: 4 * most].tolist()]
    labels = sorted(set(spellings), key=natural_order)
    if len(labels) > most or len(distinct) > len(spellings):
        raise table.source.error(
            f"{quoted(column.title)} has {len(distinct):,} different labels, and the limit is "
            f"{most:,}. Measurements go in --values."
        )
    position = {label: index for index, label in enumerate(labels)}
    codes = np.take(np.array([position[label] for label in spellings], np.int32), codes)
    absent = [i for i, label in enumerate(labels) if is_missing(label) and not (keep_na and label)]
    if absent:
        row = int(np.isin(codes, absent).argmax())
        label = labels[codes[row]]
        problem = (
            f"{quoted(label)} marks a missing draw. If it is a state, pass --na-is-state."
            if label
            else "the cell is empty. Leaving it out would join draws that were not neighbours."
        )
        raise table.error(problem, column, row)
    folded = [unicodedata.normalize("NFKC", label).casefold().rstrip(".,;") for label in labels]
    counts = collections.Counter(folded)
    if twins := [label for label, plain in zip(labels, folded, strict=True) if counts[plain] > 1]:
        table.source.note(
            f"{listed(twins)} differ only in letter case, width or a last stop, and stay apart."
        )
    return codes, labels
