"""Checks of the log density that a derivative is given."""

import enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jregen._xla import namespace
from jregen.checks._precedence import Alarm


class Cause(enum.IntEnum):
    """The likely cause of `WRONG_DENSITY` in one parameter. A later one says more."""

    NONE = 0
    LEFT_OUT = 1
    HOLDING_TIME = 2
    OBSERVABLE = 3
    SCORES = 4

    def explained(self, parameter: str) -> str:
        return _EXPLANATIONS[self].format(f"`{parameter}`" if parameter else "the parameter")


Causes = Int[Array, " parameter"]

_EXPLANATIONS = {
    Cause.NONE: "",
    Cause.LEFT_OUT: (
        "Single steps depend on {} in a way that the density does not show. It may leave out a "
        "factor, so include every random choice that depends on the parameter. Or the set of "
        "possible moves may depend on the parameter, which this method does not allow."
    ),
    Cause.HOLDING_TIME: (
        "The holding times depend on {} in a way that neither the density nor JAX follows. They "
        "may jump, as a geometric time or a mixture does. Include their density, as "
        "log_density(parameters, old, new, duration), and that of every other random choice."
    ),
    Cause.OBSERVABLE: (
        "The observable jumps as {} changes, as an indicator of a threshold does. Move that "
        "dependence into the step and its density, or smooth the observable."
    ),
    Cause.SCORES: (
        "The scores in {} should have mean zero whatever came before, and a variance equal to the "
        "density's mean curvature. Check its normalising constant, its scale, and the order of old "
        "and new. A run too short to meet a rare move fails too."
    ),
}

WRONG_DENSITY_SCORE = 5


def wrong_scores(mean: Array, mean_square: Array, draws: Array) -> Alarm:
    """`WRONG_DENSITY`. A test at 6e-7: the scores, which are uncorrelated, do not have mean 0.

    Nor may their products with the draw before, which find a density that runs backward in time.
    """
    return _is_not_zero(mean, mean_square, draws, mean_square**0.5)


def wrong_information(
    mean: Array, mean_square: Array, squared_scores: Array, draws: Array
) -> Alarm:
    """The same for s² + ∂s/∂θ, which finds a wrong scale.

    A density with no curvature, such as Laplace's, has it all in a kink that JAX cannot see.
    """
    is_curved = abs(mean - squared_scores) > _rounding(squared_scores)
    return is_curved & _is_not_zero(mean, mean_square, draws, squared_scores)


def _is_not_zero(mean: Array, mean_square: Array, draws: Array, size_of_terms: Array) -> Alarm:
    allowed = WRONG_DENSITY_SCORE * (mean_square / draws) ** 0.5
    return abs(mean) > allowed + _rounding(size_of_terms)


def _rounding(size: Array) -> Array:
    return float(np.finfo(size.dtype).eps) ** 0.5 * size


class StepSums(NamedTuple):
    """Sums over states, of a step from each at θ and at θ + Δ with the same noise, for each Δ.

    The columns of h are (f − f₀) d for each value and then d, of that step and of the next.
    """

    gap: Float[Array, "shift step h"]  # the change in h, less what the derivative's terms foretell
    squared_gap: Float[Array, "shift step h"]
    size: Float[Array, "shift step h"]  # of the change
    bend: Float[Array, "shift step h"]  # how far those terms are from linear between the two
    rounding: Float[Array, "shift step h"]
    largest: Float[Array, "shift step h"]  # not a sum: the farthest that h fell from another draw
    observable_gap: Float[Array, "shift value"]  # the gap with the new state held fixed
    undefined: Float[Array, " shift"]  # above 0 if θ + Δ is out of its range


GAP_SHARE = 0.01  # of the size of the changes


def cause_of_gaps(sums: StepSums) -> Int[Array, " shift"]:
    """`WRONG_DENSITY` too. A test at 6e-7: the gaps do not have mean 0.

    A rare jump may not have been met, so the standard error allows for one more of the largest.
    Where the terms bend sharply, their samples may miss a spike, so the bend is allowed too.
    """
    xp = namespace(sums)
    error = xp.sqrt(sums.squared_gap + sums.largest**2)
    allowed = WRONG_DENSITY_SCORE * error + GAP_SHARE * sums.size + abs(sums.bend) + sums.rounding
    fails = (abs(sums.gap) > allowed) & (sums.undefined == 0)[:, None, None]

    of_f, of_d = np.s_[:, 0, :-1], np.s_[:, 0, -1]
    by_observable = fails[of_f] & (2 * abs(sums.observable_gap) > abs(sums.gap[of_f]))
    found = {
        Cause.OBSERVABLE: by_observable.any(-1),
        Cause.HOLDING_TIME: fails[of_d],
        Cause.LEFT_OUT: fails.any((1, 2)),
    }
    return xp.select([*found.values()], [*map(np.int32, found)], np.int32(Cause.NONE))
