"""A run as the host sees it: set up, advanced in segments, saved, and read."""

import contextlib
import itertools
import math
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jregen._chain import AbstractChain
from jregen._loops import for_platform
from jregen._meshes import callers_mesh, direct_call, in_callers_mesh, is_direct
from jregen._placement import mesh_of, uncommitted
from jregen._validation import require, whole_number
from jregen._xla import jit_unoptimised
from jregen.checks._status import is_fault
from jregen.drivers import _kernel as kernel
from jregen.drivers._description import Observe
from jregen.drivers._devices import (
    Layout,
    closure_devices,
    direct_devices,
    plan,
    traced_devices,
)
from jregen.drivers._draws import find_fault
from jregen.drivers._memory import within_memory
from jregen.drivers._sample import sample
from jregen.drivers._saving import Saver
from jregen.drivers._stepping import SEGMENT, Stepper
from jregen.drivers._suiting import marked, suited
from jregen.drivers._whole_cycles import WholeCycleRule
from jregen.methods._method import Methods, bounds_of
from jregen.random import _streams as streams
from jregen.random._words import word
from jregen.results._estimate import on_device
from jregen.results._result import AbstractResult, has_faults, raise_faults
from jregen.sums._draws import Draws

_REPLAYED_NUMBERS = 2**20


