"""Estimators that are plain functions of a stored path, run on groups of paths on every device.

Their checkpoint is a NumPy .npz with no pickle. `jregen_functions_format` is 1, and `numbers` has,
for each finished replication and each length, the path's mean, then each function's estimate, and
last, in continuous time, the sum of the durations.
"""

import functools
import inspect
import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jregen._chain import AbstractChain
from jregen._files import replacing
from jregen._loops import loops
from jregen._meshes import in_callers_mesh
from jregen._placement import uncommitted
from jregen._validation import require
from jregen._xla import jit_optimised
from jregen.drivers._checkpoint_access import is_saved, is_the_writer, require_writable
from jregen.drivers._description import NEEDS_A_THREAD
from jregen.drivers._devices import Layout, leaving_a_thread, map_groups
from jregen.drivers._sample import sample
from jregen.studies._experiment import Experiment
from jregen.sums._draws import Draws

FORMAT = 1
_DRAWS_IN_A_GROUP, _MOST_LANES = 2**20, 64

Numbers = Float[np.ndarray, "replication length number"]


class Answers(NamedTuple):
    """What the functions made of the paths at one length."""

    mean: Float[np.ndarray, " replication"]
    time: Float[np.ndarray, " replication"]
    tavc: dict[str, Float[np.ndarray, " replication"]]


