"""The error of `MultiAtom` against the number of atoms, on AR(1) and the pump."""

import math

import jax
from _drawing import (
    GUIDE,
    RELATIVE_ERROR,
    draw_series,
    explain,
    log_x,
    panels,
)
from _figure import Figure, Options, Rows, make_parser, parse, pick, progress, publish

import jregen
from jregen.models import Autoregressive, Pump
from jregen.studies import Study, compare, series

COEFFICIENT = 0.9
AR, PUMP = f"AR(1), coefficient {COEFFICIENT}", "Pump 10"


def measure(options: Options) -> dict[str, Rows]:
    rows, key = [], jax.random.key(options.seed)
    run = {"key": key, "steps": options.steps, "replications": options.replications}
    for name, atoms in progress(options.cases, "atoms"):
        model = Pump(atoms) if name == PUMP else Autoregressive(COEFFICIENT, atoms)
        race = compare(model, {"": jregen.MultiAtom(atoms)}, burn_in=32, progress=False, **run)
        (row,) = pick(race, "rmse rmse_error bias rate")
        rows.append(
            {"model": name, "atoms": atoms} | {x.removeprefix("rmse_"): row[x] for x in row}
        )
    return {"atoms_accuracy": rows}


def draw(table: Study) -> Figure:
    figure, every = panels(2, 1)
    for axes, name in zip(every, (AR, PUMP), strict=True):
        rows = table.where(model=name)
        points = rows["atoms"], rows["rmse"], 2 * rows["error"]
        draw_series(axes, series("multi-atom"), *points, label="multi-atom")
        log_x(axes, rows["atoms"])
        axes.set(xlabel="atoms", ylabel=RELATIVE_ERROR, title=name)
    # By the delta method, from the information in a fitted coefficient and noise variance.
    bound = math.sqrt((2 + 4 * (1 + COEFFICIENT) / (1 - COEFFICIENT)) / table.settings["steps"])
    every[0].axhline(bound, label="Cramér–Rao bound", **GUIDE)
    caption = (
        f"The error of the multi-atom estimator at {table.settings['steps']:,} steps. The bound is "
        "that for a fitted AR(1). Bars are two standard errors, and all points of a panel share "
        "their paths."
    )
    return explain(figure, caption)


def main(argv: list[str] | None = None) -> None:
    parser = make_parser(__doc__, replications="chains for each point (default: 2,048)")
    cases = [(name, 2**power) for name in (AR, PUMP) for power in range(6 - (name == PUMP))]
    full = {"replications": 2048, "steps": 10_000, "cases": cases}
    quick = {"replications": 256, "cases": [(AR, 16), (PUMP, 8)]}
    publish(parse(parser, argv, full, quick), measure, {"atoms_accuracy": draw})


if __name__ == "__main__":
    main()
