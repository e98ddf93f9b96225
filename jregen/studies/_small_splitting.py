"""Section 5 of Henderson and Glynn (1997) on any model."""

import functools
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.stats
from jaxtyping import Float, PRNGKeyArray

from jregen import theory
from jregen._chain import AbstractChain
from jregen._checks import require, whole_number
from jregen.drivers._description import Observe
from jregen.drivers._simulation import progress_bar, step_count
from jregen.methods import Derandomized, Rerandomized, Standard
from jregen.models import Thinned
from jregen.results._estimate import Estimate
from jregen.studies._experiment import Experiment, grid
from jregen.studies._replications import (
    mean_and_error,
    variance_and_error,
    variance_ratio_and_error,
    with_errors,
)
from jregen.studies._splitting_figures import LEVELS
from jregen.studies._study import Study, from_rows
from jregen.studies._truth import Measures, Truth, find_truth, known

_PILOT_CHAINS, _PILOT_DRAWS, _RATE_ERROR = 1024, (2**20, 2**24, 2**28), 0.005


def small_splitting(
    model: AbstractChain,
    *,
    key: PRNGKeyArray,
    epsilon: float | Sequence[float],
    t: float | Sequence[float] = 6,
    p: float | Sequence[float] = (0, 0.5, 1),
    replications: int,
    mean: float | None = None,
    tavc: float | None = None,
    rate: float | None = None,
    burn_in: int = 256,
    observe: Observe = None,
    name: str | None = None,
    limit_samples: int = 2**15,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    trust_checkpoint: bool = False,
) -> Study:
    """The estimators of σ² as the splitting constant vanishes, beside their Brownian limits.

    The weights are thinned by ε, and each chain runs t/(ε r) steps, where r is the regeneration
    rate of atom 0, so that t regenerations are expected. Arguments not listed are as in `compare`.

    Args:
        epsilon: The thinnings, each in (0, 1].
        t: The expected regenerations. A list measures the gain against t.
        p: The estimators, from 0 (derandomized) to 1 (standard). All see the same paths.
        rate: The rate r. By default a pilot run measures it.
        name: The model's label; by default its class. It also names the runs, and so their keys.
        limit_samples: Draws from each limit law. With 0, quantiles and distances are left out.

    Returns:
        A row for each `t`, `epsilon` and `p`. Of V/σ² at the true mean it has the `mean`, the
        `variance` beside its `limit`, the `ratio` of that variance to the one at the least p beside
        `limit_ratio`, each `quantile[level]` beside `limit_quantile[level]`, and the
        Kolmogorov–Smirnov `distance` to the limit law, which chance keeps below `noise_95` in 95%
        of studies. `own_mean` and `own_variance` are those of V centred at the path's own mean.
    """
    epsilons = grid("epsilon", epsilon, "above 0 and at most 1", lambda x: 0 < x <= 1)[::-1]
    ts = grid("t", t, "finite and above 0", lambda x: x > 0)
    ps = grid("p", p, "from 0 to 1", lambda x: 0 <= x <= 1)
    chains = whole_number("replications", replications, least=2)
    samples = whole_number("limit_samples", limit_samples)
    require(rate is None or 0 < rate <= 1, f"rate must be above 0 and at most 1, not {rate}.")
    saving = checkpoint, checkpoint_seconds, trust_checkpoint
    experiment = Experiment(model, observe, key, burn_in, *saving)
    require(experiment.draw.weights is not None, "This study needs a step that reports a weight.")
    mean, tavc = known(experiment, mean, tavc)
    methods = [_method(x, model.traits().lag) for x in ps]
    name = type(model).__name__ if name is None else str(name)

    def run(label: str, thinning: float, **length: Any) -> list[Estimate]:
        label = f"{name}-{label}-p{'_'.join(map(str, ps))}"
        return experiment.simulate(label, methods, model=Thinned(model, thinning), **length)

    @functools.cache
    def limit_law(t: float, p: float) -> Float[np.ndarray, " samples"]:
        own = experiment.named_key(f"limit-p{p}")
        return np.asarray(theory.sample_limit(t, p, key=own, samples=samples))

    rows = []
    with progress_bar(progress, "Small splitting") as show:
        rate = float(rate or _measure_rate(run, min(chains, _PILOT_CHAINS)))
        lengths = {(x, y): _length(x, y, rate) for x in ts for y in epsilons}
        truth = find_truth(experiment, mean, tavc, max(lengths.values()), chains)
        done = 0
        for (own_t, thinning), steps in lengths.items():
            results = run(f"epsilon{thinning}-steps{steps}", thinning, steps=steps, chains=chains)
            limits = theory.limit_moments(own_t, ps).variance
            for own_p, result, limit in zip(ps, results, limits, strict=True):
                row = {"model": name, "p": own_p, "epsilon": thinning, "steps": steps, "t": own_t}
                row |= {"replications": chains, **_moments(result, results[0], truth)}
                row |= {"limit": limit, "limit_ratio": limit / limits[0]}
                rows.append(row | (_law(result, limit_law(own_t, own_p), truth) if samples else {}))
            show((done := done + steps) / sum(lengths.values()))
    grids = {"epsilon": epsilons, "t": ts, "p": ps, "limit_samples": samples, "rate": rate}
    settings = {"study": "small_splitting", "model": name, **grids, "replications": chains}
    return from_rows(rows, settings | truth._asdict() | experiment.settings())


