"""What a program waits for the first time. Each function here needs a new process of its own.

Each gives the seconds of its timed calls, which leave out importing and making the input.
"""

import os
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jregen
from jregen import estimate, simulate, summary

Seconds = dict[str, float]

_ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
_EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
_CHAINS, _DRAWS = 4, 1000


def run(name: str, *sizes: int) -> Seconds:
    if name.startswith("one_core"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    jregen.runtime.configure()
    warnings.simplefilter("ignore")
    return globals()[name](*sizes)


def _timed(call: Callable[[], Any]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began


def _path(*shape: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    return random.normal(size=shape), random.uniform(size=shape[0])


def first_estimate(draws: int) -> Seconds:
    from benchmarks._rivals_python import arviz_mcse

    values, weights = _path(draws)
    return {
        "first estimate": _timed(lambda: estimate(values, weights)),
        "first mcse": _timed(lambda: arviz_mcse(values)),
    }


def long_path(draws: int) -> Seconds:
    """With no rival in the process, so that its peak is that of `estimate` and its input."""
    values, weights = _path(draws)
    return _in_turns({f"estimate of {draws:,} draws, again": lambda: estimate(values, weights)})


def one_core(draws: int) -> Seconds:
    """ArviZ uses one core however many there are, so here both are held to one."""
    from benchmarks._rivals_python import arviz_mcse

    values, weights = _path(draws)
    calls = {
        "estimate on one core": lambda: estimate(values, weights),
        "Spectral on one core": lambda: estimate(values),
        "mcse on one core": lambda: arviz_mcse(values),
    }
    return _in_turns(calls)


def one_core_summary(chains: int, draws: int, parameters: int) -> Seconds:
    from benchmarks._rivals_python import arviz

    values, shape = _path(chains, draws, parameters)[0], f"{chains} × {draws} × {parameters}"
    return _in_turns(
        {
            f"summary of {shape} on one core": lambda: str(summary(list(values))),
            f"arviz.summary of {shape} on one core": lambda: str(arviz.summary({"x": values})),
        }
    )


def _in_turns(calls: dict[str, Callable[[], Any]]) -> Seconds:
    turns = [{name: _timed(call) for name, call in calls.items()} for _ in range(4)]
    return {name: min(turn[name] for turn in turns) for name in calls}


def short_chains(chains: int) -> Seconds:
    """Queues of 120 steps, simulated and pooled."""
    model, key = jregen.models.WaitingTimes(0.8), jax.random.key(0)
    return {
        f"{chains:,} short chains{turn}": _timed(
            lambda: simulate(model, key=key, steps=120, chains=chains).pool()
        )
        for turn in ("", ", again")
    }


def first_vmap(paths: int, draws: int) -> Seconds:
    values = _path(paths, draws)[0]
    weights = np.random.default_rng(1).uniform(size=values.shape)
    return {"first vmap": _timed(lambda: jax.vmap(estimate)(values, weights))}


def first_columns(draws: int, columns: int) -> Seconds:
    values, weights = _path(draws, columns)
    return {f"first estimate of {columns} columns": _timed(lambda: estimate(values, weights))}


def first_simulate(chains: int) -> Seconds:
    model, key = jregen.models.WaitingTimes(0.5), jax.random.key(0)
    return {
        name: _timed(lambda size=size: simulate(model, key=key, steps=1024, chains=size))  # type: ignore[misc]
        for name, size in (("first simulate", chains), ("fewer chains", int(0.97 * chains)))
    }


def first_bare_chain(chains: int) -> Seconds:
    from benchmarks._rivals_jax import bare_chain

    model, key = jregen.models.WaitingTimes(0.5), jax.random.key(0)
    return {"first bare chain": _timed(lambda: bare_chain(model, key, chains, 1024))}


def first_summary(parameters: int) -> Seconds:
    from benchmarks._rivals_python import arviz

    draws = {"theta": _path(_CHAINS, _DRAWS, parameters)[0]}
    return {
        "first summary": _timed(lambda: str(summary(draws))),
        "first arviz.summary": _timed(lambda: str(arviz.summary(draws))),
    }


def eight_schools() -> None:
    import numpyro
    from numpyro.distributions import HalfCauchy, Normal

    mu, tau = numpyro.sample("mu", Normal(0, 5)), numpyro.sample("tau", HalfCauchy(5))
    z = numpyro.sample("z", Normal().expand([8]))
    numpyro.sample("effects", Normal(mu + tau * z, _ERRORS), obs=_EFFECTS)


def schools_here() -> Seconds:
    import numpyro.infer  # noqa: F401

    def table() -> str:
        sampler = from_numpyro(eight_schools, key=key)
        return str(jregen.sample(sampler, key=key, steps=_CHAINS * _DRAWS).estimate())

    from_numpyro, key = jregen.mcmc.from_numpyro, jax.random.key(0)
    return {"eight schools": _timed(table)}


def schools_in_numpyro() -> Seconds:
    from numpyro.infer import MCMC, NUTS

    from benchmarks._rivals_python import arviz

    def table() -> str:
        chain = MCMC(
            NUTS(eight_schools), num_warmup=1000, num_samples=_CHAINS * _DRAWS, progress_bar=False
        )
        chain.run(jax.random.key(0))
        return str(arviz.summary(chain.get_samples(group_by_chain=True)))

    return {"eight schools in NumPyro": _timed(table)}
