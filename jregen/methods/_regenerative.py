"""The regenerative estimators of σ² (Henderson and Glynn 1997, 1999). Each is V = Q / n, with

    Q = Σ_j Σ_k g_j g_k K_jk        K_jk = Π_{j < i ≤ k} (1 − w_i)

for the centred draws g, and they differ only in the weights w. Two sums of the same kind, over the
durations d, say how good V is:

    κ = Σ_j Σ_k d_j d_k K_jk / n²        the fraction of V that centring at the sample mean removes
    ν = n² / Σ_j Σ_k d_j d_k K_jk²       the effective number of cycles

In continuous time n is the sum of the durations.
"""

import abc
from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jregen._loops import loops
from jregen._validation import parameter, require, whole_number
from jregen._xla import namespace
from jregen.checks._precedence import flag
from jregen.checks._status import Status
from jregen.checks._variance import (
    RunEvidence,
    TotalVariance,
    blocks_vary_more,
    few_regenerations,
    lasting_discounts,
    zero_variance,
)
from jregen.methods._method import AbstractEstimator, Needs
from jregen.results._statistics import SufficientStatistics
from jregen.sums._draws import Segment
from jregen.sums._forms import PerLane, Sum
from jregen.sums._quadratic import (
    CycleSums,
    Prefix,
    Stretch,
    Suffix,
    Weight,
    Weights,
    add,
    merge,
    prepend,
)
from jregen.sums._stored import PieceScan, ReverseScan, StoredPaths


class Quadratic(NamedTuple):
    """The running totals of a regenerative estimator.

    All three go through one loop, since a loop for each takes up to twice as long.
    """

    draws: Stretch  # for V and κ
    squared: Stretch  # the durations alone under K², for ν
    regenerations: PerLane

    @staticmethod
    def empty(segment: Segment, full: bool) -> "Quadratic":
        zero = segment.zero_sum()
        return Quadratic(Stretch.empty(zero, full), Stretch.empty(_time(zero), False), zero.d)

    def added_by(self, segment: Segment, weights: Weights, kept: Sum | None = None) -> "Quadratic":
        """What a segment with these weights adds."""

        def step(so_far: _Scanned, g: Sum, w: Weight, first: Array, kept: Sum | None) -> _Scanned:
            kept_time = None if kept is None else _time(kept)
            return _Scanned(
                draws=add(so_far.draws, g, w, kept),
                squared=add(so_far.squared, _time(g), _for_squares(w), kept_time),
                regenerations=so_far.regenerations + _counted(w, first),
            )

        start = _Scanned(Prefix.after(self.draws), Prefix.after(self.squared), segment.zeros())
        end = loops().scan_rows(step, start, segment.z, weights, segment.first, kept)
        return Quadratic(
            end.draws.added_to(self.draws), end.squared.added_to(self.squared), end.regenerations
        )

    def added_by_pieces(self, pieces: "_Scanned", bounded: bool) -> "Quadratic":
        """What the pieces of a stored path add. K² is never negative, whatever the weights."""
        draws = merge(self.draws, pieces.draws.piece(signed=not bounded))
        squared = merge(self.squared, _under_squares(pieces).piece())
        return Quadratic(draws, squared, pieces.regenerations.sum(0))

    def sums(self, signed: bool = False) -> CycleSums:
        return CycleSums(self.draws.form, self.squared.form, self.regenerations, signed=signed)


class _Scanned(NamedTuple):
    """The same for some rows, each form as a `Prefix` or a `Suffix`."""

    draws: Any
    squared: Any
    regenerations: PerLane


def _reverse_scan(segment: Segment, weights: Weights, full: bool) -> ReverseScan:
    def step(later: _Scanned, g: Sum, w: Weight, first: Array) -> _Scanned:
        squared = prepend(_under_squares(later), _time(g), _for_squares(w))
        return _Scanned(
            draws=prepend(later.draws, g, w),
            squared=squared._replace(lost=None),
            regenerations=later.regenerations + _counted(w, first),
        )

    zero = segment.zero_sum()
    squared = Suffix.empty(_time(zero), False)._replace(lost=None)
    start = _Scanned(Suffix.empty(zero, full), squared, zero.d)
    return ReverseScan(start, step, (weights, segment.first))


def _under_squares(suffix: _Scanned) -> Suffix:
    """What K² loses follows from what K does, which saves the loop a sum."""
    return suffix.squared._replace(lost=_for_squares(suffix.draws.lost))


def _time(z: Sum) -> Sum:
    return Sum(None, z.d)