def _method(p: float, lag: int) -> Derandomized | Standard | Rerandomized:
    if p == 0:
        return Derandomized(lag=lag)
    return Standard(lag=lag) if p == 1 else Rerandomized(p, lag=lag)


def _measure_rate(run: Any, chains: int) -> float:
    """The pilot has the study's own methods, so that both run in one kernel."""
    for draws in _PILOT_DRAWS:
        steps = draws // chains
        pilot = run(f"rate-steps{steps}", 1.0, steps=steps, chains=chains)[0]
        # Draw 0 has no move into it.
        rate, error = mean_and_error(np.asarray(pilot.regenerations) / (steps - 1))
        if error < _RATE_ERROR * rate:
            break
    require(
        error < 0.1 * rate,
        f"The model regenerates too seldom to measure its rate: {rate * draws:.3g} times in "
        f"{draws:,} steps. Check its weights, or give rate.",
    )
    # The last bits differ between devices, and must not change the length of a run.
    return float(f"{rate:.4g}")


def _length(t: float, epsilon: float, rate: float) -> int:
    """The steps in which t regenerations are expected."""
    steps = t / max(epsilon * rate, 1e-300)
    require(steps >= 1.5, f"t = {t} at ε = {epsilon} is under two steps. Raise t or lower ε.")
    return step_count(f"The length t/(ε r) at ε = {epsilon}", round(min(steps, 2**62)), least=2)


def _shares(result: Estimate, mean: float, tavc: float) -> Float[np.ndarray, " chains"]:
    return np.asarray(result.tavc_at(mean), np.float64).ravel() / tavc


def _moments(result: Estimate, baseline: Estimate, truth: Truth) -> dict[str, float]:
    def measure(mean: float, tavc: float) -> Measures:
        true, own = _shares(result, mean, tavc), np.ravel(result.tavc).astype(np.float64) / tavc
        return {
            "mean": mean_and_error(true),
            "variance": variance_and_error(true),
            "ratio": variance_ratio_and_error(true, _shares(baseline, mean, tavc)),
            "own_mean": mean_and_error(own),
            "own_variance": variance_and_error(own),
        }

    return with_errors(**truth.carry(measure))


def _law(result: Estimate, limit: Float[np.ndarray, " samples"], truth: Truth) -> dict[str, float]:
    def test(mean: float, tavc: float) -> Any:
        return scipy.stats.ks_2samp(_shares(result, mean, tavc), limit, method="asymp")

    shares = _shares(result, truth.mean, truth.tavc)
    distance, error = truth.carry(lambda *x: {"distance": (test(*x).statistic, 0.0)})["distance"]
    noise = scipy.stats.kstwobign.ppf(0.95) * np.sqrt(1 / len(shares) + 1 / len(limit))
    row = {"distance": distance, "p_value": test(truth.mean, truth.tavc).pvalue}
    row["noise_95"] = np.hypot(noise, 1.96 * error)
    for name, draws in (("quantile", shares), ("limit_quantile", limit)):
        row |= zip((f"{name}[{x}]" for x in LEVELS), np.quantile(draws, LEVELS), strict=True)
    return row
