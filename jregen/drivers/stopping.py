"""Simulating until the interval is narrow enough."""

import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jregen._checks import parameter, require
from jregen._compile import any_replication, compiled, under_transformation
from jregen._trees import choose
from jregen.chain import AbstractChain
from jregen.drivers import kernel
from jregen.drivers.checkpoint import Checkpoint
from jregen.drivers.job import make_job, raise_replayed, step_count
from jregen.drivers.progress import progress_bar
from jregen.drivers.selection import DEFAULT_METHOD, check_model, flatten_methods
from jregen.drivers.stepping import BLOCK
from jregen.random.words import Word, word
from jregen.results.base import report
from jregen.results.estimate import Estimate, from_record, half_width, pool_leading_axis
from jregen.results.status import Status, flag, is_fault
from jregen.results.student import check_level

_GROWTH = 1.05
"""Checks are this far apart, so a run overshoots by at most 5% or one block."""


class _Target(NamedTuple):
    absolute: Float[Array, "*column"]
    relative: Float[Array, "*column"]
    level: Float[Array, ""]
    min_dof: Float[Array, ""]


class _Verdict(NamedTuple):
    estimates: tuple[Estimate, ...]
    stop: Bool[Array, ""]
    share_done: Float[Array, ""]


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
    devices: Sequence[Any] | None = None,
) -> Any:
    """Simulate until the pooled interval of every column is narrow enough.

    The running sums are checked each time the run has grown by 5%. It stops only with the status
    OK, so many chains go on until their start-up bias is small too. Henderson and Glynn (1997)
    prove the almost-sure convergence that such a rule needs for `Rerandomized` with p > 0, or
    where weight 1 recurs; for `Derandomized` in general it is open, and coverage is measured.

    Args:
        model: The chain.
        method: A method that gives an `Estimate`, or a pytree of them, which must all be met.
        key: The source of all randomness.
        half_width: The target for half the interval's length; one number, or one per column.
        relative: The target as a share of |mean|. With both, meeting either is enough.
        level: The interval's confidence level.
        max_steps: The most draws for each chain. Reaching it sets the status `MAX_STEPS`.
        chains: The number of chains to run and pool.
        burn_in: Steps to take and discard first.
        observe: Replaces the model's observable.
        progress: Show a progress bar. It has no effect under `jit` or `vmap`.
        min_dof: Never stop on fewer regenerations or degrees of freedom than this.
        checkpoint: A file to save the run in and resume it from, also with a smaller target.
        checkpoint_seconds: The time between saves.
        devices: The JAX devices to use; by default all, in every process.

    Returns:
        One pooled `Estimate`, or the same pytree of them.
    """
    check_model(model)
    methods, structure = flatten_methods(method)
    target = _target(half_width, relative, level, min_dof)
    burn_in = step_count("burn_in", burn_in, least=0)
    limit = step_count("max_steps", max_steps, least=1)
    job = make_job(
        model, methods, key=key, chains=chains, burn_in=burn_in, observe=observe, devices=devices
    )
    checks = [burn_in + steps for steps in _schedule(limit)]
    if under_transformation((job, target)):
        require(checkpoint is None, "A checkpoint cannot be written under jit or vmap.")
        clocks = jax.tree.map(lambda *parts: np.stack(parts), *map(word, [0, *checks]))
        return jax.tree.unflatten(structure, _traced_loop(job, target, clocks))

    run, clock, saver = kernel.start(job), 0, None
    if checkpoint is not None:
        saver = Checkpoint(
            checkpoint, checkpoint_seconds, job, key, burn_in=burn_in, cycle_atom=None
        )
        run, clock = saver.resume(run, checks[-1])
    with progress_bar(progress) as show:
        for check in (check for check in checks if check >= clock):
            run, _ = kernel.advance(job, run, word(clock), word(check))
            clock, results = check, kernel.results(job, run)
            raise_replayed(job, key, results, burn_in, clock - burn_in)
            verdict = _judge(results, target)
            if saver and (clock - burn_in) % BLOCK == 0:
                saver.save(run, clock, force=bool(verdict.stop) or clock in checks[-2:])
            show(1.0 if verdict.stop else max(float(verdict.share_done), clock / checks[-1]))
            if verdict.stop:
                break
    estimates = verdict.estimates if verdict.stop else _mark_capped(verdict)
    for estimate in estimates:
        report(estimate)
    return jax.tree.unflatten(structure, estimates)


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
    checks, steps = [], BLOCK
    while steps < limit:
        checks.append(steps)
        steps = max(steps + BLOCK, int(steps * _GROWTH) // BLOCK * BLOCK)
    return [*checks, limit]


@compiled
def _judge(results: tuple[Any, ...], target: _Target) -> _Verdict:
    if not all(isinstance(result, Estimate) for result in results):
        raise ValueError("simulate_until needs methods that give an Estimate, with its interval.")
    estimates = tuple(map(pool_leading_axis, results))
    met, faulty, shares = [], [], []
    for one in estimates:
        if {target.absolute.shape, target.relative.shape} - {(), one.mean.shape}:
            raise ValueError(f"The target must be one number or have shape {one.mean.shape}.")
        wanted = jnp.maximum(target.absolute, target.relative * jnp.abs(one.mean))
        share = (wanted / half_width(one, target.level)) ** 2
        enough = jnp.minimum(one.dof, one.regenerations) >= target.min_dof
        met.append(jnp.all(one.reliable & enough & (share >= 1)))
        faulty.append(jnp.any(is_fault(one.status)))
        shares.append(jnp.min(jnp.nan_to_num(share)))
    stop = jnp.all(jnp.stack(met)) | jnp.any(jnp.stack(faulty))
    return _Verdict(estimates, stop, jnp.min(jnp.stack(shares)))


@compiled
def _mark_capped(verdict: _Verdict) -> tuple[Estimate, ...]:
    def mark(estimate: Estimate) -> Estimate:
        flags = estimate._record.flags | flag(Status.MAX_STEPS, ~verdict.stop)
        return from_record(eqx.tree_at(lambda record: record.flags, estimate._record, flags))

    return tuple(map(mark, verdict.estimates))


@compiled
def _traced_loop(job: kernel.Job, target: _Target, clocks: Word) -> tuple[Estimate, ...]:
    """Under `vmap` all replications run until the last one stops; each keeps its own verdict."""

    def judge(run: kernel.Run) -> _Verdict:
        return _judge(kernel.results(job, run), target)

    def unfinished(carry: tuple) -> Bool[Array, ""]:
        return (carry[0] + 1 < len(clocks.low)) & any_replication(~carry[2].stop)

    def to_next_check(carry: tuple) -> tuple:
        index, run, old = carry
        since, until = (Word(clocks.high[i], clocks.low[i]) for i in (index, index + 1))
        run, _ = kernel.advance(job, run, since, until)
        return index + 1, run, choose(old.stop, old, judge(run))

    run = kernel.start(job)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(judge, run))
    return _mark_capped(jax.lax.while_loop(unfinished, to_next_check, (0, run, blank))[2])
