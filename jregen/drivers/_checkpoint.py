"""Saving a run, and resuming it.

Format 3 is a NumPy .npz archive with no pickle. `header` is UTF-8 JSON: the format's name and
version, the settings, the number of steps taken, a digest of the model, and one of its callbacks,
which may be null or missing. `fingerprint` sums the model's parameters and first draws. Each other
array is a part of the run's state, named by its place in `Chains`, with chains on axis 0, so any
devices can resume it.
"""

import dataclasses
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
from jregen._xla import compiled, split_static
from jregen.drivers._description import callbacks_of
from jregen.drivers._devices import Layout
from jregen.drivers._digests import NO_CALLBACKS, hash_arrays
from jregen.drivers._kernel import Chains, Job
from jregen.drivers._sample import sample
from jregen.methods._blocks import BLOCKS
from jregen.methods._method import AbstractMethod
from jregen.methods._regenerative import BatchMeans
from jregen.methods._sums import Centring, Form, mean_offset, share
from jregen.random import _streams as streams
from jregen.results._status import flags_of, status_of, warn

FORMAT = "jregen checkpoint"
VERSION = 3

Arrays = dict[str, np.ndarray]

_NEW_IN_FORMAT_2 = ("running.half_first", "running.blocks", "signals")
_root_seed = compiled(streams.root_seed)


