"""The chains in whichever container they come, and the names of their columns."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jregen._validation import as_numbers, computed, is_traced, require
from jregen._variables import Variables, axis_of, column_names, name_of, split_names, variables_of
from jregen.io import Chains
from jregen.io._arrays import holds_text, require_same_chains
from jregen.io._cells import natural_order
from jregen.io._frames import is_frame
from jregen.io._memory import in_keywords, places_of, read_frame
from jregen.io._request import Request
from jregen.io._source import WarningNote, listed
from jregen.io._xarray import axes_of, by_chain, has_draws, is_xarray, read_posterior

_FEWEST_TO_COMPARE = 20  # chains
_MOVES_COMPARED = 200
_SHARED_PATTERN = 4  # the median of t² over the moves, which is 0.45 for independent chains


class GivenChain(NamedTuple):
    """One chain's arrays as they were given, with time on axis 0."""

    values: Any
    weights: Any = None
    atoms: Any = None
    durations: Any = None
    divergent: Any = None
    signals: Any = None


class GivenChains(NamedTuple):
    """Chains, and what `jregen.io.Chains` says of them besides."""

    chains: list[GivenChain]
    variables: Variables | None
    labels: tuple[str, ...] = ()
    skipped: int = 0
    wrapped: frozenset[str] = frozenset()
    log_unit: float | None = None
    series: tuple[str, ...] = ()
    independent: bool = False

    def by_series(self) -> dict[str, "GivenChains"]:
        """The chains of each series, in the natural order of their labels."""
        members: dict[str, list[GivenChain]] = {}
        for label, chain in zip(self.series, self.chains, strict=True):
            members.setdefault(label, []).append(chain)
        labels = sorted(members, key=natural_order)
        return {label: self._replace(chains=members[label], series=()) for label in labels}


def find_chains(draws: Any, request: Request, notes: list[str]) -> GivenChains:
    """The chains, with the roles that their names and the request give. It adds to `notes`."""
    draws = computed(draws)
    if is_frame(draws):
        return _from_frame(draws, request, notes)
    if isinstance(draws, list) and any(map(_holds_chains, draws)):
        return _joined([find_chains(_as_item(x), request, notes) for x in draws])
    if isinstance(draws, GivenChains):
        found = draws
    elif isinstance(draws, Chains):
        notes += draws.notes
        found = _from_reading(draws)
        if not (request.values or request.roles or request.chains or request.by):
            return found
    elif is_xarray(draws):
        found = _from_xarray(draws, request, notes)
    elif _is_a_posterior(draws):
        found = _from_xarray(dict(sorted(draws.items())), request, notes)
    else:
        found = _from_arrays(draws, notes)
    return _with_roles(found, request, notes)


def _holds_chains(item: Any) -> bool:
    """Whether an item of a list is more than plain arrays with time on axis 0."""
    if not is_xarray(item):
        return isinstance(item, GivenChains | Chains) or is_frame(item) or _is_a_posterior(item)
    axes = axes_of(item)
    if isinstance(item, Mapping):
        return "draw" in axes or not axes
    return "chain" in axes or "draw" in item.dims[1:]


def _is_a_posterior(draws: Any) -> bool:
    """Whether it is a dictionary of xarray's draws that could not be read by position."""
    if not (isinstance(draws, dict) and all(map(has_draws, draws.values()))):
        return False
    return any(x.dims[:2] not in (("chain", "draw"), ("draw",)) for x in draws.values())


def _as_item(item: Any) -> Any:
    if type(item).__name__ == "Dataset" and "chain" not in axes_of(item):
        item = item[sorted(item)]  # One chain is a dictionary too, whose names are sorted.
    return item if _holds_chains(item) else [item]


def _from_reading(read: Chains) -> GivenChains:
    roles: list[Any] = [read.values, read.weights, read.atoms, read.durations, read.divergent]
    parts = [role or [None] * len(read.values) for role in roles]
    chains = [GivenChain(*own) for own in zip(*parts, strict=True)]
    variables = tuple((name, ()) for name in read.names)
    return GivenChains(
        chains,
        variables,
        labels=read.labels,
        skipped=read._skipped,
        wrapped=read._wrapped,
        log_unit=read._log_unit,
        series=read.series,
        independent=read.independent,
    )


