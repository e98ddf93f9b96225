"""A study's models and their quantities, and the columns that tell their rows apart."""

import contextlib
import functools
import os
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray

from jregen._chain import AbstractChain
from jregen._validation import require
from jregen._xla import under_transformation
from jregen.drivers._description import Observe, describe
from jregen.drivers._simulation import step_count
from jregen.drivers._stepping import Stepper
from jregen.random import _streams as streams
from jregen.studies._experiment import Experiment, Saving, file_name
from jregen.studies._measurements import model_cell, reprs_of
from jregen.studies._truth import Truth

Models = AbstractChain | Mapping[Any, AbstractChain]
Given = ArrayLike | Mapping[Any, Any] | None
Label = int | float | str | None

_LONGEST_FOLDER_LABEL = 40  # characters


class Sweep:
    """An `Experiment` for each model by its label, which is `None` for a single chain."""

    def __init__(
        self,
        models: Models,
        model_label: str | None,
        observe: Observe,
        key: PRNGKeyArray,
        burn_in: int,
        checkpoint: str | os.PathLike[str] | None,
        checkpoint_seconds: float,
        trust_checkpoint: bool,
    ) -> None:
        self.has_labels = isinstance(models, Mapping)
        chains = _by_label(models) if isinstance(models, Mapping) else {None: models}
        is_traced = under_transformation(([*chains.values()], key))
        require(not is_traced, "A study cannot run under jit or vmap.")
        require(
            model_label is None or (self.has_labels and isinstance(model_label, str)),
            'model_label must be text, such as "load", and needs a dictionary of models.',
        )
        require(checkpoint_seconds >= 0, "checkpoint_seconds cannot be negative.")
        streams.root_seed(key)  # refuses what is not a key
        burn_in = step_count("burn_in", burn_in, least=0)
        self._model_label = "model" if model_label is None else model_label

        self.experiments: dict[Label, Experiment] = {}
        for label, chain in chains.items():
            subject = "" if label is None else f"{self._model_label} {label!r}"
            saving = Saving(_folder(checkpoint, label), checkpoint_seconds, trust_checkpoint)
            with naming(subject):
                chain = chain if label is None else _with_array_parameters(chain, observe)
                self.experiments[label] = Experiment(chain, observe, key, burn_in, saving, subject)
        self._has_quantities = any(len(x.quantities) > 1 for x in self.experiments.values())
        self._has_one_truth = not (self.has_labels or self._has_quantities)
        self.classes = ", ".join(dict.fromkeys(type(x).__name__ for x in chains.values()))

    def by_model(self, name: str, given: Given) -> dict[Label, Any]:
        """An argument's value for each model, which is `None` if a dictionary leaves it out."""
        if not (self.has_labels and isinstance(given, Mapping)):
            return dict.fromkeys(self.experiments, given)
        found = dict.fromkeys(self.experiments)
        for key, value in given.items():
            require(
                model_cell(key) in found,
                f"{name} has the key {key!r}, which is none of the models: {reprs_of(found)}.",
            )
            found[model_cell(key)] = value
        return found

    def labelled(
        self, row: dict[str, Any], label: Label, quantity: int, truth: Truth
    ) -> dict[str, Any]:
        """A row with the columns that say what it is of, and what it was judged by."""
        if self._has_one_truth:
            return row
        labels: dict[str, Any] = {}
        if self.has_labels or "model" in row:
            labels["model"] = label if self.has_labels else row["model"]
        if self._has_quantities:
            labels["quantity"] = self.experiments[label].quantities[quantity]
        rest = {name: cell for name, cell in row.items() if name not in labels}
        return labels | rest | {f"true_{name}": x for name, x in truth._asdict().items()}

    def settings(self, last: Truth) -> dict[str, Any]:
        """The truth is among them if there is only one."""
        own = last._asdict() if self._has_one_truth else {}
        if self.has_labels:
            own |= {"model_label": self._model_label, "models": list(self.experiments)}
        return own | next(iter(self.experiments.values())).settings()


@contextlib.contextmanager
def naming(subject: str) -> Iterator[None]:
    """Make an error say which of several models it concerns."""
    try:
        yield
    except ValueError as error:
        if not subject:
            raise
        raise ValueError(f"For {subject}: {error}") from error


def _by_label(models: Mapping[Any, AbstractChain]) -> dict[Label, AbstractChain]:
    require(len(models) > 0, "The dictionary of models is empty.")
    labels = [model_cell(key) for key in models]
    require(
        len(set(labels)) == len(set(map(str, labels))) == len(models),
        f"The keys of the models must differ when written as text, but are {reprs_of(models)}.",
    )
    return dict(zip(labels, models.values(), strict=True))


def _folder(checkpoint: str | os.PathLike[str] | None, label: Label) -> Path | None:
    """Each model has its own, whatever others the sweep has, and even where case is ignored."""
    if checkpoint is None or label is None:
        return None if checkpoint is None else Path(checkpoint)
    readable = file_name(str(label))[:_LONGEST_FOLDER_LABEL]
    return Path(checkpoint) / f"model-{readable}-{zlib.crc32(str(label).encode()):08x}"


def _with_array_parameters(chain: AbstractChain, observe: Observe) -> AbstractChain:
    """The chain with arrays for its Python floats, each of which would get a kernel of its own."""

    def as_array(leaf: Any) -> Any:
        if isinstance(leaf, functools.partial):
            opened = jax.tree_util.Partial(leaf.func, *leaf.args, **leaf.keywords)
            return jax.tree.map(as_array, opened)
        return jnp.asarray(leaf) if type(leaf) is float else leaf

    if not any(
        type(x) is float or isinstance(x, functools.partial) for x in jax.tree.leaves(chain)
    ):
        return chain
    plain = Stepper(chain, observe).description
    try:
        changed = jax.tree.map(as_array, chain)
        own = describe(changed, observe)
    except Exception:  # Its step needs the number itself, as for an `if`.
        return chain
    return changed if (own.row, own.state_dtypes) == (plain.row, plain.state_dtypes) else chain
