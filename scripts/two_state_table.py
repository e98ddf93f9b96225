"""Table 1 of Henderson and Glynn (1999): n Var(V) of three estimators on the two-state chain."""

from typing import Any

import jax
import numpy as np
from _drawing import (
    BARS,
    OPEN,
    PUBLISHED_LOOK,
    categories,
    draw_series,
    explain,
    log_y,
    other,
    panels,
    unjoined,
    variant,
)
from _figure import Figure, Options, Rows, make_parser, parse, progress, publish, quietly
from _replications import markdown, plus_minus, variance_and_error, variance_ratio_and_error
from matplotlib.axes import Axes

import jregen
from jregen.studies import Study, series

FLIPS = (0.5, 0.4999, 0.499, 0.49, 0.4, 0.2, 0.1, 0.05)
# From 100 replications of 10,000 steps.
PUBLISHED = {
    "returns": (0.69, 0.70, 0.70, 0.74, 1.6, 13, 130, 1200),
    "standard": (7.5e-6, 6.3e-5, 5.9e-4, 4.8e-3, 0.13, 2.8, 54, 580),
    "derandomized": (7.5e-6, 7.5e-6, 8.9e-6, 1.3e-4, 1.9e-2, 0.96, 13, 150),
    "ratio": (1.0, 8.4, 66.3, 36.9, 6.8, 2.9, 4.2, 3.9),
}
RETURNS_TO_ZERO, UNIFORM = (1.0, 0.0), (0.5, 0.5)
LEGEND = {
    "returns": ("standard, returns to 0", variant("standard", 1)),
    "standard": ("standard", series("standard")),
    "derandomized": ("derandomized", series("derandomized")),
    "ratio": ("ratio", other(0)),
}
PUBLISHED_MARKERS = {"returns": "1", "standard": "+", "derandomized": "x", "ratio": "2"}
ROUNDING = 1e-15  # An exact variance below this is 0.


def measure(options: Options) -> dict[str, Rows]:
    rows = []
    for index, flip in progress(enumerate(FLIPS), "two-state chains"):
        key = jax.random.fold_in(jax.random.key(options.seed), index)
        for name, found in measure_flip(flip, key, options).items():
            rows.append(
                {"estimator": name, "flip": flip, "published": PUBLISHED[name][index]} | found
            )
    return {"two_state_table": rows}


def measure_flip(flip: float, key: jax.Array, options: Options) -> dict[str, dict[str, Any]]:
    """The rows of one column of the paper's table. One key gives every estimator the same paths."""
    chain = jregen.FiniteChain([[1 - flip, flip], [flip, 1 - flip]])

    def run(phi: tuple[float, float]) -> list[jregen.Estimate]:
        model = chain.model(minorization=chain.minorization(phi))
        methods = [jregen.Standard(), jregen.Derandomized()]
        with quietly():  # no interval is used
            return jregen.simulate(
                model, methods, key=key, steps=options.steps, chains=options.replications
            )

    def row(estimates: Any, phi: tuple[float, float], p: float) -> dict[str, Any]:
        scaled, error = options.steps * np.array(variance_and_error(estimates))
        return {"measured": scaled, "error": error, "exact": chain.estimator_variance(None, phi, p)}

    (returns, _), (standard, derandomized) = run(RETURNS_TO_ZERO), run(UNIFORM)
    rows = {
        "returns": row(returns.tavc, RETURNS_TO_ZERO, 1),
        "standard": row(standard.tavc, UNIFORM, 1),
        "derandomized": row(derandomized.tavc, UNIFORM, 0),
    }
    ratio, error = variance_ratio_and_error(standard.tavc, derandomized.tavc)
    rows["ratio"] = {"measured": ratio, "error": error}
    # At 1/2 the draws are independent and V is constant at the true mean, so the ratio is 0/0.
    if flip != 0.5:
        ratio, error = variance_ratio_and_error(standard.tavc_at(0.5), derandomized.tavc_at(0.5))
        exact = rows["standard"]["exact"] / rows["derandomized"]["exact"]
        rows["ratio"] |= {"exact": exact, "at_true_mean": ratio, "at_true_mean_error": error}
    return rows


def draw_estimator(axes: Axes, table: Study, name: str) -> None:
    rows, (label, look) = table.where(estimator=name), LEGEND[name]
    places = np.arange(len(FLIPS))
    curve = places, np.where(rows["exact"] > ROUNDING, rows["exact"], np.nan)
    draw_series(axes, look, places, rows["measured"], rows["error"], label=label, curve=curve)
    published = PUBLISHED_LOOK | {"color": look["color"], "marker": PUBLISHED_MARKERS[name]}
    draw_series(axes, published, places, rows["published"], label=f"published, {label}")


def draw(table: Study) -> Figure:
    figure, (variances, ratios) = panels(2, 1, height=4.6)
    for name in LEGEND:
        draw_estimator(ratios if name == "ratio" else variances, table, name)
    rows = table.where(estimator="ratio")
    points = np.arange(len(FLIPS)), rows["at_true_mean"], rows["at_true_mean_error"]
    draw_series(ratios, unjoined(other(0)) | OPEN, *points, label="ratio, at the true mean")
    variances.set(ylabel=r"$n$ Var $V$", title="Variance of each estimator")
    ratios.set(ylabel="ratio of variances", title="Standard over derandomized")
    for axes in (variances, ratios):
        categories(axes, [f"{flip:g}" for flip in FLIPS])
        log_y(axes)
        axes.set_xlabel("chance of a flip")
    caption = (
        "Table 1 of Henderson and Glynn (1999), for the two-state chain. Points are measured, and "
        rf"lines are exact as $n\to\infty$. {BARS} The published values have none."
    )
    return explain(figure, caption)


def tabulate(table: Study) -> str:
    def cells(name: str, flip: float) -> list[str]:
        row = {key: x[0] for key, x in table.where(estimator=name, flip=flip).table.items()}
        exact = "" if np.isnan(row["exact"]) else f"{row['exact']:.6g}"
        return [f"{row['published']:g}", plus_minus(row["measured"], row["error"]), exact]

    header = ["Estimator", "Flip", "Published", "Measured ± s.e.", "Exact"]
    return markdown(
        header, [[name, f"{x:g}", *cells(name, x)] for name in PUBLISHED for x in FLIPS]
    )


def main(argv: list[str] | None = None) -> None:
    parser = make_parser(
        __doc__,
        steps="steps of each chain (default: 10,000)",
        replications="chains per flip (default: 8,192)",
    )
    full, quick = {"steps": 10_000, "replications": 8192}, {"steps": 1000, "replications": 512}
    options = parse(parser, argv, full, quick)
    if min(options.steps, options.replications) < 2:
        parser.error("--steps and --replications must be at least 2, to give a variance")
    publish(options, measure, {"two_state_table": draw}, {"two_state_table": tabulate})


if __name__ == "__main__":
    main()
