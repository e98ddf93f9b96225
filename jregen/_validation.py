"""Checks of arguments that may or may not be traced."""

import contextlib
import numbers
import traceback
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, PyTree

TRACER_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is under a JAX transformation, and so has no value yet."""
    kinds = set(map(type, jax.tree_util.tree_leaves(tree))) - {np.ndarray}
    return bool(kinds) and any(issubclass(kind, jax.core.Tracer) for kind in kinds)


def is_key(leaf: Any) -> bool:
    """Whether an array holds JAX's typed random keys."""
    return jax.numpy.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def require(condition: Bool[ArrayLike, "..."], message: str) -> None:
    """Raise `ValueError` if `condition` is known to fail; a traced one is left to a status."""
    if condition is not True and not is_traced(condition) and not np.all(condition):
        raise ValueError(message)


def require_function(**functions: Any) -> None:
    """Refuse arguments that cannot be called."""
    for name, function in functions.items():
        if not callable(function):
            raise ValueError(f"{name} must be a function, but is {function!r}.")


def require_function_or_none(**functions: Any) -> None:
    """The same, for arguments that may be left out."""
    require_function(**{name: given for name, given in functions.items() if given is not None})


@contextlib.contextmanager
def explaining_tracer_errors() -> Iterator[None]:
    """Say what to write instead, where a user's function asks for the value of a traced array."""
    try:
        yield
    except TRACER_ERRORS as error:
        if isinstance(error, jax.errors.TracerBoolConversionError):
            mistake = "has a Python `if`, `while`, `and`, `or`, `max` or `min` on"
            remedy = "jnp.where(condition, a, b), &, |, jnp.maximum or jax.lax.while_loop"
        elif isinstance(error, jax.errors.TracerArrayConversionError):
            mistake = "calls NumPy or SciPy on, or indexes a NumPy array with,"
            remedy = "jax.numpy and jax.scipy, and jnp.asarray(table)[index]"
        else:
            mistake = "uses math, float, int, range, a list's index or a shape that depends on"
            remedy = "jax.numpy, arrays of a fixed shape, and jax.lax.fori_loop"
        raise ValueError(
            f"The model {mistake} the state or a random number. JAX traces the code once, before "
            f"these have values. Use {remedy}.{_users_line(error)}"
        ) from error


def _users_line(error: Exception) -> str:
    """The innermost line of an error that lies outside the libraries."""
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in ("jax", "numpy", "scipy", "equinox", "jregen", "contextlib"):
            return f" It is in {frame.f_code.co_name}, at {frame.f_code.co_filename}:{line}."
    return ""


def parameter(name: str, value: Any) -> Any:
    """A real parameter as an array leaf, so that a sweep over it compiles once.

    Concrete values stay in NumPy float64 and take the caller's precision when they are used.
    """
    if is_traced(value):
        return jax.numpy.asarray(value, dtype=float)
    try:
        if value is None:
            raise TypeError
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number, but is {value!r}.") from None


def whole_number(name: str, value: Any, *, least: int = 0) -> int:
    """`value` as a Python integer of at least `least`. A float such as 1e6 is accepted."""
    if is_traced(value):
        raise ValueError(f"{name} must be a Python integer, not a traced value; make it static.")
    number = value.item() if getattr(value, "shape", None) == () else value
    is_whole = isinstance(number, numbers.Integral) or (
        isinstance(number, float) and number.is_integer()
    )
    if isinstance(number, bool) or not is_whole or number < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    return int(number)


def truth_value(name: str, value: Any) -> bool:
    """`value`, which must be True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, but is {value!r}.")
    return bool(value)


def index_array(name: str, value: Any) -> Any:
    """An index as an array, so that changing it compiles nothing. It may be traced."""
    return value if is_traced(value) else np.asarray(whole_number(name, value), np.uint32)


def computed(data: Any) -> Any:
    """Each lazy frame of polars as a frame, and each tensor of torch as NumPy's numbers."""
    if isinstance(data, list) and not all(map(np.isscalar, data[:1])):
        return [computed(item) for item in data]
    if type(data).__name__ == "LazyFrame":
        return data.collect()
    if hasattr(type(data), "requires_grad"):
        tensor = data.detach().cpu()
        return (tensor.float() if "bfloat16" in str(tensor.dtype) else tensor).numpy()[()]
    return data


def as_numbers(name: str, data: Any) -> Any:
    """`data` as an array of real numbers, in NumPy unless it is JAX's."""
    data = computed(data)
    if isinstance(data, jax.Array) or is_traced(data):
        array: Any = jax.numpy.asarray(data)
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
                "For chains of different lengths, use jregen.summary or jregen.pool."
            ) from None
    if not (array.dtype.kind in "biu" or jax.numpy.issubdtype(array.dtype, jax.numpy.floating)):
        raise ValueError(f"{name} must be real numbers, but have type {array.dtype}.")
    return array
