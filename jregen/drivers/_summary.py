"""One pooled estimate from the draws of any sampler, in whichever container they come."""

import dataclasses
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jregen._chain import Traits, Weighting
from jregen._meshes import in_callers_mesh
from jregen._validation import computed, is_traced, require, truth_value, whole_number
from jregen._variables import column_names
from jregen._warnings import warn
from jregen._xla import namespace
from jregen.checks._mixing import MAX_RHAT
from jregen.checks._precedence import flag
from jregen.checks._precision import OPENING_DRAWS, has_few_levels, rounding_shows, rounding_step
from jregen.checks._status import Status
from jregen.drivers._chains import StoredChain, pool_chains
from jregen.drivers._draws import read_path
from jregen.drivers._ranks import rank_draws, read_max_rhat, with_ranks
from jregen.drivers._sample import Path
from jregen.drivers._suiting import marked, suited
from jregen.io._chains import padding_note, unpadded
from jregen.io._containers import GivenChain, GivenChains, find_chains, unstacked
from jregen.io._memory import in_keywords
from jregen.io._request import Request, request_of
from jregen.io._source import WarningNote, listed
from jregen.methods._defaults import SUMMARY_METHOD, for_replications, models_default
from jregen.methods._method import Methods, flatten_methods, with_bounds
from jregen.results._estimate import Estimate, on_device
from jregen.results._result import warn_if_unreliable
from jregen.results._series import of_series
from jregen.results._stacking import DIFFERENT_FITS
from jregen.sums._draws import Draws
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
    by: str | int | None = None,
    bounded: bool = True,
) -> Any:
    """Estimate every mean from the draws of one or more chains, pooled, with their names.

    Besides the checks of every pool, it holds `split_rhat` to the limit of Vehtari and others
    (2021). Its table also has the 5% and 95% quantiles of the draws, as `q5` and `q95`. A variable
    that is NaN or infinite gets the status `BAD_VALUES`, and the others are still estimated. The
    result's `notes` say what was assumed. Arrays may be traced.

    If a table has one row for each replication, `Auto` takes the rows for independent, and the
    interval is Student's.

    Args:
        draws: An array of shape (chain, draw, ...) or (draw,); a dictionary or other pytree of
            them; a frame of pandas, polars or Arrow; xarray or ArviZ's data; a `Path`; what
            `jregen.io.read_draws` gives; or a list of those, or of chains of any lengths with time
            on axis 0.
        weights: Each draw's chance of opening a cycle, as (chain, draw), (draw,) or a list; or the
            name of the column or variable that holds them.
        method: A method that gives an `Estimate`, or a pytree of them. For the paths of a fitted
            chain, or of a `Chain` with several `atoms`, the default is `MultiAtom`.
        burn_in: Draws to leave out at the start of each chain. They count toward its warm-up.
        key: Needed by methods that flip coins.
        max_rhat: Above this `split_rhat` the status is `HIGH_RHAT`; `math.inf` turns that off.
            More than 32 chains are held to it only if they have 200 effective draws each.
        stationary: The chains are known to be warmed up, so they never get `STARTUP_BIAS`. A drift
            is still reported. A `Path` knows whether its model starts stationary, but not how long
            it was burnt in.
        values: The columns or variables to average. This and the following keywords name columns
            as those of `jregen.io.read_draws` do.
        atoms: The regeneration sequence of each weight.
        durations: The time spent at each draw, or its importance weight.
        times: In a frame that logs events, the time from which each row holds. Dates count as
            seconds.
        counts: In a frame, how many times each row repeats.
        states: In a frame, the labels of a Markov chain's states.
        chains: In a frame, the columns that tell several chains apart.
        counter: In a frame, the column that counts the rows. A chain starts wherever it restarts.
            Shuffled rows are sorted by it.
        by: In a frame, the columns that tell several series apart, such as the resources in one
            log. Each series is estimated from its own rows, and named as in `server[lathe]`.
        bounded: Whether a weight above 1 is an error, as in `estimate`. A `Path` knows that itself.

    Returns:
        One pooled `Estimate`, or the same pytree of them.

    Raises:
        ValueError: For bad input, for draws of which no variable is finite, and for an array that
            has more chains than draws.
    """
    items = draws if isinstance(draws, list) and draws else [draws]
    traits = [item._traits if isinstance(item, Path) else Traits(None) for item in items]
    weightings = [item._weighting if isinstance(item, Path) else Weighting() for item in items]
    methods, structure = flatten_methods(models_default(method, traits[0], weightings[0]))
    burn_in = whole_number("burn_in", burn_in)
    most = read_max_rhat(max_rhat)
    stationary = truth_value("stationary", stationary) or all(own.stationary for own in traits)
    bounded = truth_value("bounded", bounded)
    is_named = isinstance(weights, str | int)
    roles = {"values": values, "weights": weights if is_named else None, "atoms": atoms}
    roles |= {"durations": durations, "times": times, "counts": counts, "states": states}
    roles |= {"chains": chains, "counter": counter, "by": by}
    notes: list[str] = []
    found = find_chains(_opened_paths(draws), _request(roles, burn_in, bounded), notes)
    if not (is_named or weights is None):
        found = found._replace(chains=_with_weights(found.chains, weights))
    methods = suited(methods, traits[0], weightings[0], weighted=True)
    if len({own.fit for own in weightings}) > 1:
        require(not any(method.needs().links_atoms for method in methods), DIFFERENT_FITS)
    if found.independent:
        methods = tuple(map(for_replications, methods))
    methods = with_bounds(methods, bounded and all(own.bounded for own in weightings))
    warm_up = np.float32(np.inf if stationary else burn_in + found.skipped)
    settings = _SummarySettings(methods, key, burn_in, warm_up, most)

    series = found.by_series() if found.series else {"": found}
    pooled = {label: _of_series(own, label, settings, notes) for label, own in series.items()}
    notes = list(dict.fromkeys(notes))
    results = []
    for each in zip(*pooled.values(), strict=True):
        parts = [dataclasses.replace(x, notes=tuple(map(str, notes))) for x in each]
        results.append(of_series([*series], parts) if found.series else parts[0])
    for note in (note for note in notes if isinstance(note, WarningNote)):
        warn(note)
    for result in results:
        warn_if_unreliable(result)
    return jax.tree.unflatten(structure, marked(results, methods, weightings[0]))


