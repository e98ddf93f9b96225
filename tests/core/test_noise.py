"""The generator's bits, and the laws drawn from them, far tails included."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats

from jregen._xla import log
from jregen.random import _quantiles as quantiles
from jregen.random import _streams as streams
from jregen.random._noise import draw_segment, from_key
from jregen.random._words import Word, word

pytestmark = pytest.mark.optimised

SEEDS = np.random.default_rng(0).integers(2**32, size=(4, 1000), dtype=np.uint32)
TAILS = np.append(2.0 ** -np.random.default_rng(0).uniform(1, 64, 20_000), [0.5, 2.0**-64])
SHAPES = np.array([0.05, 1, 2.802, 23.802, 1e5, 1e6])


def mix(z):
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return z ^ z >> 31


def draws(noise, steps=200):
    block = jax.jit(lambda: draw_segment(noise, SEEDS, word(0).plus(jnp.arange(steps))))()
    return jax.tree.map(np.asarray, block)


@pytest.mark.parametrize("wide", [True, False])
@pytest.mark.parametrize(("step", "slot"), [(0, 0), (2**32 + 5, 77), (2**43, streams.COIN_SLOT)])
def test_bits_are_splitmix64_mixed_twice_in_either_precision(wide, step, slot):
    assert mix(0x9E3779B97F4A7C15) == 0xE220A8397B1DCDAF  # SplitMix64's first output from 0
    a, b, c, d = SEEDS[:, 0].tolist()
    counter = (a << 32 | b) + (step * streams.SLOTS + slot) * 0x9E3779B97F4A7C15
    with jax.enable_x64(wide):
        bits = streams.random_word(SEEDS[:, 0], word(step), np.asarray(slot, np.uint32))
    assert int(bits.high) << 32 | int(bits.low) == mix(mix(counter % 2**64) ^ (c << 32 | d))


@pytest.mark.parametrize("wide", [True, False])
def test_a_uniform_is_never_0_or_1_and_resolves_tiny_chances(wide):
    numbers = [0, 1, 12345, 2**40 + 3, 2**63, 2**64 - 1]
    bits = Word(*np.array([divmod(number, 2**32) for number in numbers], np.uint32).T)
    with jax.enable_x64(wide):
        uniforms = np.asarray(jax.jit(streams.to_uniform)(bits))
    np.testing.assert_allclose(
        uniforms, [(x + 0.5) / 2**64 for x in numbers], 1e-15 if wide else 2e-7
    )
    assert 0 < uniforms.min() < uniforms.max() < 1


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-10), (np.float32, 2e-6)])
@pytest.mark.parametrize("upper", [False, True])
def test_quantiles_are_accurate_down_to_the_least_tail(dtype, error, upper):
    tails, sides = TAILS.astype(dtype), np.full(len(TAILS), upper)
    exact = scipy.special.ndtri(tails.astype(float)) * (-1 if upper else 1)
    np.testing.assert_allclose(quantiles.normal(tails, sides), exact, rtol=0, atol=error)
    shapes = SHAPES[1:-1, None]
    invert = scipy.special.gammainccinv if upper else scipy.special.gammaincinv
    found = quantiles.gamma(shapes, tails, sides)
    np.testing.assert_allclose(found, invert(shapes, tails.astype(float)), rtol=error)


def test_each_law_and_independence_across_calls_steps_and_chains():
    def noise(draw):
        fixed = [draw.uniform(), draw.uniform(), draw.normal(), draw.exponential()]
        keyed = [draw.bits() / 2**32, jax.random.uniform(draw.key()), draw.gamma(SHAPES[-1])]
        return jnp.append(jnp.stack(fixed + keyed), draw.gamma(SHAPES[:-1]))

    stats = scipy.stats
    laws = [stats.uniform] * 2 + [stats.norm, stats.expon] + [stats.uniform] * 2
    laws += map(stats.gamma, np.roll(SHAPES, 1))
    block = draws(noise)
    ranks = np.stack([law.cdf(block[:, index]) for index, law in enumerate(laws)])
    for own in ranks:
        assert stats.kstest(own.ravel(), "uniform").pvalue > 1e-6
        assert abs(np.sum(abs(own - 0.5) > 0.499) - 400) < 100
    neighbours = np.concatenate([ranks, np.roll(ranks, 1, 1), np.roll(ranks, 1, 2)])
    correlations = np.corrcoef(neighbours.reshape(len(neighbours), -1)) - np.eye(len(neighbours))
    assert abs(correlations).max() < 5.5 / 200_000**0.5


def test_float32_follows_the_same_stream():
    def noise(draw):
        return draw.uniform(), draw.normal(), draw.gamma(2.5)

    with jax.enable_x64(False):
        narrow = draws(noise, 8)
    np.testing.assert_allclose(narrow, draws(noise, 8), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("shape", [0, -1, np.nan, np.inf])
def test_a_bad_gamma_shape_is_refused(shape):
    with pytest.raises(ValueError, match="positive and finite"):
        from_key(jax.random.key(0)).gamma([1, shape])


def test_the_vector_logarithm_is_as_accurate_as_numpys():
    numbers = np.concatenate([TAILS, 1 - TAILS[TAILS > 1e-15], 1 / TAILS])
    np.testing.assert_allclose(log(numbers), np.log(numbers), rtol=1e-15)
    assert jax.grad(log)(4.0) == 0.25
