"""Running live chains through methods, storing nothing."""

import os
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jregen._checks import is_traced, require, whole_number
from jregen._compile import under_transformation
from jregen.chain import AbstractChain
from jregen.drivers import kernel
from jregen.drivers.checkpoint import Checkpoint
from jregen.drivers.gate import Gate
from jregen.drivers.job import make_job, raise_replayed, step_count
from jregen.drivers.progress import progress_bar
from jregen.drivers.selection import DEFAULT_METHOD, check_model, flatten_methods
from jregen.drivers.stepping import BLOCK
from jregen.methods.tally import Methods
from jregen.random.words import word
from jregen.results.base import AbstractResult, report
from jregen.results.status import Status

_LONGEST_GATED = 2**31 - 1


def simulate(
    model: AbstractChain,
    method: PyTree = DEFAULT_METHOD,
    *,
    key: PRNGKeyArray,
    steps: int | None = None,
    chains: int | None = None,
    burn_in: int = 0,
    observe: Callable[[Any], PyTree] | None = None,
    progress: bool = False,
    whole_cycles: bool = False,
    cycles: int | None = None,
    cycle_atom: int | None = None,
    max_steps: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    devices: Sequence[Any] | None = None,
) -> Any:
    """Simulate chains and estimate from them in one pass, in memory that does not grow with steps.

    Chain i follows the same path for the same key, however many chains, devices or processes there
    are. Changing `steps`, `burn_in` or a model's parameter compiles nothing.

    Args:
        model: The chain.
        method: A method, or any pytree of methods, which all see the same paths and coins.
        key: The source of all randomness.
        steps: The number of draws in each chain.
        chains: The number of independent chains. If given, results gain a leading axis.
        burn_in: Steps to take and discard first.
        observe: Replaces the model's observable.
        progress: Show a progress bar. It has no effect under `jit` or `vmap`.
        whole_cycles: Begin each chain's draws at its first regeneration, and go on past `steps` to
            the end of the cycle in progress. The pooled mean then has no start-up bias.
        cycles: In place of `steps`, run exactly this many whole cycles.
        cycle_atom: The atom whose cycles those two count; by default the method's own.
        max_steps: For those two, a cap on a chain's steps after the burn-in. A chain that reaches
            it has the status `UNFINISHED_CYCLE`. The default is 100,000 more than 100 × `steps`
            or 10,000 × `cycles`.
        checkpoint: A file to save the run in. If it exists the run resumes from it, and a larger
            `steps` extends a finished run. The result is that of an unbroken run.
        checkpoint_seconds: The time between saves.
        devices: The JAX devices to use; by default all, in every process.

    Returns:
        An `Estimate`, or the same pytree of them.

    Raises:
        ValueError: For bad input. Under a transformation, bad numbers set the status instead.
    """
    check_model(model)
    methods, structure = flatten_methods(method)
    burn_in = step_count("burn_in", burn_in, least=0)
    require((steps is None) != (cycles is None), "Give either steps or cycles, but not both.")
    gated = whole_cycles or cycles is not None
    if cycles is None:
        wanted = limit = step_count("steps", steps, least=1)
    else:
        wanted = limit = step_count("cycles", cycles, least=1)
    gate = None
    if gated:
        limit = _cap(max_steps, wanted, 100 if cycles is None else 10_000)
        counts: Any = np.asarray((wanted, 1) if cycles is None else (1, wanted), np.int32)
        gate = Gate(counts[0, ...], counts[1, ...], _gate_atom(model, methods, cycle_atom))
    else:
        require(
            max_steps is None and cycle_atom is None,
            "max_steps and cycle_atom apply only with whole_cycles=True or cycles.",
        )
    settings = {"chains": chains, "burn_in": burn_in, "observe": observe, "devices": devices}
    job = make_job(model, methods, key=key, gate=gate, **settings)  # type: ignore[arg-type]
    run, end = kernel.start(job), burn_in + limit

    if under_transformation(run):
        require(checkpoint is None, "A checkpoint cannot be written under jit or vmap.")
    if under_transformation(run) or not (progress or checkpoint is not None):
        run, _ = kernel.advance(job, run, word(0), word(end))
    else:
        saver = None
        if checkpoint is not None:
            rest = {
                "burn_in": burn_in,
                "cycles": cycles and wanted,
                "cycle_atom": gate and gate.atom,
            }
            saver = Checkpoint(checkpoint, checkpoint_seconds, job, key, **rest)
        # Up to here the state does not depend on `steps`, so a longer run can take it over.
        reusable = end if cycles else burn_in + wanted
        run = _in_segments(job, run, burn_in, reusable, end, saver, progress)

    results = kernel.results(job, run)
    if chains is None:
        results = jax.tree.map(lambda part: part[0, ...], results)
    raise_replayed(job, key, results, burn_in, limit)
    for result in results:
        if not (gated and chains is not None) or _any_unfinished(result):
            report(result)  # Whole-cycle chains may be too short alone: they are for pooling.
    return jax.tree.unflatten(structure, results if is_traced(results) else jax.device_put(results))


def _cap(max_steps: int | None, wanted: int, factor: int) -> int:
    if max_steps is None:
        max_steps = min(factor * wanted + 100_000, _LONGEST_GATED)
    cap = whole_number("max_steps", max_steps, least=1)
    require(
        wanted <= cap <= _LONGEST_GATED,
        f"With whole cycles, max_steps must be from {wanted} to 2^31 − 1, but is {cap}.",
    )
    return cap


def _gate_atom(model: AbstractChain, methods: Methods, chosen: int | None) -> int:
    known = model.traits().atoms or np.inf
    if chosen is not None:
        atom = whole_number("cycle_atom", chosen)
        require(atom < known, f"cycle_atom is {atom}, but the model has {known} atoms.")
        return atom
    needs = [method.needs() for method in methods]
    own = {need.atom for need in needs if need.atom is not None and need.atoms is None}
    require(len(own) < 2, f"The methods use atoms {sorted(own)}: choose one with cycle_atom.")
    return own.pop() if own else int(min(max(need.atom or 0 for need in needs), known - 1))


def _any_unfinished(result: AbstractResult) -> bool:
    return not is_traced(result) and bool(np.any(result.status == Status.UNFINISHED_CYCLE))


def _in_segments(
    job: kernel.Job,
    run: kernel.Run,
    burn_in: int,
    reusable: int,
    end: int,
    saver: Checkpoint | None,
    progress: bool,
) -> kernel.Run:
    """Advance a fraction of a second at a time, cutting only between blocks, as one call would."""

    def on_block(clock: int) -> int:
        return clock if clock <= burn_in else clock - (clock - burn_in) % BLOCK

    last_save = on_block(reusable)
    run, clock = saver.resume(run, reusable) if saver else (run, 0)
    stride, closed = BLOCK, False
    with progress_bar(progress) as show:
        while clock < end and not closed:
            until = min(on_block(clock + stride), last_save if clock < last_save else end)
            began = time.monotonic()
            run, all_closed = kernel.advance(job, run, word(clock), word(until))
            clock, closed = until, bool(all_closed)
            if saver and clock <= last_save:
                saver.save(run, clock, force=closed or clock == last_save)
            if job.layout.opinions(time.monotonic() - began < 0.2)[0]:
                stride *= 2
            show(1.0 if closed else _share_done(job, run, clock / reusable))
    return run


def _share_done(job: kernel.Job, run: kernel.Run, share_of_steps: float) -> float:
    if job.gate is None or run.passage is None or job.gate.cycles == 1:
        return share_of_steps
    return float(run.passage.cycles.max() / job.gate.cycles)
