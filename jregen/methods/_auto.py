"""Choosing between regeneration and `Spectral`, column by column."""

import dataclasses
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, NamedTuple, Self

import equinox as eqx

from jregen._chain import Traits
from jregen._xla import choose, namespace
from jregen.checks._precedence import Alarm, flag
from jregen.checks._scores import f_score
from jregen.checks._status import Status
from jregen.checks._variance import RunEvidence, TotalVariance
from jregen.methods._method import AbstractEstimator, Needs
from jregen.methods._multi_atom import MOST_ATOMS, MultiAtom
from jregen.methods._regenerative import Derandomized
from jregen.methods._spectral import Spectral
from jregen.results._statistics import Candidate, SufficientStatistics
from jregen.sums._draws import Segment
from jregen.sums._forms import with_diagonal
from jregen.sums._stored import StoredPaths

_ENOUGH, _TOO_FEW, _WRONG_WEIGHTS = range(3)  # the places of the candidates


class Both(NamedTuple):
    """A memory, totals, scan or sums for each of the two methods."""

    regenerative: Any  # None: the draws have no weights
    spectral: Any


class Auto(AbstractEstimator):
    """Use regeneration where there is enough of it, and otherwise `Spectral`.

    The choice is made for each column of each result or pool, and `Estimate.method` and
    `Estimate.reason` report it. 2,000 effective cycles are enough. So are 100, if that is at least
    twice the degrees of freedom of `Spectral`. The weights must also pass their check: neither
    block sums nor `Spectral` may find σ² to be clearly larger.

    The regenerative method is `Derandomized`, with the lag of the model; for a model or a `Path`
    with several atoms it is `MultiAtom`. A bare array of weights is taken to have lag 1.

    Args:
        covariance: Whether to estimate the whole matrix for vector values.
    """

    _: KW_ONLY
    covariance: bool = eqx.field(default=False, static=True)
    _traits: Traits = eqx.field(default=Traits(), static=True, repr=False)
    _regenerative: Derandomized | MultiAtom = eqx.field(init=False, static=True, repr=False)
    _spectral: Spectral = eqx.field(init=False, static=True, repr=False)

    def __post_init__(self) -> None:
        atoms, lag = self._traits.atoms or 1, self._traits.lag
        if lag == 1 and 1 < atoms <= MOST_ATOMS:
            self._regenerative = MultiAtom(atoms, covariance=self.covariance)
        else:
            self._regenerative = Derandomized(lag=lag, covariance=self.covariance)
        self._spectral = Spectral(covariance=self.covariance)

    def _suited_to(self, traits: Traits) -> Self:
        return dataclasses.replace(self, _traits=Traits(traits.atoms or 1, traits.lag))

    def _unbounded(self) -> Self:
        method = super()._unbounded()
        object.__setattr__(method, "_regenerative", self._regenerative._unbounded())
        return method

    def needs(self) -> Needs:
        return Needs(atom=None, atoms=self._regenerative.needs().atoms, optional_weights=True)

    def start(self, segment: Segment) -> tuple[Both, Both]:
        regenerative = _UNUSED if segment.weights is None else self._regenerative.start(segment)
        return _side_by_side(regenerative, self._spectral.start(segment))

    def update(self, memory: Both, totals: Both, segment: Segment) -> tuple[Both, Both]:
        return self._each(lambda method, *state: method.update(*state, segment), memory, totals)

    def _piece_scans(self, paths: StoredPaths) -> Both:
        has_weights = paths.draws.weights is not None
        regenerative = self._regenerative._piece_scans(paths) if has_weights else None
        return Both(regenerative, self._spectral._piece_scans(paths))

    def _update_stored(
        self, memory: Both, totals: Both, paths: StoredPaths, pieces: Both
    ) -> tuple[Both, Both]:
        def update(method: AbstractEstimator, memory: Any, totals: Any, pieces: Any) -> tuple:
            return method._update_stored(memory, totals, paths, pieces)

        return self._each(update, memory, totals, pieces)

    def _each(
        self, update: Callable[..., tuple], memory: Both, totals: Both, *more: Both
    ) -> tuple[Both, Both]:
        parts, regenerative = (memory, totals, *more), _UNUSED
        if totals.regenerative is not None:
            regenerative = update(self._regenerative, *(part.regenerative for part in parts))
        spectral = update(self._spectral, *(part.spectral for part in parts))
        return _side_by_side(regenerative, spectral)

    def finish(
        self, memory: Both, totals: Both, path: SufficientStatistics
    ) -> SufficientStatistics:
        spectral = self._spectral.finish(memory.spectral, totals.spectral, path)
        if totals.regenerative is None:
            return spectral
        path = self._regenerative.finish(memory.regenerative, totals.regenerative, path)
        return path.estimated_by(self, Both(path.sums.own, spectral.sums.own))

    def _candidates(self, sums: Both) -> tuple[Candidate, ...]:
        enough = "there are enough regenerations, and the weights pass their check"
        return (
            Candidate(self._regenerative, sums.regenerative, enough),
            Candidate(self._spectral, sums.spectral, "there are too few regenerations"),
            Candidate(self._spectral, sums.spectral, "the weights fail their check"),
        )

    def variance(self, sums: Both, run: RunEvidence) -> TotalVariance:
        xp = namespace(sums)
        cycles = self._regenerative.variance(sums.regenerative, run)
        spectral = self._spectral.variance(sums.spectral, run)

        block_sums_are_larger = cycles.flags == flag(Status.WRONG_WEIGHTS, True)
        wrong = block_sums_are_larger | _spectral_is_larger(cycles, spectral)
        candidate = xp.where(wrong, _WRONG_WEIGHTS, _ENOUGH)
        candidate = xp.where(_enough_regenerations(cycles, spectral), candidate, _TOO_FEW)
        lasting = cycles.flags == flag(Status.LASTING_DISCOUNTS, True)
        candidate = xp.where(lasting, _WRONG_WEIGHTS, candidate)
        regenerates = candidate == _ENOUGH
        chosen = choose(regenerates, cycles._replace(matrix=None), spectral._replace(matrix=None))

        matrix = None
        if self.covariance:  # Correlations come from one estimator, so that they are consistent.
            matrix = xp.where(regenerates.all(0), cycles.matrix, spectral.matrix)
            matrix = with_diagonal(matrix, chosen.total)
        return chosen._replace(matrix=matrix, candidate=candidate)


