"""Pooling the stored paths of many chains. Neighbours of one shape go through in one call."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jregen._validation import is_traced, require
from jregen._variables import Variables
from jregen._xla import namespace, numpy_unless_traced
from jregen.checks._alarms import stored_alarms
from jregen.checks._precedence import flags_fault
from jregen.drivers._draws import check_path, find_fault, is_on_host
from jregen.drivers._estimate import coin_seeds
from jregen.drivers._running import RunningStatistics, finished
from jregen.drivers._stored import add_paths
from jregen.drivers._windows import CHUNK
from jregen.methods._method import Methods, bounds_of
from jregen.results._estimate import Estimate, estimate_of, on_device, pooled_estimate
from jregen.results._result import raise_faults
from jregen.results._statistics import SufficientStatistics
from jregen.sums._blocks import BLOCKS
from jregen.sums._draws import Draws
from jregen.sums._pooling import RunFacts
from jregen.sums._signals import SamplerSums

_SUMS_PER_COLUMN = 4 * BLOCKS  # what a chain keeps, however short it is


class StoredChain(NamedTuple):
    """A path that has been read, and what its sampler reported."""

    path: Draws
    sampler: SamplerSums | None


def pool_chains(
    methods: Methods,
    chains: list[StoredChain],
    key: PRNGKeyArray | None,
    warm_up: Any,
    variables: Variables | None,
    first_draw: int,
) -> list[Estimate]:
    """Each method's pooled estimate. The last two arguments serve to name a bad number."""
    groups, void = [], np.zeros(1, bool)
    for indices in _in_groups(chains):
        paths, sampler = _joined([chains[index] for index in indices])
        check_path(methods, paths, key)
        seeds = coin_seeds(key, indices)
        running = add_paths(methods, None, paths, seeds, len(indices)).running
        alarms = stored_alarms(paths, running.tail_evidence())
        facts = RunFacts(burn_in=warm_up, alarms=alarms, sampler=sampler)
        groups.append(_by_chain(methods, running, paths.values.shape[1:], facts))
        for own in (own for own in groups[-1] if not is_traced(own.flags)):
            # A bad value voids its column alone, and any other fault all of them.
            faults = np.asarray(flags_fault(own.flags))[..., 0]
            if (void := void | faults.any(0)).all():
                place = int(faults.sum(1).argmax())
                path, bounds = chains[indices[place]].path, bounds_of(methods)
                fault = find_fault(path, bounds, word="draw", first=first_draw)
                result = on_device(_estimate_of_chain(own, place), variables)
                raise_faults(result, f"It is in chain {indices[place]}. {fault}")
    require(
        len({jax.tree.structure(group) for group in groups}) == 1,
        "These chains cannot be pooled: either all of them need weights, or none.",
    )
    every = groups[0] if len(groups) == 1 else jax.tree.map(_concatenated, *groups)
    return [pooled_estimate(own) for own in every]


def _in_groups(chains: list[StoredChain]) -> Iterator[np.ndarray]:
    def kind(index: int) -> tuple:
        path, sampler = chains[index]
        return sampler is None, *(x if x is None else (x.shape, x.dtype) for x in path)

    for _, run in itertools.groupby(range(len(chains)), kind):
        indices = np.fromiter(run, np.uint32)
        values = chains[indices[0]].path.values
        size = max(CHUNK // (values.size // len(values) * max(len(values), _SUMS_PER_COLUMN)), 1)
        yield from np.split(indices, range(size, len(indices), size))


def _joined(chains: list[StoredChain]) -> StoredChain:
    """The paths end to end, and the samplers' sums in lanes."""
    if len(chains) == 1:
        return chains[0]
    paths, samplers = zip(*chains, strict=True)
    in_lanes = jax.tree.map(lambda *sums: _concatenated(*sums, axis=-1), *samplers)
    return StoredChain(jax.tree.map(_concatenated, *paths), in_lanes)


def _concatenated(*arrays: Any, axis: int = 0) -> Any:
    on_host = namespace(arrays) is np and all(map(is_on_host, arrays))
    return (np if on_host else jax.numpy).concatenate(arrays, axis)


@numpy_unless_traced
def _by_chain(
    methods: Methods, running: RunningStatistics, shape: tuple, facts: RunFacts
) -> tuple[SufficientStatistics, ...]:
    found: Any = finished(methods, running, shape, facts)
    require(
        all(isinstance(own, SufficientStatistics) for own in found),
        "summary needs methods that give an Estimate.",
    )
    return tuple(own.on_axes(running.flags.shape[-1:]) for own in found)


@numpy_unless_traced
def _estimate_of_chain(chains: SufficientStatistics, place: int) -> Estimate:
    return estimate_of(jax.tree.map(lambda x: x[place], chains), ())