class Checkpoint:
    """The file of one run. With several processes, all read it and process 0 writes it."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        seconds: float,
        job: Job,
        layout: Layout,
        key: PRNGKeyArray,
        settings: dict[str, Any],
    ) -> None:
        require(seconds >= 0, f"checkpoint_seconds cannot be negative, but is {seconds}.")
        self._path, self._seconds = pathlib.Path(path), seconds
        self._job, self._layout = job, layout
        require(
            self._path.parent.is_dir() and not self._path.is_dir(),
            f"The checkpoint {self._path} must be a file in a folder that exists.",
        )
        self._settings = {
            "model": type(job.stepper.chain).__name__,
            "methods": [_spelled_out(method) for method in job.methods],
            "key": np.asarray(_root_seed(key)).tolist(),
            "chains": layout.chains,
            "precision": jnp.result_type(float).name,
            **settings,
        }
        parameters = jax.tree.leaves(split_static(job.stepper)[0])
        self._digest = hash_arrays(job.stepper.description.digest, parameters)
        self._callbacks: str | None = NO_CALLBACKS
        if job.stepper.description.needs_a_thread:
            self._callbacks = callbacks_of(job.stepper.chain, job.stepper.observe)
        self._fingerprint = _fingerprint(job, key)
        self._saved_at, self._saved_clock = time.monotonic(), 0

    def resume(self, fresh: list[Chains], latest: int, trusted: bool) -> tuple[list[Chains], int]:
        """The saved run and its step count, which may not be past `latest`; else `fresh` and 0."""
        found = self._layout.opinions(self._path.exists())
        require(len(set(found)) == 1, f"Only some processes can see the checkpoint {self._path}.")
        if not found[0]:
            return fresh, 0
        header, arrays = self._read()
        settings, blank = self._settings, self._arrays(fresh)
        if header["version"] == 1:
            methods = [[type(x).__name__, *x.needs()] for x in self._job.methods]
            settings = settings | {"methods": methods}
        for name, value in settings.items():
            if (saved := header["settings"].get(name)) != value:
                raise self._refusal(f"is from a run with {name} {saved}, not {value}")
        if not self._behaves_alike(arrays.pop("fingerprint")):
            raise self._refusal("is from another model, observable or parameter value")
        if not trusted:
            self._compare_computations(header)
        if header["clock"] > latest:
            raise self._refusal(f"has already taken {header['clock']} steps, more than asked for")
        if header["version"] == 1:
            arrays = _from_format_1(arrays, blank)
        elif header["version"] == 2:
            arrays = _from_format_2(arrays, blank)
        layouts = [{name: (x.shape, x.dtype) for name, x in own.items()} for own in (arrays, blank)]
        if layouts[0] != layouts[1] or not _has_its_batches(arrays, self._job):
            raise self._refusal("holds the state of another model or method")
        self._saved_clock = header["clock"]
        return self._restore(fresh, arrays), header["clock"]

    def save(self, rounds: list[Chains], clock: int, *, force: bool) -> None:
        """Write the run if it is time to. The old file stays whole until the new one is."""
        layout = self._layout
        due = layout.opinions(time.monotonic() - self._saved_at >= self._seconds)[0]
        if clock == self._saved_clock or not (force or due):
            return
        header = {"format": FORMAT, "version": VERSION, "settings": self._settings, "clock": clock}
        header |= {"digest": self._digest, "callbacks": self._callbacks, "jax": jax.__version__}
        arrays = self._arrays(rounds)
        arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
        if not layout.spans_processes or jax.process_index() == 0:
            with replacing(self._path) as scratch, scratch.open("wb") as file:
                np.savez(file, allow_pickle=False, fingerprint=self._fingerprint, **arrays)
        layout.opinions(0)  # No process may go on to read the file before it is there.
        self._saved_at, self._saved_clock = time.monotonic(), clock

    def _arrays(self, rounds: list[Chains]) -> Arrays:
        """The state by name, with chains first, keys as their bits, and flags as `Status` codes."""
        bits = jax.tree.map(
            lambda x: jax.random.key_data(x).swapaxes(-1, -2) if is_key(x) else x, rounds
        )
        arrays = _by_name(self._layout.gather(bits))
        return {
            name: np.moveaxis(np.asarray(status_of(x) if _holds_flags(name) else x), -1, 0)
            for name, x in arrays.items()
        }

    def _restore(self, fresh: list[Chains], arrays: Arrays) -> list[Chains]:
        arrays = {name: flags_of(x) if _holds_flags(name) else x for name, x in arrays.items()}

        def place(name: str, like: Any, indices: np.ndarray) -> Any:
            lanes = like.shape[-1]  # 1 if they share the array
            array = self._layout.scatter(np.moveaxis(arrays[name][indices], 1, -1)[..., :lanes])
            if not is_key(like):
                return array
            return jax.random.wrap_key_data(array.swapaxes(-1, -2), impl=jax.random.key_impl(like))

        structure, blank = jax.tree.structure(fresh[0]), _by_name(fresh[0])
        return [
            jax.tree.unflatten(structure, [place(*one, indices) for one in blank.items()])
            for indices in self._layout.indices()
        ]

    def _read(self) -> tuple[dict[str, Any], Arrays]:
        try:
            with self._path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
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

    def _compare_computations(self, header: dict[str, Any]) -> None:
        callbacks = header.get("callbacks"), self._callbacks
        differs = header["version"] > 1 and header.get("digest") != self._digest
        if differs or (None not in callbacks and callbacks[0] != callbacks[1]):
            raise self._refusal(
                f"is from another model or observable: the computation differs. If only the "
                f"machine, Python, jregen or JAX (it was {header.get('jax')}) has changed, pass "
                "trust_checkpoint=True, or --trust-checkpoint to the command"
            )
        if None in callbacks and self._callbacks != NO_CALLBACKS:
            warn(
                f"The model has a callback that cannot be compared with that of the checkpoint "
                f"{self._path}. If it has changed, the result mixes two models: start again with "
                "another file. If not, trust_checkpoint=True silences this.",
                UserWarning,
            )

    def _behaves_alike(self, saved: Float[np.ndarray, " n"]) -> bool:
        # Another processor may round differently, so equality would be too strict.
        tolerance = 1e-9 if self._settings["precision"] == "float64" else 1e-4
        own = self._fingerprint
        return saved.shape == own.shape and np.allclose(saved, own, tolerance, 0, equal_nan=True)

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self._path} {reason}. It was left as it is; choose another file, "
            "or delete it to start again."
        )


def _by_name(chains: Chains) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(chains)
    return {jax.tree_util.keystr(path).removeprefix("."): leaf for path, leaf in leaves}


def _holds_flags(name: str) -> bool:
    return name.startswith("running.") and name.endswith(".flags")


def _spelled_out(method: AbstractMethod) -> str:
    """The method with every setting."""
    own = {field.name: getattr(method, field.name) for field in dataclasses.fields(method)}
    shown = (f"{name}={np.asarray(x).tolist()}" for name, x in own.items() if name[0] != "_")
    return f"{type(method).__name__}({', '.join(shown)})"


def _fingerprint(job: Job, key: PRNGKeyArray) -> Float[np.ndarray, " n"]:
    """Sums of the parameters and of a short path, which no upgrade changes."""
    path = sample(job.stepper.chain, key=key, steps=64, observe=job.stepper.observe)
    draws = path.values, path.weights, path.atoms, path.durations
    digests = []
    for leaf in jax.tree.leaves((job.stepper, job.methods, draws)):
        if isinstance(leaf, int | float) or (hasattr(leaf, "dtype") and not is_key(leaf)):
            flat = np.asarray(leaf, np.float64).ravel()
            flat, ramp = flat[np.isfinite(flat)], np.linspace(1, 2, np.isfinite(flat).sum())
            digests += [flat.size, np.maximum(flat, 0) @ ramp, np.minimum(flat, 0) @ ramp]
    return np.array(digests)


def _from_format_1(saved: Arrays, blank: Arrays) -> Arrays:
    """Format 1 has the arrays by position, and flags as bits. It has no block sums or signals."""
    names: list[str] = []
    for name in blank:
        if not name.startswith(_NEW_IN_FORMAT_2):
            # The tail under K² came before the three arrays of the form Q.
            names.insert(len(names) - 3 * name.endswith(".squared.tail.d"), name)
    if set(saved) != {f"state{index}" for index in range(len(names))}:
        return saved
    arrays = blank | {name: saved[f"state{index}"] for index, name in enumerate(names)}
    for name in filter(_holds_flags, names):
        arrays[name] = np.log2(np.maximum(arrays[name] & -arrays[name], 1)).astype(np.int32)
    return arrays | {"running.blocks.means": blank["running.blocks.means"] * np.nan}


def _from_format_2(saved: dict[str, Any], blank: Arrays) -> Arrays:
    """Format 2 has the mean and time so far at the end of each whole block, and no extremes.

    The end at draw t is in slot (t mod 65) − 1. A NaN origin says that no blocks were kept.
    """
    old = ["reach", *(f"blocks.{x}" for x in ("origin", "means", "times", "length", "complete"))]
    arrays = {name: x for name, x in saved.items() if name.removeprefix("running.") not in old}
    try:
        _, origin, means, times, length, complete = (saved[f"running.{x}"][:, None] for x in old)
        centring = Centring(*(saved[f"running.centring.{x}"][:, None] for x in Centring._fields))
        xd, dd = (saved[f"running.totals.moments.{x}"][:, None] for x in ("xd", "dd"))
        ends = np.arange(1, BLOCKS + 1)[:, None]
        slots, is_whole = ends * length.astype(int) % (BLOCKS + 1) - 1, ends <= complete
        means, times = (np.take_along_axis(x[:, 0], slots, 1) for x in (means, times))
        latest = centring.half_shift - origin + centring.unit * mean_offset(Form(None, xd, dd))
        means = np.where(is_whole, means, latest).astype(np.float64)
        times = np.where(is_whole, times, dd * centring.tick).astype(np.float64)
        totals, times = (np.diff(x, axis=1, prepend=0) for x in (means * times, times))
        from_first = origin - saved["running.half_first"][:, None]
        means = share(totals, times) + (times > 0) * from_first
        means = np.where(complete > BLOCKS, np.nan, means)
    except (KeyError, IndexError, ValueError):
        return saved
    arrays |= {f"running.blocks.{x}": blank[f"running.blocks.{x}"] for x in ("highest", "lowest")}
    new = {"running.blocks.means": means, "running.blocks.times": times}
    return arrays | {name: x.astype(origin.dtype) for name, x in new.items()}


def _has_its_batches(arrays: Arrays, job: Job) -> bool:
    """Format 1 has no batch size, but a state shows it by the boundaries that it has counted."""
    draws = arrays["running.totals.draws"].astype(np.float64)
    for index, method in enumerate(job.methods):
        if isinstance(method, BatchMeans) and job.rule is None and draws.max() < 2**24:
            counted = arrays[f"running.totals.methods[{index}].regenerations"]
            phase = arrays[f"running.memories[{index}]"]
            if (counted != np.maximum(draws - 1, 0) // method.size).any():
                return False
            if (phase != draws % method.size).any():
                return False
    return True
