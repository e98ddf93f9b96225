"""Unsigned 64-bit arithmetic on pairs of 32-bit arrays, for when JAX has no 64-bit types."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, UInt32

from jregen._validation import is_traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Word:
    """A number modulo 2^64."""

    high: UInt32[Array, "*shape"]
    low: UInt32[Array, "*shape"]

    def __add__(self, other: "Word") -> "Word":
        low = self.low + other.low
        return Word(self.high + other.high + (low < self.low).astype(np.uint32), low)

    def __sub__(self, other: "Word") -> "Word":
        borrow = (self.low < other.low).astype(np.uint32)
        return Word(self.high - other.high - borrow, self.low - other.low)

    def __mul__(self, other: "Word") -> "Word":
        a1, a0, b1, b0 = self.low >> 16, self.low & 0xFFFF, other.low >> 16, other.low & 0xFFFF
        middle = a1 * b0 + (a0 * b0 >> 16)
        carried = a1 * b1 + (middle >> 16) + ((a0 * b1 + (middle & 0xFFFF)) >> 16)
        return Word(carried + self.high * other.low + self.low * other.high, self.low * other.low)

    def __xor__(self, other: "Word") -> "Word":
        return Word(self.high ^ other.high, self.low ^ other.low)

    def __rshift__(self, places: int) -> "Word":
        """A shift by 1 to 31 places."""
        return Word(self.high >> places, self.low >> places | self.high << (32 - places))

    def __lt__(self, other: "Word") -> Bool[Array, "*shape"]:
        return (self.high < other.high) | ((self.high == other.high) & (self.low < other.low))

    def __int__(self) -> int:
        return int(self.high) << 32 | int(self.low)

    def plus(self, count: Int[Array, "..."]) -> "Word":
        """Add non-negative 32-bit counts."""
        return self + Word(jnp.zeros_like(count, np.uint32), count.astype(np.uint32))

    def bits_below(self) -> Int[Array, "*shape"]:
        """The bits that any smaller number needs: the logarithm, rounded up."""
        less = self - word(1)
        bits = jnp.where(less.high > 0, 64 - jax.lax.clz(less.high), 32 - jax.lax.clz(less.low))
        return bits.astype(np.int32)

    def quotient(self, bits: UInt32[Array, ""]) -> UInt32[Array, "*shape"]:
        """The number over 2^bits, rounded down, which must be below 2^32."""
        low_bits = self.high << (32 - bits) | self.low >> bits
        return jnp.where(bits < 32, low_bits, self.high >> (bits - 32))

    def is_zero(self) -> Bool[Array, "*shape"]:
        return (self.high | self.low) == 0

    def at_most(self, limit: int) -> Int[Array, "*shape"]:
        """The smaller of the number and a limit below 2^31."""
        return jnp.where(self.high > 0, limit, jnp.minimum(self.low, limit)).astype(np.int32)


def word(number: int) -> Word:
    """A Python integer as a `Word`."""
    high, low = divmod(number % 2**64, 2**32)
    return Word(np.asarray(high, np.uint32), np.asarray(low, np.uint32))  # type: ignore[arg-type]


def known(number: Word) -> Any:
    """A `Word` as a Python integer, unless it is traced."""
    return number if is_traced(number) else int(number)
