"""The fitted weight of a move x → y into cell i:

    w(x, y) = s_i(x) ν_i(y) / p(x, y)

Any s, ν ≥ 0 whose product is 0 wherever p is give the right σ², so they need only be a good fit.
Each is a soft minimum over a few states of its cell, the *anchors* x_a and y_a:

    s(x) = m over a of p(x, y_a) / ν(y_a)        ν(y) = m over a of p(x_a, y) / s(x_a)
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jregen.weights._density import Density
from jregen.weights._states import States, take

POWER = 4
"""That of the soft minimum. A true minorization has the plain minimum, whose power is infinite."""


def soft_minimum(log_ratios: Float[Array, "... term"], log_mass: Float[Array, "... term"]) -> Array:
    """The logarithm of m(r; μ) = (Σ μ r^−4)^(−1/4)."""
    return -logsumexp(log_mass - POWER * log_ratios, axis=-1) / POWER


def profile(log_p: Float[Array, "... reference"]) -> Float[Array, "... reference"]:
    """The root of the chance that each reference state led to y, given that one of them did."""
    least = jnp.finfo(log_p.dtype).min  # A state that none can reach is as near to all of them.
    return jnp.sqrt(jax.nn.softmax(jnp.where(jnp.isinf(log_p), least, log_p)))


class ProfileCells(NamedTuple):
    """A partition of the states by their profiles, which needs no coordinates."""

    references: States
    log_totals: Float[Array, " reference"]  # of p(reference, ·), which need not be normalised
    centres: Float[Array, "cell reference"]
    is_used: Bool[Array, " cell"]

    def of(self, density: Density, y: PyTree) -> Int[Array, ""]:
        """The cell of a state."""
        if len(self.centres) == 1:
            return jnp.int32(0)
        log_p = density.from_each(self.references, y)
        own = profile(log_p - self.log_totals.astype(log_p.dtype))
        distances = ((own - self.centres.astype(own.dtype)) ** 2).sum(-1)
        return jnp.where(self.is_used, distances, jnp.inf).argmin().astype(jnp.int32)


class Anchors(NamedTuple):
    """For each cell, the states on one side of a move that give the factor on the other side.

    After the anchors come any *guards*, which only rule out moves that cannot happen.
    """

    states: States
    log_factors: Float[Array, "cell anchor"]  # their own: log s(x_a), or log ν(y_a)

    def of(self, cell: Int[Array, ""]) -> "Anchors":
        return take(jax.tree.map(jnp.asarray, self), cell)

    def opposite(self, log_p: Float[Array, " anchor_or_guard"]) -> Float[Array, ""]:
        """The logarithm of a state's factor, from that of p between it and each of these."""
        count = len(self.log_factors)
        log_ratios = log_p[:count] - self.log_factors.astype(log_p.dtype)
        log_factor = soft_minimum(log_ratios, -jnp.log(count))
        return jnp.where(jnp.isinf(log_p).any(), -jnp.inf, log_factor)


class Factors(eqx.Module):
    """All that a fit leaves behind."""

    density: Density
    cells: ProfileCells
    old: Anchors
    new: Anchors

    def log_s(self, x: PyTree, cell: Int[Array, ""]) -> Float[Array, ""]:
        anchors = self.new.of(cell)
        return anchors.opposite(self.density.to_each(x, anchors.states))

    def log_nu(self, y: PyTree, cell: Int[Array, ""]) -> Float[Array, ""]:
        anchors = self.old.of(cell)
        return anchors.opposite(self.density.from_each(anchors.states, y))

    def weigh(self, x: PyTree, y: PyTree) -> tuple[Float[Array, ""], Int[Array, ""]]:
        """The weight and the atom of a move. One with no density, such as a rejection, gets 0."""
        cell, log_p = self.cells.of(self.density, y), self.density(x, y)
        w = jnp.exp(self.log_s(x, cell) + self.log_nu(y, cell) - log_p)
        return jnp.where(jnp.isinf(log_p), 0, w), cell

    def scaled(self, log_scales: Float[Array, " cell"]) -> "Factors":
        """The factors whose weights are so many times as large."""
        old = self.old._replace(log_factors=self.old.log_factors - log_scales[:, None])
        return Factors(self.density, self.cells, old, self.new)
