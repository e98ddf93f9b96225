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
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jregen._chain import Traits
from jregen._xla import UNROLLED, choose, namespace, total
from jregen.methods._multi_atom import MOST_ATOMS, MultiAtom
from jregen.methods._regenerative import (
    Derandomized,
    Stretch,
    block_growth,
    empty_stretch,
    growth,
    merge,
)
from jregen.methods._running import AbstractMethod, Block, Needs
from jregen.methods._statistics import SufficientStatistics
from jregen.methods._sums import Form, PerLane, Sum, pair
from jregen.results import _checks as checks
from jregen.results._evidence import Spread
from jregen.results._status import Status, flag

LAGS = 6
MEMORIES = 2.0 ** np.arange(1, 17)  # 1 / (1 − α) of each slow sum
_LAG_PENALTY, _SLOW_PENALTY, _MEMORIES_PER_CHAIN = 4, 14, 30


class Autocovariances(NamedTuple):
    """What `Spectral` leaves behind."""

    lags: Form  # n r_k, for k from 0 to 6
    slow: Form  # n (r_0 + 2 α c), with c = Cov(g_t, E_t), for each α

    def spread(self, n: PerLane, chains: PerLane) -> Spread:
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
        flags = flag(Status.LONG_MEMORY, checks.long_memory(n, time, dof))
        return Spread(r0 * time, 0 * time, xp.maximum(dof, 1), flags, matrix)

    def _matrix(self, totals: Array, times: Array, length: PerLane) -> Array:
        """The totals, with the correlations of the form whose memory just spans every column's."""
        xp = namespace(self)
        wanted = xp.minimum(4 * times.max(0), length[0] / _MEMORIES_PER_CHAIN)
        index = (MEMORIES[:-1, None].astype(times.dtype) < wanted).sum(0)
        form = xp.take_along_axis(self.slow.xx, index[None, None, None], 0)[0]
        diagonal = xp.einsum("iil->il", form)
        scale = xp.where(diagonal > 0, xp.sqrt(totals / diagonal), 0)
        return form * scale * scale[:, None]


class _Ends(NamedTuple):
    """The draws that lag products pair with those of other blocks and pieces."""

    last: Sum
    first: Sum | Any = None  # only a piece has draws before it
    begun: Bool[Array, "1 lane"] | Any = None


