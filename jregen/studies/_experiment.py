"""What the runs of one model share: its quantities, the key and the checkpoint folder."""

import importlib.metadata
import os
import platform
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray, PyTree

from jregen._chain import AbstractChain
from jregen._validation import is_key, require
from jregen._variables import column_names
from jregen._warnings import ReliabilityWarning, silencing
from jregen.drivers._checkpoint_access import make_checkpoint_folder
from jregen.drivers._description import Observe
from jregen.drivers._devices import Layout
from jregen.drivers._simulate import simulate
from jregen.drivers._stepping import Stepper


class Saving(NamedTuple):
    """The arguments of a study that concern its checkpoints."""

    folder: Path | None
    seconds: float
    trusted: bool


class Experiment:
    """One model with the quantities that it observes, and how to run it.

    `subject` names the model in messages, and is empty if the study has no other.
    """

    def __init__(
        self,
        model: AbstractChain,
        observe: Observe,
        key: PRNGKeyArray,
        burn_in: int,
        saving: Saving,
        subject: str = "",
    ) -> None:
        self.description = Stepper(model, observe).description
        self.draw = self.description.row[0]
        self.variables = self.description.variables or (("x", self.draw.values.shape),)
        self.quantities = column_names(self.variables)
        self.model, self.observe, self.key = model, observe, key
        self.burn_in, self.saving, self.subject = burn_in, saving, subject
        if saving.folder is not None:
            devices = tuple(jax.devices())
            make_checkpoint_folder(saving.folder, Layout(len(devices), 1, len(devices), devices))

    def named_key(self, name: str) -> PRNGKeyArray:
        """A key that does not depend on which other runs the study has."""
        return jax.random.fold_in(self.key, np.uint32(zlib.crc32(name.encode())))

    def file(self, name: str) -> Path | None:
        """The checkpoint of the run with this name."""
        return self.saving.folder and self.saving.folder / f"{file_name(name)}.npz"

    def simulate(self, name: str, methods: PyTree, **given: Any) -> Any:
        """One run, by default of the study's model and with a key and a checkpoint of this name."""
        settings: dict[str, Any] = {"model": self.model, "burn_in": self.burn_in}
        settings["key"] = self.named_key(name)
        # Runs that are too short are the very thing under study.
        with silencing(ReliabilityWarning):
            return simulate(
                method=methods,
                observe=self.observe,
                checkpoint=self.file(name),
                checkpoint_seconds=self.saving.seconds,
                trust_checkpoint=self.saving.trusted,
                **settings | given,
            )

    def settings(self) -> dict[str, Any]:
        bits = jax.random.key_data(self.key) if is_key(self.key) else self.key
        precision = self.draw.values.dtype.name
        return {"key": bits, "burn_in": self.burn_in, "precision": precision, **environment()}


def file_name(name: str) -> str:
    return re.sub(r"[^\w.+-]", "_", name)


def by_quantity(numbers: ArrayLike) -> Float[np.ndarray, "quantity replication"]:
    """An attribute of a run's result, which has no axis for the quantities if there is one."""
    array = np.asarray(numbers, np.float64)
    return array.reshape(len(array), -1).T


def environment() -> dict[str, Any]:
    """What a table was measured with, beside its own settings."""
    versions = {name: importlib.metadata.version(name) for name in ("jregen", "jax", "numpy")}
    machine = f"{platform.machine()}, {jax.device_count()} {jax.default_backend()} devices"
    return {"versions": versions, "machine": machine}


def make_folder(folder: Path, role: str) -> None:
    """Find out before a long run, not after it, that its results cannot be saved."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"{role} {folder} cannot be made: {error.strerror}.") from None
    require(os.access(folder, os.W_OK), f"{role} {folder} cannot be written to.")


def grid(name: str, given: Any, wanted: str, allowed: Callable[[float], bool]) -> list[float]:
    """A number or a list of them, each once and in rising order."""
    try:
        values = np.atleast_1d(given)
    except ValueError:
        values = np.array([])
    require(
        values.ndim == 1 and values.size > 0 and values.dtype.kind in "iuf",
        f"{name} must be a number or a list of one or more numbers, but is {given!r}.",
    )
    for value in values.tolist():
        require(np.isfinite(value) and allowed(value), f"{name} must be {wanted}, not {value}.")
    return sorted(set(map(float, values)))
