"""Alias tables: a draw from any row of a matrix in constant time."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32


class AliasTable(eqx.Module):
    """Each row as equally likely slots of two outcomes.

    The slots are a power of two, so random bits pick one exactly. Each stores the chance of its
    rarer outcome, which a float holds to full relative accuracy. An outcome of chance 0 is never
    drawn, and nothing is computed from a float but one comparison.
    """

    outcomes: Int[np.ndarray, "rows slots 2"]
    rare_chance: Float[np.ndarray, "rows slots"]

    def __init__(self, laws: Float[np.ndarray, "rows n"]) -> None:
        slots = 1 << int((laws > 0).sum(axis=1).max() - 1).bit_length()
        padded = np.pad(laws, ((0, 0), (0, max(slots - laws.shape[1], 0))))
        own = np.argsort(padded, axis=1)[:, -slots:]
        fraction, donor = _level(slots * np.take_along_axis(padded, own, axis=1))
        other = np.take_along_axis(own, donor, axis=1)
        own = np.where(fraction > 0, own, other)
        pairs = np.stack([own, other], axis=-1).astype(np.int32)
        self.outcomes = np.where((fraction <= 0.5)[..., None], pairs, pairs[..., ::-1])
        self.rare_chance = np.minimum(fraction, 1 - fraction)

    def pick(
        self, row: Int[ArrayLike, ""], bits: UInt32[Array, ""], uniform: Float[Array, ""]
    ) -> Int[Array, ""]:
        """The outcome in `row` for this noise."""
        slot = (bits & np.uint32(self.rare_chance.shape[-1] - 1)).astype(jnp.int32)
        is_common = uniform >= jnp.asarray(self.rare_chance)[row, slot]
        return jnp.asarray(self.outcomes)[row, slot, is_common.astype(jnp.int32)]

    def sample(self, key: PRNGKeyArray) -> Int[Array, ""]:
        """A draw from the first row."""
        bits, high, low = jax.random.bits(key, (3,), jnp.uint32)
        uniform = (high.astype(float) + (low.astype(float) + 0.5) * 2.0**-32) * 2.0**-32
        return self.pick(0, bits, uniform)


def _level(mass: Float[np.ndarray, "rows slots"]) -> tuple[np.ndarray, np.ndarray]:
    """Top up each slot to 1 from the fullest one; `mass` ascends along rows and has mean 1.

    Returns:
        The share that each slot keeps for itself, and the slot that gives the rest.
    """
    count, slots = mass.shape
    rows, low, high = np.arange(count), np.zeros(count, dtype=int), np.full(count, slots - 1)
    donor = np.tile(np.arange(slots), (count, 1))
    for _ in range(slots - 1):
        is_spent = mass[rows, high] < 1
        filled = np.where(is_spent, high, low)
        low, high = low + ~is_spent, high - is_spent
        donor[rows, filled] = high
        mass[rows, high] -= 1 - mass[rows, filled]
    return mass.clip(0, 1), donor
