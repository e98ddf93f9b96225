"""The scores of a thinned run's estimates, beside those of their Brownian limits."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.stats
from jaxtyping import Float

from jregen import theory
from jregen.methods import Derandomized, Rerandomized, Standard
from jregen.studies._entrants import Entrants
from jregen.studies._experiment import Experiment
from jregen.studies._replications import (
    mean_and_error,
    variance_and_error,
    variance_ratio_and_error,
    with_errors,
)
from jregen.studies._splitting_figures import LEVELS
from jregen.studies._truth import Measures, Truth
from jregen.theory._variants import Centring

Replications = Float[np.ndarray, " replications"]


class Estimates(NamedTuple):
    """One entrant's V on each path."""

    own: Replications  # centred at the path's own mean
    centred: Callable[[float], Replications]  # as the study centres it, given the true mean


Found = dict[str, Estimates]  # by entrant
Row = dict[str, Any]


class Limits:
    """The limit laws of a study's entrants, which are the same for every model and quantity."""

    def __init__(
        self, experiment: Experiment, entrants: Entrants, centring: Centring, samples: int
    ) -> None:
        self.p_of = {label: _p_of(method) for label, method in entrants.items()}
        self.centring, self._samples = centring, samples

        @functools.cache
        def law(t: float, p: float) -> Float[np.ndarray, " samples"] | None:
            if np.isnan(p):
                return None
            key = experiment.named_key(f"limit-p{p}")
            return np.asarray(
                theory.sample_limit(t, p, key=key, samples=samples, centring=centring)
            )

        self._law = law

    def rows(self, run: Row, found: Found, truth: Truth) -> list[Row]:
        """One for each entrant. `run` has the columns that they share, with `t` among them."""
        t, first, rows = run["t"], next(iter(self.p_of)), []
        for label, p in self.p_of.items():
            row = {"method": label, "p": p, **run, **_moments(found[label], found[first], truth)}
            row["limit"] = self._variance(t, p)
            row["limit_ratio"] = row["limit"] / self._variance(t, self.p_of[first])
            if self._samples:
                row |= _law(found[label], self._law(t, p), truth)
            rows.append(row)
        return rows

    def _variance(self, t: float, p: float) -> float:
        if np.isnan(p):
            return np.nan
        return float(theory.limit_moments(t, p, centring=self.centring).variance)


def _p_of(method: Any) -> float:
    """NaN for an estimator that the limit laws do not cover."""
    if getattr(method, "atom", None) != 0:  # Another atom has another rate, and so another t.
        return np.nan
    if type(method) is Rerandomized:
        return float(method.p)
    return {Derandomized: 0.0, Standard: 1.0}.get(type(method), np.nan)


def _moments(estimates: Estimates, baseline: Estimates, truth: Truth) -> dict[str, float]:
    def measure(mean: float, tavc: float) -> Measures:
        centred, own = estimates.centred(mean) / tavc, estimates.own / tavc
        return {
            "mean": mean_and_error(centred),
            "variance": variance_and_error(centred),
            "ratio": variance_ratio_and_error(centred, baseline.centred(mean) / tavc),
            "own_mean": mean_and_error(own),
            "own_variance": variance_and_error(own),
        }

    with np.errstate(invalid="ignore"):  # An infinite estimate has no variance.
        return with_errors(**truth.carry(measure))


def _law(
    estimates: Estimates, limit: Float[np.ndarray, " samples"] | None, truth: Truth
) -> dict[str, float]:
    shares = estimates.centred(truth.mean) / truth.tavc
    if limit is None:
        row = dict.fromkeys(("distance", "p_value", "noise_95"), np.nan)
        return (
            row | _quantiles("quantile", shares) | _quantiles("limit_quantile", np.array([np.nan]))
        )

    def test(mean: float, tavc: float) -> Any:
        return scipy.stats.ks_2samp(estimates.centred(mean) / tavc, limit, method="asymp")

    distance, error = truth.carry(lambda *x: {"distance": (test(*x).statistic, 0.0)})["distance"]
    noise = scipy.stats.kstwobign.ppf(0.95) * np.sqrt(1 / len(shares) + 1 / len(limit))
    row = {"distance": distance, "p_value": test(truth.mean, truth.tavc).pvalue}
    row["noise_95"] = np.hypot(noise, 1.96 * error)
    return row | _quantiles("quantile", shares) | _quantiles("limit_quantile", limit)


def _quantiles(name: str, draws: Float[np.ndarray, " n"]) -> dict[str, float]:
    return dict(zip((f"{name}[{x}]" for x in LEVELS), np.quantile(draws, LEVELS), strict=True))
