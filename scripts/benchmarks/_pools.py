"""Pools that have converged and pools that have not, judged here and by ArviZ's rules."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

import jregen
from benchmarks import _samplers as samplers
from benchmarks._rivals_python import arviz
from benchmarks._series import arma
from jregen import Status, models

Runs = Float[np.ndarray, "run chain draw"]

_POOL_CHECKS = (Status.CHAINS_DISAGREE, Status.DRIFT, Status.SHARED_RANDOMNESS)
_MOST_DRAWS = 10**8  # in all the runs of one row
_MOST_NUTS_DRAWS = 2 * 10**6  # which take minutes
_DRAWS_AT_ONCE = 10**7
_CHAINS_AT_ONCE = 30_000  # since each is made with a burn-in, however short it is
_ARVIZ_RHAT, _ARVIZ_ESS_PER_CHAIN = 1.01, 100


class Stored(NamedTuple):
    """`summary` of the draws that `make(key, runs, chains, steps)` gives, with these settings."""

    kind: str
    name: str
    make: Callable[[PRNGKeyArray, int, int, int], Runs]
    mean: float = 0.0
    chains: int = 4
    steps: int = 1000
    settings: dict[str, Any] | None = None
    most_draws: int = _MOST_DRAWS

    def run(self, key: PRNGKeyArray, runs: int) -> tuple[list[jregen.Estimate], Runs | None]:
        draws = self.make(key, runs, self.chains, self.steps)
        by_chain = list(np.moveaxis(draws, 0, -1))  # Each run is a column.
        kept = draws[..., (self.settings or {}).get("burn_in", 0) :]
        return [jregen.summary(by_chain, **self.settings or {})], kept


class Live(NamedTuple):
    """The pool of `simulate`, with each run in it `copies` times."""

    kind: str
    name: str
    model: Any
    mean: float
    chains: int
    steps: int
    burn_in: int = 2000
    whole_cycles: bool = False
    copies: int = 1
    most_draws: int = _MOST_DRAWS

    def run(self, key: PRNGKeyArray, runs: int) -> tuple[list[jregen.Estimate], Runs | None]:
        keys, chains = jax.random.split(key, runs), self.chains // self.copies
        length: Any = {"steps": self.steps, "burn_in": self.burn_in}
        whole: Any = {"chains": chains, "whole_cycles": self.whole_cycles}
        each = (jregen.simulate(self.model, key=own, **length, **whole) for own in keys)
        pools = [jregen.pool([run] * self.copies) for run in each]
        if self.whole_cycles:  # Their lengths differ, which ArviZ does not take.
            return pools, None
        paths = [paths_of(self.model, own, np.arange(chains), **length).values for own in keys]
        return pools, np.tile(np.array(paths), (1, self.copies, 1))


@eqx.filter_jit
def paths_of(model: Any, key: PRNGKeyArray, chains: Any, steps: int, burn_in: int) -> jregen.Path:
    one = functools.partial(jregen.sample, model, key=key, steps=steps, burn_in=burn_in)
    return jax.vmap(lambda chain: one(chain=chain))(chains)


def _ar(coefficient: float, change: Callable[[Runs], Runs] = lambda x: x) -> Callable[..., Runs]:
    def make(key: PRNGKeyArray, runs: int, chains: int, steps: int) -> Runs:
        random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        paths = arma([coefficient], [1]).make(random, runs * chains, steps)
        return change(paths.reshape(runs, chains, steps))

    return make


def _sampled(sampler: samplers.Sampler) -> Callable[..., Runs]:
    return lambda key, runs, chains, steps: sampler.run(key, runs * chains).reshape(runs, -1, steps)


def _overloaded_queue() -> jregen.Chain:
    def step(wait: Any, times: Any) -> tuple[Any, Any]:
        wait = jnp.maximum(wait + times[0] - times[1] / 1.5, 0)
        return wait, wait == 0

    return jregen.Chain(lambda key: 0.0, step, noise=lambda draw: draw.exponential(2))


def cases() -> Iterator[Stored | Live]:
    t, first, queue = np.arange(1000), np.arange(4)[:, None] == 0, models.WaitingTimes
    sides = np.array([1, -1, 1, -1])[:, None]
    starts = np.array([-9, -3, 3, 9])[:, None] * 0.9**t
    kind = "unconverged"
    yield Live(kind, "queues at 1.5", _overloaded_queue(), math.inf, 100, 10_000, burn_in=0)
    for name, make in {
        "independent, plus exp(-t / 500)": _ar(0, lambda x: x + np.exp(-t / 500)),
        "AR(1) at 0.5, plus a ramp to 2": _ar(0.5, lambda x: x + t / 500),
        "AR(1) at 0.5, plus opposite ramps": _ar(0.5, lambda x: x + sides * (t / 500 - 1)),
        "independent, one moved by 0.3": _ar(0, lambda x: x + 0.3 * first),
        "independent, one moved by 0.7": _ar(0, lambda x: x + 0.7 * first),
        "independent, one with a third of the variance": _ar(0, lambda x: x / 3 ** (first / 2)),
        "independent, one with a hundredth of the spread": _ar(0, lambda x: x / 100.0**first),
        "copies of one AR(1) at 0.9": _ar(0.9, lambda x: x[:, :1].repeat(4, 1)),
        "AR(1) at 0.9, four starts and one seed": _ar(0.9, lambda x: x[:, :1] + starts),
    }.items():
        yield Stored(kind, name, make)
    yield Live(kind, "queues at 0.5, each pooled twice", queue(0.5), 1, 16, 2000, copies=2)
    for kind, group in (("unconverged", samplers.BIASED), ("converged", samplers.SOUND)):
        for name, nuts in group.items():
            yield Stored(kind, name, _sampled(nuts), nuts.mean, most_draws=_MOST_NUTS_DRAWS)

    for coefficient in (0.5, 0.9, 0.95):
        yield Stored("converged", f"AR(1) chains at {coefficient}", _ar(coefficient))
    yield Stored("converged", "an event of chance 0.01", _ar(0, lambda x: x > 2.3263479), 0.01)
    yield Live("converged", "queues at 0.8", queue(0.8), 4, 4, 10_000)
    yield Live("converged", "queues at 0.5, from empty", queue(0.5), 1, 100, 2000, burn_in=0)
    yield from (Stored("slow", name, _sampled(x), x.mean) for name, x in samplers.SLOW.items())
    walkers = samplers.ENSEMBLE
    yield Stored("slow", "walkers of an ensemble", lambda k, n, *_: walkers.run(k, n), 0, 32)

    kind, warm = "short", {"stationary": True}
    yield Stored(kind, "AR(1) at 0.9, `stationary=True`", _ar(0.9), 0, 256, 64, warm)
    yield Stored(kind, "AR(1) at 0.9, `burn_in=100`", _ar(0.9), 0, 256, 164, {"burn_in": 100})
    yield Stored(kind, "independent, `stationary=True`", _ar(0), 0, 1024, 20, warm)
    yield Live(kind, "queues at 0.8", queue(0.8), 4, 100, 1000)
    yield Live(kind, "queues at 0.8, whole cycles", queue(0.8), 4, 4000, 20, 0, whole_cycles=True)


def judge(case: Stored | Live, key: PRNGKeyArray, runs: int) -> dict[str, Any]:
    size = case.chains * case.steps
    runs = min(runs, case.most_draws // size)
    group = min(_DRAWS_AT_ONCE // size, _CHAINS_AT_ONCE // case.chains)
    pools, rival = [], []
    with warnings.catch_warnings(action="ignore"):
        for first in range(0, runs, group):
            own, draws = case.run(jax.random.fold_in(key, first), min(group, runs - first))
            pools += own
            rival += [] if draws is None else list(map(_arviz_marks, draws))
    status = np.hstack([pool.status for pool in pools])
    low, high = np.hstack([np.reshape(pool.interval(), (2, -1)) for pool in pools])
    covers = (low <= case.mean) & (case.mean <= high) if not math.isnan(case.mean) else math.nan
    by_rhat, by_either = np.mean(rival, 0) if rival else (math.nan, math.nan)
    return {
        "chains": case.chains,
        "runs": runs,
        "coverage": np.mean(covers),
        "alarms": np.isin(status, _POOL_CHECKS).mean(),
        "unreliable": np.mean(~np.isin(status, (Status.OK, Status.HIGH_RHAT))),
        "unreliable_in_summary": np.mean(status != 0) if isinstance(case, Stored) else math.nan,
        "ok_and_misses": np.mean((status == Status.OK) * (1 - covers)),
        "arviz_rhat": by_rhat,
        "arviz_rhat_or_ess": by_either,
    }


def _arviz_marks(draws: Float[np.ndarray, "chain draw"]) -> tuple[bool, bool]:
    """By R-hat, and by that or the bulk and tail ESS that Vehtari and others (2021) ask for."""
    draws, fewest = draws.astype(float), _ARVIZ_ESS_PER_CHAIN * len(draws)
    if arviz.rhat(draws) > _ARVIZ_RHAT:
        return True, True
    tail = arviz.ess(draws, method="tail", prob=(0.05, 0.95))
    return False, bool(min(arviz.ess(draws, method="bulk"), tail) < fewest)
