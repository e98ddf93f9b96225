"""What `simulate` and `simulate_until` share: setting a job up, and explaining its faults."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jregen._checks import is_traced, require, whole_number
from jregen._compile import compiled
from jregen.chain import AbstractChain
from jregen.drivers.columns import Columns, find_fault
from jregen.drivers.devices import all_but_one_per_process, plan
from jregen.drivers.gate import Gate
from jregen.drivers.kernel import Job
from jregen.drivers.sample import sample
from jregen.drivers.selection import check_suitable
from jregen.drivers.stepping import Stepper
from jregen.methods.tally import Methods, atom_limit
from jregen.random import streams
from jregen.random.words import word
from jregen.results.base import AbstractResult, has_faults, raise_faults
from jregen.results.status import is_fault

_REPLAYED_NUMBERS = 2**20
_root_seed = compiled(streams.root_seed)


def make_job(
    model: AbstractChain,
    methods: Methods,
    *,
    key: PRNGKeyArray,
    chains: int | None,
    burn_in: int,
    observe: Callable[[Any], PyTree] | None,
    devices: Sequence[Any] | None,
    gate: Gate | None = None,
) -> Job:
    """Check the arguments and lay the chains out."""
    check_suitable(methods, model.traits())
    require(observe is None or callable(observe), f"observe must be a function, not {observe!r}.")
    stepper = Stepper(model, observe)
    count = 1 if chains is None else whole_number("chains", chains, least=1)
    several_cpus = jax.default_backend() == "cpu" and jax.local_device_count() > 1
    if devices is None and count > 1 and several_cpus and len(_linear_algebra_mark(stepper)):
        devices = all_but_one_per_process()
    layout = plan(count, devices)
    job = Job(stepper, methods, _root_seed(key), word(burn_in), gate, layout)
    return layout.share(job)


@compiled
def _linear_algebra_mark(stepper: Stepper) -> Array:
    """The answer as a length, which is known under any transformation, and is found only once."""
    return jax.numpy.zeros(int(stepper.calls_linear_algebra()))


def step_count(name: str, value: Any, *, least: int) -> int:
    """A number of steps, small enough that a chain's random numbers never repeat."""
    count = whole_number(name, value, least=least)
    require(count < streams.MOST_STEPS // 2, f"{name} must be below 2^43, but is {value}.")
    return count


def raise_replayed(
    job: Job, key: PRNGKeyArray, results: Sequence[AbstractResult], burn_in: int, steps: int
) -> None:
    """Raise for a faulty chain. Nothing was stored, so replay its start to name the draw."""
    for result in results:
        if is_traced(result) or not has_faults(result):
            continue
        codes = np.asarray(result.status).reshape(job.layout.chains, -1)
        chain = int(np.argmax(is_fault(codes).any(1)))
        length = min(steps, max(1, _REPLAYED_NUMBERS // codes.shape[1]))
        model, observe = job.stepper.chain, job.stepper.observe
        path = sample(model, key=key, steps=length, burn_in=burn_in, observe=observe, chain=chain)
        columns = Columns(path.values, path.weights, path.atoms, path.durations)
        where = find_fault(columns, atom_limit(job.methods), word="draw")
        raise_faults(result, f"{where} See jregen.sample(..., chain={chain}).".strip())
