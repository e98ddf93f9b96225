"""Fitting the factors s and ν of each cell, in four steps.

1. Cut the y of a table of p(x, y) into cells.
2. Fit s and ν on the table, and choose anchors from the laws of x and y at a regeneration.
3. If some moves cannot happen, add guards.
4. Try the result on a second table, and scale down or drop the cells that do badly there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int

from jregen._xla import jit_reproducible
from jregen.weights._density import Density
from jregen.weights._factors import POWER, Anchors, Factors, ProfileCells, profile, soft_minimum
from jregen.weights._impossible import reached_together, with_guards
from jregen.weights._partition import Centres, Members, even_levels, k_means, quantile_of
from jregen.weights._states import StoredStates, take
from jregen.weights._table import TABLE_STATES, Chosen, DensityTable, Pairs, tabulate

REFERENCES, ANCHORS = 16, 12
_ROUNDS = 20
_LEAST_LOG_RATIO = -50  # While fitting, no move into a state is less likely beside the likeliest.

MOST_LEAK = 0.01
"""The fraction of a cell's s ν that may lie on impossible moves. It biases σ² by about as much."""


class _OnTheTable(NamedTuple):
    """The factors at the table's own states."""

    log_s: Float[Array, "cell x"]
    log_nu: Float[Array, " y"]
    x_law: Float[Array, "cell x"]  # of the state before a regeneration
    y_law: Float[Array, "cell y"]  # and of that after it


def fit_factors(density: Density, stored: StoredStates, cells: int) -> Factors:
    """From the states of some chains."""
    table = tabulate(density, stored, sample=0)
    references = (even_levels(max(REFERENCES, cells)) * TABLE_STATES).astype(np.int32)
    centres, members = jax.device_get(_cut(table.log_p, references, cells))
    has_impossible_moves = np.isinf(table.log_p).any()
    fitted_on = reached_together(table.log_p, members) if has_impossible_moves else members
    fit, xs, ys = jax.device_get(_fit(table.log_p, table.log_pi, fitted_on))
    log_s, log_nu = np.take_along_axis(fit.log_s, xs, 1) + table.log_totals[xs], fit.log_nu[ys]
    if has_impossible_moves:
        xs, ys = jax.device_get(with_guards(table.log_p, fit.x_law, fit.y_law, xs, ys))
    factors = Factors(
        density,
        ProfileCells(
            take(table.xs, references), table.log_totals[references], centres, members.any(1)
        ),
        old=Anchors(take(table.xs, xs), log_s),
        new=Anchors(take(table.ys, ys), log_nu),
    )
    return factors.scaled(jax.device_get(_log_scales(factors, tabulate(density, stored, sample=1))))


@jit_reproducible
def _cut(log_p: Pairs, references: Int[Array, " reference"], cells: int) -> tuple[Centres, Members]:
    """A y that no x of the table reaches is in no cell."""
    return k_means(profile(log_p[:, references]), jnp.isfinite(log_p).any(1), cells)


@jit_reproducible
def _fit(
    log_p: Pairs, log_pi: Float[Array, " y"], members: Members
) -> tuple[_OnTheTable, Chosen, Chosen]:
    """The factors, and the anchors x_a and y_a. From ν = π, in all cells at once, take turns at

        s(x) = m over y of p(x, y) / ν(y),    under the law of y, which is ∝ ν / π in the cell
        ν(y) = m over x of p(x, y) / s(x),    under the law of x, which is ∝ s

    This makes the mean of w⁴ at a regeneration about 1.
    """
    cell = members.argmax(0)
    log_p = jnp.maximum(log_p, log_pi[:, None] + _LEAST_LOG_RATIO)

    def log_y_law(log_nu: Float[Array, " y"]) -> Float[Array, "cell y"]:
        least = jnp.finfo(log_nu.dtype).min  # An empty cell must not make NaN.
        return jax.nn.log_softmax(jnp.where(members, log_nu - log_pi, least))

    def turn(_: int, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        _last_log_s, log_nu = factors
        log_masses = jnp.where(members, log_y_law(log_nu), 0).sum(0)
        log_s = _soft_minimum_by_cell(log_p - log_nu[:, None], log_masses, members)
        return log_s, soft_minimum(log_p - log_s[cell], jax.nn.log_softmax(log_s)[cell])

    start = jnp.zeros((len(members), log_p.shape[1]), log_p.dtype), log_pi
    log_s, log_nu = lax.fori_loop(0, _ROUNDS, turn, start)
    fit = _OnTheTable(log_s, log_nu, jax.nn.softmax(log_s), jnp.exp(log_y_law(log_nu)))
    return fit, _resampled(fit.x_law), _resampled(fit.y_law)


def _soft_minimum_by_cell(
    log_ratios: Pairs, log_masses: Float[Array, " y"], members: Members
) -> Float[Array, "cell x"]:
    """Over the y of each cell, or 0 for an empty one. A masked sum would take 16 times the work."""
    terms = log_masses[:, None] - POWER * log_ratios
    cell = jnp.where(members.any(0), members.argmax(0), len(members))
    is_used = members.any(1, keepdims=True)
    largest = jnp.where(is_used, jax.ops.segment_max(terms, cell, len(members)), 0)
    # Unlike `segment_sum`, a product of matrices repeats to the bit on a GPU.
    sums = members.astype(terms.dtype) @ jnp.exp(jnp.minimum(terms - largest[cell], 0))
    return jnp.where(is_used, -(largest + jnp.log(sums)) / POWER, 0)


def _resampled(laws: Float[Array, "cell state"]) -> Chosen:
    return jax.vmap(jax.vmap(quantile_of, (None, 0)), (0, None))(laws, even_levels(ANCHORS))


@jit_reproducible
def _log_scales(factors: Factors, table: DensityTable) -> Float[Array, " cell"]:
    """What each cell's weights are to be multiplied by, which is at most 1.

    The discounts die out fastest, in mean square, if that is E w / E w². A cell is dropped if it
    has too much of its s ν on impossible moves, or none at all on this table.
    """
    every_cell = jnp.arange(len(factors.cells.centres))
    cell = jax.vmap(lambda y: factors.cells.of(factors.density, y))(table.ys)
    log_s = lax.map(lambda i: jax.vmap(factors.log_s, (0, None))(table.xs, i), every_cell)
    log_s_nu = (log_s - table.log_totals)[cell] + jax.vmap(factors.log_nu)(table.ys, cell)[:, None]
    is_possible = jnp.isfinite(table.log_p)
    log_mass = log_s_nu - table.log_pi[:, None]  # w times the pair's chance of being a move

    def log_sums(terms: Pairs, counted: Array) -> Float[Array, " cell"]:
        by_y = logsumexp(jnp.where(counted, terms, -jnp.inf), 1)
        return logsumexp(jnp.where(cell == every_cell[:, None], by_y, -jnp.inf), 1)

    log_mean = log_sums(log_mass, is_possible)
    log_mean_square = log_sums(log_mass + log_s_nu - table.log_p, is_possible)
    log_leak = log_sums(log_mass, ~is_possible & is_possible.any(1, keepdims=True))
    is_sound = log_leak < log_mean + jnp.log(MOST_LEAK)
    return jnp.where(is_sound, jnp.minimum(log_mean - log_mean_square, 0), -jnp.inf)
