"""The rerandomized estimator."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jregen._checks import parameter, require
from jregen.methods.base import Needs
from jregen.methods.block import Block
from jregen.methods.quadratic import AbstractSingleAtom
from jregen.methods.scan import Weights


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

    def __init__(
        self, p: Float[ArrayLike, ""], atom: int = 0, lag: int = 1, *, covariance: bool = False
    ) -> None:
        self.p, self.atom, self.lag, self.covariance = parameter("p", p), atom, lag, covariance
        require(self._valid(), f"p must be between 0 and 1, but is {p}.")

    def needs(self) -> Needs:
        return Needs(self.atom, self.atom, lag=self.lag, coins=True)

    def _valid(self) -> Bool[ArrayLike, ""]:
        return (self.p >= 0) & (self.p <= 1)

    def _discounts(self, weights: Weights, block: Block) -> Weights:
        if self.p.ndim:
            raise ValueError(
                "p must be one number. For several, use jax.vmap or a list of methods."
            )
        p = self.p.astype(weights.dtype)
        cut = block.flips(p * weights)
        return jnp.where(cut, 1, (1 - p) * weights / jnp.where(cut, 1, 1 - p * weights))
