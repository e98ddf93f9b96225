"""Which status a result gets when several apply."""

import enum
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Int

from jregen._xla import namespace
from jregen.checks._status import Status

Alarm = Bool[Array, "..."]
"""Where a check has found something."""

Flags = Int[Array, "..."]
"""The gravity of the gravest status that applies, so 0 for none. A maximum combines them."""


class Drift(enum.Enum):
    """The kinds of drift that set off other checks."""

    LARGE = enum.auto()
    SMOOTH = enum.auto()


Findings = Mapping[Status | Drift, Alarm]

PRECEDENCE: dict[Status, tuple[Status | Drift, ...]] = {
    # The input is bad.
    Status.BAD_PARAMETERS: (),
    Status.BAD_VALUES: (),
    Status.BAD_WEIGHTS: (),
    Status.BAD_ATOMS: (),
    Status.BAD_DURATIONS: (),
    Status.CLOSE_WEIGHTS: (),
    Status.MISSING_KEY: (),
    Status.BAD_MARKS: (),
    Status.BAD_SCORES: (),
    # The answer is wrong, however long the run.
    Status.LASTING_DISCOUNTS: (),
    Status.LOW_PRECISION: (),
    Status.DIVERGENCES: (),
    Status.BIASED_KERNEL: (),
    Status.WRAPPED_ANGLE: (),
    Status.WRONG_DENSITY: (),
    Status.UNSCORED_DURATIONS: (),
    # The run cannot tell.
    Status.UNFINISHED_CYCLE: (),
    Status.MAX_STEPS: (),
    Status.NO_CYCLE: (),
    Status.TOO_SHORT: (),
    Status.CONSTANT: (),
    Status.FROZEN_CHAIN: (),
    Status.NEGATIVE_VARIANCE: (),
    Status.FEW_REGENERATIONS: (),
    Status.ZERO_VARIANCE: (),
    # The draws do not look as a sound run's do.
    Status.DEGENERATE_DURATIONS: (),
    Status.CHAINS_DISAGREE: (Status.DRIFT, Status.SHARED_RANDOMNESS),
    Status.STARTUP_BIAS: (Drift.LARGE,),
    Status.BAD_START: (),
    Status.HEAVY_TAIL: (),
    Status.ONE_EXCURSION: (),
    Status.SHARED_RANDOMNESS: (Drift.SMOOTH,),
    Status.DRIFT: (),
    Status.WRONG_WEIGHTS: (),
    # The error bar rests on too little.
    Status.FEW_HITS: (),
    Status.FEW_REPLICATIONS: (),
    Status.WRONG_MEAN: (),
    Status.NOT_LINEAR: (),
    Status.THIN_TAIL: (),
    Status.LONG_MEMORY: (),
    Status.DOUBTFUL_PILOT: (),
    Status.HIGH_RHAT: (),
    Status.SHORT_CHAINS: (),
    Status.LOPSIDED: (),
}
"""The statuses from the gravest down, each with the findings that would explain it away.

One cause can set off several checks, and the status should name the cause. So the winner is the
first status that was found, and none of whose explanations was.
"""

_BY_GRAVITY = np.array([Status.OK, *reversed(PRECEDENCE)], np.int32)
_GRAVITY = {code: np.int32(gravity) for gravity, code in enumerate(_BY_GRAVITY.tolist())}
_LEAST_FAULT = min(_GRAVITY[status] for status in Status if status.is_fault)


def any_of(*each: Findings) -> Findings:
    """The findings of several checks, some of which may look for the same status."""
    found: dict[Status | Drift, Any] = {}
    for findings in each:
        found |= {name: found.get(name, False) | alarm for name, alarm in findings.items()}
    return found


def winner(findings: Findings) -> Flags:
    """The flags of the status that wins among these findings."""
    flags = []
    for status, explanations in PRECEDENCE.items():
        if status in findings:
            found = findings[status]
            for explanation in (x for x in explanations if x in findings):
                found = found & ~findings[explanation]
            flags.append(flag(status, found))
    return gravest(*flags)


def flag(status: Status, condition: Bool[Any, "..."]) -> Flags:
    """`status` where `condition` holds."""
    return condition * _GRAVITY[status]


def gravest(*flags: Any) -> Flags:
    """The flags combined."""
    return functools.reduce(namespace(flags).maximum, flags)


def status_of(flags: Flags) -> Int[Array, "..."]:
    """The `Status` codes."""
    return namespace(flags).asarray(_BY_GRAVITY)[flags]


def flags_of(status: Int[Any, "..."]) -> Any:
    """The inverse of `status_of`."""
    gravities = np.array([_GRAVITY.get(code, 0) for code in range(max(Status) + 1)], np.int32)
    return namespace(status).asarray(gravities)[status]


def flags_fault(flags: Flags) -> Bool[Array, "..."]:
    """Where the flags say that the input was bad."""
    return flags >= _LEAST_FAULT