class Simulation:
    """Some chains, `clock` steps into their run."""

    def __init__(
        self,
        model: AbstractChain,
        methods: Methods,
        key: PRNGKeyArray,
        chains: int | None,
        burn_in: int,
        observe: Observe,
        devices: Sequence[Any] | None,
        rule: WholeCycleRule | None = None,
        *,
        context: Any = None,
    ) -> None:
        stepper = Stepper(model, observe)
        weighted = stepper.description.row[0].weights is not None
        methods = suited(methods, model.traits(), model._weighting(), weighted=weighted)
        require(weighted or rule is None, "Whole cycles need weights, but the step reports none.")
        count = 1 if chains is None else whole_number("chains", chains, least=1)
        description = stepper.description
        self._given, self._closure = (model, observe, methods, key, context), description.closure
        self.traced = description.is_traced or not is_direct(self._given, self._closure)
        mesh = mesh_of(self._given) if self.traced else callers_mesh(self._given)
        with self.placed():
            if self._closure is not None:
                chosen = closure_devices(devices)
            elif self.traced:
                chosen = traced_devices(devices, mesh)
            else:
                chosen = direct_devices(devices, mesh, count, description.needs_a_thread)
            self.layout = plan(count, chosen, traced=self.traced)
            job = kernel.Job(stepper, methods, word(burn_in), rule, self.layout.devices)
            self.job, self.key = uncommitted((job, key))
        self.rounds: list[kernel.RunState] = []
        self.burn_in, self.clock, self.has_cycles = burn_in, 0, False
        self._saver: Saver | None = None
        self._stride, self._terminated = SEGMENT, False

    def placed(self) -> contextlib.AbstractContextManager:
        """The context in which to run the chains and to read them."""
        if self.traced:
            return contextlib.nullcontext()
        return direct_call(self._given, self._closure)

    def run_through(self, until: int, batch: tuple[int, ...]) -> tuple[AbstractResult, ...]:
        """The results after `until` steps. Each round is judged and dropped while the next runs."""
        self.fit_memory(keeps_states=False)
        if self.traced:
            return self.in_mesh(_traced_results)(self.job, self.key, self.layout, until, batch)

        def ended(chains: kernel.RunState) -> kernel.RunState:
            return kernel.advance(self.job, chains, word(0), word(until))[0]._replace(states=None)

        with_next = itertools.pairwise(itertools.chain(map(ended, self._started()), [None]))
        return self._judged((own for own, _ in with_next), batch, until)

    def in_mesh(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A traced function of the job, made to work in the caller's mesh."""
        return in_callers_mesh(function, self._closure)

    def resume(self, path: Any, seconds: float, trusted: bool, latest: int, **rest: Any) -> None:
        """Start every chain. Save to this checkpoint, if one is named, and go on from it."""
        require(not self.traced, "A checkpoint cannot be written under jit or vmap.")
        self.fit_memory(keeps_states=True, saves=path is not None)
        self.rounds = list(self._started())
        if path is not None:
            settings = {"burn_in": self.burn_in, **rest}
            self._saver = Saver(path, seconds, self.job, self.layout, self.key, settings)
            self.rounds, self.clock = self._saver.resume(self.rounds, latest, trusted)

    def advance(self, until: int) -> None:
        """Take the steps up to `until`, or until every chain has its whole cycles."""
        since, end = word(self.clock), word(until)
        self._ends, self.clock = [], until
        for index, own in enumerate(self.rounds):
            self.rounds[index], has_cycles = kernel.advance(self.job, own, since, end)
            self._ends.append(has_cycles)

    def advance_in_segments(self, end: int, reusable: int, show: Callable[[], None]) -> None:
        """The same, a fraction of a second at a time, cut only between segments as one call is.

        Up to step `reusable` a longer run could take the state over, so it may be saved.
        """

        def on_segment(clock: int) -> int:
            return clock if clock <= self.burn_in else clock - (clock - self.burn_in) % SEGMENT

        last_save = on_segment(reusable)
        if self._saver is not None and self.clock < min(last_save, end):
            self._saver.require_writable(self.rounds)  # A finished run is only read back.
        while self.clock < end and not self.has_cycles:
            began, limit = time.monotonic(), min(last_save, end) if self.clock < last_save else end
            self.advance(min(on_segment(self.clock + self._stride), limit))
            self.has_cycles = all([bool(done) for done in self._ends])  # noqa: C419 (wait for all)
            if self.layout.from_each_process(time.monotonic() - began < 0.2)[0]:
                self._stride *= 2 if self._stride < end else 1
            terminated = any(self.layout.from_each_process(self._terminated))
            if self.clock <= last_save:
                self.save(force=terminated or self.has_cycles or self.clock == last_save)
            if terminated:
                raise SystemExit(128 + signal.SIGTERM)
            show()

    def save(self, *, force: bool) -> None:
        if self._saver is not None:
            self._saver.save(self.rounds, self.clock, force=force)

    @contextlib.contextmanager
    def watched(self, progress: bool) -> Iterator[Callable[[float], None]]:
        """Yield a function to show the share done. With a checkpoint, SIGTERM saves and exits."""
        with contextlib.ExitStack() as stack:
            if self._saver is not None and threading.current_thread() is threading.main_thread():
                old = signal.signal(signal.SIGTERM, lambda *_: setattr(self, "_terminated", True))
                stack.callback(signal.signal, signal.SIGTERM, old or signal.SIG_DFL)
            yield stack.enter_context(progress_bar(progress))
        if self._terminated:
            raise SystemExit(128 + signal.SIGTERM)

    def results(self, batch: tuple[int, ...]) -> tuple[AbstractResult, ...]:
        """Each method's result so far."""
        return self._judged(self.rounds, batch, self.clock)

    def for_the_caller(self, results: Iterable[AbstractResult]) -> tuple[AbstractResult, ...]:
        """Each method's last result, with its names and on a device."""
        stepper = self.job.stepper
        named = [on_device(result, stepper.description.variables) for result in results]
        return marked(named, self.job.methods, stepper.chain._weighting())

    def fit_memory(self, *, keeps_states: bool, saves: bool = False) -> None:
        """Take smaller rounds if the memory calls for them, or refuse a run that none would fit."""
        each, mode = kernel.footprint(self.job), {"keeps_states": keeps_states, "saves": saves}
        self.layout = within_memory(self.layout, each, traced=self.traced, **mode)

    def _started(self) -> Iterator[kernel.RunState]:
        return (kernel.start(self.job, self.key, own) for own in self.layout.indices())

    def _judged(self, rounds: Iterable[Any], batch: tuple[int, ...], clock: int) -> tuple:
        """Nothing was stored, so a faulty chain is replayed."""
        most = for_platform(self.layout.devices[0].platform).most_judged_by_numpy
        by_numpy = self.layout.chains <= most or self.layout.spans_processes

        def judge(index: int, chains: kernel.RunState) -> tuple[AbstractResult, ...]:
            layout, sums = self.layout.of_round(index), chains._replace(states=None)
            if by_numpy:
                own_batch = (layout.chains,) if batch else ()
                return kernel.results(self.job, layout.gather([sums]), own_batch)
            # With its spare lanes, the last round needs no kernel of its own.
            results = jax.device_get(_round_results(self.job, self.layout.of_round(0), sums))
            return jax.tree.map(lambda x: x[: layout.chains], results)

        each = itertools.starmap(judge, enumerate(rounds))
        is_one = self.layout.of_round(0) == self.layout
        results = next(each) if is_one else _stacked(each, self.layout.chains)
        for result in filter(has_faults, results):
            codes = np.asarray(result.status).reshape(self.layout.chains, -1)
            chain, stepper = int(np.argmax(is_fault(codes).any(1))), self.job.stepper
            length = min(
                clock - self.burn_in, max(1, _REPLAYED_NUMBERS // math.prod(stepper.shape))
            )
            rest = {"burn_in": self.burn_in, "observe": stepper.observe, "chain": chain}
            path = sample(stepper.chain, key=self.key, steps=length, **rest)
            draws = Draws(path.values, path.weights, path.atoms, path.durations)
            where = find_fault(draws, bounds_of(self.job.methods), word="draw")
            raise_faults(result, f"{where} See jregen.sample(..., chain={chain}).".strip())
        return results


def _traced_results(
    job: kernel.Job, key: PRNGKeyArray, layout: Layout, until: int, batch: tuple[int, ...]
) -> tuple[AbstractResult, ...]:
    (indices,) = layout.indices()
    return kernel.results(job, layout.gather([kernel.run(job, key, indices, word(until))]), batch)


@jit_unoptimised
def _round_results(
    job: kernel.Job, layout: Layout, sums: kernel.RunState
) -> tuple[AbstractResult, ...]:
    return kernel.results(job, layout.gather([sums]), (layout.chains,))


def _stacked(rounds: Iterator[Any], chains: int) -> Any:
    """The results of all rounds as one. Each is copied to its place, so none is held twice."""
    first = next(rounds)
    size = len(first[0].status)

    def room(part: np.ndarray) -> np.ndarray:
        shape = (chains, *part.shape[1:])
        is_shared = len(part) > 1 and part.strides[0] == 0
        return np.broadcast_to(part[0], shape) if is_shared else np.empty(shape, part.dtype, "F")

    whole = jax.tree.map(room, first)
    for index, own in enumerate(itertools.chain([first], rounds)):
        for array, part in zip(*map(jax.tree.leaves, (whole, own)), strict=True):
            if array.flags.writeable:
                array[index * size : (index + 1) * size] = part
    return whole


def step_count(name: str, value: Any, *, least: int) -> int:
    """A number of steps, small enough that a chain's random numbers never repeat."""
    count = whole_number(name, value, least=least)
    require(count < streams.MOST_STEPS // 2, f"{name} must be below 2^43, but is {value}.")
    return count


@contextlib.contextmanager
def progress_bar(show: bool, title: str = "Simulating") -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share of the work that is done, for standard error."""
    if not show or jax.process_index() != 0:
        yield lambda fraction: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(title, total=1.0)
        yield lambda fraction: bar.update(task, completed=min(fraction, 1.0))
