"""The Gaussian autoregression of order two, which regenerates only over two steps."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from jregen._cells import GaussianCells
from jregen._chain import AbstractChain, Chain, Move, Traits
from jregen._validation import parameter, require
from jregen.models._multi_step import MultiStep
from jregen.random import Noise

Scalar = Float[Array, ""]
Pair = Float[Array, "2"]


class Autoregressive2(AbstractChain):
    """X_t = first × X_{t−1} + second × X_{t−2} + a standard normal draw, starting stationary.

    The position is (X_t, X_{t−1}), and X_t is observed. One step copies a coordinate, so there is
    no one-step minorization. Only every second move can regenerate, and methods need `lag=2`.
    """

    first: Scalar = eqx.field(converter=lambda value: parameter("first", value))
    second: Scalar = eqx.field(converter=lambda value: parameter("second", value))

    def __check_init__(self) -> None:
        require(
            self.valid(),
            "A stationary AR(2) needs |first| < 1 − second and second > −1, but first is "
            f"{self.first} and second is {self.second}.",
        )

    @property
    def mean(self) -> Scalar:
        """The exact mean."""
        return 0 * abs(self.first)

    @property
    def tavc(self) -> Scalar:
        """The exact σ²."""
        return 1 / (1 - self.first - self.second) ** 2

    def init(self, key: PRNGKeyArray, /) -> PyTree:
        return self._scheduled().init(key)

    def noise(self, draw: Noise, /) -> PyTree:
        return self._scheduled().noise(draw)

    def step(self, state: Any, noise: Any, /) -> tuple[PyTree, Move]:
        return self._scheduled().step(state, noise)

    def position(self, state: Any, /) -> Pair:
        return self._scheduled().position(state)

    def observe(self, position: Pair, /) -> Scalar:
        return position[0]

    def traits(self) -> Traits:
        return Traits(lag=2, stationary=True)

    def valid(self) -> Bool[ArrayLike, ""]:
        return (abs(self.first) < 1 - self.second) & (self.second > -1)

    def _scheduled(self) -> MultiStep:
        return MultiStep(Chain(self._start, self._move, noise=Noise.normal), self._weight, 2)

    def _variance(self) -> Scalar:
        return (1 - self.second) / ((1 + self.second) * ((1 - self.second) ** 2 - self.first**2))

    def _start(self, key: PRNGKeyArray) -> Pair:
        old, news = jax.random.normal(key, (2,), jnp.float32).astype(float)
        correlation = self.first / (1 - self.second)
        new = correlation * old + jnp.sqrt(1 - correlation**2) * news
        return jnp.sqrt(self._variance()) * jnp.stack([new, old])

    def _move(self, pair: Pair, normal: Scalar) -> tuple[Pair, float]:
        return jnp.stack([self.first * pair[0] + self.second * pair[1] + normal, pair[0]]), 0.0

    def _weight(self, old: Pair, new: Pair) -> Scalar:
        """Given `old`, X_{t−1} and X_t − first × X_{t−1} are independent with unit variance."""
        means = jnp.stack([self.first * old[0] + self.second * old[1], self.second * old[0]])
        drawn = jnp.stack([new[1], new[0] - self.first * new[1]])
        spreads = jnp.stack([self._variance() - 1, self.second**2 * self._variance()])
        # Any box is valid. This one is near the best: narrow where the mean varies much.
        reach = 1.1 + 1.9 / (1 + jnp.sqrt(jnp.maximum(spreads, 0))) ** 3
        box = GaussianCells([side * np.array([-1.0, 1.0]) for side in reach], np.zeros(2))
        return jnp.exp(box.log_weight(means, drawn)[0])
