"""A model as any machine sees it: its structure exactly, and its constants to within rounding."""

import re
from typing import Any, TypedDict

import jax
import numpy as np
from jaxtyping import PyTree

from jregen._validation import is_key
from jregen.checkpoint._digests import (
    callbacks_in,
    constant_results,
    constants,
    hash_arrays,
    spelled_callbacks,
    without_addresses,
)
from jregen.checkpoint._sketches import ROUNDING, Numbers, Sketch, agree, sketch
from jregen.random._quantiles import shapes_behind

_REAL_LITERAL = r"(?<![\w.])-?\d[\d.e+-]*(?=:f(32|64)\[)"
_COMPLEX_LITERAL = r"(?<![\w.])\(?[-\d][\d.e+-]*j\)?(?=:c(64|128)\[)"
_TOKEN = r"\w+|[^\w\s;]"  # Lines break, at a space or a semicolon, where long literals fill them.


class StoredSpecification(TypedDict):
    """A specification in a header."""

    structure: str  # the digest of all but the finite floats
    constants: list[Sketch]


class Specification:
    """Of a pytree of arrays and plain values."""

    def __init__(self, tree: PyTree) -> None:
        leaves, structure = jax.tree.flatten(tree)
        exact = [str(structure)]
        self._constants: list[Numbers] = []
        for leaf in leaves:
            text, numbers = _split(leaf)
            exact.append(text)
            if numbers.size:
                self._constants.append(numbers)
        self.stored = StoredSpecification(
            structure=hash_arrays(repr(exact), []), constants=list(map(sketch, self._constants))
        )

    def matches(self, saved: StoredSpecification | None) -> bool:
        """Whether the saved one differs by rounding alone."""
        if saved is None or saved["structure"] != self.stored["structure"]:
            return False
        return all(map(agree, saved["constants"], self.stored["constants"], self._constants))


def computation_specification(jaxpr: Any, parameters: list[Any]) -> Specification:
    """Of a traced model, with the arrays that it is called on."""
    text = str(jaxpr)
    if spelled_callbacks(jaxpr) is not None:  # They have their own, and may print their numbers.
        for callback in callbacks_in(jaxpr):
            text = text.replace(str(callback), "")
    text = re.sub(f"{_REAL_LITERAL}|{_COMPLEX_LITERAL}", "#", without_addresses(text))
    tokens = " ".join(re.findall(_TOKEN, text))
    numbers = [_untabulated(x) for x in (*constants(jaxpr), *constant_results(jaxpr))]
    return Specification([tokens, numbers, parameters])


def _untabulated(constant: Any) -> Any:
    """A table of quantiles is known by its laws, since its highest terms are mostly rounding."""
    shapes = shapes_behind(constant)
    return constant if shapes is None else {"table_of": shapes}


def _split(leaf: Any) -> tuple[str, Numbers]:
    """What must be equal, and the numbers that may be rounded."""
    nothing = np.zeros(0)
    if not (isinstance(leaf, float | complex) or hasattr(leaf, "dtype")):
        return repr(leaf), nothing
    if hasattr(leaf, "dtype") and is_key(leaf):
        return hash_arrays(str(leaf.dtype), [leaf]), nothing
    array = np.asarray(leaf, getattr(leaf, "dtype", None))  # A literal is a float with a dtype.
    kind, numbers = f"{array.dtype}{array.shape}", array.ravel()
    if np.iscomplexobj(numbers):
        numbers = np.concatenate([numbers.real, numbers.imag])
    if numbers.dtype.name not in ROUNDING:
        return hash_arrays(kind, [numbers]), nothing
    not_finite = np.isnan(numbers), np.isposinf(numbers), np.isneginf(numbers)
    return hash_arrays(kind, not_finite), np.nan_to_num(numbers, posinf=0, neginf=0)
