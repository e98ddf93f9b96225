"""Bias and completion time of many short chains, on waiting times in the M/M/1 queue.

Chains that are cut at a fixed step are compared with chains that run whole cycles, under classical
and accelerated regeneration (Andradóttir, Calvin and Glynn 1995, section 3).
"""

from typing import Any

import jax
import numpy as np
from _drawing import (
    GUIDE,
    SCHEME_LOOKS,
    SECOND_GUIDE,
    draw_series,
    explain,
    log_x,
    other,
    panels,
    unjoined,
)
from _figure import Figure, Options, Rows, make_parser, parse, progress, publish, quietly
from _queue_chain import customers_found
from _replications import mean_and_error

import jregen
from jregen.studies import Study

CUT = "cut at a fixed step"
SCHEMES = {"whole cycles, classical": False, "whole cycles, accelerated": True}
FEWEST_GROUPS = 10


def measure(options: Options) -> dict[str, Rows]:
    rows = []
    cases = [(scheme, steps) for scheme in (CUT, *SCHEMES) for steps in options.lengths]
    for scheme, steps in progress(cases, "short chains"):
        model = jregen.models.WaitingTimes(options.load, accelerated=SCHEMES.get(scheme, True))
        key = jax.random.fold_in(jax.random.key(options.seed), steps)
        length = {"steps": steps, "chains": options.chains, "whole_cycles": scheme != CUT}
        with quietly():  # The status goes in the table.
            runs = jregen.simulate(model, key=key, **length)
            pooled = runs.pool()
        case = {"scheme": scheme, "steps": steps, "status": jregen.Status(int(pooled.status)).name}
        limit = exact_cut_mean(options.load, steps) if scheme == CUT else float(model.mean)
        estimate = float(pooled.mean), float(pooled.mcse)
        rows.append(_row(case, "mean", options.chains, estimate, limit))
        if scheme != CUT and steps == options.steps:
            rows += completion_rows(case, np.asarray(runs.draws))
    return {"short_chains": rows}


def exact_cut_mean(load: float, steps: int) -> float:
    """The expected average of the waits of the `steps` customers after one who does not wait."""
    chain = customers_found(load, steps + 2)
    return chain.expectation(None, steps, 0, cumulative=True) / steps


def completion_rows(case: dict[str, Any], draws: np.ndarray) -> list[dict[str, Any]]:
    """The mean length of the longest chain in a group, for groups of 1, 10, 100, … chains."""
    rows, size = [], 1
    while (groups := len(draws) // size) >= FEWEST_GROUPS:
        longest = draws[: groups * size].reshape(groups, size).max(axis=1)
        rows.append(_row(case, "completion", size, mean_and_error(longest), np.nan))
        size *= 10
    return rows


def _row(
    case: dict[str, Any], quantity: str, chains: int, estimate: tuple[float, float], exact: float
) -> dict[str, Any]:
    numbers = {"value": estimate[0], "error": estimate[1], "exact": exact}
    return {"quantity": quantity, **case, "chains": chains, **numbers}


def draw(table: Study) -> Figure:
    figure, (bias, completion) = panels(2, 1, height=4.2)
    means = table.where(quantity="mean")
    truth = means.where(scheme=next(iter(SCHEMES)))["exact"][0]
    cut = means.where(scheme=CUT)
    for scheme, is_accelerated in SCHEMES.items():
        look = SCHEME_LOOKS["accelerated" if is_accelerated else "classical"]
        rows = means.where(scheme=scheme)
        points = rows["steps"], rows["value"] - truth, 1.96 * rows["error"]
        draw_series(bias, unjoined(look), *points)
        rows = table.where(quantity="completion", scheme=scheme)
        points = rows["chains"], rows["value"], 1.96 * rows["error"]
        draw_series(completion, look, *points, label=scheme)
    points = cut["steps"], cut["value"] - truth, 1.96 * cut["error"]
    curve = cut["steps"], cut["exact"] - truth
    draw_series(bias, other(0), *points, label=CUT, curve=curve)
    bias.axhline(0, label="no bias", **GUIDE)
    completion.axhline(rows["steps"][0], label="steps asked for", **SECOND_GUIDE)
    log_x(bias, cut["steps"])
    log_x(completion, rows["chains"])
    bias.set(xlabel="steps per chain", ylabel=f"pooled mean − {truth:g}")
    bias.set_title(f"Bias of {cut['chains'][0]:,.0f} chains")
    completion.set(xlabel="chains run side by side", ylim=(0, None))
    completion.set(ylabel="steps of the longest chain")
    completion.set_title(f"Completion time for {rows['steps'][0]:.0f} steps")
    caption = (
        "Short chains of the M/M/1 queue, cut at a fixed step or run in whole cycles. In (a) the "
        r"line is the exact bias of the cut chains. Points are means, and bars are 95\% intervals."
    )
    return explain(figure, caption)


def main(argv: list[str] | None = None) -> None:
    parser = make_parser(__doc__, chains="chains in each pool")
    full = {"chains": 200_000, "load": 0.8, "steps": 100, "lengths": [10, 30, 100, 300, 1000]}
    options = parse(parser, argv, full, {"lengths": [100], "chains": 20_000})
    publish(options, measure, {"short_chains": draw})


if __name__ == "__main__":
    main()