class _SummarySettings(NamedTuple):
    methods: Methods
    key: PRNGKeyArray | None
    burn_in: int
    warm_up: Any  # the draws before those that count; infinite if the chains start warm
    max_rhat: Any


def _of_series(
    found: GivenChains, label: str, settings: _SummarySettings, notes: list[str]
) -> list[Estimate]:
    """Each method's pooled estimate of one series. It adds to `notes`."""
    methods, key, burn_in = settings.methods, settings.key, settings.burn_in
    given = found.chains
    if found.independent:  # The replications of several tables are one sample.
        given = [jax.tree.map(lambda *parts: np.concatenate(parts), *given)]
    if len(given) > 1 and not is_traced(given):
        given = _without_padding(given, notes)
    try:
        stored = [_read(chain, index, burn_in, (methods, key)) for index, chain in enumerate(given)]
        pooled = pool_chains(methods, stored, key, settings.warm_up, found.variables, burn_in)
    except ValueError as error:
        raise (ValueError(f"In the series {label!r}: {error}") if label else error) from None
    paths = [chain.path for chain in stored]
    ranked = rank_draws(paths)
    pooled = [_named(with_ranks(x, ranked, len(stored), settings.max_rhat), found) for x in pooled]
    if not is_traced((paths, pooled)):
        notes += _rounding_notes(paths, pooled[0], label)
    return pooled


def _rounding_notes(paths: list[Draws], result: Estimate, label: str) -> list[WarningNote]:
    """One for each step to which some columns were rounded too coarsely for their error bars."""
    chains = [path.values.reshape(len(path.values), -1) for path in paths]
    variance, error = np.ravel(result.variance), np.ravel(result.mcse)
    suspects = has_few_levels(np.asarray(chains[0][:OPENING_DRAWS])) & np.isfinite(error)
    coarse: dict[float, list[int]] = {}
    for column in np.flatnonzero(suspects).tolist():
        step = rounding_step(np.concatenate([chain[:, column] for chain in chains]))
        if step and rounding_shows(step, float(variance[column]), float(error[column])):
            coarse.setdefault(step, []).append(column)
    names = [f"{name}[{label}]" if label else name for name in result.names] if coarse else []
    return [
        WarningNote(
            f"the draws of {listed([names[column] for column in columns])} seem to be rounded to "
            f"multiples of {step:g}, which is coarse beside their spread. That can move a mean by "
            "more than its error bar allows. Unless the values are exact, keep more digits."
        )
        for step, columns in coarse.items()
    ]


def _opened_paths(draws: Any) -> Any:
    """The draws, with the chains of each `Path` in its place."""

    def opened(item: Any) -> Any:
        if not isinstance(item, Path):
            return item
        arrays = item.values, item.weights, item.atoms, item.durations
        own = GivenChain(*arrays, signals=item._signals)
        return GivenChains(unstacked(own) if item.atoms.ndim > 1 else [own], item._variables)

    return [opened(item) for item in draws] if isinstance(draws, list) else opened(draws)


def _request(roles: dict[str, Any], burn_in: int, bounded: bool) -> Request:
    for role, given in roles.items():
        each = given if role == "values" and np.ndim(given) == 1 else [given]
        require(
            all(x is None or isinstance(x, str | int | np.integer) for x in each),
            f"{role} must give the name or the number of a column of the draws.",
        )
    with in_keywords("summary", []):
        return request_of(roles | {"skip": burn_in, "bounded": bounded}, prefer_values=True)


def _named(result: Estimate, found: GivenChains) -> Estimate:
    if found.wrapped:
        wraps = np.array([name in found.wrapped for name in column_names(found.variables or ())])
        result = result._flagged(flag(Status.WRAPPED_ANGLE, wraps))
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
        weights = weights if isinstance(weights, jax.Array) else np.asanyarray(computed(weights))
        weights = [weights] if weights.ndim < 2 else weights
    require(
        [np.shape(own) for own in weights] == [(length,) for length in lengths],
        f"weights need one entry for each draw of each of the {len(chains)} chains, as (chain, "
        "draw) or a list. For a DataFrame, name the column that holds them.",
    )
    return [chain._replace(weights=own) for chain, own in zip(chains, weights, strict=True)]
