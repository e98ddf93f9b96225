"""State labels, and the arguments that are given in terms of them."""

import dataclasses
import functools
import numbers
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float


@dataclasses.dataclass(frozen=True)
class States:
    """The labels of a chain in matrix order. A label is never read as an index."""

    labels: tuple[Hashable, ...]

    @classmethod
    def of(cls, labels: Iterable | None, size: int) -> "States":
        """Checked labels; the default is 0 to `size - 1`."""
        try:
            plain = tuple(range(size) if labels is None else map(_plain, labels))
            repeated = [label for label, count in Counter(plain).items() if count > 1]
        except TypeError:
            raise ValueError("labels must be a sequence of strings, numbers or tuples.") from None
        if len(plain) != size:
            raise ValueError(f"There are {len(plain)} labels for {size} states; give one each.")
        if repeated:
            raise ValueError(f"The label {repeated[0]!r} is used twice; labels must differ.")
        return cls(plain)

    @functools.cached_property
    def _indices(self) -> dict[Hashable, int]:
        return {label: index for index, label in enumerate(self.labels)}

    def __contains__(self, label: Any) -> bool:
        try:
            return _plain(label) in self._indices
        except TypeError:
            return False

    def index(self, label: Any) -> int:
        """The row of a state."""
        if label not in self:
            raise ValueError(
                f"There is no state labelled {label!r}. The labels are {abridged(self.labels)}."
            )
        return self._indices[_plain(label)]

    def mask(self, labels: Any) -> Bool[np.ndarray, " n"]:
        """The set named by one label or by a collection of them."""
        single = labels in self or isinstance(labels, str) or not np.iterable(labels)
        chosen = [_plain(label) for label in ([labels] if single else labels)]
        if not chosen:
            raise ValueError("The set of states is empty; name at least one.")
        # True equals 1, so a mask would otherwise pass for the states 0 and 1.
        if any(isinstance(x, bool) for x in chosen) and not isinstance(self.labels[0], bool):
            raise ValueError("Name the states by their labels, not by a mask of booleans.")
        mask = np.zeros(len(self.labels), dtype=bool)
        mask[[self.index(label) for label in chosen]] = True
        return mask

    def values(self, f: Any, name: str = "f", *, columns: bool = False) -> Float[np.ndarray, "..."]:
        """One finite number for each state, or one row of them if `columns` allows it."""
        size = len(self.labels)
        listed = self._in_order(f, name)
        try:
            if np.iscomplexobj(listed):
                raise TypeError
            values = np.array(listed, dtype=np.float64)
        except (TypeError, ValueError):
            raise ValueError(f"{name} must give a real number for each state.") from None
        if values.shape[:1] != (size,) or values.ndim > 1 + columns:
            raise ValueError(
                f"{name} must have one value for each of the {size} states, "
                f"but its shape is {values.shape}."
            )
        if not np.isfinite(values).all():
            label = self.labels[np.argwhere(~np.isfinite(values))[0, 0]]
            raise ValueError(f"{name} must be finite, but is not at state {label!r}.")
        return values

    def law(self, given: Any, name: str) -> Float[np.ndarray, " n"]:
        """A probability vector. States that a mapping leaves out have chance 0."""
        if given is None or np.isscalar(given):
            raise ValueError(
                f"{name} must be a law, with one chance for each state: not {given!r}."
            )
        if isinstance(given, Mapping):
            given = dict.fromkeys(self.labels, 0.0) | dict(given)
        law = self.values(given, name)
        if (law < 0).any():
            raise ValueError(f"{name} is negative at state {self.labels[law.argmin()]!r}.")
        if abs(law.sum() - 1) > 1e-5:
            raise ValueError(f"{name} sums to {law.sum():.6g}, not 1. Divide it by its sum.")
        return law / law.sum()

    def _in_order(self, f: Any, name: str) -> Any:
        if f is None:
            numeric = all(isinstance(label, numbers.Real) for label in self.labels)
            return self.labels if numeric else range(len(self.labels))
        if hasattr(f, "to_dict") and set(f.keys()) == set(self.labels):
            f = f.to_dict()
        if isinstance(f, Mapping):
            by_index = {self.index(label): value for label, value in f.items()}
            missing = [label for i, label in enumerate(self.labels) if i not in by_index]
            if missing:
                raise ValueError(f"{name} has no value for {abridged(missing)}; give every state.")
            return [by_index[index] for index in range(len(self.labels))]
        return [f(label) for label in self.labels] if callable(f) else f


def abridged(labels: Sequence, most: int = 12) -> str:
    """A list of labels for a message."""
    shown = ", ".join(map(repr, labels[:most]))
    return shown if len(labels) <= most else f"{shown} and {len(labels) - most:,} more"


def _plain(label: Any) -> Any:
    return label.item() if getattr(label, "shape", None) == () else label
