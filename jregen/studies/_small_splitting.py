"""Section 5 of Henderson and Glynn (1997) on any model."""

import dataclasses
import functools
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from jregen._chain import require_chances
from jregen._validation import require, whole_number
from jregen.drivers._description import Observe
from jregen.drivers._simulation import progress_bar, step_count
from jregen.drivers._suiting import suited
from jregen.methods import Derandomized, Rerandomized, Standard
from jregen.methods._method import AbstractEstimator
from jregen.models import Thinned
from jregen.results._estimate import Estimate
from jregen.studies._entrants import Entrants, estimators, require_tavc, sorted_out
from jregen.studies._experiment import Experiment, by_quantity, grid
from jregen.studies._functions import Functions
from jregen.studies._limits import Estimates, Found, Limits, Replications, Row
from jregen.studies._replications import (
    mean_and_error,
)
from jregen.studies._study import Study, from_rows
from jregen.studies._sweep import Given, Models, Sweep, naming
from jregen.studies._truth import find_truths, known
from jregen.theory._variants import Centring

_PILOT_CHAINS, _PILOT_DRAWS, _RATE_ERROR = 1024, (2**20, 2**24, 2**28), 0.005
_DEFAULT_P, _TRIAL_STEPS = (0, 0.5, 1), 10_000


