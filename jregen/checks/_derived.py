"""Checks of the results that are not a steady-state mean."""

from typing import Any

from jaxtyping import Array, Float

from jregen.checks._precedence import Alarm

FEWEST_HITS = 10


def few_hits(hits: Float[Array, "..."]) -> Alarm:
    """A rule: from 10 hits a chance is already uncertain by a third."""
    return hits < FEWEST_HITS


CYCLES_PER_CHAIN = 10


def cycle_count_bias(counts: Float[Array, " chain"], cycles: Float[Array, "..."]) -> Alarm:
    """`STARTUP_BIAS` for averages over cycles. A rule: the chains are too many for their `cycles`.

    Unless their counts are fixed, each has a bias of about one cycle, which pooling keeps.
    """
    return (counts != counts[0]).any() & (cycles < CYCLES_PER_CHAIN * len(counts))


FEWEST_REPLICATIONS = 10


def few_replications(effective: Float[Array, "..."]) -> Alarm:
    """A rule on (Σ d²)² / Σ d⁴, about how many replications carry the variance."""
    return effective < FEWEST_REPLICATIONS


WRONG_MEAN_SCORE = 6
FEWEST_REPLICATIONS_TO_TEST = 20


def wrong_mean(mean: Array, error: Array, rounding: Array, effective: Array) -> Alarm:
    """A test at 2e-9 for normal replications: a control that has mean 0 is off."""
    is_off = abs(mean) > WRONG_MEAN_SCORE * error + rounding
    return is_off & (effective >= FEWEST_REPLICATIONS_TO_TEST)


MOST_BEND = 0.3


def not_linear(departure: Float[Array, ""], reach: Float[Array, ""]) -> Alarm:
    """A rule: at `reach`, two standard errors out, the function is off its tangent, or NaN."""
    return ~(departure <= MOST_BEND * reach)


FEWEST_BEYOND = 10


def thin_tail(effective_draws_beyond: Any) -> Alarm:
    """A rule, for a quantile."""
    return effective_draws_beyond < FEWEST_BEYOND


def short_blocks(ess: Array, blocks: int) -> Alarm:
    """`LONG_MEMORY` for the error of σ². A rule: its blocks are shorter than one memory."""
    return ess < blocks


MOST_CUTTING_BIAS = 0.75  # standard errors, at which a 95% interval covers 88%


def short_chains(ess: Array, draws: Array, chains: Array, relative_error: Array) -> Alarm:
    """A rule for the error of σ². An AR(1) chain of n draws biases V by (τ − 1/τ) / 2n of σ²."""
    tau = draws / ess
    return abs(tau - 1 / tau) / 2 * chains / draws > MOST_CUTTING_BIAS * relative_error
