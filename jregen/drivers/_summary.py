"""One pooled estimate from the draws of any sampler, in whichever container they come."""

import dataclasses
import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jregen._chain import Traits
from jregen._meshes import in_callers_mesh
from jregen._validation import is_traced, require, whole_number
from jregen._variables import column_names
from jregen._warnings import warn
from jregen._xla import namespace
from jregen.checks._mixing import MAX_RHAT
from jregen.checks._precedence import flag
from jregen.checks._status import Status
from jregen.drivers._chains import StoredChain, pool_chains
from jregen.drivers._draws import read_path
from jregen.drivers._ranks import rank_draws, read_max_rhat, with_ranks
from jregen.drivers._sample import Path
from jregen.drivers._stepping import suited
from jregen.io._chains import padding_note, unpadded
from jregen.io._containers import GivenChain, GivenChains, find_chains, unstacked
from jregen.io._memory import in_keywords
from jregen.io._request import Request, request_of
from jregen.io._source import WarningNote
from jregen.methods._defaults import SUMMARY_METHOD
from jregen.methods._method import flatten_methods
from jregen.results._estimate import Estimate, on_device
from jregen.results._result import warn_if_unreliable
from jregen.sums._signals import SamplerSums, sum_signals


@in_callers_mesh
def summary(
    draws: Any,
    weights: Any = None,
    method: PyTree = SUMMARY_METHOD,
    *,
    burn_in: int = 0,
    key: PRNGKeyArray | None = None,
    max_rhat: float = MAX_RHAT,
    stationary: bool = False,
    values: str | int | Sequence[str | int] = (),
    atoms: str | int | None = None,
    durations: str | int | None = None,
    times: str | int | None = None,
    counts: str | int | None = None,
    states: str | int | None = None,
    chains: str | int | None = None,
    counter: str | int | None = None,
) -> Any:
    """Estimate every mean from the draws of one or more chains, pooled, with their names.

    Beside the checks of every pool, it applies the rule of Vehtari and others (2021) to
    `split_rhat`. Its table also has the 5% and 95% quantiles of the draws, as `q5` and `q95`.
    A variable that is NaN or infinite gets the status `BAD_VALUES`, and the others are given. The
    result's `notes` say what was assumed. Arrays may be traced.

    Args:
        draws: An array of shape (chain, draw, ...) or (draw,); a dictionary or other pytree of
            them; a frame of pandas, polars or Arrow; xarray or ArviZ's data; a `Path`; what
            `jregen.io.read_draws` gives; or a list of those, or of chains of any lengths with time
            on axis 0.
        weights: Each draw's chance of opening a cycle, as (chain, draw), (draw,) or a list; or the
            name of the column or variable that holds them.
        method: A method that gives an `Estimate`, or a pytree of them.
        burn_in: Draws to leave out at the start of each chain. They count toward its warm-up.
        key: Needed by methods that flip coins.
        max_rhat: Above this `split_rhat` the status is `HIGH_RHAT`; `math.inf` turns that off.
            More than 32 chains are held to it only if they have 200 effective draws each.
        stationary: The chains are known to be warmed up, so however many and short they are they
            have no `STARTUP_BIAS`. A drift is still reported. A `Path` knows whether its model
            starts so, but not how long it was burnt in.
        values: The columns or variables to average. This and the following keywords name columns
            as those of `jregen.io.read_draws` do.
        atoms: The regeneration sequence of each weight.
        durations: The time spent at each draw, or its importance weight.
        times: In a frame that logs events, the time from which each row holds.
        counts: In a frame, how many times each row repeats.
        states: In a frame, the labels of a Markov chain's states.
        chains: In a frame, the columns that tell several chains apart.
        counter: In a frame, the column that counts the rows. A chain starts wherever it restarts.

    Returns:
        One pooled `Estimate`, or the same pytree of them.

    Raises:
        ValueError: For bad input, for draws of which no variable is finite, and for an array that
            has more chains than draws.
    """
    methods, structure = flatten_methods(method)
    burn_in = whole_number("burn_in", burn_in)
    most = read_max_rhat(max_rhat)
    require(
        isinstance(stationary, bool | np.bool_),
        f"stationary must be True or False, but is {stationary!r}.",
    )
    is_named = isinstance(weights, str | int)
    roles = {"values": values, "weights": weights if is_named else None, "atoms": atoms}
    roles |= {"durations": durations, "times": times, "counts": counts, "states": states}
    roles |= {"chains": chains, "counter": counter}
    notes: list[str] = []
    found = find_chains(_opened_paths(draws), _request(roles, burn_in), notes)
    given = found.chains if is_named or weights is None else _with_weights(found.chains, weights)
    if len(given) > 1 and not is_traced(given):
        given = _without_padding(given, notes)
    notes = list(dict.fromkeys(notes))
    items = draws if isinstance(draws, list) and draws else [draws]
    traits = [item._traits if isinstance(item, Path) else Traits(None) for item in items]
    methods = suited(methods, traits[0], weighted=True)
    stationary = stationary or all(own.stationary for own in traits)
    warm_up = np.float32(np.inf if stationary else burn_in + found.skipped)

    stored = [_read(chain, index, burn_in, (methods, key)) for index, chain in enumerate(given)]
    pooled = pool_chains(methods, stored, key, warm_up, found.variables, burn_in)
    ranked = rank_draws([chain.path for chain in stored])
    pooled = [_named(with_ranks(x, ranked, len(stored), most), found, notes) for x in pooled]
    for note in (note for note in notes if isinstance(note, WarningNote)):
        warn(note)
    for result in pooled:
        warn_if_unreliable(result)
    return jax.tree.unflatten(structure, pooled)


