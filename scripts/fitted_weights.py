"""Weights fitted from a density, beside `Spectral` and ArviZ on the same paths, and their cost.

Each chain is fitted several times, with the default settings. Let nothing else run, for it also
measures times. It needs ArviZ.
"""

from typing import Any

import jax
import numpy as np
from _figure import Options, Rows, make_parser, parse, pick, progress, publish, quietly, seconds_of
from _replications import root_mean_square, with_errors
from benchmark_accuracy import SCORES, arviz
from benchmarks._densities import CASES, Case
from benchmarks._fitted_figure import EQUAL_TIME, FITTED, SPECTRAL, STORED, draw, tabulate
from jax.flatten_util import ravel_pytree

import jregen
from jregen.studies import compare

BURN_IN = 300
_TIMED_STEPS, _TURNS = 1024, 3
_REFERENCE_CHAINS, _REFERENCE_BATCH, _REFERENCE_BATCHES = 1024, 4000, 50


def true_tavc(case: Case, key: Any) -> float:
    """If none is known, from batch means, which owe nothing to any contender."""
    if case.tavc is not None:
        return case.tavc
    length: Any = {"steps": _REFERENCE_BATCH * _REFERENCE_BATCHES, "chains": _REFERENCE_CHAINS}
    method = jregen.BatchMeans(_REFERENCE_BATCH)
    runs = jregen.simulate(case.model, method, key=key, burn_in=BURN_IN, **length)
    return float(runs.pool().tavc)


def scores(model: Any, label: str, method: Any, steps: int, run: dict[str, Any]) -> dict[str, Any]:
    race = compare(model, {label: method}, steps=steps, progress=False, **run)
    (row,) = pick(race, f"{SCORES} rate")
    return row


def nanoseconds(contenders: list[tuple[Any, Any]], key: Any, chains: int) -> list[float]:
    """Of a step, once compiled. The contenders take turns."""

    def seconds(model: Any, method: Any) -> float:
        length = {"steps": _TIMED_STEPS, "chains": chains}
        return seconds_of(jregen.simulate, model, method, key=key, **length)[1]

    turns = [[seconds(*each) for each in contenders] for _ in range(1 + _TURNS)]
    return (np.median(turns[1:], 0) / (_TIMED_STEPS * chains) * 1e9).tolist()


def from_states(case: Case, live: Any, options: Options, run: dict[str, Any]) -> dict[str, Any]:
    """Each path as its own pilot, beside a chain that was fitted beforehand."""
    same: Any = {"key": run["key"], "steps": options.steps, "burn_in": BURN_IN}
    same["chains"] = options.stored
    rows = jregen.sample(case.model, observe=lambda x: ravel_pytree(x)[0], **same).values
    _, unravel = ravel_pytree(case.model.init(run["key"]))

    def estimate(states: Any) -> Any:
        path = jregen.weights.from_states(states, case.log_density, observe=case.model.observe)
        return path.estimate().tavc

    paths = (jax.device_get(jax.vmap(unravel)(own)) for own in rows)
    V, seconds = np.array([seconds_of(estimate, own) for own in paths]).T
    live_V = np.asarray(jregen.simulate(live, **same).tavc)
    errors = {"rmse": V, "live_rmse": live_V}
    row = with_errors(**{x: root_mean_square(own / run["tavc"] - 1) for x, own in errors.items()})
    row |= {"over_live": V.mean() / live_V.mean(), "fit_seconds": np.median(seconds)}
    return {"steps": options.steps, "method": STORED, **row}


def contest(case: Case, key: Any, options: Options) -> Rows:
    path_key, truth_key, *fit_keys = jax.random.split(key, 2 + options.fits)
    run = {"key": path_key, "replications": options.replications, "burn_in": BURN_IN}
    run |= {"mean": case.mean, "tavc": true_tavc(case, truth_key)}

    def fit(key: Any) -> jregen.AbstractChain:
        return jregen.weights.fit(case.model, case.log_density, key=key)

    jax.clear_caches()
    first, fit_seconds = seconds_of(fit, fit_keys[0])
    chains = [first, *map(fit, fit_keys[1:])]
    multi_atom, spectral = jregen.MultiAtom(first.traits().atoms), jregen.Spectral()
    fits = [scores(chain, FITTED, multi_atom, options.steps, run) for chain in chains]
    median = chains[np.argsort([row["rmse"] for row in fits])[len(fits) // 2]]

    contenders = [(median, multi_atom), (case.model, spectral)]
    ours, theirs = nanoseconds(contenders, path_key, options.replications)
    costs = {"fit_seconds": fit_seconds, "fitted_nanoseconds": ours, "nanoseconds": theirs}
    others = [
        scores(case.model, SPECTRAL, spectral, options.steps, run),
        *arviz(case.model, [options.steps], **run),
        scores(case.model, EQUAL_TIME, spectral, round(options.steps * ours / theirs), run) | costs,
        from_states(case, median, options, run),
    ]
    return [*(row | {"fit": index} for index, row in enumerate(fits)), *others]


def measure(options: Options) -> dict[str, Rows]:
    jax.config.update("jax_enable_compilation_cache", False)  # A fit's time includes compiling.
    rows = []
    for name in progress(options.models or CASES, "chains"):
        key = jax.random.fold_in(jax.random.key(options.seed), list(CASES).index(name))
        with quietly():
            rows += [{"model": name, **row} for row in contest(CASES[name](), key, options)]
    return {"fitted_weights": rows}


def main(argv: list[str] | None = None) -> None:
    parser = make_parser(
        __doc__,
        replications="paths of each chain (default: 1,000)",
        fits="fits of each chain (default: 5)",
        stored="paths that are also fitted as stored states (default: 50)",
    )
    full = {"replications": 1000, "fits": 5, "stored": 50, "steps": 4000, "models": []}
    quick = {"replications": 64, "fits": 1, "stored": 2, "models": ["double well"]}
    options = parse(parser, argv, full, quick)
    publish(options, measure, {"fitted_weights": draw}, {"fitted_weights": tabulate})


if __name__ == "__main__":
    main()
