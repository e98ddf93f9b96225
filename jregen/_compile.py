"""Compiling the library's kernels, in the caller's precision."""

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
    return is_traced(tree) or is_traced(jax.lax.stop_gradient(jax.device_put(False)))


@functools.cache
def _tuning() -> dict[str, Any]:
    """Let XLA use the widest vectors that the processor has, if this version knows the option."""
    options = {"xla_cpu_prefer_vector_width": 512}
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return {"compiler_options": options}


def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`eqx.filter_jit`, tuned when it is the outermost call: nested ones take no options."""

    @functools.wraps(function)
    def kernel(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    nested = eqx.filter_jit(kernel)
    outermost = functools.cache(lambda: eqx.filter_jit(kernel, **_tuning()))

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return (nested if under_transformation((args, kwargs)) else outermost())(*args, **kwargs)

    return call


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
