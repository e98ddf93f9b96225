"""Moving many copies of a chain through one block of steps."""

import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree, UInt32

from jregen._checks import is_key
from jregen.chain import AbstractChain, Move, take_step
from jregen.drivers.columns import Columns
from jregen.methods.block import UNROLLED
from jregen.random import streams
from jregen.random.noise import draw_block, placeholder
from jregen.random.words import Word

BLOCK = UNROLLED
"""Steps whose noise is drawn at once, and whose draws a method sees at once."""

_LINEAR_ALGEBRA = re.compile(
    r"= (lu|cholesky|triangular_solve|eigh?|svd|qr|geqrf|geqp3|householder_product|schur"
    r"|hessenberg|tridiagonal|tridiagonal_solve)[\[\s]"
)

Seeds = UInt32[Array, "4 lane"]


class Stepper(eqx.Module):
    """A model with its observable. Every array that it takes or gives has lanes last."""

    chain: AbstractChain
    observe: Callable[[Any], PyTree] | None

    def init(self, seeds: Seeds) -> PyTree:
        """The states before the first move, in the dtypes that the steps will keep."""

        def one(seed: Array) -> PyTree:
            state = jax.tree.map(jnp.asarray, self.chain.init(streams.init_key(seed)))
            for _ in range(2):  # A promoted state can promote the next one further.
                after = jax.eval_shape(lambda s: self._move(s, self._any_noise())[0], state)
                _check_same_shape(state, after)
                state = jax.tree.map(_promote, state, after)
            return state

        return _over_lanes(one)(seeds)

    def empty_rows(self, seeds: Seeds, states: PyTree) -> tuple[Columns, bool]:
        """Room for a block of draws, and whether the values are scalars."""

        def one(seed: Array, state: PyTree) -> Columns:
            return self._draw(state, self._any_noise())[1]

        row = jax.eval_shape(_over_lanes(one), seeds, states)
        lanes = seeds.shape[-1]
        rows = jax.tree.map(lambda x: jnp.zeros((BLOCK, x.size // lanes, lanes), x.dtype), row)
        return rows, len(row.values.shape) == 1

    def fill(
        self, seeds: Seeds, states: PyTree, clock: Word, count: Int[Array, ""], rows: Columns
    ) -> tuple[PyTree, Columns]:
        """Take `count` steps from step `clock` on, and write their draws over the first rows."""
        noise = draw_block(self.chain.noise, seeds, clock.plus(jnp.arange(BLOCK)))

        def write(rows: Array, row: Array, time: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(rows, row.reshape(rows.shape[1:]), time, 0)

        def step(time: Array, carry: tuple[PyTree, Columns]) -> tuple[PyTree, Columns]:
            now = jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, time, 0, False), noise)
            states, row = jax.vmap(self._draw, -1, -1, axis_size=seeds.shape[-1])(carry[0], now)
            states = jax.tree.map(_cast_like, states, carry[0])
            return states, jax.tree.map(lambda a, b: write(a, b, time), carry[1], row)

        return jax.lax.fori_loop(jnp.uint32(0), count.astype(jnp.uint32), step, (states, rows))

    def calls_linear_algebra(self) -> bool:
        """Whether the chain factorises a matrix or solves a system anywhere."""

        def once() -> PyTree:
            state = jax.tree.map(jnp.asarray, self.chain.init(jax.random.key(0)))
            return self._draw(state, self._any_noise())

        return bool(_LINEAR_ALGEBRA.search(str(jax.make_jaxpr(once)())))

    def _any_noise(self) -> PyTree:
        return self.chain.noise(placeholder())

    def _move(self, state: PyTree, noise: PyTree) -> tuple[PyTree, Move]:
        state, move = take_step(self.chain, state, noise)
        return jax.tree.map(jnp.asarray, state), move

    def _draw(self, state: PyTree, noise: PyTree) -> tuple[PyTree, Columns]:
        state, move = self._move(state, noise)
        observe = self.chain.observe if self.observe is None else self.observe
        return state, _as_row(observe(self.chain.position(state)), move)


def _over_lanes(function: Callable) -> Callable:
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def _promote(before: Array, after: Any) -> Array:
    return before if is_key(before) else before.astype(jnp.result_type(before, after.dtype))


def _cast_like(new: Array, old: Array) -> Array:
    return new if is_key(new) else new.astype(old.dtype)


def _check_same_shape(before: PyTree, after: PyTree) -> None:
    shapes = [jax.tree.map(lambda leaf: str(leaf.shape), state) for state in (before, after)]
    if jax.tree.flatten(shapes[0]) != jax.tree.flatten(shapes[1]):
        raise ValueError(
            f"A step must keep the shape of the state, but it went from {shapes[0]} to "
            f"{shapes[1]}. If a parameter is an array of several values, sweep it with jax.vmap."
        )


def _as_row(observed: PyTree, move: Move) -> Columns:
    for name, part in move._asdict().items():
        if part is not None and jnp.shape(part) != ():
            raise ValueError(
                f"A move has one {name}, but this one has shape {jnp.shape(part)}. "
                "If a parameter is an array of several values, sweep it with jax.vmap."
            )
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(observed)]
    if not sum(x.size for x in leaves) or any(is_key(x) or jnp.iscomplexobj(x) for x in leaves):
        raise ValueError(f"The observable must give real numbers, but gave {observed}.")
    floats = [x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float) for x in leaves]
    times = [] if move.duration is None else [move.duration]
    dtype = jnp.result_type(*floats, move.weight, *times, jnp.float32)
    values = jnp.concatenate([x.astype(dtype).ravel() for x in floats])
    if len(leaves) == 1 and leaves[0].ndim == 0:
        values = values[0]
    atom = None
    if not (isinstance(move.atom, int) and move.atom == 0):
        index = jnp.asarray(move.atom).astype(jnp.int32)
        atom = jnp.where(index == move.atom, index, -1)
    duration = jnp.asarray(move.duration, dtype) if times else None
    return Columns(values, jnp.asarray(move.weight, dtype), atom, duration)
