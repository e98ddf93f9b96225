"""`jregen study`: the papers' experiments, on a built-in model or on one's own."""

import argparse
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jregen
from jregen._chain import Traits
from jregen.cli._arguments import UsageError, is_reference, refuse_overwriting
from jregen.cli._catalog import entry, load
from jregen.cli._choice import APPLIES_TO, choose
from jregen.cli._report import Report, Section
from jregen.cli._run import build_model, busiest_atoms, describe, keeping_stdout_clear, observable
from jregen.studies._study import SUFFIXES, Study, main_cells, notes_of, rows_of, stem_of
from jregen.studies._truth import Truth

_PASSED_ON = ("replications", "burn_in", "checkpoint", "checkpoint_seconds", "trust_checkpoint")


class _Models(NamedTuple):
    """The flags of each model by the swept parameter's value. With no sweep that is `None`."""

    parameter: str | None
    flags: dict[Any, argparse.Namespace]


def execute(options: argparse.Namespace) -> Report | None:
    """The report, or `None` in every process but the first."""
    saved = [Path(stem_of(options.out) + suffix) for suffix in SUFFIXES if options.out]
    refuse_overwriting([], [options.checkpoint, options.csv, options.plot, *saved])
    models, show = _models(options), options.show or None
    jregen.runtime.configure(options.coordinator, options.processes, options.process_id)
    with keeping_stdout_clear(options):
        study = _measure(options, models)
    if jax.process_index() != 0:
        return None
    if options.out:
        study.save(options.out, columns=options.columns, show=show)
    shared = argparse.Namespace(**vars(next(iter(models.flags.values()))))
    if models.parameter:
        setattr(shared, models.parameter, None)
    title = f"{describe(shared)}, seed {options.seed}, {options.replications:,} replications"
    return Report(
        {**study.settings, "model": options.model, "seed": options.seed, "rows": rows_of(study)},
        [Section([title, *_truths(study)], main_cells(study, show), notes_of(study, show))],
        rows_of(study),
        lambda path: study.plot(columns=options.columns).savefig(path),
    )


def _models(options: argparse.Namespace) -> _Models:
    """A parameter that was given is a list of values."""
    names = [*entry(options.model).parameters, "thin"]
    given = {name: x for name in names if isinstance(x := getattr(options, name), list)}
    swept = [name for name, values in given.items() if len(values) > 1]
    if len(swept) > 1:
        raise UsageError(f"Only one parameter can be swept, not --{' and --'.join(swept)}.")
    fixed = vars(options) | {name: values[0] for name, values in given.items()}
    if not swept:
        return _Models(None, {None: argparse.Namespace(**fixed)})
    (name,) = swept
    if len(set(given[name])) < len(given[name]):
        raise UsageError(f"--{name} has a value twice.")
    return _Models(name, {x: argparse.Namespace(**fixed | {name: x}) for x in given[name]})


def _for_each(options: argparse.Namespace, name: str, models: _Models) -> Any:
    """A flag that takes one number for all the models, or one for each."""
    values, count = getattr(options, name), len(models.flags)
    if len(values) not in (0, 1, count):
        each = f", or one for each of the {count} models" if count > 1 else ""
        raise UsageError(f"--{name} takes one number{each}, not {len(values)}.")
    if len(values) > 1:
        return dict(zip(models.flags, values, strict=True))
    return values[0] if values else None


def _measure(options: argparse.Namespace, models: _Models) -> Study:
    chains = {value: build_model(flags) for value, flags in models.flags.items()}
    first = next(iter(chains.values()))
    names, observe = observable(options, first)
    shared = {name: getattr(options, name) for name in _PASSED_ON}
    shared |= {name: _for_each(options, name, models) for name in ("mean", "tavc")}
    shared |= {"key": jax.random.key(options.seed), "observe": observe}
    shared |= {"progress": sys.stderr.isatty(), "model_label": models.parameter}
    model, traits = chains if models.parameter else first, [x.traits() for x in chains.values()]
    if options.study == "compare":
        methods = _methods(options, traits, min(options.steps))
        study = jregen.studies.compare(model, methods, steps=options.steps, **shared)
    else:
        shared |= {
            "epsilon": options.epsilon,
            "t": options.t,
            **_splitting_entrants(options, traits),
        }
        shared["rate"] = _for_each(options, "rate", models)
        shared["name"] = None if models.parameter else options.model.rpartition(":")[2]
        study = jregen.studies.small_splitting(model, **shared)
    if "quantity" not in study.table:
        return study
    renamed = dict(zip(study._distinct("quantity"), names, strict=True))
    quantities = np.array([renamed[name] for name in study["quantity"]])
    return Study(study.table | {"quantity": quantities}, study.settings)


def _truths(study: Study) -> list[str]:
    """A line for each model and quantity, with the mean and σ² that it was judged by."""
    lines = []
    for row in rows_of(study):
        own = study.settings | {x: row[f"true_{x}"] for x in Truth._fields if f"true_{x}" in row}
        parts = [
            f"{label} {own[name]:.6g}" + f" ± {error:.2g} (from a reference run)" * (error > 0)
            for label, name in (("mean", "mean"), ("σ²", "tavc"))
            for error in [own[f"{name}_error"]]
        ]
        subject = [f"{own['model_label']} {row['model']}"] if "model_label" in own else []
        subject += [row["quantity"]] if "quantity" in row else []
        lines.append(f"{', '.join(subject)}: " * bool(subject) + ", ".join(parts))
    return list(dict.fromkeys(lines))


def _splitting_entrants(options: argparse.Namespace, traits: list[Traits]) -> dict[str, Any]:
    """The arguments `methods` and `p`. Here --p is a list, and stands for rerandomized."""
    is_p_given = isinstance(options.p, list)  # Its default is a tuple.
    if "rerandomized" in options.methods and not is_p_given:
        raise UsageError("--methods rerandomized needs --p, from 0 to 1.")
    names = [name for name in options.methods if name != "rerandomized"]
    flags = argparse.Namespace(**vars(options) | {"methods": names, "p": None})
    if not (methods := _methods(flags, traits, None)):
        return {"p": options.p}
    return {"methods": methods} | ({"p": options.p} if is_p_given else {})


def _methods(
    options: argparse.Namespace, traits: list[Traits], length: int | None
) -> dict[str, Any]:
    """Each method by its label. A flag such as --p goes to the methods that it applies to."""
    # A method serves every model: its one atom must be in all, and its room must hold the most.
    fewest, most = min(traits, key=lambda own: own.atoms or 1), max(x.atoms or 1 for x in traits)
    names, atoms = list(dict.fromkeys(options.methods)), list(map(str, range(fewest.atoms or 1)))
    for flag, users in APPLIES_TO.items():
        if getattr(options, flag) is not None and not set(users) & set(names):
            raise UsageError(f"--{flag.replace('_', '-')} applies to none of these --methods.")
    # Functions get the weights of atom 0, and the limit laws are for it, so rivals start there too.
    needs_atom_0 = options.study == "small-splitting" or any(map(is_reference, names))
    preferred = atoms if needs_atom_0 else busiest_atoms(fewest)
    methods: dict[str, Any] = {}
    for name in names:
        if is_reference(name):
            label = name.rpartition(":")[2]
            methods[name if label in (*methods, *names) else label] = load(name)
            continue
        own = {x: getattr(options, x) if name in users else None for x, users in APPLIES_TO.items()}
        flags = argparse.Namespace(method=name, **own)
        known = list(map(str, range(most))) if name == "multi-atom" else atoms
        choice = choose(flags, known, preferred, fewest.lag, length)
        methods[str(choice)] = choice.build()
    return methods
