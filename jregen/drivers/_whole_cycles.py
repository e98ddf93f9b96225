"""Letting through only whole cycles: from a chain's first regeneration to a later one."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jregen._loops import loops
from jregen.sums._draws import Segment


class CycleCount(NamedTuple):
    """How far each chain has come."""

    draws: Int[Array, "1 lane"]
    cycles: Int[Array, "1 lane"]  # those opened
    done: Bool[Array, "1 lane"]


class WholeCycleRule(eqx.Module):
    """Closes at the first regeneration after at least `draws` draws and `cycles` cycles.

    Such a run is a stopped sequence of independent cycles, so by Wald's identity the centred sum
    has mean zero, however short the run (Meketon and Heidelberger 1982, as used by Andradóttir,
    Calvin and Glynn 1995, section 3).
    """

    draws: Int[Array, ""]
    cycles: Int[Array, ""]
    atom: int = eqx.field(static=True)

    def admit(self, count: CycleCount, segment: Segment) -> tuple[CycleCount, Segment]:
        """Mask the segment's draws outside the whole cycles."""
        bad = ~((segment.weights >= 0) & (segment.weights <= 1))
        own = (0 if segment.atoms is None else segment.atoms) == self.atom
        regenerates = own & segment.flips(segment.weights)

        def step(at: CycleCount, row: tuple) -> tuple[CycleCount, tuple]:
            present, regenerates, bad = row
            active = present & ~at.done
            due = (at.draws >= self.draws) & (at.cycles >= self.cycles)
            closes = active & regenerates & due & ~bad
            # A bad weight goes through, to be reported, and then ends the chain.
            live = active & ((at.cycles > 0) | regenerates | bad) & ~closes
            after = CycleCount(
                at.draws + live, at.cycles + (live & regenerates), at.done | closes | (live & bad)
            )
            return after, (live, live & (at.draws == 0), closes, due)

        count, marks = loops().scan(step, count, (segment.live, regenerates, bad))
        live, first, closes, due = marks
        # While the run waits to close, every coin is known to have failed.
        weights = jnp.where(first | closes, 1, jnp.where(live & ~(due & own), segment.weights, 0))
        weights = jnp.where(live & bad, segment.weights, weights)
        return count, segment._replace(weights=weights, live=live, first=first)
