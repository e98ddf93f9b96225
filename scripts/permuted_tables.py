"""The experiments of Calvin and Nakayama (1997, 1998), on the Ehrenfest urn with 8 balls.

Tables 1 to 3 of the first estimate σ² from 1,000 cycles of state v, permuted at state w. The second
gives every v the same expected length, weighs the gain against the work, and times the way to 7.
"""

import functools
import time
from typing import Any

import jax
import numpy as np
from _drawing import (
    GUIDE,
    PUBLISHED_LOOK,
    TWO_ERRORS,
    draw_series,
    explain,
    legend_entry,
    log_y,
    other,
    panels,
    ticks_at,
    variant,
)
from _figure import (
    Figure,
    Options,
    Rows,
    make_parser,
    parse,
    progress,
    publish,
)
from _replications import markdown, mean_and_error, plus_minus, variance_and_error, with_errors
from matplotlib.axes import Axes

import jregen
from jregen.methods import HittingReward
from jregen.studies import Study

URN, TARGET = jregen.models.Ehrenfest(8), 7
# The sample variance by v and w, from 1,000 replications.
PUBLISHED = {
    1: (1.35, 1.35, 0.53, 0.26, 0.19, 0.23, 0.39, 0.69, 1.14),
    2: (1.72, 1.72, 1.72, 0.86, 0.63, 0.65, 0.92, 1.35, 1.66),
    4: (1.75, 1.68, 1.62, 1.56, 1.75, 1.53, 1.56, 1.63, 1.74),
}
EQUAL_CYCLES, EQUAL_LENGTHS, HITTING = "equal cycles", "equal lengths", "hitting"


def time_and_hit(state: jax.Array) -> tuple[float, jax.Array]:
    return 1.0, state == TARGET


def replicate(method: Any, cycles: int, options: Options, **settings: Any) -> tuple[Any, float]:
    """The runs and their seconds. One key gives every method the same paths."""
    key, began = jax.random.key(options.seed), time.perf_counter()
    runs = jregen.simulate(
        URN, method, key=key, cycles=cycles, chains=options.replications, **settings
    )
    return runs, time.perf_counter() - began


def summary(values: Any, exact: float) -> dict[str, float]:
    moments = with_errors(mean=mean_and_error(values), variance=variance_and_error(values))
    return moments | {"mse": float(np.mean((values - exact) ** 2)), "exact": float(exact)}


def measure_case(v: int, w: int, options: Options) -> Rows:
    law, case = URN.chain.stationary(), {"v": v, "w": w}
    longer = round(options.cycles * law[v] / law[1])
    variance = functools.partial(replicate, jregen.Permuted(v, w), options=options)
    runs, seconds = variance(options.cycles)
    rows = [{"experiment": EQUAL_CYCLES, **case, **summary(runs.tavc, URN.tavc)}]
    rows[0]["published"] = PUBLISHED[v][w] if options.cycles == 1000 else np.nan
    if longer != options.cycles:
        runs, seconds = variance(longer)
    rows.append({"experiment": EQUAL_LENGTHS, **case, **summary(runs.tavc, URN.tavc)})
    if v == 1:
        # The standard estimator has no second atom to track, so its own method sets the work.
        rows[1]["work"] = seconds / replicate(jregen.Standard(v), longer, options)[1]
    if v in options.starts:
        hits = replicate(HittingReward(v, w), longer, options, observe=time_and_hit)[0]
        exact = URN.chain.hitting_times(TARGET)[v]
        rows.append({"experiment": HITTING, **case, **summary(hits.value, exact)})
    return rows


def measure(options: Options) -> dict[str, Rows]:
    for method in (jregen.Permuted(1, 0), jregen.Standard(1)):
        replicate(method, 1, options)  # to compile before any timing
    cases = [(v, w) for v in options.returns for w in options.second_states]
    rows = [row for case in progress(cases, "urn") for row in measure_case(*case, options)]
    return {"permuted_tables": rows}


def efficiency(table: Study) -> tuple[Study, np.ndarray, np.ndarray]:
    """The timed rows, their variance over the standard estimator's, and 1 / (that × work)."""
    rows = table.where(experiment=EQUAL_LENGTHS, v=1)
    relative = rows["variance"] / rows.where(w=1)["variance"]
    return rows, relative, 1 / (relative * rows["work"])


