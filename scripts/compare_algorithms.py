"""Algorithms 1 and 2 of Henderson and Glynn (1997) beside the scan: error, time, and float32."""

import itertools
import time
from collections.abc import Callable
from decimal import Decimal, localcontext

import jax
import jax.numpy as jnp
import numpy as np
from _drawing import (
    BARS,
    GUIDE,
    OPEN,
    draw_series,
    explain,
    log_x,
    log_y,
    other,
    panels,
    unjoined,
)
from _figure import Figure, Options, Rows, make_parser, parse, progress, publish, quietly
from _replications import root_mean_square, with_errors
from jaxtyping import Array, Float
from scipy.signal import lfilter

import jregen
from jregen import theory
from jregen.studies import Study, series, subplots

Vector = Float[np.ndarray, " n"]

WEIGHTS = (0.9, 0.01)
SMALLEST_ERROR = 1e-17
FULL = {
    "lengths": [10, 30, 100, 300, 330, 1000, 3000, 10_000, 30_000, 70_000, 80_000, 300_000, 10**6],
    "longest_quadratic": 3000,
    "float32_length": 2**23,
    "float32_weights": [10.0**-power for power in range(1, 9)],
    "float32_paths": 4,
}
QUICK = {
    "lengths": [300, 400],
    "float32_length": 2**14,
    "float32_weights": [1e-2, 1e-4],
    "float32_paths": 2,
}


def literal(algorithm: Callable[..., float]) -> Callable[[Vector, Vector], float]:
    """With the mean as its last point, the papers' estimate is the library's."""
    return lambda values, weights: algorithm(
        np.append(values, values.mean()), np.append(weights, 0)
    )


def interpreted_scan(values: Vector, weights: Vector) -> float:
    """The reverse scan in the same plain Python as the papers' algorithms, for a fair race."""
    total = ahead = 0.0
    for g, w in zip(values[::-1] - values.mean(), weights[::-1], strict=True):
        total += g * (g + 2 * ahead)
        ahead = (1 - w) * (ahead + g)
    return total / len(values)


@jax.jit
def plain_scan(values: Float[Array, " n"], weights: Float[Array, " n"]) -> Float[Array, ""]:
    """The reverse scan without log space: in float32, 1 − w keeps few digits of a tiny w."""

    def step(ahead: Array, draw: tuple[Array, Array]) -> tuple[Array, Array]:
        g, w = draw
        return (1 - w) * (ahead + g), g * (g + 2 * ahead)

    start = jnp.zeros((), values.dtype)
    return jax.lax.scan(step, start, (values - values.mean(), weights), reverse=True)[1].mean()


def library(values: Vector | Array, weights: Vector | Array) -> float:
    with quietly():  # no interval is used
        return float(jregen.estimate(values, weights).tavc)


RIVALS: dict[str, Callable[[Vector, Vector], float]] = {
    "jregen.estimate": library,
    "Algorithm 1": literal(theory.algorithm_1),
    "Algorithm 2": literal(theory.algorithm_2),
    "scan in plain Python": interpreted_scan,
}

LOOKS = {
    "jregen.estimate": series("derandomized"),
    "Algorithm 1": other(1),
    "Algorithm 2": other(2),
    "scan in plain Python": other(3),
    "plain scan": other(3),
}


def forty_digits(values: Vector, weight: float) -> Decimal:
    with localcontext(prec=40):
        draws = [Decimal(value) for value in values.tolist()]
        mean, kept = sum(draws) / Decimal(len(draws)), 1 - Decimal(weight)
        total = behind = Decimal(0)
        for draw in draws:
            g = draw - mean
            total += g * (g + 2 * behind)
            behind = kept * (behind + g)
        return total / len(draws)


def race(values: Vector, weight: float, longest_quadratic: int) -> Rows:
    n, rows = len(values), []
    exact, weights = forty_digits(values, weight), np.full(n, weight)
    for name, rival in RIVALS.items():
        if name == "Algorithm 1" and n > longest_quadratic:
            continue
        seconds: list[float] = []
        # At least twice, because a first call may compile.
        while len(seconds) < 2 or (len(seconds) < 7 and sum(seconds[1:]) < 0.1):
            began = time.perf_counter()
            found = rival(values, weights)
            seconds.append(time.perf_counter() - began)
        error = float(abs(Decimal(found) / exact - 1))
        rows.append(
            {"method": name, "weight": weight, "n": n, "error": error, "seconds": min(seconds)}
        )
    return rows


