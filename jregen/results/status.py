"""What can be wrong with a result, and what to do about it."""

import enum
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int


class ReliabilityWarning(UserWarning):
    """A result was computed, but its error bar should not be trusted."""


class Status(enum.IntEnum):
    """The first thing that is wrong with a result. `Status(code).message` explains it."""

    OK = 0
    BAD_PARAMETERS = 1
    BAD_VALUES = 2
    BAD_WEIGHTS = 3
    BAD_ATOMS = 4
    BAD_DURATIONS = 5
    CLOSE_WEIGHTS = 6
    MISSING_KEY = 7
    BAD_MARKS = 8
    UNFINISHED_CYCLE = 10
    MAX_STEPS = 11
    NO_CYCLE = 12
    TOO_SHORT = 13
    CONSTANT = 14
    FROZEN_CHAIN = 15
    NEGATIVE_VARIANCE = 16
    FEW_REGENERATIONS = 17
    ZERO_VARIANCE = 18
    CHAINS_DISAGREE = 19
    STARTUP_BIAS = 20
    FEW_HITS = 21
    FEW_REPLICATIONS = 22
    WRONG_MEAN = 23
    NOT_LINEAR = 24
    THIN_TAIL = 25

    @property
    def message(self) -> str:
        """What happened, and the remedy."""
        return _MESSAGES[self]

    @property
    def is_fault(self) -> bool:
        """Whether the input was bad. A direct call then raises `ValueError`."""
        return Status.OK < self < Status.UNFINISHED_CYCLE


_MESSAGES = {
    Status.OK: "Nothing is known to be wrong.",
    Status.BAD_PARAMETERS: "A parameter of the model or the method is out of its range.",
    Status.BAD_VALUES: "A value is NaN or infinite. Fix the observable; do not drop the draw.",
    Status.BAD_WEIGHTS: "A weight is NaN or outside [0, 1]. Weights are chances of regeneration.",
    Status.BAD_ATOMS: "An atom is out of range. Atoms are whole numbers from 0 to their count − 1.",
    Status.BAD_DURATIONS: "Durations must be finite, not negative, and not all zero.",
    Status.CLOSE_WEIGHTS: (
        "Two positive weights are fewer than `lag` draws apart. Use the lag of the minorization, "
        "and weight 0 between its coins."
    ),
    Status.MISSING_KEY: "Weights between 0 and 1 need coins: pass key=jax.random.key(seed).",
    Status.UNFINISHED_CYCLE: (
        "A cycle did not end within max_steps; its draws are kept, but the mean may be biased. "
        "Raise max_steps, or regenerate more often."
    ),
    Status.MAX_STEPS: "Stopped at max_steps before the target was met. Raise max_steps.",
    Status.TOO_SHORT: "Too short: an error bar needs more than three draws.",
    Status.CONSTANT: (
        "The values are constant, which says nothing about their variance. "
        "Check that the chain moves, or run longer."
    ),
    Status.FROZEN_CHAIN: "A chain is frozen at one value while the others move. Find out why.",
    Status.NEGATIVE_VARIANCE: (
        "The estimate of σ² is negative, as it can be on a short path with lag > 1. Run longer."
    ),
    Status.FEW_REGENERATIONS: (
        "Too few regenerations to trust the error bar. Run longer, or regenerate more often. "
        "For a sampler in many dimensions the rate collapses: use BatchMeans there."
    ),
    Status.ZERO_VARIANCE: (
        "Every cycle has the same mean, so σ² is estimated as zero. "
        "That is right only for a deterministic pattern."
    ),
    Status.CHAINS_DISAGREE: (
        "The chains disagree by more than their error bars allow, so the interval uses their "
        "spread. They may not have mixed, or the weights may be wrong."
    ),
    Status.STARTUP_BIAS: (
        "So many short chains are pooled that their start-up bias could exceed the interval. "
        "Simulate with whole_cycles=True, a burn_in, or fewer and longer chains."
    ),
    Status.BAD_MARKS: (
        "A hit mark is not 0 or 1, or a likelihood ratio is negative. "
        "Check the order of the columns."
    ),
    Status.NO_CYCLE: (
        "A path has no complete cycle of atom v, and only complete cycles count. Run longer, "
        "simulate with cycles=, or choose a v that is visited more often."
    ),
    Status.FEW_HITS: (
        "The set was hit fewer than ten times. Run longer, or estimate the chance of a hit by "
        "importance sampling with HittingChance."
    ),
    Status.FEW_REPLICATIONS: (
        "A few replications carry nearly all the variance, so the error bar cannot be trusted. "
        "Use more replications."
    ),
    Status.WRONG_MEAN: (
        "The simulation contradicts the stationary mean that was given. "
        "Check it, the start and the weights."
    ),
    Status.NOT_LINEAR: (
        "The function bends within the error of the means, so its linear error bar is not to be "
        "trusted. Run longer, or transform the interval of a mean instead."
    ),
    Status.THIN_TAIL: (
        "Too few effective draws lie beyond this quantile to trust its error bar. Run longer."
    ),
}

FAULTS = sum(1 << status for status in Status if status.is_fault)


def flag(status: Status, condition: Bool[ArrayLike, "*shape"]) -> Int[Array, "*shape"]:
    """The bit of `status` where `condition` holds. Flags are combined with `|`."""
    return jnp.where(condition, jnp.int32(1 << status), jnp.int32(0))


def joined_flags(flags: Int[Array, "..."], axis: int | tuple[int, ...]) -> Int[Array, "..."]:
    """The flags along `axis`, combined bit by bit: XLA cannot always reduce with `|`."""
    bits = jnp.int32(1) << jnp.arange(max(Status) + 1, dtype=jnp.int32)
    return (flags[..., None] & bits).max(axis).sum(-1, dtype=jnp.int32)


def is_fault(status: Int[Any, "*shape"]) -> Bool[Any, "*shape"]:
    """`Status.is_fault` for an array of codes."""
    return (status > int(Status.OK)) & (status < int(Status.UNFINISHED_CYCLE))


def first_status(flags: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
    """The status of the lowest bit that is set."""
    below_lowest = jnp.bitwise_count((flags & -flags) - 1).astype(jnp.int32)
    return jnp.where(flags == 0, 0, below_lowest)
