"""The stored states of some chains, as any pytree, and mapping a function over them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Int, PyTree

from jregen._xla import jit_reproducible, lenient
from jregen.checkpoint._digests import computation_digest, without_addresses

States: TypeAlias = PyTree
"""Several states of a chain, on the leading axes of every array."""

Places = Int[np.ndarray, " place"]

_MOST_AT_ONCE = 2**11  # states in one call
_NUMBERS_AT_ONCE = 2**16


def take(states: States, index: Any) -> Any:
    """`states[index]`, in every array."""
    return jax.tree.map(lambda leaf: leaf[index], states)


class StoredStates(NamedTuple):
    """Chains of one length, end to end. A state is named by its place among them all."""

    states: States
    chains: int
    length: int

    @property
    def places(self) -> Int[np.ndarray, "chain time"]:
        return np.arange(self.chains * self.length).reshape(self.chains, self.length)

    @property
    def arrivals(self) -> Places:
        """The state that each move reaches. The one that it leaves has the place before."""
        return self.places[:, 1:].ravel()

    @property
    def state_size(self) -> int:
        return sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(self.states))

    def digest_of(self, function: Callable[..., PyTree], arguments: int) -> str:
        """Of what a function of so many states computes now, with the globals that it reads."""
        state = take(self.states, 0)
        jaxpr = jax.make_jaxpr(lenient(function))(*[state] * arguments)
        return computation_digest(without_addresses(str(jaxpr)), jaxpr)

    def map(self, function: Callable[..., PyTree], *places: Places) -> Any:
        """`function` of the states at these places. Batches of one size share a kernel."""
        count = len(places[0])
        size = min(_MOST_AT_ONCE, math.ceil(_NUMBERS_AT_ONCE / self.state_size))

        def batch(first: int) -> PyTree:
            rows = np.minimum(np.arange(first, first + size), count - 1)
            found = _mapped(function, *(take(self.states, own[rows]) for own in places))
            return jax.device_get(found)

        batches = map(batch, range(0, count, size))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *batches)


@jit_reproducible
def _mapped(function: Callable[..., PyTree], *states: States) -> PyTree:
    return jax.vmap(function)(*states)
