"""The Gibbs sampler for failures of ten pumps at a nuclear power station."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float, PRNGKeyArray

from jregen._cells import GibbsCells
from jregen._chain import AbstractChain, Move, Traits
from jregen._validation import whole_number
from jregen.random import Noise

# Collected by Gaver and O'Muircheartaigh (1987); the times are in thousands of hours.
FAILURES = (5, 1, 5, 14, 3, 19, 1, 1, 4, 22)
TIMES = (94.320, 15.720, 62.880, 125.760, 5.240, 31.440, 1.048, 1.048, 2.096, 10.480)
RATE_SHAPE, BETA_SHAPE, BETA_RATE = 1.802, 0.01, 1.0

_BETA_POSTERIOR_SHAPE = BETA_SHAPE + len(TIMES) * RATE_SHAPE
_PUBLISHED_BOX, _PUBLISHED_ANCHOR = (1.591, 3.109), 6.7
_KERNEL_POINTS, _TOTAL_POINTS, _TOTAL_SPACING = 100, 512, 0.1  # of the grids for β and the total


class PumpState(NamedTuple):
    """The ten failure rates, and the rate β of their gamma prior."""

    rates: Float[Array, "10"]
    beta: Float[Array, ""]


class Pump(AbstractChain):
    """The posterior of the pumps' failure rates (Henderson and Glynn 1999, Example 5).

    Failures are Poisson, the rates are Gamma(1.802, β) and β is Gamma(0.01, 1). A step draws β and
    then the rates; the paper describes the other order, for which its weight is not valid. The
    observable is the rate of pump 10; the state has `rates` and `beta`.

    Args:
        atoms: With 1, the paper's box for β. With more, cells at quantiles of β, for `MultiAtom`.
    """

    atoms: int = eqx.field(static=True)
    _cells: GibbsCells = eqx.field(repr=False)

    def __init__(self, atoms: int = 1) -> None:
        self.atoms = whole_number("atoms", atoms, least=1)
        edges, totals = (_PUBLISHED_BOX, _PUBLISHED_ANCHOR) if atoms == 1 else _cells(self.atoms)
        self._cells = GibbsCells(np.asarray(edges), -np.asarray(totals))

    @property
    def mean(self) -> float:
        """The exact posterior mean of the rate of pump 10."""
        beta, mass = _beta_posterior()
        return float(mass @ _mean_rates(beta)[:, -1])

    @property
    def tavc(self) -> float:
        """The exact σ² of that rate, by quadrature."""
        return float(_tavcs()[-1])

    def init(self, key: PRNGKeyArray, /) -> PumpState:
        beta, mass = _beta_posterior()
        return PumpState(jnp.asarray(mass @ _mean_rates(beta)), jnp.asarray(mass @ beta))

    def noise(self, draw: Noise, /) -> tuple[Float[Array, ""], Float[Array, "10"]]:
        return draw.gamma(_BETA_POSTERIOR_SHAPE), draw.gamma(np.add(FAILURES, RATE_SHAPE))

    def step(self, state: PumpState, gammas: tuple[Array, Array], /) -> tuple[PumpState, Move]:
        total = sum(jnp.unstack(state.rates))
        beta = gammas[0] / (BETA_RATE + total)
        rates = gammas[1] / (jnp.asarray(TIMES) + beta)
        return PumpState(rates, beta), self._cells.move(-total, beta)

    def observe(self, position: PumpState, /) -> Float[Array, ""]:
        return position.rates[-1]

    def traits(self) -> Traits:
        return Traits(self.atoms)


@functools.cache
def _tavcs() -> Float[np.ndarray, "10"]:
    """σ² of each rate.

    With g(β) its centred mean given β, its covariance at lag k ≥ 1 is E[g P^(k−1) g], where P
    moves β. Their sum is E[g ĝ], where ĝ solves Poisson's equation (I − P) ĝ = g.
    """
    beta, mass = _beta_posterior(_KERNEL_POINTS)
    means = _mean_rates(beta)
    g = means - mass @ means
    variance = mass @ (g**2 + means / np.add.outer(beta, TIMES))
    solution = np.linalg.solve(np.eye(len(beta)) - _beta_kernel(beta) + mass, g)
    return variance + 2 * mass @ (g * solution)


def _beta_kernel(beta: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n n"]:
    """P on a geometric grid. The next β depends on the rates through their total alone."""
    totals = _TOTAL_SPACING * np.arange(_TOTAL_POINTS)
    frequencies = 2 * np.pi * np.fft.rfftfreq(_TOTAL_POINTS, _TOTAL_SPACING)
    # Given β the total is a sum of independent gammas, whose Fourier transforms multiply.
    factors = 1 + 1j * frequencies[:, None] / np.add.outer(beta, TIMES)[:, None]
    to_total = np.fft.irfft(np.exp(-np.log(factors) @ np.add(FAILURES, RATE_SHAPE)))
    log_mass = _BETA_POSTERIOR_SHAPE * np.log(beta) - np.outer(BETA_RATE + totals, beta)
    return to_total @ scipy.special.softmax(log_mass, axis=1)


def _mean_rates(beta: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n 10"]:
    return np.add(FAILURES, RATE_SHAPE) / np.add.outer(beta, TIMES)


def _beta_posterior(points: int = 2000) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """A grid for β, and the posterior mass at each point, with the rates integrated out."""
    beta = np.geomspace(0.1, 20, points)
    log_mass = _BETA_POSTERIOR_SHAPE * np.log(beta) - BETA_RATE * beta
    log_mass -= np.log(np.add.outer(beta, TIMES)) @ np.add(FAILURES, RATE_SHAPE)
    return beta, scipy.special.softmax(log_mass)


def _cells(count: int) -> tuple[Float[np.ndarray, " edge"], Float[np.ndarray, " cell"]]:
    """Cells of equal posterior mass, each with the typical total rate that leads into it."""
    beta, mass = _beta_posterior()
    outside = 0.25 / count**1.5
    points = np.interp(np.linspace(outside, 1 - outside, 2 * count + 1), mass.cumsum(), beta)
    # The sampler is reversible between β and the rates, so what leads to β is what follows it.
    return points[::2], _mean_rates(points[1::2]).sum(1)
