"""Compiling the library's kernels, in the caller's precision."""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jregen._checks import is_traced

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def under_transformation(tree: PyTree = None) -> bool:
    """Whether `tree` is traced, or the caller is being compiled and so any result would be."""
    return is_traced(_probe()) or is_traced(tree)


@jax.jit
def _probe() -> Array:
    return jnp.zeros(1, bool)


_FAST_TO_RUN = {"xla_cpu_prefer_vector_width": 512}
_FAST_TO_COMPILE = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


_unrolling = contextvars.ContextVar("unrolling", default=True)


def unrolling() -> bool:
    """Whether the kernel being traced writes out short loops, which is slower to compile."""
    return _unrolling.get()


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """Whether this backend and version of XLA take the option."""
    try:
        jax.jit(lambda: None, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return jax.default_backend() == "cpu"


def _jit(
    function: Callable[Arguments, Result], options: dict[str, Any]
) -> Callable[Arguments, Result]:
    """`jax.jit` over the array leaves, with `options` if it is outermost: nested ones take none.

    Unlike `eqx.filter_jit` it returns before the work is done, so the next call can be prepared.
    """

    def kernel(arrays: list[Any], static: tuple[Any, tuple]) -> Result:
        structure, others = static
        leaves = (other[1] if x is None else x for x, other in zip(arrays, others, strict=True))
        args, kwargs = jax.tree.unflatten(structure, leaves)
        token = _unrolling.set(options is _FAST_TO_RUN)
        try:
            with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
                return function(*args, **kwargs)
        finally:
            _unrolling.reset(token)

    kernel.__name__ = kernel.__qualname__ = function.__name__

    @functools.cache
    def outermost() -> Callable[..., Result]:
        known = {name: value for name, value in options.items() if _is_known(name, value)}
        return jax.jit(kernel, static_argnums=1, compiler_options=known)

    nested = jax.jit(kernel, static_argnums=1)

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        # With its type, so that 1, 1.0 and True do not share a kernel.
        others = tuple(None if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
        return (nested if under_transformation(arrays) else outermost())(
            arrays, (structure, others)
        )

    return call


def tuned(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Compile a kernel that touches every draw for speed, unless JAX is told not to optimise."""
    fast, light = _jit(function, _FAST_TO_RUN), compiled(function)

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        hurried = jax.config.values.get("jax_disable_most_optimizations")
        return (light if hurried else fast)(*args, **kwargs)

    return call


def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Compile work that is done once per chain, where optimising would cost more than it saves."""
    return _jit(function, _FAST_TO_COMPILE)


def computed_once(arrays: Result) -> Result:
    """`arrays`, after a loop that never runs, so that XLA computes them once and keeps them.

    It would otherwise repeat the work for each use. On a CPU it drops `optimization_barrier` first.
    """

    def never(own: Result) -> Bool[Array, ""]:
        number = jax.tree.leaves(own)[0].ravel()[0]
        return (number < 0) & (number > 1)

    return jax.lax.while_loop(never, lambda own: jax.tree.map(jnp.negative, own), arrays)


def would_narrow(tree: PyTree) -> bool:
    """Whether JAX, as it is set now, would round float64 leaves of `tree` to float32."""
    wide = any(getattr(leaf, "dtype", None) == np.float64 for leaf in jax.tree.leaves(tree))
    return wide and jax.dtypes.canonicalize_dtype(np.float64) != np.float64


def keeping_precision(data: PyTree, compute: Callable[[], Result]) -> Result:
    """Run `compute` in float64 if `data` is, whatever JAX's setting; it then returns NumPy."""
    if not would_narrow(data) or under_transformation(data):
        return compute()
    with jax.enable_x64(True):
        return jax.device_get(compute())


@jax.custom_batching.custom_vmap
def any_replication(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """`flag`, or under `vmap` whether any replication has it.

    A loop on this condition keeps one clock for all replications, and so stays fast.
    """
    return flag


@any_replication.def_vmap
def _(size: int, batched: list[bool], flags: Bool[Array, " size"]) -> tuple[Array, bool]:
    return any_replication(jnp.any(flags)), False
