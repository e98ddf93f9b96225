"""The tail exponent of the cycle length against the lag m, beside the relaxation rate.

This illustrates Theorem 3 of Andradóttir, Calvin and Glynn (1995). Everything is exact, so --seed
changes nothing.
"""

import numpy as np
from _drawing import (
    GUIDE,
    SECOND_GUIDE,
    explain,
    other,
    panels,
)
from _figure import Figure, Options, Rows, make_parser, parse, progress, publish

import jregen
from jregen.models import BirthDeath, Inventory
from jregen.studies import Study

FOUR_STATES = [
    [0.55, 0.2, 0.15, 0.1],
    [0.1, 0.5, 0.3, 0.1],
    [0.2, 0.1, 0.4, 0.3],
    [0.3, 0.25, 0.05, 0.4],
]


def tails(chain: jregen.FiniteChain, lag: int) -> dict[str, float]:
    """The exponent for each choice of φ that regenerates at this lag."""
    choices = {
        "fastest φ": chain.best_minorization(lag=lag),
        "φ = π": chain.minorization(chain.stationary(), lag=lag),
    }
    return {name: chain.tail_exponent(found) for name, found in choices.items() if found.rate > 0}


def measure(options: Options) -> dict[str, Rows]:
    # The first chain forgets its start so fast that longer lags are lost in rounding.
    chains = {
        "Four states": (jregen.FiniteChain(FOUR_STATES), min(options.lags, 16)),
        "Birth–death": (BirthDeath(0.25, 0.4, size=6).chain, options.lags),
        "Inventory": (Inventory().chain, options.lags),
    }
    rows = []
    for name, (chain, longest) in progress(chains.items(), "chains"):
        limits = {
            "relaxation_rate": chain.relaxation_rate(),
            "best_return_state": max(
                chain.tail_exponent(chain.return_minorization(label)) for label in chain.labels
            ),
        }
        rows += [
            {"chain": name, "lag": lag, "phi": phi, "tail_exponent": exponent} | limits
            for lag in range(1, longest + 1)
            for phi, exponent in tails(chain, lag).items()
        ]
    return {"cycle_tails": rows}


def draw(table: Study) -> Figure:
    figure, every = panels(3, 1)
    caption = (
        r"The tail exponent $\nu$ of the cycle length under a minorization over $m$ steps. All "
        "values are exact. Lines pass through every lag, and markers are at alternate ones."
    )
    choices = [phi for phi, _ in table.groups("phi")]
    for axes, (name, chain) in zip(every, table.groups("chain"), strict=True):
        for phi, rows in chain.groups("phi"):
            finite = np.where(np.isfinite(rows["tail_exponent"]), rows["tail_exponent"], np.nan)
            # The lags are too close for an offset, so the two series take turns.
            marked = rows["lag"] % 2 != (index := choices.index(phi))
            axes.plot(
                rows["lag"], finite, label=phi, markevery=marked, markersize=3, **other(index)
            )
        axes.axhline(chain["relaxation_rate"][0], label="relaxation rate γ", **GUIDE)
        if np.isfinite(classical := chain["best_return_state"][0]):
            axes.axhline(classical, label="best return state", **SECOND_GUIDE)
        else:
            caption += rf" For the {name.lower()} chain, the best return state has $\nu=\infty$."
        axes.set(
            title=name, xlabel="lag $m$", ylabel="tail exponent ν", xlim=(0, None), ylim=(0, None)
        )
        axes.locator_params("x", integer=True, nbins=5)
    return explain(figure, caption)


def main(argv: list[str] | None = None) -> None:
    parser = make_parser(__doc__, lags="the longest lag")
    options = parse(parser, argv, {"lags": 40}, {"lags": 8})
    publish(options, measure, {"cycle_tails": draw})


if __name__ == "__main__":
    main()
