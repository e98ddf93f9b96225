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


_FAST_TO_RUN = {"xla_cpu_prefer_vector_width": 512}
_FAST_TO_COMPILE = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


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
    """`eqx.filter_jit`, with `options` when it is the outermost call: nested ones take none."""

    @functools.wraps(function)
    def kernel(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    @functools.cache
    def outermost() -> Callable[..., Result]:
        known = {name: value for name, value in options.items() if _is_known(name, value)}
        return eqx.filter_jit(kernel, compiler_options=known)  # type: ignore[call-overload]

    nested = eqx.filter_jit(kernel)

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return (nested if under_transformation((args, kwargs)) else outermost())(*args, **kwargs)

    return call


def tuned(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Compile a kernel that touches every draw, with the widest vectors that the processor has."""
    return _jit(function, _FAST_TO_RUN)


def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Compile work that is done once per chain, where optimising would cost more than it saves."""
    return _jit(function, _FAST_TO_COMPILE)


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
