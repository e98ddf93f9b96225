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
from jregen.sums._quadratic import LEAST_LOG, Piece

LAGS = 6
MEMORIES = 2.0 ** np.arange(1, 17)  # 1 / (1 − α) of each slow sum

_SHORT_RUN, _MEDIUM_RUN, _LONG_RUN = 16, 32, 96  # the draws in a row of the matrix products
_RUNS_IN_A_GROUP = 16

ByRun = Float[Array, "alpha column lane runs"]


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

    def by_run(powers: Float[np.ndarray, "alpha run"]) -> ByRun:
        return (known(powers) @ X.reshape(-1, run).T).reshape(-1, *X.shape[:-1])

    products = (X.swapaxes(-1, -2) @ X).reshape(-1, run**2)
    within = (known(K.reshape(len(K), -1)) @ products.T).reshape(-1, *x.shape[1:])
    heads = xp.moveaxis(by_run(alpha[:, 0] * K[:, 0]), -1, 0)
    tails = xp.moveaxis(_discounted_sums(by_run(K[:, -1]), run), -1, 0)
    xx = within + 2 * dot(tails[:-1], heads[1:])

    T_d = -np.expm1(n * np.log(alpha)) * memory
    T = Sum(tails[-1] / known(alpha ** (-n % run)), known(T_d))  # without the padding
    H = Sum(dot(heads, known(_powers(run * np.arange(len(heads))))), known(alpha * T_d))
    # Σ_k α^|j − k| = (1 + α − α^(j + 1) − α^(n − j)) / (1 − α)
    xd = (known(1 + alpha) * x.sum(0) - H.x - known(alpha) * T.x) * known(memory)
    dd = known(((1 + alpha) * n - 2 * alpha * T_d) * memory)
    piece = Piece(known(n * np.log(alpha)), H, T, Form(xx, xd, dd))
    return jax.tree.map(lambda part: part[None], piece)


def _discounted_sums(tails: ByRun, run: int) -> ByRun:
    """Each run's tail with those before it: T_k = Σ_{j ≤ k} α^(run (k − j)) tail_j.

    A matrix product gives these within groups of runs, and the groups are longer runs in turn.
    """
    xp, runs = namespace(tails), tails.shape[-1]
    size = min(runs, _RUNS_IN_A_GROUP)
    K = xp.asarray(np.triu(_discounts(size, run)), tails.dtype)
    T = padded(tails, size).reshape(len(K), -1, size) @ K
    T = T.reshape(*tails.shape[:-1], -1, size)
    if runs > size:
        ends = _discounted_sums(T[..., -1], run * size)
        before = xp.concatenate([xp.zeros_like(ends[..., :1]), ends[..., :-1]], -1)
        discounts = _discounts(size + 1, run)[:, None, None, None, 0, 1:]
        T += before[..., None] * discounts.astype(tails.dtype)
    return T.reshape(*tails.shape[:-1], -1)[..., :runs]


def _run_length(n: int) -> int:
    """Longer paths repay longer rows."""
    if n > _LONG_RUN**2:
        return _LONG_RUN
    return _MEDIUM_RUN if n > _SHORT_RUN**2 else _SHORT_RUN


@functools.cache
def _discounts(count: int, spacing: int = 1) -> Float[np.ndarray, "alpha count count"]:
    """K for so many draws, which lie this far apart."""
    lags = spacing * abs(np.subtract.outer(range(count), range(count)))
    return np.ascontiguousarray(_powers(lags.ravel()).T).reshape(-1, count, count)


def _powers(exponents: np.ndarray) -> Float[np.ndarray, "exponent alpha 1 1"]:
    """The least are 0, since a floor would be magnified where padding is taken off a tail."""
    logarithms = np.log1p(-1 / MEMORIES[:, None]) * exponents
    powers = np.exp(np.maximum(logarithms, LEAST_LOG)) * (logarithms > LEAST_LOG)
    return powers.T[..., None, None]
