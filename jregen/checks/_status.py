"""What can be wrong with a result, and what to do about it."""

import enum
from typing import Any

from jaxtyping import Bool, Int


class Status(enum.IntEnum):
    """The gravest thing that is wrong with a result. `Status(code).message` explains it."""

    OK = 0
    BAD_PARAMETERS = 1
    BAD_VALUES = 2
    BAD_WEIGHTS = 3
    BAD_ATOMS = 4
    BAD_DURATIONS = 5
    CLOSE_WEIGHTS = 6
    MISSING_KEY = 7
    BAD_MARKS = 8
    BAD_SCORES = 9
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
    WRONG_WEIGHTS = 26
    BAD_START = 27
    ONE_EXCURSION = 28
    LONG_MEMORY = 29
    HEAVY_TAIL = 30
    DIVERGENCES = 31
    BIASED_KERNEL = 32
    LOW_PRECISION = 33
    DOUBTFUL_PILOT = 34
    DRIFT = 35
    SHARED_RANDOMNESS = 36
    HIGH_RHAT = 37
    WRAPPED_ANGLE = 38
    WRONG_DENSITY = 39
    UNSCORED_DURATIONS = 40
    SHORT_CHAINS = 41
    LOPSIDED = 42
    DEGENERATE_DURATIONS = 43
    LASTING_DISCOUNTS = 44

    @property
    def message(self) -> str:
        """What happened, and the remedy."""
        return _MESSAGES[self]

    @property
    def is_fault(self) -> bool:
        """Whether the input was bad. A direct call then raises, or in `summary` marks the row."""
        return Status.OK < self < Status.UNFINISHED_CYCLE


