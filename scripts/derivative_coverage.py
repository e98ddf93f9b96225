"""The bias and the coverage of `derivative` on four chains, in single runs with no burn-in."""

import jax
import numpy as np
from _derivative_cases import CASES, Case
from _figure import Options, Rows, make_parser, parse, progress, publish
from _replications import markdown, mean_and_error, plus_minus, with_errors

import jregen
from jregen.studies import Study


def score(case: Case, keys: jax.Array, steps: int) -> dict[str, float]:
    @jax.jit
    @jax.vmap
    def run(key: jax.Array) -> jregen.diagnostics.FunctionEstimate:
        given = case.model, case.parameter, case.log_density
        return jregen.derivative(*given, key=key, steps=steps, observe=case.observe)

    runs = run(keys)
    low, high = runs.interval()
    covers = (low <= case.exact) & (case.exact <= high)
    return with_errors(value=mean_and_error(runs.value), coverage=mean_and_error(covers)) | {
        "exact": case.exact,
        "spread": float(np.std(runs.value, ddof=1)),
        "mcse": float(np.median(runs.mcse)),
        "flagged": float(np.mean(~runs.reliable)),
        "wrong_density": float(np.mean(runs.status == jregen.Status.WRONG_DENSITY)),
    }


def measure(options: Options) -> dict[str, Rows]:
    rows, names = [], list(CASES)
    cases = [(name, steps) for name in options.chains or names for steps in options.lengths]
    for name, steps in progress(cases, "derivatives"):
        key = jax.random.fold_in(jax.random.key(options.seed), names.index(name))
        keys = jax.random.split(key, options.runs)
        rows.append({"chain": name, "steps": steps, **score(CASES[name], keys, steps)})
    return {"derivative_coverage": rows}


def tabulate(table: Study) -> str:
    columns = {
        "Chain and parameter": table["chain"],
        "Steps": [f"{x:,}" for x in table["steps"]],
        "Exact": [f"{x:.5g}" for x in table["exact"]],
        "Mean of the runs": list(map(plus_minus, table["value"], table["value_error"])),
        "Their spread": [f"{x:.2g}" for x in table["spread"]],
        "Median mcse": [f"{x:.2g}" for x in table["mcse"]],
        "95% interval covers, %": list(
            map(plus_minus, 100 * table["coverage"], 100 * table["coverage_error"])
        ),
        "Not reliable, %": [f"{100 * x:.1f}" for x in table["flagged"]],
        "`WRONG_DENSITY`, %": [f"{100 * x:.1f}" for x in table["wrong_density"]],
    }
    return markdown(list(columns), list(zip(*columns.values(), strict=True)))


def main(argv: list[str] | None = None) -> None:
    parser = make_parser(__doc__, runs="runs of each chain (default: 1,000)")
    full = {"runs": 1000, "lengths": [10_000, 100_000], "chains": []}
    quick = {"runs": 200, "lengths": [10_000], "chains": list(CASES)[:1]}
    options = parse(parser, argv, full, quick)
    publish(options, measure, {"derivative_coverage": None}, {"derivative_coverage": tabulate})


if __name__ == "__main__":
    main()
