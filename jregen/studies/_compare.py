"""A race between estimators of σ² on the same paths."""

import collections
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray, Shaped

from jregen._validation import whole_number
from jregen.drivers._description import Observe
from jregen.drivers._simulation import progress_bar, step_count
from jregen.drivers._suiting import suited
from jregen.methods._method import AbstractMethod
from jregen.results._estimate import Estimate
from jregen.studies._entrants import Entrants, estimators, require_tavc, sorted_out
from jregen.studies._experiment import Experiment, by_quantity, grid
from jregen.studies._functions import Answers, Functions
from jregen.studies._replications import (
    mean_and_error,
    root_mean_square,
    variance_and_error,
    variance_ratio_and_error,
    with_errors,
)
from jregen.studies._study import Study, from_rows
from jregen.studies._sweep import Given, Models, Sweep, naming
from jregen.studies._truth import Measures, Truth, find_truths, known

_INTERVAL, _NORMAL_95 = "mean ± 1.96 sqrt(V / time)", 1.96
_BATCH = 4096
"""Replications that share a key, and whose running sums are held at once."""

Numbers = Shaped[np.ndarray, "*quantity replications"]


class Outcomes(NamedTuple):
    """All that is kept of one method at one length."""

    tavc: Numbers
    mean: Numbers
    time: Numbers
    low: Numbers  # of its own interval; a function has none
    high: Numbers
    flagged: Numbers  # 1 or 0
    spectral: Numbers  # 1 or 0
    rate: Numbers

    def of_quantity(self, index: int) -> "Outcomes":
        return Outcomes(*(numbers[index] for numbers in self))


def compare(
    model: Models,
    methods: Entrants,
    *,
    key: PRNGKeyArray,
    steps: int | Sequence[int],
    replications: int,
    mean: Given = None,
    tavc: Given = None,
    burn_in: int = 256,
    observe: Observe = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    trust_checkpoint: bool = False,
    model_label: str | None = None,
) -> Study:
    """Compare estimators of σ² on the same paths, at one or more run lengths.

    It uses every device and process, and keeps only a few numbers of each path. The first 4,096 are
    those of `simulate` with the same key, for each model, and a shorter run is the start of a
    longer one.

    Args:
        model: The chain, or a dictionary of chains by a number or a name. Each number that the
            observable gives is a quantity, and all are estimated from the same paths.
        methods: A dictionary of jregen's methods, or of JAX functions `(values, weights) -> σ²` of
            one path. A function is called for each quantity. It gets the weights of atom 0, or
            `None` if the model has none. If it has an argument named `atoms`, it gets those and
            every atom's weights. In continuous time it must have one named `durations`, and give σ²
            per unit of time.
        key: The source of all randomness.
        steps: The lengths of the paths.
        replications: The number of independent paths.
        mean: The true mean: one number for all, or a dictionary by model and within that by
            quantity. With a single chain, a dictionary is by quantity. The default is the model's
            own, if it has both `mean` and `tavc` and `observe` is not given. Otherwise a long
            reference run measures it, and its error is added to the table's.
        tavc: The true σ², likewise.
        burn_in: Steps to take and discard first.
        observe: Replaces the model's observable.
        progress: Show a progress bar.
        checkpoint: A folder to save the runs in. The same call resumes from it.
        checkpoint_seconds: The time between saves.
        trust_checkpoint: As in `simulate`.
        model_label: What the keys of `model` are, such as "load". It heads their column and axis.

    Returns:
        A row for each `steps` and `method`, with the `bias`, `rmse` and `variance` of V/σ².
        `ratio[label]` is the row's variance divided by that of the method with this label, and
        `ratio_error[label]` is its standard error. `coverage` is that of one 95% interval for all,
        mean ± 1.96 sqrt(V / time), and `own_coverage` that of a method's own `interval()`, which
        allows for skew and for few cycles. `flagged` is the share of runs that are not reliable,
        `spectral` the share that used `Spectral`, and `rate` the regenerations per draw. An
        estimate of NaN counts as 0.

        A dictionary of chains adds a `model` column, and several quantities a `quantity` column.
        With either, each row has its `true_mean` and `true_tavc`. Otherwise the settings hold them,
        as `mean` and `tavc`.
    """
    whole = grid("steps", steps, "a whole number of at least 2", lambda x: x >= 2 and x % 1 == 0)
    lengths = [step_count("steps", n, least=2) for n in whole]
    count = whole_number("replications", replications, least=2)
    ours, plain = sorted_out(methods)
    saving = checkpoint, checkpoint_seconds, trust_checkpoint
    sweep = Sweep(model, model_label, observe, key, burn_in, *saving)
    means, tavcs = sweep.by_model("mean", mean), sweep.by_model("tavc", tavc)
    functions = Functions(plain)
    races, given = {}, {}
    for label, experiment in sweep.experiments.items():
        with naming(experiment.subject):
            races[label] = _Race(experiment, ours, functions, lengths, count)
            given[label] = known(experiment, means[label], tavcs[label])

    rows = []
    draws_of_a_path = sum(lengths) * bool(ours) + max(lengths) * bool(plain)
    work, done = len(races) * count * draws_of_a_path, 0
    with progress_bar(progress, "Comparing") as show:

        def advance(draws: int) -> None:
            nonlocal done
            show((done := done + draws) / work)

        for label, race in races.items():
            with naming(race.experiment.subject):
                outcomes = race.run(advance)
                truths = find_truths(race.experiment, given[label], max(lengths), count)
            for (quantity, truth), n in itertools.product(enumerate(truths), lengths):
                rivals = {name: outcomes[n, name].of_quantity(quantity) for name in methods}
                for name, own in rivals.items():
                    row = {"method": name, "steps": n, **_scores(own, rivals, truth)}
                    rows.append(sweep.labelled(row, label, quantity, truth))
    functions.warn_of_failures()

    sizes = {"methods": list(methods), "steps": lengths, "replications": count}
    settings = {"study": "compare", "model": sweep.classes, **sizes}
    settings |= {"estimators": estimators(methods), "interval": _INTERVAL}
    return from_rows(rows, settings | sweep.settings(truth))


