"""Estimators that are plain functions of a stored path, run on groups of paths on every device.

Their checkpoint is a NumPy .npz with no pickle. `jregen_functions_format` is 1, and `numbers` has,
for each finished replication and each length, the path's mean, then each function's estimate, and
last, in continuous time, the sum of the durations. Of several quantities, each length has a row
for one after the other.
"""

import collections
import functools
import inspect
import time
from collections.abc import Callable, Mapping, Sequence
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
from jregen._warnings import warn
from jregen._xla import jit_optimised
from jregen.drivers._checkpoint_access import is_saved, is_the_writer, require_writable
from jregen.drivers._description import NEEDS_A_THREAD, Observe
from jregen.drivers._devices import Layout, leaving_a_thread, map_groups
from jregen.drivers._sample import sample
from jregen.studies._experiment import Experiment
from jregen.sums._draws import Draws

FORMAT = 1
_DRAWS_IN_A_GROUP, _MOST_LANES = 2**20, 64

Numbers = Float[np.ndarray, "replication length_and_quantity number"]
ByQuantity = Float[np.ndarray, "quantity replication"]


class Answers(NamedTuple):
    """What the functions made of the paths at one length."""

    mean: ByQuantity
    time: ByQuantity
    tavc: dict[str, ByQuantity]


class _Plan(NamedTuple):
    """All that the kernel is compiled for, beside the structure of the model."""

    lengths: tuple[int, ...]
    burn_in: int
    is_timed: bool
    devices: tuple[Any, ...]


class Functions:
    """A study's functions `(values, weights) -> σ²`. Its models share their kernel."""

    def __init__(self, functions: Mapping[str, Callable]) -> None:
        self._functions = functions
        self._failures = collections.Counter[str]()

        # A kernel of this study's own: the functions may close over something that has changed.
        @jit_optimised
        def kernel(*arguments: Any) -> Array:
            return _on_groups(functions, *arguments)

        self._kernel = kernel

    def checked(self, experiment: Experiment, lengths: Sequence[int]) -> _Plan:
        """How to run them, if each gives one real number at every length."""
        is_timed = experiment.draw.durations is not None
        programs = [
            _traced(label, _on_a_path(label, function, is_timed), n, experiment)
            for label, function in self._functions.items()
            for n in lengths
        ]
        waits = experiment.description.needs_a_thread or any(map(NEEDS_A_THREAD.search, programs))
        every = tuple(jax.devices())
        devices = leaving_a_thread(every) if waits else every
        return _Plan(tuple(lengths), experiment.burn_in, is_timed, devices)

    @in_callers_mesh
    def run(
        self,
        experiment: Experiment,
        plan: _Plan,
        model: AbstractChain,
        key: PRNGKeyArray,
        chains: int,
        file: Path | None,
        advance: Callable[[int], None] = lambda draws: None,
    ) -> dict[int, Answers]:
        """By length, on the paths that `simulate` follows. `advance` is told of the draws done."""
        if not self._functions:
            return {}
        longest, quantities = max(plan.lengths), len(experiment.quantities)
        lanes = max(1, min(_MOST_LANES, _DRAWS_IN_A_GROUP // (longest * quantities)))
        size = lanes * len(plan.devices)
        layout = Layout(size, lanes, len(plan.devices), plan.devices)
        model, observe, key = uncommitted((model, experiment.observe, key))

        def from_chain(first: int) -> Numbers:
            indices = layout.scatter(first + layout.indices()[0])
            found = self._kernel(plan, model, observe, key, indices)
            return np.moveaxis(layout.gather([found]), -1, 0)

        count = chains * len(plan.lengths) * quantities * (1 + len(self._functions) + plan.is_timed)
        room = count * jnp.result_type(float).itemsize
        if file is not None and is_saved(file, layout):
            numbers = _resumed(file, from_chain(0))
            saved = len(numbers)
            if saved < chains:
                require_writable(file, room, layout)
        else:
            if file is not None:
                require_writable(file, room, layout)
            numbers, saved = from_chain(0), 0
        advance(min(len(numbers), chains) * longest)
        saved_at, seconds = time.monotonic(), experiment.saving.seconds
        while (done := len(numbers)) < chains:
            if (
                file is not None
                and layout.from_each_process(time.monotonic() - saved_at >= seconds)[0]
            ):
                _save(file, numbers, layout)
                saved, saved_at = done, time.monotonic()
            numbers = np.concatenate([numbers, from_chain(done)])
            advance(min(size, chains - done) * longest)
        if file is not None and done > saved:
            _save(file, numbers, layout)
        shape = chains, len(plan.lengths), quantities, -1
        by_length = numbers[:chains].astype(np.float64).reshape(shape).transpose(1, 3, 2, 0)
        return {
            steps: self._answers(steps, own, plan.is_timed)
            for steps, own in zip(plan.lengths, by_length, strict=True)
        }

    def warn_of_failures(self) -> None:
        """Tell the caller of the study how often each function gave NaN."""
        for label, failed in (+self._failures).items():
            message = f"The method {label!r} gave NaN {failed:,} times, which counts as σ² = 0."
            warn(message, UserWarning)

    def _answers(
        self, steps: int, numbers: Float[np.ndarray, "number quantity replication"], is_timed: bool
    ) -> Answers:
        mean, *estimates = numbers
        require(
            np.isfinite(mean).all(), "The model's values are not all finite. See jregen.sample."
        )
        duration = estimates.pop() if is_timed else np.full_like(mean, steps)
        tavc = dict(zip(self._functions, estimates, strict=True))
        self._failures.update({label: int(np.isnan(own).sum()) for label, own in tavc.items()})
        return Answers(mean, duration, tavc)


def _on_groups(
    functions: Mapping[str, Callable],
    plan: _Plan,
    model: AbstractChain,
    observe: Observe,
    key: PRNGKeyArray,
    chains: Int[Array, "group lane"],
) -> Float[Array, "group length_and_quantity number lane"]:
    estimators = [_on_a_path(label, x, plan.is_timed) for label, x in functions.items()]
    steps = max(plan.lengths)

    def numbers(path: Draws) -> list[Array]:
        estimates = [estimator(path) for estimator in estimators]
        if path.durations is None or not plan.is_timed:
            return [path.values.mean(), *estimates]
        mean = jnp.average(path.values, weights=path.durations)
        return [mean, *estimates, path.durations.sum()]

    # In turn on a CPU, where a function may then take n² of memory.
    @loops().alone_on_a_cpu
    def at_each_length(path: Draws) -> Float[Array, "length number"]:
        return jnp.array([numbers(path.rows(0, n)) for n in plan.lengths], float)

    def of_chain(chain: Any) -> Float[Array, "length_and_quantity number"]:
        own = sample(
            model, key=key, steps=steps, burn_in=plan.burn_in, observe=observe, chain=chain
        )

        def of_quantity(values: Float[Array, " n"]) -> Float[Array, "length number"]:
            return at_each_length(Draws(values, own.weights, own.atoms, own.durations))

        found = jax.vmap(of_quantity, in_axes=1, out_axes=1)(own.values.reshape(steps, -1))
        return found.reshape(-1, found.shape[-1])

    return map_groups(jax.vmap(of_chain, out_axes=-1), chains, plan.devices)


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
