"""Writing a checkpoint, and reading one if it belongs to the run.

Format 3 is a NumPy .npz archive with no pickle. `header` is UTF-8 JSON: the format's name and
version, the settings, the number of steps taken, a digest of the model, and one of its callbacks,
which may be null or missing. `fingerprint` sums the model's parameters and first draws. Each other
array is a part of the run's state, named as in `_names.py`, with chains on axis 0, so any devices
can resume it.
"""

import json
import os
import pathlib
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jregen._files import replacing
from jregen._validation import require
from jregen._warnings import warn
from jregen.checkpoint._digests import NO_CALLBACKS
from jregen.checkpoint._migrations import Arrays, format_1_methods, has_its_batches, migrated
from jregen.methods._method import Methods

FORMAT = "jregen checkpoint"
VERSION = 3


class RunIdentity(NamedTuple):
    """What tells a run from any other."""

    methods: Methods
    settings: dict[str, Any]
    digest: str  # of the model's computation and parameters
    callbacks: str | None  # the digest of its callbacks, if they can be compared
    fingerprint: Float[np.ndarray, " n"]


class Checkpoint:
    """The file of one run."""

    def __init__(self, path: str | os.PathLike[str], run: RunIdentity) -> None:
        self.path, self._run = pathlib.Path(path), run
        require(
            self.path.parent.is_dir() and not self.path.is_dir(),
            f"The checkpoint {self.path} must be a file in a folder that exists.",
        )

    def write(self, arrays: Arrays, clock: int) -> None:
        """Save the state after `clock` steps. The old file stays whole until the new one is."""
        header = {
            "format": FORMAT,
            "version": VERSION,
            "settings": self._run.settings,
            "clock": clock,
            "digest": self._run.digest,
            "callbacks": self._run.callbacks,
            "jax": jax.__version__,
        }
        arrays = arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
        with replacing(self.path) as scratch, scratch.open("wb") as file:
            np.savez(file, allow_pickle=False, fingerprint=self._run.fingerprint, **arrays)

    def read(self, blank: Arrays, latest: int, trusted: bool) -> tuple[Arrays, int]:
        """The state, laid out like `blank`, and its step count, which may not be past `latest`."""
        header, arrays = self._load()
        self._compare_settings(header)
        if not self._behaves_alike(arrays.pop("fingerprint")):
            raise self._refusal("is from another model, observable or parameter value")
        if not trusted:
            self._compare_computations(header)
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

    def _compare_computations(self, header: dict[str, Any]) -> None:
        saved, own = header.get("callbacks"), self._run.callbacks
        are_comparable = saved is not None and own is not None
        differs = header["version"] > 1 and header.get("digest") != self._run.digest
        if differs or (are_comparable and saved != own):
            raise self._refusal(
                f"is from another model or observable: the computation differs. If only the "
                f"machine, Python, jregen or JAX (it was {header.get('jax')}) has changed, pass "
                "trust_checkpoint=True, or --trust-checkpoint to the command"
            )
        if not are_comparable and own != NO_CALLBACKS:
            warn(
                f"The model has a callback that cannot be compared with that of the checkpoint "
                f"{self.path}. If it has changed, the result mixes two models: start again with "
                "another file. If not, trust_checkpoint=True silences this.",
                UserWarning,
            )

    def _behaves_alike(self, saved: Float[np.ndarray, " n"]) -> bool:
        # Another processor may round differently, so equality would be too strict.
        tolerance = 1e-9 if self._run.settings["precision"] == "float64" else 1e-4
        own = self._run.fingerprint
        return saved.shape == own.shape and np.allclose(saved, own, tolerance, 0, equal_nan=True)

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} {reason}. It was left as it is; choose another file, "
            "or delete it to start again."
        )


def _layout(arrays: Arrays) -> dict[str, tuple[tuple[int, ...], np.dtype]]:
    return {name: (x.shape, x.dtype) for name, x in arrays.items()}
