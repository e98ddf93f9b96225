"""`jregen run`: simulate a built-in model, or one's own."""

import argparse
import contextlib
import os
import sys
from collections.abc import Iterator
from typing import Any

import jax

import jregen
from jregen._variables import column_names
from jregen.cli._arguments import UsageError, refuse_overwriting
from jregen.cli._catalog import entry
from jregen.cli._choice import MethodSettings, choose
from jregen.cli._comparison import FEWEST_CHAINS, add_comparison
from jregen.cli._report import Report
from jregen.cli._summary import summarize
from jregen.drivers._stepping import Stepper
from jregen.io import _saved as saved
from jregen.io._limits import require_memory

_STEPS, _CHAINS = 2000, 1000
_CHAINS_TO_TARGET, _MOST_DRAWS_TO_TARGET = 8, 10**9
_REPORTED = ("thin", "chains", "steps", "cycles", "whole_cycles", "burn_in", "seed")


def execute(options: argparse.Namespace) -> Report | None:
    """The report, or `None` in every process but the first."""
    settle(options)
    jregen.runtime.configure(options.coordinator, options.processes, options.process_id)
    model = build_model(options)
    names, observe = observable(options, model)
    if options.method is None and Stepper(model, observe).description.row[0].weights is None:
        options.method = "batch-means" if options.batch_size else "auto"
    choices = choose_methods(options, model.traits())
    _require_room(options, choices, len(names))

    with keeping_stdout_clear(options):
        runs = _simulate(options, model, [choice.build() for choice in choices], observe)
    result = runs[0] if options.has_target else runs[0].pool()
    if jax.process_index() != 0:
        return None
    choice = choices[0]
    settings = {"model": options.model, "parameters": _parameters(options)}
    settings["observe"] = options.observe
    settings |= {name: getattr(options, name) for name in _REPORTED} | choice.settings()
    title = f"{describe(options)}, seed {options.seed}, {choice}"
    timed = float(result.time) != int(result.draws)
    report = summarize(result, names, options.level, title, settings, timed=timed)
    if options.compare:
        standard = [choice.method for choice in choices].index("standard")
        add_comparison(report, runs[standard], runs[1 - standard], choices[1 - standard].method)
    if options.save:
        _save(options, model, choice, int(result.draws) // options.chains)
    return report


def settle(options: argparse.Namespace) -> None:
    """Refuse flags that contradict each other, and fill in the defaults that depend on others."""
    target = "--half-width" if options.half_width else "--relative" if options.relative else ""
    gate = "--cycles" if options.cycles else "--whole-cycles" if options.whole_cycles else ""
    conflicts = [
        (
            target and options.steps,
            f"{target} sets the length; cap it with --max-steps, not --steps",
        ),
        (target and gate, f"{target} and {gate} cannot be combined"),
        (target and options.compare, f"--compare needs a fixed length, not {target}"),
        (options.cycles and options.steps, "give --cycles or --steps, not both"),
        (
            gate and options.save,
            f"--save writes chains of equal length, which {gate} does not give",
        ),
        (
            options.max_steps and not (target or gate),
            "--max-steps needs --half-width, --relative, --whole-cycles or --cycles",
        ),
        (
            options.trust_checkpoint and not options.checkpoint,
            "--trust-checkpoint needs --checkpoint",
        ),
        (
            options.compare and (options.chains or _CHAINS) < FEWEST_CHAINS,
            f"--compare measures variance across chains, and needs at least {FEWEST_CHAINS}",
        ),
    ]
    for found, message in conflicts:
        if found:
            raise UsageError(f"{message}.")
    refuse_overwriting([], [options.checkpoint, options.save, options.csv, options.plot])
    options.has_target = bool(target)
    options.chains = options.chains or (_CHAINS_TO_TARGET if target else _CHAINS)
    options.seed, options.level = options.seed or 0, options.level or 0.95
    if target:
        options.max_steps = options.max_steps or max(
            _MOST_DRAWS_TO_TARGET // options.chains, _STEPS
        )
    elif not options.cycles:
        options.steps = options.steps or _STEPS


def _parameters(options: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in entry(options.model).parameters}


def build_model(options: argparse.Namespace) -> Any:
    build, parameters = entry(options.model).build, _parameters(options)
    if isinstance(build, str):
        model = getattr(jregen.models, build)(**parameters)
    else:
        model = build(jregen.models, **parameters)
    if not isinstance(model, jregen.AbstractChain):
        kind = "class" if isinstance(model, type) else type(model).__name__
        remedy = "a chain, such as jregen.Chain(init, step)"
        remedy = "its .model()" if isinstance(model, jregen.FiniteChain) else remedy
        raise ValueError(f"{options.model} is a {kind}, not a chain to simulate. Name {remedy}.")
    return model if options.thin is None else jregen.models.Thinned(model, options.thin)


def observable(options: argparse.Namespace, model: Any) -> tuple[list[str], Any]:
    """The names of the columns, and the function that gives them."""
    names, observe = entry(options.model).observables[options.observe]
    if not names:
        stepper = Stepper(model, observe)
        names = list(column_names(stepper.description.variables or (("x", stepper.shape),)))
    return names, observe


def busiest_atoms(traits: Any) -> list[str]:
    """Cells and states in the middle are usually the busiest."""
    count = traits.atoms or 1
    return [str(atom) for atom in sorted(range(count), key=lambda atom: abs(atom - count // 2))]


def choose_methods(options: argparse.Namespace, traits: Any) -> list[MethodSettings]:
    """The method, and for `--compare` the one to set beside it."""
    count, central = traits.atoms or 1, busiest_atoms(traits)
    choice = choose(options, list(map(str, range(count))), central, traits.lag, options.steps)
    if not options.compare:
        return [choice]
    method = "derandomized" if choice.method == "standard" else "standard"
    return [choice, MethodSettings(method, choice.atoms, traits.lag, choice.atom or central[0])]


def _require_room(options: argparse.Namespace, choices: list[MethodSettings], columns: int) -> None:
    atoms = len(choices[0].atoms) if choices[0].method == "multi-atom" else 1
    each = 8 * (60 * (columns + 2) * len(choices) + 6 * atoms * (atoms + 2 * columns))
    size = each * options.chains / (options.processes or 1)
    require_memory(size, f"A run of {options.chains:,} chains", "Use fewer --chains.")
    if options.save and options.steps:
        saved.require_room(options.save, options.chains * options.steps, columns)


def _simulate(options: argparse.Namespace, model: Any, methods: list[Any], observe: Any) -> Any:
    shared = {
        name: getattr(options, name)
        for name in ("chains", "burn_in", "max_steps", "checkpoint", "checkpoint_seconds")
    }
    shared["trust_checkpoint"] = options.trust_checkpoint
    # Every process must cut the run into the same segments, whether or not it has a terminal.
    progress = sys.stderr.isatty() or options.coordinator is not None
    shared |= {"key": jax.random.key(options.seed), "observe": observe, "progress": progress}
    if options.has_target:
        target = {name: getattr(options, name) for name in ("half_width", "relative", "level")}
        return jregen.simulate_until(model, methods, **target, **shared)
    length = {name: getattr(options, name) for name in ("steps", "cycles", "whole_cycles")}
    return jregen.simulate(model, methods, **length, **shared)


@contextlib.contextmanager
def keeping_stdout_clear(options: argparse.Namespace) -> Iterator[None]:
    """JAX's collectives print a greeting on standard output, where it would spoil the JSON."""
    if options.coordinator is None:
        yield
        return
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(original, 1)
        os.close(original)


def describe(options: argparse.Namespace) -> str:
    """The model with its parameters."""
    shown = [
        name.replace("_", " ") + ("" if value is True else f" {value}")
        for name, value in (_parameters(options) | {"thinned by": options.thin}).items()
        if value is not None and value is not False
    ]
    return f"{options.model} ({', '.join(shown)})" if shown else options.model


def _save(options: argparse.Namespace, model: Any, choice: MethodSettings, steps: int) -> None:
    """Simulate each chain again to store it: the run itself kept only sums."""
    names, observe = observable(options, model)
    saved.require_room(options.save, options.chains * steps, len(names))
    length = {"key": jax.random.key(options.seed), "steps": steps, "burn_in": options.burn_in}
    paths = (
        jregen.sample(model, observe=observe, chain=chain, **length)
        for chain in range(options.chains)
    )
    settings = {
        "model": options.model,
        "parameters": _parameters(options),
        "names": names,
        "atoms": len(choice.atoms),
        "lag": choice.lag,
        "method": choice.settings(),
        "seed": options.seed,
        "level": options.level,
    }
    saved.save(options.save, paths, settings)
