"""`jregen study`: the papers' experiments, on a built-in model or on one's own."""

import argparse
import sys
from pathlib import Path
from typing import Any

import jax

import jregen
from jregen.cli._arguments import UsageError, is_reference, refuse_overwriting
from jregen.cli._catalog import load
from jregen.cli._choice import APPLIES_TO, choose
from jregen.cli._report import Report, Section
from jregen.cli._run import build_model, busiest_atoms, describe, keeping_stdout_clear, observable
from jregen.studies._study import SUFFIXES, Study, main_cells, notes_of, rows_of, stem_of

_PASSED_ON = ("replications", "mean", "tavc", "burn_in")
_PASSED_ON += ("checkpoint", "checkpoint_seconds", "trust_checkpoint")  # type: ignore[assignment]


def execute(options: argparse.Namespace) -> Report | None:
    """The report, or `None` in every process but the first."""
    saved = [Path(stem_of(options.out) + suffix) for suffix in SUFFIXES if options.out]
    refuse_overwriting([], [options.checkpoint, options.csv, options.plot, *saved])
    jregen.runtime.configure(options.coordinator, options.processes, options.process_id)
    with keeping_stdout_clear(options):
        study = _measure(options, build_model(options))
    if jax.process_index() != 0:
        return None
    if options.out:
        study.save(options.out, columns=options.columns)
    settings = study.settings
    truth = ", ".join(
        f"{label} {settings[name]:.6g}" + f" ± {error:.2g} (from a reference run)" * (error > 0)
        for label, name in (("mean", "mean"), ("σ²", "tavc"))
        for error in [settings[f"{name}_error"]]
    )
    title = f"{describe(options)}, seed {options.seed}, {options.replications:,} replications"
    return Report(
        {**settings, "model": options.model, "seed": options.seed, "rows": rows_of(study)},
        [Section([title, truth], main_cells(study), [note.text for note in notes_of(study)])],
        rows_of(study),
        lambda path: study.plot(columns=options.columns).savefig(path),
    )


def _measure(options: argparse.Namespace, model: Any) -> Study:
    shared = {name: getattr(options, name) for name in _PASSED_ON}
    shared |= {"key": jax.random.key(options.seed), "observe": observable(options, model)[1]}
    shared["progress"] = sys.stderr.isatty()
    if options.study == "compare":
        methods = _methods(options, model.traits(), min(options.steps))
        return jregen.studies.compare(model, methods, steps=options.steps, **shared)
    grids = {name: getattr(options, name) for name in ("epsilon", "t", "rate")}
    name = options.model.rpartition(":")[2]
    entrants = _splitting_entrants(options, model.traits())
    return jregen.studies.small_splitting(model, name=name, **grids, **entrants, **shared)


def _splitting_entrants(options: argparse.Namespace, traits: Any) -> dict[str, Any]:
    """The arguments `methods` and `p`. Here --p is a list, and stands for rerandomized."""
    is_p_given = isinstance(options.p, list)  # Its default is a tuple.
    if "rerandomized" in options.methods and not is_p_given:
        raise UsageError("--methods rerandomized needs --p, from 0 to 1.")
    names = [name for name in options.methods if name != "rerandomized"]
    flags = argparse.Namespace(**vars(options) | {"methods": names, "p": None})
    if not (methods := _methods(flags, traits, None)):
        return {"p": options.p}
    return {"methods": methods} | ({"p": options.p} if is_p_given else {})


def _methods(options: argparse.Namespace, traits: Any, length: int | None) -> dict[str, Any]:
    """Each method by its label. A flag such as --p goes to the methods that it applies to."""
    names, atoms = list(dict.fromkeys(options.methods)), list(map(str, range(traits.atoms or 1)))
    for flag, users in APPLIES_TO.items():
        if getattr(options, flag) is not None and not set(users) & set(names):
            raise UsageError(f"--{flag.replace('_', '-')} applies to none of these --methods.")
    # Functions get the weights of atom 0, and the limit laws are for it, so rivals start there too.
    needs_atom_0 = options.study == "small-splitting" or any(map(is_reference, names))
    preferred = atoms if needs_atom_0 else busiest_atoms(traits)
    methods: dict[str, Any] = {}
    for name in names:
        if is_reference(name):
            label = name.rpartition(":")[2]
            methods[name if label in (*methods, *names) else label] = load(name)
            continue
        own = {x: getattr(options, x) if name in users else None for x, users in APPLIES_TO.items()}
        flags = argparse.Namespace(method=name, **own)
        choice = choose(flags, atoms, preferred, traits.lag, length)
        methods[str(choice)] = choice.build()
    return methods
