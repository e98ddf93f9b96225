"""Every method beside ArviZ's `mcse`, on the same paths of chains whose σ² is known.

It measures the bias and the root mean square error of σ², and how often the 95% interval covers the
mean. ArviZ's σ² is n × mcse², and its interval is mean ± 1.96 mcse. It needs ArviZ.
"""

import functools
import math
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from _accuracy_figure import ARVIZ, BATCHES, draw, tabulate
from _figure import Options, Rows, count, make_parser, parse, progress, publish
from _replications import mean_and_error, root_mean_square
from _rivals_arviz import arviz_mcse
from jaxtyping import Array, Float, PRNGKeyArray

import jregen
from jregen import models

BURN_IN = 1000


class Case(NamedTuple):
    """One chain, with one atom and perhaps with several. The same key gives both the same path."""

    single: jregen.AbstractChain
    several: jregen.AbstractChain | None
    mean: float
    tavc: float


def cases() -> dict[str, Case]:
    def autoregression(a: float) -> Case:
        return Case(models.Autoregressive(a), models.Autoregressive(a, 16), 0, 1 / (1 - a) ** 2)

    two = jregen.FiniteChain([[0.9, 0.1], [0.1, 0.9]])
    queue = models.WaitingTimes(0.8)
    return {
        "AR(1), 0.9": autoregression(0.9),
        "AR(1), 0.5": autoregression(0.5),
        "pump 10": Case(models.Pump(), models.Pump(8), 1.8432676, 0.1814578),
        "two states, 0.1": Case(
            two.model(None, two.minorization([0.5, 0.5])), two.model(), 0.5, 2.25
        ),
        "queue, 0.8": Case(queue, None, float(queue.mean), float(queue.tavc)),
        "AR(1), 0.5, thinned": Case(models.Thinned(models.Autoregressive(0.5), 1e-3), None, 0, 4),
    }


@eqx.filter_jit
def stored_paths(model: Any, key: PRNGKeyArray, steps: int, chains: int) -> Float[Array, "chain n"]:
    """The paths that `simulate` follows."""
    draw_one = functools.partial(jregen.sample, model, key=key, steps=steps, burn_in=BURN_IN)
    return jax.vmap(lambda chain: draw_one(chain=chain).values)(np.arange(chains))


@jax.jit
@jax.vmap
def batch_means(values: Float[Array, " n"]) -> jregen.Estimate:
    return jregen.estimate(values, None, jregen.BatchMeans(math.isqrt(len(values))))


def regenerative(case: Case, key: PRNGKeyArray, steps: int, chains: int) -> dict[str, Any]:
    run = functools.partial(jregen.simulate, key=key, steps=steps, chains=chains, burn_in=BURN_IN)
    methods = [jregen.Standard(), jregen.Rerandomized(0.5), jregen.Derandomized()]
    names = ["standard", "rerandomized, p = 0.5", "derandomized"]
    results = dict(zip(names, run(case.single, methods), strict=True))
    if case.several is not None:
        atoms = case.several.traits().atoms or 1
        central = jregen.Permuted(atoms // 2, atoms // 2 - 1)
        results["permuted"], results["multi-atom"] = run(
            case.several, [central, jregen.MultiAtom(atoms)]
        )
    return results


def contest(case: Case, key: PRNGKeyArray, paths: np.ndarray) -> dict[str, dict[str, float]]:
    (chains, steps), means = paths.shape, paths.mean(1)
    results = {**regenerative(case, key, steps, chains), BATCHES: batch_means(paths)}
    for name in {"derandomized", "multi-atom"} & set(results):
        if not np.allclose(results[name].mean, means, rtol=0, atol=1e-9):
            raise SystemExit(f"The {name} estimator did not see the stored paths.")
    scores = {x: score(case, y.tavc, y.interval(), ~y.reliable) for x, y in results.items()}
    errors = np.array([arviz_mcse(path) for path in paths])
    interval = means - 1.96 * errors, means + 1.96 * errors
    return {**scores, ARVIZ: score(case, steps * errors**2, interval, False)}


def score(case: Case, tavc: Any, interval: tuple[Any, Any], flagged: Any) -> dict[str, float]:
    relative = np.nan_to_num(np.asarray(tavc) / case.tavc - 1, nan=-1)  # no cycle counts as 0
    covers = (interval[0] <= case.mean) & (case.mean <= interval[1])
    measures = {"bias": mean_and_error(relative), "rmse": root_mean_square(relative)}
    measures["coverage"] = mean_and_error(covers)
    row = {name: value for name, (value, _) in measures.items()}
    row |= {f"{name}_error": error for name, (_, error) in measures.items()}
    return row | {"flagged": float(np.mean(flagged))}


def measure(options: Options) -> dict[str, Rows]:
    rows, known = [], cases()
    for name in progress(options.models or known, "contest"):
        key = jax.random.fold_in(jax.random.key(options.seed), list(known).index(name))
        case, longest = known[name], max(options.lengths)
        paths = np.asarray(stored_paths(case.single, key, longest, options.replications))
        for steps in options.lengths:
            with warnings.catch_warnings(action="ignore", category=jregen.ReliabilityWarning):
                scores = contest(case, key, paths[:, :steps])  # The share flagged is a column.
            rows += [{"model": name, "steps": steps, "method": x, **scores[x]} for x in scores]
    return {"accuracy": rows}


def main(argv: list[str] | None = None) -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--replications", type=count, help="paths of each model (default: 1,000)")
    full = {"replications": 1000, "lengths": [1000, 3000, 10_000, 30_000], "models": []}
    quick = {"replications": 100, "lengths": [10_000], "models": ["two states, 0.1"]}
    options = parse(parser, argv, full=full, quick=quick)
    publish(options, measure, {"accuracy": draw}, {"accuracy": tabulate})


if __name__ == "__main__":
    main()