_MESSAGES = {
    Status.OK: "Nothing is known to be wrong.",
    Status.BAD_PARAMETERS: (
        "A parameter of the model or the method is out of its range. Correct it. A built-in model "
        "or method names the parameter if you build it outside jit and vmap."
    ),
    Status.BAD_VALUES: "A value is NaN or infinite. Fix the observable; do not drop the draw.",
    Status.BAD_WEIGHTS: (
        "A weight is NaN or outside [0, 1]. Weights are chances of regeneration. Check that "
        "nothing is swapped: a step returns (state, weight), and estimate takes (values, "
        "weights). Fitted weights may exceed 1, so pass bounded=False with an array of those. If "
        "a fitted weight is NaN, fix log_density."
    ),
    Status.BAD_ATOMS: (
        "An atom is out of range. Number the atoms from 0, and tell the method how many there are."
    ),
    Status.BAD_DURATIONS: (
        "Durations must be finite, not negative, and not all zero. Check that each is the time "
        "spent at its draw."
    ),
    Status.CLOSE_WEIGHTS: (
        "Two positive weights are fewer than `lag` draws apart. Use the lag of the minorization, "
        "and give weight 0 to the draws in between."
    ),
    Status.MISSING_KEY: (
        "This method flips a coin for each weight between 0 and 1, so it needs a key. Pass "
        "key=jax.random.key(seed)."
    ),
    Status.UNFINISHED_CYCLE: (
        "A cycle did not end within max_steps; its draws are kept, but the mean may be biased. "
        "Raise max_steps, or regenerate more often."
    ),
    Status.MAX_STEPS: (
        "The run stopped at max_steps, before its interval was narrow enough. Raise max_steps."
    ),
    Status.TOO_SHORT: "Too short: an error bar needs more than three draws. Run longer.",
    Status.CONSTANT: (
        "The values are constant, which says nothing about their variance. "
        "Check that the chain moves, or run longer."
    ),
    Status.FROZEN_CHAIN: (
        "A chain is frozen at one value while the others move, or it moved and then froze. Find "
        "out why: a sampler may be rejecting every move, or the state may be absorbing."
    ),
    Status.NEGATIVE_VARIANCE: (
        "The estimate of σ² is negative, as it can be on a short path with lag > 1 or with weights "
        "above 1. Run longer."
    ),
    Status.FEW_REGENERATIONS: (
        "Too few regenerations to trust the error bar. Run longer, or regenerate more often. If "
        "regenerations are very rare, as for a sampler in many dimensions, use jregen.Auto(). A "
        "chain that stops regenerating altogether may have no steady state."
    ),
    Status.ZERO_VARIANCE: (
        "Every cycle has the same mean, so σ² is estimated as zero. That is right only for a "
        "deterministic pattern. Check that the chain is random, or run longer."
    ),
    Status.CHAINS_DISAGREE: (
        "The chains, or their halves, disagree by more than chance allows, so the interval uses "
        "their spread. They may not have mixed, or the weights may be wrong. Run longer, and look "
        "for a second mode."
    ),
    Status.STARTUP_BIAS: (
        "So many short chains are pooled that their start-up bias could exceed the interval. "
        "Simulate with whole_cycles=True, a burn_in, or fewer and longer chains. If that does not "
        "help, there may be no steady state. For draws that are warm already, pass stationary=True."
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
        "The simulation contradicts the stationary mean that was given. Check that mean, the "
        "start and the weights."
    ),
    Status.NOT_LINEAR: (
        "The function is far from linear over the error bars of the means, so the delta method "
        "cannot be trusted. Run longer, or transform the interval of a mean instead."
    ),
    Status.THIN_TAIL: (
        "Too few effective draws lie beyond this quantile to trust its error bar. Run longer."
    ),
    Status.WRONG_WEIGHTS: (
        "Long stretches of the path vary more than its regenerations allow, so the weights look "
        "wrong. Check them with jregen.diagnostics.check_weights, or use jregen.Auto()."
    ),
    Status.BAD_START: (
        "The first draws lie far from the rest and decide the result. Drop the start: use a "
        "burn_in, or a longer one."
    ),
    Status.ONE_EXCURSION: (
        "One excursion carries nearly all the variation, so the path cannot tell how often such "
        "excursions come. Run much longer, and check that the chain moves."
    ),
    Status.LONG_MEMORY: (
        "The run, or a batch of it, is too short for the chain's memory. Draws far apart are "
        "still correlated, so the error bar cannot be trusted. Run longer. If the method is batch "
        "means, use jregen.Auto()."
    ),
    Status.HEAVY_TAIL: (
        "The draws have so heavy a tail (Pareto k above 0.5) that their variance, or even their "
        "mean, may not exist. Estimate a quantile, or the mean of a logarithm."
    ),
    Status.DIVERGENCES: (
        "The sampler's trajectories diverged, so it misses part of the target and the mean may be "
        "biased. Take smaller steps, or reparameterise the model."
    ),
    Status.BIASED_KERNEL: (
        "The local move does not leave the target invariant, so the mean is biased. Use a kernel "
        "with a Metropolis correction, on the same log density."
    ),
    Status.LOW_PRECISION: (
        "The numbers' precision is too low: rounding hides the error of the mean or the changes "
        "in a sampler's log density, or σ² overflows or underflows. Use float64 arrays, and "
        'switch on float64 with jregen.runtime.configure() or jax.config.update("jax_enable_x64", '
        "True) before any other JAX work. Or shift and scale the values, or drop the density's "
        "constant terms."
    ),
    Status.DOUBTFUL_PILOT: (
        "The pilot run that tuned this sampler gave a warning, so the sampler may have missed "
        "part of the target. Tune again, with a longer pilot or a better start."
    ),
    Status.DRIFT: (
        "The draws drift: the later ones differ from the earlier ones by more than chance allows. "
        "Give them more warm-up, with a burn_in or a longer run. If that does not help, the model "
        "may have no steady state at all, as with an overloaded queue."
    ),
    Status.SHARED_RANDOMNESS: (
        "The chains rise and fall together. Unless the model itself follows the clock, they share "
        "their random numbers, and the error bar is too small. Give each chain a seed or key of "
        "its own, and pool it only once."
    ),
    Status.HIGH_RHAT: (
        "The chains are not shown to have mixed: R-hat is above max_rhat. Run longer, or "
        "reparameterise the model. If they are known to be sound but slow, raise max_rhat."
    ),
    Status.WRAPPED_ANGLE: (
        "An angle's draws cross the end of its period, so their plain mean is not its direction. "
        "The notes give the circular mean. For an error bar, average the sine and the cosine."
    ),
    Status.BAD_SCORES: (
        "The log density of a move that the chain made, or a derivative of it, is NaN or infinite. "
        "Check that it is log_density(parameters, old, new), and allows every move."
    ),
    Status.WRONG_DENSITY: (
        "The log density does not seem to belong to this chain, or does not carry all that "
        "depends on the parameters, so the derivative is wrong. Check it against the step."
    ),
    Status.UNSCORED_DURATIONS: (
        "The holding times depend on the parameters, and the log density does not seem to count "
        "that. Write it as log_density(parameters, old, new, duration), with their density too."
    ),
    Status.SHORT_CHAINS: (
        "Cutting a chain off biases σ². These chains are so many and so short that the bias could "
        "be as large as the error bar of σ². Simulate with whole_cycles=True, or fewer and longer "
        "chains."
    ),
    Status.LOPSIDED: (
        "The run has under 100 effective draws, and they reach much farther to one side of the "
        "mean than to the other. It may not yet have met the long excursions that decide its "
        "mean. Run longer, or pool several runs. Keep the marked runs in the pool, since the "
        "short runs that pass this check are biased."
    ),
    Status.DEGENERATE_DURATIONS: (
        "A few durations carry much of the time (Pareto k above 0.5), so the error bar is too "
        "small and the mean may be biased. If they are importance weights, draw from a law nearer "
        "the target. If they are holding times, run much longer."
    ),
    Status.LASTING_DISCOUNTS: (
        "The weights are so far above 1 that the discounts, the products of 1 − w, do not die out. "
        "A few terms then decide σ². Use jregen.Auto(), or scale the weights down, as "
        "jregen.models.Thinned does."
    ),
}

SAMPLER_FAILURES = (Status.LOW_PRECISION, Status.DIVERGENCES, Status.BIASED_KERNEL)
ALARMS = (
    Status.FROZEN_CHAIN,
    Status.DEGENERATE_DURATIONS,
    Status.LOPSIDED,
    Status.BAD_START,
    Status.HEAVY_TAIL,
    Status.ONE_EXCURSION,
    Status.SHARED_RANDOMNESS,
    Status.DRIFT,
    Status.WRONG_WEIGHTS,
)
"""Checks which a few sound chains among thousands fail by chance."""


def is_fault(status: Int[Any, "*shape"]) -> Bool[Any, "*shape"]:
    """`Status.is_fault` for an array of codes."""
    return (status > int(Status.OK)) & (status < int(Status.UNFINISHED_CYCLE))
