"""What to do when the splitting constant is small: the error of σ² as the weights are thinned."""

import jax
import numpy as np
from _drawing import (
    BARS,
    RELATIVE_ERROR,
    draw_series,
    explain,
    log_x,
    log_y,
)
from _figure import Figure, Options, Rows, make_parser, parse, pick, progress, publish

import jregen
from jregen import models
from jregen.studies import Study, compare, series, subplots

METHODS = {
    "standard": jregen.Standard(),
    "derandomized": jregen.Derandomized(),
    "auto": jregen.Auto(),
}


def measure(options: Options) -> dict[str, Rows]:
    rows, chain = [], models.Autoregressive(0.5)
    run = {"key": jax.random.key(options.seed), "replications": options.replications, "burn_in": 0}
    for epsilon in progress(options.epsilon, "thinning"):
        race = compare(models.Thinned(chain, epsilon), METHODS, steps=10_000, progress=False, **run)
        for row in pick(race, "method rmse rmse_error spectral"):
            rows.append({"method": row["method"], "epsilon": epsilon} | row)
    return {"thinned_weights": rows}


def draw(table: Study) -> Figure:
    figure, axes = subplots()
    for x, rows in table.groups("method"):
        draw_series(axes, series(x), rows["epsilon"], rows["rmse"], rows["rmse_error"], label=x)
    log_x(axes, table["epsilon"])
    log_y(axes)
    axes.set(xlabel=r"thinning $\varepsilon$", ylabel=RELATIVE_ERROR)
    caption = (
        r"The error of $V$ as the weights are thinned by $\varepsilon$, for 10,000 steps of an "
        f"AR(1) chain with coefficient 0.5. {BARS}"
    )
    return explain(figure, caption)


def main(argv: list[str] | None = None) -> None:
    parser = make_parser(__doc__, replications="paths at each ε (default: 2,000)")
    full = {"replications": 2000, "epsilon": np.logspace(0, -4, 9).tolist()}
    options = parse(parser, argv, full, {"replications": 100, "epsilon": [1, 1e-3]})
    publish(options, measure, {"thinned_weights": draw})


if __name__ == "__main__":
    main()
