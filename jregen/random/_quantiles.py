"""Normal and gamma draws by inversion, with no rejection loop, branch or library call.

The tail chance p on each side of the median is cut into octaves, and each octave into 16 pieces
with a short polynomial each. The exponent and leading bits of p pick the piece, so the error is
as small at p = 2^-64 as at the median.
"""

import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Bool, Float, Int

Table = Float[np.ndarray, "term piece"]
Quantile = Callable[[np.ndarray], np.ndarray]

LARGEST_SHAPE = 1e5
"""Past this, the quantiles that a table is fitted to are not accurate in the far tails."""

MOST_SHAPES = 256
"""Each distinct shape has a table of 100 kB, which the compiler takes as a constant."""

_OCTAVES, _PIECE_BITS, _TERMS = 64, 4, 6  # from 2^-64 up to 1, so that p = 1/2 has a piece
_PIECES = 2**_PIECE_BITS

# By the digest of each row of a table that has been traced. The normal law has no shapes.
_shapes_of_rows: dict[bytes, Float[np.ndarray, " distinct"]] = {}


def _fit(below: Quantile, above: Quantile) -> Table:
    """For each piece and side, the interpolant at Chebyshev points, highest power first."""
    nodes = np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS) / 2
    within = 1 + (np.arange(_PIECES) + 0.5 + nodes[:, None, None]) / _PIECES
    tails = np.minimum(within * 2.0 ** np.arange(-_OCTAVES, 0)[:, None], 0.75)
    exact = np.stack([below(tails), above(tails)], axis=-1)
    return np.linalg.solve(np.vander(nodes), exact.reshape(_TERMS, -1))


@functools.cache
def _normal_table() -> Table:
    return _fit(scipy.special.ndtri, lambda tail: -scipy.special.ndtri(tail))


@functools.lru_cache(4 * MOST_SHAPES)
def _gamma_table(shape: float) -> Table:
    inverses = scipy.special.gammaincinv, scipy.special.gammainccinv
    return _fit(*(functools.partial(invert, shape) for invert in inverses))


def shapes_behind(constant: Any) -> Float[np.ndarray, " distinct"] | None:
    """Those of the laws that a traced constant was fitted to; `None` if it is no row of a table."""
    could_be_a_row = np.ndim(constant) == 1 and len(constant) % (_OCTAVES * _PIECES) == 0
    if not (could_be_a_row and jnp.issubdtype(constant.dtype, jnp.floating)):
        return None
    return _shapes_of_rows.get(_digest(np.asarray(constant)))


def _digest(row: Float[np.ndarray, " piece"]) -> bytes:
    return hashlib.sha256(row.tobytes()).digest()


def _look_up(
    table: Table,
    shapes: Float[np.ndarray, " distinct"],
    first: Int[np.ndarray, "..."] | int,
    tail: Array,
    upper: Bool[Array, "*shape"],
) -> Float[Array, "*shape"]:
    info = jnp.finfo(tail.dtype)
    integer, rest = np.dtype(f"int{info.bits}"), info.nmant - _PIECE_BITS
    bits = lax.bitcast_convert_type(tail, integer)
    one, least = (int(np.array(x, tail.dtype).view(integer)) for x in (1, 2.0**-_OCTAVES))
    piece = 2 * ((bits - least) >> rest) + upper + np.asarray(first, integer)
    place = (
        lax.bitcast_convert_type((bits & (1 << rest) - 1) << _PIECE_BITS | one, tail.dtype) - 1.5
    )
    table = table.astype(tail.dtype)
    _shapes_of_rows.update(dict.fromkeys(map(_digest, table), shapes.astype(tail.dtype)))
    rows = [jnp.asarray(row) for row in table]
    terms = (x.at[piece].get(mode="promise_in_bounds", wrap_negative_indices=False) for x in rows)
    return functools.reduce(lambda total, term: total * place + term, terms)


def normal(tail: Float[Array, "*shape"], upper: Bool[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The standard normal quantile with chance `tail`, from 2^-64 to 1/2, above it or below it."""
    return _look_up(_normal_table(), np.zeros(0), 0, tail, upper)


def gamma(
    shapes: Float[np.ndarray, "*shape"], tail: Float[Array, "*shape"], upper: Bool[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """The same for gamma laws of rate 1, with shapes from 1 to `LARGEST_SHAPE`."""
    distinct, which = np.unique(shapes, return_inverse=True)
    tables = [_gamma_table(shape) for shape in distinct.tolist()]
    first = which.reshape(shapes.shape) * tables[0].shape[1]
    return _look_up(np.concatenate(tables, axis=1), distinct, first, tail, upper)
