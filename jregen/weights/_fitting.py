"""Fitting the cells and the factors to a table of log p(x, y), for independent x and y.

States are named by their places in the table, which has a row for each y and a column for each x.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int

from jregen._xla import jit_reproducible
from jregen.weights._factors import POWER, profile, soft_minimum

REFERENCES, ANCHORS = 16, 12
_ROUNDS = 20  # of k-means, and of the two factors in turn
_LEAST_LOG_RATIO = -50  # While fitting, no move into a state is less likely beside the likeliest.

Table = Float[Array, "y x"]
Members = Bool[Array, "cell y"]


class TableFit(NamedTuple):
    references: Int[Array, " reference"]
    centres: Float[Array, "cell reference"]
    members: Members
    log_s: Float[Array, "cell x"]
    log_nu: Float[Array, " y"]
    x_law: Float[Array, "cell x"]  # of the state before a regeneration
    y_law: Float[Array, "cell y"]  # and of that after it
    x_anchors: Int[Array, "cell anchor"]
    y_anchors: Int[Array, "cell anchor"]


@jit_reproducible
def fit_table(table: Table, cells: int) -> TableFit:
    """Cut the y into cells by their profiles, fit the factors in each, and choose their anchors."""
    is_possible = jnp.isfinite(table)
    is_reached = is_possible.any(1)
    references = _spread(max(REFERENCES, cells), table.shape[1])
    centres, members = _k_means(profile(table[:, references]), is_reached, cells)

    log_p = jnp.where(is_possible, table, -jnp.inf)
    likeliest = jnp.where(is_reached, log_p.max(1), 0)[:, None]
    log_s, log_nu, x_law, y_law = _alternate(jnp.maximum(log_p, likeliest + _LEAST_LOG_RATIO), members)
    anchors = jax.vmap(_resampled)(x_law), jax.vmap(_resampled)(y_law)
    return TableFit(references, centres, members, log_s, log_nu, x_law, y_law, *anchors)


def _spread(count: int, size: int) -> Int[Array, " count"]:
    return (2 * jnp.arange(count) + 1) * size // (2 * count)


def _k_means(
    profiles: Float[Array, "y reference"], counts: Bool[Array, " y"], cells: int
) -> tuple[Float[Array, "cell reference"], Members]:
    """Lloyd's algorithm on the profiles that count. With too few distinct ones a cell is empty."""

    def distances(centre: Float[Array, " reference"]) -> Float[Array, " y"]:
        return ((profiles - centre) ** 2).sum(1)

    def next_start(nearest: Float[Array, " y"], level: Float[Array, ""]) -> tuple[Array, Array]:
        # As in k-means++, but at fixed quantiles. No profile is taken twice while others are left.
        centre = profiles[_quantile(nearest, level)]
        return jnp.minimum(nearest, distances(centre)), centre

    def members(centres: Float[Array, "cell reference"]) -> Members:
        return counts & (jax.vmap(distances)(centres).argmin(0) == jnp.arange(cells)[:, None])

    def improved(_: int, centres: Float[Array, "cell reference"]) -> Array:
        inside = members(centres).astype(profiles.dtype)
        sizes = inside.sum(1, keepdims=True)
        return jnp.where(sizes > 0, inside @ profiles / jnp.maximum(sizes, 1), centres)

    farthest = 2 * counts.astype(profiles.dtype)  # Profiles are positive and of length 1.
    _, starts = lax.scan(next_start, farthest, _levels(cells))
    centres = lax.fori_loop(0, _ROUNDS, improved, starts)
    return centres, members(centres)


def _alternate(log_p: Table, members: Members) -> tuple[Array, Array, Array, Array]:
    """log s, log ν and the two laws. From ν = π, in every cell at once, take turns at

        s(x) = m over y of p(x, y) / ν(y),    under the law of y, which is ∝ ν / π in the cell
        ν(y) = m over x of p(x, y) / s(x),    under the law of x, which is ∝ s

    This makes the mean of w⁴ at a regeneration about 1.
    """
    cell, log_pi = members.argmax(0), logsumexp(log_p, axis=1)

    def log_s_given(log_nu: Float[Array, " y"]) -> Float[Array, "cell x"]:
        log_law = jnp.where(members, log_y_law(log_nu), 0).sum(0)
        terms = log_law[:, None] - POWER * (log_p - log_nu[:, None])
        return -_logsumexp_by_cell(terms, members) / POWER

    def log_nu_given(log_s: Float[Array, "cell x"]) -> Float[Array, " y"]:
        return soft_minimum(log_p - log_s[cell], jax.nn.log_softmax(log_s)[cell])

    def log_y_law(log_nu: Float[Array, " y"]) -> Float[Array, "cell y"]:
        least = jnp.finfo(log_nu.dtype).min  # An empty cell must not make NaN.
        return jax.nn.log_softmax(jnp.where(members, log_nu - log_pi, least))

    def turn(_: int, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        log_s = log_s_given(factors[1])
        return log_s, log_nu_given(log_s)

    start = jnp.zeros((len(members), log_p.shape[1]), log_p.dtype), log_pi
    log_s, log_nu = lax.fori_loop(0, _ROUNDS, turn, start)
    return log_s, log_nu, jax.nn.softmax(log_s), jnp.exp(log_y_law(log_nu))


def _logsumexp_by_cell(terms: Table, members: Members) -> Float[Array, "cell x"]:
    """0 for an empty cell. The sum is a product of matrices, which a GPU repeats to the bit."""
    cell = jnp.where(members.any(0), members.argmax(0), len(members))
    is_used = members.any(1, keepdims=True)
    largest = jnp.where(is_used, jax.ops.segment_max(terms, cell, len(members)), 0)
    scaled = jnp.exp(jnp.minimum(terms - largest[cell], 0))
    return jnp.where(is_used, largest + jnp.log(members.astype(terms.dtype) @ scaled), 0)


def _resampled(law: Float[Array, " state"]) -> Int[Array, " anchor"]:
    return jax.vmap(_quantile, (None, 0))(law, _levels(ANCHORS))


def _levels(count: int) -> Float[np.ndarray, " count"]:
    return (np.arange(count) + 0.5) / count


def _quantile(masses: Float[Array, " state"], level: Float[Array, ""]) -> Int[Array, ""]:
    so_far = masses.cumsum()
    return ((so_far >= level * so_far[-1]) & (masses > 0)).argmax()