def single_precision(weight: float, options: Options, generator: np.random.Generator) -> Rows:
    """Root mean square errors against float64 arithmetic on the very same float32 numbers."""
    weights = jnp.full(options.float32_length, weight, jnp.float32)
    kept = 1 - float(weights[0])
    errors: dict[str, list[float]] = {"jregen.estimate": [], "plain scan": []}
    for _ in range(options.float32_paths):
        values = generator.standard_normal(options.float32_length, dtype=np.float32)
        g = values - values.mean(dtype=np.float64)
        exact = np.mean(g * (2 * lfilter([1], [1, -kept], g) - g))
        with jax.enable_x64(False):
            narrow = jnp.asarray(values)
            errors["jregen.estimate"].append(library(narrow, weights) / exact - 1)
            errors["plain scan"].append(float(plain_scan(narrow, weights)) / exact - 1)
    return [
        {"method": name, "weight": weight, **with_errors(error=root_mean_square(np.array(found)))}
        for name, found in errors.items()
    ]


def measure(options: Options) -> dict[str, Rows]:
    generator = np.random.default_rng(options.seed)
    path = generator.standard_normal(max(options.lengths))
    cases = progress(itertools.product(WEIGHTS, options.lengths), "algorithms")
    races = [row for w, n in cases for row in race(path[:n], w, options.longest_quadratic)]
    weights = progress(options.float32_weights, "float32")
    narrow = [row for w in weights for row in single_precision(w, options, generator)]
    return {"algorithms": races, "algorithms_float32": narrow}


def draw_races(table: Study) -> Figure:
    figure, every = panels(4, 1, across=2, sharex=True, sharey="row", height=4.2)
    grid = np.reshape(np.array(every), (2, 2))
    finite = table["error"][np.isfinite(table["error"])]
    top = 1e3 * max(finite.max(), 1e-3)
    for (errors, times), (weight, rows) in zip(grid.T, table.groups("weight"), strict=True):
        for name, part in rows.groups("method"):
            shown = np.maximum(part["error"], SMALLEST_ERROR)
            draw_series(errors, LOOKS[name], part["n"], shown, label=name)
            draw_series(times, LOOKS[name], part["n"], part["seconds"])
            if len(failed := part["n"][~np.isfinite(part["error"])]):
                look = unjoined(LOOKS[name]) | OPEN
                label = f"{name}: not finite"
                draw_series(errors, look, failed, np.full(len(failed), top), label=label)
        underflow = np.log(np.finfo(np.float64).tiny) / np.log1p(-weight)
        if underflow < table["n"].max():
            errors.axvline(underflow, label="$(1-w)^n$ underflows", **GUIDE)
        log_x(times, table["n"])
        errors.set(title=f"Error, $w={weight:g}$")
        times.set(title=f"Time, $w={weight:g}$", xlabel="draws $n$")
    for axes, unit in zip(grid[:, 0], ("relative error of $V$", "seconds"), strict=True):
        log_y(axes)
        axes.set_ylabel(unit)
    caption = (
        "Algorithms 1 and 2 of Henderson and Glynn (1997) beside the scan, on one path with the "
        "constant weight $w$. Errors are against 40-digit arithmetic, and those below $10^{-17}$ "
        "are drawn there. Each time is the best of a few calls. Neither has a sampling error."
    )
    return explain(figure, caption)


def draw_float32(table: Study) -> Figure:
    figure, axes = subplots()
    labels = {"jregen.estimate": "log space (jregen.estimate)", "plain scan": "plain scan"}
    for name, rows in table.groups("method"):
        points = rows["weight"], rows["error"], rows.table.get("error_error")
        draw_series(axes, LOOKS[name], *points, label=labels[name])
    log_x(axes, table["weight"])
    log_y(axes)
    axes.set(xlabel=r"weight $\varepsilon$", ylabel="relative error of $V$ in float32")
    paths, draws = table.settings["float32_paths"], table.settings["float32_length"]
    caption = f"The root mean square error of float32, over {paths} paths of {draws:,} draws."
    return explain(figure, f"{caption} {BARS}")


def main(argv: list[str] | None = None) -> None:
    options = parse(make_parser(__doc__), argv, FULL, QUICK)
    publish(options, measure, {"algorithms": draw_races, "algorithms_float32": draw_float32})


if __name__ == "__main__":
    main()
