"""How the regeneration rate of a tuned sampler falls with the dimension of a Gaussian target.

Neighbouring coordinates have correlation 0.9, and each sampler is tuned on exact draws.
"""

import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np
from _drawing import (
    GUIDE,
    draw_series,
    explain,
    log_x,
    other,
)
from _figure import Figure, Options, Rows, make_parser, parse, progress, publish, quietly
from _replications import mean_and_error
from jaxtyping import Array, Float

import jregen
from jregen import mcmc
from jregen.studies import Study, subplots

CORRELATION = 0.9
TUNERS: dict[str, Any] = {
    "independence": mcmc.tune_independence,
    "random walk": mcmc.tune_random_walk,
}
FEWEST_TO_MEASURE = 20  # expected regenerations, over all chains


class Gaussian(eqx.Module):
    whiten: Float[np.ndarray, "size size"]

    def __call__(self, position: Float[Array, " size"]) -> Float[Array, ""]:
        return -((self.whiten @ position) ** 2).sum() / 2


def first_coordinate(position: Float[Array, " size"]) -> Float[Array, ""]:
    return position[0]


def measure_case(name: str, size: int, options: Options) -> dict[str, Any]:
    places, key = np.arange(size), jax.random.key(options.seed)
    factor = np.linalg.cholesky(CORRELATION ** abs(places[:, None] - places))
    draws = np.random.default_rng(options.seed).normal(size=(options.pilot, size)) @ factor.T
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jregen.ReliabilityWarning)
        sampler = TUNERS[name](Gaussian(np.linalg.inv(factor)), draws, key=key)
    row = {"sampler": name, "dimension": size, "predicted": sampler.predicted_rate}
    row |= {"warned": bool(caught), "measured": np.nan, "error": np.nan}
    if sampler.predicted_rate * options.steps * options.chains >= FEWEST_TO_MEASURE:
        length = {"steps": options.steps, "chains": options.chains, "burn_in": options.steps}
        with quietly():
            runs = jregen.simulate(sampler, key=key, observe=first_coordinate, **length)
        row["measured"], row["error"] = mean_and_error(runs.rate)
    return row


def measure(options: Options) -> dict[str, Rows]:
    cases = progress([(x, size) for x in TUNERS for size in options.dimensions], "dimensions")
    return {"rate_by_dimension": [measure_case(*case, options) for case in cases]}


def draw(table: Study) -> Figure:
    figure, axes = subplots()
    for index, (name, rows) in enumerate(table.groups("sampler")):
        points = rows["dimension"], rows["measured"], 2 * rows["error"]
        curve = rows["dimension"], rows["predicted"]
        draw_series(axes, other(index), *points, label=name, curve=curve)
    axes.axhline(0.01, label="threshold", **GUIDE)
    log_x(axes, table["dimension"])
    axes.set(yscale="log", ylim=(1e-7, 2), xlabel="dimension", ylabel="regenerations per step")
    caption = (
        "The regeneration rate of two tuned samplers on a Gaussian target. Lines are the tuners' "
        "predictions. Points are measured, with bars of two standard errors. A tuner warns of a "
        "rate below the threshold."
    )
    return explain(figure, caption, columns=2)


def main(argv: list[str] | None = None) -> None:
    parser = make_parser(__doc__, pilot="draws to tune on (default: 4,000)")
    full = {"pilot": 4000, "steps": 2000, "chains": 128, "dimensions": [1, 2, 5, 10, 20, 50, 100]}
    options = parse(parser, argv, full, {"dimensions": [2]})
    publish(options, measure, {"rate_by_dimension": draw})


if __name__ == "__main__":
    main()