def _long_stretch(block: Block, full: bool) -> Stretch:
    """A long block as a stretch for each α, in an eighth of the time that the recursion takes.

    At a constant weight K_jk = α^|j − k|, so Q is a weighted sum of the periodogram.
    """
    rows, dtype, alpha = len(block.values), block.values.dtype, 1 - 1 / MEMORIES[:, None]
    K = alpha ** abs(np.arange(-rows, rows))  # by lag, from −rows
    window = np.fft.rfft(np.fft.ifftshift(K, 1)).real / rows
    window[:, [0, -1]] /= 2  # The other frequencies stand for their negatives too.
    to_last = lax.dynamic_slice_in_dim(K.astype(dtype), rows + 1 - block.length, rows, 1)

    def weighted(by: Any, terms: Any) -> Any:
        by = by.astype(dtype)
        return jax.tree.map(lambda x: jnp.tensordot(by, x, 1, precision="highest"), terms)

    fourier = jax.tree.map(lambda x: jnp.fft.rfft(x, 2 * rows, 0), block.z)
    real, imaginary = jax.tree.map(jnp.real, fourier), jax.tree.map(jnp.imag, fourier)
    Q = weighted(window, pair(real, real, full) + pair(imaginary, imaginary, full))
    T, H = weighted(to_last, block.z), weighted(alpha * K[:, rows:], block.z)
    return Stretch(T, Q, H, block.length * np.log(alpha[..., None]).astype(dtype))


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

    def _merges(self) -> bool:
        return True

    def start(self, block: Block) -> tuple[_Ends, tuple[Form, Stretch]]:
        ends, lags = block.zero_sum(LAGS), block.zero_sum(LAGS + 1)
        slow = empty_stretch(
            block.zero_sum(len(MEMORIES)), self.covariance, is_piece=block.is_piece
        )
        memory = _Ends(ends, ends, block.zeros() > 0) if block.is_piece else _Ends(ends)
        return memory, (pair(lags, lags, self.covariance), slow)

    def update(self, memory: _Ends, totals: tuple, block: Block) -> tuple[_Ends, tuple]:
        joined, last = block.after(memory.last, block.z)

        def products(row: tuple[Array, Sum]) -> Form:
            window = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, row[0], LAGS + 1), joined)
            return pair(row[1], window, self.covariance)

        lags = total((block.rows().ravel(), block.z), products)
        if len(block.values) > UNROLLED:
            late = _long_stretch(block, self.covariance)
            slow = growth(totals[1], late, -jnp.expm1(late.log_keep))
        else:
            weights = (1 / MEMORIES[:, None, None]).astype(block.values.dtype)
            weights = weights * (block.rows() < block.length)[:, None]
            slow = block_growth(totals[1], block.z, weights, None)
        if block.is_piece:
            first = choose(memory.begun, memory.first, block.z[:LAGS])
            memory = _Ends(last, first, jnp.ones_like(memory.begun))
        return memory._replace(last=last), (jax.tree.map(lambda x: x[::-1], lags), slow)

    def _merge(self, early: tuple, late: tuple) -> tuple[_Ends, tuple]:
        (before, (lags, slow)), (after, (later_lags, later_slow)) = early, late
        xp = namespace(early)
        # Draw i of the late piece lies k draws after draw 6 + i − k of the early piece's last six.
        places = np.minimum(LAGS + np.arange(LAGS)[:, None] - np.arange(LAGS + 1), LAGS)
        past = jax.tree.map(lambda x: xp.concatenate([x, 0 * x[:1]])[places], before.last)
        across = pair(after.first[:, None], past, self.covariance)
        lags = lags + later_lags + jax.tree.map(lambda x: x.sum(0), across)
        return before._replace(last=after.last), (lags, merge(slow, later_slow))

    def _closed(self, memory: _Ends, totals: tuple) -> tuple[_Ends, tuple]:
        return _Ends(memory.last), (totals[0], Stretch(*totals[1][:2]))

    def finish(self, memory: _Ends, totals: tuple, path: SufficientStatistics) -> Any:
        return path.with_sums(spectral=Autocovariances(totals[0], totals[1].form))


class Auto(AbstractMethod):
    """Use regeneration where there is enough of it, and otherwise `Spectral`.

    Each column of each result, or of each pool, makes its own choice, which `Estimate.method` and
    `Estimate.reason` give. There is enough regeneration from 2,000 effective cycles on, and from
    100 if they are at least twice the degrees of freedom of `Spectral`. The weights must also
    pass their check: neither block sums nor `Spectral` may find σ² to be clearly larger.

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

    def _merges(self) -> bool:
        return self._parts()[0]._merges()

    def _each(self, name: str, weighted: bool, *arguments: tuple) -> tuple[tuple, tuple]:
        """The memories and totals that the two methods give; none from one with no weights."""
        cycles, spectral = (getattr(method, name) for method in self._parts())
        first = cycles(*(x[0] for x in arguments)) if weighted else (None, None)
        return tuple(zip(first, spectral(*(x[1] for x in arguments)), strict=True))  # type: ignore[return-value]

    def start(self, block: Block) -> tuple[tuple, tuple]:
        return self._each("start", block.weights is not None, (block, block))

    def update(self, memory: tuple, totals: tuple, block: Block) -> tuple[tuple, tuple]:
        return self._each("update", block.weights is not None, memory, totals, (block, block))

    def _merge(self, early: tuple, late: tuple) -> tuple[tuple, tuple]:
        by_method = (tuple(zip(*state, strict=True)) for state in (early, late))
        return self._each("_merge", early[1][0] is not None, *by_method)

    def _closed(self, memory: tuple, totals: tuple) -> tuple[tuple, tuple]:
        return self._each("_closed", totals[0] is not None, memory, totals)

    def finish(self, memory: tuple, totals: tuple, path: SufficientStatistics) -> Any:
        cycles, spectral = self._parts()
        if totals[0] is not None:
            path = cycles.finish(memory[0], totals[0], path)
        return spectral.finish(memory[1], totals[1], path)
