"""Simulating until the interval is narrow enough."""

import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jregen._chain import AbstractChain
from jregen._loops import while_loop
from jregen._validation import parameter, require
from jregen._xla import any_replication, choose, jit_unoptimised, namespace
from jregen.checks._precedence import flag
from jregen.checks._status import SAMPLER_FAILURES, Status, is_fault
from jregen.drivers import _kernel as kernel
from jregen.drivers._devices import Layout
from jregen.drivers._simulation import Simulation, step_count
from jregen.drivers._stepping import SEGMENT, check_model
from jregen.methods._defaults import DEFAULT_METHOD, models_default
from jregen.methods._method import flatten_methods
from jregen.random._words import Word, word
from jregen.results._estimate import Estimate
from jregen.results._intervals import check_level
from jregen.results._result import report

_GROWTH = 1.05
"""Checks are this far apart, so a run overshoots by at most 5% or one segment."""

_INCURABLE = (*SAMPLER_FAILURES, Status.DOUBTFUL_PILOT)


class _Target(NamedTuple):
    absolute: Float[Array, "*column"]
    relative: Float[Array, "*column"]
    level: Float[Array, ""]
    min_dof: Float[Array, ""]


def simulate_until(
    model: AbstractChain,
    method: PyTree = DEFAULT_METHOD,
    *,
    key: PRNGKeyArray,
    half_width: float | None = None,
    relative: float | None = None,
    level: float = 0.95,
    max_steps: int,
    chains: int | None = None,
    burn_in: int = 0,
    observe: Callable[[Any], PyTree] | None = None,
    progress: bool = False,
    min_dof: float = 200.0,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    trust_checkpoint: bool = False,
    devices: Sequence[Any] | None = None,
) -> Any:
    """Simulate until the pooled interval of every column is narrow enough.

    The running sums are checked each time the run has grown by 5%. It stops only when the status is
    OK too, so a run of many chains goes on until their start-up bias is small. A sampler's failure
    also stops it, since a longer run would not cure that.

    Such a rule needs V to converge almost surely. Henderson and Glynn (1997) prove that for
    `Rerandomized` with p > 0, and for chains whose weight is 1 again and again. For `Derandomized`
    in general the question is open. Arguments not listed are those of `simulate`.

    Args:
        method: A method that gives an `Estimate`, or a pytree of them, which must all reach the
            target.
        half_width: The target for half the interval's length; one number, or one per column.
        relative: The target as a share of |mean|. With both, meeting either is enough.
        level: The interval's confidence level.
        max_steps: The most draws for each chain. Reaching it sets the status `MAX_STEPS`.
        chains: The number of chains to run and pool.
        min_dof: Never stop on fewer regenerations or degrees of freedom than this.
        checkpoint: A file to save the run in and resume it from, also with a smaller target.

    Returns:
        One pooled `Estimate`, or the same pytree of them.
    """
    check_model(model)
    methods, structure = flatten_methods(models_default(method, model.traits(), model._weighting()))
    target = _target(half_width, relative, level, min_dof)
    burn_in = step_count("burn_in", burn_in, least=0)
    checks = [burn_in + steps for steps in _schedule(step_count("max_steps", max_steps, least=1))]
    run = Simulation(model, methods, key, chains, burn_in, observe, devices, context=target)
    if run.traced and checkpoint is None:
        run.fit_memory(keeps_states=True)
        clocks = jax.tree.map(lambda *parts: np.stack(parts), *map(word, [0, *checks]))
        estimates = run.in_mesh(_traced_loop)(run.job, run.layout, run.key, target, clocks)
    else:
        with run.placed():
            saving = checkpoint, checkpoint_seconds, trust_checkpoint
            run.resume(*saving, checks[-1], cycle_atom=None)
            estimates = _direct_loop(run, target, checks, progress)
    results = run.for_the_caller(estimates)
    for result in results:
        report(result)
    return jax.tree.unflatten(structure, results)


