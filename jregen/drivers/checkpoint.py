"""Saving a run, and resuming it.

Format 1 is a NumPy .npz archive with no pickle. `header` is UTF-8 JSON: the format's name and
version, the settings, and the number of steps taken. `fingerprint` identifies the model. Each other
array is a part of the run's state with chains on axis 0, so any devices can resume it.
"""

import json
import os
import pathlib
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jregen._checks import is_key, require
from jregen._files import replacing
from jregen.drivers.kernel import Job, Run
from jregen.drivers.sample import sample

FORMAT = "jregen checkpoint"
VERSION = 1


class Checkpoint:
    """The file of one run. With several processes, all read it and process 0 writes it."""

    def __init__(
        self, path: str | os.PathLike[str], seconds: float, job: Job, key: PRNGKeyArray, **rest: Any
    ) -> None:
        require(seconds >= 0, f"checkpoint_seconds cannot be negative, but is {seconds}.")
        self._path, self._seconds, self._job = pathlib.Path(path), seconds, job
        require(
            self._path.parent.is_dir() and not self._path.is_dir(),
            f"The checkpoint {self._path} must be a file in a folder that exists.",
        )
        self._settings = {
            "model": type(job.stepper.chain).__name__,
            "methods": [[type(method).__name__, *method.needs()] for method in job.methods],
            "key": np.asarray(job.root).tolist(),
            "chains": job.layout.chains,
            "precision": jnp.result_type(float).name,
            **rest,
        }
        self._fingerprint = _fingerprint(job, key)
        self._saved_at, self._saved_clock = time.monotonic(), 0

    def resume(self, fresh: Run, latest: int) -> tuple[Run, int]:
        """The saved run and its step count, which may not be past `latest`; else `fresh` and 0."""
        found = self._job.layout.opinions(self._path.exists())
        require(len(set(found)) == 1, f"Only some processes can see the checkpoint {self._path}.")
        if not found[0]:
            return fresh, 0
        header, arrays = self._read()
        for name, value in self._settings.items():
            if (saved := header["settings"].get(name)) != value:
                raise self._refusal(f"is from a run with {name} {saved}, not {value}")
        if not self._is_same_model(arrays.pop("fingerprint")):
            raise self._refusal("is from another model, observable or parameter value")
        if header["clock"] > latest:
            raise self._refusal(f"has already taken {header['clock']} steps, more than asked for")
        self._saved_clock = header["clock"]
        return self._restore(fresh, arrays), header["clock"]

    def save(self, run: Run, clock: int, *, force: bool) -> None:
        """Write the run if it is time to. The old file stays whole until the new one is."""
        layout = self._job.layout
        due = layout.opinions(time.monotonic() - self._saved_at >= self._seconds)[0]
        if clock == self._saved_clock or not (force or due):
            return
        arrays = {
            name: np.moveaxis(x, -1, 1).reshape(layout.groups * layout.lanes, *x.shape[1:-1])
            for name, x in layout.gather(_named_arrays(run)).items()
        }
        arrays = {name: array[: layout.chains] for name, array in arrays.items()}
        header = {"format": FORMAT, "version": VERSION, "settings": self._settings, "clock": clock}
        arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
        if not layout.spans_processes or jax.process_index() == 0:
            with replacing(self._path) as scratch, scratch.open("wb") as file:
                np.savez(file, allow_pickle=False, fingerprint=self._fingerprint, **arrays)
        layout.opinions(0)  # No process may go on to read the file before it is there.
        self._saved_at, self._saved_clock = time.monotonic(), clock

    def _read(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        try:
            with self._path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                intact = archive.zip.testzip() is None
                arrays = dict(archive)
            header = json.loads(arrays.pop("header").tobytes())
            ours = intact and header["format"] == FORMAT
            version = header["version"]
        except Exception as error:  # Damage surfaces as almost any error of zipfile, NumPy or json.
            raise self._refusal(
                f"is damaged or not a checkpoint ({type(error).__name__})"
            ) from None
        if ours and version != VERSION:
            raise self._refusal(f"has format version {version}, which needs a newer jregen")
        if not (ours and {"settings", "clock"} <= header.keys() and "fingerprint" in arrays):
            raise self._refusal("is damaged or not a checkpoint")
        return header, arrays

    def _is_same_model(self, saved: Float[np.ndarray, " n"]) -> bool:
        # Another processor may round differently, so equality would be too strict.
        tolerance = 1e-9 if self._settings["precision"] == "float64" else 1e-4
        own = self._fingerprint
        return saved.shape == own.shape and np.allclose(saved, own, tolerance, 0, equal_nan=True)

    def _restore(self, fresh: Run, arrays: dict[str, np.ndarray]) -> Run:
        layout, blanks = self._job.layout, _named_arrays(fresh)
        wanted = {name: ((layout.chains, *x.shape[1:-1]), x.dtype) for name, x in blanks.items()}
        if wanted != {name: (x.shape, x.dtype) for name, x in arrays.items()}:
            raise self._refusal("holds the state of another model or method")
        lanes = np.arange(layout.groups * layout.lanes).reshape(layout.groups, -1) % layout.chains

        def place(name: str, like: Any) -> Any:
            array = layout.scatter(np.moveaxis(arrays[name][lanes], 1, -1))
            if not is_key(like):
                return array
            return jax.random.wrap_key_data(array.swapaxes(-1, -2), impl=jax.random.key_impl(like))

        leaves, structure = jax.tree.flatten(fresh)
        return jax.tree.unflatten(structure, map(place, blanks, leaves))

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self._path} {reason}. It was left as it is; choose another file, "
            "or delete it to start again."
        )


def _named_arrays(run: Run) -> dict[str, Any]:
    """The leaves of the run in order, with keys as their bits, and lanes still last."""
    return {
        f"state{index}": jax.random.key_data(leaf).swapaxes(-1, -2) if is_key(leaf) else leaf
        for index, leaf in enumerate(jax.tree.leaves(run))
    }


def _fingerprint(job: Job, key: PRNGKeyArray) -> Float[np.ndarray, " n"]:
    """Digests of the parameters and of a short path. Functions can only be told by what they do."""
    path = sample(job.stepper.chain, key=key, steps=64, observe=job.stepper.observe)
    digests = []
    for leaf in jax.tree.leaves((job.stepper, job.methods, path)):
        if isinstance(leaf, int | float) or (hasattr(leaf, "dtype") and not is_key(leaf)):
            flat = np.asarray(leaf, np.float64).ravel()
            flat, ramp = flat[np.isfinite(flat)], np.linspace(1, 2, np.isfinite(flat).sum())
            digests += [flat.size, np.maximum(flat, 0) @ ramp, np.minimum(flat, 0) @ ramp]
    return np.array(digests)
