"""Moving many copies of a model through a segment of steps."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from jregen._chain import AbstractChain
from jregen._loops import loops
from jregen._validation import require
from jregen._wrapper import AbstractReweighted
from jregen.drivers._closures import InItsMesh
from jregen.drivers._description import (
    Description,
    Observe,
    Rows,
    describe,
    step_and_observe,
    with_dtypes,
)
from jregen.drivers._memory import size_of
from jregen.random import _streams as streams
from jregen.random._noise import draw_segment
from jregen.random._words import Word
from jregen.sums._draws import Draws, Seeds

SEGMENT = 32
"""Steps whose noise is drawn at once, and whose draws a method sees at once."""

# A little more than compiled kernels hold, by XLA's own account.
_STATE_COPIES, _NOISE_COPIES, _ROW_COPIES = 4, 2, 6
_WEIGHING_COPIES = 64  # of a state: one for each call of a fitted chain's density

_WEIGHED_AT_ONCE = 128  # moves, on a CPU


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

    @property
    def working_bytes(self) -> int:
        """About what one chain takes in a segment, beside the state that it is handed."""
        own = self.description
        each_step = _NOISE_COPIES * own.noise_bytes + _ROW_COPIES * size_of(own.row)
        if isinstance(self.chain, AbstractReweighted):
            each_step += _WEIGHING_COPIES * own.state_bytes
        return _STATE_COPIES * own.state_bytes + SEGMENT * each_step

    def valid(self) -> Bool[ArrayLike, ""]:
        """Whether the model's parameters are in range."""
        return self._model()[0].valid()

    def init(self, seeds: Seeds) -> PyTree:
        """The states before the first move."""
        chain, _ = self._model()

        def one(seed: Array) -> PyTree:
            state = jax.tree.map(jnp.asarray, chain.init(streams.init_key(seed)))
            return with_dtypes(state, self.description.state_dtypes)

        return jax.vmap(one, -1, -1)(seeds)

    def empty_rows(self, lanes: int) -> Rows:
        """Room for a segment of draws."""
        return jax.tree.map(
            lambda x: jnp.zeros((SEGMENT, x.size, lanes), x.dtype), self.description.row
        )

    def fill(
        self, seeds: Seeds, states: PyTree, clock: Word, count: Int[Array, ""], rows: Rows
    ) -> tuple[PyTree, Rows]:
        """Take `count` steps from step `clock` on, and put their draws in the first rows."""
        chain, observe = self._model()
        noise = draw_segment(chain.noise, seeds, clock.plus(jnp.arange(SEGMENT)))
        if isinstance(chain, AbstractReweighted):
            return self._fill_then_weigh(chain, states, noise, count, rows)
        step = self._step_in_lanes(chain, observe, lanes=seeds.shape[-1])
        return loops().scan_first(count, step, states, noise, rows)

    def _step_in_lanes(self, chain: AbstractChain, observe: Observe, lanes: int) -> Callable:
        def one(state: PyTree, noise: PyTree) -> tuple[PyTree, Rows]:
            state, row, _ = step_and_observe(chain, observe, state, noise, loops())
            return with_dtypes(state, self.description.state_dtypes), jax.tree.map(jnp.ravel, row)

        return jax.vmap(one, -1, -1, axis_size=lanes)

    def _fill_then_weigh(
        self, chain: AbstractReweighted, first: PyTree, noise: PyTree, count: Array, rows: Rows
    ) -> tuple[PyTree, Rows]:
        room, room_for_signals = rows
        lanes, dtype = room.values.shape[-1], room.values.dtype
        inner_step = self._step_in_lanes(chain.chain, self.observe, lanes)

        def unweighted(draws: Draws) -> Draws:
            return draws._replace(weights=None, atoms=None)

        # A step keeps the state that it left. XLA would compute a copy of the new one apart, and
        # if it were rounded otherwise, a rejection would look like a move.
        def step(old: PyTree, noise: PyTree) -> tuple[PyTree, tuple]:
            new, (draws, signals) = inner_step(old, noise)
            row = jax.tree.map(lambda x: x.astype(dtype), (unweighted(draws), signals))
            return new, (*row, old)

        unmoved = jax.tree.map(lambda x: lax.broadcast(x, (SEGMENT,)), first)
        blank = unweighted(room), room_for_signals, unmoved
        last, (draws, signals, olds) = loops().scan_first(count, step, first, noise, blank)
        news = jax.tree.map(lambda x, end: jnp.roll(x, -1, 0).at[count - 1].set(end), olds, last)

        moves = jax.tree.map(lambda x: lax.collapse(jnp.moveaxis(x, -1, 1), 0, 2), (olds, news))
        found = loops().map(lambda ends: chain._weigh(*ends), moves, _WEIGHED_AT_ONCE)
        weights, atoms = (x.reshape(SEGMENT, 1, lanes) for x in found)
        return last, (draws._replace(weights=weights.astype(dtype), atoms=atoms), signals)

    def _model(self) -> tuple[AbstractChain, Observe]:
        closure = self.description.closure
        if closure is None:
            return self.chain, self.observe
        return InItsMesh(self.chain, self.observe, closure.abstract_mesh), None


def check_model(model: object) -> None:
    """Refuse anything that is not a chain."""
    if not isinstance(model, AbstractChain):
        raise ValueError(
            "model must be a chain, such as jregen.models.Pump() or jregen.Chain(init, step), "
            f"but is {model!r}."
        )
