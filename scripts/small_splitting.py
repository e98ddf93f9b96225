"""Section 5 of Henderson and Glynn (1997): the estimators as the splitting constant ε vanishes.

Each chain's weights are thinned by ε and it runs for t/(ε r) steps, where r is its regeneration
rate before thinning, so that t regenerations are expected. For independent draws r = 1.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from _figure import Options, Rows, count, make_parser, parse, pick, progress, publish
from _splitting_exact import FLIP, exact_variance, finite_curves, variance_curve

from jregen import models, theory
from jregen.studies import Study, small_splitting

# Each chain, its regeneration rate, and how many copies are affordable. Only the pump's rate is
# measured. It is fixed here because it sets the length of the runs in a checkpoint folder.
MODELS: dict[str, tuple[Callable[[], Any], float, int]] = {
    "independent": (lambda: models.Independent(1.0), 1.0, 16_384),
    "two-state": (lambda: models.TwoState(FLIP), 2 * FLIP, 8192),
    "queue": (lambda: models.WaitingTimes(0.5), 1 - 0.5**2, 8192),
    "pump": (models.Pump, 0.400, 2048),
}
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
VIEWS = ("variance", "quantiles", "distance", "ratio", "centring", "finite")
FIGURES = {f"small_splitting_{view}": lambda table: table.plot(columns=1) for view in VIEWS}
PLACE, MOMENTS = "model p epsilon steps t replications", "mean mean_error variance variance_error"


def run(options: Options, name: str, limit_samples: int = 0, **grid: Any) -> Study:
    """The study of one model, with t as the whole number of steps makes it."""
    build, rate, replications = MODELS[name]
    grid |= {"key": jax.random.key(options.seed), "limit_samples": limit_samples, "rate": rate}
    grid |= {"checkpoint": options.checkpoint, "checkpoint_seconds": options.checkpoint_seconds}
    grid |= {"replications": options.replications or replications, "progress": limit_samples > 0}
    study = small_splitting(build(), name=name, **grid)
    t = [float(f"{x * rate:.12g}") for x in study["steps"] * study["epsilon"]]
    return Study({**study.table, "t": t}, study.settings)  # type: ignore[dict-item]


def measure(options: Options) -> dict[str, Rows]:
    ps, names = sorted({0.0, 1.0, *options.p}), list(dict.fromkeys(options.model))
    rows: dict[str, list[Any]] = {view: [] for view in VIEWS}
    for name in names:
        study = run(
            options, name, options.limit_samples, epsilon=options.epsilon, t=options.t, p=ps
        )
        for row, limit in zip(pick(study, f"{PLACE} {MOMENTS}"), study["limit"], strict=True):
            exact = exact_variance(name, row["epsilon"], row["steps"], row["p"])
            rows["variance"].append({"kind": "measured", **row, "exact": exact, "limit": limit})
        rows["distance"] += pick(study, f"{PLACE} distance p_value noise_95")
        rows["quantiles"] += [
            {
                **row,
                "level": float(x[9:-1]),
                "measured": study[x][i],
                "limit": study[f"limit_{x}"][i],
            }
            for i, row in enumerate(pick(study, "model p epsilon replications"))
            for x in study.table
            if x.startswith("quantile[")
        ]
    for name in names:
        rows["variance"] += variance_curve(name, MODELS[name][1], options.epsilon, options.t, ps)

    ts = sorted(set(options.t_grid))
    sweeps = [*(("t", t, ps) for t in ts), *(("p", ts[-1], [0, p, 1]) for p in options.p_grid)]
    for sweep, t, own in progress(sweeps, "sweeps in t and p"):
        # Close to the limit at any t: ε is at most 0.01, and there are at least 2,000 steps.
        epsilon = min(0.01, t / (2000 * MODELS[names[0]][1]))
        study = run(options, names[0], epsilon=epsilon, t=t, p=own)
        rows["ratio"] += ratios(sweep, study)[1 : None if sweep == "t" else 2]
        rows["centring"] += centrings(study) if sweep == "t" else []
    rows["ratio"].append(rows["ratio"][len(ts) * (len(ps) - 1) - 1] | {"sweep": "p"})

    if "two-state" in names:
        # t Var V / σ⁴ tends to ε r η² / σ⁴. By symmetry, both centrings have the same η².
        study = run(options, "two-state", epsilon=[1, 0.3, 0.1, 0.03], t=options.long_t, p=ps)
        scaled = study["t"] * study["variance"], study["t"] * study["variance_error"]
        for row, value, error in zip(pick(study, PLACE), *scaled, strict=True):
            rows["finite"].append({"kind": "measured", **row, "measured": value, "error": error})
    rows["finite"] += finite_curves(ps)
    return dict(zip(FIGURES, rows.values(), strict=True))


def ratios(sweep: str, study: Study) -> list[dict[str, Any]]:
    limits = theory.limit_moments(study["t"], study["p"]).variance
    found = zip(
        pick(study, f"{PLACE} ratio"), study["ratio_error"], limits / limits[0], strict=True
    )
    return [{"sweep": sweep, **row, "error": error, "limit": limit} for row, error, limit in found]


def centrings(study: Study) -> Rows:
    rows, kinds = [], {"true": "", "estimated": "own_"}
    for index, place in enumerate(pick(study, PLACE)):
        for centring, prefix in kinds.items():
            limit = theory.limit_moments(place["t"], place["p"], centring=centring)  # type: ignore[arg-type]
            found = {name: study[prefix + name][index] for name in MOMENTS.split()}
            found |= {"limit_mean": limit.mean, "limit_variance": limit.variance}
            rows.append({"centring": centring, **place, **found})
    return rows


def number(wanted: str, allowed: Callable[[float], bool]) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not allowed(float(text)):
            raise argparse.ArgumentTypeError(f"must be {wanted}, not {text}")
        return float(text)

    return number


def read_flags(argv: list[str] | None) -> Options:
    positive = number("finite and above 0", lambda x: 0 < x < float("inf"))
    chance = number("in [0, 1]", lambda x: 0 <= x <= 1)
    thinning = number("in (0, 1]", lambda x: 0 < x <= 1)
    parser = make_parser(
        __doc__, replications="chains per run (default: 2,048 to 16,384, by model)"
    )
    add = parser.add_argument
    add("--model", nargs="+", choices=MODELS, help="default: all; the sweeps in t use the first")
    add("--epsilon", nargs="+", type=thinning, help="the grid of ε (default: 0.3 down to 1e-4)")
    add("--t", type=positive, help="expected regenerations per chain on that grid (default: 6)")
    add("--p", nargs="+", type=chance, help="rerandomized estimators beside 0 and 1 (default: 0.5)")
    add("--t-grid", nargs="+", type=positive, help="t for ratio and centring (default: 0.1 to 100)")
    add("--checkpoint", type=Path, help="folder to save every run in, and to resume from")
    add("--checkpoint-seconds", type=positive, default=60.0, help="between saves (default: 60)")
    add("--coordinator", metavar="HOST:PORT", help="address of process 0, for several processes")
    add("--processes", type=count, help="how many processes share the chains")
    add("--process-id", type=int, help="this process, from 0; only process 0 writes")
    options = parse(parser, argv, full=FULL, quick=QUICK)
    if options.replications == 1:
        parser.error("--replications must be at least 2, to give a variance")
    if options.t < 1.5 * max(options.epsilon) * max(MODELS[name][1] for name in options.model):
        parser.error("the shortest run is under two steps; raise --t or lower --epsilon")
    return options


def main(argv: list[str] | None = None) -> None:
    try:
        publish(read_flags(argv), measure, FIGURES)
    except ValueError as error:
        raise SystemExit(f"error: {error}") from None


if __name__ == "__main__":
    main()