class Functions:
    """Functions `(values, weights) -> σ²` that have been checked at every length."""

    def __init__(
        self, experiment: Experiment, functions: Mapping[str, Callable], lengths: list[int]
    ) -> None:
        self._experiment, self._labels, self._lengths = experiment, list(functions), lengths
        self._is_timed = experiment.draw.durations is not None
        estimators = {label: _on_a_path(label, x, self._is_timed) for label, x in functions.items()}
        programs = [_traced(*one, n, experiment) for one in estimators.items() for n in lengths]
        waits = experiment.description.needs_a_thread or any(map(NEEDS_A_THREAD.search, programs))
        every = tuple(jax.devices())
        self._devices = leaving_a_thread(every) if waits else every
        self._longest = max(lengths)

        def numbers(path: Draws) -> list[Array]:
            estimates = [estimator(path) for estimator in estimators.values()]
            if path.durations is None or not self._is_timed:
                return [path.values.mean(), *estimates]
            mean = jnp.average(path.values, weights=path.durations)
            return [mean, *estimates, path.durations.sum()]

        def at_each_length(path: Draws) -> Float[Array, "length number"]:
            return jnp.array([numbers(path.rows(0, n)) for n in lengths], float)

        # A kernel of this study's own: the functions may close over something that has changed.
        @jit_optimised
        def kernel(model: Any, key: PRNGKeyArray, chains: Int[Array, "group lane"]) -> Array:
            def path(chain: Any) -> Draws:
                length = {"steps": self._longest, "burn_in": experiment.burn_in}
                own = sample(model, key=key, observe=experiment.observe, chain=chain, **length)
                return Draws(own.values.ravel(), own.weights, own.atoms, own.durations)

            def group(lanes: Int[Array, " lane"]) -> Array:
                paths = jax.vmap(path)(lanes)
                # In turn on a CPU, where a function may then take n² of memory.
                return jax.vmap(loops().alone_on_a_cpu(at_each_length), out_axes=-1)(paths)

            return map_groups(group, chains, self._devices)

        self._kernel = kernel

    @in_callers_mesh
    def run(
        self,
        model: AbstractChain,
        key: PRNGKeyArray,
        chains: int,
        file: Path | None,
        advance: Callable[[int], None] = lambda draws: None,
    ) -> dict[int, Answers]:
        """By length, on the paths that `simulate` follows. `advance` is told of the draws done."""
        lanes = max(1, min(_MOST_LANES, _DRAWS_IN_A_GROUP // self._longest))
        size = lanes * len(self._devices)
        layout = Layout(size, lanes, len(self._devices), self._devices)
        model, key = uncommitted((model, key))

        def from_chain(first: int) -> Numbers:
            found = self._kernel(model, key, layout.scatter(first + layout.indices()[0]))
            return np.moveaxis(layout.gather([found]), -1, 0)

        if file is not None and is_saved(file, layout):
            numbers = _resumed(file, from_chain(0))
            saved = len(numbers)
            if saved < chains:
                require_writable(file, self._bytes(chains), layout)
        else:
            if file is not None:
                require_writable(file, self._bytes(chains), layout)
            numbers, saved = from_chain(0), 0
        advance(min(len(numbers), chains) * self._longest)
        saved_at, seconds = time.monotonic(), self._experiment.seconds
        while (done := len(numbers)) < chains:
            if (
                file is not None
                and layout.from_each_process(time.monotonic() - saved_at >= seconds)[0]
            ):
                _save(file, numbers, layout)
                saved, saved_at = done, time.monotonic()
            numbers = np.concatenate([numbers, from_chain(done)])
            advance(min(size, chains - done) * self._longest)
        if file is not None and done > saved:
            _save(file, numbers, layout)
        by_length = numbers[:chains].astype(np.float64).transpose(1, 2, 0)
        return {n: self._answers(n, own) for n, own in zip(self._lengths, by_length, strict=True)}

    def _bytes(self, chains: int) -> int:
        """Those of the numbers in a checkpoint."""
        each_length = 1 + len(self._labels) + self._is_timed
        return chains * len(self._lengths) * each_length * jnp.result_type(float).itemsize

    def _answers(self, steps: int, numbers: Float[np.ndarray, "number replication"]) -> Answers:
        mean, *estimates = numbers
        require(
            np.isfinite(mean).all(), "The model's values are not all finite. See jregen.sample."
        )
        duration = estimates.pop() if self._is_timed else np.full_like(mean, steps)
        return Answers(mean, duration, dict(zip(self._labels, estimates, strict=True)))


def warn_of_failures(label: str, estimates: list[Float[np.ndarray, " replication"]]) -> None:
    """Tell the caller of a study how often a function gave NaN."""
    if failed := sum(int(np.isnan(own).sum()) for own in estimates):
        message = f"The method {label!r} gave NaN {failed:,} times, which counts as σ² = 0."
        warnings.warn(message, stacklevel=3)


def _on_a_path(label: str, function: Callable, is_timed: bool) -> Callable[[Draws], Array]:
    """The function with the parts of a path that it asks for."""
    named = _open_keywords(function)
    require(
        "durations" in named or not is_timed,
        f"This model runs in continuous time, and the method {label!r} would not see its "
        "durations. Write it as a function of (values, weights, durations).",
    )

    def estimator(path: Draws) -> Array:
        weights = path.weights
        if weights is not None and "atoms" not in named:
            weights = jnp.where(path.atoms == 0, weights, 0)
        further = {name: getattr(path, name) for name in ("atoms", "durations") if name in named}
        return function(path.values, weights, **further)

    return estimator


def _open_keywords(function: Callable) -> set[str]:
    """The names that it takes after the values and the weights, unless `partial` has bound them."""
    try:
        signature = inspect.signature(function)
        taken = signature.bind_partial(None, None).arguments
    except (TypeError, ValueError):  # Tracing it will say what is wrong, if anything is.
        return set()
    bound = function.keywords if isinstance(function, functools.partial) else {}
    return signature.parameters.keys() - taken.keys() - bound.keys()


def _traced(name: str, estimator: Callable, steps: int, experiment: Experiment) -> str:
    """The estimator's program on a path of this length, if it gives one real number."""
    reals = jax.ShapeDtypeStruct((steps,), experiment.draw.values.dtype)
    weights = None if experiment.draw.weights is None else reals
    path = Draws(reals, weights, jax.ShapeDtypeStruct((steps,), np.int32), reals)  # type: ignore[arg-type]
    try:
        program, result = jax.make_jaxpr(estimator, return_shape=True)(path)
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        raise ValueError(
            f"The method {name!r} must be a JAX function of (values, weights), but on a path of "
            f"{steps:,} draws{' with weights of None' * (weights is None)} it raised {cause}"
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
    if is_the_writer(layout):
        with replacing(file) as scratch, scratch.open("wb") as opened:
            np.savez(opened, allow_pickle=False, jregen_functions_format=FORMAT, numbers=numbers)
    layout.from_each_process(0)  # No process may go on to read the file before it is there.
