"""Simulating one path and keeping it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jregen._checks import index_array, whole_number
from jregen._compile import tuned
from jregen.chain import AbstractChain, Traits
from jregen.drivers.estimate import estimate
from jregen.drivers.selection import DEFAULT_METHOD, check_model, check_suitable, flatten_methods
from jregen.drivers.stepping import BLOCK, Stepper
from jregen.random import streams
from jregen.random.words import Word, word


class Path(eqx.Module):
    """A stored path, with time on axis 0.

    Attributes:
        values: The observed draws.
        weights: For each draw, the chance that the move into it was a regeneration.
        atoms: The regeneration sequence of each weight; all 0 if the model has one.
        durations: The time spent at each draw; all 1 in discrete time.
    """

    values: Float[Array, "n *column"]
    weights: Float[Array, " n"]
    atoms: Int[Array, " n"]
    durations: Float[Array, " n"]
    _traits: Traits = eqx.field(static=True, default=Traits(None), repr=False)

    def estimate(self, method: PyTree = DEFAULT_METHOD, *, key: PRNGKeyArray | None = None) -> Any:
        """`jregen.estimate` on this path, with its atoms and durations."""
        check_suitable(flatten_methods(method)[0], self._traits)
        return estimate(
            self.values, self.weights, method, key=key, atoms=self.atoms, durations=self.durations
        )


def sample(
    model: AbstractChain,
    *,
    key: PRNGKeyArray,
    steps: int,
    burn_in: int = 0,
    observe: Callable[[Any], PyTree] | None = None,
    chain: int = 0,
) -> Path:
    """Simulate one chain and store its draws.

    It is the very path that `simulate` follows with the same key, and a longer one begins with a
    shorter one. The numbers are not checked, so a faulty model can be inspected. A traced parameter
    that is out of range makes the weights NaN.

    Args:
        model: The chain.
        key: The source of all randomness.
        steps: The number of draws. Draw 0 is the state after the first move.
        burn_in: Steps to take and discard first.
        observe: Replaces the model's observable.
        chain: Which chain of `simulate(..., chains=...)` to follow.
    """
    check_model(model)
    steps = whole_number("steps", steps, least=1)
    burn = word(whole_number("burn_in", burn_in))
    return _sample(Stepper(model, observe), key, index_array("chain", chain), burn, steps)


@tuned
def _sample(stepper: Stepper, key: PRNGKeyArray, chain: Array, burn_in: Word, steps: int) -> Path:
    seeds = streams.chain_seed(streams.root_seed(key), chain)[:, None]
    states = stepper.init(seeds)
    rows, scalar = stepper.empty_rows(seeds, states)
    blocks = -(-steps // BLOCK)

    def advance(carry: tuple) -> tuple:
        states, clock, index, kept = carry
        warming = clock < burn_in
        count = jnp.where(warming, (burn_in - clock).at_most(BLOCK), BLOCK)
        states, new = stepper.fill(seeds, states, clock, count, rows)
        kept = jax.tree.map(lambda every, block: every.at[index].set(block), kept, new)
        return states, clock.plus(count), index + ~warming, kept

    kept = jax.tree.map(lambda block: jnp.zeros((blocks, *block.shape), block.dtype), rows)
    start = (states, word(0), jnp.int32(0), kept)
    kept = jax.lax.while_loop(lambda carry: carry[2] < blocks, advance, start)[3]
    path = jax.tree.map(lambda column: column.reshape(blocks * BLOCK, -1)[:steps], kept)
    weights = jnp.where(stepper.chain.valid(), path.weights[:, 0], jnp.nan)
    return Path(
        path.values[:, 0] if scalar else path.values,
        weights,
        jnp.zeros(steps, jnp.int32) if path.atoms is None else path.atoms[:, 0],
        jnp.ones_like(weights) if path.durations is None else path.durations[:, 0],
        stepper.chain.traits(),
    )
