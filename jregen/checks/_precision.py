"""Answers that their floating-point type cannot hold, and draws that were rounded too coarsely."""

import math

import numpy as np
from jaxtyping import Array, Bool, Float

from jregen.checks._precedence import Alarm


def rounding_of(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """One to two spacings of the numbers near it."""
    return np.finfo(value.dtype).eps * abs(value)


def rounds_away(value: Float[Array, "*shape"], error: Float[Array, "*shape"]) -> Alarm:
    """`LOW_PRECISION`. A rule: rounding moves the value by about as much as its standard error."""
    return rounding_of(value) > error


def out_of_range(positive: Float[Array, "*shape"]) -> Alarm:
    """`LOW_PRECISION` too. A rule: a number that must be positive has overflowed or underflowed."""
    limits = np.finfo(positive.dtype)
    return (positive < limits.tiny) | (positive > limits.max)


OPENING_DRAWS = 64
MOST_LEVELS = 6  # among them. Rounding can bias only a mean whose draws have few values.


def has_few_levels(opening: Float[np.ndarray, "draws column"]) -> Bool[np.ndarray, " column"]:
    """A quick look, which spares most columns a search for their `rounding_step`."""
    ordered = np.sort(opening, 0)
    return (ordered[1:] != ordered[:-1]).sum(0) < MOST_LEVELS


FEWEST_STEPS = 100  # from 0, so that a number has three digits
STEP_TOLERANCE = 0.01


def rounding_step(draws: Float[np.ndarray, " n"]) -> float:
    """The last place that the draws were rounded to; 0 if they show none, or may be counts.

    Text is rounded to a power of 10, and a short float to a power of 2. Any other step, and a few
    whole tens or a few halves, are a discrete quantity's own.
    """
    gaps = abs(draws.astype(np.float64) - draws[0])
    if not 0 < (least := gaps.min(where=gaps > 0, initial=np.inf)) < np.inf:
        return 0
    for base in (10.0, 2.0):
        step = base ** round(math.log(least, base))
        multiples = draws / np.float64(step)
        is_grid = abs(least / step - 1) < STEP_TOLERANCE and (
            abs(multiples - multiples.round()).max() < STEP_TOLERANCE
        )
        has_digits = abs(multiples).max() >= FEWEST_STEPS or (base == 10 and step < 1)
        if is_grid and has_digits and step != 1:
            return step
    return 0


def rounding_shows(step: float, variance: float, error: float) -> bool:
    """A rule: rounding to this step could move the mean by half its standard error.

    Rounding adds about step² / 12 to the variance. It moves the mean of normal draws, of variance
    s² before it, by up to (step / π) exp(−2π² s² / step²).
    """
    spread = max(variance / step**2 - 1 / 12, 0)
    return step / math.pi * math.exp(-2 * math.pi**2 * spread) > error / 2
