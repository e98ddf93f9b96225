"""Reading a transition or generator matrix, and refusing a bad one."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Float

from jregen._validation import is_traced
from jregen.finite._states import States

MAX_STATES = 4000
"""The most states that a finite chain may have: its analysis holds several dense matrices."""

Matrix = Float[np.ndarray, "n n"]
Vector = Float[np.ndarray, " n"]

_PRINT_ROUNDING = 0.03 + 1e-9
_TRANSPOSE = "Transpose it: entry (x, y) must belong to the move from x to y."


def check_size(states: int) -> None:
    """Refuse a chain that is too large, before anything of its size is allocated."""
    if states > MAX_STATES:
        raise ValueError(
            f"The chain has {states:,} states, but exact analysis holds at most {MAX_STATES:,}. "
            "Merge or truncate states, or simulate it as a jregen.Chain."
        )


def transition_matrix(given: Any, labels: Sequence | None) -> tuple[Matrix, States]:
    """A float64 copy whose rows sum to 1, and its states."""
    matrix, states, rounding = _square(given, labels)
    sums = matrix.sum(axis=1)
    if (matrix < 0).any():
        is_generator = (np.abs(sums) <= _PRINT_ROUNDING * np.abs(matrix.diagonal())).all()
        hint = "Its rows sum to 0: for a generator, use ContinuousChain." if is_generator else ""
        _refuse_entry(matrix, matrix < 0, states, f"chances cannot be negative. {hint}".strip())
    off, columns_off = np.abs(sums - 1), np.abs(matrix.sum(axis=0) - 1)
    worst = int(off.argmax())
    fault = f"Row {states.labels[worst]!r} sums to {sums[worst]:.12g}, not 1"
    if _is_transposed(off.max(), columns_off.max(), rounding):
        raise ValueError(f"{fault}, but the columns sum to 1. {_TRANSPOSE}")
    if off.max() > _PRINT_ROUNDING:
        remedy = "Correct it; if the entries are counts or percentages, divide each row by its sum."
        if sums[worst] == 0:
            remedy = "Give an absorbing state a 1 on the diagonal."
        raise ValueError(f"{fault}. {remedy}")
    if off.max() > rounding:
        _warn(f"{fault}. Rows were rescaled to sum to 1; they were off by up to {off.max():.3g}.")
    return matrix / sums[:, None], states


def jump_rates(given: Any, labels: Sequence | None) -> tuple[Matrix, States]:
    """The entries of a generator, with zeros on the diagonal, and its states."""
    generator, states, rounding = _square(given, labels)
    rates = generator - np.diag(generator.diagonal())
    if (rates < 0).any():
        _refuse_entry(rates, rates < 0, states, "a rate off the diagonal cannot be negative.")
    off, sums = _imbalance(generator), generator.sum(axis=1)
    worst = int(off.argmax())
    fault = f"Row {states.labels[worst]!r} sums to {sums[worst]:.6g}, not 0"
    if _is_transposed(off.max(), _imbalance(generator.T).max(), rounding):
        raise ValueError(f"{fault}, but the columns sum to 0. {_TRANSPOSE}")
    if off.max() > _PRINT_ROUNDING:
        remedy = "Each diagonal entry must be minus the sum of the other rates in its row."
        if (generator >= 0).all() and np.abs(sums - 1).max() <= _PRINT_ROUNDING:
            remedy = "For a transition matrix, use FiniteChain."
        raise ValueError(f"{fault}. {remedy}")
    if off.max() > rounding:
        _warn(
            f"{fault}. The diagonal was recomputed from the other rates; "
            f"it was off by up to {100 * off.max():.3g}%."
        )
    return rates, states


def _square(given: Any, labels: Sequence | None) -> tuple[Matrix, States, float]:
    """A finite square matrix, its states, and the error in a sum that its dtype explains."""
    if is_traced(given):
        raise ValueError("The matrix is traced. Build the chain outside jit and vmap.")
    _check_shape(given)
    if hasattr(given, "columns") and hasattr(given, "index"):
        if set(given.columns) == set(given.index) and given.index.is_unique:
            given = given[list(given.index)]
        labels = list(given.index) if labels is None else labels
    raw = given.toarray() if scipy.sparse.issparse(given) else np.asarray(given)
    try:
        if np.iscomplexobj(raw):
            raise TypeError("it is complex")
        matrix = np.array(raw, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"The matrix must hold real numbers: {error}.") from None
    _check_shape(matrix)
    states = States.of(labels, len(matrix))
    if not np.isfinite(matrix).all():
        _refuse_entry(matrix, ~np.isfinite(matrix), states, "every entry must be finite.")
    rounding = 2e-6 if raw.dtype == np.float32 else 1e-10
    # An entry that was computed as 1 less the rest may fall just below 0.
    matrix[(matrix < 0) & (-matrix <= rounding * np.abs(matrix).sum(axis=1, keepdims=True))] = 0
    return matrix, states, rounding


def _check_shape(given: Any) -> None:
    if isinstance(given, list | tuple) and given:
        check_size(len(given))
        for index, row in enumerate(given):
            if not hasattr(row, "__len__") or np.shape(row) != (len(given),):
                raise ValueError(
                    f"The matrix must be square, but the row at index {index} has "
                    f"{np.size(row)} entries where there are {len(given)} rows."
                )
        return
    shape = np.shape(given)
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(
            f"The matrix must be square, with one row and one column for each state, "
            f"but its shape is {shape}."
        )
    check_size(shape[0])


def _imbalance(generator: Matrix) -> Vector:
    """Each row's sum as a share of its rate, so that the unit of time does not matter."""
    rate = np.maximum(generator.clip(min=0).sum(axis=1), np.abs(generator.diagonal()))
    return np.abs(generator.sum(axis=1)) / np.where(rate > 0, rate, 1)


def _is_transposed(rows_off: float, columns_off: float, rounding: float) -> bool:
    # Exact columns beside inexact rows are a transposed matrix, however near the rows come.
    return columns_off <= rounding < rows_off / 100 or columns_off <= _PRINT_ROUNDING < rows_off


def _refuse_entry(matrix: Matrix, bad: np.ndarray, states: States, reason: str) -> None:
    row, column = np.argwhere(bad)[0]
    raise ValueError(
        f"Row {states.labels[row]!r} has {matrix[row, column]:.6g} in column "
        f"{states.labels[column]!r}, but {reason}"
    )


def _warn(message: str) -> None:
    # Six frames up is the caller of the constructor, past Equinox's metaclass.
    warnings.warn(message, UserWarning, stacklevel=6)
