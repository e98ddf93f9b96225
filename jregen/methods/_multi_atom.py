"""The derandomized estimator over many regeneration sequences at once.

The cycles of several atoms form a Markov renewal process. For each atom let Y be the centred total
of the cycles that it opened, and U that of the cycles that it closed, and let N count the cycles
from each atom to each other. With Q the form of `Derandomized` for all the weights together,

    n V = Q + 2 U·c        where (diag(N 1) − N) c = Y
"""

import dataclasses
from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jregen._loops import loops
from jregen._validation import require, whole_number
from jregen._xla import jit_unoptimised, keeping_precision, namespace
from jregen.checks._status import Status
from jregen.checks._variance import RunEvidence, TotalVariance, blocks_vary_more
from jregen.methods._method import AbstractEstimator, Needs
from jregen.methods._regenerative import Quadratic, cycle_variance, with_discounts_checked
from jregen.results._statistics import SufficientStatistics
from jregen.sums._draws import Segment
from jregen.sums._forms import Form, Sum
from jregen.sums._quadratic import CycleSums, cut_off

MOST_ATOMS = 2048

FirstAtom = Int[Array, "1 lane"]


class AtomTransitions(NamedTuple):
    """How the cycles of several atoms follow one another."""

    transitions: Float[Array, "opened closed *column lane"]  # N; finished ones have a column axis
    opened: Sum  # Y: by atom, the total of the cycles that it opened
    closed: Sum  # U: by atom, the total of the cycles that it closed

    def cross_terms(self, full: bool, signed: bool) -> tuple[Any, Any]:
        """2 U·c for centred sums, and whether some atoms never lead to the others."""
        found = keeping_precision(self, lambda: _cross_terms_in_lanes(self, full, signed))
        return found if namespace(self) is jnp else jax.device_get(found)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AtomSums(CycleSums):
    """What `MultiAtom` leaves behind."""

    links: AtomTransitions

    @staticmethod
    def of_counts(counts: Float[Any, "from to lane"]) -> "AtomSums":
        """From the transitions of a ring of states, with atom = state and weight 1.

        The columns are the indicators of the states, and each draw is a cycle.
        """
        visits = counts.sum(1)
        draws, by_atom = visits.sum(0, keepdims=True), visits[:, None]
        opened = Sum(np.eye(len(counts))[..., None] * visits, by_atom)
        links = AtomTransitions(counts[:, :, None], opened, Sum(counts.swapaxes(0, 1), by_atom))
        return AtomSums(Form(visits, visits, draws), Form(None, None, draws), draws - 1, links)


class AtomTotals(NamedTuple):
    quadratic: Quadratic
    opener: Float[Array, "atom lane"]  # the chance that each atom opened the running cycle
    links: AtomTransitions


