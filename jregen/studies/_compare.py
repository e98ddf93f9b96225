"""A race between estimators of σ² on the same paths."""

import os
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from jregen._chain import AbstractChain
from jregen._validation import whole_number
from jregen.drivers._description import Observe
from jregen.drivers._simulation import progress_bar, step_count
from jregen.drivers._suiting import suited
from jregen.results._estimate import Estimate
from jregen.studies._entrants import Entrants, estimators, require_tavc, sorted_out
from jregen.studies._experiment import Experiment, grid
from jregen.studies._functions import Answers, Functions, warn_of_failures
from jregen.studies._replications import (
    mean_and_error,
    root_mean_square,
    variance_and_error,
    variance_ratio_and_error,
    with_errors,
)
from jregen.studies._study import Study, from_rows
from jregen.studies._truth import Measures, Truth, find_truth, known

_INTERVAL, _NORMAL_95 = "mean ± 1.96 sqrt(V / time)", 1.96
_BATCH = 4096
"""Replications that share a key, and whose running sums are held at once."""


class Outcomes(NamedTuple):
    """All that is kept of one method at one length."""

    tavc: Float[np.ndarray, " replications"]
    mean: Float[np.ndarray, " replications"]
    time: Float[np.ndarray, " replications"]
    low: Float[np.ndarray, " replications"]  # of its own interval; a function has none
    high: Float[np.ndarray, " replications"]
    flagged: Bool[np.ndarray, " replications"]
    spectral: Bool[np.ndarray, " replications"]
    rate: Float[np.ndarray, " replications"]


def compare(
    model: AbstractChain,
    methods: Entrants,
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
            A function gets the weights of atom 0, or `None` if the model has none. One that names
            `atoms` gets those, and every atom's weights. One that names `durations` gets those,
            as it must in continuous time, where σ² is per unit of time.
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
        A row for each `steps` and `method`, with the `bias`, `rmse` and `variance` of V/σ², and for
        each label `ratio[label]` and `ratio_error[label]`, this method's variance over that one's.
        `coverage` is that of one 95% interval for all, mean ± 1.96 sqrt(V / time), and
        `own_coverage` that of a method's own `interval()`, which allows for skew and for few
        cycles. `flagged` is the share of runs that are not reliable, `spectral` the share that used
        `Spectral`, and `rate` the regenerations per draw. An estimate of NaN counts as 0.
    """
    whole = grid("steps", steps, "a whole number of at least 2", lambda x: x >= 2 and x % 1 == 0)
    lengths = [step_count("steps", n, least=2) for n in whole]
    count = whole_number("replications", replications, least=2)
    ours, plain = sorted_out(methods)
    saving = checkpoint, checkpoint_seconds, trust_checkpoint
    experiment = Experiment(model, observe, key, burn_in, *saving)
    weighted = experiment.draw.weights is not None
    suited(tuple(ours.values()), model.traits(), model._weighting(), weighted=weighted)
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
                for n, answers in functions.run(model, own_key, chains, file, advance).items():
                    for label in plain:
                        parts[n, label].append(_of_function(answers, label))
        truth = find_truth(experiment, mean, tavc, max(lengths), count)

    joined = {x: Outcomes(*map(np.concatenate, zip(*y, strict=True))) for x, y in parts.items()}
    for label in plain:
        warn_of_failures(label, [joined[n, label].tavc for n in lengths])
    rows = [
        {"method": label, "steps": n, **_scores(own, {x: joined[n, x] for x in methods}, truth)}
        for (n, label), own in joined.items()
    ]
    sizes = {"methods": list(methods), "steps": lengths, "replications": count}
    settings = {"study": "compare", "model": type(model).__name__, **sizes}
    settings |= {"estimators": estimators(methods), "interval": _INTERVAL}
    return from_rows(rows, settings | truth._asdict() | experiment.settings())


def _of_method(result: Estimate) -> Outcomes:
    require_tavc(result)
    numbers = result.tavc, result.mean, result.time, *result.interval(), result.rate
    tavc, mean, time, low, high, rate = (np.ravel(x).astype(np.float64) for x in numbers)
    spectral = np.ravel(result.method) == "spectral"
    return Outcomes(tavc, mean, time, low, high, ~np.ravel(result.reliable), spectral, rate)


def _of_function(answers: Answers, label: str) -> Outcomes:
    tavc, unknown = answers.tavc[label], np.full_like(answers.mean, np.nan)
    return Outcomes(
        tavc=tavc,
        mean=answers.mean,
        time=answers.time,
        low=unknown,
        high=unknown,
        flagged=~np.isfinite(tavc) | (tavc < 0),
        spectral=np.zeros(len(tavc), bool),
        rate=unknown,
    )


def _scores(own: Outcomes, rivals: dict[str, Outcomes], truth: Truth) -> dict[str, float]:
    def estimates(outcomes: Outcomes) -> Float[np.ndarray, " replications"]:
        return np.where(np.isnan(outcomes.tavc), 0, outcomes.tavc)

    def measure(mean: float, tavc: float) -> Measures:
        relative = estimates(own) / tavc - 1
        reach = _NORMAL_95 * np.sqrt(np.maximum(estimates(own), 0) / own.time)
        return {
            "bias": mean_and_error(relative),
            "rmse": root_mean_square(relative),
            "coverage": mean_and_error(abs(own.mean - mean) <= reach),
            "variance": variance_and_error(relative),
        }

    def measure_own_interval(mean: float, tavc: float) -> Measures:
        if np.isnan(own.low).all():
            return {"own_coverage": (np.nan, np.nan)}
        return {"own_coverage": mean_and_error((own.low <= mean) & (mean <= own.high))}

    with np.errstate(invalid="ignore"):  # An infinite estimate has no variance.
        row = with_errors(**truth.carry(measure))
        row |= {name: getattr(own, name).mean() for name in ("flagged", "spectral", "rate")}
        for label, rival in rivals.items():
            ratio = variance_ratio_and_error(estimates(own), estimates(rival))
            row[f"ratio[{label}]"], row[f"ratio_error[{label}]"] = ratio
    return row | with_errors(**truth.carry(measure_own_interval))