ENOUGH_CYCLES = (100, 2000)  # at least, and in any case


def _enough_regenerations(cycles: TotalVariance, spectral: TotalVariance) -> Alarm:
    """A rule: V has about the relative variance of the spectral estimate, and 2 / ν more."""
    wanted = namespace(spectral).clip(2 * spectral.dof, *ENOUGH_CYCLES)
    return (cycles.dof >= wanted) & (cycles.total > 0)


SPECTRAL_SCORE = 3
SPECTRAL_RATIO = 1.5
CYCLES_PER_DOF = 4  # since cycles differ in size


def _spectral_is_larger(cycles: TotalVariance, spectral: TotalVariance) -> Alarm:
    """An F test at 1e-3."""
    ratio = spectral.total / cycles.unbiased
    score = f_score(ratio, spectral.dof, cycles.dof / CYCLES_PER_DOF)
    return (ratio > SPECTRAL_RATIO) & (score > SPECTRAL_SCORE)


_UNUSED: tuple[Any, Any] = None, None  # the memory and totals of a method with no weights to use


def _side_by_side(regenerative: tuple[Any, Any], spectral: tuple[Any, Any]) -> tuple[Both, Both]:
    """Each method's memory and totals, as the memory of both and the totals of both."""
    memory, totals = map(Both, regenerative, spectral)
    return memory, totals
