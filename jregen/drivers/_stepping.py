"""Moving many copies of a model through a block of steps."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from jregen._chain import NO_WEIGHT, AbstractChain, Traits
from jregen._checks import require
from jregen.drivers._description import (
    Description,
    Observe,
    Rows,
    describe,
    step_and_observe,
    with_dtypes,
)
from jregen.methods._method import Methods, Seeds
from jregen.random import _streams as streams
from jregen.random._noise import draw_block
from jregen.random._words import Word

BLOCK = 32
"""Steps whose noise is drawn at once, and whose draws a method sees at once."""


class Stepper(eqx.Module):
    """A model with its observable. Every array that it takes or gives has lanes last."""

    chain: AbstractChain
    observe: Observe
    description: Description = eqx.field(static=True)

    def __init__(self, chain: AbstractChain, observe: Observe) -> None:
        check_model(chain)
        require(
            observe is None or callable(observe), f"observe must be a function, not {observe!r}."
        )
        self.chain, self.observe, self.description = chain, observe, describe(chain, observe)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one draw."""
        return self.description.row[0].values.shape

    def init(self, seeds: Seeds) -> PyTree:
        """The states before the first move."""

        def one(seed: Array) -> PyTree:
            state = jax.tree.map(jnp.asarray, self.chain.init(streams.init_key(seed)))
            return with_dtypes(state, self.description.state_dtypes)

        return jax.vmap(one, -1, -1)(seeds)

    def empty_rows(self, lanes: int) -> Rows:
        """Room for a block of draws."""
        return jax.tree.map(
            lambda x: jnp.zeros((BLOCK, x.size, lanes), x.dtype), self.description.row
        )

    def fill(
        self, seeds: Seeds, states: PyTree, clock: Word, count: Int[Array, ""], rows: Rows
    ) -> tuple[PyTree, Rows]:
        """Take `count` steps from step `clock` on, and write their draws over the first rows."""
        noise = draw_block(self.chain.noise, seeds, clock.plus(jnp.arange(BLOCK)))

        def one(state: PyTree, noise: PyTree) -> tuple[PyTree, Rows]:
            state, row, _ = step_and_observe(self.chain, self.observe, state, noise)
            return with_dtypes(state, self.description.state_dtypes), row

        def write(rows: Array, row: Array, time: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(rows, row.reshape(rows.shape[1:]), time, 0)

        def step(time: Array, carry: tuple[PyTree, Rows]) -> tuple[PyTree, Rows]:
            now = jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, time, 0, False), noise)
            states, row = jax.vmap(one, -1, -1, axis_size=seeds.shape[-1])(carry[0], now)
            return states, jax.tree.map(lambda a, b: write(a, b, time), carry[1], row)

        return jax.lax.fori_loop(jnp.uint32(0), count.astype(jnp.uint32), step, (states, rows))


def check_model(model: object) -> None:
    """Refuse anything that is not a chain."""
    if not isinstance(model, AbstractChain):
        raise ValueError(
            "model must be a chain, such as jregen.models.Pump() or jregen.Chain(init, step), "
            f"but is {model!r}."
        )


def suited(methods: Methods, traits: Traits, *, weighted: bool) -> Methods:
    """The methods for a model with these traits. One that would give a wrong answer is refused."""
    for method in methods:
        needs, name = method.needs(), type(method).__name__
        require(weighted or needs.atom is None, f"{name} needs weights: {NO_WEIGHT}")
        require(
            needs.atom is None or needs.lag >= traits.lag,
            f"This model's minorization spans {traits.lag} steps, but {name} assumes "
            f"{needs.lag}. Use a method with that lag, such as Derandomized(lag={traits.lag}).",
        )
        if traits.atoms is None:
            continue
        require(
            needs.atoms is None or needs.atoms >= traits.atoms,
            f"This model has {traits.atoms} atoms, but {name} has room for {needs.atoms}. "
            f"Use {name}({traits.atoms}).",
        )
        require(
            needs.atoms is not None or needs.highest_atom < traits.atoms,
            f"{name} looks for atom {needs.highest_atom}, but this model's atoms run from 0 "
            f"to {traits.atoms - 1}.",
        )
    return tuple(method._suited_to(traits) for method in methods)
