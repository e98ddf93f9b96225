"""Single runs that each alarm for one chain should mark, beside sound ones that it should not."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

import jregen
from jregen import Status, models
from jregen.random import Noise

Paths = Float[np.ndarray, "run draw"]
Runner = Callable[[PRNGKeyArray, int, int], jregen.Estimate]  # of a key, the runs and the steps

RULES = {
    "lopsided": Status.LOPSIDED,
    "trend": Status.DRIFT,
    "frozen end": Status.FROZEN_CHAIN,
    "durations": Status.DEGENERATE_DURATIONS,
}
_BURN_IN = 20_000  # which the queue at load 0.95 needs


class OneChain(NamedTuple):
    """`kind` names the rule. A sound run's interval covers about as often as it should."""

    kind: str
    name: str
    sound: bool
    run: Runner
    steps: int
    mean: float = 0.0


def _live(model: jregen.AbstractChain, **settings: Any) -> Runner:
    def run(key: PRNGKeyArray, runs: int, steps: int) -> jregen.Estimate:
        length: Any = {"steps": steps, "chains": runs, "burn_in": _BURN_IN}
        return jregen.simulate(model, key=key, **length, **settings)

    return run


def _stored(model: jregen.AbstractChain, change: Callable[[Paths], Paths] | None = None) -> Runner:
    """With no weights."""

    def run(key: PRNGKeyArray, runs: int, steps: int) -> jregen.Estimate:
        path = jregen.sample(model, key=key, steps=steps, chains=runs, burn_in=_BURN_IN)
        values: Any = path.values if change is None else change(np.asarray(path.values))
        return jregen.Path(values, None, path.atoms, path.durations).estimate()

    return run


def _timed(observe_and_time: Callable[[Array, Array], tuple[Array, Array]]) -> jregen.Chain:
    """Independent draws, whose value and duration come from two standard normals."""

    def step(_: Array, normals: Float[Array, "2"]) -> tuple[Array, jregen.Move]:
        value, duration = observe_and_time(normals[0], normals[1])
        return value, jregen.Move(1.0, duration=duration)

    return jregen.Chain(lambda key: 0.0, step, noise=functools.partial(Noise.normal, shape=2))


def _exponential(normal: Array) -> Array:
    return -jax.scipy.special.log_ndtr(normal)


def _lopsided() -> Iterator[OneChain]:
    too_short = ((0.95, 10_000), (0.9, 10_000), (0.8, 1000))
    for load, steps in (*too_short, (0.8, 10_000), (0.5, 1000)):
        sound, run = (load, steps) not in too_short, _live(models.WaitingTimes(load))
        yield OneChain("lopsided", f"queue at {load}, live", sound, run, steps, load / (1 - load))
    yield OneChain("lopsided", "AR(1) at 0.9, live", True, _live(models.Autoregressive(0.9)), 1000)


def _trends() -> Iterator[OneChain]:
    ar, t, deviation = models.Autoregressive(0.5), np.arange(1000), math.sqrt(4 / 3)
    warming = _stored(ar, lambda x: x + deviation * np.exp(-t / 200))
    rising = _stored(ar, lambda x: x + deviation * t / 1000)
    yield OneChain("trend", "AR(1) at 0.5, a warm-up of one deviation", False, warming, 1000)
    yield OneChain("trend", "AR(1) at 0.5, a ramp of one deviation", False, rising, 1000)
    yield OneChain("trend", "AR(1) at 0.5, stored", True, _stored(ar), 1000)
    yield OneChain("trend", "AR(1) at 0.9, stored", True, _stored(models.Autoregressive(0.9)), 1000)
    yield OneChain(
        "trend", "queue at 0.5, stored", True, _stored(models.WaitingTimes(0.5)), 10_000, 1
    )


def _frozen_ends() -> Iterator[OneChain]:
    kind, queue = "frozen end", models.WaitingTimes(0.8)
    frozen = _stored(models.Autoregressive(0.5), lambda x: x[:, np.arange(2000).clip(max=1499)])
    yield OneChain(kind, "AR(1) at 0.5, frozen for its last quarter", False, frozen, 2000)
    rare = _live(models.Independent(1.0), observe=lambda x: x > 2.3263479)
    yield OneChain(kind, "an event of chance 0.01, live", True, rare, 2000, 0.01)
    yield OneChain(kind, "two states, 0.01, live", True, _live(models.TwoState(0.01)), 10_000, 0.5)
    busy = _live(queue, observe=lambda wait: wait > 0)
    yield OneChain(kind, "queue at 0.8, wait > 0, live", True, busy, 1000, 0.8)


def _durations() -> Iterator[OneChain]:
    def weighted_to(mean: float) -> jregen.Chain:
        return _timed(lambda x, _: (x, jnp.exp(mean * x - mean**2 / 2)))

    pareto = _timed(lambda x, _: (_exponential(x), jnp.exp(_exponential(x) / 1.5)))
    every = {
        "N(0, 1) weighted to a mean of 4": (False, weighted_to(4), 4),
        "N(0, 1) weighted to a mean of 2": (False, weighted_to(2), 2),
        "Pareto 1.5 holding times that rise with the value": (False, pareto, 3),
        "N(0, 1) weighted to a mean of 1": (True, weighted_to(1), 1),
        "exponential holding times": (True, _timed(lambda x, z: (x, _exponential(z))), 0),
        "lognormal holding times": (True, _timed(lambda x, z: (x, jnp.exp(z))), 0),
    }
    for name, (sound, model, mean) in every.items():
        yield OneChain("durations", f"{name}, stored", sound, _stored(model), 2000, mean)
        yield OneChain("durations", f"{name}, live", sound, _live(model), 2000, mean)


def cases() -> list[OneChain]:
    return [*_lopsided(), *_trends(), *_frozen_ends(), *_durations()]


def judge(case: OneChain, key: PRNGKeyArray, runs: int) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore", category=jregen.ReliabilityWarning):
        found = jax.device_get(case.run(key, runs, case.steps))
    low, high = found.interval()
    covers = (low <= case.mean) & (case.mean <= high)
    return {
        "sound": float(case.sound),
        "runs": runs,
        "coverage": np.mean(covers),
        "alarms": np.mean(found.status == RULES[case.kind]),
        "unreliable": np.mean(~found.reliable),
        "ok_and_misses": np.mean(found.reliable & ~covers),
    }