def small_splitting(
    model: Models,
    *,
    key: PRNGKeyArray,
    epsilon: float | Sequence[float],
    t: float | Sequence[float] = 6,
    p: float | Sequence[float] = _DEFAULT_P,
    replications: int,
    methods: Entrants | None = None,
    mean: Given = None,
    tavc: Given = None,
    rate: Given = None,
    burn_in: int = 256,
    observe: Observe = None,
    name: str | None = None,
    limit_samples: int = 2**15,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    trust_checkpoint: bool = False,
    model_label: str | None = None,
) -> Study:
    """The estimators of σ² as the splitting constant vanishes, beside their Brownian limits.

    The weights are thinned by ε, and each chain runs t/(ε r) steps, where r is the regeneration
    rate of atom 0, so that t regenerations are expected. Arguments not listed are as in `compare`.

    Args:
        epsilon: The thinnings, each in (0, 1].
        t: The expected regenerations. A list measures the gain against t.
        p: The estimators, from 0 (derandomized) to 1 (standard). All see the same paths.
        methods: Methods and functions by label, as in `compare`. They replace the default `p`. If
            you give `p` too, its estimators come after them.
        rate: The rate r, or a dictionary of them by model. By default a pilot run measures it.
        name: The label of a single chain; by default its class. In a dictionary of chains, the keys
            are the labels. The random numbers of a chain's runs depend on its label.
        limit_samples: Draws from each limit law. With 0, quantiles and distances are left out.

    Returns:
        A row for each `t`, `epsilon` and `p`. It describes V/σ², centred at the true mean, by its
        `mean`, `variance` and `quantile[level]`. `ratio` is that variance divided by the one at the
        least p. Their limits are `limit`, `limit_quantile[level]` and `limit_ratio`. `distance` is
        the Kolmogorov–Smirnov distance to the limit law, which chance alone keeps below `noise_95`
        in 95% of studies. `own_mean` and `own_variance` are those of V centred at the path's own
        mean.

        With `methods` the rows have a `method` too, and `ratio` is to the first. A method with no
        `p` has no known limit, so those columns are NaN. A function, `Spectral` and `Auto` cannot
        be told the true mean. If the study has one of them, all its methods and limits are centred
        at the path's own mean, and `settings["centring"]` is "estimated".

        Several models or quantities add the columns that they add in `compare`. With a dictionary
        of chains, `rate` is a column too.
    """
    epsilons = grid("epsilon", epsilon, "above 0 and at most 1", lambda x: 0 < x <= 1)[::-1]
    ts = grid("t", t, "finite and above 0", lambda x: x > 0)
    ps = grid("p", p, "from 0 to 1", lambda x: 0 <= x <= 1)
    chains = whole_number("replications", replications, least=2)
    samples = whole_number("limit_samples", limit_samples)
    saving = checkpoint, checkpoint_seconds, trust_checkpoint
    sweep = Sweep(model, model_label, observe, key, burn_in, *saving)
    require(
        name is None or not sweep.has_labels,
        "A dictionary of models takes its labels from its keys, so omit name.",
    )
    name = sweep.classes if name is None else str(name)
    means, tavcs = sweep.by_model("mean", mean), sweep.by_model("tavc", tavc)
    rates = sweep.by_model("rate", rate)
    listed_ps = ps if methods is None or p is not _DEFAULT_P else []
    functions = Functions({} if methods is None else sorted_out(methods)[1])
    ending = f"p{'_'.join(map(str, ps))}" if methods is None else "methods"
    every, given = {}, {}
    for label, experiment in sweep.experiments.items():
        with naming(experiment.subject):
            _require_rate(rates[label])
            entrants = _entrants(methods, listed_ps, experiment.model.traits().lag)
            prefix = f"{label if sweep.has_labels else name}-"
            every[label] = _Runs(experiment, prefix, f"-{ending}", entrants, functions, chains)
            given[label] = known(experiment, means[label], tavcs[label])
    # The models' entrants differ in their lag alone, so the last model's stand for all.
    limits = Limits(experiment, entrants, every[label].centring, samples)

    rows = []
    with progress_bar(progress, "Small splitting") as show:
        lengths = {}
        for label, runs in every.items():
            with naming(runs.experiment.subject):
                rates[label] = float(rates[label] or runs.rate(with_own_methods=methods is None))
                lengths[label] = {(x, y): _length(x, y, rates[label]) for x in ts for y in epsilons}
        work, done = sum(sum(own.values()) for own in lengths.values()), 0
        for label, runs in every.items():
            with naming(runs.experiment.subject):
                longest = max(lengths[label].values())
                truths = find_truths(runs.experiment, given[label], longest, chains)
                scored: list[list[Row]] = [[] for _ in truths]
                for (own_t, thinning), steps in lengths[label].items():
                    run = {"epsilon": thinning, "steps": steps, "t": own_t, "replications": chains}
                    for quantity, found in enumerate(runs.estimates(thinning, steps)):
                        scored[quantity] += limits.rows(run, found, truths[quantity])
                    show((done := done + steps) / work)
            own_rate = {"rate": rates[label]} if sweep.has_labels else {}
            for quantity, truth in enumerate(truths):
                for row in scored[quantity]:
                    if methods is None:
                        del row["method"]
                    row = {"model": name, **row, **own_rate}
                    rows.append(sweep.labelled(row, label, quantity, truth))
    functions.warn_of_failures()

    known_ps = sorted({x for x in limits.p_of.values() if not np.isnan(x)})
    grids = {"epsilon": epsilons, "t": ts, "p": known_ps, "limit_samples": samples}
    grids |= {} if sweep.has_labels else {"rate": rates[label]}
    settings = {"study": "small_splitting", "model": name, **grids, "replications": chains}
    settings["centring"] = limits.centring
    if methods is not None:
        settings |= {"methods": list(entrants), "estimators": estimators(entrants)}
    return from_rows(rows, settings | sweep.settings(truth))


