"""Estimating from a stored path: check, centre, add up, update the methods, and judge.

The same lines run in NumPy on arrays on the host, where only the scan is compiled, and whole in
JAX under a transformation or on an accelerator.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree, Real, UInt32

from jregen._meshes import in_callers_mesh
from jregen._validation import index_array, is_traced
from jregen._variables import split_names
from jregen._xla import (
    constant,
    grouped_under_vmap,
    jit_optimised,
    jit_unoptimised,
    keeping_precision,
    namespace,
    round_lanes,
    under_transformation,
)
from jregen.checks._input import Limit, limits
from jregen.checks._precedence import Flags, flag, gravest
from jregen.checks._tails import heavy_by_draws
from jregen.drivers import _running
from jregen.drivers._draws import check_path, find_fault, is_on_host, read_path
from jregen.drivers._running import CHANGES_SEEN, RunningStatistics, RunningTotals
from jregen.methods._defaults import DEFAULT_METHOD, default_method
from jregen.methods._method import Methods, atom_limit, flatten_methods
from jregen.random import _streams as streams
from jregen.random._words import Word, word
from jregen.results._estimate import on_device
from jregen.results._result import has_faults, raise_faults, report
from jregen.sums._blocks import provisional_blocks, with_means
from jregen.sums._centring import Centring
from jregen.sums._draws import Draws, Seeds
from jregen.sums._forms import Form, Sum
from jregen.sums._pooling import RunFacts
from jregen.sums._signals import SamplerSums
from jregen.sums._stored import LANES, PIECE, StoredPaths

CHUNK = 8 * round_lanes(LANES) * PIECE
"""The numbers that NumPy takes at once, which bounds its temporary arrays."""

_FEWEST_ROWS = 16 * PIECE  # in a chunk, however many columns there are


class Progress(NamedTuple):
    """The statistics of some chains so far, and the draws in each."""

    running: RunningStatistics
    draws: Word


@in_callers_mesh
def estimate(
    values: Real[ArrayLike, "n *column"] | PyTree,
    weights: Real[ArrayLike, " n"] | None = None,
    method: PyTree = DEFAULT_METHOD,
    *,
    key: PRNGKeyArray | None = None,
    atoms: Int[ArrayLike, " n"] | None = None,
    durations: Float[ArrayLike, " n"] | None = None,
    chain: int = 0,
) -> Any:
    """Estimate the mean and σ² of one stored path, from here or from any other simulator.

    NumPy float64 input is computed in float64 whatever JAX's setting, and then gives NumPy
    results. `jit` and `vmap` round their own arguments first, unless float64 is switched on.

    Args:
        values: The draws, with time on axis 0: shape (n,) or (n, d). A dictionary of arrays or a
            DataFrame gives the result its names.
        weights: `weights[t]` is the chance that the move into draw t was a regeneration, so
            `weights[0]` has no effect, except that a 1 there opens the first cycle of a
            permuted method. 0/1 marks work too.
        method: A method, or any pytree of methods. With no weights the default is `Spectral()`.
        key: Needed by methods that flip coins.
        atoms: The regeneration sequence that each weight belongs to. Pass them whenever the model
            has several: the weights alone are wrong for such a path.
        durations: The time spent at each draw, for time averages.
        chain: With `key`, flips the coins that `simulate` flips for the chain of this index.

    Returns:
        An `Estimate`, or the same pytree of them.

    Raises:
        ValueError: For bad input. Under a transformation, bad numbers set the status instead.
    """
    values, variables = split_names(values)
    context = method, key, chain
    path = read_path(values, weights, atoms, durations, context=context, any_width=bool(variables))
    return estimate_path(path, method, key, chain, variables)


def estimate_path(
    path: Draws,
    method: PyTree,
    key: Any,
    chain: int,
    variables: Any = None,
    batch: tuple[int, ...] = (),
    sampler: SamplerSums | None = None,
) -> Any:
    """`estimate` on a path that has been read, or on a `batch` of them that lie end to end."""
    methods, structure = flatten_methods(default_method(method, path.weights))
    check_path(methods, path, key)
    chains = math.prod(batch)
    seeds = coin_seeds(key, index_array("chain", chain) + np.arange(chains, dtype=np.uint32))
    running = add_paths(methods, None, path, seeds, chains).running
    facts = RunFacts(
        heavy_tail=heavy_by_draws(path.values, running.tail_evidence()), sampler=sampler
    )
    results = _running.results_of(methods, running, path.values.shape[1:], batch, facts)
    results = tuple(on_device(result, variables) for result in results)
    for result in results:
        if has_faults(result) and not batch:
            raise_faults(result, find_fault(path, atom_limit(methods)))
        report(result)
    return jax.tree.unflatten(structure, results)


def coin_seeds(key: PRNGKeyArray | None, chains: Int[ArrayLike, "*lane"]) -> Seeds | None:
    """The seeds of the coins that `simulate` flips for these chains with this key."""
    return None if key is None else _chain_seeds(key, chains)


@jit_unoptimised
def _chain_seeds(key: PRNGKeyArray, chains: Any) -> UInt32[Array, "4 lane"]:
    return jax.vmap(streams.chain_seed, (None, 0), -1)(streams.root_seed(key), chains.reshape(-1))


def add_paths(
    methods: Methods, before: Progress | None, paths: Draws, seeds: Seeds | None, chains: int = 1
) -> Progress:
    """Add paths of one length, which lie end to end, to their chains' earlier draws, if any."""
    if under_transformation((methods, before, paths, seeds)):
        return _add_in_jax(methods, before, paths, seeds, chains)

    def on_host() -> Progress:
        if not all(map(is_on_host, jax.tree.leaves(paths))):
            return jax.device_get(_add_in_jax(methods, before, paths, seeds, chains))
        progress, own_paths, own_seeds = jax.tree.map(np.asarray, (before, paths, seeds))
        draws = _by_lane(own_paths, chains)
        rows = max(CHUNK // draws.values[0].size // PIECE * PIECE, _FEWEST_ROWS)
        for first in range(0, len(draws.values), rows):
            chunk = jax.tree.map(_time_fastest, draws.rows(first, first + rows))
            progress = _add(methods, progress, chunk, own_seeds)
        return progress

    with np.errstate(all="ignore"), jax.transfer_guard_host_to_device("allow"):
        return keeping_precision(paths, on_host)


def _add(methods: Methods, before: Progress | None, draws: Draws, seeds: Seeds | None) -> Progress:
    """The one route of stored draws, which are time by column by lane."""
    running, earlier = before or _no_progress(methods, draws)
    n, origin = len(draws.values), running.half_first
    count = earlier + word(n)
    since, until = (earlier, count) if is_traced(earlier) else (int(earlier), int(count))

    # Check.
    flags = gravest(0, *map(_flags, limits(draws, atom_limit(methods))))

    # Centre. Only a later chunk has sums to move.
    values, durations = constant((draws.values, draws.durations))
    blocks = provisional_blocks(values, durations, origin, since)
    coming, longest = blocks.as_one(), None if durations is None else durations.max(0)
    if before is None:
        running = running._replace(centring=running.centring_for(coming, longest))
    else:
        running = running.recentred(coming, longest)

    # Add up the draws.
    z, totals = _added_up(draws, running.centring)
    blocks = with_means(blocks, constant(z), running.centring, origin, since)
    if before is not None:
        blocks = running.blocks.lengthened(since, until).joined(blocks)

    # Update the methods.
    paths = StoredPaths(draws, running.centring, seeds, earlier, z)
    states = zip(methods, running.memories, running.totals.methods, strict=True)
    updates = (method._update_stored(memory, sums, paths) for method, memory, sums in states)
    memories, added = zip(*updates, strict=True)
    running = running.plus(memories, totals._replace(methods=added), word(n).low, flags)
    return Progress(running._replace(blocks=blocks), count)


def _flags(limit: Limit) -> Flags:
    # Not by the extremes, in which XLA may overlook a NaN.
    return flag(limit.status, ~limit.allows(limit.rows).all(0))


def _added_up(draws: Draws, centring: Centring) -> tuple[Sum, RunningTotals]:
    """The vectors z, and what they add to the totals that all methods share."""
    values, deviations = draws.values, centring.deviations(draws.values)
    xp, n = namespace(values), len(values)
    count = xp.asarray(n, values.dtype)
    if draws.durations is None:
        z, time = Sum(deviations, xp.broadcast_to(xp.ones_like(count), (n, 1, 1))), count
    else:
        d = draws.durations * (1 / centring.tick)
        z, time = Sum(deviations * d, d), d.sum(0)
    moments = Form((deviations * z.x).sum(0), z.x.sum(0), time, power=1)
    changes = (values[1:] != values[:-1]).sum(0, dtype=np.uint32).astype(values.dtype)
    return z, RunningTotals(moments, count, CHANGES_SEEN * changes, ())


def _no_progress(methods: Methods, draws: Draws) -> Progress:
    running = _running.start(methods, draws.rows(0, 1))
    return Progress(running._replace(half_first=_running.half_of(draws.values[0])), word(0))


@jit_optimised
def _add_in_jax(
    methods: Methods, before: Progress | None, paths: Draws, seeds: Seeds | None, chains: int
) -> Progress:
    def add(methods: Methods, before: Any, paths: Draws, seeds: Any) -> Progress:
        return _add(methods, before, _by_lane(paths, chains), seeds)

    in_a_group = max(LANES * PIECE // paths.values.size, 1)
    return grouped_under_vmap(add, in_a_group)(methods, before, paths, seeds)


def _by_lane(paths: Draws, chains: int) -> Draws:
    return jax.tree.map(lambda x: x.reshape(chains, len(x) // chains, -1).transpose(1, 2, 0), paths)


def _time_fastest(rows: np.ndarray) -> np.ndarray:
    """The same array, laid out so that NumPy's sums over time are quick and accurate."""
    return np.ascontiguousarray(rows.transpose(1, 2, 0)).transpose(2, 0, 1)
