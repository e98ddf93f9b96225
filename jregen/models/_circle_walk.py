"""A random walk modulo 1."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray
from scipy.special import zeta

from jregen._chain import AbstractChain, Traits
from jregen._validation import parameter, require
from jregen.random import Noise


class CircleWalk(AbstractChain):
    """The fractional part of a random walk with Cauchy steps: recurrent, but at no single point.

    This is Example 2 of Henderson and Glynn (1999), which leaves the law of the steps open. A
    wrapped Cauchy density is at least r = tanh(π scale) everywhere, so φ is uniform, λ is r, and a
    step of length d has weight r² + (1 - r²) sin²(π d). The walk starts from its uniform stationary
    law and observes its position in [0, 1).

    Args:
        scale: The median length of a step before wrapping.
    """

    scale: Float[Array, ""]

    def __init__(self, scale: Float[ArrayLike, ""] = 0.1) -> None:
        self.scale = parameter("scale", scale)
        require(self.scale.ndim == 0, "scale must be one number; use jax.vmap for several.")
        require(self.valid(), f"scale must be positive and finite, but is {scale}.")

    @property
    def mean(self) -> float:
        """The exact mean, 1/2."""
        return 0.5

    @property
    def rate(self) -> float:
        """The exact regeneration rate, tanh(π scale)."""
        return float(np.tanh(np.pi * float(self.scale)))

    @property
    def tavc(self) -> float:
        """The exact σ², the sum over k ≥ 1 of coth(π k scale) / (2 π² k²)."""
        k = np.arange(1.0, 100_001)
        terms = 1 / (np.tanh(np.pi * k * float(self.scale)) * k**2)
        return float(terms.sum() + zeta(2, k[-1] + 1)) / (2 * np.pi**2)

    def init(self, key: PRNGKeyArray, /) -> Float[Array, ""]:
        return jax.random.uniform(key)

    def noise(self, draw: Noise, /) -> Float[Array, ""]:
        return jnp.tan(jnp.pi * (draw.uniform() - 0.5))

    def step(self, state: Float[Array, ""], noise: Float[Array, ""], /) -> tuple[Array, Array]:
        # The wrapped step is drawn directly: a long one would round away its fractional part.
        rate = jnp.tanh(jnp.pi * self.scale)
        slope = rate * noise
        new = (state + jnp.arctan(slope) / jnp.pi) % 1
        weight = (rate**2 + slope**2) / (1 + slope**2)
        return jnp.where(new < 1, new, 0), jnp.minimum(weight, 1)

    def traits(self) -> Traits:
        return Traits(stationary=True)

    def valid(self) -> Bool[ArrayLike, ""]:
        return (self.scale > 0) & (self.scale < np.inf)