def draw_variances(axes: Axes, table: Study) -> None:
    for v, rows in table.groups("v"):
        look = variant("permuted", list(PUBLISHED).index(v))
        points = rows["w"], rows["variance"], 2 * rows["variance_error"]
        draw_series(axes, look, *points, label=f"permuted, $v={v}$")
        draw_series(axes, PUBLISHED_LOOK, rows["w"], rows["published"])
    log_y(axes)
    axes.set_ylabel("variance")


def draw(table: Study) -> Figure:
    figure, (cycles, lengths, work, hitting) = panels(4, 1, sharex=True)
    for name, axes in {EQUAL_CYCLES: cycles, EQUAL_LENGTHS: lengths, HITTING: hitting}.items():
        draw_variances(axes, table.where(experiment=name))
    legend_entry(cycles, "published", PUBLISHED_LOOK)
    rows, relative, gain = efficiency(table)
    shares = rows["variance_error"] / rows["variance"]
    share = np.where(rows["w"] == 1, 0, np.hypot(shares, shares[rows["w"] == 1]))
    curves = {
        "work": (rows["work"], None),
        "variance": (relative, 2 * share * relative),
        "efficiency": (gain, 2 * share * gain),
    }
    for index, (name, curve) in enumerate(curves.items()):
        draw_series(work, other(index), rows["w"], *curve, label=f"relative {name}")
    work.axhline(1, label="equal to standard", **GUIDE)
    log_y(work)
    cycles.set(title=r"$\sigma^2$ from equally many cycles")
    lengths.set(title=r"$\sigma^2$ from paths of equal expected length")
    work.set(title="Permuted over standard, $v=1$", ylabel="ratio")
    hitting.set(title=f"Time to reach state {TARGET}")
    ticks_at(hitting, rows["w"].tolist())
    hitting.set(xlabel="second state $w$")
    caption = (
        "The experiments of Calvin and Nakayama (1997) on the Ehrenfest urn: the variance of "
        "estimates from returns to $v$, whose cycles at $w$ are permuted. Each cross is the "
        f"published value of the point to its left. {TWO_ERRORS} In (c) the bars treat the two "
        "variances as independent, and the work is one timing."
    )
    return explain(figure, caption)


def tabulate(table: Study) -> str:
    def line(name: str, rows: Study, column: str) -> list[str]:
        return [name, *map(plus_minus, rows[column], rows[f"{column}_error"])]

    lines = []
    for v, rows in table.where(experiment=EQUAL_CYCLES).groups("v"):
        lines.append([f"v = {v}: variance, published", *(f"{x:.2f}" for x in rows["published"])])
        lines += [line("measured", rows, "variance"), line("mean (exact 14)", rows, "mean")]
    for v, rows in table.where(experiment=EQUAL_LENGTHS).groups("v"):
        lines.append(line(f"v = {v}: variance at equal lengths", rows, "variance"))
    rows, _, gain = efficiency(table)
    for name, numbers in (("relative work", rows["work"]), ("relative efficiency", gain)):
        lines.append([f"v = 1: {name}", *(f"{x:.2f}" for x in numbers)])
    for v, own in table.where(experiment=HITTING).groups("v"):
        lines.append(line(f"v = {v}: time to {TARGET} (exact {own['exact'][0]:.3f})", own, "mean"))
        lines.append(["mean square error", *(f"{x:.2f}" for x in own["mse"])])
    return markdown(["w", *(f"{w:g}" for w in rows["w"])], lines)


def main(argv: list[str] | None = None) -> None:
    parser = make_parser(__doc__, replications="for each v and w (default: 1,000)")
    full = {"replications": 1000, "cycles": 1000, "returns": [1, 2, 4], "starts": [1, 2]}
    full["second_states"] = list(range(9))
    quick = {"replications": 200, "returns": [1], "starts": [1], "second_states": [1, 4]}
    options = parse(parser, argv, full, quick)
    publish(options, measure, {"permuted_tables": draw}, {"permuted_tables": tabulate})


if __name__ == "__main__":
    main()