def _target(absolute: Any, relative: Any, level: Any, min_dof: Any) -> _Target:
    require(absolute is not None or relative is not None, "Give half_width, relative or both.")
    given = []
    for name, value in (("half_width", absolute), ("relative", relative)):
        given.append(parameter(name, 0.0 if value is None else value))
        require(value is None or given[-1] > 0, f"{name} must be positive, but is {value}.")
    target = _Target(given[0], given[1], parameter("level", level), parameter("min_dof", min_dof))
    check_level(target.level)
    return target


def _schedule(limit: int) -> list[int]:
    checks, steps = [], SEGMENT
    while steps < limit:
        checks.append(steps)
        steps = max(steps + SEGMENT, int(steps * _GROWTH) // SEGMENT * SEGMENT)
    return [*checks, limit]


def _judge(results: tuple[Any, ...], target: _Target, is_last: Any) -> tuple[Any, Any, Any]:
    """The pooled estimates, whether to stop, and the share of the work that is done."""
    if not all(isinstance(result, Estimate) for result in results):
        raise ValueError("simulate_until needs methods that give an Estimate, with its interval.")
    xp, estimates = namespace(results, target), [result._pooled() for result in results]
    met, faulty, fractions = [], [], []
    for one in estimates:
        if {target.absolute.shape, target.relative.shape} - {(), one.mean.shape}:
            raise ValueError(f"The target must be one number or have shape {one.mean.shape}.")
        wanted = xp.maximum(target.absolute, target.relative * abs(one.mean))
        low, high = one.interval(target.level)
        with np.errstate(all="ignore"):
            fraction = (2 * wanted / (high - low)) ** 2
        cycles = xp.where(one._uses_cycles, xp.minimum(one.dof, one.regenerations), one.dof)
        final = one.reliable | xp.isin(one.status, np.array(_INCURABLE))
        met.append(xp.all(final & (cycles >= target.min_dof) & (fraction >= 1)))
        faulty.append(xp.any(is_fault(one.status)))
        fractions.append(xp.min(xp.nan_to_num(fraction)))
    stop = xp.all(xp.stack(met)) | xp.any(xp.stack(faulty))
    if xp is jnp or (is_last and not stop):
        estimates = [one._flagged(flag(Status.MAX_STEPS, is_last & ~stop)) for one in estimates]
    return estimates, stop, xp.min(xp.stack(fractions))


def _direct_loop(
    run: Simulation, target: _Target, checks: list[int], progress: bool
) -> list[Estimate]:
    with run.watched(progress) as show:
        for check in [check for check in checks if check >= run.clock]:
            run.advance_in_segments(check, checks[-1], lambda: None)
            results = run.results((run.layout.chains,))
            estimates, stop, fraction = _judge(results, target, check == checks[-1])
            show(1.0 if stop else max(float(fraction), check / checks[-1]))
            if stop:
                break
        if (run.clock - run.burn_in) % SEGMENT == 0:
            run.save(force=True)
    return estimates


@jit_unoptimised
def _traced_loop(
    job: kernel.Job, layout: Layout, key: PRNGKeyArray, target: _Target, clocks: Word
) -> list[Estimate]:
    """Under `vmap` all replications run until the last one stops; each keeps its own verdict."""
    checks, chains = len(clocks.low) - 1, kernel.start(job, key, layout.indices()[0])

    def judge(chains: kernel.RunState, index: Array) -> tuple:
        results = kernel.results(
            job, layout.gather([chains._replace(states=None)]), (layout.chains,)
        )
        return _judge(results, target, index + 1 == checks)[:2]

    def unfinished(carry: tuple) -> Bool[Array, ""]:
        return (carry[0] < checks) & any_replication(~carry[2][1])

    def to_next_check(carry: tuple) -> tuple:
        index, chains, old = carry
        since, until = (Word(clocks.high[i], clocks.low[i]) for i in (index, index + 1))
        chains, _ = kernel.advance(job, chains, since, until)
        return index + 1, chains, choose(old[1], old, judge(chains, index))

    like = jax.eval_shape(judge, chains, jnp.int32(0))
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like)
    return while_loop(unfinished, to_next_check, (0, chains, blank))[2][0]
