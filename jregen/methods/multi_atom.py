"""The derandomized estimator over many regeneration sequences at once."""

from dataclasses import KW_ONLY
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jregen._checks import require, whole_number
from jregen.methods.base import AbstractMethod, Needs
from jregen.methods.block import Block, total
from jregen.methods.ledger import Ledger
from jregen.methods.quadratic import Quadratic, empty_quadratic, quadratic_change
from jregen.results.estimate import Estimate, from_record
from jregen.results.forms import Sum
from jregen.results.record import Links

MOST_ATOMS = 2048

FirstAtom = Int[Array, "1 lane"]


class _Totals(NamedTuple):
    quadratic: Quadratic
    opener: Float[Array, "atom lane"]  # the chance that each atom opened the running cycle
    links: Links


class MultiAtom(AbstractMethod):
    """Derandomize the cycles of all atoms together; the most accurate method where it applies.

    The chain must satisfy P(x, ·) ≥ Σ λ_i(x) φ_i(·), with the φ_i on disjoint cells, and each move
    reports the cell that it lands in as its atom. Cycles then depend on each other only through the
    atoms that open them, and the estimate is the exact σ² of that fitted Markov renewal process,
    with the path closed into a ring. With one atom it is `Derandomized`. With atom = state and
    weight 1 it is the plug-in estimate for an observed finite chain.

    Args:
        atoms: How many atoms there are, at most 2,048. Some may never be reached. Each chain keeps
            atoms² numbers.
        covariance: Whether to estimate the whole matrix for vector values.
    """

    atoms: int = eqx.field(static=True, converter=lambda k: whole_number("atoms", k, least=1))
    _: KW_ONLY
    covariance: bool = eqx.field(default=False, static=True)

    def __check_init__(self) -> None:
        require(self.atoms <= MOST_ATOMS, f"atoms must be at most {MOST_ATOMS}, not {self.atoms}.")

    def needs(self) -> Needs:
        return Needs(atom=self.atoms // 2, highest_atom=self.atoms - 1, atoms=self.atoms)

    def start(self, block: Block) -> tuple[FirstAtom, _Totals]:
        by_atom = block.zero_sum(self.atoms)
        links = Links(jnp.repeat(by_atom.d, self.atoms, axis=1), by_atom, by_atom)
        totals = _Totals(empty_quadratic(block, self.covariance), by_atom.d[:, 0], links)
        return block.zeros().astype(jnp.int32), totals

    def update(self, memory: FirstAtom, totals: _Totals, block: Block) -> tuple[FirstAtom, _Totals]:
        weights = jnp.where(block.first, 1, block.weights)
        atoms = jnp.zeros(weights.shape, jnp.int32) if block.atoms is None else block.atoms
        arrivals = weights * (atoms == jnp.arange(self.atoms)[:, None])
        z = jnp.concatenate([block.z.x, jnp.broadcast_to(block.z.d, weights.shape)], axis=1)
        tail = totals.quadratic.end.z
        before, change = _discount(
            jnp.concatenate([totals.opener, tail.x, tail.d]),
            jnp.concatenate([arrivals, z], axis=1),
            weights,
        )
        closed = _by_atom(weights * before, atoms[:, 0], self.atoms)
        openers = (1 - weights) * before[:, : self.atoms] + arrivals
        opened = _contract(openers, z)
        links = Links(
            closed[:, : self.atoms].swapaxes(0, 1),
            Sum(opened[:, :-1], opened[:, -1:]),
            Sum(closed[:, self.atoms : -1], closed[:, -1:]),
        )
        added = _Totals(
            quadratic_change(totals.quadratic, block, weights), change[: self.atoms], links
        )
        return memory + total(jnp.where(block.first, atoms, 0)).astype(jnp.int32), added

    def finish(self, memory: FirstAtom, totals: _Totals, ledger: Ledger) -> Estimate:
        quadratic, opener, links = totals
        first = (jnp.arange(self.atoms)[:, None] == memory).astype(opener.dtype)
        ring = Links(
            links.transitions + opener[:, None] * first,
            links.opened,
            links.closed + quadratic.end.z * first[:, None],
        )
        return from_record(quadratic.record(ledger, ring))


def _discount(
    start: Float[Array, "row lane"],
    inputs: Float[Array, "time row lane"],
    weights: Float[Array, "time 1 lane"],
) -> tuple[Float[Array, "time row lane"], Float[Array, "row lane"]]:
    """Run y ← (1 − w) y + input: y before each step, and its change over all of them.

    The block's own part starts from zero, so a tiny weight is not rounded away against `start`.
    """

    def step(own: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (own - row[1] * own) + row[0], own

    inputs = jnp.concatenate([inputs, weights], axis=1)  # the last row becomes the chance lost
    end, before = jax.lax.scan(step, jnp.zeros_like(inputs[0]), (inputs, weights))
    return before[:, :-1] + (1 - before[:, -1:]) * start, end[:-1] - end[-1:] * start


def _by_atom(
    rows: Float[Array, "time row lane"], atoms: Int[Array, "time lane"], count: int
) -> Float[Array, "atom row lane"]:
    def one_lane(lane: Array, index: Array) -> Array:
        return jax.ops.segment_sum(lane, index, count)

    return jax.vmap(one_lane, in_axes=-1, out_axes=-1)(rows, atoms)


def _contract(
    openers: Float[Array, "time atom lane"], z: Float[Array, "time row lane"]
) -> Float[Array, "atom row lane"]:
    if z.shape[-1] == 1:
        return jnp.einsum("tal,trl->arl", openers, z, precision="highest")
    return total(openers[:, :, None] * z[:, None])
