"""The density between independent states x and y of a chain, on which the factors are fitted."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int

from jregen._validation import require
from jregen._xla import jit_reproducible
from jregen.weights._density import NAN_DENSITY, Density
from jregen.weights._states import Places, States, StoredStates, take

TABLE_STATES = 1024  # on each side
_BALANCING_ROUNDS = 10
_NUMBERS_AT_ONCE = 2**22
_GOLDEN_RATIO = (1 + 5**0.5) / 2

Pairs = Float[Array, "y x"]
Chosen = Int[Array, "cell anchor"]  # some x, or some y, by their places in the table


class DensityTable(NamedTuple):
    """A move with no density counts as impossible here, for s ν must vanish on both kinds."""

    xs: States
    ys: States
    log_p: Pairs  # less `log_totals`
    log_totals: Float[Array, " x"]  # of p(x, ·), in case a normalising constant was left out
    log_pi: Float[Array, " y"]  # up to a constant; 0 for a y that no x reaches


def tabulate(density: Density, stored: StoredStates, sample: int) -> DensityTable:
    """Each `sample` has other states: the x from the chains' first halves, the y from the rest."""
    half = stored.length // 2
    xs = take(stored.states, _spread(stored.places[:, :half].ravel(), sample))
    ys = take(stored.states, _spread(stored.places[:, half:].ravel(), sample))
    rows_at_once = math.ceil(_NUMBERS_AT_ONCE / (TABLE_STATES * stored.state_size))
    log_p = jax.device_get(_all_pairs(density, xs, ys, min(rows_at_once, TABLE_STATES)))
    require(not np.isnan(log_p).any(), NAN_DENSITY)
    return DensityTable(xs, ys, *jax.device_get(_balanced(log_p)))


def _spread(places: Places, sample: int) -> Int[np.ndarray, " state"]:
    """One from each of equal stretches. Even steps could keep to one phase of a periodic chain."""
    stretch = np.arange(TABLE_STATES)
    within = (stretch**2 * _GOLDEN_RATIO + sample / 2) % 1
    return places[((stretch + within) * len(places) / TABLE_STATES).astype(int)]


@jit_reproducible
def _all_pairs(density: Density, xs: States, ys: States, rows_at_once: int) -> Pairs:
    power_of_two = 1 << (rows_at_once.bit_length() - 1)  # A last, shorter batch would be compiled.
    return lax.map(lambda y: density.from_each(xs, y), ys, batch_size=power_of_two)


@jit_reproducible
def _balanced(log_p: Pairs) -> tuple[Pairs, Float[Array, " x"], Float[Array, " y"]]:
    """Sinkhorn's scaling. Both x and y follow π, so p(x, y) / π(y) has the mean 1 over either."""
    log_p = jnp.where(jnp.isinf(log_p), -jnp.inf, log_p)

    def log_sums(terms: Pairs, axis: int) -> Float[Array, " state"]:
        return jnp.nan_to_num(logsumexp(terms, axis), neginf=0)

    def turn(_: int, log_totals: Float[Array, " x"]) -> Float[Array, " x"]:
        log_pi = log_sums(log_p - log_totals, 1)
        return log_sums(log_p - log_pi[:, None], 0)

    log_totals = lax.fori_loop(0, _BALANCING_ROUNDS, turn, jnp.zeros_like(log_p[0]))
    return log_p - log_totals, log_totals, log_sums(log_p - log_totals, 1)
