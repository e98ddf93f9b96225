"""A stored path as the user gave it, checked and brought to one form."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jregen._checks import is_traced
from jregen._compile import under_transformation, would_narrow
from jregen.results.report import warn

_SEVERAL_CHAINS = (
    "Time goes on axis 0 and axis 1 is for columns. For an array of chains by draws, use "
    "jax.vmap(jregen.estimate)(values, weights).pool(), or jregen.pool on a list of estimates."
)


class Columns(NamedTuple):
    """One path, with all its floats in one dtype."""

    values: Float[Array, "n *column"]
    weights: Float[Array, " n"]
    atoms: Int[Array, " n"] | None
    durations: Float[Array, " n"] | None

    def rows(self, since: int, until: int) -> "Columns":
        """A stretch of the path. A concrete one is a NumPy view."""
        return jax.tree.map(lambda x: (x if is_traced(x) else np.asarray(x))[since:until], self)


def read_columns(
    values: Any, weights: Any, atoms: Any, durations: Any, *, context: Any = None
) -> Columns:
    """Check shapes and types. `context` holds the call's other arguments, which may be traced."""
    given = {"values": values, "weights": weights, "atoms": atoms, "durations": durations}
    arrays = {name: _numbers(name, x) for name, x in given.items() if x is not None}
    _check_shapes(arrays)
    atoms = arrays.pop("atoms", None)
    dtype = _working_dtype(arrays)
    if under_transformation((arrays, atoms, context)):
        _warn_of_narrowing(arrays)
        dtype = jax.dtypes.canonicalize_dtype(dtype)
    arrays.setdefault("weights", np.zeros(len(arrays["values"]), dtype))
    floats = {name: _as_dtype(x, dtype) for name, x in arrays.items()}
    atoms = None if atoms is None else _indices(atoms)
    return Columns(floats["values"], floats["weights"], atoms, floats.get("durations"))


def find_fault(path: Columns, atoms: int | None, *, word: str = "row", first: int = 0) -> str:
    """Where the first bad number of a concrete path is, as a sentence; empty if there is none."""
    path = jax.device_get(path)
    tests: dict[str, tuple[Any, Any]] = {
        "value": (path.values, np.isfinite),
        "weight": (path.weights, lambda w: (w >= 0) & (w <= 1)),
        "atom": (path.atoms, lambda atom: (atom >= 0) & (atom < (atoms or np.inf))),
        "duration": (path.durations, lambda duration: (duration >= 0) & (duration < np.inf)),
    }
    for name, (column, is_good) in tests.items():
        if column is not None and not (good := is_good(column)).all():
            place = np.unravel_index(np.argmin(good), good.shape)
            where = f"{word} {first + place[0]}" + (f", column {place[1]}" if place[1:] else "")
            return f"The first is the {name} {column[place]} at {where}, counting from 0."
    return ""


def checked(path: Columns, atoms: int | None = None) -> Columns:
    """A concrete path in NumPy, once all its numbers are known to be good."""
    if fault := find_fault(path, atoms):
        raise ValueError(f"The path has a number that is not finite or out of range. {fault}")
    return jax.device_get(path)


def _numbers(name: str, data: Any) -> Any:
    if isinstance(data, jax.Array) or is_traced(data):
        array: Any = jnp.asarray(data)
    else:
        try:
            array = (
                np.ma.filled(data.astype(float), np.nan) if np.ma.isMA(data) else np.asarray(data)
            )
            if array.dtype == object:
                array = array.astype(np.float64)
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} must be a rectangular array of real numbers, with none missing. "
                "For chains of different lengths, estimate each and use jregen.pool."
            ) from None
    if not (array.dtype.kind in "biu" or jnp.issubdtype(array.dtype, jnp.floating)):
        raise ValueError(f"{name} must be real numbers, but have type {array.dtype}.")
    return array


def _check_shapes(arrays: dict[str, Any]) -> None:
    if "values" not in arrays:
        raise ValueError("values must be an array of draws, but is None.")
    shape = arrays["values"].shape
    if len(shape) not in (1, 2):
        hint = _SEVERAL_CHAINS if shape else ""
        raise ValueError(f"values must have shape (n,) or (n, d), not {shape}. {hint}".strip())
    if 0 in shape:
        raise ValueError(f"The path is empty: values have shape {shape}.")
    if len(arrays) == 1 and shape[-1] > shape[0]:
        raise ValueError(f"values have more columns than draws: {shape}. {_SEVERAL_CHAINS}")
    for name, array in arrays.items():
        if name != "values" and array.shape != shape[:1]:
            hint = _SEVERAL_CHAINS if max(len(shape), array.ndim) > 1 else ""
            raise ValueError(
                f"Mismatched lengths: values have shape {shape}, so {name} must have shape "
                f"{shape[:1]}, one for the move into each draw, not {array.shape}. {hint}".strip()
            )


def _working_dtype(arrays: dict[str, Any]) -> np.dtype:
    """The widest float among the inputs. Integer values count as the widest that their kind has."""
    values = arrays["values"]
    sizes = [x.dtype.itemsize for x in arrays.values() if jnp.issubdtype(x.dtype, jnp.floating)]
    if not jnp.issubdtype(values.dtype, jnp.floating):
        sizes.append(8 if isinstance(values, np.ndarray) else jnp.result_type(float).itemsize)
    return np.dtype(np.float64 if max(sizes) > 4 else np.float32)


def _as_dtype(array: Any, dtype: np.dtype) -> Any:
    if array.dtype == dtype:
        return array
    return array.astype(dtype) if is_traced(array) else np.asarray(array, dtype)


def _warn_of_narrowing(arrays: dict[str, Any]) -> None:
    for name, array in arrays.items():
        if isinstance(array, np.ndarray) and would_narrow(np.float64(0)):
            with np.errstate(over="ignore"):
                exact = np.array_equal(array.astype(np.float32), array, equal_nan=True)
            if not exact:
                warn(
                    f"The {name} are rounded from {array.dtype} to float32, because a JAX "
                    'transformation cannot widen. Set jax.config.update("jax_enable_x64", True).',
                    UserWarning,
                )


def _indices(atoms: Any) -> Int[Array, " n"]:
    """Atoms as int32. One that int32 cannot hold exactly must not wrap into range."""
    traced = is_traced(atoms)
    xp = jnp if traced else np
    atoms = xp.asarray(atoms)
    with np.errstate(invalid="ignore"):
        indices = atoms.astype(np.int32)
    exact = indices == atoms
    if not traced and not exact.all():
        row = np.argmin(exact)
        raise ValueError(f"Atoms must be whole numbers below 2^31, but row {row} has {atoms[row]}.")
    return xp.where(exact, indices, -1)
