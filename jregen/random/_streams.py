"""Counter-based random bits: a pure function of a chain's seed, a step and a slot in that step.

Nothing is carried from step to step, so a path does not depend on segments, devices or
restarts. JAX's own generator derives each chain's 128-bit seed. The bits are the output of
SplitMix64 (Steele, Lea and Flood, 2014) at the counter, keyed and mixed a second time so that
two chains never share a stretch of one sequence.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jregen.random._words import Word, word

SLOTS = 2**20
"""How many numbers one step may draw. That leaves 2^44 steps to a chain."""

MOST_STEPS = 2**64 // SLOTS
COIN_SLOT = SLOTS - 1
INIT_SLOT = SLOTS - 2

_GOLDEN = 0x9E3779B97F4A7C15
_RAW_KEYS: dict[Any, str] = {(2,): "threefry2x32", (4,): "rbg"}


def root_seed(key: PRNGKeyArray) -> UInt32[Array, "2"]:
    """Reduce a JAX key of any implementation to the seed of a whole run."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if not (shape == () if typed else dtype == np.uint32 and shape in _RAW_KEYS):
        given = f"an array of shape {shape}" if shape else repr(key)
        raise ValueError(
            f"key must be one JAX key, such as jax.random.key(0), but is {given}. "
            "For several keys use jax.vmap."
        )
    if not typed and shape != jax.eval_shape(jax.random.PRNGKey, 0).shape:
        key = jax.random.wrap_key_data(key, impl=_RAW_KEYS[shape])
    return jax.random.bits(key, (2,), np.uint32)


def chain_seed(root: UInt32[Array, "2"], chain: Int[Array, ""]) -> UInt32[Array, "4"]:
    """The seed of one chain of a run."""
    key = jax.random.wrap_key_data(root, impl="threefry2x32")
    return jax.random.bits(jax.random.fold_in(key, chain), (4,), np.uint32)


def random_word(seed: UInt32[Array, "4 ..."], step: Word, slot: UInt32[np.ndarray, "..."]) -> Word:
    """64 random bits for each broadcast combination. They are the same in either precision."""
    offset = np.multiply(slot, np.uint64(_GOLDEN), dtype=np.uint64)
    within = Word(jnp.asarray(np.uint32(offset >> 32)), jnp.asarray(offset.astype(np.uint32)))
    counter = _wide(step) * _wide(word(_GOLDEN * SLOTS)) + _wide(within)
    z = _mix(_mix(_wide(Word(seed[0], seed[1])) + counter) ^ _wide(Word(seed[2], seed[3])))
    return z if isinstance(z, Word) else Word((z >> 32).astype(np.uint32), z.astype(np.uint32))


def _wide(number: Word) -> Any:
    """The number as uint64 where JAX has that type, and otherwise as it is."""
    high, low = jnp.asarray(number.high), jnp.asarray(number.low)
    if jax.dtypes.canonicalize_dtype(np.uint64) != np.uint64:
        return Word(high, low)
    return high.astype(np.uint64) << 32 | low.astype(np.uint64)


def _mix(z: Any) -> Any:
    z = (z ^ (z >> 30)) * _wide(word(0xBF58476D1CE4E5B9))
    z = (z ^ (z >> 27)) * _wide(word(0x94D049BB133111EB))
    return z ^ (z >> 31)


def to_uniform(bits: Word) -> Float[Array, "..."]:
    """A number strictly inside (0, 1). All 64 bits count near 0, so tiny chances are right."""
    z = _wide(bits)
    if isinstance(z, Word):
        value = (z.high.astype(float) + (z.low.astype(float) + 0.5) * 2.0**-32) * 2.0**-32
    else:  # The same number, without conversions, which most processors cannot vectorise.
        high = jax.lax.bitcast_convert_type(z >> 12 | np.uint64(1023 << 52), np.float64)
        low = jax.lax.bitcast_convert_type(z & 0xFFF | np.uint64(1011 << 52), np.float64)
        value = abs(high - 1) + (low - (2.0**-12 - 2.0**-65))  # abs keeps XLA from regrouping
    return jnp.minimum(value, 1 - jnp.finfo(value.dtype).epsneg)


def to_tail(bits: Word) -> tuple[Float[Array, "..."], Bool[Array, "..."]]:
    """A chance from 2^-64 to 1/2 and a side, so that both tails are resolved equally finely."""
    z, upper = _wide(Word(bits.high & 0x7FFFFFFF, bits.low | 1)), bits.high >> 31 == 1
    if isinstance(z, Word):
        return (z.high.astype(float) + z.low.astype(float) * 2.0**-32) * 2.0**-32, upper
    return z.astype(np.int64).astype(float) * 2.0**-64, upper


def coins(seed: UInt32[Array, "4 ..."], draw: Word) -> Float[Array, "..."]:
    """The uniform number that settles the splitting coin of each draw."""
    return to_uniform(random_word(seed, draw, np.asarray(COIN_SLOT, np.uint32)))


def to_key(bits: Word) -> PRNGKeyArray:
    """An ordinary JAX key."""
    return jax.random.wrap_key_data(jnp.stack([bits.high, bits.low], -1), impl="threefry2x32")


def init_key(seed: UInt32[Array, "4"]) -> PRNGKeyArray:
    """The key that a chain's `init` receives."""
    return to_key(random_word(seed, word(0), np.asarray(INIT_SLOT, np.uint32)))
