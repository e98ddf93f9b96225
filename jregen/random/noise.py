"""The random numbers of one step of one chain."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, UInt32

from jregen._checks import is_traced
from jregen._fastmath import log
from jregen.random import quantiles, streams
from jregen.random.words import Word

Shape = int | tuple[int, ...]


class Noise:
    """What a chain's `noise` function draws from; the drivers build it.

    Every call gives fresh, independent numbers. They depend only on the run's key, the chain's
    index, the step and the order of the calls, and agree to rounding in float32 and float64.
    Call it directly: the body of a `lax.scan` or `vmap` is traced once, so a call made there
    repeats its numbers. Ask for an array instead.
    """

    def __init__(self, seed: UInt32[Array, "4"], step: Word) -> None:
        self._seed, self._step, self._used = seed, step, 0

    def uniform(self, shape: Shape = ()) -> Float[Array, "..."]:
        """Uniform, strictly between 0 and 1. `uniform() < p` is right for p down to 1e-17."""
        return streams.to_uniform(self._words(shape))

    def normal(self, shape: Shape = ()) -> Float[Array, "..."]:
        """Standard normal, within 1e-10 of the exact quantile in float64, out to 9 deviations."""
        return quantiles.normal(*self._tails(shape))

    def exponential(self, shape: Shape = ()) -> Float[Array, "..."]:
        """Exponential with mean 1."""
        return -log(self.uniform(shape))

    def gamma(self, shapes: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """Gamma with rate 1, one draw for each shape parameter.

        Python or NumPy shapes up to 1e5 are inverted directly, with relative error under 1e-10 in
        float64. Others go to `jax.random.gamma`, which is exact too but far slower.
        """
        if is_traced(shapes) or np.max(shapes) > quantiles.LARGEST_SHAPE:
            return jax.random.gamma(self.key(), jnp.asarray(shapes, float))
        shapes = np.asarray(shapes, np.float64)
        if not np.all(shapes > 0):
            raise ValueError(f"Gamma shapes must be positive, but are {shapes}.")
        small = shapes < 1
        draws = quantiles.gamma(np.asarray(shapes + small), *self._tails(shapes.shape))
        if small.any():  # Gamma(a) has the law of Gamma(a + 1) U^(1/a).
            draws = draws * jnp.exp(-self.exponential(shapes.shape) * (small / shapes))
        return draws

    def bits(self, shape: Shape = ()) -> UInt32[Array, "..."]:
        """Uniform 32-bit integers."""
        return self._words(shape).high

    def key(self) -> PRNGKeyArray:
        """An ordinary JAX key, for any other law."""
        return streams.to_key(self._words(()))

    def _tails(self, shape: Shape) -> tuple[Float[Array, "..."], Bool[Array, "..."]]:
        """A tail chance and its side, so that both tails are resolved equally finely."""
        bits = self._words(shape)
        return streams.to_uniform(Word(bits.high & 0x7FFFFFFF, bits.low)), bits.high >> 31 == 1

    def _words(self, shape: Shape) -> Word:
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        start, self._used = self._used, self._used + math.prod(shape)
        if self._used > streams.INIT_SLOT:
            raise ValueError(
                f"One step can draw at most {streams.INIT_SLOT} numbers; use draw.key() for more."
            )
        slots = np.arange(start, self._used, dtype=np.uint32).reshape(shape)
        return streams.random_word(self._seed, self._step, slots)
