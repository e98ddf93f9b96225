"""The estimator for chains with no weights, or with too few.

Forecast each draw from its last p ≤ 6 draws and at most one slow sum E_t = Σ α^(k−1) g_(t−k),
with α = 1 − 2^−j. If the forecast's error has variance v, and its coefficients turn a constant
series into s times itself, then σ² = v / (1 − s)². The path need only yield the lag products r_k
and, for each α, the regenerative form at the constant weight 1 − α.
"""

from dataclasses import KW_ONLY
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jregen._loops import loops
from jregen._xla import namespace
from jregen.checks._precedence import flag
from jregen.checks._status import Status
from jregen.checks._variance import RunEvidence, TotalVariance, long_memory
from jregen.methods._method import AbstractEstimator, Needs
from jregen.methods._spectral_sums import LAGS, MEMORIES, lag_products, slow_piece
from jregen.results._statistics import Candidate, SufficientStatistics
from jregen.sums._centring import mean_offset, transform
from jregen.sums._draws import Segment
from jregen.sums._forms import Columns, Form, PerLane, Sum, map_sums, pair, with_diagonal
from jregen.sums._quadratic import (
    Prefix,
    Stretch,
    Suffix,
    Weights,
    add,
    merge,
    prepend,
)
from jregen.sums._stored import PieceScan, ReverseScan, StoredPaths

_LAG_PENALTY, _SLOW_PENALTY, _MEMORIES_PER_CHAIN = 4, 14, 30
_SLOW_PENALTY_GROWTH, _LONG_RUN = 4, 10_000  # for each factor of e past so many draws


class Autocovariances(NamedTuple):
    """What `Spectral` leaves behind."""

    lags: Form  # n r_k, for k from 0 to 6
    slow: Form  # n (r_0 + 2 α c), with c = Cov(g_t, E_t), for each α


class SpectralTotals(NamedTuple):
    """The same while the path goes on."""

    lags: Form
    slow: Stretch


class LastDraws(NamedTuple):
    last: Sum  # the six draws that lag products pair with later ones


def _slow_weights(segment: Segment) -> Weights:
    """1 − α for each α, and 0 in the padding."""
    weights = (1 / MEMORIES[:, None, None]).astype(segment.values.dtype)
    return weights * (segment.rows() < segment.length)[:, None]