def _opened_paths(draws: Any) -> Any:
    """The draws, with the chains of each `Path` in its place."""

    def opened(item: Any) -> Any:
        if not isinstance(item, Path):
            return item
        arrays = item.values, item.weights, item.atoms, item.durations
        own = GivenChain(*arrays, signals=item._signals)
        return GivenChains(unstacked(own) if item.atoms.ndim > 1 else [own], item._variables)

    return [opened(item) for item in draws] if isinstance(draws, list) else opened(draws)


def _request(roles: dict[str, Any], burn_in: int) -> Request:
    for role, given in roles.items():
        each = given if role == "values" and np.ndim(given) == 1 else [given]
        require(
            all(x is None or isinstance(x, str | int | np.integer) for x in each),
            f"{role} must give the name or the number of a column of the draws.",
        )
    with in_keywords("summary", []):
        return request_of(roles | {"skip": burn_in}, prefer_values=True)


def _named(result: Estimate, found: GivenChains, notes: list[str]) -> Estimate:
    if found.wrapped:
        wraps = np.array([name in found.wrapped for name in column_names(found.variables or ())])
        result = result._flagged(flag(Status.WRAPPED_ANGLE, wraps))
    result = dataclasses.replace(result, notes=tuple(map(str, notes)))
    return on_device(result, found.variables)


def _without_padding(chains: list[GivenChain], notes: list[str]) -> list[GivenChain]:
    arrays = [np.asarray(chain.values) for chain in chains]
    if any(x.ndim == 0 or x.size == 0 for x in arrays):  # `read_path` will say what is wrong.
        return chains
    lengths = [unpadded(x, range(len(x))) for x in arrays]
    if not (note := padding_note(lengths, [len(x) for x in arrays])):
        return chains
    notes.append(WarningNote(f"the draws: {note}"))
    firsts = (operator.itemgetter(slice(length)) for length in lengths)
    return [jax.tree.map(first, chain) for first, chain in zip(firsts, chains, strict=True)]


def _read(chain: GivenChain, index: int, burn_in: int, context: Any) -> StoredChain:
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
    return StoredChain(path, SamplerSums.empty(zero)._replace(divergences=count))


def _with_weights(chains: list[GivenChain], weights: Any) -> list[GivenChain]:
    is_list = isinstance(weights, list | tuple) and not all(np.isscalar(x) for x in weights[:1])
    lengths = [len(chain.values) for chain in chains]
    if not is_list:
        weights = weights if isinstance(weights, jax.Array) else np.asanyarray(weights)
        weights = [weights] if weights.ndim < 2 else weights
    require(
        [np.shape(own) for own in weights] == [(length,) for length in lengths],
        f"weights need one entry for each draw of each of the {len(chains)} chains, as (chain, "
        "draw) or a list. For a DataFrame, name the column that holds them.",
    )
    return [chain._replace(weights=own) for chain, own in zip(chains, weights, strict=True)]
