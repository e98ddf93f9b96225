"""Checks of what a sampler reports of its own steps."""

from typing import Any

from jregen._xla import namespace
from jregen.checks._precedence import Alarm, Findings
from jregen.checks._status import Status
from jregen.sums._forms import Columns, PerLane
from jregen.sums._signals import SamplerSums

MOST_ROUNDING = 0.01


def low_precision(rounding: Any, draws: Any) -> Alarm:
    """A rule: on average, numbers near the log density are over 0.01 apart."""
    return rounding > MOST_ROUNDING * draws


BIASED_KERNEL_SCORE = 4
UNFINISHED_CYCLES = 2  # of each chain, one at each end


def biased_kernel(change: Columns, form: Columns, chains: Columns, cycles: Columns) -> Alarm:
    """A test at 6e-5: the total change in log density across the local moves is not 0."""
    xp = namespace(form)
    allowed = BIASED_KERNEL_SCORE + UNFINISHED_CYCLES * chains / xp.sqrt(cycles)
    return abs(change) > xp.sqrt(form) * allowed


def sampler_findings(sums: SamplerSums, draws: PerLane, chains: PerLane) -> Findings:
    """One divergence is enough, and so is one chain whose tuning warned of its pilot."""
    biased = biased_kernel(sums.drift, sums.drift_form, chains, sums.regenerations)
    return {
        Status.LOW_PRECISION: low_precision(sums.rounding, draws),
        Status.DIVERGENCES: sums.divergences > 0,
        Status.BIASED_KERNEL: biased,
        Status.DOUBTFUL_PILOT: sums.pilot_warned > 0,
    }