def _for_squares(w: Weight) -> Weight:
    """The weight of K²: 1 − (1 − w)²."""
    return w * (2 - w)


def _counted(w: Weight, first: Bool[Array, "1 #lane"]) -> Weight:
    """Draw 0 has no past for its weight to discount, so only the count must leave it out."""
    return jnp.where(first, 0, w)


class LagWindow(NamedTuple):
    """The last lag − 1 draws, which a regeneration does not cut off from what follows."""

    z: Sum
    weights: Float[Array, "recent 1 lane"]
    crowded: Bool[Array, "1 lane"]  # whether two weights have come too close

    def slide(self, segment: Segment, weights: Weights) -> tuple["LagWindow", Sum]:
        """The draws to remember after the segment, and for each row the sum of those before it."""
        window = (len(self.weights), 1, 1)
        joined, (last_z, last_weights) = segment.after((self.z, self.weights), (segment.z, weights))
        kept, earlier = jax.tree.map(
            lambda rows: lax.reduce_window(rows[:-1], 0.0, lax.add, window, (1, 1, 1), "VALID"),
            joined,
        )
        crowded = self.crowded | ((weights > 0) & (earlier > 0)).any(0)
        return LagWindow(last_z, last_weights, crowded), kept


def cycle_variance(sums: CycleSums, run: RunEvidence) -> TotalVariance:
    """Q, κ and ν from centred sums."""
    xp, Q, n = namespace(sums), sums.form.diagonal, run.time
    no_regeneration = sums.regenerations == 0
    is_one_cycle = no_regeneration & (run.chains == 1)  # whose centred sum is 0
    vanishes = is_one_cycle | zero_variance(Q, run)
    dof = xp.maximum(1 / (sums.squares.dd / (n * n)), 1)
    return TotalVariance(
        total=xp.where(vanishes, 0, Q if sums.signed else xp.maximum(Q, 0)),
        shrinkage=sums.form.dd / (n * n),
        dof=dof,
        flags=flag(Status.FEW_REGENERATIONS, few_regenerations(dof, sums.regenerations)),
        matrix=sums.form.xx if sums.form.full else None,
        uninformed=no_regeneration,
    )


def with_discounts_checked(V: TotalVariance, sums: CycleSums, run: RunEvidence) -> TotalVariance:
    """Weights above 1 can keep the discounts from dying out, and even make the sums overflow."""
    if not sums.signed:
        return V
    xp = namespace(sums)
    overflows = ~(xp.isfinite(V.total) & xp.isfinite(sums.squares.dd))
    lasting = overflows | lasting_discounts(sums.form.dd, sums.squares.dd, run)
    V = V._replace(
        total=xp.where(overflows, xp.nan, V.total),
        dof=xp.where(overflows, 1, V.dof),
        uninformed=V.uninformed | overflows,
    )
    return V.flagged(Status.LASTING_DISCOUNTS, lasting)


class AbstractSingleAtom(AbstractEstimator):
    """An estimator on the cycles of one atom, under a minorization over `lag` steps."""

    atom: eqx.AbstractVar[int]
    lag: eqx.AbstractVar[int]
    covariance: eqx.AbstractVar[bool]
    _flips_coins: ClassVar[bool] = False
    _uses_cycles: ClassVar[bool] = True

    def __check_init__(self) -> None:
        whole_number("atom", self.atom)
        whole_number("lag", self.lag, least=1)

    @abc.abstractmethod
    def _weights(self, w: Weights, segment: Segment) -> Weights:
        """The weights that go into K, on stored paths and live chains alike."""

    def _valid(self) -> Bool[ArrayLike, ""]:
        return True

    def needs(self) -> Needs:
        coins = self._flips_coins
        return Needs(self.atom, self.atom, lag=self.lag, coins=coins, chances=coins)

    def start(self, segment: Segment) -> tuple[LagWindow | None, Quadratic]:
        recent = segment.zero_sum(self.lag - 1)
        memory = LagWindow(recent, recent.d, segment.zeros() > 0) if self.lag > 1 else None
        return memory, Quadratic.empty(segment, self.covariance)

    def update(self, memory: Any, totals: Quadratic, segment: Segment) -> tuple[Any, Quadratic]:
        weights, kept = segment.weights_of(self.atom), None
        if memory is not None:
            memory, kept = memory.slide(segment, jnp.where(segment.first, 0, weights))
        return memory, totals.added_by(segment, self._weights(weights, segment), kept)

    def _piece_scans(self, paths: StoredPaths) -> PieceScan | None:
        # With a lag, pieces would need one another's last draws.
        return self._scan if self.lag == 1 else None

    def _scan(self, segment: Segment) -> ReverseScan:
        weights = self._weights(segment.weights_of(self.atom), segment)
        return _reverse_scan(segment, weights, self.covariance)

    def _update_stored(
        self, memory: Any, totals: Quadratic, paths: StoredPaths, pieces: _Scanned | None
    ) -> tuple[Any, Quadratic]:
        if pieces is None:
            return super()._update_stored(memory, totals, paths, pieces)
        return memory, totals.added_by_pieces(pieces, self._bounded)

    def finish(
        self, memory: Any, totals: Quadratic, path: SufficientStatistics
    ) -> SufficientStatistics:
        path = path.flagged(Status.BAD_PARAMETERS, namespace(self).logical_not(self._valid()))
        if memory is not None:
            path = path.flagged(Status.CLOSE_WEIGHTS, memory.crowded)
        return path.estimated_by(self, totals.sums(signed=self.lag > 1 or not self._bounded))

    def variance(self, sums: CycleSums, run: RunEvidence) -> TotalVariance:
        V = with_discounts_checked(cycle_variance(sums, run), sums, run)
        return V.flagged(Status.WRONG_WEIGHTS, blocks_vary_more(run, V))


