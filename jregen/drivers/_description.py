"""Tracing a model to learn what it is, and to refuse one that is not what it seems."""

import collections
import contextlib
import functools
import pickle
import random
import re
import time
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import get_abstract_mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jregen._chain import AbstractChain, Move, Signals
from jregen._loops import CPU, AbstractLoops
from jregen._meshes import Closure, explicit_mesh, is_direct
from jregen._validation import explaining_tracer_errors, is_key, is_traced, require
from jregen._variables import Variables, variables_of
from jregen._warnings import silencing
from jregen._xla import join_static, product_precision, split_static
from jregen.checkpoint._built_in import built_in_parts
from jregen.checkpoint._digests import (
    computation_digest,
    constants,
    operations_digest,
    without_addresses,
)
from jregen.drivers._memory import size_of
from jregen.random import _streams as streams
from jregen.random._noise import from_key, placeholder
from jregen.random._words import Word
from jregen.sums._draws import Draws

NEEDS_A_THREAD = re.compile(
    r"= (lu|cholesky|triangular_solve|eigh?|svd|qr|geqrf|geqp3|householder_product|schur"
    r"|hessenberg|tridiagonal|tridiagonal_solve|pure_callback|io_callback)[\[\s]"
)
"""Operations that wait for a thread of JAX's own, and hang if every one is running a device."""

_MOST_RETRACES, _RETRACING_SECONDS = 64, 0.05
_FROZEN_DRAW = (
    "Two traces of this model's step differ, so it or the observable seems to draw from np.random "
    "or Python's random, or to read something else that keeps changing. JAX runs that code once, "
    "so the draw would be frozen and used at every step. Draw from the step's key instead, as in "
    "jax.random.exponential(key)."
)

Rows = tuple[Draws, Signals | None]
Observe = Callable[[Any], PyTree] | None


class Description(NamedTuple):
    """What tracing a model shows."""

    digest: str  # of its computation and constants, so that a changed global gets a new kernel
    state_dtypes: tuple  # that the steps keep
    row: Rows  # the shapes and dtypes of what one step reports
    variables: Variables | None
    needs_a_thread: bool
    is_traced: bool  # whether a function of it closes over a traced value
    closure: Closure  # the `Explicit` mesh of any arrays that one closes over
    state_bytes: int
    noise_bytes: int  # of one step, as drawn and as the model passes it on


_described: dict[tuple[int, tuple], Description] = {}
_repeatable = collections.deque[tuple](maxlen=64)  # the last models that were found to be so


def describe(chain: AbstractChain, observe: Observe) -> Description:
    """A function may read a global that has changed, so each new model with one is traced anew."""
    if not get_abstract_mesh().empty and is_direct((chain, observe)):
        with jax.set_mesh(None):  # A mesh would show in the digest, which a checkpoint compares.
            return describe(chain, observe)
    shapes, static = _shapes(chain, observe)
    given = shapes, static, (jnp.result_type(float), product_precision(), get_abstract_mesh())
    if not any(other and callable(other[1]) for other in static[1]):
        return _trace_once(*given)
    if observe is not None:
        return _trace(*given)
    if (key := (id(chain), given[2])) not in _described:
        _described[key] = _trace(*given)
        weakref.finalize(chain, _described.pop, key)
    return _described[key]


def _like(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, jax.typeof(array).dtype)


def present_jaxpr(chain: AbstractChain, observe: Observe) -> Any:
    """That of a model as it is now, with no mesh."""
    with jax.set_mesh(None):
        return _computation(*_shapes(chain, observe)).jaxpr


def _shapes(chain: AbstractChain, observe: Observe) -> tuple[tuple, tuple]:
    arrays, static = split_static((chain, observe))
    return tuple(x if x is None else _like(x) for x in arrays), static


class _Computation(NamedTuple):
    jaxpr: Any  # of the start and the first steps
    state: PyTree  # its shapes, once its dtypes have settled
    state_dtypes: tuple
    row: Rows
    variables: Variables | None
    noise_bytes: int


def _trace(shapes: tuple, static: tuple, settings: tuple) -> Description:
    jaxpr, state, dtypes, row, variables, noise_bytes = _computation(shapes, static)
    text = without_addresses(str(jaxpr))
    digest, waits = computation_digest(text, jaxpr), NEEDS_A_THREAD.search(text)
    if not _is_built_in(static):
        # The digest alone will not do: a step that flips a coin may trace just as a sound one did.
        model = digest, static, _global_generators()
        if model not in _repeatable:
            _require_repeatable(shapes, static, state)
            _repeatable.append(model)
    return Description(
        digest,
        dtypes,
        row,
        variables,
        needs_a_thread=bool(waits),
        is_traced=is_traced(jaxpr.consts),
        closure=explicit_mesh([*constants(jaxpr)]),
        state_bytes=size_of(state),
        noise_bytes=noise_bytes,
    )