@dataclasses.dataclass
class _Runs:
    """The runs of one model. A run's name gives it its key and its checkpoint."""

    experiment: Experiment
    prefix: str
    suffix: str
    entrants: Entrants
    functions: Functions
    chains: int

    def __post_init__(self) -> None:
        model, draw = self.experiment.model, self.experiment.draw
        require(draw.weights is not None, "This study needs a step that reports a weight.")
        require_chances(model, "small_splitting", "Use studies.compare, with models.Thinned.")
        self.ours, self.plain = sorted_out(self.entrants)
        suited(tuple(self.ours.values()), model.traits(), model._weighting(), weighted=True)
        # The lengths may wait for a pilot, and a faulty function should not.
        self.functions.checked(self.experiment, [_TRIAL_STEPS])

    @property
    def centring(self) -> Centring:
        """The true mean only if every entrant can be told it."""
        told = (isinstance(x, AbstractEstimator) and x._uses_cycles for x in self.ours.values())
        return "true" if all(told) and not self.plain else "estimated"

    def rate(self, with_own_methods: bool) -> float:
        """That of atom 0, with no thinning. With the study's methods it shares their kernel."""
        chains, model = min(self.chains, _PILOT_CHAINS), Thinned(self.experiment.model, 1.0)
        methods = [*self.ours.values()] if with_own_methods else [_method(0, model.traits().lag)]
        for draws in _PILOT_DRAWS:
            steps = draws // chains
            name = f"{self.prefix}rate-steps{steps}{self.suffix}"
            pilot = self.experiment.simulate(name, methods, model=model, steps=steps, chains=chains)
            # Draw 0 has no move into it.
            rate, error = mean_and_error(np.asarray(pilot[0].regenerations) / (steps - 1))
            if error < _RATE_ERROR * rate:
                break
        require(
            error < 0.1 * rate,
            f"The model regenerates too seldom to measure its rate: {rate * draws:.3g} times in "
            f"{draws:,} steps. Check its weights, or give rate.",
        )
        # The last bits differ between devices, and must not change the length of a run.
        return float(f"{rate:.4g}")

    def estimates(self, epsilon: float, steps: int) -> list[Found]:
        """For each quantity every entrant's, all from the same paths."""
        experiment = self.experiment
        name = f"{self.prefix}epsilon{epsilon}-steps{steps}{self.suffix}"
        model, found = Thinned(experiment.model, epsilon), {}
        if self.ours:
            length = {"steps": steps, "chains": self.chains}
            results = experiment.simulate(name, [*self.ours.values()], model=model, **length)
            for label, result in zip(self.ours, results, strict=True):
                found[label] = _of_method(result, self.centring)
        if self.plain:
            plan = self.functions.checked(experiment, [steps])
            key, file = experiment.named_key(name), experiment.file(f"{name}-functions")
            answers = self.functions.run(experiment, plan, model, key, self.chains, file)[steps]
            found |= {label: [*map(_at_own_mean, own)] for label, own in answers.tavc.items()}
        quantities = range(len(experiment.quantities))
        return [{label: own[index] for label, own in found.items()} for index in quantities]


def _require_rate(rate: Any) -> None:
    is_chance = np.ndim(rate) == 0 and np.asarray(rate).dtype.kind in "iuf" and 0 < rate <= 1
    require(rate is None or is_chance, f"rate must be above 0 and at most 1, not {rate}.")


def _entrants(methods: Entrants | None, ps: list[float], lag: int) -> Entrants:
    given, by_p = methods or {}, {f"p = {p!r}": _method(p, lag) for p in ps}
    require(
        not given.keys() & by_p.keys(),
        f"The labels {[*by_p]} are already used for the values of p. Choose others.",
    )
    return {**given, **by_p}


def _method(p: float, lag: int) -> Derandomized | Standard | Rerandomized:
    if p == 0:
        return Derandomized(lag=lag)
    return Standard(lag=lag) if p == 1 else Rerandomized(p, lag=lag)


def _length(t: float, epsilon: float, rate: float) -> int:
    """The steps in which t regenerations are expected."""
    steps = t / max(epsilon * rate, 1e-300)
    require(steps >= 1.5, f"t = {t} at ε = {epsilon} is under two steps. Raise t or lower ε.")
    return step_count(f"The length t/(ε r) at ε = {epsilon}", round(min(steps, 2**62)), least=2)


def _at_own_mean(tavc: Replications) -> Estimates:
    own = np.where(np.isnan(tavc), 0, tavc)
    return Estimates(own, lambda mean: own)


def _of_method(result: Estimate, centring: Centring) -> list[Estimates]:
    """One for each quantity."""
    require_tavc(result)
    estimates = [_at_own_mean(tavc) for tavc in by_quantity(result.tavc)]
    if centring == "estimated":
        return estimates

    def centred(quantity: int, mean: float) -> Replications:
        return by_quantity(result.tavc_at(mean))[quantity]

    return [x._replace(centred=functools.partial(centred, i)) for i, x in enumerate(estimates)]
