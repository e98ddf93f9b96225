"""Confidence intervals: Student's t, and its correction for skew. Both may be traced."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jregen._loops import fori_loop
from jregen._validation import require
from jregen._xla import choose, under_transformation

Numbers = Float[Array, "*shape"]

_LARGE_DOF = 100.0
_FRACTION_DEPTH = 30  # in pairs of terms, which is enough below that many degrees of freedom


def skewed_reach(
    mcse: Numbers, dof: Numbers, a: Numbers, e: Numbers, level: Float[ArrayLike, ""]
) -> tuple[Numbers, Numbers]:
    """How far the interval reaches below and above the mean; never less than t × mcse.

    With the skew a and the excess e of the block sums, t′ has 2 / (2 / (ν − 1) + e) degrees of
    freedom, and q inverts the cubic of Hall (1992).
    """
    xp = jnp if under_transformation((mcse, level)) else np
    mcse, dof, a, e = map(xp.asarray, (mcse, dof, a, e))

    def q(z: Numbers) -> Numbers:
        root = xp.cbrt(1 + a * (z - a / 6))
        return 3 * (z - a / 6) / (root**2 + root + 1)  # (3 / a) (root − 1), but good at a = 0

    with np.errstate(all="ignore"):
        t, heavy = critical_value(xp.stack([dof - 1, 2 / (2 / (dof - 1) + e)]), level)
        return xp.fmax(q(heavy), t) * mcse, xp.fmax(-q(-heavy), t) * mcse


def critical_value(dof: Float[ArrayLike, "*shape"], level: Float[ArrayLike, ""]) -> Array:
    """The t such that a Student variable lies in (−t, t) with chance `level`."""
    check_level(level)
    if under_transformation((dof, level)):
        return _traced(jnp.asarray(dof), jnp.asarray(level))
    import scipy.special  # Slow to load, and only an interval needs it.

    tail = (1 - np.asarray(level, np.float64)) / 2
    freedom = np.asarray(dof, np.float64)
    value = np.where(freedom > 0.02, -scipy.special.stdtrit(freedom, tail), np.inf)
    with np.errstate(over="ignore"):
        return value.astype(np.result_type(dof))  # type: ignore[arg-type,return-value]


def check_level(level: Float[ArrayLike, ""]) -> None:
    """Refuse a confidence level that is not a chance."""
    require(
        (level > 0) & (level < 1),  # type: ignore[operator]
        f"level must be between 0 and 1, such as 0.95, but is {level}.",
    )


def _traced(dof: Numbers, level: Float[Array, ""]) -> Numbers:
    from jax.scipy.special import ndtri  # Slow to load.

    outside = (1 - level).astype(dof.dtype)
    z = -ndtri(outside / 2)
    # The Cornish–Fisher series in 1/dof; the incomplete beta function loses digits there.
    terms = (
        (z**2 + 1) / 4,
        (5 * z**4 + 16 * z**2 + 3) / 96,
        (3 * z**6 + 19 * z**4 + 17 * z**2 - 15) / 384,
        (79 * z**8 + 776 * z**6 + 1482 * z**4 - 1920 * z**2 - 945) / 92160,
    )
    large = z * (1 + sum(term / dof ** (order + 1) for order, term in enumerate(terms)))
    small_dof = jnp.clip(dof, 0.02, _LARGE_DOF)
    limit = 0.45 * float(np.log(jnp.finfo(dof.dtype).max))

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        too_small = _chance_outside(small_dof, jnp.exp(2 * middle)) > outside
        return jnp.where(too_small, middle, bounds[0]), jnp.where(too_small, bounds[1], middle)

    bounds = (jnp.full_like(dof, -limit), jnp.full_like(dof, limit))
    logarithm = fori_loop(jnp.finfo(dof.dtype).nmant + 4, halve, bounds)[1]
    small = jnp.where((logarithm < limit) & (dof > 0.02), jnp.exp(logarithm), jnp.inf)
    return jnp.where((level > 0) & (level < 1), jnp.where(dof < _LARGE_DOF, small, large), jnp.nan)


def _chance_outside(dof: Numbers, t_squared: Numbers) -> Numbers:
    """P(|T| > t) = I_x(dof / 2, 1 / 2), with x = dof / (dof + t²), by DLMF 8.17.22.

    JAX's `betainc` has a loop of unknown length, which JAX 0.10 cannot compile inside `shard_map`.
    """
    x, y, half = dof / (dof + t_squared), t_squared / (dof + t_squared), jnp.full_like(dof, 0.5)
    # The fraction converges quickly on one side of the mean, and I_x(a, b) = 1 − I_y(b, a).
    swapped = x > (dof + 2) / (dof + 5)
    a, b, x, y = choose(swapped, (half, dof / 2, y, x), (dof / 2, half, x, y))

    def deepen(turn: Array, rest: Numbers) -> Numbers:
        m = (_FRACTION_DEPTH - 1 - turn).astype(x.dtype)
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
        return 1 + odd / (1 + even / rest)

    fraction = fori_loop(_FRACTION_DEPTH, deepen, jnp.ones_like(x))
    log_beta = lax.lgamma(a) + lax.lgamma(b) - lax.lgamma(a + b)
    chance = jnp.exp(a * jnp.log(x) + b * jnp.log(y) - log_beta) / (a * fraction)
    return jnp.where(swapped, 1 - chance, chance)