class _Race:
    """The runs of one model. Making it refuses a method that cannot run on that model."""

    def __init__(
        self,
        experiment: Experiment,
        ours: dict[str, AbstractMethod],
        functions: Functions,
        lengths: list[int],
        replications: int,
    ) -> None:
        model, weighted = experiment.model, experiment.draw.weights is not None
        suited(tuple(ours.values()), model.traits(), model._weighting(), weighted=weighted)
        self._plan = functions.checked(experiment, lengths)
        self.experiment, self._ours, self._functions = experiment, ours, functions
        self._replications = replications

    def run(self, advance: Callable[[int], None]) -> dict[tuple[int, str], Outcomes]:
        """By length and method. `advance` is told of the draws done."""
        parts = collections.defaultdict(list)
        for batch, first in enumerate(range(0, self._replications, _BATCH)):
            chains = min(_BATCH, self._replications - first)
            for place, outcomes in self._batch(batch, chains, advance):
                parts[place].append(outcomes)
        return {place: jax.tree.map(lambda *x: np.hstack(x), *own) for place, own in parts.items()}

    def _batch(
        self, batch: int, chains: int, advance: Callable[[int], None]
    ) -> Iterator[tuple[tuple[int, str], Outcomes]]:
        experiment, methods = self.experiment, list(self._ours.values())
        key = jax.random.fold_in(experiment.key, batch) if batch else experiment.key
        for n in self._plan.lengths if methods else ():
            name = f"compare-steps{n}-batch{batch}"
            results = experiment.simulate(name, methods, key=key, steps=n, chains=chains)
            for label, result in zip(self._ours, results, strict=True):
                yield (n, label), _of_method(result)
            advance(n * chains)
        file = experiment.file(f"compare-functions-batch{batch}")
        by_length = self._functions.run(
            experiment, self._plan, experiment.model, key, chains, file, advance
        )
        for n, answers in by_length.items():
            for label in answers.tavc:
                yield (n, label), _of_function(answers, label)


def _of_method(result: Estimate) -> Outcomes:
    require_tavc(result)
    tavc, (low, high) = by_quantity(result.tavc), result.interval()
    return Outcomes(
        tavc=tavc,
        mean=by_quantity(result.mean),
        time=np.broadcast_to(by_quantity(result.time), tavc.shape),
        low=by_quantity(low),
        high=by_quantity(high),
        flagged=by_quantity(~result.reliable),
        spectral=by_quantity(result.method == "spectral"),
        rate=np.broadcast_to(by_quantity(result.rate), tavc.shape),
    )


def _of_function(answers: Answers, label: str) -> Outcomes:
    tavc, unknown = answers.tavc[label], np.full_like(answers.mean, np.nan)
    return Outcomes(
        tavc=tavc,
        mean=answers.mean,
        time=answers.time,
        low=unknown,
        high=unknown,
        flagged=~np.isfinite(tavc) | (tavc < 0),
        spectral=np.zeros_like(tavc),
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
