"""The derandomized estimator."""

from dataclasses import KW_ONLY

import equinox as eqx

from jregen.methods.base import Needs
from jregen.methods.block import Block
from jregen.methods.quadratic import AbstractSingleAtom
from jregen.methods.scan import Weights


class Derandomized(AbstractSingleAtom):
    """The standard estimator of σ², averaged over every outcome of its coins.

    V = Σ g_j g_k K_jk / n, where g is the centred value and K_jk is the product of 1 − w_i over
    j < i ≤ k. It has the mean of `Standard` and never more variance (Henderson and Glynn 1999,
    eq. 10 and Theorem 2), and needs no key. The weights must come from a true minorization.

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

    def needs(self) -> Needs:
        return Needs(self.atom, self.atom, lag=self.lag)

    def _discounts(self, weights: Weights, block: Block) -> Weights:
        return weights
