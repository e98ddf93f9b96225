"""Gathering separate estimates on one axis, to pool them."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax

from jregen._meshes import in_callers_mesh
from jregen._method_names import METHODS
from jregen._validation import require
from jregen._xla import namespace
from jregen.results._estimate import Estimate
from jregen.results._pooling import as_pools
from jregen.results._statistics import Estimator


@in_callers_mesh
def pool(estimates: Iterable[Estimate]) -> Estimate:
    """Combine estimates from independent chains, of any lengths, into one.

    The chains' sums are added and centred at the grand mean, so the result is not an average of
    their σ². Its status says if the chains disagree, drift or share their random numbers, if one
    is frozen, or if they are so many and so short that their start-up bias could exceed the
    interval. An estimate with a leading axis of chains contributes all of them.
    """
    parts = [estimates] if isinstance(estimates, Estimate) else list(estimates)
    if not parts or not all(isinstance(part, Estimate) for part in parts):
        raise ValueError("pool needs a list of one or more Estimate objects.")
    return stack(parts).pool()


def stack(parts: list[Estimate]) -> Estimate:
    """The chains of all the estimates, on one leading axis."""
    xp, named = namespace(parts), {part._variables for part in parts} - {None}
    require(
        len({frozenset(variables or ()) for variables in named}) == len(named),
        "These estimates have the same names in different orders, so they cannot be pooled.",
    )
    shared = {
        "_variables": named.pop() if len(named) == 1 else None,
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
            "of the same kind, with the same atoms, lag and covariance setting.",
        )
    return jax.tree.map(lambda *leaves: xp.concatenate(leaves), *parts)


def _common_method(methods: list[Estimator]) -> Estimator | None:
    """The method that judges a pool of estimates by these, if their sums are of one kind.

    The package's own estimators can read one another's sums, so the first in its table serves.
    """
    if all(method._name in METHODS for method in methods):
        return min(methods, key=lambda method: list(METHODS).index(method._name))
    return None
