"""One pooled estimate from the draws of any sampler, in whichever container they come."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jregen._chain import Traits
from jregen._checks import is_traced, require, whole_number
from jregen._xla import namespace
from jregen.drivers._chains import StoredChain, pool_chains
from jregen.drivers._draws import read_path, split_names
from jregen.drivers._ranks import rank_draws, read_max_rhat, with_ranks
from jregen.drivers._sample import Path
from jregen.drivers._stepping import suited
from jregen.methods._method import flatten_methods
from jregen.methods._signals import sum_signals
from jregen.methods._spectral import Auto
from jregen.methods._statistics import SamplerSums
from jregen.results._checks import MAX_RHAT
from jregen.results._estimate import on_device
from jregen.results._status import report
from jregen.results._table import Variables, variables_of

_AUTO = Auto()
_DIVERGENT = ("diverging", "divergent__")


class _Chain(NamedTuple):
    """One chain's arrays as they were given, with time on axis 0."""

    values: Any
    weights: Any = None
    atoms: Any = None
    durations: Any = None
    divergent: Any = None
    signals: Any = None


Found = tuple[list[_Chain], Variables | None]


def summary(
    draws: Any,
    weights: Any = None,
    method: PyTree = _AUTO,
    *,
    burn_in: int = 0,
    key: PRNGKeyArray | None = None,
    max_rhat: float = MAX_RHAT,
    stationary: bool = False,
) -> Any:
    """Estimate every mean from the draws of one or more chains, pooled, with their names.

    Beside the checks of every pool, it applies the rule of Vehtari and others (2021) to
    `split_rhat`. Its table also has the 5% and 95% quantiles of the draws, as `q5` and `q95`.
    Divergences reach the status from `sample_stats`, from a column `diverging` or `divergent__`,
    and from a `Path`. Arrays may be traced.

    Args:
        draws: An array of shape (chain, draw, ...) or (draw,); a dictionary or other pytree of
            them; a list of chains of any lengths, each with time on axis 0; a DataFrame, with
            `chain` and `draw` columns or without; an xarray Dataset or DataArray; ArviZ's
            InferenceData or DataTree, whose posterior is used; a `Path`; or what
            `jregen.io.read_draws` gives.
        weights: Each draw's chance of opening a cycle, as (chain, draw), (draw,) or a list; or the
            name of the column or variable that holds them.
        method: A method that gives an `Estimate`, or a pytree of them.
        burn_in: Draws to leave out at the start of each chain. They count toward its warm-up.
        key: Needed by methods that flip coins.
        max_rhat: Above this `split_rhat` the status is `HIGH_RHAT`; `math.inf` turns that off.
            More than 32 chains are held to it only if they have 200 effective draws each.
        stationary: The chains are known to be warmed up, so however many and short they are they
            have no `STARTUP_BIAS`. A drift is still reported.

    Returns:
        One pooled `Estimate`, or the same pytree of them.

    Raises:
        ValueError: For bad input, and for an array that has more chains than draws.
    """
    methods, structure = flatten_methods(method)
    burn_in = whole_number("burn_in", burn_in)
    most = read_max_rhat(max_rhat)
    require(
        isinstance(stationary, bool | np.bool_),
        f"stationary must be True or False, but is {stationary!r}.",
    )
    chains, variables = _find_chains(draws)
    if isinstance(weights, str):
        chains, variables = _take_out(chains, variables, weights, "weights")
    elif weights is not None:
        chains = _with_weights(chains, weights)
    for name in set(_DIVERGENT) & set(dict(variables or ())):
        chains, variables = _take_out(chains, variables, name, "divergent")
    first = draws[0] if isinstance(draws, list) else draws
    traits = first._traits if isinstance(first, Path) else Traits(None)
    methods = suited(methods, traits, weighted=True)
    skipped = draws._skipped if _is_from_files(draws) else 0
    warm_up = np.float32(np.inf if stationary else burn_in + skipped)

    stored = [_read(chain, index, burn_in, (methods, key)) for index, chain in enumerate(chains)]
    pooled = pool_chains(methods, stored, key, warm_up, variables, burn_in)
    ranked = rank_draws([chain.path for chain in stored])
    pooled = [on_device(with_ranks(x, ranked, len(stored), most), variables) for x in pooled]
    for result in pooled:
        report(result)
    return jax.tree.unflatten(structure, pooled)


