"""The variance of the finite-horizon estimators, on the customers found in an M/M/1 queue.

Cycles start from φ, the law after an empty queue, and so does each replication. Classical
regeneration follows each visit to the empty queue. Accelerated regeneration keeps those and adds
all others that φ allows (Andradóttir, Calvin and Glynn 1995, section 8).
"""

import functools
from collections.abc import Callable

import jax
from _drawing import (
    SCHEME_LOOKS,
    draw_series,
    explain,
    log_x,
    log_y,
    other,
)
from _figure import Figure, Options, Rows, make_parser, parse, progress, publish
from _queue_chain import customers_found

import jregen
from jregen import transient
from jregen.studies import Study, subplots

VALUE, COST = "value", "cumulative cost"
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
            "draws": float(result.draws),
        }
        rows.append({"quantity": quantity, "estimator": name, "steps": steps, **numbers})
    return {"finite_horizons": rows}


def draw(table: Study) -> Figure:
    figure, panels = subplots(1, 2)
    titles = {VALUE: "E $f(X_n)$, by coupling", COST: "Cumulative cost, by the identity"}
    looks = SCHEME_LOOKS | {"plain": other(0)}
    for axes, (quantity, title) in zip(panels, titles.items(), strict=True):
        for name, rows in table.where(quantity=quantity).groups("estimator"):
            draw_series(axes, looks[name], rows["steps"], rows["variance"], label=name)
        log_x(axes, table["steps"])
        log_y(axes)
        axes.set(xlabel="horizon $n$", ylabel="variance of one replication", title=title)
    return explain(figure)


def main(argv: list[str] | None = None) -> None:
    parser = make_parser(__doc__, replications="for each estimator and horizon")
    horizons = [1, 2, 4, 8, 16, 32, 64]
    full = {"replications": 100_000, "load": 0.6, "states": 16, "horizons": horizons}
    options = parse(parser, argv, full, {"replications": 10_000, "horizons": [4, 32]})
    publish(options, measure, {"finite_horizons": draw})


if __name__ == "__main__":
    main()
