"""Logarithms and powers of two from bit operations.

XLA calls the C library for a float64 logarithm, one number at a time, which also stops the
surrounding loop from being vectorised. These forms are as accurate and stay in vector lanes.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float


def _log(x: Float[Array, "*shape"], less_one: Float[Array, "*shape"] | None) -> Array:
    info = jnp.finfo(x.dtype)
    integer = np.dtype(f"int{info.bits}")
    bits = lax.bitcast_convert_type(x, integer)
    # x = 2^exponent * mantissa, with the mantissa within a factor √2 of 1.
    exponent = (bits - np.array(math.sqrt(0.5), x.dtype).view(integer)) >> info.nmant
    excess = lax.bitcast_convert_type(bits - (exponent << info.nmant), x.dtype) - 1
    if less_one is not None:
        excess = jnp.where(exponent == 0, less_one, excess)
    ratio = excess / (2 + excess)
    terms = 10 if info.bits == 64 else 5
    square = ratio * ratio
    series = jnp.full_like(x, 2 / (2 * terms - 1))
    for term in reversed(range(terms - 1)):
        series = series * square + 2 / (2 * term + 1)
    return exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + ratio * series


@jax.custom_jvp
def log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The logarithm of positive, normal numbers."""
    return _log(x, None)


@jax.custom_jvp
def log_complement(chance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(1 − chance), accurate for a tiny chance. At 1 it is finite, and its exponential is 0."""
    return jnp.where(chance < 1, _log(1 - chance, -chance), -1000.0)


# Bit operations have no derivative, and would pass for constants.
log.defjvps(lambda tangent, _, x: tangent / x)
log_complement.defjvps(lambda tangent, _, x: jnp.where(x < 1, tangent / (x - 1), 0))


def power_of_two_below(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Round down to a power of two whose reciprocal is a normal number too."""
    info = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(jnp.clip(x, info.tiny, 1 / info.tiny), f"int{info.bits}")
    return lax.bitcast_convert_type(bits >> info.nmant << info.nmant, x.dtype)
