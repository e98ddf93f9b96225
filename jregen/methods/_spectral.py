"""Estimators for chains with no weights, or with too few.

Forecast each draw from its last p ≤ 6 draws and at most one slow sum E_t = Σ α^(k−1) g_(t−k),
with α = 1 − 2^−j. If the forecast's error has variance v, and its coefficients turn a constant
series into s times itself, then σ² = v / (1 − s)². The path need only yield the lag products r_k
and, for each α, the regenerative form at the constant weight 1 − α.
"""

import dataclasses
from dataclasses import KW_ONLY
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from jax import lax
from jaxtyping import Array

from jregen._chain import Traits
from jregen._loops import loops
from jregen._xla import namespace
from jregen.checks._precedence import flag
from jregen.checks._status import Status
from jregen.checks._variance import TotalVariance, long_memory
from jregen.methods._method import AbstractMethod, Needs
from jregen.methods._multi_atom import MOST_ATOMS, MultiAtom
from jregen.methods._regenerative import Derandomized
from jregen.methods._spectral_sums import LAGS, MEMORIES, lag_products, slow_piece
from jregen.methods._statistics import SufficientStatistics
from jregen.methods._stored import StoredPaths
from jregen.sums._draws import Segment
from jregen.sums._forms import Form, PerLane, Sum, pair
from jregen.sums._quadratic import (
    Piece,
    Prefix,
    Stretch,
    Suffix,
    Weights,
    forward,
    merge,
    reverse,
)

_LAG_PENALTY, _SLOW_PENALTY, _MEMORIES_PER_CHAIN = 4, 14, 30


class Autocovariances(NamedTuple):
    """What `Spectral` leaves behind."""

    lags: Form  # n r_k, for k from 0 to 6
    slow: Form  # n (r_0 + 2 α c), with c = Cov(g_t, E_t), for each α

    def spread(self, n: PerLane, chains: PerLane) -> TotalVariance:
        """Average log σ² over the choices of predictors, from the centred sums of n draws."""
        xp, r0 = namespace(self), self.lags.diagonal[0]
        scale = xp.where(r0 > 0, r0, 1)
        r, V = self.lags.diagonal / scale, self.slow.diagonal / scale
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
        v = xp.concatenate([v, xp.where(usable, v - c * c / new, np.nan)], 1)
        D = 1 - xp.concatenate([s, s + c * gain / new], 1)
        hGh = xp.concatenate([hGh, hGh + gain * gain / new], 1)

        usable = (v > 0) & (D > 0)
        v, D, hGh = (xp.where(usable, x, 1) for x in (v, D, hGh))
        L, S = xp.log(v / (D * D)), (2 + 4 * v * hGh / (D * D)) / n
        has_slow = np.arange(len(MEMORIES) + 1) > 0
        penalty = np.add.outer(_LAG_PENALTY * np.arange(LAGS + 1), _SLOW_PENALTY * has_slow)
        score = n * xp.log(v / v.min((0, 1))) + penalty.astype(r.dtype)[..., None, None]
        score = xp.where(usable, score, np.inf)
        weights = xp.exp((score.min((0, 1)) - score) / 2)
        weights = weights / weights.sum((0, 1))
        mean = (weights * L).sum((0, 1))
        time, dof = xp.exp(mean), 2 / (weights * (S + (L - mean) ** 2)).sum((0, 1))

        matrix = self._matrix(r0 * time, time, n / chains) if self.slow.full else None
        flags = flag(Status.LONG_MEMORY, long_memory(n, time, dof))
        return TotalVariance(r0 * time, 0 * time, xp.maximum(dof, 1), flags, matrix)

    def _matrix(self, totals: Array, times: Array, length: PerLane) -> Array:
        """The totals, with the correlations of the form whose memory just spans every column's."""
        xp = namespace(self)
        wanted = xp.minimum(4 * times.max(0), length[0] / _MEMORIES_PER_CHAIN)
        index = (MEMORIES[:-1, None].astype(times.dtype) < wanted).sum(0)
        form = xp.take_along_axis(self.slow.xx, index[None, None, None], 0)[0]
        diagonal = xp.einsum("iil->il", form)
        scale = xp.where(diagonal > 0, xp.sqrt(totals / diagonal), 0)
        return form * scale * scale[:, None]


class LastDraws(NamedTuple):
    last: Sum  # the six draws that lag products pair with later ones


Totals = tuple[Form, Stretch]  # the lag products, and the slow forms


def _slow_weights(segment: Segment) -> Weights:
    """1 − α for each α, and 0 in the padding."""
    weights = (1 / MEMORIES[:, None, None]).astype(segment.values.dtype)
    return weights * (segment.rows() < segment.length)[:, None]