def _from_frame(frame: Any, request: Request, notes: list[str]) -> GivenChains:
    with in_keywords("the frame", notes) as source:
        found = _from_reading(read_frame(frame, source, request))
    if hasattr(type(frame), "to_frame") and frame.index.nlevels == 1:  # A Series is a scalar.
        chains = [chain._replace(values=chain.values[:, 0]) for chain in found.chains]
        return found._replace(chains=chains, variables=found.variables if frame.name else None)
    return found


def _from_xarray(data: Any, request: Request, notes: list[str]) -> GivenChains:
    with in_keywords("the dataset", notes) as source:
        arrays, axes = read_posterior(data, source, request)
        require_same_chains(arrays, source)
    numbers = _without_text(arrays, notes)
    arrays = {name: x for name, x in arrays.items() if numbers[name] is not None}
    values = np.concatenate([x.reshape(*x.shape[:2], -1) for x in arrays.values()], -1)
    variables = tuple((name, tuple(map(axis_of, axes[name]))) for name in arrays)
    return GivenChains(unstacked(GivenChain(values)), variables)


def _from_arrays(draws: Any, notes: list[str]) -> GivenChains:
    """Arrays with chains first. One chain has no such axis only if every variable is a scalar."""
    if isinstance(draws, list) and not all(np.isscalar(x) for x in draws[:1]):
        return _joined([_from_one_chain(_without_text(chain, notes)) for chain in draws])
    is_tree = isinstance(draws, Mapping | tuple) or not jax.tree_util.all_leaves([draws])
    if isinstance(draws, list) or (type(draws) is tuple and np.isscalar(draws[:1] and draws[0])):
        is_tree, draws = False, np.asarray(draws)
    if is_tree and type(draws) is tuple:
        draws = {f"{index:0{len(str(len(draws) - 1))}}": x for index, x in enumerate(draws)}
    if is_tree:
        draws = jax.tree.map(_by_position, _without_text(draws, notes), is_leaf=_is_list)
    leaves = jax.tree.leaves(draws, _is_list)
    require(bool(leaves), "draws must hold at least one array, but has none.")
    if is_tree and all(_is_list(x) and not np.isscalar(x[0]) for x in leaves):
        count = len(leaves[0])
        require(all(len(x) == count for x in leaves), "Every variable needs the same chains.")
        each = [jax.tree.map(lambda x, i=i: x[i], draws, is_leaf=_is_list) for i in range(count)]
        return _from_arrays(each, notes)
    if min(np.ndim(leaf) for leaf in leaves) < 2:
        return _from_one_chain(draws)
    values, variables = _as_columns(draws, 2)
    chains, length = values.shape[:2]
    require(
        chains <= length,
        f"Arrays are (chain, draw, ...), but this would be {chains} chains of {length} draws. If "
        "the axes are swapped, swap them back; for one chain with time on axis 0, use "
        "jregen.estimate; and if the chains are really that short, pass a list of them.",
    )
    if chains >= _FEWEST_TO_COMPARE and not is_traced(values) and _share_a_pattern(values):
        notes.append(
            WarningNote(
                f"The {chains:,} rows are taken for chains, but share a pattern. If they are draws "
                f"of {length:,} parameters, add an axis for the chain: draws[None]."
            )
        )
    return GivenChains(unstacked(GivenChain(values)), variables)


def _without_text(draws: Any, notes: list[str]) -> Any:
    """A pytree with `None` for each variable of text or dates, if any other is left."""
    tree = dict(draws) if isinstance(draws, Mapping) else draws
    leaves = jax.tree.leaves_with_path(tree, _is_list)
    names = [name_of(path) for path, leaf in leaves if holds_text(leaf)]
    if not 0 < len(names) < len(leaves):
        return tree
    notes.append(f"the draws: left out {listed(names)}, since only numbers can be averaged.")
    return jax.tree.map(lambda x: None if holds_text(x) else x, tree, is_leaf=_is_list)


def _by_position(leaf: Any) -> Any:
    """A variable of another library as an array, with any chains first."""
    return by_chain(leaf).values if has_draws(leaf) and "chain" in axes_of(leaf) else computed(leaf)


def _share_a_pattern(values: Any) -> bool:
    """Whether the rows make the same moves, as they do from one parameter's mean to the next."""
    moves = np.diff(np.asarray(values)[:, :_MOVES_COMPARED].astype(np.float64), axis=1)
    with np.errstate(all="ignore"):
        t_squared = len(moves) * moves.mean(0) ** 2 / moves.var(0)
    return bool(np.mean(t_squared > _SHARED_PATTERN) > 0.5)


