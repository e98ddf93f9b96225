"""Knowing a model that has no code of the user's by its names and parameters, with no trace."""

import dataclasses
import inspect
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

_PARAMETER = bool | int | float | str | np.ndarray | np.generic | jax.Array | None


class _UsersCodeError(Exception):
    """A part of a model is not the package's."""


def built_in_parts(model: PyTree) -> list[Any] | None:
    """Its classes, functions and parameters as nested lists; `None` if it has a user's code."""
    try:
        return [_parts(model)]
    except _UsersCodeError:
        return None


def _parts(node: Any) -> Any:
    if isinstance(node, _PARAMETER):
        return node
    if type(node) in (tuple, list):
        return [_parts(child) for child in node]
    if isinstance(node, jax.tree_util.Partial):
        return _parts((node.func, node.args, sorted(node.keywords.items())))
    if isinstance(node, eqx.Module) and _is_ours(type(node).__module__):
        fields = filter(_is_a_parameter, dataclasses.fields(node))
        return [type(node).__name__, *(_parts(getattr(node, field.name)) for field in fields)]
    if inspect.isfunction(node) and _is_ours(node.__globals__.get("__name__", "")):
        is_known_by_name = node.__globals__.get(node.__name__) is node  # unlike a closure
        if is_known_by_name:
            return node.__name__
    raise _UsersCodeError


def _is_ours(module: str) -> bool:
    return module.startswith("jregen.")


def _is_a_parameter(field: dataclasses.Field) -> bool:
    """Private static fields hold labels and messages, which no step reads."""
    return not (field.name.startswith("_") and field.metadata.get("static"))
