"""Taking a run's state from its devices to a checkpoint, and back."""

import os
import time
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jregen._validation import is_key, require
from jregen.checkpoint._file import Checkpoint
from jregen.checkpoint._migrations import Arrays
from jregen.checkpoint._names import by_stored_name, holds_flags
from jregen.checks._precedence import flags_of, status_of
from jregen.drivers._checkpoint_access import is_saved, is_the_writer, require_writable
from jregen.drivers._devices import Layout
from jregen.drivers._identity import identity
from jregen.drivers._kernel import Job, RunState
from jregen.drivers._memory import size_of


class Saver:
    """With several processes, all read the checkpoint and process 0 writes it."""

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
        self._checkpoint = Checkpoint(path, identity(job, layout.chains, key, settings))
        self._seconds, self._layout = seconds, layout
        self._saved_at, self._saved_clock = time.monotonic(), 0
        self._is_writable = False

    def resume(
        self, fresh: list[RunState], latest: int, trusted: bool
    ) -> tuple[list[RunState], int]:
        """The saved run and its step count, which may not be past `latest`; else `fresh` and 0."""
        if not is_saved(self._checkpoint.path, self._layout):
            self.require_writable(fresh)
            return fresh, 0
        arrays, self._saved_clock = self._checkpoint.read(self._arrays(fresh), latest, trusted)
        return self._restore(fresh, arrays), self._saved_clock

    def require_writable(self, rounds: list[RunState]) -> None:
        """Refuse to take steps that could not be saved. Only the first call does any work."""
        if not self._is_writable:
            require_writable(self._checkpoint.path, size_of(self._arrays(rounds)), self._layout)
            self._is_writable = True

    def save(self, rounds: list[RunState], clock: int, *, force: bool) -> None:
        """Write the run if it is time to."""
        layout = self._layout
        due = layout.from_each_process(time.monotonic() - self._saved_at >= self._seconds)[0]
        if clock == self._saved_clock or not (force or due):
            return
        arrays = self._arrays(rounds)
        if is_the_writer(layout):
            self._checkpoint.write(arrays, clock)
        layout.from_each_process(0)  # No process may go on to read the file before it is there.
        self._saved_at, self._saved_clock = time.monotonic(), clock

    def _arrays(self, rounds: list[RunState]) -> Arrays:
        """The state by name, with chains first, keys as their bits, and flags as `Status` codes."""
        bits = jax.tree.map(
            lambda x: jax.random.key_data(x).swapaxes(-1, -2) if is_key(x) else x, rounds
        )
        arrays = by_stored_name(self._layout.gather(bits))
        return {
            name: np.moveaxis(np.asarray(status_of(x) if holds_flags(name) else x), -1, 0)
            for name, x in arrays.items()
        }

    def _restore(self, fresh: list[RunState], arrays: Arrays) -> list[RunState]:
        arrays = {name: flags_of(x) if holds_flags(name) else x for name, x in arrays.items()}

        def place(name: str, like: Any, indices: np.ndarray) -> Any:
            lanes = like.shape[-1]  # 1 if they share the array
            array = self._layout.scatter(np.moveaxis(arrays[name][indices], 1, -1)[..., :lanes])
            if not is_key(like):
                return array
            return jax.random.wrap_key_data(array.swapaxes(-1, -2), impl=jax.random.key_impl(like))

        structure, blank = jax.tree.structure(fresh[0]), by_stored_name(fresh[0])
        return [
            jax.tree.unflatten(structure, [place(*one, indices) for one in blank.items()])
            for indices in self._layout.indices()
        ]