def _is_list(node: Any) -> bool:
    return isinstance(node, list) and len(node) > 0


def _from_one_chain(draws: Any) -> GivenChains:
    values, variables = _as_columns(draws, 1)
    return GivenChains([GivenChain(values)], variables)


def _as_columns(draws: Any, leading: int) -> tuple[Any, Variables | None]:
    """An array with at most one axis after the leading ones."""
    values, variables = split_names(draws, leading)
    values = as_numbers("values", values)
    if values.ndim <= leading + 1:
        return values, variables
    return values.reshape(*values.shape[:leading], -1), variables_of({"x": values}, leading)


def unstacked(chains: GivenChain) -> list[GivenChain]:
    """Each chain of arrays that have chains first."""
    chains = chains if is_traced(chains) else jax.device_get(chains)
    return [jax.tree.map(lambda x, i=i: x[i], chains) for i in range(len(chains.values))]


def _joined(parts: list[GivenChains]) -> GivenChains:
    layouts = [(x.variables or np.shape(x.chains[0].values)[1:], *x.labels) for x in parts]
    require(len({x.log_unit is None for x in parts}) == 1, "All chains need log weights, or none.")
    require(len({not x.series for x in parts}) == 1, "All chains need a series, from by=, or none.")
    require(
        len({x.independent for x in parts}) == 1,
        "Some items have a row for each replication, and others have draws in order. Summarize "
        "them apart, or pass chains='none' if all have draws in order.",
    )
    for index, layout in enumerate(layouts):
        if layout != layouts[0]:
            raise ValueError(
                "Chains need the same variables, in the same order, and the same atoms, but item "
                f"0 has {layouts[0]} and item {index} has {layout}."
            )
    log_unit, chains = max(part.log_unit or 0 for part in parts), []
    for part in parts:
        scale = np.exp((part.log_unit or 0) - log_unit)  # Log weights share one normalisation.
        for x in part.chains:
            chains.append(x if scale == 1 else x._replace(durations=scale * x.durations))
    wrapped = frozenset(name for part in parts for name in part.wrapped)
    series = tuple(label for part in parts for label in part.series)
    skipped = min(part.skipped for part in parts)
    return parts[0]._replace(chains=chains, skipped=skipped, wrapped=wrapped, series=series)


def _with_roles(found: GivenChains, request: Request, notes: list[str]) -> GivenChains:
    """Arrays know their chains and their order, so their roles follow from names alone."""
    if request.chains or request.by or request.roles.keys() - {"weights", "atoms", "durations"}:
        raise ValueError(
            "times=, counts=, states=, chains=, counter= and by= arrange the rows of a table. Pass "
            "a frame, such as pyarrow.table(draws) or dataset.to_dataframe(), or give them to "
            "jregen.io.read_draws."
        )
    if not (found.variables or request.values or request.roles):
        return found
    variables = found.variables or (("x", np.shape(found.chains[0].values)[1:]),)
    names = column_names(variables)
    if request.values:
        by_label = dict(zip(column_names(variables, labelled=True), names, strict=True))
        values = tuple(by_label.get(name, name) for name in request.values)
        request = dataclasses.replace(request, values=values)
    with in_keywords("the draws", notes) as source:
        places = places_of(names, source, request)
    kept, divergent = places.pop("values"), places.pop("divergent")
    if not (places or divergent) and kept == [*range(len(names))]:
        return found

    def split(chain: GivenChain) -> GivenChain:
        columns = chain.values.reshape(len(chain.values), -1)
        roles = {role: columns[:, place] for role, (place,) in places.items()}
        if divergent:
            roles["divergent"] = columns[:, np.array(divergent)].any(1)
        return chain._replace(values=columns[:, np.array(kept)], **roles)

    owners = [variable for variable in variables for _ in column_names((variable,))]
    left: list[Any] = []
    for variable, run in itertools.groupby(kept, owners.__getitem__):
        entries = tuple(names[place] for place in run)
        left += [variable] if entries == column_names((variable,)) else [(x, ()) for x in entries]
    return found._replace(chains=[*map(split, found.chains)], variables=tuple(left))
