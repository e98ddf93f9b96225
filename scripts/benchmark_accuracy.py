"""Every method beside ArviZ's `mcse`, on the same paths of chains whose σ² is known.

It measures the bias and the root mean square error of σ², and how often one 95% interval for all,
mean ± 1.96 sqrt(V / n), covers the mean. ArviZ's V is n × mcse². A run of 10⁶ steps has a
tenth of the replications. It needs ArviZ.
"""

import itertools
import math
from typing import Any

import jax
import numpy as np
from _figure import Options, Rows, make_parser, parse, pick, progress, publish
from _replications import mean_and_error, root_mean_square, with_errors
from benchmarks._accuracy_figure import ARVIZ, BATCHES, draw, tabulate
from benchmarks._rivals_python import arviz_mcse
from jaxtyping import PRNGKeyArray

import jregen
from jregen import models
from jregen.studies import compare

SCORES = "steps method bias rmse coverage bias_error rmse_error coverage_error flagged"
SCORES += " own_coverage own_coverage_error"
BURN_IN, LONG_RUN, _DRAWS_AT_ONCE = 1000, 10**6, 3 * 10**7


def cases() -> dict[str, tuple[Any, Any]]:
    """Each chain with one atom, and perhaps with several. The same key gives both the same path."""
    two = jregen.FiniteChain([[0.9, 0.1], [0.1, 0.9]])
    return {
        "AR(1), 0.9": (models.Autoregressive(0.9), models.Autoregressive(0.9, 16)),
        "AR(1), 0.5": (models.Autoregressive(0.5), models.Autoregressive(0.5, 16)),
        "pump 10": (models.Pump(), models.Pump(8)),
        "two states, 0.1": (two.model(None, two.minorization([0.5, 0.5])), two.model()),
        "queue, 0.8": (models.WaitingTimes(0.8), None),
        "AR(1), 0.5, thinned": (models.Thinned(models.Autoregressive(0.5), 1e-3), None),
    }


def key_of(name: str, seed: int) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.key(seed), list(cases()).index(name))


def truth_of(name: str) -> dict[str, float]:
    """A chain's exact mean and σ²."""
    if name == "two states, 0.1":
        return {"mean": 0.5, "tavc": 2.25}
    model, _ = cases()[name]
    exact: Any = model.chain if isinstance(model, models.Thinned) else model
    return {"mean": float(exact.mean), "tavc": float(exact.tavc)}


def arviz(model: Any, lengths: list[int], **run: Any) -> Rows:
    """ArviZ's rows, from the paths that `compare` follows."""
    length, count = {"steps": max(lengths), "burn_in": run["burn_in"]}, run["replications"]
    groups = np.array_split(np.arange(count), math.ceil(count * max(lengths) / _DRAWS_AT_ONCE))
    paths = (
        jregen.sample(model, key=run["key"], chain=x[0], chains=len(x), **length) for x in groups
    )
    values, rows = np.concatenate([path.values for path in paths]), []
    mean, tavc = run["mean"], run["tavc"]
    for n in lengths:
        mcse = np.array([arviz_mcse(path[:n]) for path in values])
        relative, covers = n * mcse**2 / tavc - 1, abs(values[:, :n].mean(1) - mean) <= 1.96 * mcse
        scores = {"bias": mean_and_error(relative), "rmse": root_mean_square(relative)}
        row = with_errors(**scores, coverage=mean_and_error(covers))
        rows.append({"steps": n, "method": ARVIZ, **row, "flagged": 0.0})
    return rows


def contest(single: Any, several: Any, lengths: list[int], **run: Any) -> Rows:
    methods: dict[str, Any] = {"standard": jregen.Standard()}
    methods |= {"rerandomized, p = 0.5": jregen.Rerandomized(0.5)}
    methods |= {"derandomized": jregen.Derandomized(), "spectral": jregen.Spectral()}
    entries = [(single, methods | {"auto": jregen.Auto()}, lengths)]
    if several is not None:
        one, other = (
            jregen.sample(x, key=run["key"], steps=1000).values for x in (single, several)
        )
        if not np.allclose(one, other, rtol=0, atol=1e-9):
            raise SystemExit("The model with several atoms does not follow the same paths.")
        atoms = several.traits().atoms
        central = jregen.Permuted(atoms // 2, atoms // 2 - 1)
        entries += [
            (several, {"permuted": central, "multi-atom": jregen.MultiAtom(atoms)}, lengths)
        ]
    entries += [(single, {BATCHES: jregen.BatchMeans(math.isqrt(n))}, [n]) for n in lengths]
    races = (compare(model, own, steps=n, progress=False, **run) for model, own, n in entries)
    rows = [row for race in races for row in pick(race, SCORES)]
    return sorted([*rows, *arviz(single, lengths, **run)], key=lambda row: row["steps"])


def measure(options: Options) -> dict[str, Rows]:
    rows, known = [], cases()
    for name in progress(options.models or known, "contest"):
        run = {"key": key_of(name, options.seed), "burn_in": BURN_IN, **truth_of(name)}
        for is_long, lengths in itertools.groupby(options.lengths, lambda n: n >= LONG_RUN):
            run["replications"] = math.ceil(options.replications / (10 if is_long else 1))
            rows += [{"model": name, **row} for row in contest(*known[name], [*lengths], **run)]
    return {"accuracy": rows}


def main(argv: list[str] | None = None) -> None:
    parser = make_parser(__doc__, replications="paths of each model (default: 1,000)")
    full = {"replications": 1000, "lengths": [1000, 3000, 10_000, 30_000, LONG_RUN], "models": []}
    quick = {"replications": 100, "lengths": [10_000], "models": ["two states, 0.1"]}
    options = parse(parser, argv, full, quick)
    publish(options, measure, {"accuracy": draw}, {"accuracy": tabulate})


if __name__ == "__main__":
    main()
