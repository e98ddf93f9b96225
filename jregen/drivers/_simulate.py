"""Running live chains through methods, storing nothing."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jregen._chain import AbstractChain, require_chances
from jregen._validation import is_traced, require, whole_number
from jregen.checks._status import Status
from jregen.drivers._simulation import Simulation, step_count
from jregen.drivers._stepping import check_model
from jregen.drivers._whole_cycles import WholeCycleRule
from jregen.methods._defaults import DEFAULT_METHOD, models_default
from jregen.methods._method import Methods, flatten_methods
from jregen.results._result import AbstractResult, report

_MOST_WHOLE_CYCLE_STEPS = 2**31 - 1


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
    trust_checkpoint: bool = False,
    devices: Sequence[Any] | None = None,
) -> Any:
    """Simulate chains and estimate from them in one pass, in memory that does not grow with steps.

    Chain i follows the same path for the same key, however many chains, devices or processes there
    are. Changing `steps`, `burn_in` or a model's parameter compiles nothing.

    Args:
        model: The chain.
        method: A method, or any pytree of methods, which all see the same paths and coins. For
            a fitted chain, or a `Chain` with several `atoms`, the default is `MultiAtom`.
        key: The source of all randomness.
        steps: The number of draws in each chain.
        chains: The number of independent chains. If given, results gain a leading axis.
        burn_in: Steps to take and discard first.
        observe: Replaces the model's observable.
        progress: Show a progress bar. It has no effect under `jit` or `vmap`.
        whole_cycles: Begin each chain's draws at its first regeneration, and go on past `steps` to
            the end of the cycle in progress. The pooled mean then has no start-up bias.
        cycles: In place of `steps`, run exactly this many whole cycles.
        cycle_atom: The atom whose cycles `whole_cycles` and `cycles` count; by default the method's
            own.
        max_steps: With `whole_cycles` or `cycles`, a cap on a chain's steps after the burn-in. A
            chain that reaches it has the status `UNFINISHED_CYCLE`. The default is 100,000 more
            than 100 × `steps` or 10,000 × `cycles`.
        checkpoint: A file to save the run in. If it exists the run resumes from it, and a larger
            `steps` extends a finished run. The result is that of an unbroken run, on a GPU up to
            rounding. SIGTERM saves it and exits.
        checkpoint_seconds: The time between saves.
        trust_checkpoint: Resume although the model's traced computation differs from the saved
            one, as that of your own code may after an upgrade. Its parameters and first draws must
            still agree.
        devices: The JAX devices to share the chains among. By default a direct call uses all, in
            every process, or those of the caller's mesh. Under `jit` or `vmap` the default is
            wherever the caller's program runs.

    Returns:
        An `Estimate`, or the same pytree of them.

    Raises:
        ValueError: For bad input. Under a transformation, bad numbers set the status instead.
    """
    check_model(model)
    methods, structure = flatten_methods(models_default(method, model.traits(), model._weighting()))
    burn_in = step_count("burn_in", burn_in, least=0)
    require((steps is None) != (cycles is None), "Give either steps or cycles, but not both.")
    whole = whole_cycles or cycles is not None
    if cycles is None:
        wanted = limit = step_count("steps", steps, least=1)
    else:
        wanted = limit = step_count("cycles", cycles, least=1)
    rule = None
    if whole:
        require_chances(model, "A run of whole cycles", "Give steps, with a burn_in.")
        limit = _cap(max_steps, wanted, 100 if cycles is None else 10_000)
        counts: Any = np.asarray((wanted, 1) if cycles is None else (1, wanted), np.int32)
        rule = WholeCycleRule(
            counts[0, ...], counts[1, ...], _cycle_atom(model, methods, cycle_atom)
        )
    else:
        require(
            max_steps is None and cycle_atom is None,
            "max_steps and cycle_atom apply only with whole_cycles=True or cycles.",
        )
    run = Simulation(model, methods, key, chains, burn_in, observe, devices, rule)
    end = burn_in + limit
    # Up to here the state does not depend on `steps`, so a longer run can take it over.
    reusable = end if cycles else burn_in + wanted
    rest = {"cycles": cycles and wanted, "cycle_atom": rule and rule.atom}
    batch = () if chains is None else (run.layout.chains,)
    with run.placed():
        if checkpoint is None and (run.traced or not progress):
            results = run.run_through(end, batch)
        else:
            run.resume(checkpoint, checkpoint_seconds, trust_checkpoint, reusable, **rest)
            with run.watched(progress) as show:
                run.advance_in_segments(end, reusable, lambda: show(_fraction_done(run, reusable)))
            results = run.results(batch)
    results = run.for_the_caller(results)
    for result in results:
        if not (whole and chains is not None) or _any_unfinished(result):
            report(result)  # Whole-cycle chains may be too short alone: they are for pooling.
    return jax.tree.unflatten(structure, results)


def _cap(max_steps: int | None, wanted: int, factor: int) -> int:
    if max_steps is None:
        max_steps = min(factor * wanted + 100_000, _MOST_WHOLE_CYCLE_STEPS)
    cap = whole_number("max_steps", max_steps, least=1)
    require(
        wanted <= cap <= _MOST_WHOLE_CYCLE_STEPS,
        f"With whole cycles, max_steps must be from {wanted} to 2^31 − 1, but is {cap}.",
    )
    return cap


def _cycle_atom(model: AbstractChain, methods: Methods, chosen: int | None) -> int:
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


def _fraction_done(run: Simulation, steps: int) -> float:
    rule, count = run.job.rule, run.rounds[0].cycles
    if rule is None or count is None or rule.cycles == 1:
        return 1.0 if run.has_cycles else run.clock / steps
    return float(count.cycles.max() / rule.cycles)
