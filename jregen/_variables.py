"""Named arrays as the columns of one array, and finding a name among those columns."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Int, PyTree

from jregen._validation import as_numbers, computed, require
from jregen._xla import namespace

Axis = int | tuple[int, ...] | tuple[str, ...]
"""The length of an axis, or its coordinates: whole numbers, or else labels."""


Variables = tuple[tuple[str, tuple[Axis, ...]], ...]
"""The name and axes of each variable, whose entries lie side by side in the columns."""


def name_of(path: jax.tree_util.KeyPath) -> str:
    """The name of the variable at this place in a pytree."""
    return jax.tree_util.keystr(path, simple=True, separator=".")


def variables_of(tree: PyTree, leading: int = 0) -> Variables | None:
    """The variables of a pytree of arrays, after some leading axes. A bare array has none."""
    leaves = jax.tree.leaves_with_path(tree)
    names = [name_of(path) for path, _ in leaves]
    shapes = [np.shape(leaf)[leading:] for _, leaf in leaves]
    return tuple(zip(names, shapes, strict=True)) if any(names) else None


def split_names(values: Any, leading: int = 1) -> tuple[Any, Variables | None]:
    """A DataFrame or a pytree of arrays as one array of columns, after the leading axes."""
    values = computed(values)
    if hasattr(values, "columns") and hasattr(values, "iloc"):
        names = [str(name) for name in values.columns]
        require(len(set(names)) == len(names), f"Two columns have the same name, among {names}.")
        columns = [as_numbers(name, values.iloc[:, place]) for place, name in enumerate(names)]
        return (np.stack(columns, 1), tuple((x, ()) for x in names)) if names else (values, None)
    if isinstance(getattr(values, "name", None), str) and np.ndim(values) == leading:
        return values, ((values.name, ()),)
    if not (isinstance(values, Mapping) or hasattr(values, "_fields") or _is_dataclass(values)):
        return values, None
    values = dict(values) if isinstance(values, Mapping) and not _is_pytree(values) else values
    tree = jax.tree.map_with_path(
        lambda path, x: as_numbers(f"The values of {name_of(path)!r}", x),
        values,
        is_leaf=_is_list_of_numbers,
    )
    leaves, variables = jax.tree.leaves(tree), variables_of(tree, leading)
    require(bool(leaves), "There are no draws: the values hold no array.")
    for (name, _), leaf in zip(variables or (), leaves, strict=True):
        require(
            leaf.ndim >= leading and leaf.shape[:leading] == leaves[0].shape[:leading],
            f"Every variable needs the same {('draws', 'chains and draws')[leading - 1]} on its "
            f"leading axes, but the first has shape {leaves[0].shape} and {name} {leaf.shape}.",
        )
    flat = [x.reshape(*x.shape[:leading], math.prod(x.shape[leading:])) for x in leaves]
    return namespace(flat).concatenate(flat, -1), variables


def _is_pytree(node: Any) -> bool:
    return not jax.tree_util.all_leaves([node])


def _is_dataclass(node: Any) -> bool:
    return dataclasses.is_dataclass(node) and _is_pytree(node)


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(np.isscalar(x) or isinstance(x, list) for x in node[:1])


def axis_of(coordinates: list[Any]) -> Axis:
    """An axis with these coordinates. Those that repeat name nothing."""
    if coordinates == [*range(count := len(coordinates))] or len(set(coordinates)) < count:
        return count
    if all(type(x) in (int, float) and x % 1 == 0 for x in coordinates):
        return tuple(map(int, coordinates))
    # Quotes keep the label "1" apart from the position 1.
    return tuple(repr(x) if x.isdigit() else x for x in map(str, coordinates))


def length_of(axis: Axis) -> int:
    return axis if isinstance(axis, int) else len(axis)


def _entries(axes: tuple[Axis, ...], labelled: bool) -> list[str]:
    def along(axis: Axis) -> Sequence[Any]:
        if isinstance(axis, int):
            return range(axis)
        return axis if labelled or isinstance(axis[0], int) else range(len(axis))

    return [", ".join(map(str, index)) for index in itertools.product(*map(along, axes))]


def column_names(variables: Variables, *, labelled: bool = False) -> tuple[str, ...]:
    """One name for each entry of each variable, such as `theta[0]`, or if `labelled` `b[north]`."""
    return tuple(
        f"{name}[{entry}]" if axes else name
        for name, axes in variables
        for entry in _entries(axes, labelled)
    )


def find_columns(variables: Variables, name: str) -> tuple[Int[np.ndarray, "*shape"], Variables]:
    """The columns of a variable, in its shape; or those of one entry, or of a pytree's branch."""
    shapes = [[length_of(axis) for axis in axes] for _, axes in variables]
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    places = {
        own: np.arange(end - math.prod(shape), end).reshape(shape)
        for (own, _), shape, end in zip(variables, shapes, ends, strict=True)
    }
    if name in places:
        return places[name], ((name, dict(variables)[name]),)
    for labelled in (False, True):
        entries = [own.replace(" ", "") for own in column_names(variables, labelled=labelled)]
        if (entry := str(name).replace(" ", "")) in entries:
            return np.array(entries.index(entry)), ((name, ()),)
    if branch := tuple(own for own in variables if own[0].startswith((f"{name}.", f"{name}["))):
        return np.concatenate([places[own].ravel() for own, _ in branch]), branch
    known = ", ".join(list(places)[:10]) + ", ..." * (len(places) > 10)
    raise KeyError(f"There is no {name!r}. The names are {known}.")
