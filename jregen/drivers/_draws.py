"""A stored path as the user gave it, checked and brought to one form."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jregen._meshes import unsharded
from jregen._validation import as_numbers, is_traced
from jregen._warnings import warn
from jregen._xla import under_transformation, would_narrow
from jregen.checks._input import Bounds, limits
from jregen.methods._method import Methods
from jregen.sums._draws import Draws

_SEVERAL_CHAINS = (
    "Time goes on axis 0 and axis 1 is for columns. For an array of chains by draws, use "
    "jregen.summary(values, weights), or jax.vmap(jregen.estimate) to keep the chains apart."
)
_IF_FITTED = (
    " Only fitted weights may exceed 1. They give no true cycles, and for an estimate they need "
    "bounded=False."
)


def read_path(
    values: Any,
    weights: Any,
    atoms: Any,
    durations: Any,
    *,
    context: Any = None,
    any_width: bool = False,
) -> Draws:
    """Check shapes and types. `context` holds the call's other arguments, which may be traced."""
    given = {"values": values, "weights": weights, "atoms": atoms, "durations": durations}
    arrays = {name: as_numbers(name, x) for name, x in given.items() if x is not None}
    _check_shapes(arrays, any_width)
    atoms = arrays.pop("atoms", None)
    dtype = _working_dtype(arrays)
    if would_narrow(np.float64(0)) and under_transformation((arrays, atoms, context)):
        _warn_of_narrowing(arrays)
        dtype = jax.dtypes.canonicalize_dtype(dtype)
    floats = {name: _as_dtype(x, dtype) for name, x in arrays.items()}
    atoms = None if atoms is None else _indices(atoms)
    # JAX 0.10 gets the extremes of blocks wrong, and so the mean, if time is sharded.
    return unsharded(Draws(floats["values"], floats.get("weights"), atoms, floats.get("durations")))


def check_path(methods: Methods, path: Draws, key: Any) -> None:
    """`check_inputs` for a path that has been read."""
    given = {"weights": path.weights, "atoms": path.atoms, "key": key}
    check_inputs(methods, **{name: x is not None for name, x in given.items()})


def check_inputs(methods: Methods, *, weights: bool, atoms: bool, key: bool) -> None:
    """Refuse a method that needs something which the caller did not pass."""
    for method in methods:
        needs, name = method.needs(), type(method).__name__
        if needs.atom is not None and not weights:
            raise ValueError(
                f"{name} needs weights: each draw's chance of opening a cycle. "
                "With none, use jregen.Auto()."
            )
        if needs.highest_atom > 0 and not atoms:
            raise ValueError(
                f"{name} looks for atom {needs.highest_atom}: pass atoms=, one per draw."
            )
        if needs.coins and not key:
            raise ValueError(
                f"{name} flips coins, so it needs a key: pass key=jax.random.key(seed)."
            )


def find_fault(path: Draws, bounds: Bounds, *, word: str = "row", first: int = 0) -> str:
    """Where the first bad number of a concrete path is, as a sentence; empty if there is none."""
    path = jax.device_get(path)
    tests: list[tuple[str, Any, Any]] = [("value", path.values, np.isfinite)]
    tests += [(limit.name, limit.rows, limit.allows) for limit in limits(path, bounds)]
    for name, column, is_good in tests:
        if not (good := is_good(column)).all():
            place = np.unravel_index(np.argmin(good), good.shape)
            where = f"{word} {first + place[0]}" + (f", column {place[1]}" if place[1:] else "")
            return f"The first is the {name} {column[place]} at {where}, counting from 0."
    return ""


def require_sound(path: Draws, bounds: Bounds, name: str) -> None:
    """Refuse a concrete path with a bad number."""
    if fault := find_fault(path, bounds):
        may_be_fitted = not find_fault(path, bounds._replace(chances=False))
        raise ValueError(
            f"{name} has a number that is not finite or out of range. {fault}"
            + _IF_FITTED * may_be_fitted
        )


def checked(path: Draws, bounded: bool = True) -> Draws:
    """A concrete path in NumPy, once all its numbers are known to be good."""
    require_sound(path, Bounds(chances=bounded), "The path")
    return jax.device_get(path)


def is_on_host(array: Any) -> bool:
    """Whether NumPy can see a concrete array with no copy from another device."""
    return not isinstance(array, jax.Array) or all(x.platform == "cpu" for x in array.devices())


def _check_shapes(arrays: dict[str, Any], any_width: bool) -> None:
    if "values" not in arrays:
        raise ValueError("values must be an array of draws, but is None.")
    shape = arrays["values"].shape
    if len(shape) not in (1, 2):
        hint = _SEVERAL_CHAINS if shape else ""
        raise ValueError(f"values must have shape (n,) or (n, d), not {shape}. {hint}".strip())
    if 0 in shape:
        raise ValueError(f"The path is empty: values have shape {shape}.")
    if len(arrays) == 1 and shape[-1] > shape[0] and not any_width:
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
    stays = is_traced(array) or not (is_on_host(array) or would_narrow(dtype.type(0)))
    return array.astype(dtype) if stays else np.asarray(array, dtype)


def _warn_of_narrowing(arrays: dict[str, Any]) -> None:
    for name, array in arrays.items():
        if isinstance(array, np.ndarray):
            with np.errstate(over="ignore"):
                exact = np.array_equal(array.astype(np.float32), array, equal_nan=True)
            if not exact:
                warn(
                    f"The {name} are rounded from {array.dtype} to float32, because jit and vmap "
                    "work in float32 unless float64 is switched on. Set "
                    'jax.config.update("jax_enable_x64", True).',
                    UserWarning,
                )


def _indices(atoms: Any) -> Int[Array, " n"]:
    """Atoms as int32. One that int32 cannot hold exactly must not wrap into range."""
    traced = is_traced(atoms) or not is_on_host(atoms)
    xp = jnp if traced else np
    atoms = xp.asarray(atoms)
    with np.errstate(invalid="ignore"):
        indices = atoms.astype(np.int32)
    exact = indices == atoms
    if not traced and not exact.all():
        row = np.argmin(exact)
        raise ValueError(f"Atoms must be whole numbers below 2^31, but row {row} has {atoms[row]}.")
    return xp.where(exact, indices, -1)
