"""The sums that `Spectral` takes from stored draws: lag products, and a form for each slow sum.

Draws of duration 1 go through matrix products, so on the host they have nothing to compile.
"""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jregen._xla import namespace
from jregen.sums._blocks import Rows
from jregen.sums._forms import Form, Sum, dot, padded, pair
from jregen.sums._quadratic import LEAST_LOG, Piece, delayed

LAGS = 6
MEMORIES = 2.0 ** np.arange(1, 17)  # 1 / (1 − α) of each slow sum

_SHORT_RUN, _MEDIUM_RUN, _LONG_RUN = 16, 32, 96  # the draws in a row of the matrix products


def lag_products(last: Sum, z: Sum, full: bool, *, timed: bool) -> tuple[Form, Sum]:
    """Σ z_t z_(t−k) for each lag k over draws that follow the six `last`, and the new last six."""
    xp, n, total = namespace(last, z), len(z.d), z.x.sum(0)

    def at_lag(k: int) -> Form:
        late, early = z[k:], z[: n - k]
        if full:
            xx = xp.einsum("til,tjl->ijl", late.x, early.x, optimize=True)
            xx = (xx + xx.swapaxes(0, 1)) / 2
        else:
            xx = dot(late.x, early.x)
        if timed:
            return Form(xx, (dot(late.x, early.d) + dot(late.d, early.x)) / 2, dot(late.d, early.d))
        ends = z.x[:k].sum(0) + z.x[n - k :].sum(0)
        return Form(xx, total - ends / 2, xp.full((1, 1), n - k, total.dtype))

    def after_last(rows: Sum) -> Sum:
        return last.map(lambda old, new: xp.concatenate([old, new + 0 * old[0]]), rows)

    within = jax.tree.map(
        lambda *each: xp.stack(each), *(at_lag(min(k, n)) for k in range(LAGS + 1))
    )
    # Draw t lies k draws after row 6 + t − k of `last`, where there is such a row.
    rows = np.minimum(LAGS + np.arange(min(n, LAGS))[:, None] - np.arange(LAGS + 1), LAGS)
    across = pair(z[:LAGS, None], after_last(0 * z[:1])[rows], full).map(lambda x: x.sum(0))
    return within + across, after_last(z[-LAGS:])[-LAGS:]


def slow_piece(x: Rows) -> Piece:
    """Draws of duration 1 as one piece for each α.

    At a constant weight K_jk = α^|j − k|. So every run of draws has the same K, and its rows have
    known sums.
    """
    xp, n, memory = namespace(x), len(x), MEMORIES[:, None, None]
    alpha, run = 1 - 1 / memory, _run_length(n)
    K, X = _discounts(run), padded(x.transpose(1, 2, 0), run).reshape(*x.shape[1:], -1, run)

    def known(number: Any) -> Any:
        return xp.asarray(number, x.dtype)

    def by_run(powers: Float[np.ndarray, "alpha run"]) -> Float[Array, "runs alpha column lane"]:
        sums = known(powers) @ X.reshape(-1, run).T
        return xp.moveaxis(sums.reshape(-1, *X.shape[:-1]), -1, 0)

    products = (X.swapaxes(-1, -2) @ X).reshape(-1, run**2)
    within = (known(K.reshape(len(K), -1)) @ products.T).reshape(-1, *x.shape[1:])
    heads, tails = by_run(alpha[:, 0] * K[:, 0]), by_run(K[:, -1])
    # Every run has the same discount, so each tail takes in the earlier ones by known powers.
    for gap in (1 << level for level in range((len(tails) - 1).bit_length())):
        tails += known(_powers(np.array([run * gap]))) * delayed(tails, gap)
    xx = within + 2 * dot(tails[:-1], heads[1:])

    T_d = -np.expm1(n * np.log(alpha)) * memory
    T = Sum(tails[-1] / known(alpha ** (-n % run)), known(T_d))  # without the padding
    H = Sum(dot(heads, known(_powers(run * np.arange(len(heads))))), known(alpha * T_d))
    # Σ_k α^|j − k| = (1 + α − α^(j + 1) − α^(n − j)) / (1 − α)
    xd = (known(1 + alpha) * x.sum(0) - H.x - known(alpha) * T.x) * known(memory)
    dd = known(((1 + alpha) * n - 2 * alpha * T_d) * memory)
    piece = Piece(known(n * np.log(alpha)), H, T, Form(xx, xd, dd))
    return jax.tree.map(lambda part: part[None], piece)


def _run_length(n: int) -> int:
    """Longer paths repay longer rows."""
    if n > _LONG_RUN**2:
        return _LONG_RUN
    return _MEDIUM_RUN if n > _SHORT_RUN**2 else _SHORT_RUN


@functools.cache
def _discounts(run: int) -> Float[np.ndarray, "alpha run run"]:
    lags = abs(np.subtract.outer(range(run), range(run)))
    return np.ascontiguousarray(_powers(lags.ravel()).T).reshape(-1, run, run)


def _powers(exponents: np.ndarray) -> Float[np.ndarray, "exponent alpha 1 1"]:
    logarithms = np.log1p(-1 / MEMORIES[:, None]) * exponents
    return np.exp(np.maximum(logarithms, LEAST_LOG)).T[..., None, None]
