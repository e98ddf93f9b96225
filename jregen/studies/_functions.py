"""Estimators that are plain functions of a stored path, run on groups of paths on every device.

Their checkpoint is a NumPy .npz with no pickle. `jregen_functions_format` is 1, and `numbers` has,
for each finished replication and each length, the path's mean and then each function's estimate.
"""

import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jregen._checks import require
from jregen._files import replacing
from jregen._xla import map_groups, optimised
from jregen.drivers._description import NEEDS_A_THREAD
from jregen.drivers._devices import Layout, all_but_one_per_process, uncommitted
from jregen.drivers._sample import sample
from jregen.studies._experiment import Experiment

FORMAT = 1
_DRAWS_IN_A_GROUP, _MOST_LANES = 2**20, 64

Numbers = Float[np.ndarray, "replication length mean_and_function"]


class Functions:
    """Functions `(values, weights) -> σ²` that have been checked at every length."""

    def __init__(
        self, experiment: Experiment, functions: Mapping[str, Callable], lengths: list[int]
    ) -> None:
        require(
            experiment.draw.durations is None,
            "This model runs in continuous time, and a function of (values, weights) would not see "
            "its durations. Compare jregen's methods on it, or use a model in discrete time.",
        )
        programs = [_traced(*one, n, experiment) for one in functions.items() for n in lengths]
        waits = experiment.description.needs_a_thread or any(map(NEEDS_A_THREAD.search, programs))
        crowded = waits and jax.default_backend() == "cpu" and jax.local_device_count() > 1
        self._devices = tuple(all_but_one_per_process() if crowded else jax.devices())
        self._experiment, self._longest = experiment, max(lengths)

        # A kernel of this study's own: the functions may close over something that has changed.
        @optimised
        def kernel(model: Any, key: PRNGKeyArray, chains: Int[Array, "group lane"]) -> Array:
            def path(chain: Any) -> tuple[Array, Array | None]:
                length = {"steps": self._longest, "burn_in": experiment.burn_in}
                own = sample(model, key=key, observe=experiment.observe, chain=chain, **length)
                weights = None if own.weights is None else jnp.where(own.atoms == 0, own.weights, 0)
                return own.values.ravel(), weights

            def estimates(whole: tuple[Array, Array | None]) -> Array:
                every = [lambda values, _: values.mean(), *functions.values()]
                starts = [[x if x is None else x[:n] for x in whole] for n in lengths]
                return jnp.array([[one(*start) for one in every] for start in starts], float)

            def group(lanes: Int[Array, " lane"]) -> Array:
                paths = jax.vmap(path)(lanes)
                # In turn on a CPU, where a function may then take n² of memory.
                on_cpu = self._devices[0].platform == "cpu"
                found = jax.lax.map(estimates, paths) if on_cpu else jax.vmap(estimates)(paths)
                return jnp.moveaxis(found, 0, -1)

            return map_groups(group, chains, self._devices)

        self._kernel = kernel

    def run(
        self, key: PRNGKeyArray, chains: int, file: Path | None, advance: Callable[[int], None]
    ) -> Numbers:
        """The numbers of the paths that `simulate` follows. `advance` is told of the draws done."""
        lanes = max(1, min(_MOST_LANES, _DRAWS_IN_A_GROUP // self._longest))
        size = lanes * len(self._devices)
        layout = Layout(size, lanes, len(self._devices), self._devices)
        model, key = uncommitted((self._experiment.model, key))

        def from_chain(first: int) -> Numbers:
            found = self._kernel(model, key, layout.scatter(first + layout.indices()[0]))
            return np.moveaxis(layout.gather([found]), -1, 0)

        numbers, saved = from_chain(0), 0
        if file is not None:
            exists = layout.opinions(file.exists())
            require(len(set(exists)) == 1, f"Only some processes can see the checkpoint {file}.")
            if exists[0]:
                saved = len(numbers := _resumed(file, numbers))
        advance(min(len(numbers), chains) * self._longest)
        saved_at, seconds = time.monotonic(), self._experiment.seconds
        while (done := len(numbers)) < chains:
            if file is not None and layout.opinions(time.monotonic() - saved_at >= seconds)[0]:
                _save(file, numbers, layout)
                saved, saved_at = done, time.monotonic()
            numbers = np.concatenate([numbers, from_chain(done)])
            advance(min(size, chains - done) * self._longest)
        if file is not None and done > saved:
            _save(file, numbers, layout)
        return numbers[:chains].astype(np.float64)


def _traced(name: str, function: Callable, steps: int, experiment: Experiment) -> str:
    """The function's program on a path of this length, if it gives one real number."""
    draw = experiment.draw
    path = jax.tree.map(lambda x: jax.ShapeDtypeStruct((steps,), x.dtype), draw[:2])
    try:
        program, result = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*path)
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        raise ValueError(
            f"The method {name!r} must be a JAX function of (values, weights), but on a path of "
            f"{steps:,} draws{' with weights of None' * (path[1] is None)} it raised {cause}"
        ) from error
    is_array = isinstance(result, jax.ShapeDtypeStruct)
    require(
        is_array and result.shape == () and not jnp.issubdtype(result.dtype, jnp.complexfloating),
        f"The method {name!r} must return one real number, its estimate of σ², but returns "
        + (f"{result.dtype} of shape {result.shape}." if is_array else f"{type(result).__name__}."),
    )
    return str(program)


def _resumed(file: Path, first: Numbers) -> Numbers:
    """The saved numbers. They are this study's if they begin with those just computed."""
    advice = "It was left as it is; choose another folder, or delete it to start again."
    try:
        with file.open("rb") as opened, np.load(opened, allow_pickle=False) as archive:
            version, saved = int(archive["jregen_functions_format"]), archive["numbers"]
    except Exception:  # Damage surfaces as almost any error of zipfile or NumPy.
        raise ValueError(f"The checkpoint {file} is damaged. {advice}") from None
    require(version == FORMAT, f"The checkpoint {file} needs a newer jregen. {advice}")
    shared, tolerance = min(len(saved), len(first)), 1e-9 if first.dtype == np.float64 else 1e-4
    scale = np.nan_to_num(abs(first), posinf=0).max(0)
    require(
        (saved.shape[1:], saved.dtype) == (first.shape[1:], first.dtype)
        and np.allclose(saved[:shared], first[:shared], 0, tolerance * scale, equal_nan=True),
        f"The checkpoint {file} is from another model, key, function or list of steps. {advice}",
    )
    return saved


def _save(file: Path, numbers: Numbers, layout: Layout) -> None:
    if jax.process_index() == 0:
        with replacing(file) as scratch, scratch.open("wb") as opened:
            np.savez(opened, allow_pickle=False, jregen_functions_format=FORMAT, numbers=numbers)
    layout.opinions(0)  # No process may go on to read the file before it is there.
