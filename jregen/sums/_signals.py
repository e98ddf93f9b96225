"""Adding up what a sampler's steps tell of its health."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jregen._chain import Signals
from jregen._loops import loops
from jregen._xla import jit_unoptimised
from jregen.sums._forms import PerLane
from jregen.sums._quadratic import cut_off


class SamplerSums(NamedTuple):
    """The totals of a sampler's `Signals`."""

    divergences: PerLane
    rounding: PerLane
    pilot_warned: PerLane
    drift: PerLane
    drift_form: PerLane  # Q for the drift, at its known mean of 0
    regenerations: PerLane

    @staticmethod
    def empty(zero: PerLane) -> "SamplerSums":
        return SamplerSums(*[zero] * len(SamplerSums._fields))


class RunningSignals(NamedTuple):
    """The totals so far, and the state of the derandomized recursion on the drift."""

    sums: SamplerSums
    tail: PerLane
    regenerated: PerLane  # the chance that the chain has, and so has forgotten its start

    @staticmethod
    def empty(zero: PerLane) -> "RunningSignals":
        return RunningSignals(SamplerSums.empty(zero), zero, zero)

    def extend(
        self,
        signals: Signals,
        weights: Float[Array, "time 1 lane"],
        live: Bool[Array, "time 1 #lane"],
    ) -> "RunningSignals":
        def step(carry: tuple, row: tuple) -> tuple[tuple, None]:
            (a, regenerated, total, Q), (drift, w) = carry, row
            g = regenerated * drift
            # The local move comes before the regeneration, and so belongs to the old cycle.
            a, Q = a + g, Q + g * (g + 2 * a)
            a -= cut_off(a, w)
            return (a, regenerated + w * (1 - regenerated), total + g, Q), None

        own: Signals = jax.tree.map(lambda x: jnp.where(live, lax.stop_gradient(x), 0), signals)
        weights, zero = lax.stop_gradient(weights), jnp.zeros_like(self.tail)
        start = (self.tail, self.regenerated, zero, zero)
        tail, regenerated, drift, form = loops().scan(step, start, (own.drift, weights))[0]
        totals = (jnp.sum(x, 0) for x in (own.divergent, own.rounding, own.pilot_warned))
        added = (*totals, drift, form, weights.sum(0))
        return RunningSignals(SamplerSums(*map(jnp.add, self.sums, added)), tail, regenerated)


@jit_unoptimised
def sum_signals(signals: Signals, weights: Float[Array, "*chain n"]) -> SamplerSums:
    """The totals of stored paths, one in each lane."""
    signals, weights = jax.tree.map(
        lambda x: x.reshape(-1, x.shape[-1]).T[:, None], (signals, weights)
    )
    running = RunningSignals.empty(jnp.zeros_like(weights[0]))
    return running.extend(signals, weights, jnp.asarray(True)).sums