def _computation(shapes: tuple, static: tuple) -> _Computation:
    found: list[Any] = []

    def one_step(arrays: tuple, key: PRNGKeyArray) -> PyTree:
        chain, observe = join_static(list(arrays), static)
        state, draw = chain.init(key), from_key(key)
        state, noise = jax.tree.map(jnp.asarray, (state, chain.noise(draw)))
        for _ in range(4):  # A promoted state can promote the next one further.
            after, row, variables = step_and_observe(chain, observe, state, noise)
            _check_same_shape(state, after)
            pairs = list(zip(jax.tree.leaves(state), jax.tree.leaves(after), strict=True))
            dtypes = tuple(None if is_key(a) else jnp.result_type(a, b.dtype) for a, b in pairs)
            before, state = state, with_dtypes(state, dtypes)
            if all(map(_same_type, jax.tree.leaves(before), jax.tree.leaves(state))):
                break
        found.extend([jax.tree.map(_like, state), dtypes, jax.tree.map(_like, row), variables])
        found.append(draw._used * jnp.result_type(float).itemsize + size_of(noise))
        return after, row

    with _usual_promotion(), explaining_tracer_errors():
        key = jax.eval_shape(lambda: streams.to_key(Word(jnp.uint32(0), jnp.uint32(0))))
        return _Computation(jax.make_jaxpr(one_step)(shapes, key), *found)


@contextlib.contextmanager
def _usual_promotion() -> Iterator[None]:
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def _is_built_in(static: tuple) -> bool:
    """Whether a model has no code of the user's, so that it needs no second trace."""
    structure, others = static
    tree = jax.tree.unflatten(structure, [other and other[1] for other in others])
    return built_in_parts(tree) is not None


def _require_repeatable(shapes: tuple, static: tuple, state: PyTree) -> None:
    """Refuse a step that draws outside JAX: each trace of it holds another number for ever.

    Two coins agree half the time, so a quick step is traced more than twice. The start may draw
    as it likes, since a fixed start does no harm.
    """

    def traced() -> str:
        def one_step(arrays: tuple, state: PyTree) -> PyTree:
            chain, observe = join_static(list(arrays), static)
            noise = jax.tree.map(jnp.asarray, chain.noise(placeholder()))
            return step_and_observe(chain, observe, state, noise)[:2]

        with _usual_promotion():
            return operations_digest(jax.make_jaxpr(one_step)(shapes, state))

    # Under another setting, functions with `jit` are traced anew too. The digest leaves it out.
    other_precision = "highest" if product_precision() == "float32" else "float32"
    with silencing(Warning):
        with jax.default_matmul_precision(other_precision):
            first = traced()
        began = time.monotonic()
        for _ in range(_MOST_RETRACES):
            generators = _global_generators()
            require(traced() == first, _FROZEN_DRAW)
            is_late = time.monotonic() - began > _RETRACING_SECONDS
            if is_late and generators == _global_generators():
                break


def _global_generators() -> bytes:
    return pickle.dumps((np.random.get_state(legacy=False), random.getstate()))


_trace_once = functools.lru_cache(256)(_trace)


def _same_type(a: Array, b: Array) -> bool:
    return jax.typeof(a) == jax.typeof(b)  # A Python number's weak type counts as another.


def with_dtypes(state: PyTree, dtypes: tuple) -> PyTree:
    leaves, structure = jax.tree.flatten(state)
    cast = (
        x if dtype is None else x.astype(dtype) for x, dtype in zip(leaves, dtypes, strict=True)
    )
    return jax.tree.unflatten(structure, cast)


def _check_same_shape(before: PyTree, after: PyTree) -> None:
    shapes = [jax.tree.map(lambda leaf: str(leaf.shape), state) for state in (before, after)]
    if jax.tree.flatten(shapes[0]) != jax.tree.flatten(shapes[1]):
        raise ValueError(
            f"A step must keep the shape of the state, but it went from {shapes[0]} to "
            f"{shapes[1]}. If a parameter is an array of several values, sweep it with jax.vmap."
        )


def step_and_observe(
    chain: AbstractChain, observe: Observe, state: PyTree, noise: PyTree, loops: AbstractLoops = CPU
) -> tuple[PyTree, Rows, Variables | None]:
    """One move and its draw. A model is described with the CPU's loops, whatever runs it."""
    state, move, signals = chain._signalling_step(state, noise)
    state = loops.rounded_once(jax.tree.map(jnp.asarray, state))
    observed = (chain.observe if observe is None else observe)(chain.position(state))
    row = as_row(observed, move)
    signals = jax.tree.map(lambda x: jnp.asarray(x, row.values.dtype), signals)
    return state, (row, signals), variables_of(observed)


def as_row(observed: PyTree, move: Move) -> Draws:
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
    dtype = jnp.result_type(*floats, *jax.tree.leaves((move.weight, move.duration)), jnp.float32)
    values = jnp.concatenate([x.astype(dtype).ravel() for x in floats])
    if len(leaves) == 1 and leaves[0].ndim == 0:
        values = values[0]
    atom = None
    if not (isinstance(move.atom, int) and move.atom == 0):
        index = jnp.asarray(move.atom).astype(jnp.int32)
        atom = jnp.where(index == move.atom, index, -1)
    weight, duration = jax.tree.map(lambda x: jnp.asarray(x, dtype), (move.weight, move.duration))
    return Draws(values, weight, atom, duration)
