"""Numbers in a path that cannot be right."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from jregen._xla import namespace
from jregen.checks._precedence import Flags, flag, gravest
from jregen.checks._status import Status
from jregen.sums._draws import Draws, Segment
from jregen.sums._forms import Form, PerLane


class Limit(NamedTuple):
    """Numbers that must lie between 0 and `most`, and the status if one does not."""

    name: str  # of one of them
    status: Status
    rows: Any
    most: Any

    def allows(self, numbers: Array) -> Array:
        return (numbers >= 0) & (numbers <= self.most)


class Bounds(NamedTuple):
    """What a path may hold."""

    atoms: int | None = None  # if set, every atom must be below this
    chances: bool = True  # whether every weight must be at most 1


def limits(draws: Segment | Draws, bounds: Bounds) -> list[Limit]:
    """Those of the numbers that these draws have."""
    largest = np.finfo(draws.values.dtype).max
    every = [
        Limit("weight", Status.BAD_WEIGHTS, draws.weights, 1 if bounds.chances else largest),
        Limit("atom", Status.BAD_ATOMS, draws.atoms, (bounds.atoms or 2**31) - 1),
        Limit("duration", Status.BAD_DURATIONS, draws.durations, largest),
    ]
    return [limit for limit in every if limit.rows is not None]


def with_bad_sums(flags: Flags, moments: Form, draws: PerLane) -> Flags:
    """The flags of finished chains, with the faults that show only in their moments."""
    timeless = flag(Status.BAD_DURATIONS, (moments.dd == 0) & (draws > 0))
    # Bad durations spoil the moments too, and must not be blamed on the values.
    sound = flags != flag(Status.BAD_DURATIONS, True)
    bad_values = flag(Status.BAD_VALUES, sound & ~namespace(moments).isfinite(moments.xx))
    return gravest(flags, timeless, bad_values)
