"""Independent draws, split with a constant weight."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jregen._chain import AbstractChain, Traits
from jregen._validation import parameter, require
from jregen.random import Noise

Scalar = Float[Array, ""]


class Independent(AbstractChain):
    """Standard normal draws, each with the same `weight` (Henderson and Glynn 1997, section 5)."""

    weight: Scalar

    def __init__(self, weight: Float[ArrayLike, ""] = 1.0) -> None:
        self.weight = parameter("weight", weight)
        require(self.valid(), f"weight must be between 0 and 1, but is {weight}.")

    @property
    def mean(self) -> Scalar:
        """The exact mean."""
        return 0 * self.weight

    @property
    def tavc(self) -> Scalar:
        """The exact σ²."""
        return 1 + 0 * self.weight

    def init(self, key: PRNGKeyArray, /) -> Scalar:
        return jnp.zeros(())

    def noise(self, draw: Noise, /) -> Scalar:
        return draw.normal()

    def step(self, state: Scalar, normal: Scalar, /) -> tuple[Scalar, Scalar]:
        return normal, self.weight

    def traits(self) -> Traits:
        return Traits(stationary=True)

    def valid(self) -> Bool[ArrayLike, ""]:
        return (self.weight >= 0) & (self.weight <= 1)
