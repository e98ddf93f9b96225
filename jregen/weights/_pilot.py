"""From the states of a pilot run, or of stored paths, to tested factors and their weights."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jregen._chain import Weighting
from jregen._validation import is_key, require, truth_value, whole_number
from jregen._warnings import warn
from jregen.checkpoint._digests import hash_arrays
from jregen.weights._checking import check_density
from jregen.weights._density import NAN_DENSITY, Density
from jregen.weights._factors import Factors
from jregen.weights._fitting import fit_factors
from jregen.weights._states import StoredStates

MOST_CELLS = 256
LEAST_RATE = 0.05
"""Below this, `Spectral` had half the error or less on autoregressions in several dimensions."""


class FitRequest(NamedTuple):
    """The arguments that every fit takes, once they are known to be sound."""

    density: Density
    cells: int
    check: bool

    @staticmethod
    def of(log_density: Any, cells: Any, check: Any) -> "FitRequest":
        count = whole_number("cells", cells, least=1)
        require(count <= MOST_CELLS, f"cells must be at most {MOST_CELLS}, but is {cells}.")
        return FitRequest(Density(log_density), count, truth_value("check", check))


class Fitted(NamedTuple):
    """A fit, with what it makes of the move into each state. No move leads into a first one."""

    factors: Factors
    weighting: Weighting
    rate: float
    weights: Float[Any, "chain time"]
    atoms: Int[Any, "chain time"]


def fitted(
    request: FitRequest, stored: StoredStates, observed: Float[np.ndarray, "state column"]
) -> Fitted:
    """Check the density, fit its factors, and weigh every move."""
    for leaf in (x for x in jax.tree.leaves(stored.states) if not is_key(x)):
        require(not np.isnan(leaf).any(), "A state of the chain is NaN, so nothing can be fitted.")
    density = Density(request.density.function, stored.digest_of(request.density, arguments=2))
    if request.check:
        check_density(density, stored, observed)
    factors = fit_factors(density, stored, request.cells)

    places = stored.places
    found = stored.map(factors.weigh, np.maximum(places - 1, places[:, :1]).ravel(), places.ravel())
    weights, atoms = (x.reshape(places.shape) for x in found)
    weights[:, 0] = 0
    require(not np.isnan(weights).any(), NAN_DENSITY)
    rate = float(weights[:, 1:].mean(dtype=np.float64))
    if rate < LEAST_RATE:
        warn(
            f"The fitted weights hardly regenerate: their rate is {rate:.2g} a step. That happens "
            "in many dimensions, or if a step moves only a part of the state or a very short way. "
            "Use the method jregen.Auto(), which turns to Spectral when regenerations are too few."
        )
    digest = hash_arrays("", jax.tree.leaves(factors.cells))
    return Fitted(factors, Weighting(every_atom=True, fit=digest), rate, weights, atoms)
