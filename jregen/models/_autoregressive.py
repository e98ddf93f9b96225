"""The Gaussian autoregression of order one."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jregen._cells import GaussianCells
from jregen._chain import AbstractChain, Move, Traits
from jregen._validation import is_traced, parameter, require, whole_number
from jregen.random import Noise

Scalar = Float[Array, ""]


class Autoregressive(AbstractChain):
    """X' = coefficient × X + a standard normal draw, starting stationary.

    Args:
        coefficient: Strictly between −1 and 1.
        atoms: The number of equal cells, for `MultiAtom`. Many cells cover ±3 stationary standard
            deviations; a few cover less, since a wide cell regenerates rarely.
    """

    coefficient: Scalar
    atoms: int = eqx.field(static=True)

    def __init__(self, coefficient: Float[ArrayLike, ""], atoms: int = 1) -> None:
        self.coefficient = parameter("coefficient", coefficient)
        self.atoms = whole_number("atoms", atoms, least=1)
        require(self.valid(), f"coefficient must be strictly between −1 and 1, not {coefficient}.")

    @property
    def mean(self) -> Scalar:
        """The exact mean."""
        return 0 * abs(self.coefficient)

    @property
    def tavc(self) -> Scalar:
        """The exact σ²."""
        return 1 / (1 - self.coefficient) ** 2

    def init(self, key: PRNGKeyArray, /) -> Scalar:
        return self._deviation() * jax.random.normal(key, dtype=jnp.float32).astype(float)

    def noise(self, draw: Noise, /) -> Scalar:
        return draw.normal()

    def step(self, state: Scalar, normal: Scalar, /) -> tuple[Scalar, Move]:
        mean = self.coefficient * state
        return mean + normal, self._cells().move(mean, mean + normal)

    def traits(self) -> Traits:
        return Traits(self.atoms, stationary=True)

    def valid(self) -> Bool[ArrayLike, ""]:
        return abs(self.coefficient) < 1

    def _deviation(self) -> Scalar:
        return (1 - self.coefficient**2) ** -0.5

    def _cells(self) -> GaussianCells:
        xp = jnp if is_traced(self.coefficient) else np
        # A lone box regenerates most often at about this half-width, whatever the coefficient.
        best_box = 1.1 + 1.9 * (1 - abs(self.coefficient)) ** 2
        reach = xp.minimum(3 * self._deviation(), self.atoms * best_box)
        edges = reach * np.linspace(-1, 1, self.atoms + 1)
        return GaussianCells(edges, self.coefficient**2 * (edges[1:] + edges[:-1]) / 2)
