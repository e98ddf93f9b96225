"""The mean and σ² that estimates are judged by: given, known to the model, or from a long run."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jregen._validation import require
from jregen.methods import Auto, Derandomized
from jregen.models import Thinned
from jregen.studies._experiment import Experiment
from jregen.studies._replications import mean_and_error
from jregen.weights._live import FittedChain

_CHAINS, _FEWEST_STEPS = 64, 2**15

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


def known(experiment: Experiment, mean: Any, tavc: Any) -> tuple[float | None, float | None]:
    """The caller's values, checked, and in place of a missing one the model's."""
    mean, tavc = _number("mean", mean), _number("tavc", tavc)
    model: Any = experiment.model
    while isinstance(model, Thinned | FittedChain):
        model = model.chain
    if experiment.observe is None and None in (mean, tavc):
        # A `mean` with no `tavc` beside it may be a parameter, and not the observable's mean.
        try:
            own = _number("mean", model.mean), _number("tavc", model.tavc)
            mean, tavc = own[0] if mean is None else mean, own[1] if tavc is None else tavc
        except (AttributeError, ValueError):
            pass
    require(tavc is None or tavc > 0, f"tavc must be above 0, as results are shares of it: {tavc}.")
    return mean, tavc


def find_truth(
    experiment: Experiment, mean: float | None, tavc: float | None, steps: int, replications: int
) -> Truth:
    """Fill in what is missing from a run with as many draws as the study's longest, or more."""
    if mean is not None and tavc is not None:
        return Truth(mean, tavc)
    lag = experiment.model.traits().lag
    steps = max(_FEWEST_STEPS, 4 * steps, steps * replications // _CHAINS)
    length = {"steps": steps, "chains": _CHAINS, "burn_in": experiment.burn_in + steps // 16}
    method = Auto() if lag == 1 else Derandomized(lag=lag)
    runs = experiment.simulate(f"reference-steps{steps}", method, **length)
    pooled = runs.pool()  # This warns if the reference is not to be trusted.
    centre, value, mcse = (float(np.squeeze(x)) for x in (pooled.mean, pooled.tavc, pooled.mcse))
    own = Truth(centre, value, mcse, mean_and_error(np.ravel(runs.tavc))[1])
    require(
        np.isfinite(own).all() and own.tavc > own.tavc_error,
        f"A reference run of {_CHAINS * steps:,} draws cannot tell σ² from 0 or from infinity. "
        "Check that the observable varies, or give mean and tavc.",
    )
    own = own if mean is None else own._replace(mean=mean, mean_error=0.0)
    return own if tavc is None else own._replace(tavc=tavc, tavc_error=0.0)


def _number(name: str, value: Any) -> float | None:
    if value is None:
        return None
    array = np.asarray(value)
    require(
        array.size == 1 and array.dtype.kind in "iuf" and np.isfinite(array).all(),
        f"{name} must be one finite number, but is {value!r}.",
    )
    return float(array.item())
