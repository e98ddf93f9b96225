"""Comparing a constant with a saved one to within rounding, from a few numbers that stand for it.

Each entry of an array is put on a scale whose unit is the rounding that it is allowed. The entries
are then dealt into buckets, and summed with fixed random weights. Rounding moves all the sums a
little, and a changed or swapped entry moves a few of them far.

Stored files hold these sums, so the way that they are made must not change.
"""

from typing import NamedTuple, TypedDict

import numpy as np
from jaxtyping import Float

from jregen.checkpoint._digests import hash_arrays

Numbers = Float[np.ndarray, " n"]


class _Rounding(NamedTuple):
    """How far two machines may differ in an entry."""

    of_itself: float
    of_the_largest: float  # as in linear algebra, where a true zero comes out as 1e-17


ROUNDING = {"float64": _Rounding(1e-11, 1e-13), "float32": _Rounding(2**-20, 2**-20)}

_ZERO = 1e-13  # Below this an entry may be a zero that NumPy has rounded, whatever it is cast to.
_LARGE = 0.01  # of the largest entry
_BUCKETS = 31  # a prime, so that a column of a matrix seldom falls into one
_CHUNK = _BUCKETS * 2**15
_MOST_EDITED_BUCKETS = 2  # by a swap
_OUTLIER = 12  # times the median difference, which is 8 standard deviations
_HIGHEST_RATIO = 1e300


class ArraySketch(TypedDict):
    """What stands for an array."""

    largest: float
    large_entries: str  # their digest
    strict: list[float]  # sums in which a small entry is judged by its own size
    lenient: list[float]  # and in which it is judged by the largest


Sketch = float | ArraySketch


def sketch(numbers: Numbers) -> Sketch:
    """What stands for these finite numbers in a header."""
    if numbers.size == 1:
        return float(numbers[0])
    rounding, largest = ROUNDING[numbers.dtype.name], float(abs(numbers).max())
    large_entries = np.where(abs(numbers) > _LARGE * largest, numbers, 0)
    return ArraySketch(
        largest=largest,
        large_entries=hash_arrays("", [large_entries]),
        strict=_sums(numbers, _ZERO * min(largest, 1)),
        lenient=_sums(numbers, rounding.of_the_largest * largest),
    )


def agree(saved: Sketch, own: Sketch, numbers: Numbers) -> bool:
    """Whether `saved` differs by rounding alone from `own`, which is the sketch of `numbers`."""
    if isinstance(saved, dict) and isinstance(own, dict):
        return _arrays_agree(saved, own, numbers)
    if isinstance(saved, float) and isinstance(own, float):
        return _numbers_agree(saved, own, numbers.dtype)
    return False


def _numbers_agree(saved: float, own: float, dtype: np.dtype) -> bool:
    has_room_for_a_fraction = abs(own) * np.finfo(dtype).eps < 1
    if has_room_for_a_fraction and saved.is_integer() and own.is_integer():
        return saved == own
    return abs(saved - own) <= ROUNDING[dtype.name].of_itself * abs(own)


def _arrays_agree(saved: ArraySketch, own: ArraySketch, numbers: Numbers) -> bool:
    if not _numbers_agree(saved["largest"], own["largest"], numbers.dtype):
        return False
    strict, lenient = (np.subtract(saved[kind], own[kind]) for kind in ("strict", "lenient"))
    if _is_rounding(strict, numbers.size):
        return True
    # Arithmetic that blurs the small entries leaves its mark on many, and on large ones too.
    is_blurred = bool(
        saved["large_entries"] != own["large_entries"]
        and np.count_nonzero(lenient) > _MOST_EDITED_BUCKETS
    )
    return is_blurred and _is_rounding(lenient, numbers.size)


def _is_rounding(differences: Float[np.ndarray, " bucket"], entries: int) -> bool:
    """Whether no sum has moved farther than its entries may, or much farther than the others."""
    distances = abs(differences)
    if_all_are_rounded = np.sqrt(np.ceil(entries / _BUCKETS))
    like_the_others = 1 + _OUTLIER * np.median(distances)
    return bool(distances.max() <= min(if_all_are_rounded, like_the_others))


def _sums(numbers: Numbers, floor: float) -> list[float]:
    if numbers.size <= _BUCKETS:
        return _in_units_of_rounding(numbers, floor).tolist()
    generator = np.random.RandomState(0)  # NumPy promises never to change this stream.
    sums = np.zeros(_BUCKETS)
    for start in range(0, numbers.size, _CHUNK):
        units = _in_units_of_rounding(numbers[start : start + _CHUNK], floor)
        rows = np.pad(units, (0, -units.size % _BUCKETS)).reshape(-1, _BUCKETS)
        uniform = generator.uniform(-0.5, 0.5, rows.shape)
        weights = uniform + np.copysign(0.5, uniform)
        sums += (weights * rows).sum(0)
    return sums.tolist()


def _in_units_of_rounding(numbers: Numbers, floor: float) -> Numbers:
    """A unit is `floor` near zero, and a share of the entry far from it."""
    share = ROUNDING[numbers.dtype.name].of_itself
    knee = max(floor / share, np.finfo(np.float64).tiny)
    with np.errstate(over="ignore", under="ignore"):
        ratios = np.clip(numbers.astype(np.float64) / knee, -_HIGHEST_RATIO, _HIGHEST_RATIO)
        return np.arcsinh(ratios) / share
