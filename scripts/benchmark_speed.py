"""Time `simulate` and `estimate` against hand-written loops, ArviZ and the floor, in one run.

The contenders take turns, and each keeps its best time. A rival that disagrees with the library
about σ² stops the run. It needs the development extras, and a machine with nothing else to do.
"""

import functools
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from _figure import Options, Rows, count, make_parser, parse, progress, publish
from benchmarks import _rivals_jax as in_jax
from benchmarks import _rivals_numba as in_numba
from benchmarks._rivals_python import arviz_mcse
from benchmarks._speed_commands import time_processes
from benchmarks._speed_tables import (
    ARVIZ,
    BARE,
    FLOOR,
    FROM_NUMPY,
    JREGEN,
    NUMBA,
    NUMBA_ALL,
    PLAIN,
    SPECTRAL,
    UNDER_JIT,
    tabulate,
)

import jregen


class Contender(NamedTuple):
    """`run` gives each chain's V, or anything at all if it does not estimate σ²."""

    run: Callable[[], Any]
    draws: int
    estimates: bool = True


Race = Mapping[str, Contender]


def simulation_race(name: str, options: Options) -> Race:
    model, loop = {
        "two-state": (jregen.models.TwoState(in_numba.FLIP), in_numba.two_state),
        "queue": (jregen.models.WaitingTimes(in_numba.LOAD), in_numba.queue),
        "pump": (jregen.models.Pump(), in_numba.pumps),
    }[name]
    key, chains, steps = jax.random.key(options.seed), options.chains, options.steps[name]
    few, draws = max(32, chains // 16), chains * steps  # The plain loop is slow.

    def numba(threads: int) -> Any:
        return in_numba.tavc(in_numba.run(loop, options.seed, chains, steps, threads), steps)

    return {
        JREGEN: Contender(lambda: _simulate(model, key, chains, steps), draws),
        BARE: Contender(lambda: in_jax.bare_chain(model, key, chains, steps), draws, False),
        FLOOR: Contender(lambda: in_jax.noise_alone(model, key, chains, steps), draws, False),
        NUMBA: Contender(lambda: numba(1), draws),
        NUMBA_ALL: Contender(lambda: numba(jax.local_device_count()), draws),
        PLAIN: Contender(lambda: in_jax.obvious(model, key, few, steps), few * steps),
    }


def stored_race(chains: int, length: int, options: Options) -> Race:
    """Each contender gets the paths in its own kind of array."""
    random = np.random.default_rng(options.seed)
    paths = random.normal(size=(chains, length)), random.uniform(size=(chains, length))
    on_device, draws = jax.block_until_ready(jax.device_put(paths)), chains * length
    race = {
        NUMBA: Contender(lambda: in_numba.tavc(in_numba.stored(*paths), length), draws),
        FLOOR: Contender(lambda: in_numba.read_once(*paths), draws, False),
    }
    if chains > 1:
        mapped, plain = (jax.jit(jax.vmap(x)) for x in (jregen.estimate, in_jax.plain_stored))
        return {
            JREGEN: Contender(lambda: mapped(*on_device).tavc, draws),
            PLAIN: Contender(lambda: plain(*on_device), draws),
            **race,
        }
    single, compiled = [part[0] for part in on_device], jax.jit(jregen.estimate)
    return {
        JREGEN: Contender(lambda: jregen.estimate(*single).tavc, draws),
        FROM_NUMPY: Contender(lambda: jregen.estimate(paths[0][0], paths[1][0]).tavc, draws),
        UNDER_JIT: Contender(lambda: compiled(*single).tavc, draws),
        PLAIN: Contender(lambda: in_jax.plain_stored(*single), draws),
        SPECTRAL: Contender(lambda: jregen.estimate(paths[0][0]).tavc, draws, False),
        **race,
        ARVIZ: Contender(lambda: arviz_mcse(paths[0][0]), draws, False),
    }


def scaling_race(options: Options) -> Race:
    model, key = jregen.models.WaitingTimes(0.5), jax.random.key(options.seed)
    chains, steps = options.chains, options.steps["queue"] // 2
    sizes = {JREGEN: (1, 1), "10 × steps": (1, 10), "10 × chains": (10, 1)}
    return {
        name: Contender(
            functools.partial(_simulate, model, key, wider * chains, longer * steps),
            wider * longer * chains * steps,
            False,
        )
        for name, (wider, longer) in sizes.items()
    }


def columns_race(options: Options) -> Race:
    random, draws = np.random.default_rng(options.seed), options.short_length
    widths = {JREGEN: 100, "10 × columns": 1000}
    paths = {name: random.normal(size=(draws, width)) for name, width in widths.items()}
    weights = random.uniform(size=draws)
    return {
        name: Contender(functools.partial(jregen.estimate, values, weights), values.size, False)
        for name, values in paths.items()
    }


def _simulate(model: jregen.AbstractChain, key: Any, chains: int, steps: int) -> Any:
    return jregen.simulate(model, key=key, steps=steps, chains=chains).tavc


def time_race(work: str, race: Race, repeats: int) -> Rows:
    def timed(contender: Contender) -> tuple[float, Any]:
        began = time.perf_counter()
        result = jax.block_until_ready(contender.run())
        return time.perf_counter() - began, result

    first = {name: timed(contender) for name, contender in race.items()}
    for name, contender in race.items():
        if contender.estimates:
            require_agreement(f"{name} on {work}", first[JREGEN][1], first[name][1])
    rounds = [{name: timed(own)[0] for name, own in race.items()} for _ in range(repeats)]
    rows = []
    for name, contender in race.items():
        best = min(times[name] for times in rounds)
        numbers = {"draws": contender.draws, "nanoseconds": 1e9 * best / contender.draws}
        compiling = max(0.0, first[name][0] - best)
        rows.append({"work": work, "contender": name, **numbers, "compile_seconds": compiling})
    return rows


def require_agreement(rival: str, ours: Any, theirs: Any) -> None:
    """Stop unless two sets of estimates of σ² have the same mean, within five standard errors."""
    samples = [np.atleast_1d(part) for part in (ours, theirs)]
    error = np.sqrt(sum(sample.var() / sample.size for sample in samples))
    if not abs(samples[0].mean() - samples[1].mean()) <= 5 * error + 1e-9 * samples[0].mean():
        raise SystemExit(f"{rival} gives σ² = {samples[1].mean()}, not {samples[0].mean()}.")


def measure(options: Options) -> dict[str, Rows]:
    jax.config.update("jax_enable_compilation_cache", False)  # It would hide the compiling.
    races: dict[str, Callable[[], Race]] = {
        name: functools.partial(simulation_race, name, options) for name in options.models
    }
    races["one path"] = lambda: stored_race(1, options.length, options)
    races["many paths"] = lambda: stored_race(options.chains // 2, options.short_length, options)
    races["medium path"] = lambda: stored_race(1, 10 * options.short_length, options)
    races["short path"] = lambda: stored_race(1, 1000, options)
    races["columns"] = lambda: columns_race(options)
    races["scaling"] = lambda: scaling_race(options)
    rows: list[Any] = []
    with warnings.catch_warnings(action="ignore", category=jregen.ReliabilityWarning):
        for work in progress(races, "racing"):  # No interval is used.
            rows += time_race(work, races[work](), options.repeats)
    rows += time_processes(options)
    return {options.name: rows}


def main(argv: list[str] | None = None) -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--repeats", type=count, help="timed runs of each contender")
    parser.add_argument("--name", default="speed", help="of the files to write")
    full = {
        "models": ["two-state", "queue", "pump"],
        "chains": 2048,
        "steps": {"two-state": 32768, "queue": 16384, "pump": 2048},
        "length": 2**23,
        "short_length": 10_000,
        "repeats": 5,
        "file_rows": [10**6, 10**7],
        "commands": ["--help", "run pump", "run pump --steps 20000", "run pump --steps 200000"],
        "first_calls": [
            *(f"{name} {2**23}" for name in ("first_estimate", "one_core")),
            *(f"long_path {draws}" for draws in (2**23, 10 * 2**23)),
            *(f"first_columns 10000 {columns}" for columns in (300, 3000)),
            *("first_vmap 1024 1000", "first_simulate 2048", "first_bare_chain 2048"),
            *("one_core_summary 4 1000 40", "one_core_summary 512 200 10"),
            *("short_chains 250000", "short_chains 2500000"),
            *("first_summary 1000", "schools_here", "schools_in_numpyro"),
        ],
        "cold_repeats": 2,
    }
    quick = {"models": ["queue"], "chains": 64, "length": 20_000, "short_length": 500}
    quick |= {"steps": {"queue": 2048}, "repeats": 1, "commands": ["--help"], "file_rows": []}
    quick |= {"first_calls": ["first_columns 100 3", "short_chains 100"], "cold_repeats": 1}
    options = parse(parser, argv, full=full, quick=quick)
    publish(options, measure, {options.name: None}, {options.name: tabulate})


if __name__ == "__main__":
    main()
