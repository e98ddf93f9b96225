"""Each estimator as a chain whose first cycle is one replication.

The cycle's draws add up to two rows: the replication's result, and a *control* whose mean is zero
if the stationary mean, the start and the weights are what the caller said.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from jregen._chain import AbstractChain, Move
from jregen.random import Noise
from jregen.transient._source import ObservedModel

Time = Int[Array, ""]
Value = Float[Array, "*column"]


class _Visit(NamedTuple):
    """What comes of standing at X_t and moving on."""

    carry: PyTree
    term: Value
    control: Value
    last: Bool[Array, ""]
    sound: Bool[ArrayLike, ""] = True  # whether the weights of the move were chances


class _ReplicationState(NamedTuple):
    carry: PyTree
    time: Time
    terms: Float[Array, "2 *column"]
    over: Bool[Array, ""]


class AbstractReplication(AbstractChain):
    """Draw t holds the terms of X_t. The weight is 1 at draw 0, and again after the last term."""

    source: eqx.AbstractVar[ObservedModel]
    horizon: eqx.AbstractVar[Time]

    @abc.abstractmethod
    def _begin(self, key: PRNGKeyArray) -> PyTree:
        """The carry at time 0."""

    @abc.abstractmethod
    def _visit(self, carry: Any, time: Time, noise: Any) -> _Visit:
        """The terms at this time, and the carry at the next."""

    def init(self, key: PRNGKeyArray, /) -> _ReplicationState:
        terms = jnp.zeros((2, *self.source.shape()))
        return _ReplicationState(self._begin(key), jnp.int32(0), terms, jnp.asarray(False))

    def step(
        self, state: _ReplicationState, noise: Any, /
    ) -> tuple[_ReplicationState, Float[Array, ""]]:
        visit = self._visit(state.carry, state.time, noise)
        weight = jnp.where(state.over, 1.0, jnp.where(visit.sound, state.time == 0, jnp.nan))
        terms = jnp.stack([visit.term, visit.control])
        return _ReplicationState(
            visit.carry, state.time + 1, terms, state.over | visit.last
        ), weight

    def position(self, state: _ReplicationState, /) -> Float[Array, "2 *column"]:
        return state.terms

    def valid(self) -> Bool[ArrayLike, ""]:
        return self.source.model.valid()


class Plain(AbstractReplication):
    """f(X_n), or the sum of f(X_0) to f(X_n)."""

    source: ObservedModel
    horizon: Time
    cumulative: Bool[Array, ""]

    def noise(self, draw: Noise, /) -> PyTree:
        return self.source.model.noise(draw)

    def _begin(self, key: PRNGKeyArray) -> PyTree:
        return self.source.first(key)

    def _visit(self, carry: Any, time: Time, noise: Any) -> _Visit:
        last = time == self.horizon
        term = jnp.where(last | self.cumulative, self.source.value(carry), 0)
        return _Visit(self.source.move(carry, noise)[0], term, jnp.zeros_like(term), last)


class Coupled(AbstractReplication):
    """f(X_n) − f(X*_n), times the chance that the two have not yet regenerated together."""

    source: ObservedModel
    horizon: Time
    mean: Value
    stationary: Callable[[PRNGKeyArray], PyTree]
    derandomized: Bool[Array, ""]

    def noise(self, draw: Noise, /) -> PyTree:
        return self.source.model.noise(draw), self.source.model.noise(draw), draw.uniform()

    def _begin(self, key: PRNGKeyArray) -> PyTree:
        own, other = jax.random.split(key)
        twin = self.source.checked("stationary", self.stationary(other))
        return self.source.first(own), twin, jnp.ones(())

    def _visit(self, carry: Any, time: Time, noise: Any) -> _Visit:
        (state, twin, apart), source = carry, self.source
        term = jnp.where(time == self.horizon, source.value(state) - source.value(twin), 0) * apart
        control = jnp.where(time == 0, source.value(twin) - self.mean, 0)
        (state, move), (twin, twin_move) = source.move(state, noise[0]), source.move(twin, noise[1])
        joint = jnp.where(move.atom == twin_move.atom, move.weight * twin_move.weight, 0)
        apart = apart * (1 - jnp.where(self.derandomized, joint, noise[2] < joint))
        last = (time == self.horizon) | (apart == 0)
        return _Visit((state, twin, apart), term, control, last, _sound(move) & _sound(twin_move))


class CycleEnds(AbstractReplication):
    """The centred cost before the first regeneration, less that of the cycle's rest after n.

    Their difference from the plain centred cost is a sum over whole cycles: that is the control.
    """

    source: ObservedModel
    horizon: Time
    mean: Value
    atom: Int[Array, ""]
    from_phi: Bool[Array, ""]

    def noise(self, draw: Noise, /) -> PyTree:
        return self.source.model.noise(draw), draw.uniform()

    def _begin(self, key: PRNGKeyArray) -> PyTree:
        return self.source.first(key), jnp.where(self.from_phi, 1.0, 0.0)

    def _visit(self, carry: Any, time: Time, noise: Any) -> _Visit:
        state, begun = carry  # the chance of a regeneration by now, or by the horizon
        cost = self.source.value(state) - self.mean
        term = jnp.where(time <= self.horizon, 1 - begun, -begun) * cost
        state, move = self.source.move(state, noise[0])
        weight = jnp.where(move.atom == self.atom, move.weight, 0)
        early = time < self.horizon
        last = ~early & ((noise[1] < weight) | (begun == 0))
        carry = state, jnp.where(early, begun + weight * (1 - begun), begun)
        return _Visit(carry, term, begun * cost, last, _sound(move))


def _sound(move: Move) -> Bool[Array, ""]:
    return jnp.greater_equal(move.weight, 0) & jnp.less_equal(move.weight, 1)