class Spectral(AbstractEstimator):
    """Estimate σ² with no weights, from how well each draw can be forecast from its past.

    It fits autoregressions of up to six lags, and averages their σ². Each may also use one
    exponentially weighted sum of the whole past, which finds a faint, long memory that lags miss.
    The estimate is biased if no such model fits, so prefer regeneration once there are thousands of
    cycles. A run too short for its memory has the status `LONG_MEMORY`.

    Args:
        covariance: Whether to estimate the whole matrix for vector values.
    """

    _: KW_ONLY
    covariance: bool = eqx.field(default=False, static=True)

    def needs(self) -> Needs:
        return Needs(atom=None)

    def start(self, segment: Segment) -> tuple[LastDraws, SpectralTotals]:
        lags, slow = segment.zero_sum(LAGS + 1), segment.zero_sum(len(MEMORIES))
        totals = SpectralTotals(
            pair(lags, lags, self.covariance), Stretch.empty(slow, self.covariance)
        )
        return LastDraws(segment.zero_sum(LAGS)), totals

    def update(
        self, memory: LastDraws, totals: SpectralTotals, segment: Segment
    ) -> tuple[LastDraws, SpectralTotals]:
        joined, last = segment.after(memory.last, segment.z)

        def products(row: Array, draw: Sum) -> Form:
            window = joined.map(lambda x: lax.dynamic_slice_in_dim(x, row, LAGS + 1))
            return pair(draw, window, self.covariance)

        lags = loops().sum_rows(products, segment.rows().ravel(), segment.z).map(lambda x: x[::-1])
        end = loops().scan_rows(add, Prefix.after(totals.slow), segment.z, _slow_weights(segment))
        return LastDraws(last), SpectralTotals(lags, end.added_to(totals.slow))

    def _piece_scans(self, paths: StoredPaths) -> PieceScan | None:
        # Otherwise matrix products give the slow sums.
        return self._scan if self.covariance or paths.is_timed else None

    def _scan(self, segment: Segment) -> ReverseScan:
        start = Suffix.empty(segment.zero_sum(len(MEMORIES)), self.covariance)
        return ReverseScan(start, prepend, (_slow_weights(segment),))

    def _update_stored(
        self, memory: LastDraws, totals: SpectralTotals, paths: StoredPaths, pieces: Suffix | None
    ) -> tuple[LastDraws, SpectralTotals]:
        lags, last = lag_products(memory.last, paths.z, self.covariance, timed=paths.is_timed)
        slow = slow_piece(paths.z.x) if pieces is None else pieces.piece()
        return LastDraws(last), SpectralTotals(lags, merge(totals.slow, slow))

    def finish(
        self, memory: LastDraws, totals: SpectralTotals, path: SufficientStatistics
    ) -> SufficientStatistics:
        return path.estimated_by(self, Autocovariances(totals.lags, totals.slow.form))

    def _candidates(self, sums: Autocovariances) -> tuple[Candidate, ...]:
        return (Candidate(self, sums, "no weights were used"),)

    def variance(self, sums: Autocovariances, run: RunEvidence) -> TotalVariance:
        tau, dof = _autocorrelation_time(sums, run.draws, run.chains)
        total = sums.lags.diagonal[0] * tau
        matrix = None
        if sums.slow.full:
            matrix = with_diagonal(_spanning_form(sums.slow, tau, run.draws / run.chains), total)
        return TotalVariance(
            total=total,
            shrinkage=0 * tau,
            dof=namespace(dof).maximum(dof, 1),
            flags=flag(Status.LONG_MEMORY, long_memory(run.draws, tau, dof)),
            matrix=matrix,
        )


class _Forecasts(NamedTuple):
    """One for each number p of lags, with no slow sum and then with each, where r_0 = 1."""

    v: Float[Array, "p slow column lane"]  # the variance of its error; NaN if it cannot be fitted
    s: Float[Array, "p slow column lane"]  # its gain: what it makes of a constant series
    hGh: Float[Array, "p slow column lane"]  # n Var(s) / v


def _autocorrelation_time(
    sums: Autocovariances, n: PerLane, chains: PerLane
) -> tuple[Columns, Columns]:
    """σ² / r_0 and its degrees of freedom, by averaging its logarithm over the forecasts."""
    xp, forecasts = namespace(sums), _forecasts(sums, n, chains)
    usable = (forecasts.v > 0) & (1 - forecasts.s > 0)
    v, D, hGh = (xp.where(usable, x, 1) for x in (forecasts.v, 1 - forecasts.s, forecasts.hGh))
    log_tau = xp.log(v / (D * D))
    variance_of_log = (2 + 4 * v * hGh / (D * D)) / n

    score = n * xp.log(v / v.min((0, 1))) + _penalty(n)
    score = xp.where(usable, score, np.inf)
    weights = xp.exp((score.min((0, 1)) - score) / 2)
    weights = weights / weights.sum((0, 1))

    mean = (weights * log_tau).sum((0, 1))
    squared_error = (weights * (variance_of_log + (log_tau - mean) ** 2)).sum((0, 1))
    return xp.exp(mean), 2 / squared_error


def _penalty(n: PerLane) -> Float[Array, "p slow 1 lane"]:
    """4p, and 14 + 4 log max(1, n / 10⁴) for a slow sum.

    A longer run admits slower sums, and one that wins by chance has a gain of up to n / 30. With
    a fixed penalty, those rare wins would keep the error of σ² from falling.
    """
    xp = namespace(n)
    p = np.arange(LAGS + 1, dtype=n.dtype)[:, None, None, None]
    has_slow = np.arange(len(MEMORIES) + 1)[:, None, None] > 0
    for_slow = _SLOW_PENALTY + _SLOW_PENALTY_GROWTH * xp.log(xp.maximum(1, n / _LONG_RUN))
    return _LAG_PENALTY * p + xp.where(has_slow, for_slow, 0)