def _read(chain: _Chain, index: int, burn_in: int, context: Any) -> StoredChain:
    require(
        burn_in == 0 or burn_in < len(chain.values),
        f"burn_in is {burn_in}, but chain {index} has only {len(chain.values)} draws.",
    )
    given = chain.values, chain.weights, chain.atoms, chain.durations
    parts = read_path(*given, context=context, any_width=True), chain.divergent, chain.signals
    if burn_in:
        parts = jax.tree.map(lambda x: namespace(x).asarray(x)[burn_in:], parts)
    path, divergent, signals = parts
    if divergent is None:
        return StoredChain(path, None if signals is None else sum_signals(signals, path.weights))
    zero: Any = np.zeros((1, 1), path.values.dtype)
    count = (namespace(divergent).count_nonzero(divergent) + zero).astype(zero.dtype)
    return StoredChain(path, SamplerSums(*[zero] * 6)._replace(divergences=count))


def _find_chains(draws: Any) -> Found:
    if isinstance(draws, Path):
        own = _Chain(
            draws.values, draws.weights, draws.atoms, draws.durations, None, draws._signals
        )
        return (_unstacked(own) if draws.atoms.ndim > 1 else [own]), draws._variables
    if _is_from_files(draws):
        parts = [getattr(draws, name) or [None] * len(draws.values) for name in _Chain._fields[:5]]
        chains = [_Chain(*own) for own in zip(*parts, strict=True)]
        return chains, tuple((name, ()) for name in draws.names)
    if hasattr(draws, "iloc") and hasattr(draws, "columns"):
        return _from_frame(draws)
    if type(draws).__name__ in ("InferenceData", "DataTree") or hasattr(draws, "dims"):
        return _from_xarray(draws)
    if isinstance(draws, list) and not all(np.isscalar(x) for x in draws[:1]):
        return _from_list(draws)
    return _from_arrays(draws)


def _is_from_files(draws: Any) -> bool:
    return type(draws).__module__.startswith("jregen.io")


def _from_arrays(draws: Any) -> Found:
    """Arrays with chains first. One chain has no such axis only if every variable is a scalar."""
    is_tree = isinstance(draws, Mapping | tuple) or not jax.tree_util.all_leaves([draws])
    if isinstance(draws, list) or (type(draws) is tuple and np.isscalar(draws[:1] and draws[0])):
        is_tree, draws = False, np.asarray(draws)
    if is_tree and type(draws) is tuple:
        draws = {f"{index:0{len(str(len(draws) - 1))}}": x for index, x in enumerate(draws)}
    leaves = jax.tree.leaves(dict(draws) if isinstance(draws, Mapping) else draws, _is_list)
    require(bool(leaves), f"draws must hold at least one array, but is {draws!r}.")
    if is_tree and all(_is_list(x) and not np.isscalar(x[0]) for x in leaves):
        count = len(leaves[0])
        require(all(len(x) == count for x in leaves), "Every variable needs the same chains.")
        return _from_list(
            [jax.tree.map(lambda x, i=i: x[i], draws, is_leaf=_is_list) for i in range(count)]
        )
    if min(np.ndim(leaf) for leaf in leaves) < 2:
        return _from_one_chain(draws)
    values, variables = split_names(draws, 2)
    values, variables = _as_columns(values, 2, variables)
    chains, length = values.shape[:2]
    require(
        chains <= length,
        f"Arrays are (chain, draw, ...), but this would be {chains} chains of {length} draws. If "
        "the axes are swapped, swap them back; for one chain with time on axis 0, use "
        "jregen.estimate; and if the chains are really that short, pass a list of them.",
    )
    return _unstacked(_Chain(values)), variables


def _is_list(node: Any) -> bool:
    return isinstance(node, list) and len(node) > 0


def _from_one_chain(draws: Any) -> Found:
    values, variables = split_names(draws)
    values, variables = _as_columns(values, 1, variables)
    return [_Chain(values)], variables


def _as_columns(values: Any, leading: int, variables: Variables | None) -> tuple[Any, Any]:
    """An array with at most one axis after the leading ones."""
    values = values if hasattr(values, "reshape") else np.asarray(values)
    if values.ndim <= leading + 1:
        return values, variables
    return values.reshape(*values.shape[:leading], -1), variables_of({"x": values}, leading)


def _unstacked(chains: _Chain) -> list[_Chain]:
    chains = chains if is_traced(chains) else jax.device_get(chains)
    return [jax.tree.map(lambda x, i=i: x[i], chains) for i in range(len(chains.values))]


