"""The error of `MultiAtom` against the number of atoms, on AR(1) and the pump."""

import math

import jax
from _figure import Figure, Options, Rows, Table, count, make_parser, parse, progress, publish
from _replications import mean_and_error, root_mean_square
from _style import GUIDE, series, subplots

import jregen
from jregen.models import Autoregressive, Pump

COEFFICIENT, PUMP_TAVC = 0.9, 0.1814578
AR, PUMP = f"AR(1), coefficient {COEFFICIENT}", "Pump 10"


def measure(options: Options) -> dict[str, Rows]:
    rows = []
    for name, atoms in progress(options.cases, "atoms"):
        model = Pump(atoms) if name == PUMP else Autoregressive(COEFFICIENT, atoms)
        exact = PUMP_TAVC if name == PUMP else 1 / (1 - COEFFICIENT) ** 2
        length = {"steps": options.steps, "chains": options.replications, "burn_in": 32}
        key = jax.random.key(options.seed)
        runs = jregen.simulate(model, jregen.MultiAtom(atoms), key=key, **length)
        relative = runs.tavc / exact - 1
        (rmse, error), (bias, _) = root_mean_square(relative), mean_and_error(relative)
        numbers = {"rmse": rmse, "error": error, "bias": bias, "rate": float(runs.rate.mean())}
        rows.append({"model": name, "atoms": atoms, **numbers})
    return {"atoms_accuracy": rows}


def draw(table: Table) -> Figure:
    figure, panels = subplots(1, 2, height=2.5)
    for axes, letter, name in zip(panels, "ab", (AR, PUMP), strict=True):
        rows = table.where(model=name)
        axes.errorbar(rows["atoms"], rows["rmse"], 2 * rows["error"], **series(0))
        axes.set(xscale="log", xlabel="atoms", title=f"({letter}) {name}")
        axes.set(ylabel=r"relative RMS error of $\sigma^2$")
        axes.set_xticks(rows["atoms"], map(str, rows["atoms"]))
        axes.minorticks_off()
    # By the delta method, from the information in a fitted coefficient and noise variance.
    bound = math.sqrt((2 + 4 * (1 + COEFFICIENT) / (1 - COEFFICIENT)) / table.settings["steps"])
    panels[0].axhline(bound, label="Cramér–Rao bound for a fitted AR(1)", **GUIDE)
    panels[0].legend()
    return figure


def main(argv: list[str] | None = None) -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--replications", type=count, help="chains for each point (default: 2,048)")
    cases = [(name, 2**power) for name in (AR, PUMP) for power in range(6 - (name == PUMP))]
    full = {"replications": 2048, "steps": 10_000, "cases": cases}
    quick = {"replications": 256, "cases": [(AR, 16), (PUMP, 8)]}
    publish(parse(parser, argv, full=full, quick=quick), measure, {"atoms_accuracy": draw})


if __name__ == "__main__":
    main()
