"""The variance of the finite-horizon estimators, on the customers found in an M/M/1 queue.

Cycles start from φ, the law after an empty queue, and so does each replication. Classical
regeneration follows each visit to the empty queue. Accelerated regeneration keeps those and adds
all others that φ allows (Andradóttir, Calvin and Glynn 1995, section 8).
"""

import functools
from collections.abc import Callable

import jax
import numpy as np
from _drawing import (
    BARS,
    SCHEME_LOOKS,
    draw_series,
    explain,
    log_x,
    log_y,
    other,
    panels,
)
from _figure import Figure, Options, Rows, make_parser, parse, progress, publish, quietly
from _queue_chain import customers_found
from _replications import mean_and_error
from jaxtyping import PRNGKeyArray

import jregen
from jregen import transient
from jregen.studies import Study

VALUE, COST = "value", "cumulative cost"
GROUP = 5000  # replications
Estimator = Callable[..., transient.HorizonEstimate]


def estimators(chain: jregen.FiniteChain) -> dict[tuple[str, str], Estimator]:
    """Each estimator by what it estimates and its name."""
    accelerated = chain.row_minorization(0)
    classical = chain.minorization(accelerated.phi, lam=chain.indicator([0]))
    schemes = {"classical": classical, "accelerated": accelerated}
    models = {name: chain.model(None, one, start=one) for name, one in schemes.items()}
    plain = functools.partial(transient.plain, models["classical"])
    found: dict[tuple[str, str], Estimator] = {
        (VALUE, "plain"): plain,
        (COST, "plain"): functools.partial(plain, cumulative=True),
    }
    for name, model in models.items():
        found[VALUE, name] = functools.partial(
            transient.coupling, model, mean=chain.mean(), stationary=chain.model()
        )
        found[COST, name] = functools.partial(
            transient.cumulative_cost, model, mean=chain.mean(), from_phi=True
        )
    return found


def variance_error(estimator: Estimator, key: PRNGKeyArray, steps: int, replications: int) -> float:
    """A run keeps no replication, so this is from as many again, in groups."""
    keys = jax.random.split(key, max(replications // GROUP, 2))
    size = {"steps": steps, "replications": max(replications // len(keys), 2)}
    with quietly():  # No interval is used.
        variances = [float(estimator(key=own, **size).variance) for own in keys]
    return mean_and_error(np.array(variances))[1]


def measure(options: Options) -> dict[str, Rows]:
    chain, rows = customers_found(options.load, options.states), []
    cases = [(*item, steps) for item in estimators(chain).items() for steps in options.horizons]
    for (quantity, name), estimator, steps in progress(cases, "finite horizons"):
        key = jax.random.fold_in(jax.random.key(options.seed), steps)
        result = estimator(key=key, steps=steps, replications=options.replications)
        start = chain.row_minorization(0)
        numbers = {
            "exact": chain.expectation(None, steps, start, cumulative=quantity == COST),
            "estimate": float(result.mean),
            "error": float(result.mcse),
            "variance": float(result.variance),
            "variance_error": variance_error(estimator, key, steps, options.replications),
            "draws": float(result.draws),
        }
        rows.append({"quantity": quantity, "estimator": name, "steps": steps, **numbers})
    return {"finite_horizons": rows}


def draw(table: Study) -> Figure:
    figure, every = panels(2, 1, sharex=True)
    titles = {VALUE: "E $f(X_n)$, by coupling", COST: "Cumulative cost, by the identity"}
    looks = SCHEME_LOOKS | {"plain": other(0)}
    for axes, (quantity, title) in zip(every, titles.items(), strict=True):
        for name, rows in table.where(quantity=quantity).groups("estimator"):
            points = rows["steps"], rows["variance"], rows.table.get("variance_error")
            draw_series(axes, looks[name], *points, label=name)
        log_x(axes, table["steps"])
        log_y(axes)
        axes.set(ylabel="variance", title=title)
    every[-1].set_xlabel("horizon $n$")
    caption = (
        "The variance of one replication of the finite-horizon estimators, for the customers that "
        f"an arrival finds in an M/M/1 queue at load {table.settings['load']}. {BARS}"
    )
    return explain(figure, caption)


def main(argv: list[str] | None = None) -> None:
    parser = make_parser(__doc__, replications="for each estimator and horizon")
    horizons = [1, 2, 4, 8, 16, 32, 64]
    full = {"replications": 100_000, "load": 0.6, "states": 16, "horizons": horizons}
    options = parse(parser, argv, full, {"replications": 10_000, "horizons": [4, 32]})
    publish(options, measure, {"finite_horizons": draw})


if __name__ == "__main__":
    main()
