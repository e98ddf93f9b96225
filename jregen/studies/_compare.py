"""A race between estimators of σ² on the same paths."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from jregen._chain import AbstractChain
from jregen._checks import require, whole_number
from jregen.drivers._description import Observe
from jregen.drivers._simulation import progress_bar, step_count
from jregen.drivers._stepping import suited
from jregen.methods._method import AbstractMethod
from jregen.results._estimate import Estimate
from jregen.studies._experiment import Experiment, grid
from jregen.studies._functions import Functions
from jregen.studies._replications import (
    mean_and_error,
    root_mean_square,
    variance_and_error,
    variance_ratio_and_error,
    with_errors,
)
from jregen.studies._study import Study, from_rows
from jregen.studies._truth import Measures, Truth, find_truth, known

_BATCH = 4096
"""Replications that share a key, and whose running sums are held at once."""


class Outcomes(NamedTuple):
    """All that is kept of one method at one length."""

    tavc: Float[np.ndarray, " replications"]
    low: Float[np.ndarray, " replications"]
    high: Float[np.ndarray, " replications"]
    flagged: Bool[np.ndarray, " replications"]
    spectral: Bool[np.ndarray, " replications"]
    rate: Float[np.ndarray, " replications"]


def compare(
    model: AbstractChain,
    methods: Mapping[str, AbstractMethod | Callable[[Any, Any], Any]],
    *,
    key: PRNGKeyArray,
    steps: int | Sequence[int],
    replications: int,
    mean: float | None = None,
    tavc: float | None = None,
    burn_in: int = 256,
    observe: Observe = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    trust_checkpoint: bool = False,
) -> Study:
    """Race estimators of σ² on the same paths, over run lengths, on every device and process.

    Paths are made in groups, and only a few numbers are kept of each. The first 4,096 are those of
    `simulate` with the same key, and a shorter run is the start of a longer one.

    Args:
        model: The chain. Its observable must be one number.
        methods: By label, methods of jregen or JAX functions `(values, weights) -> σ²` of one path.
            A function gets the weights of atom 0, or `None` if the model has none, and its interval
            is the path's mean ± 1.96 sqrt(σ² / steps).
        key: The source of all randomness.
        steps: The lengths of the paths.
        replications: The number of independent paths.
        mean: The true mean. By default it is the model's own, if the model has both `mean` and
            `tavc`, or else that of a long reference run, whose error is carried into the table's.
        tavc: The true σ², likewise.
        burn_in: Steps to take and discard first.
        observe: Replaces the model's observable.
        progress: Show a progress bar.
        checkpoint: A folder to save the runs in. The same call resumes from it.
        checkpoint_seconds: The time between saves.
        trust_checkpoint: As in `simulate`.

    Returns:
        A row for each `steps` and `method`, with the `bias`, `rmse` and `variance` of V/σ², the
        `coverage` of the 95% interval, and for each label `ratio[label]` and `ratio_error[label]`,
        this method's variance over that one's. `flagged` is the share of runs that are not
        reliable, `spectral` the share that used `Spectral`, and `rate` the regenerations per draw.
        An estimate of NaN counts as 0.
    """
    whole = grid("steps", steps, "a whole number of at least 2", lambda x: x >= 2 and x % 1 == 0)
    lengths = [step_count("steps", n, least=2) for n in whole]
    count = whole_number("replications", replications, least=2)
    ours, plain = _sorted_out(methods)
    saving = checkpoint, checkpoint_seconds, trust_checkpoint
    experiment = Experiment(model, observe, key, burn_in, *saving)
    suited(tuple(ours.values()), model.traits(), weighted=experiment.draw.weights is not None)
    functions = Functions(experiment, plain, lengths) if plain else None
    mean, tavc = known(experiment, mean, tavc)

    parts: dict[tuple[int, str], list[Outcomes]] = {(n, x): [] for n in lengths for x in methods}
    work, done = count * (sum(lengths) * bool(ours) + max(lengths) * bool(plain)), 0
    with progress_bar(progress, "Comparing") as show:

        def advance(draws: int) -> None:
            nonlocal done
            show((done := done + draws) / work)

        for batch, first in enumerate(range(0, count, _BATCH)):
            own_key = jax.random.fold_in(key, batch) if batch else key
            chains = min(_BATCH, count - first)
            for n in lengths if ours else ():
                name, length = f"compare-steps{n}-batch{batch}", {"steps": n, "chains": chains}
                results = experiment.simulate(name, list(ours.values()), key=own_key, **length)
                for label, result in zip(ours, results, strict=True):
                    parts[n, label].append(_of_method(result))
                advance(n * chains)
            if functions is not None:
                file = experiment.file(f"compare-functions-batch{batch}")
                found = functions.run(own_key, chains, file, advance).transpose(1, 2, 0)
                for n, (means, *estimates) in zip(lengths, found, strict=True):
                    for label, estimate in zip(plain, estimates, strict=True):
                        parts[n, label].append(_of_function(means, estimate, n))
        truth = find_truth(experiment, mean, tavc, max(lengths), count)

    joined = {x: Outcomes(*map(np.concatenate, zip(*y, strict=True))) for x, y in parts.items()}
    for label in plain:
        if failed := sum(int(np.isnan(joined[n, label].tavc).sum()) for n in lengths):
            message = f"The method {label!r} gave NaN {failed:,} times, which counts as σ² = 0."
            warnings.warn(message, stacklevel=2)
    rows = [
        {"method": label, "steps": n, **_scores(own, {x: joined[n, x] for x in methods}, truth)}
        for (n, label), own in joined.items()
    ]
    sizes = {"methods": list(methods), "steps": lengths, "replications": count}
    settings = {"study": "compare", "model": type(model).__name__, **sizes}
    return from_rows(rows, settings | truth._asdict() | experiment.settings())


def _sorted_out(methods: Any) -> tuple[dict[str, AbstractMethod], dict[str, Callable]]:
    """jregen's own methods, and the plain functions."""
    require(
        isinstance(methods, Mapping) and len(methods) > 0,
        'methods must be a dictionary, such as {"theirs": jregen.Derandomized(), "mine": mine}.',
    )
    for label, method in methods.items():
        require(isinstance(label, str), f"A method's label must be text, but one is {label!r}.")
        require(
            isinstance(method, AbstractMethod)
            or (callable(method) and not isinstance(method, type)),
            f"The method {label!r} must be one such as jregen.Derandomized(), with brackets, or "
            f"a function of (values, weights), but is {method!r}.",
        )
    ours = {label: x for label, x in methods.items() if isinstance(x, AbstractMethod)}
    return ours, {label: x for label, x in methods.items() if label not in ours}


