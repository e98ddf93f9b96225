"""Telling two traced models apart: by their operations, their numbers and their callbacks."""

import contextlib
import functools
import hashlib
import inspect
import re
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jregen._validation import is_key, is_traced

NO_CALLBACKS = ""

_PLAIN = bool | int | float | complex | str | bytes | np.dtype | slice | types.EllipsisType | None


class _IncomparableError(Exception):
    """A callback uses an object whose state cannot be read, or may change as it runs."""


def hash_arrays(text: str, arrays: Iterable[Any]) -> str:
    """A digest of some text and of the bits of the arrays that are not traced."""
    digest = hashlib.sha256(text.encode())
    for array in (x for x in arrays if not is_traced(x)):
        with contextlib.suppress(AttributeError):
            array = jax.random.key_data(array) if is_key(array) else array
        digest.update(np.asarray(array).tobytes())
    return digest.hexdigest()


def without_addresses(text: str) -> str:
    """A jaxpr's text as every process prints it."""
    return re.sub(r" at 0x[0-9a-f]+", "", text)


def computation_digest(text: str, jaxpr: Any) -> str:
    """Of a jaxpr's text and of its numbers, which the text leaves out or rounds."""
    return hash_arrays(text, constants(jaxpr))


def operations_digest(jaxpr: Any) -> str:
    """The same without names and objects, which two traces of one function need not share."""
    operations = [
        (equation.primitive.name, [x for x in equation.params.values() if _is_whole(x)])
        for equation in _equations(jaxpr)
    ]
    return computation_digest(repr(operations), jaxpr)


def callbacks_in(jaxpr: Any) -> list[Any]:
    """Those that give the computation a value."""
    names = ("pure_callback", "io_callback")
    return [x.params.get("callback") for x in _equations(jaxpr) if x.primitive.name in names]


def spelled_callbacks(jaxpr: Any) -> list[Any] | None:
    """The code of a jaxpr's callbacks and all that it names; `None` if that cannot be had."""
    functions = tuple(getattr(x, "callback_func", object()) for x in callbacks_in(jaxpr))
    try:
        return _spelled(functions, ())
    except (_IncomparableError, ValueError):  # The latter is for a closure's unset variable.
        return None


def callbacks_digest(spelled: list[Any] | None) -> str | None:
    """Of callbacks that could be spelled."""
    if spelled is None:
        return None
    return hash_arrays(_as_text(spelled), []) if spelled else NO_CALLBACKS


def _jaxprs(node: Any) -> Iterator[Any]:
    """The jaxprs in a parameter of an equation."""
    if isinstance(node, tuple | list):
        for part in node:
            yield from _jaxprs(part)
    elif hasattr(node, "eqns"):
        yield node


def _equations(node: Any) -> Iterator[Any]:
    for jaxpr in _jaxprs(node):
        for equation in jaxpr.eqns:
            yield equation
            yield from _equations(list(equation.params.values()))


def constants(node: Any) -> Iterator[Any]:
    """Those of a jaxpr, and of every jaxpr inside it."""
    for jaxpr in _jaxprs(node):
        yield from getattr(jaxpr, "consts", ())
        for equation in jaxpr.eqns:
            yield from (x.val for x in equation.invars if hasattr(x, "val"))
            yield from constants(list(equation.params.values()))


def constant_results(node: Any) -> Iterator[Any]:
    """The literals that those jaxprs return, such as the value of one branch of a `cond`."""
    for jaxpr in _jaxprs(node):
        yield from (x.val for x in getattr(jaxpr, "jaxpr", jaxpr).outvars if hasattr(x, "val"))
        for equation in jaxpr.eqns:
            yield from constant_results(list(equation.params.values()))


def _is_whole(parameter: Any) -> bool:
    if type(parameter) is tuple:
        return all(map(_is_whole, parameter))
    return isinstance(parameter, int | np.integer)


def _as_text(spelled: Any) -> str:
    def plain(leaf: Any) -> Any:
        is_array = not isinstance(leaf, _PLAIN)
        return hash_arrays(f"{leaf.dtype}{leaf.shape}", [leaf]) if is_array else leaf

    return repr(jax.tree.map(plain, spelled))


def _spelled(thing: Any, callers: tuple) -> Any:
    """A value as plain data and arrays. Code from an installed library is known by its name."""
    if isinstance(thing, _PLAIN):
        return thing
    if isinstance(thing, np.ndarray | np.generic | jax.Array) and thing.dtype != object:
        return thing
    if isinstance(thing, tuple):
        return [_spelled(part, callers) for part in thing]
    if isinstance(thing, frozenset):
        return sorted(_as_text(_spelled(part, callers)) for part in thing)
    if isinstance(thing, functools.partial):
        return _spelled((thing.func, thing.args, tuple(thing.keywords.items())), callers)
    if inspect.iscode(thing):
        return _spelled((thing.co_code, thing.co_consts, thing.co_names), callers)
    if inspect.isfunction(thing):
        return thing.__name__ if thing in callers else _spelled(_parts(thing), (*callers, thing))
    if isinstance(thing, np.ufunc) or _is_installed(thing):
        return thing.__name__
    raise _IncomparableError


def _parts(function: types.FunctionType) -> tuple:
    code, closure = function.__code__, tuple(x.cell_contents for x in function.__closure__ or ())
    if _is_in_a_library(code.co_filename):
        return function.__qualname__, closure
    named = tuple(function.__globals__[x] for x in _names(code) if x in function.__globals__)
    return code, closure, named, function.__defaults__, *(function.__kwdefaults__ or {}).items()


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _names(inner)


def _is_installed(thing: Any) -> bool:
    """Whether it is a module or a class of a library, or a compiled function of such a module."""
    if inspect.isclass(thing):
        thing = sys.modules.get(thing.__module__)
    elif inspect.isbuiltin(thing):
        thing = thing.__self__
    if not inspect.ismodule(thing):
        return False
    file = getattr(thing, "__file__", None) or ""
    return thing.__name__ in sys.stdlib_module_names or _is_in_a_library(file)


def _is_in_a_library(file: str) -> bool:
    return file.startswith(tuple(sysconfig.get_path(x) for x in ("stdlib", "purelib", "platlib")))


def fingerprint(tree: PyTree) -> Float[np.ndarray, " n"]:
    """Weighted sums of the numbers in a pytree, which unlike a digest survive an upgrade."""
    sums = []
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, int | float) or (hasattr(leaf, "dtype") and not is_key(leaf)):
            numbers = np.asarray(leaf, np.float64).ravel()
            finite = numbers[np.isfinite(numbers)]
            ramp = np.linspace(1, 2, finite.size)
            sums += [finite.size, np.maximum(finite, 0) @ ramp, np.minimum(finite, 0) @ ramp]
    return np.array(sums)


def are_alike(saved: Float[np.ndarray, " n"], own: Float[np.ndarray, " n"], share: float) -> bool:
    """Whether two fingerprints agree to this share of each array's size."""
    if saved.shape != own.shape:
        return False
    (saved_counts, *saved_sums), (counts, *sums) = (x.reshape(-1, 3).T for x in (saved, own))
    # Rounding can give a zero either sign, so neither sum is judged by its own size.
    allowed = np.nan_to_num(share * np.abs(sums).sum(0), posinf=0)
    return np.array_equal(saved_counts, counts) and np.allclose(saved_sums, sums, 0, allowed)
