"""The chains of the small-splitting study, and one run of them."""

import dataclasses
import warnings
import zlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from _figure import Options
from jaxtyping import Float, PRNGKeyArray

import jregen
from jregen import models

FLIP, LOAD, BURN_IN = 0.2, 0.5, 256


class Subject(NamedTuple):
    """A chain with its mean, its σ², its regeneration rate, and how many copies are affordable."""

    chain: jregen.AbstractChain
    mean: float
    tavc: float
    rate: float
    replications: int


def _solved(chain: jregen.AbstractChain, rate: float, replications: int) -> Subject:
    return Subject(chain, float(chain.mean), float(chain.tavc), rate, replications)  # type: ignore[attr-defined]


MODELS: dict[str, Callable[[], Subject]] = {
    "independent": lambda: _solved(models.Independent(1.0), 1.0, 16_384),
    "two-state": lambda: _solved(models.TwoState(FLIP), 2 * FLIP, 8192),
    "queue": lambda: _solved(models.WaitingTimes(LOAD), 1 - LOAD**2, 8192),
    # The pump's mean and σ² come from quadrature, and its rate from a long run.
    "pump": lambda: Subject(models.Pump(), 1.8432676, 0.1814578, 0.400, 2048),
}


class Estimates(NamedTuple):
    """V/σ² of every chain, centred at the true mean and at the chain's own."""

    true: Float[np.ndarray, " chains"]
    estimated: Float[np.ndarray, " chains"]


@dataclasses.dataclass(frozen=True)
class Run:
    """Many copies of one thinned chain, with an estimator for each p on the same paths."""

    model: str
    epsilon: float
    steps: int
    ps: tuple[float, ...]

    @property
    def name(self) -> str:
        ps = "_".join(map(str, self.ps))
        return f"{self.model}-epsilon{self.epsilon}-steps{self.steps}-p{ps}"

    def simulate(self, options: Options) -> dict[float, Estimates]:
        subject = MODELS[self.model]()
        with warnings.catch_warnings():
            # Runs with few regenerations are the very thing under study.
            warnings.simplefilter("ignore", jregen.ReliabilityWarning)
            results = jregen.simulate(
                models.Thinned(subject.chain, self.epsilon),
                [_method(p) for p in self.ps],
                key=named_key(options.seed, self.name),
                steps=self.steps,
                chains=options.replications or subject.replications,
                burn_in=BURN_IN,
                checkpoint=options.checkpoint and options.checkpoint / f"{self.name}.npz",
                checkpoint_seconds=options.checkpoint_seconds,
            )
        return {
            p: Estimates(
                np.asarray(result.tavc_at(subject.mean)) / subject.tavc,
                np.asarray(result.tavc) / subject.tavc,
            )
            for p, result in zip(self.ps, results, strict=True)
        }


def run_for(model: str, epsilon: float, t: float, ps: tuple[float, ...]) -> Run:
    """The run in which t regenerations are expected, to the nearest step."""
    steps = round(t / (epsilon * MODELS[model]().rate))
    if steps < 2:
        raise ValueError(f"t = {t} at ε = {epsilon} is under two steps. Raise t or lower ε.")
    return Run(model, epsilon, steps, ps)


def named_key(seed: int, name: str) -> PRNGKeyArray:
    """A key that does not depend on which other runs the study has."""
    return jax.random.fold_in(jax.random.key(seed), zlib.crc32(name.encode()))


def _method(p: float) -> jregen.Derandomized | jregen.Standard | jregen.Rerandomized:
    if p == 0:
        return jregen.Derandomized()
    return jregen.Standard() if p == 1 else jregen.Rerandomized(p)
