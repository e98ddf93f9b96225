"""Writing a checkpoint, and reading one if it belongs to the run.

Format 3 is a NumPy .npz archive with no pickle. `header` is UTF-8 JSON: the format's name and
version, the settings, the number of steps taken, and a digest and a specification of the model and
of its callbacks. All but the model's digest may be null or missing. `fingerprint` sums the model's
parameters and first draws. Each other array is a part of the run's state, named as in `_names.py`,
with chains on axis 0, so any devices can resume it.
"""

import json
import os
import pathlib
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jregen._files import replacing
from jregen._warnings import warn
from jregen.checkpoint._digests import NO_CALLBACKS, are_alike
from jregen.checkpoint._migrations import Arrays, format_1_methods, has_its_batches, migrated
from jregen.checkpoint._specification import Specification
from jregen.methods._method import Methods

FORMAT = "jregen checkpoint"
VERSION = 3

# Another processor may round differently, so equal fingerprints would be too much to ask.
_ALIKE = {"float64": 1e-9, "float32": 1e-4}

Fingerprint = Float[np.ndarray, " n"]


class RunIdentity(NamedTuple):
    """What tells a run from any other."""

    methods: Methods
    settings: dict[str, Any]
    is_built_in: bool  # whether the model and the observable are both the package's
    digest: str  # of the model's computation and parameters
    specification: (
        Specification | None
    )  # of the same, or of a built-in model's names and parameters
    callbacks: str | None  # the digest of its callbacks, if they can be compared
    callback_specification: Specification | None
    parameters: Fingerprint
    first_draws: Fingerprint

    @property
    def fingerprint(self) -> Fingerprint:
        """Both, as a file holds them."""
        return np.concatenate([self.parameters, self.first_draws])


class Checkpoint:
    """The file of one run."""

    def __init__(self, path: str | os.PathLike[str], run: RunIdentity) -> None:
        self.path, self._run = pathlib.Path(path), run

    def write(self, arrays: Arrays, clock: int) -> None:
        """Save the state after `clock` steps. The old file stays whole until the new one is."""
        run = self._run
        header = {
            "format": FORMAT,
            "version": VERSION,
            "settings": run.settings,
            "clock": clock,
            "digest": run.digest,
            "specification": run.specification and run.specification.stored,
            "callbacks": run.callbacks,
            "callback_specification": run.callback_specification
            and run.callback_specification.stored,
            "jax": jax.__version__,
        }
        arrays = arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
        with replacing(self.path) as scratch, scratch.open("wb") as file:
            np.savez(file, allow_pickle=False, fingerprint=run.fingerprint, **arrays)

    def read(self, blank: Arrays, latest: int, trusted: bool) -> tuple[Arrays, int]:
        """The state, laid out like `blank`, and its step count, which may not be past `latest`."""
        header, arrays = self._load()
        self._compare_settings(header)
        fingerprint, share = arrays.pop("fingerprint"), _ALIKE[self._run.settings["precision"]]
        if not are_alike(fingerprint, self._run.fingerprint, share):
            raise self._refusal("is from another model, observable or parameter value")
        if not trusted:
            self._compare_computations(header, fingerprint)
        if header["clock"] > latest:
            raise self._refusal(f"has already taken {header['clock']} steps, more than asked for")
        arrays = migrated(header["version"], arrays, blank)
        if _layout(arrays) != _layout(blank) or not has_its_batches(arrays, self._run.methods):
            raise self._refusal("holds the state of another model or method")
        return arrays, header["clock"]

    def _load(self) -> tuple[dict[str, Any], Arrays]:
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                intact = archive.zip.testzip() is None
                arrays = dict(archive)
            header = json.loads(arrays.pop("header").tobytes())
            ours = intact and header["format"] == FORMAT
            version = header["version"]
        except Exception as error:  # Damage surfaces as almost any error of zipfile, NumPy or json.
            reason = f"is damaged or not a checkpoint ({type(error).__name__})"
            raise self._refusal(reason) from None
        if ours and version not in range(1, VERSION + 1):
            raise self._refusal(f"has format version {version}, which needs a newer jregen")
        if not (ours and {"settings", "clock"} <= header.keys() and "fingerprint" in arrays):
            raise self._refusal("is damaged or not a checkpoint")
        return header, arrays

    def _compare_settings(self, header: dict[str, Any]) -> None:
        settings = self._run.settings
        if header["version"] == 1:
            settings = settings | {"methods": format_1_methods(self._run.methods)}
        for name, value in settings.items():
            if (saved := header["settings"].get(name)) != value:
                raise self._refusal(f"is from a run with {name} {saved}, not {value}")

    def _compare_computations(self, header: dict[str, Any], saved: Fingerprint) -> None:
        callbacks = self._run.callbacks
        are_comparable = header.get("callbacks") is not None and callbacks is not None
        has_other_callbacks = are_comparable and not self._has_same_callbacks(header)
        if has_other_callbacks or not self._has_same_computation(header, saved):
            raise self._refusal(
                f"is from another model or observable: the computation differs. If only the "
                f"machine, Python, jregen or JAX (it was {header.get('jax')}) has changed, pass "
                "trust_checkpoint=True, or --trust-checkpoint to the command"
            )
        if not are_comparable and callbacks != NO_CALLBACKS:
            warn(
                f"The model has a callback that cannot be compared with that of the checkpoint "
                f"{self.path}. If it has changed, the result mixes two models: start again with "
                "another file. If not, trust_checkpoint=True silences this.",
                UserWarning,
            )

    def _has_same_computation(self, header: dict[str, Any], saved: Fingerprint) -> bool:
        run = self._run
        if header["version"] == 1 or header.get("digest") == run.digest:
            return True
        if "specification" in header:
            return run.specification is not None and run.specification.matches(
                header["specification"]
            )
        had_callbacks = header.get("callbacks", NO_CALLBACKS) != NO_CALLBACKS
        if had_callbacks or not run.is_built_in:
            return False
        # A built-in model keeps its parameters in float64, whatever the precision of the run.
        return are_alike(saved[: run.parameters.size], run.parameters, _ALIKE["float64"])

    def _has_same_callbacks(self, header: dict[str, Any]) -> bool:
        if header["callbacks"] == self._run.callbacks:
            return True
        specification = self._run.callback_specification
        return specification is not None and specification.matches(
            header.get("callback_specification")
        )

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} {reason}. It was left as it is; choose another file, "
            "or delete it to start again."
        )


def _layout(arrays: Arrays) -> dict[str, tuple[tuple[int, ...], np.dtype]]:
    return {name: (x.shape, x.dtype) for name, x in arrays.items()}
