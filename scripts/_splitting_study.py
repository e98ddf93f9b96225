"""The runs of the small-splitting study, and the rows that each figure takes from them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from _figure import Options, Rows, progress
from _replications import mean_and_error, variance_and_error, variance_ratio_and_error
from _splitting_exact import exact_variance, finite_curves, variance_curve
from _splitting_runs import MODELS, Estimates, Run, named_key, run_for
from jaxtyping import Float
from scipy import stats

from jregen import theory

LEVELS = (0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.98, 0.99)
LONG_RUN_EPSILONS = (1.0, 0.3, 0.1, 0.03)

Results = Mapping[Run, Mapping[float, Estimates]]
Limits = Mapping[float, Float[np.ndarray, " samples"]]


def measure(options: Options) -> dict[str, Rows]:
    """Simulate every run once, and summarise them for each figure."""
    ps = tuple(sorted({0.0, 1.0, *options.p}))
    names, epsilons = list(dict.fromkeys(options.model)), sorted(set(options.epsilon), reverse=True)
    by_epsilon = [run_for(name, epsilon, options.t, ps) for name in names for epsilon in epsilons]
    by_t = [_sweep_run(names[0], t, ps) for t in sorted(set(options.t_grid))]
    by_p = [_sweep_run(names[0], max(options.t_grid), (0.0, p, 1.0)) for p in options.p_grid]
    long = [run_for("two-state", epsilon, options.long_t, ps) for epsilon in LONG_RUN_EPSILONS]
    long = long if "two-state" in names else []

    _prepare_checkpoints(options)
    runs = dict.fromkeys([*by_t, *by_p, *long, *by_epsilon])
    results = {run: run.simulate(options) for run in progress(runs, "chains")}
    limits = {p: _limit_draws(options, p) for p in progress(ps, "limit laws")}

    curves = [row for name in names for row in variance_curve(name, epsilons, options.t, ps)]
    return {
        "small_splitting_variance": [*_variances(by_epsilon, results, options.t), *curves],
        "small_splitting_quantiles": _quantiles(by_epsilon, results, limits),
        "small_splitting_distance": _distances(by_epsilon, results, limits),
        "small_splitting_ratio": _ratios(by_t, by_p, results),
        "small_splitting_centring": _centrings(by_t, results),
        "small_splitting_finite": [*_long_runs(long, results), *finite_curves(ps)],
    }


def _sweep_run(model: str, t: float, ps: tuple[float, ...]) -> Run:
    """Close to the limit at any t: ε is at most 0.01, and there are at least 2,000 steps."""
    return run_for(model, min(0.01, t / (2000 * MODELS[model]().rate)), t, ps)


def _prepare_checkpoints(options: Options) -> None:
    if options.checkpoint is not None:
        try:
            options.checkpoint.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ValueError(f"--checkpoint must be a folder that can be made: {error}") from None


def _limit_draws(options: Options, p: float) -> Float[np.ndarray, " samples"]:
    key = named_key(options.seed, f"limit-p{p}")
    return np.asarray(theory.sample_limit(options.t, p, key=key, samples=options.limit_samples))


def _place(run: Run, p: float, results: Results) -> dict[str, Any]:
    t = float(f"{run.steps * run.epsilon * MODELS[run.model]().rate:.12g}")
    size = {"steps": run.steps, "t": t, "replications": len(results[run][p].true)}
    return {"model": run.model, "p": p, "epsilon": run.epsilon, **size}


def _summary(estimates: Float[np.ndarray, " chains"]) -> dict[str, float]:
    names = ("mean", "mean_error", "variance", "variance_error")
    return dict(
        zip(names, (*mean_and_error(estimates), *variance_and_error(estimates)), strict=True)
    )


def _variances(runs: list[Run], results: Results, t: float) -> Rows:
    return [
        {
            "kind": "measured",
            **_place(run, p, results),
            **_summary(results[run][p].true),
            "exact": exact_variance(run.model, run.epsilon, run.steps, p),
            "limit": theory.limit_moments(t, p).variance,
        }
        for run in runs
        for p in run.ps
    ]


def _quantiles(runs: list[Run], results: Results, limits: Limits) -> Rows:
    return [
        {"model": run.model, "p": p, "epsilon": run.epsilon, "level": level}
        | {"measured": measured, "limit": limit}
        for run in runs
        for p in run.ps
        for level, measured, limit in zip(
            LEVELS,
            np.quantile(results[run][p].true, LEVELS),
            np.quantile(limits[p], LEVELS),
            strict=True,
        )
    ]


def _distances(runs: list[Run], results: Results, limits: Limits) -> Rows:
    rows = []
    for run in runs:
        for p, estimates in results[run].items():
            test = stats.ks_2samp(estimates.true, limits[p], method="asymp")
            noise = stats.kstwobign.ppf(0.95) * np.sqrt(
                1 / len(estimates.true) + 1 / len(limits[p])
            )
            found = {"distance": test.statistic, "p_value": test.pvalue, "noise_95": noise}
            rows.append(_place(run, p, results) | found)
    return rows


def _ratios(by_t: list[Run], by_p: list[Run], results: Results) -> Rows:
    cases = [("t", run, p) for run in by_t for p in run.ps[1:]]
    cases += [*(("p", run, run.ps[1]) for run in by_p), ("p", by_t[-1], 1.0)]
    rows = []
    for sweep, run, p in cases:
        place = _place(run, p, results)
        ratio, error = variance_ratio_and_error(results[run][p].true, results[run][0].true)
        top, bottom = theory.limit_moments(place["t"], [p, 0]).variance
        rows.append(
            {"sweep": sweep, **place, "ratio": ratio, "error": error, "limit": top / bottom}
        )
    return rows


def _centrings(runs: list[Run], results: Results) -> Rows:
    rows = []
    for run in runs:
        for p in run.ps:
            place = _place(run, p, results)
            for centring in ("true", "estimated"):
                limit = theory.limit_moments(place["t"], p, centring=centring)
                known = {"limit_mean": limit.mean, "limit_variance": limit.variance}
                found = _summary(getattr(results[run][p], centring))
                rows.append({"centring": centring, **place, **found, **known})
    return rows


def _long_runs(runs: list[Run], results: Results) -> Rows:
    """t Var V / σ⁴, which tends to ε r η² / σ⁴. By symmetry, both centrings have the same η²."""
    rows = []
    for run in runs:
        for p in run.ps:
            place = _place(run, p, results)
            scaled, error = place["t"] * np.array(variance_and_error(results[run][p].true))
            rows.append({"kind": "measured", **place, "measured": scaled, "error": error})
    return rows
