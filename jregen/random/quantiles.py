"""Normal and gamma draws by inversion, with no rejection loop and no branch.

On each side of the median the quantile (for a gamma law, its logarithm) is a smooth function of
(−log p)^(1/4), where p is the tail chance. One polynomial per side covers p from 1/2 to 2^-66.
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float
from numpy.polynomial import chebyshev, polynomial

from jregen._fastmath import log

_NEAREST, _FARTHEST = math.log(2) ** 0.25, (66 * math.log(2)) ** 0.25
_CENTRE, _RADIUS = (_FARTHEST + _NEAREST) / 2, (_FARTHEST - _NEAREST) / 2
_TOLERANCE = {4: 1e-7, 8: 1e-10}  # by the bytes in a float

LARGEST_SHAPE = 1e5
"""Past this, the quantiles that the fit starts from are not accurate in the far tails."""


def _fit(quantile: Callable[[np.ndarray], np.ndarray], tolerance: float) -> np.ndarray:
    """The shortest series within `tolerance`, as coefficients of increasing powers."""

    def curve(x: np.ndarray) -> np.ndarray:
        return quantile(np.exp(-((_CENTRE + _RADIUS * x) ** 4)))

    grid = np.linspace(-1, 1, 257)
    exact = curve(grid)
    for degree in range(4, 36):
        series = chebyshev.cheb2poly(chebyshev.chebinterpolate(curve, degree))
        if np.abs(polynomial.polyval(grid, series) - exact).max() < tolerance:
            return series
    raise ArithmeticError("No polynomial fits this quantile function.")


@functools.cache
def _normal_series(tolerance: float) -> np.ndarray:
    return _fit(lambda tail: -scipy.special.ndtri(tail), tolerance)


@functools.cache
def _gamma_series(shape: float, upper: bool, tolerance: float) -> np.ndarray:
    invert = scipy.special.gammainccinv if upper else scipy.special.gammaincinv
    return _fit(lambda tail: np.log(invert(shape, tail) / shape), tolerance)


def _evaluate(series: list, tail: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    x = (jnp.sqrt(jnp.sqrt(-log(tail))) - _CENTRE) * (1 / _RADIUS)
    # Even and odd powers apart: two short chains of dependent operations run side by side.
    square = x * x
    even, odd = (
        functools.reduce(lambda total, term: total * square + term, series[start::2][::-1])
        for start in (0, 1)
    )
    return even + x * odd


def normal(tail: Float[Array, "*shape"], upper: Bool[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The standard normal quantile with chance `tail` ≤ 1/2 above it, or below it."""
    size = _evaluate(_normal_series(_TOLERANCE[tail.dtype.itemsize]).tolist(), tail)
    return jnp.where(upper, size, -size)


def gamma(
    shapes: Float[np.ndarray, "*shape"], tail: Float[Array, "*shape"], upper: Bool[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """The same for gamma laws of rate 1, with shapes from 1 to `LARGEST_SHAPE`."""
    tolerance = _TOLERANCE[tail.dtype.itemsize]
    fits = [[_gamma_series(a, side, tolerance) for a in shapes.flat] for side in (False, True)]
    terms = max(len(series) for side in fits for series in side)
    table = np.array([[np.pad(s, (0, terms - len(s))) for s in side] for side in fits], tail.dtype)
    below, above = np.moveaxis(table, -1, 1).reshape(2, terms, *shapes.shape)
    series = [jnp.where(upper, high, low) for low, high in zip(below, above, strict=True)]
    return shapes.astype(tail.dtype) * jnp.exp(_evaluate(series, tail))
