"""The standard regenerative estimator."""

from dataclasses import KW_ONLY

import equinox as eqx

from jregen.methods.base import Needs
from jregen.methods.block import Block
from jregen.methods.quadratic import AbstractSingleAtom
from jregen.methods.scan import Weights


class Standard(AbstractSingleAtom):
    """The sum of the squared, centred cycle sums, divided by the length of the path.

    Each move opens a cycle if a coin with its weight comes up (Henderson and Glynn 1999, eqs. 9,
    11 and 12), so a stored path needs a key. The unfinished first and last cycles count. The
    arguments are those of `Derandomized`.
    """

    atom: int = eqx.field(default=0, static=True)
    lag: int = eqx.field(default=1, static=True)
    _: KW_ONLY
    covariance: bool = eqx.field(default=False, static=True)

    def needs(self) -> Needs:
        return Needs(self.atom, self.atom, lag=self.lag, coins=True)

    def _discounts(self, weights: Weights, block: Block) -> Weights:
        return block.flips(weights).astype(weights.dtype)