class Spectral(AbstractMethod):
    """Estimate σ² with no weights, from how well each draw can be forecast from its past.

    It averages autoregressions of up to six lags, each with at most one exponentially weighted
    sum of the whole past, which finds a faint, long memory that lags alone miss. It rests on that
    model, where regeneration rests on none, so prefer regeneration once there are thousands of
    cycles. A run too short for its memory has the status `LONG_MEMORY`.

    Args:
        covariance: Whether to estimate the whole matrix for vector values.
    """

    _: KW_ONLY
    covariance: bool = eqx.field(default=False, static=True)

    def needs(self) -> Needs:
        return Needs(atom=None)

    def start(self, segment: Segment) -> tuple[LastDraws, Totals]:
        lags, slow = segment.zero_sum(LAGS + 1), segment.zero_sum(len(MEMORIES))
        totals = pair(lags, lags, self.covariance), Stretch.empty(slow, self.covariance)
        return LastDraws(segment.zero_sum(LAGS)), totals

    def update(
        self, memory: LastDraws, totals: Totals, segment: Segment
    ) -> tuple[LastDraws, Totals]:
        (_, slow), (joined, last) = totals, segment.after(memory.last, segment.z)

        def products(row: Array, draw: Sum) -> Form:
            window = joined.map(lambda x: lax.dynamic_slice_in_dim(x, row, LAGS + 1))
            return pair(draw, window, self.covariance)

        lags = loops().sum_rows(products, segment.rows().ravel(), segment.z).map(lambda x: x[::-1])
        scanned = loops().scan_rows(forward, Prefix.after(slow), segment.z, _slow_weights(segment))
        return LastDraws(last), (lags, scanned.added_to(slow))

    def _scan(self, paths: StoredPaths) -> Any:
        return paths.scan_pieces(self) if self.covariance or paths.is_timed else None

    def _merge(self, memory: LastDraws, totals: Totals, paths: StoredPaths, scanned: Any) -> tuple:
        _, slow = totals
        lags, last = lag_products(memory.last, paths.z, self.covariance, timed=paths.is_timed)
        pieces = slow_piece(paths.z.x) if scanned is None else paths.by_piece(scanned)
        return LastDraws(last), (lags, merge(slow, pieces))

    def _reverse_scan(self, segment: Segment) -> Piece:
        start = Suffix.empty(segment.zero_sum(len(MEMORIES)), self.covariance)
        rows = segment.z, _slow_weights(segment)
        return loops().scan_rows(reverse, start, *rows, reverse=True).piece()

    def finish(self, memory: LastDraws, totals: Totals, path: SufficientStatistics) -> Any:
        lags, slow = totals
        return path.with_sums(spectral=Autocovariances(lags, slow.form))


_UNUSED = None, None  # the memory and totals of a regenerative method with no weights


class Auto(AbstractMethod):
    """Use regeneration where there is enough of it, and otherwise `Spectral`.

    Each column of each result, or of each pool, makes its own choice, which `Estimate.method` and
    `Estimate.reason` give. There is enough regeneration from 2,000 effective cycles on, and from
    100 if they are at least twice the degrees of freedom of `Spectral`. The weights must also
    pass their check: neither segment sums nor `Spectral` may find σ² to be clearly larger.

    The regenerative method is `Derandomized`, with the lag of the model; for a model or a `Path`
    with several atoms it is `MultiAtom`. A bare array of weights is taken to have lag 1.

    Args:
        covariance: Whether to estimate the whole matrix for vector values.
    """

    _: KW_ONLY
    covariance: bool = eqx.field(default=False, static=True)
    _traits: Traits = eqx.field(default=Traits(), static=True, repr=False)

    def _parts(self) -> tuple[Any, Spectral]:
        (atoms, lag, _), full = self._traits, {"covariance": self.covariance}
        several = lag == 1 and 1 < (atoms or 1) <= MOST_ATOMS
        cycles = MultiAtom(atoms or 1, **full) if several else Derandomized(lag=lag, **full)
        return cycles, Spectral(**full)

    def _suited_to(self, traits: Traits) -> Self:
        return dataclasses.replace(self, _traits=Traits(traits.atoms or 1, traits.lag))

    def needs(self) -> Needs:
        return Needs(atom=None)

    def start(self, segment: Segment) -> tuple[tuple, tuple]:
        cycles, spectral = self._parts()
        first = _UNUSED if segment.weights is None else cycles.start(segment)
        return _side_by_side(first, spectral.start(segment))

    def update(self, memory: tuple, totals: tuple, segment: Segment) -> tuple[tuple, tuple]:
        states = zip(self._parts(), memory, totals, strict=True)
        return _side_by_side(
            *(m.update(own, sums, segment) if sums else _UNUSED for m, own, sums in states)
        )

    def _scan(self, paths: StoredPaths) -> Any:
        cycles, spectral = self._parts()
        return None if paths.draws.weights is None else cycles._scan(paths), spectral._scan(paths)

    def _merge(self, memory: tuple, totals: tuple, paths: StoredPaths, scanned: Any) -> tuple:
        states = zip(self._parts(), memory, totals, scanned, strict=True)
        return _side_by_side(
            *(m._merge(own, sums, paths, x) if sums else _UNUSED for m, own, sums, x in states)
        )

    def finish(self, memory: tuple, totals: tuple, path: SufficientStatistics) -> Any:
        cycles, spectral = self._parts()
        if totals[0] is not None:
            path = cycles.finish(memory[0], totals[0], path)
        return spectral.finish(memory[1], totals[1], path)


def _side_by_side(*states: tuple) -> tuple[tuple, tuple]:
    """Each method's memory and totals, as their memories and their totals."""
    memories, totals = zip(*states, strict=True)
    return memories, totals
