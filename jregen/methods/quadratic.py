"""The running form of V = Σ K_jk g_j g_k / n. Estimators differ only in the weights behind K."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jregen._checks import whole_number
from jregen.methods import scan
from jregen.methods.base import AbstractMethod
from jregen.methods.block import Block, largest, total
from jregen.methods.ledger import Ledger
from jregen.results.estimate import Estimate, from_record
from jregen.results.forms import Sum
from jregen.results.record import Links, Record
from jregen.results.status import Status, flag


class Quadratic(NamedTuple):
    """The totals of the forward scan."""

    end: scan.End
    forms: scan.Forms
    regenerations: Float[Array, "1 lane"]

    def record(self, ledger: Ledger, links: Links | None = None, signed: bool = False) -> Record:
        return ledger.record(*self.forms, self.regenerations, links=links, signed=signed)


def empty_quadratic(block: Block, full: bool) -> Quadratic:
    """The totals before any draw."""
    return Quadratic(*scan.nothing(block.values[0], full), block.zeros())


def quadratic_change(
    totals: Quadratic, block: Block, weights: scan.Weights, carried: Sum | None = None
) -> Quadratic:
    """What a block with these weights adds to the totals."""
    added = scan.extend(totals.end, scan.Rows(block.z, weights, carried), totals.forms.cross.full)
    # Draw 0 has no past for its weight to discount, so only this count must leave it out.
    return Quadratic(*added, total((block.first, weights), lambda x: jnp.where(x[0], 0, x[1])))


class Recent(NamedTuple):
    """The last lag − 1 draws, which a regeneration does not cut off from what follows."""

    z: Sum
    weights: Float[Array, "recent 1 lane"]
    crowded: Bool[Array, "1 lane"]  # whether two weights have come too close


class AbstractSingleAtom(AbstractMethod):
    """An estimator on the cycles of one atom, under a minorization over `lag` steps."""

    atom: eqx.AbstractVar[int]
    lag: eqx.AbstractVar[int]
    covariance: eqx.AbstractVar[bool]

    def __check_init__(self) -> None:
        whole_number("atom", self.atom)
        whole_number("lag", self.lag, least=1)

    @abc.abstractmethod
    def _discounts(self, weights: scan.Weights, block: Block) -> scan.Weights:
        """The weights that go into K."""

    def _valid(self) -> Bool[ArrayLike, ""]:
        return True

    def start(self, block: Block) -> tuple[Recent | None, Quadratic]:
        recent = block.zero_sum(self.lag - 1)
        memory = Recent(recent, recent.d, block.zeros() > 0) if self.lag > 1 else None
        return memory, empty_quadratic(block, self.covariance)

    def update(
        self, memory: Recent | None, totals: Quadratic, block: Block
    ) -> tuple[Recent | None, Quadratic]:
        weights, carried = block.weights_of(self.atom), None
        if memory is not None:
            memory, carried = _slide(memory, block, jnp.where(block.first, 0, weights))
        return memory, quadratic_change(totals, block, self._discounts(weights, block), carried)

    def finish(self, memory: Recent | None, totals: Quadratic, ledger: Ledger) -> Estimate:
        flags = ledger.flags | flag(Status.BAD_PARAMETERS, jnp.logical_not(self._valid()))
        if memory is not None:
            flags |= flag(Status.CLOSE_WEIGHTS, memory.crowded)
        return from_record(totals.record(ledger._replace(flags=flags), signed=self.lag > 1))


def _slide(recent: Recent, block: Block, weights: scan.Weights) -> tuple[Recent, Sum]:
    """The draws to remember after the block, and for each row the sum of those just before it."""
    window = len(recent.weights)

    def join(old: Array, new: Array) -> Array:
        return jnp.concatenate([old, jnp.broadcast_to(new, (len(new), *old.shape[1:]))])

    def window_sums(rows: Array) -> Array:
        return lax.reduce_window(rows[:-1], 0.0, lax.add, (window, 1, 1), (1, 1, 1), "VALID")

    joined = jax.tree.map(join, (recent.z, recent.weights), (block.z, weights))
    carried, earlier_weight = jax.tree.map(window_sums, joined)
    crowded = recent.crowded | largest((weights > 0) & (earlier_weight > 0))
    last = jax.tree.map(lambda rows: lax.dynamic_slice_in_dim(rows, block.length, window), joined)
    return Recent(last[0], last[1], crowded), carried
