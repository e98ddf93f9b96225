"""A system of identical components, which fails when all of them are down."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jregen._chain import AbstractChain, Move, Traits
from jregen._validation import parameter, require, whole_number
from jregen.finite import ContinuousChain
from jregen.random import Noise

Scalar = Float[Array, ""]


class RepairableState(NamedTuple):
    """How many components are down, and the likelihood ratio of the last move."""

    failed: Int[Array, ""]
    ratio: Scalar


class Repairable(AbstractChain):
    """Components that fail independently, and one repairer, who works at rate 1.

    A step is one jump, and its duration is the mean holding time, which leaves time averages and
    mean hitting times as they are. The number of failed components is the atom, with weight 1. It
    observes `(up, down)`, two marks for the whole system: their time averages are its availability
    and the complement, and `HittingReward` turns them into the mean time to failure.

    Args:
        components: How many there are.
        failure: The failure rate of each one.
        bias: For importance sampling, the chance that a jump is a failure whenever it could be a
            repair. The model then observes `(down, likelihood ratio)`, for `HittingChance`. Its
            exact attributes remain those of the true system.
    """

    components: int = eqx.field(static=True)
    failure: Scalar
    bias: Scalar | None

    def __init__(
        self,
        components: int = 4,
        failure: Float[ArrayLike, ""] = 1e-3,
        *,
        bias: Float[ArrayLike, ""] | None = None,
    ) -> None:
        self.components = whole_number("components", components, least=1)
        self.failure = parameter("failure", failure)
        self.bias = None if bias is None else parameter("bias", bias)
        require(
            self.valid(),
            "failure must be positive and finite, and bias strictly between 0 and 1, "
            f"but they are {failure} and {bias}.",
        )

    @property
    def chain(self) -> ContinuousChain:
        """The true system as a generator, for other exact answers."""
        rates = np.diag(self._failure_rates(), 1) + np.diag(np.ones(self.components), -1)
        return ContinuousChain(rates - np.diag(rates.sum(1)))

    @property
    def time_to_failure(self) -> float:
        """The exact mean time from all components up to all down."""
        climb = total = 0.0
        for rate in self._failure_rates():
            climb = (1 + climb) / rate
            total += climb
        return float(total)

    @property
    def failure_chance(self) -> float:
        """The exact chance γ that the system fails before all components are up again."""
        return float(1 / (1 + np.cumprod(1 / self._failure_rates()[1:]).sum()))

    def init(self, key: PRNGKeyArray, /) -> RepairableState:
        return RepairableState(jnp.int32(0), jnp.ones((), float))

    def noise(self, draw: Noise, /) -> Scalar:
        return draw.uniform()

    def step(self, state: RepairableState, noise: Scalar, /) -> tuple[RepairableState, Move]:
        failures, repairs = self._rates(state.failed)
        true = failures / (failures + repairs)
        free = (failures > 0) & (repairs > 0)
        used = true if self.bias is None else jnp.where(free, self.bias, true)
        fails = (noise < used) | (repairs == 0)
        ratio = jnp.where(fails, true / used, repairs / (failures + repairs) / (1 - used))
        failed = jnp.where(fails, state.failed + 1, state.failed - 1)
        ratio = jnp.ones_like(ratio) if self.bias is None else ratio
        return RepairableState(failed, ratio), Move(1.0, failed, 1 / sum(self._rates(failed)))

    def observe(self, position: RepairableState, /) -> tuple[Array, Array]:
        down = position.failed == self.components
        return (~down, down) if self.bias is None else (down, position.ratio)

    def traits(self) -> Traits:
        return Traits(atoms=self.components + 1)

    def valid(self) -> Bool[ArrayLike, ""]:
        tilted = True if self.bias is None else (self.bias > 0) & (self.bias < 1)
        return (self.failure > 0) & (self.failure < np.inf) & tilted

    def _rates(self, failed: Int[Array, ""]) -> tuple[Scalar, Scalar]:
        failures = (self.components - failed) * self.failure
        return failures, (failed > 0).astype(failures.dtype)

    def _failure_rates(self) -> Float[np.ndarray, " components"]:
        return np.arange(self.components, 0, -1) * float(self.failure)
