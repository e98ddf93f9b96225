"""Waiting times in the M/M/1 queue."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jregen._chain import AbstractChain
from jregen._validation import parameter, require
from jregen._xla import log
from jregen.random import Noise

Scalar = Float[Array, ""]


class WaitingTimes(AbstractChain):
    """Successive customers' waits in the M/M/1 queue with service rate 1, starting empty.

    Args:
        load: The arrival rate ρ, below 1.
        accelerated: Regenerate into the law of the wait after an empty queue, at rate 1 − ρ²
            (Andradóttir, Calvin and Glynn 1995, Example 3). Otherwise regenerate classically,
            at each customer who does not wait, at rate 1 − ρ.
    """

    load: Scalar
    accelerated: bool = eqx.field(static=True)

    def __init__(self, load: Float[ArrayLike, ""], accelerated: bool = True) -> None:
        self.load, self.accelerated = parameter("load", load), accelerated
        require(self.valid(), f"load must be strictly between 0 and 1, but is {load}.")

    @property
    def mean(self) -> Scalar:
        """The exact mean."""
        return self.load / (1 - self.load)

    @property
    def tavc(self) -> Scalar:
        """The exact σ²."""
        load = self.load
        return load * (2 + 5 * load - 4 * load**2 + load**3) / (1 - load) ** 4

    def init(self, key: PRNGKeyArray, /) -> Scalar:
        return jnp.zeros(())

    def noise(self, draw: Noise, /) -> Scalar:
        # A service time less an interarrival time is two-sided exponential: one inversion gives it.
        uniform, load = draw.uniform(), self.load
        rises = uniform < load / (1 + load)
        size = -log(jnp.where(rises, uniform * (1 / load), 1 - uniform) * (1 + load))
        return size * jnp.where(rises, 1, -1 / load)

    def step(self, wait: Scalar, change: Scalar, /) -> tuple[Scalar, Scalar]:
        new = jnp.maximum(wait + change, 0)
        if self.accelerated:
            return new, jnp.exp(-(1 + self.load) * jnp.minimum(wait, new))
        return new, (new == 0).astype(new.dtype)

    def valid(self) -> Bool[ArrayLike, ""]:
        return (self.load > 0) & (self.load < 1)
