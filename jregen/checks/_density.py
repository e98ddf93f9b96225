"""Checks of the log density that a derivative is given."""

import numpy as np
from jaxtyping import Array

from jregen.checks._precedence import Alarm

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
