"""Answers that their floating-point type cannot hold. Both rules give `LOW_PRECISION`."""

import numpy as np
from jaxtyping import Array, Float

from jregen.checks._precedence import Alarm


def rounding_of(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """One to two spacings of the numbers near it."""
    return np.finfo(value.dtype).eps * abs(value)


def rounds_away(value: Float[Array, "*shape"], error: Float[Array, "*shape"]) -> Alarm:
    """A rule: rounding moves the value by about as much as its standard error."""
    return rounding_of(value) > error


def out_of_range(positive: Float[Array, "*shape"]) -> Alarm:
    """A rule: a number that is known to be positive has overflowed, or underflowed."""
    limits = np.finfo(positive.dtype)
    return (positive < limits.tiny) | (positive > limits.max)