class Derandomized(AbstractSingleAtom):
    """The standard estimator of σ², averaged over every outcome of its coins.

    V = Σ g_j g_k K_jk / n, where g is the centred value and K_jk is the product of 1 − w_i over
    j < i ≤ k. It has the mean of `Standard` and never more variance (Henderson and Glynn 1999,
    eq. 10 and Theorem 2), and needs no key. The weights must come from a true minorization, or
    from `weights.fit`. Fitted weights can exceed 1, and then V can be negative on a short path.

    Args:
        atom: The regeneration sequence to use; the weights of other atoms count as 0.
        lag: The number of steps that the minorization spans. Positive weights must be at least
            this far apart. Above 1, V can be negative on a short path.
        covariance: Whether to estimate the whole matrix for vector values.
    """

    atom: int = eqx.field(default=0, static=True)
    lag: int = eqx.field(default=1, static=True)
    _: KW_ONLY
    covariance: bool = eqx.field(default=False, static=True)

    def _weights(self, w: Weights, segment: Segment) -> Weights:
        return w


class Standard(AbstractSingleAtom):
    """The sum of the squared, centred cycle sums, divided by the length of the path.

    Each move opens a cycle if a coin with its weight comes up (Henderson and Glynn 1999, eqs. 9,
    11 and 12), so a stored path needs a key. The unfinished first and last cycles count. The
    arguments are those of `Derandomized`.
    """

    atom: int = eqx.field(default=0, static=True)
    lag: int = eqx.field(default=1, static=True)
    _: KW_ONLY
    covariance: bool = eqx.field(default=False, static=True)
    _flips_coins: ClassVar[bool] = True

    def _weights(self, w: Weights, segment: Segment) -> Weights:
        return segment.flips(w).astype(w.dtype)


class Rerandomized(AbstractSingleAtom):
    """Between `Derandomized`, at p = 0, and `Standard`, at p = 1.

    A coin with chance p w cuts the path outright; where it fails, the weight becomes
    (1 − p) w / (1 − p w). For p > 0 the estimate converges almost surely and obeys a central limit
    theorem (Henderson and Glynn 1997, section 4). `p` may be traced; the other arguments are those
    of `Derandomized`.
    """

    p: Float[Array, ""]
    atom: int = eqx.field(static=True)
    lag: int = eqx.field(static=True)
    covariance: bool = eqx.field(static=True)
    _flips_coins: ClassVar[bool] = True

    def __init__(
        self, p: Float[ArrayLike, ""], atom: int = 0, lag: int = 1, *, covariance: bool = False
    ) -> None:
        self.p, self.atom, self.lag, self.covariance = parameter("p", p), atom, lag, covariance
        require(self._valid(), f"p must be between 0 and 1, but is {p}.")

    def _valid(self) -> Bool[ArrayLike, ""]:
        return (self.p >= 0) & (self.p <= 1)

    def _weights(self, w: Weights, segment: Segment) -> Weights:
        require(
            not self.p.ndim, "p must be one number. For several, use jax.vmap or a list of methods."
        )
        p = self.p.astype(w.dtype)
        cut = segment.flips(p * w)
        return jnp.where(cut, 1, (1 - p) * w / jnp.where(cut, 1, 1 - p * w))
