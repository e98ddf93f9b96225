"""Classical, accelerated and derandomized regeneration on the lazy walk and the M/M/1 queue.

These are Examples 2 and 3 of Andradóttir, Calvin and Glynn (1995). Rates are exact, and so is η² on
the lazy walk. Both are also measured: η² as steps × the variance of V over independent chains.
"""

from typing import Any

import jax
import numpy as np
from _drawing import (
    GUIDE,
    TWO_ERRORS,
    draw_series,
    explain,
    log_x,
    log_y,
    panels,
    unjoined,
    variant,
)
from _figure import Figure, Options, Rows, make_parser, parse, progress, publish
from _replications import mean_and_error, variance_and_error, variance_ratio_and_error, with_errors
from matplotlib.axes import Axes

import jregen
from jregen.models import LazyWalk, WaitingTimes
from jregen.studies import Study

SIZES = (3, 4, 5, 7, 10, 14, 20, 30, 50, 70, 100)
SCHEMES = (
    "classical",
    "accelerated, φ a row",
    "derandomized, φ a row",
    "accelerated, φ uniform",
    "derandomized, φ uniform",
)
# By scheme: what the legend calls it, and its look, which is that of its estimator.
LEGEND = (
    ("standard, classical", variant("standard", 1)),
    ("standard, accelerated with φ a row", variant("standard", 0)),
    ("derandomized, φ a row", variant("derandomized", 0)),
    ("standard, accelerated with φ uniform", variant("standard", 2)),
    ("derandomized, φ uniform", variant("derandomized", 2)),
)
METHODS = {"standard": jregen.Standard(), "derandomized": jregen.Derandomized()}


def run(model: jregen.AbstractChain, options: Options, steps: int) -> dict[str, jregen.Estimate]:
    """Both estimators. Every scheme gets the same key, and so the same paths."""
    key = jax.random.key(options.seed)
    return jregen.simulate(
        model, METHODS, key=key, steps=steps, chains=options.chains, burn_in=options.burn_in
    )


def measured(runs: jregen.Estimate, steps: int) -> dict[str, Any]:
    variance, error = variance_and_error(runs.tavc)
    return with_errors(rate=mean_and_error(runs.rate), eta2=(steps * variance, steps * error))


def lazy_walk(size: int, options: Options) -> Rows:
    chain, middle, rows = LazyWalk(size).chain, (size - 1) // 2, []
    choices = [
        (chain.return_minorization(middle), SCHEMES[:1]),
        (chain.row_minorization(middle), SCHEMES[1:3]),
        (chain.minorization(chain.stationary()), SCHEMES[3:]),
    ]
    for minorization, schemes in choices:
        simulated = size in options.simulated_sizes
        runs = run(chain.model(None, minorization), options, options.steps) if simulated else {}
        for scheme, method, p in zip(schemes, METHODS, (1, 0), strict=False):
            rows.append(
                {"model": "lazy walk", "parameter": size, "scheme": scheme, "tavc": chain.tavc()}
                | {"exact_rate": minorization.rate}
                | {"exact_eta2": chain.estimator_variance(None, minorization, p)}
                | (measured(runs[method], options.steps) if simulated else {})
            )
    return rows


def queue(load: float, options: Options) -> Rows:
    # Cycles lengthen with the load, and the run with them.
    steps, model, rows = round(options.steps / (2 * (1 - load))), WaitingTimes(load), []
    classical = run(WaitingTimes(load, accelerated=False), options, steps)["standard"]
    accelerated = run(model, options, steps)
    results = classical, accelerated["standard"], accelerated["derandomized"]
    rates = 1 - load, 1 - load**2, 1 - load**2
    for scheme, runs, rate in zip(SCHEMES, results, rates, strict=False):
        ratio, error = variance_ratio_and_error(runs.tavc, classical.tavc)
        rows.append(
            {"model": "queue", "parameter": load, "scheme": scheme, "tavc": float(model.tavc)}
            | {"exact_rate": rate, "ratio": ratio, "ratio_error": error}
            | measured(runs, steps)
        )
    return rows


def measure(options: Options) -> dict[str, Rows]:
    rows = [row for size in progress(SIZES, "lazy walk") for row in lazy_walk(size, options)]
    rows += [row for load in progress(options.loads, "queue") for row in queue(load, options)]
    return {"accelerated_regeneration": rows}


def draw_rates(axes: Axes, table: Study) -> None:
    for scheme, rows in table.groups("scheme"):
        # Derandomizing changes the estimator, not the regenerations.
        if not scheme.startswith("derandomized"):
            look, x = LEGEND[SCHEMES.index(scheme)][1], rows["parameter"]
            points = x, rows["rate"], 2 * rows["rate_error"]
            draw_series(axes, look, *points, curve=(x, rows["exact_rate"]))
    axes.set_ylabel("regeneration rate")


def draw(table: Study) -> Figure:
    figure, every = panels(4, 1, across=2, sharex="col", height=4.0)
    walk_rate, queue_rate, walk_eta, queue_eta = every
    walk, waits = table.where(model="lazy walk"), table.where(model="queue")
    draw_rates(walk_rate, walk)
    draw_rates(queue_rate, waits)
    for scheme, (label, look) in zip(SCHEMES, LEGEND, strict=True):
        rows = walk.where(scheme=scheme)
        size, unit = rows["parameter"], rows["tavc"] ** 2
        points = size, rows["eta2"] / unit, 2 * rows["eta2_error"] / unit
        curve = size, rows["exact_eta2"] / unit
        draw_series(walk_eta, look, *points, label=label, curve=curve)
        if scheme != "classical" and len(rows := waits.where(scheme=scheme)):
            points = rows["parameter"], rows["ratio"], 2 * rows["ratio_error"]
            draw_series(queue_eta, unjoined(look), *points)
    queue_eta.axhline(1, label="no gain", **GUIDE)
    log_x(walk_eta, np.array([3, 10, 30, 100]))
    log_y(walk_rate)
    log_y(walk_eta)
    walk_rate.set(title="Lazy walk")
    queue_rate.set(title="Queue", ylim=(0, 1.05))
    walk_eta.set(title="Lazy walk", xlabel="states $N$")
    walk_eta.set(ylabel=r"$\eta^2/\sigma^4$")
    queue_eta.set(title="Queue", xlabel=r"load $\rho$")
    queue_eta.set(ylabel=r"$\eta^2$ / classical $\eta^2$")
    caption = (
        r"The regeneration rate, and the variance constant $\eta^2$ of $V$, on the lazy walk and "
        "on the waiting times of the M/M/1 queue. Derandomizing leaves the rate as it is. Points "
        f"are measured, and curves are exact. {TWO_ERRORS}"
    )
    return explain(figure, caption)


def main(argv: list[str] | None = None) -> None:
    parser = make_parser(
        __doc__,
        chains="independent chains for each point",
        steps="steps of each; × 1/(2(1 - load)) in the queue",
    )
    loads = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8]
    full = {"chains": 4096, "steps": 20_000, "burn_in": 1000, "simulated_sizes": [3, 10, 30]}
    quick = {"chains": 256, "steps": 4000, "simulated_sizes": [10], "loads": [0.3, 0.5]}
    options = parse(parser, argv, full | {"loads": loads}, quick)
    publish(options, measure, {"accelerated_regeneration": draw})


if __name__ == "__main__":
    main()
