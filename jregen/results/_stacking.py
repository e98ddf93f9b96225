"""Gathering separate estimates on one axis, to pool them."""

import dataclasses
import itertools
from collections.abc import Iterable
from typing import Any

import jax

from jregen._meshes import in_callers_mesh
from jregen._method_names import METHODS
from jregen._validation import require
from jregen._variables import Axis, Variables, column_names, length_of
from jregen._xla import namespace
from jregen.results._estimate import Estimate
from jregen.results._pooling import as_pools
from jregen.results._statistics import Estimator

DIFFERENT_FITS = (
    "These chains cannot be pooled: their atoms are not the cells of one and the same fit. Use one "
    "fitted chain for all the runs, or give weights.from_states all the chains at once, as a list."
)


@in_callers_mesh
def pool(estimates: Iterable[Estimate]) -> Estimate:
    """Combine estimates from independent chains, of any lengths, into one.

    The chains' sums are added and centred at the grand mean, so the result is not an average of
    their σ². The pool is checked for chains that disagree, drift, freeze or share their random
    numbers, and for start-up bias. An estimate with a leading axis of chains contributes all of
    them. Estimates whose columns have different names are refused.
    """
    parts = [estimates] if isinstance(estimates, Estimate) else list(estimates)
    if not parts or not all(isinstance(part, Estimate) for part in parts):
        raise ValueError("pool needs a list of one or more Estimate objects.")
    for part in parts:
        part._require_one_series("pool")
    return stack(parts).pool()


def stack(parts: list[Estimate]) -> Estimate:
    """The chains of all the estimates, on one leading axis."""
    parts = [part for part in parts if part.status.size]
    require(bool(parts), "There are no chains to pool: every estimate is empty.")
    require(len({part._fit for part in parts}) == 1, DIFFERENT_FITS)
    xp = namespace(parts)
    shared = {
        "_variables": _common_variables([part._variables for part in parts]),
        "_are_shares": all(part._are_shares for part in parts),
        "notes": tuple(dict.fromkeys(note for part in parts for note in part.notes)),
    }

    method = _common_method([part._statistics.method for part in parts])
    has_pools = any(part._statistics.pool is not None for part in parts)

    def flatten(part: Estimate) -> Estimate:
        rank = part._batch_rank
        part = jax.tree.map(lambda leaf: xp.asarray(leaf).reshape(-1, *leaf.shape[rank:]), part)
        own = part._statistics
        own = as_pools(own) if has_pools and own.pool is None else own
        own = dataclasses.replace(own, method=method or own.method)
        return dataclasses.replace(part, **shared, _statistics=own)  # type: ignore[arg-type]

    def layout(part: Estimate) -> Any:
        return jax.tree.structure(part), [leaf.shape[1:] for leaf in jax.tree.leaves(part)]

    parts = [flatten(part) for part in parts]
    for index, part in enumerate(parts):
        require(
            layout(part) == layout(parts[0]),
            f"Estimates 0 and {index} cannot be pooled: they need the same columns, and methods "
            "of the same kind, with the same atoms, lag, covariance and bounded settings.",
        )
    return jax.tree.map(lambda *leaves: xp.concatenate(leaves), *parts)


def _common_variables(each: list[Variables | None]) -> Variables | None:
    """The names of a pool's columns. An estimate with no names takes those of the others."""
    named = list(dict.fromkeys(filter(None, each)))
    for one, other in itertools.combinations(named, 2):
        names, others = column_names(one, labelled=True), column_names(other, labelled=True)
        if names == others or _differ_only_in_coordinates(one, other):
            continue
        require(
            set(names) != set(others),
            "These estimates have the same names in different orders, so they cannot be pooled.",
        )
        first, second = next(x for x in itertools.zip_longest(names, others) if x[0] != x[1])
        raise ValueError(
            f"These estimates are of different quantities, so they cannot be pooled: one has "
            f"{first!r} where another has {second!r}. Select a name that they share, as "
            "result[name]. If they are the same quantity, give its draws one name, or none."
        )
    return named[0] if named else None


def _differ_only_in_coordinates(one: Variables, other: Variables) -> bool:
    """Whether the axes agree wherever both have coordinates, and else in their lengths."""

    def agree(first: Axis, second: Axis) -> bool:
        if isinstance(first, int) == isinstance(second, int):
            return first == second
        return length_of(first) == length_of(second)

    def outline(variables: Variables) -> list[tuple[str, int]]:
        return [(name, len(axes)) for name, axes in variables]

    axes = ([axis for _, own in variables for axis in own] for variables in (one, other))
    return outline(one) == outline(other) and all(map(agree, *axes))


def _common_method(methods: list[Estimator]) -> Estimator | None:
    """The method that judges a pool of estimates by these, if their sums are of one kind.

    The package's own estimators can read one another's sums, so the first in its table serves.
    """
    if all(method._name in METHODS for method in methods):
        return min(methods, key=lambda method: list(METHODS).index(method._name))
    return None
