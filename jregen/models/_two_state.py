"""The symmetric chain on two states."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jregen._chain import AbstractChain, Traits
from jregen._validation import parameter, require
from jregen.random import Noise

Scalar = Float[Array, ""]


class TwoState(AbstractChain):
    """A chain on 0 and 1 that changes state with chance `flip` (Henderson and Glynn 1999, Ex. 4).

    It starts stationary and regenerates into the uniform law, at rate 2 min(flip, 1 − flip).
    """

    flip: Scalar

    def __init__(self, flip: Float[ArrayLike, ""]) -> None:
        self.flip = parameter("flip", flip)
        require(self.valid(), f"flip must be strictly between 0 and 1, but is {flip}.")

    @property
    def mean(self) -> Scalar:
        """The exact mean."""
        return 0.5 + 0 * self.flip

    @property
    def tavc(self) -> Scalar:
        """The exact σ²."""
        return (1 - self.flip) / (4 * self.flip)

    def init(self, key: PRNGKeyArray, /) -> Scalar:
        return (jax.random.bits(key, dtype=jnp.uint32) >> 31).astype(float)

    def noise(self, draw: Noise, /) -> Scalar:
        return draw.uniform()

    def step(self, state: Scalar, uniform: Scalar, /) -> tuple[Scalar, Scalar]:
        flips = uniform < self.flip
        rarer = jnp.minimum(self.flip, 1 - self.flip)
        weight = jnp.where(flips, rarer / self.flip, rarer / (1 - self.flip))
        return jnp.where(flips, 1 - state, state), jnp.minimum(weight, 1)

    def traits(self) -> Traits:
        return Traits(stationary=True)

    def valid(self) -> Bool[ArrayLike, ""]:
        return (self.flip > 0) & (self.flip < 1)
