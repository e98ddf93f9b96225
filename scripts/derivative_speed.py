"""The time of `derivative` over that of `simulate`, on the same chains with the same settings."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from _derivative_cases import CASES, Case
from _figure import Options, Rows, make_parser, parse, progress, publish, quietly, seconds_of
from _replications import markdown

import jregen
from jregen.studies import Study

Call = Callable[[jax.Array], object]


def contenders(case: Case, chains: int, steps: int) -> dict[str, Call]:
    settings: dict[str, Any] = {"chains": chains, "steps": steps, "observe": case.observe}
    model, given = case.model(case.parameter), (case.model, case.parameter, case.log_density)
    return {
        "derivative": lambda key: jregen.derivative(*given, key=key, **settings),
        "simulate": lambda key: jregen.simulate(model, key=key, **settings).pool(),
    }


def compiled(call: Call, key: jax.Array) -> None:
    jax.jit(call).lower(key).compile()


def measure_case(case: Case, chains: int, steps: int, options: Options) -> dict[str, float]:
    key, calls = jax.random.key(options.seed), contenders(case, chains, steps)
    row = {}
    for name, call in calls.items():
        jax.clear_caches()
        row[f"{name}_jit"] = seconds_of(compiled, call, key)[1]
    for call in calls.values():
        call(key)
    turns = [[seconds_of(call, key)[1] for call in calls.values()] for _ in range(options.turns)]
    return row | dict(zip(calls, np.median(turns, 0), strict=True))


def measure(options: Options) -> dict[str, Rows]:
    jax.config.update("jax_enable_compilation_cache", False)
    names = options.chains or CASES
    cases = [(name, chains, steps) for chains, steps in options.sizes for name in names]
    rows = []
    with quietly():
        for name, chains, steps in progress(cases, "derivatives"):
            times = measure_case(CASES[name], chains, steps, options)
            rows.append({"chain": name, "chains": chains, "steps": steps, **times})
    return {"derivative_speed": rows}


def tabulate(table: Study) -> str:
    key = (
        f"Times are in seconds on {table.settings['machine']}. A call is a direct one, once "
        f"compiled, as the\nmedian of {table.settings['turns']} turns each. Compiling is that of "
        "the whole call under `jit`, tracing included.\n\n"
    )
    columns = {
        "Chain and parameter": table["chain"],
        "Chains": [f"{x:,}" for x in table["chains"]],
        "Steps": [f"{x:,}" for x in table["steps"]],
        "Call of `derivative`": [f"{x:.2f}" for x in table["derivative"]],
        "Call of `simulate`": [f"{x:.3f}" for x in table["simulate"]],
        "Ratio": [f"{x:.1f}" for x in table["derivative"] / table["simulate"]],
        "Compiling `derivative`": [f"{x:.1f}" for x in table["derivative_jit"]],
        "Compiling `simulate`": [f"{x:.1f}" for x in table["simulate_jit"]],
    }
    return key + markdown(list(columns), list(zip(*columns.values(), strict=True)))


def main(argv: list[str] | None = None) -> None:
    parser = make_parser(__doc__, turns="timed calls of each (default: 3)")
    full = {"turns": 3, "sizes": [[1024, 50_000], [8, 100_000]], "chains": []}
    quick = {"turns": 1, "sizes": [[8, 5000]], "chains": list(CASES)[:1]}
    options = parse(parser, argv, full, quick)
    publish(options, measure, {"derivative_speed": None}, {"derivative_speed": tabulate})


if __name__ == "__main__":
    main()
