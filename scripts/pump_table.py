"""Table 1 of Henderson and Glynn (1997): n Var(V) and its cost across p, for the pump sampler.

Its two ends are Example 5 of Henderson and Glynn (1999). As there, paths are stored 500 at a time
and every estimator reads the same ones. The published variances do not reproduce.
"""

import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from _drawing import (
    BARS,
    PUBLISHED_LOOK,
    draw_series,
    explain,
    log_y,
    method_at,
    panels,
    ticks_at,
    unjoined,
)
from _figure import Figure, Options, Rows, make_parser, parse, progress, publish
from _replications import (
    markdown,
    mean_and_error,
    plus_minus,
    variance_and_error,
    variance_ratio_and_error,
    with_errors,
)
from jaxtyping import Array, Float, Key

import jregen
from jregen.studies import Study, series

# p: (n Var V, seconds), from 500 runs of 1,000 steps, which took 76 seconds to simulate.
PUBLISHED = {
    0.0: (1.7, 175),
    0.2: (1.7, 55),
    0.4: (1.9, 34),
    0.6: (2.0, 26),
    0.8: (2.0, 22),
    1.0: (2.9, 8),
}
PUBLISHED_SIMULATION_SECONDS = 76
BURN_IN = 32


@eqx.filter_jit
def sample_paths(keys: Key[Array, " runs"], steps: int) -> jregen.Path:
    pump = jregen.models.Pump()
    return jax.vmap(lambda key: jregen.sample(pump, key=key, steps=steps, burn_in=BURN_IN))(keys)


@eqx.filter_jit
def estimate_paths(
    paths: jregen.Path, method: Any, keys: Key[Array, " runs"]
) -> Float[Array, " runs"]:
    def one(values: Array, weights: Array, key: Array) -> Array:
        return jregen.estimate(values, weights, method, key=key).tavc

    return jax.vmap(one)(paths.values, paths.weights, keys)


def timed(seconds: list[float], function: Callable[..., Any], *arguments: Any) -> Any:
    began = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    seconds.append(time.perf_counter() - began)
    return result


def measure(options: Options) -> dict[str, Rows]:
    methods: dict[float, Any] = {p: jregen.Rerandomized(p) for p in PUBLISHED}
    methods |= {0.0: jregen.Derandomized(), 1.0: jregen.Standard()}
    estimates: dict[float, list[Array]] = {p: [] for p in methods}
    seconds: dict[float, list[float]] = {p: [] for p in methods}
    simulating: list[float] = []
    for batch in progress(range(options.batches), "pump"):
        keys = jax.random.split(
            jax.random.fold_in(jax.random.key(options.seed), batch), options.runs
        )
        paths = timed(simulating, sample_paths, keys, options.steps)
        for p, method in methods.items():
            estimates[p].append(timed(seconds[p], estimate_paths, paths, method, keys))

    def row(p: float) -> dict[str, float]:
        own, standard = np.concatenate(estimates[p]), np.concatenate(estimates[1.0])
        scaled, error = options.steps * np.array(variance_and_error(own))
        share, share_error = variance_ratio_and_error(own, standard)
        found = {"p": p, "published": PUBLISHED[p][0], "measured": scaled, "error": error}
        found |= {"share_of_standard": share, "share_error": share_error}
        found |= with_errors(mean_tavc=mean_and_error(own)) | {"published_seconds": PUBLISHED[p][1]}
        # The first batch includes compiling.
        times = {"seconds": seconds[p], "simulation_seconds": simulating}
        return found | {name: float(np.median(each[1:])) for name, each in times.items()}

    return {"pump_table": [row(p) for p in methods]}


def draw(table: Study) -> Figure:
    figure, (absolute, relative, cost) = panels(3, 1, sharex=True, height=4.9)
    for p, rows in table.groups("p"):
        look, x = unjoined(series(method_at(p))), rows["p"]
        draw_series(absolute, look, x, rows["measured"], rows["error"], label=method_at(p))
        draw_series(relative, look, x, rows["share_of_standard"], rows["share_error"])
        draw_series(cost, look, x, rows["seconds"] / rows["simulation_seconds"])
    published = {
        absolute: table["published"],
        relative: table["published"] / table["published"][-1],
        cost: table["published_seconds"] / PUBLISHED_SIMULATION_SECONDS,
    }
    for axes, numbers in published.items():
        draw_series(axes, PUBLISHED_LOOK, table["p"], numbers, label="published")
        ticks_at(axes, table["p"].tolist())
    cost.set_xlabel("rerandomization $p$")
    log_y(absolute)
    absolute.set_ylim(bottom=min(0.2, table["measured"].min() / 1.2))
    log_y(cost)
    absolute.set(ylabel=r"$n$ Var $V$", title="Variance")
    relative.set(ylabel="Var $V(p)$ / Var $V(1)$", title="Variance over the standard estimator's")
    cost.set(ylabel="ratio of times", title="Estimating over simulating")
    caption = (
        "Table 1 of Henderson and Glynn (1997), for the pump sampler. The published variances do "
        f"not reproduce. {BARS} The published values have none, and each cost is one timing."
    )
    return explain(figure, caption)


def tabulate(table: Study) -> str:
    shares = table["share_of_standard"], table["share_error"]
    rows = [
        ["Published n Var(V)", *(f"{x:.1f}" for x in table["published"])],
        ["Measured ± s.e.", *map(plus_minus, table["measured"], table["error"])],
        ["Published, over p = 1", *(f"{x:.2f}" for x in table["published"] / PUBLISHED[1.0][0])],
        ["Measured, over p = 1", *map(plus_minus, *shares)],
        [
            f"Published seconds (simulation: {PUBLISHED_SIMULATION_SECONDS})",
            *map(str, table["published_seconds"]),
        ],
        [
            f"Measured seconds (simulation: {table['simulation_seconds'][0]:.2g})",
            *(f"{x:.2g}" for x in table["seconds"]),
        ],
    ]
    return markdown(["p", *(f"{p:g}" for p in table["p"])], rows)


def main(argv: list[str] | None = None) -> None:
    parser = make_parser(
        __doc__,
        steps="steps of each path (default: 1,000)",
        batches="batches of 500 paths (default: 64)",
    )
    full, quick = {"steps": 1000, "runs": 500, "batches": 64}, {"steps": 200, "batches": 2}
    options = parse(parser, argv, full, quick)
    if min(options.steps, options.batches) < 2:
        parser.error("--steps and --batches must be at least 2; the first batch is not timed")
    publish(options, measure, {"pump_table": draw}, {"pump_table": tabulate})


if __name__ == "__main__":
    main()
