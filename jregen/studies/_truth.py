"""The mean and σ² that estimates are judged by: given, known to the model, or from a long run."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jregen._validation import require
from jregen._variables import find_columns
from jregen._warnings import ReliabilityWarning, silencing, warn
from jregen.methods import Auto, Derandomized
from jregen.models import Thinned
from jregen.studies._experiment import Experiment, by_quantity
from jregen.studies._measurements import reprs_of
from jregen.studies._replications import mean_and_error
from jregen.weights._live import FittedChain

_CHAINS, _FEWEST_STEPS = 64, 2**15

ByQuantity = Float[np.ndarray, " quantity"]
Measures = dict[str, tuple[float, float]]


class Truth(NamedTuple):
    """An error is 0 for an exact value."""

    mean: float
    tavc: float
    mean_error: float = 0.0
    tavc_error: float = 0.0

    def carry(self, measure: Callable[[float, float], Measures]) -> Measures:
        """`measure(mean, tavc)`, with each error widened by what those of the truth can change."""
        found = measure(self.mean, self.tavc)
        for by_mean, by_tavc in ((self.mean_error, 0), (0, self.tavc_error)):
            if by_mean or by_tavc:
                ends = [measure(self.mean + x * by_mean, self.tavc + x * by_tavc) for x in (-1, 1)]
                found = {
                    name: (value, math.hypot(error, *((x[name][0] - value) / 2**0.5 for x in ends)))
                    for name, (value, error) in found.items()
                }
        return found


class Known(NamedTuple):
    """What is known of each quantity before any run. The rest is NaN."""

    mean: ByQuantity
    tavc: ByQuantity


def known(experiment: Experiment, mean: Any, tavc: Any) -> Known:
    """The caller's values, checked, and in place of a missing one the model's."""
    given = Known(_by_quantity("mean", mean, experiment), _by_quantity("tavc", tavc, experiment))
    if np.isnan(given).any() and (own := _models_own(experiment)):
        given = Known(*np.where(np.isnan(given), own, given))
    for tavc in given.tavc:
        require(
            not tavc <= 0,
            f"tavc must be above 0, since the results are divided by it, but is {tavc}.",
        )
    return given


def find_truths(experiment: Experiment, given: Known, steps: int, replications: int) -> list[Truth]:
    """Fill in what is missing from a run with as many draws as the study's longest, or more."""
    truths = [Truth(float(mean), float(tavc)) for mean, tavc in zip(*given, strict=True)]
    missing = np.flatnonzero(np.isnan(given).any(0))
    if not missing.size:
        return truths
    lag = experiment.model.traits().lag
    steps = max(_FEWEST_STEPS, 4 * steps, steps * replications // _CHAINS)
    length = {"steps": steps, "chains": _CHAINS, "burn_in": experiment.burn_in + steps // 16}
    method = Auto() if lag == 1 else Derandomized(lag=lag)
    runs = experiment.simulate(f"reference-steps{steps}", method, **length)
    with silencing(ReliabilityWarning):
        pooled = runs.pool()
    if not np.ravel(pooled.reliable)[missing].all():
        whose = experiment.subject and f" of {experiment.subject}"
        warn(f"The reference run{whose} may not give the true mean and σ². {pooled.message()}")
    for index in missing:
        mean, tavc, mcse = (
            float(np.ravel(x)[index]) for x in (pooled.mean, pooled.tavc, pooled.mcse)
        )
        own = Truth(mean, tavc, mcse, mean_and_error(by_quantity(runs.tavc)[index])[1])
        observable = repr(experiment.quantities[index]) if len(truths) > 1 else "the observable"
        require(
            np.isfinite(own).all() and own.tavc > own.tavc_error,
            f"A reference run of {_CHAINS * steps:,} draws cannot tell σ² from 0 or from infinity. "
            f"Check that {observable} varies, or give mean and tavc.",
        )
        if not math.isnan(truths[index].mean):
            own = own._replace(mean=truths[index].mean, mean_error=0.0)
        if not math.isnan(truths[index].tavc):
            own = own._replace(tavc=truths[index].tavc, tavc_error=0.0)
        truths[index] = own
    return truths


def _models_own(experiment: Experiment) -> Known | None:
    """A `mean` with no `tavc` beside it may be a parameter, and not the observable's mean."""
    if experiment.observe is not None:
        return None
    model: Any = experiment.model
    while isinstance(model, Thinned | FittedChain):
        model = model.chain
    try:
        own = model.mean, model.tavc
        if {np.size(x) for x in own} != {len(experiment.quantities)}:
            return None  # One number need not hold for each of several quantities.
        return Known(*(_numbers("The model's own", x, np.size(x)) for x in own))
    except (AttributeError, ValueError):
        return None


def _by_quantity(name: str, given: Any, experiment: Experiment) -> ByQuantity:
    """From one number for all, a number for each, or a dictionary of some by their names."""
    count = len(experiment.quantities)
    if not isinstance(given, Mapping):
        return _numbers(name, given, count)
    found = np.full(count, np.nan)
    for quantity, value in given.items():
        try:
            columns = find_columns(experiment.variables, str(quantity))[0].ravel()
        except KeyError:
            raise ValueError(
                f"{name} has the key {quantity!r}, which is none of the quantities: "
                f"{reprs_of(experiment.quantities)}."
            ) from None
        found[columns] = _numbers(f"{name}[{quantity!r}]", value, columns.size)
    return found


def _numbers(name: str, value: Any, count: int) -> ByQuantity:
    if value is None:
        return np.full(count, np.nan)
    array = np.asarray(value)
    several = f" or {count} of them" if count > 1 else ""
    require(
        array.size in (1, count) and array.dtype.kind in "iuf" and np.isfinite(array).all(),
        f"{name} must be one finite number{several}, but is {value!r}.",
    )
    return np.broadcast_to(array.ravel(), count).astype(np.float64)
