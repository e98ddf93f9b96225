"""The README's picture: histograms of three estimators of σ², on the paths of the contest.

The chains, keys and burn-in are those of benchmark_accuracy.py. It needs ArviZ.
"""

from typing import Any

import jax
import numpy as np
from _drawing import GUIDE, explain, log_x, panels
from _figure import Figure, Options, Rows, make_parser, parse, progress, publish, quietly
from _replications import root_mean_square
from benchmark_accuracy import BURN_IN, cases, key_of, truth_of
from benchmarks._accuracy_figure import ARVIZ, HEADLINE_STEPS, LOOKS
from benchmarks._rivals_python import arviz_mcse
from jaxtyping import Float
from matplotlib.axes import Axes

import jregen
from jregen.studies import Study, series

# Where derandomizing gains most, where it gains some, and where it gains least.
TITLES = {
    "two states, 0.1": "A chain with two states",
    "pump 10": "A Gibbs sampler",
    "queue, 0.8": "A queue at load 0.8",
}
METHODS = {"derandomized": jregen.Derandomized(), "standard": jregen.Standard()}
BINS = 40
_TALLEST_BAR = 0.95  # of the gap between two histograms
_WIDE = 10  # A panel whose estimates differ by this factor gets a logarithmic axis.


def estimates(name: str, options: Options) -> dict[str, Float[np.ndarray, " path"]]:
    """V / σ² of each path, by each estimator."""
    model, _ = cases()[name]
    run: dict[str, Any] = {"steps": HEADLINE_STEPS, "burn_in": BURN_IN}
    run |= {"key": key_of(name, options.seed), "chains": options.replications}
    with quietly():
        results = jregen.simulate(model, METHODS, **run)
    paths = jax.device_get(jregen.sample(model, **run).values)
    found = {label: results[label].tavc for label in METHODS}
    found[ARVIZ] = np.array([HEADLINE_STEPS * arviz_mcse(path) ** 2 for path in paths])
    return {label: np.asarray(V) / truth_of(name)["tavc"] for label, V in found.items()}


def measure(options: Options) -> dict[str, Rows]:
    rows = []
    for name in progress(options.models, "spread"):
        relative = estimates(name, options)
        every = np.concatenate([*relative.values()])
        edges = np.geomspace(every.min(), every.max(), BINS + 1)
        for label, own in relative.items():
            rmse, _ = root_mean_square(own - 1)
            series_of = {"model": name, "method": label, "rmse": rmse}
            counts, _ = np.histogram(own, edges)
            for low, high, count in zip(edges[:-1], edges[1:], counts, strict=True):
                rows.append(series_of | {"low": low, "high": high, "paths": count})
    return {"spread": rows}


def draw_chain(axes: Axes, table: Study) -> None:
    """A histogram for each estimator, one above the other and all on one scale."""
    methods = dict(reversed([*table.groups("method")]))
    for base, (label, rows) in enumerate(methods.items()):
        colour = (LOOKS[ARVIZ] if label == ARVIZ else series(label))["color"]
        heights = base + _TALLEST_BAR * rows["paths"] / table["paths"].max()
        edges = np.append(rows["low"], rows["high"][-1])
        tops = np.append(heights, base)
        axes.fill_between(edges, base, tops, step="post", color=colour, alpha=0.7, lw=0.3)
        error = f"RMS error {100 * rows['rmse'][0]:.1f}%"
        axes.text(1, base + 0.3, error, transform=axes.get_yaxis_transform(), ha="right", size=8)
    axes.axvline(1, label=r"true $\sigma^2$", **GUIDE | {"zorder": 3})
    axes.set_yticks(np.arange(len(methods)) + 0.3, methods)
    axes.set_ylim(-0.2, len(methods))
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    if table["high"].max() > _WIDE * table["low"].min():
        log_x(axes, table["high"])


def draw(table: Study) -> Figure:
    chains = dict(table.groups("model"))
    figure, every = panels(len(chains), 1, height=0.3 + 1.25 * len(chains))
    for axes, (name, own) in zip(every, chains.items(), strict=True):
        draw_chain(axes, own)
        axes.set_title(TITLES[name], loc="left")
    every[-1].set_xlabel(r"estimate / true $\sigma^2$")
    caption = (
        r"Histograms of three estimators of $\sigma^2$, on the same "
        f"{table.settings['replications']:,} paths of {HEADLINE_STEPS:,} steps."
    )
    return explain(figure, caption)


def main(argv: list[str] | None = None) -> None:
    parser = make_parser(__doc__, replications="paths of each chain (default: 1,000)")
    full = {"replications": 1000, "models": [*TITLES]}
    options = parse(parser, argv, full, {"replications": 100, "models": ["two states, 0.1"]})
    publish(options, measure, {"spread": draw})


if __name__ == "__main__":
    main()
