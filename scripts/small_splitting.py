"""Section 5 of Henderson and Glynn (1997): the estimators as the splitting constant ε vanishes.

Each chain's weights are thinned by ε and it runs for t/(ε r) steps, where r is its regeneration
rate before thinning, so that t regenerations are expected. For independent draws r = 1.
"""

import argparse
import math
from collections.abc import Callable
from pathlib import Path

import _splitting_figures as draw
from _figure import Options, count, make_parser, parse, publish
from _splitting_runs import MODELS
from _splitting_study import measure

FULL = {
    "model": list(MODELS),
    "epsilon": [0.3, 0.1, 0.03, 1e-2, 1e-3, 1e-4],
    "t": 6.0,
    "p": [0.5],
    "t_grid": [0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0],
    "p_grid": [0.2, 0.4, 0.6, 0.8],
    "limit_samples": 2**18,
    "long_t": 200.0,
}
QUICK = {
    "model": ["independent", "two-state"],
    "epsilon": [0.3, 0.03],
    "replications": 4096,
    "t_grid": [1.0, 30.0],
    "p_grid": [0.8],
    "limit_samples": 8192,
    "long_t": 50.0,
}
FIGURES = {
    "small_splitting_variance": draw.variance,
    "small_splitting_quantiles": draw.quantiles,
    "small_splitting_distance": draw.distance,
    "small_splitting_ratio": draw.ratio,
    "small_splitting_centring": draw.centring,
    "small_splitting_finite": draw.finite,
}


def number(wanted: str, allowed: Callable[[float], bool]) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not allowed(float(text)):
            raise argparse.ArgumentTypeError(f"must be {wanted}, not {text}")
        return float(text)

    return number


def read_flags(argv: list[str] | None) -> Options:
    positive = number("finite and above 0", lambda x: 0 < x < math.inf)
    chance = number("in [0, 1]", lambda x: 0 <= x <= 1)
    thinning = number("in (0, 1]", lambda x: 0 < x <= 1)
    parser = make_parser(__doc__)
    add = parser.add_argument
    add("--model", nargs="+", choices=MODELS, help="default: all; the sweeps in t use the first")
    add("--epsilon", nargs="+", type=thinning, help="the grid of ε (default: 0.3 down to 1e-4)")
    add("--t", type=positive, help="expected regenerations per chain on that grid (default: 6)")
    add("--p", nargs="+", type=chance, help="rerandomized estimators beside 0 and 1 (default: 0.5)")
    add("--t-grid", nargs="+", type=positive, help="t for ratio and centring (default: 0.1 to 100)")
    add("--replications", type=count, help="chains per run (default: 2,048 to 16,384, by model)")
    add("--checkpoint", type=Path, help="folder to save every run in, and to resume from")
    add("--checkpoint-seconds", type=positive, default=60.0, help="between saves (default: 60)")
    add("--coordinator", metavar="HOST:PORT", help="address of process 0, for several processes")
    add("--processes", type=count, help="how many processes share the chains")
    add("--process-id", type=int, help="this process, from 0; only process 0 writes")
    options = parse(parser, argv, full=FULL, quick=QUICK)
    if options.replications == 1:
        parser.error("--replications must be at least 2, to give a variance")
    return options


def main(argv: list[str] | None = None) -> None:
    try:
        publish(read_flags(argv), measure, FIGURES)
    except ValueError as error:
        raise SystemExit(f"error: {error}") from None


if __name__ == "__main__":
    main()
