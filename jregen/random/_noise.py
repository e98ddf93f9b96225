"""The random numbers of one step of one chain."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree, UInt32

from jregen._validation import is_traced
from jregen._xla import log
from jregen.random import _quantiles as quantiles
from jregen.random import _streams as streams
from jregen.random._words import Word, word

Shape = int | tuple[int, ...]
Law = Callable[[Word], Array]  # from random bits, with lanes last, to draws
Slots = UInt32[np.ndarray, "*shape 1"]


class Noise:
    """What a chain's `noise` function draws from. jregen builds it and passes it in.

    Every call gives fresh, independent numbers. They depend only on the run's key, the chain's
    index, the step and the order of the calls, and agree to rounding in float32 and float64. Do not
    call it inside a `lax.scan` or `vmap`, whose body is traced once and so would repeat its
    numbers. Ask for an array instead.
    """

    def __init__(self, source: Callable[[Law, Slots], Array]) -> None:
        self._source, self._used = source, 0

    def uniform(self, shape: Shape = ()) -> Float[Array, "..."]:
        """Uniform, strictly between 0 and 1. `uniform() < p` is right for p down to 1e-17."""
        return self._draw(streams.to_uniform, shape)

    def normal(self, shape: Shape = ()) -> Float[Array, "..."]:
        """Standard normal, within 1e-10 of the exact quantile in float64, out to 9 deviations."""
        return self._draw(lambda bits: quantiles.normal(*streams.to_tail(bits)), shape)

    def exponential(self, shape: Shape = ()) -> Float[Array, "..."]:
        """Exponential with mean 1."""
        return self._draw(lambda bits: -log(streams.to_uniform(bits)), shape)

    def gamma(self, shapes: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """Gamma with rate 1, one draw for each shape parameter.

        The draws are fast if the shapes are Python or NumPy numbers of at most 1e5, with at most
        256 distinct ones. Their relative error is then under 1e-10 in float64. Other shapes go to
        `jax.random.gamma`, which is far slower.
        """
        if is_traced(shapes):
            return jax.random.gamma(self.key(), jnp.asarray(shapes, float))
        shapes = np.asarray(shapes, np.float64)
        if not np.all((shapes > 0) & (shapes < np.inf)):
            raise ValueError(f"Gamma shapes must be positive and finite, but are {shapes}.")
        if shapes.max() > quantiles.LARGEST_SHAPE or len(np.unique(shapes)) > quantiles.MOST_SHAPES:
            return jax.random.gamma(self.key(), jnp.asarray(shapes, float))
        small = shapes < 1
        law = functools.partial(quantiles.gamma, np.asarray(shapes + small)[..., None])
        draws = self._draw(lambda bits: law(*streams.to_tail(bits)), shapes.shape)
        if small.any():  # Gamma(a) has the law of Gamma(a + 1) U^(1/a).
            draws = draws * jnp.exp(-self.exponential(shapes.shape) * (small / shapes))
        return draws

    def bits(self, shape: Shape = ()) -> UInt32[Array, "..."]:
        """Uniform 32-bit integers."""
        return self._draw(lambda bits: bits.high, shape)

    def key(self) -> PRNGKeyArray:
        """An ordinary JAX key, for any other law."""
        return self._draw(streams.to_key, ())

    def _draw(self, law: Law, shape: Shape) -> Array:
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        start, self._used = self._used, self._used + math.prod(shape)
        if self._used > streams.INIT_SLOT:
            raise ValueError(
                f"One step can draw at most {streams.INIT_SLOT} numbers; use draw.key() for more."
            )
        return self._source(law, np.arange(start, self._used, dtype=np.uint32).reshape(*shape, 1))


def from_key(key: PRNGKeyArray) -> Noise:
    """A source for a single step outside the drivers."""
    seed = jax.random.bits(key, (4, 1), np.uint32)
    return Noise(lambda law, slots: law(streams.random_word(seed, word(0), slots))[..., 0])


def placeholder() -> Noise:
    """A source of zeros, for working out shapes."""

    def zeros(law: Law, slots: Slots) -> Array:
        bits = jnp.zeros(slots.shape, np.uint32)
        like = jax.eval_shape(law, Word(bits, bits))
        return jnp.zeros(like.shape[:-1], like.dtype)

    return Noise(zeros)


def draw_segment(
    noise: Callable[[Noise], PyTree], seeds: UInt32[Array, "4 lane"], steps: Word
) -> PyTree:
    """`noise` at each of several steps of each chain, with time first and lanes last.

    Under plain `vmap` a short vector of draws would become the innermost axis, and could not be
    vectorised. So a dry run collects the requests, which are drawn whole for a second run.
    """
    requests: list[tuple[Law, Slots]] = []

    def collect(law: Law, slots: Slots) -> Array:
        requests.append((law, slots))
        return placeholder()._source(law, slots)

    def drawn(law: Law, slots: Slots) -> Array:
        times = jax.tree.map(lambda part: part.reshape(-1, *[1] * slots.ndim), steps)
        return law(streams.random_word(seeds, times, slots))

    def replay(draws: list[Array]) -> PyTree:
        return noise(Noise(lambda law, slots: draws.pop(0)))

    jax.eval_shape(lambda: noise(Noise(collect)))
    over_lanes = jax.vmap(replay, -1, -1, axis_size=seeds.shape[-1])
    return jax.vmap(over_lanes, axis_size=len(steps.low))([drawn(*ask) for ask in requests])