def _of_method(result: Any) -> Outcomes:
    require(isinstance(result, Estimate), "Only methods that estimate σ² can be compared.")
    numbers = result.tavc, *result.interval(), result.rate
    tavc, low, high, rate = (np.ravel(x).astype(np.float64) for x in numbers)
    spectral = np.ravel(result.method) == "spectral"
    return Outcomes(tavc, low, high, ~np.ravel(result.reliable), spectral, rate)


def _of_function(mean: Float[np.ndarray, " r"], tavc: Float[np.ndarray, " r"], n: int) -> Outcomes:
    require(np.isfinite(mean).all(), "The model's values are not all finite. See jregen.sample.")
    reach = 1.96 * np.sqrt(np.fmax(tavc, 0) / n)
    flagged = ~np.isfinite(tavc) | (tavc < 0)
    return Outcomes(
        tavc, mean - reach, mean + reach, flagged, np.zeros_like(flagged), mean * np.nan
    )


def _scores(own: Outcomes, rivals: Mapping[str, Outcomes], truth: Truth) -> dict[str, float]:
    def estimates(outcomes: Outcomes) -> Float[np.ndarray, " replications"]:
        return np.where(np.isnan(outcomes.tavc), 0, outcomes.tavc)

    def measure(mean: float, tavc: float) -> Measures:
        relative = estimates(own) / tavc - 1
        return {
            "bias": mean_and_error(relative),
            "rmse": root_mean_square(relative),
            "coverage": mean_and_error((own.low <= mean) & (mean <= own.high)),
            "variance": variance_and_error(relative),
        }

    with np.errstate(invalid="ignore"):  # An infinite estimate has no variance.
        row = with_errors(**truth.carry(measure))
        row |= {name: getattr(own, name).mean() for name in ("flagged", "spectral", "rate")}
        for label, rival in rivals.items():
            ratio = variance_ratio_and_error(estimates(own), estimates(rival))
            row[f"ratio[{label}]"], row[f"ratio_error[{label}]"] = ratio
    return row
