"""A minorization of a finite chain, and its weights."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray

from jregen.finite._alias import AliasTable
from jregen.finite._matrices import Matrix, Vector

# Pairs that are tight in exact arithmetic must get weight 1, or cycles would outlive their ends.
TIGHT = 1e-13


class Minorization(eqx.Module):
    """A bound Pᵐ(x, y) ≥ λ(x) φ(y), as made by the methods of `FiniteChain`.

    Attributes:
        phi: The law φ of the first state of a cycle.
        lam: λ, the chance of a regeneration m steps after each state.
        rate: Regenerations per step, π·λ / m. For m > 1 this is for a coin at every m-th step,
            averaged over the phases if the chain is periodic.
        lag: The number of steps m.
        name: How φ was chosen.
        proven: Whether it is proven that no φ has a higher rate.
    """

    phi: Vector
    lam: Vector
    rate: float
    lag: int = eqx.field(static=True)
    name: str = eqx.field(static=True)
    proven: bool = eqx.field(static=True)
    _kernel: Matrix

    @property
    def weights(self) -> Matrix:
        """λ(x) φ(y) / Pᵐ(x, y) for each pair, and 0 where the move is impossible."""
        weights = np.zeros_like(self._kernel)
        np.divide(self.lam[:, None] * self.phi, self._kernel, out=weights, where=self._kernel > 0)
        return np.where(weights > 1 - TIGHT, 1.0, weights)

    @property
    def weight(self) -> Callable[[Array, Array], Array]:
        """`weight(x, y)` in JAX, for the indices of two states m steps apart."""
        return Partial(_look_up, self.weights)

    @property
    def in_set(self) -> Callable[[Array], Array]:
        """`in_set(x)` in JAX: whether λ is positive at that index."""
        return Partial(_look_up, self.lam > 0)

    @property
    def sample(self) -> Callable[[PRNGKeyArray], Array]:
        """`sample(key)` in JAX: an index drawn from φ."""
        return Partial(AliasTable.sample, AliasTable(self.phi[None]))

    def __repr__(self) -> str:
        phi = np.array2string(np.asarray(self.phi), precision=4, threshold=12, separator=", ")
        return (
            f"Minorization({self.name!r}, rate={self.rate:.6g}, lag={self.lag}, "
            f"proven={self.proven}, phi={phi})"
        )


class Ranked(NamedTuple):
    """A minorization with the exact η² of its estimator."""

    minorization: Minorization
    variance: float


def largest_lam(kernel: np.ndarray, phi: Vector) -> Vector:
    """The least kernel(x, y) / φ(y) over the y with φ(y) > 0, for each x."""
    support = phi > 0
    with np.errstate(over="ignore"):
        return ((kernel if support.all() else kernel[:, support]) / phi[support]).min(axis=1)


def row_rates(kernel: Matrix, law: Vector) -> Vector:
    """π·λ for each row of the kernel as φ."""
    columns = np.ascontiguousarray(kernel.T)
    return np.array([law @ _least_ratio(columns, row) for row in kernel])


def _least_ratio(columns: Matrix, phi: Vector) -> Vector:
    """`largest_lam` from the transposed kernel, in pieces that stay in cache."""
    support, piece = np.flatnonzero(phi), max(2**16 // len(phi), 1)
    lam = np.ones(len(phi))
    with np.errstate(over="ignore"):
        for start in range(0, len(support), piece):
            chosen = support[start : start + piece]
            ratios = columns[chosen]
            ratios /= phi[chosen, None]
            np.minimum(lam, ratios.min(axis=0), out=lam)
    return lam


def _look_up(table: np.ndarray, *indices: Array) -> Array:
    return jnp.asarray(table)[indices]