def _from_list(draws: list) -> Found:
    def one(chain: Any) -> Found:
        whole = isinstance(chain, Path) or hasattr(chain, "columns")
        return _find_chains(chain) if whole else _from_one_chain(chain)

    found = [one(chain) for chain in draws]
    layouts = [(variables, np.shape(chains[0].values)[1:]) for chains, variables in found]
    for index, layout in enumerate(layouts):
        require(
            layout == layouts[0],
            f"Chains need the same variables, in the same order, but chain 0 has "
            f"{layouts[0][0] or layouts[0][1]} and chain {index} has {layout[0] or layout[1]}.",
        )
    return [chain for chains, _ in found for chain in chains], found[0][1]


def _from_frame(frame: Any) -> Found:
    labels = {"chain", "draw", ".chain", ".draw", ".iteration"}
    if labels & set(frame.index.names):
        frame = frame.reset_index([name for name in frame.index.names if name in labels])
    roles = {str(name).lower(): name for name in frame.columns if str(name).lower() in labels}
    chain = roles.get("chain", roles.get(".chain"))
    draw = next((roles[name] for name in ("draw", ".iteration", ".draw") if name in roles), None)
    require(not frame[list(roles.values())].isna().any(axis=None), "A chain or draw is missing.")
    require(len(frame) > 0, "The DataFrame has no rows.")
    parts = [frame] if chain is None else [own for _, own in frame.groupby(chain, observed=True)]
    if draw is not None:
        require(
            all(own[draw].is_unique for own in parts),
            f"The column {draw} repeats within a chain, so these are several chains or variables. "
            "Give each chain its own label in a column chain, and each variable its own column.",
        )
        parts = [own.sort_values(draw) for own in parts]
    found = [split_names(own.drop(columns=list(roles.values()))) for own in parts]
    return [_Chain(values) for values, _ in found], found[0][1]


def _from_xarray(data: Any) -> Found:
    statistics: Any = {}
    if type(data).__name__ in ("InferenceData", "DataTree") and not getattr(data, "data_vars", 0):
        require(hasattr(data, "posterior"), "There is no posterior group: pass the one you mean.")
        data, statistics = data.posterior, getattr(data, "sample_stats", {})
    arrays = dict(data.data_vars) if hasattr(data, "data_vars") else {data.name or "x": data}
    require(bool(arrays), "The dataset has no variables.")

    def by_chain(name: Any, array: Any) -> np.ndarray:
        require("draw" in array.dims, f"{name} has no dimension draw, only {array.dims}.")
        array = array if "chain" in array.dims else array.expand_dims("chain")
        return array.transpose("chain", "draw", ...).to_numpy()

    # A tuple of pairs keeps the order of the variables, which a dictionary would sort.
    named = [(str(name), by_chain(name, array)) for name, array in arrays.items()]
    values = np.concatenate([x.reshape(*x.shape[:2], -1) for _, x in named], -1)
    name = next((name for name in _DIVERGENT if name in statistics), None)
    divergent = name and by_chain(name, statistics[name])
    chains = _unstacked(_Chain(values, divergent=divergent))
    return chains, tuple((name, x.shape[2:]) for name, x in named)


def _take_out(chains: list[_Chain], variables: Variables | None, name: str, role: str) -> Found:
    """Give one scalar variable another role than that of a value."""
    own = list(variables or ())
    require((name, ()) in own, f"There is no scalar {name!r} among {[x for x, _ in own]}.")
    place = sum(int(np.prod(shape)) for _, shape in own[: own.index((name, ()))])
    own.remove((name, ()))
    require(bool(own), f"There are no draws but {name!r}.")

    def split(chain: _Chain) -> _Chain:
        rest = np.delete(np.arange(chain.values.shape[1]), place)
        return chain._replace(values=chain.values[:, rest], **{role: chain.values[:, place]})

    return [split(chain) for chain in chains], tuple(own)


def _with_weights(chains: list[_Chain], weights: Any) -> list[_Chain]:
    is_list = isinstance(weights, list | tuple) and not all(np.isscalar(x) for x in weights[:1])
    lengths = [len(chain.values) for chain in chains]
    if not is_list:
        weights = weights if isinstance(weights, jax.Array) else np.asarray(weights)
        weights = [weights] if weights.ndim < 2 else weights
    require(
        [np.shape(own) for own in weights] == [(length,) for length in lengths],
        f"weights need one entry for each draw of each of the {len(chains)} chains, as (chain, "
        "draw) or a list. For a DataFrame, name the column that holds them.",
    )
    return [chain._replace(weights=own) for chain, own in zip(chains, weights, strict=True)]