def _forecasts(sums: Autocovariances, n: PerLane, chains: PerLane) -> _Forecasts:
    """Least squares for every choice of predictors at once, from the centred sums of n draws."""
    xp, r0 = namespace(sums), sums.lags.diagonal[0]
    scale = xp.where(r0 > 0, r0, 1)
    r, V = sums.lags.diagonal / scale, sums.slow.diagonal / scale
    memory = MEMORIES.astype(r.dtype)[:, None, None]
    alpha = 1 - 1 / memory
    d = [(V - 1) / (2 * alpha)]  # d_i = Cov(g_(t−i), E_t), from d_0 = c
    for i in range(LAGS):
        d.append(r[i] + alpha * d[-1])

    # Make the lags uncorrelated one by one. Column by column, the table holds their
    # covariance G, their covariance b with g_t, their gains h, and their d for each α.
    G = r[abs(np.subtract.outer(np.arange(LAGS), np.arange(LAGS)))]
    table = xp.concatenate([G, r[1:, None], xp.ones_like(G[:, :1]), xp.stack(d[1:])], 1)
    rows = [xp.zeros_like(table[0])]
    for i in range(LAGS):
        rows.append(table[i] / xp.sqrt(table[i, i]))
        table = table - rows[-1][:LAGS, None] * rows[-1]
    b, h, u = xp.split(xp.stack(rows)[:, LAGS:], [1, 2], 1)
    v, s, hGh = 1 - (b * b).cumsum(0), (b * h).cumsum(0), (h * h).cumsum(0)

    # Then add what is new in each slow sum: its variance, covariance with g_t, and gain.
    new = V * memory / (1 + alpha) - (u * u).cumsum(0)
    c, gain = d[0] - (u * b).cumsum(0), memory - (u * h).cumsum(0)
    usable = (memory * _MEMORIES_PER_CHAIN * chains <= n) & (new > 0)
    return _Forecasts(
        v=xp.concatenate([v, xp.where(usable, v - c * c / new, np.nan)], 1),
        s=xp.concatenate([s, s + c * gain / new], 1),
        hGh=xp.concatenate([hGh, hGh + gain * gain / new], 1),
    )


def _spanning_form(slow: Form, tau: Columns, length: PerLane) -> Float[Array, "column column lane"]:
    """The slow form whose memory just spans every column's, in chains of this length."""
    xp = namespace(slow)
    wanted = xp.minimum(4 * tau.max(0), length[0] / _MEMORIES_PER_CHAIN)
    index = (MEMORIES[:-1, None].astype(tau.dtype) < wanted).sum(0)
    return xp.take_along_axis(slow.xx, index[None, None, None], 0)[0]


def error_along(
    gradient: Float[Array, " column"], own: Autocovariances, chain: SufficientStatistics
) -> Float[Array, ""]:
    """The standard error of gradient · mean, for one chain or pool with full forms.

    The estimate is not bilinear in the draws, so it is made anew for the series gradient · values.
    """
    xp, sums = namespace(chain, gradient), chain.sums
    u = xp.where(gradient[:, None] == 0, 0, gradient[:, None] * chain.centring.unit)
    scale = abs(u).max()
    u = u / scale
    squares = u * u[:, None]

    def projected(form: Form) -> Form:
        terms = xp.where(squares == 0, 0, form.xx * squares)  # An unused column may be NaN.
        xx = terms.sum((-3, -2))[..., None, :]
        return Form(xx, xx, form.dd)

    series = map_sums(projected, transform(own, mean_offset(sums.moments)))
    tau, _ = _autocorrelation_time(series, sums.draws, sums.chains)
    return (2 * scale * xp.sqrt(series.lags.xx[0] * tau) / sums.moments.dd)[0, 0]