class MultiAtom(AbstractEstimator):
    """The derandomized estimator for several atoms, with the cycles of all of them.

    The chain must satisfy P(x, ·) ≥ Σ λ_i(x) φ_i(·), with the φ_i on disjoint cells, and each move
    reports the cell that it lands in as its atom. Cycles then depend on each other only through the
    atoms that open them, so they form a Markov renewal process. The method fits that process to the
    path, whose end it joins to its start, and gives its exact σ². With one atom it is
    `Derandomized`. With atom = state and weight 1 it is the plug-in estimate for an observed finite
    chain. Fitted weights work too, as in `Derandomized`.

    Args:
        atoms: How many atoms there are, at most 2,048. Some may never be reached. Each chain keeps
            atoms² numbers.
        covariance: Whether to estimate the whole matrix for vector values.
    """

    atoms: int = eqx.field(static=True, converter=lambda k: whole_number("atoms", k, least=1))
    _: KW_ONLY
    covariance: bool = eqx.field(default=False, static=True)
    _uses_cycles: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require(self.atoms <= MOST_ATOMS, f"atoms must be at most {MOST_ATOMS}, not {self.atoms}.")

    def needs(self) -> Needs:
        return Needs(self.atoms // 2, highest_atom=self.atoms - 1, atoms=self.atoms, chances=False)

    def start(self, segment: Segment) -> tuple[FirstAtom, AtomTotals]:
        by_atom = segment.zero_sum(self.atoms)
        links = AtomTransitions(by_atom.d.repeat(self.atoms, axis=1), by_atom, by_atom)
        totals = AtomTotals(Quadratic.empty(segment, self.covariance), by_atom.d[:, 0], links)
        return segment.zeros().astype(jnp.int32), totals

    def update(
        self, memory: FirstAtom, totals: AtomTotals, segment: Segment
    ) -> tuple[FirstAtom, AtomTotals]:
        weights = jnp.where(segment.first, 1, segment.weights)
        atoms = jnp.zeros(weights.shape, jnp.int32) if segment.atoms is None else segment.atoms
        arrivals = weights * (atoms == jnp.arange(self.atoms)[:, None])
        z = jnp.concatenate([segment.z.x, jnp.broadcast_to(segment.z.d, weights.shape)], axis=1)
        tail = totals.quadratic.draws.tail
        before, change = _discount(
            jnp.concatenate([totals.opener, tail.x, tail.d]),
            jnp.concatenate([arrivals, z], axis=1),
            weights,
        )
        closed = _by_atom(weights * before, atoms[:, 0], self.atoms)
        openers = (1 - weights) * before[:, : self.atoms] + arrivals
        opened = _contract(openers, z)
        links = AtomTransitions(
            closed[:, : self.atoms].swapaxes(0, 1),
            Sum(opened[:, :-1], opened[:, -1:]),
            Sum(closed[:, self.atoms : -1], closed[:, -1:]),
        )
        added = AtomTotals(totals.quadratic.added_by(segment, weights), change[: self.atoms], links)
        return memory + jnp.where(segment.first, atoms, 0).sum(0, dtype=jnp.int32), added

    def finish(
        self, memory: FirstAtom, totals: AtomTotals, path: SufficientStatistics
    ) -> SufficientStatistics:
        """Close the path into a ring: the atom of its first draw ends its last cycle."""
        quadratic, opener, links = totals.quadratic, totals.opener, totals.links
        first = (np.arange(self.atoms)[:, None] == memory).astype(opener.dtype)
        ring = AtomTransitions(
            (links.transitions + opener[:, None] * first)[:, :, None],
            links.opened,
            links.closed + quadratic.draws.tail * first[:, None],
        )
        own = quadratic.sums()
        sums = AtomSums(own.form, own.squares, own.regenerations, ring, signed=not self._bounded)
        return path.estimated_by(self, sums)

    def variance(self, sums: AtomSums, run: RunEvidence) -> TotalVariance:
        xp, Q = namespace(sums), sums.form
        cross_terms, never_meet = sums.links.cross_terms(Q.full, sums.signed)
        dependence = xp.einsum("iil->il", cross_terms) if Q.full else cross_terms
        # Dependence across atoms adds as much bias and noise as longer cycles would.
        longer = xp.where(run.variance > 0, xp.maximum(dependence, 0) / run.variance, 0)
        linked = CycleSums(
            form=Form(Q.xx + cross_terms, Q.xd, Q.dd + longer),
            squares=Form(None, None, sums.squares.dd + 2 * longer),
            regenerations=sums.regenerations,
            signed=sums.signed,
        )
        V = with_discounts_checked(cycle_variance(linked, run), sums, run)
        V = V.flagged(Status.CHAINS_DISAGREE, never_meet & (run.chains > 1))
        return V.flagged(Status.WRONG_WEIGHTS, blocks_vary_more(run, V, self.atoms))


def _discount(
    start: Float[Array, "row lane"],
    inputs: Float[Array, "time row lane"],
    weights: Float[Array, "time 1 lane"],
) -> tuple[Float[Array, "time row lane"], Float[Array, "row lane"]]:
    """Run y ← (1 − w) y + input: y before each step, and its change over all of them.

    The segment's own part starts from zero, so a tiny weight is not rounded away against `start`.
    """

    def step(own: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        arriving, w = row
        return own - cut_off(own, w) + arriving, own

    inputs = jnp.concatenate([inputs, weights], axis=1)  # the last row becomes the chance lost
    end, before = loops().scan(step, jnp.zeros_like(inputs[0]), (inputs, weights))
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
        return jnp.einsum("tal,trl->arl", openers, z)
    return loops().sum_rows(lambda opener, draw: opener[:, None] * draw, openers, z)


@jit_unoptimised
def _cross_terms_in_lanes(links: AtomTransitions, full: bool, signed: bool) -> tuple[Array, Array]:
    # A batched LAPACK call waits for spare threads, and hangs when every core is running a device.
    one_lane = loops().alone_on_a_cpu(lambda own: _cross_terms(own, full, signed))
    terms, apart = jax.vmap(one_lane, -1, -1)(links)
    return terms, apart[None]


def _cross_terms(
    links: AtomTransitions, full: bool, signed: bool
) -> tuple[Float[Array, "... column"], Bool[Array, ""]]:
    """c solves (diag(N 1) − N) c = Y up to a constant.

    Pinning the busiest atom at 0 removes that freedom, and drops the one equation whose right
    side is mostly rounding error.
    """
    atoms = links.transitions.shape[0]
    identity = jnp.eye(atoms, dtype=links.transitions.dtype)
    moves = links.transitions[..., 0] * (1 - identity)
    occupancy = links.opened.d[:, 0]
    busiest = jnp.arange(atoms) == jnp.argmax(occupancy)
    connected = _leading_to(busiest, moves != 0 if signed else moves > 0)
    free = (connected & ~busiest)[:, None]
    outflow = jnp.where(free, moves.sum(1, keepdims=True), 1)
    future = jnp.linalg.solve(
        identity - jnp.where(free, moves / outflow, 0),
        jnp.where(free, links.opened.x / outflow, 0),
    )
    past = links.closed.x
    apart = jnp.any(~connected & (occupancy > jnp.finfo(occupancy.dtype).eps * occupancy.sum()))
    if not full:
        return 2 * (past * future).sum(0), apart
    matrix = past.T @ future
    return matrix + matrix.T, apart


def _leading_to(target: Bool[Array, " atom"], edges: Bool[Array, "atom atom"]) -> Array:
    def widened(found: Bool[Array, " atom"]) -> Bool[Array, " atom"]:
        return found | (edges & found).any(1)

    return loops().fixed_point(len(target) - 1, widened, target)
