"""Compiling the library's kernels, and the array helpers that serve NumPy and JAX alike."""

import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jregen._loops import AbstractLoops, fori_loop, loops, using
from jregen._validation import is_traced

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_QUICK_TO_COMPILE = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
# The flag of `runtime.configure` moves last bits. A pilot run magnifies those into another
# sampler, which a checkpoint would not recognise.
_WITHOUT_THE_FLAG = {"xla_backend_extra_options": ""}


@jax.jit
def _probe() -> Array:
    return jnp.zeros(1, bool)


def _is_compiling() -> bool:
    """Whether the caller is being staged, so that even a call on constants gives a tracer."""
    return is_traced(_probe())


def under_transformation(tree: PyTree = None) -> bool:
    """Whether `tree` is traced, or the caller is being compiled and so any result would be."""
    return is_traced(tree) or _is_compiling()


def namespace(*trees: PyTree) -> Any:
    """`jax.numpy` for traced arrays, and otherwise NumPy, which has nothing to compile."""
    return jnp if is_traced(trees) else np


@functools.cache
def _known(options: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    """Those of the options that this backend and version of XLA take."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        singles = [_known((one,)) for one in options] if len(options) > 1 else []
        return {name: value for single in singles for name, value in single.items()}
    return dict(options)


def split_static(tree: PyTree) -> tuple[list[Any], tuple]:
    """The array leaves of a pytree, with `None` for the others, and a hashable rest."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = [x if isinstance(x, jax.Array | np.ndarray | np.generic) else None for x in leaves]
    # With its type, so that 1, 1.0 and True do not share a kernel.
    others = tuple((type(x), x) if a is None else None for x, a in zip(leaves, arrays, strict=True))
    return arrays, (structure, others)


def join_static(arrays: list[Any], static: tuple) -> Any:
    """The pytree that `split_static` took apart."""
    structure, others = static
    leaves = (other[1] if x is None else x for x, other in zip(arrays, others, strict=True))
    return jax.tree.unflatten(structure, leaves)


def lenient(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function` under JAX's usual rules of promotion, however strict the caller's are."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return call


def precise(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function` with its products at the highest precision, unless the user has chosen one.

    By default a GPU rounds the factors of a float32 product to three digits, which biases a mean.
    """

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision(product_precision() or "highest"):
            return function(*args, **kwargs)

    return call


def product_precision() -> str | None:
    """The precision that has been set for products, if any."""
    return jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]


def _jit(
    function: Callable[Arguments, Result], options: dict[str, Any]
) -> Callable[Arguments, Result]:
    """`jax.jit` over the array leaves, with `options` if it is outermost: nested ones take none.

    Unlike `eqx.filter_jit` it returns before the work is done, so the next call can be prepared.
    """

    def kernel(arrays: list[Any], static: tuple, own_loops: AbstractLoops) -> Result:
        args, kwargs = join_static(arrays, static)
        with using(own_loops):
            return lenient(function)(*args, **kwargs)

    kernel.__name__ = kernel.__qualname__ = function.__name__

    @functools.cache
    def outermost() -> Callable[..., Result]:
        known = _known(tuple(options.items()))
        return jax.jit(kernel, static_argnums=(1, 2), compiler_options=known)

    nested = jax.jit(kernel, static_argnums=(1, 2))

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        arrays, static = split_static((args, kwargs))
        given = arrays, static, loops(arrays)
        if options and not _is_compiling():
            try:
                return outermost()(*given)
            except ValueError as error:  # Only this shows that `grad` is staging its linear part.
                if "compiler_options" not in str(error):
                    raise
        return nested(*given)

    return call


def jit_optimised(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Compile a kernel that touches every draw, for speed unless JAX is told not to optimise."""
    fast, plain = _jit(precise(function), {}), jit_unoptimised(function)

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        chosen = plain if jax.config.read("jax_disable_most_optimizations") else fast
        return chosen(*args, **kwargs)

    return call


def jit_unoptimised(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Compile work that is done once per chain, where optimising would cost more than it saves."""
    return _jit(precise(function), _QUICK_TO_COMPILE | _WITHOUT_THE_FLAG)


def jit_reproducible(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Compile for speed, but to the same bits with or without `configure`."""
    return _jit(precise(function), _WITHOUT_THE_FLAG)


def jit_inside_step(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`jit_unoptimised` for a part of a model's step, whose digest a precision would change."""
    return _jit(function, _QUICK_TO_COMPILE)


def numpy_unless_traced(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a function of a few numbers in NumPy, which saves compiling a second kernel."""
    traced = jit_unoptimised(function)

    def on_host(leaf: Any) -> Any:
        return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if is_traced((args, kwargs)):
            return traced(*args, **kwargs)
        args, kwargs = jax.tree.map(on_host, (args, kwargs))
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return call


def repeat(count: int, step: Callable[[Any, Result], Result], start: Result) -> Result:
    """`fori_loop`, or a Python loop if nothing is traced."""
    if is_traced(start) and count > 0:
        return fori_loop(count, step, start)
    for index in range(count):
        start = step(index, start)
    return start


def grouped_under_vmap(function: Callable[..., Result], size: int) -> Callable[..., Result]:
    """`function`, which on a CPU `vmap` then runs on `size` replications at a time.

    Its temporary arrays stay in a core's cache: 1,024 stored paths take half the time or less.
    """
    own_loops, function = loops(), _traced_once(function)
    in_groups = jax.custom_batching.custom_vmap(function)

    @in_groups.def_vmap
    def _(count: int, batched: list, *arguments: Any) -> tuple[Result, Any]:
        mapped, shared = eqx.partition([*arguments], batched)
        with using(own_loops):  # `vmap` may call this after the kernel has been traced.
            found = own_loops.map(lambda own: function(*eqx.combine(own, shared)), mapped, size)
        return found, jax.tree.map(lambda _: True, found)

    # A rule of one's own for `vmap` has no reverse derivative, so those come from the plain form.
    differentiable = jax.custom_jvp(lambda *arguments: in_groups(*arguments))
    differentiable.defjvp(functools.partial(jax.jvp, function))
    return differentiable


def _traced_once(function: Callable[..., Result]) -> Callable[..., Result]:
    staged = lenient(precise(jax.jit(function)))

    def call(*arguments: Any) -> Result:
        # To the cache of JAX 0.10, no mesh is not the same as an empty one.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return staged(*arguments)

    return call


def round_lanes(lanes: int) -> int:
    """Up to an odd number of whole vectors: rows a power of two apart collide in the cache."""
    return (-(-lanes // 8) | 1) * 8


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


# XLA calls the C library for a float64 logarithm, one number at a time, which stops the loop
# around it from being vectorised. This form is as accurate and stays in vector lanes.
@jax.custom_jvp
def log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The logarithm of positive, normal numbers."""
    info = jnp.finfo(x.dtype)
    integer = np.dtype(f"int{info.bits}")
    bits = lax.bitcast_convert_type(x, integer)
    # x = 2^exponent * mantissa, with the mantissa within a factor √2 of 1.
    exponent = (bits - np.array(math.sqrt(0.5), x.dtype).view(integer)) >> info.nmant
    excess = lax.bitcast_convert_type(bits - (exponent << info.nmant), x.dtype) - 1
    ratio = excess / (2 + excess)
    terms = 10 if info.bits == 64 else 5
    square = ratio * ratio
    series = jnp.full_like(x, 2 / (2 * terms - 1))
    for term in reversed(range(terms - 1)):
        series = series * square + 2 / (2 * term + 1)
    return exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + ratio * series


log.defjvps(lambda tangent, _, x: tangent / x)  # Bit operations would pass for constants.


def power_of_two_below(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Round down to a power of two whose reciprocal is a normal number too."""
    xp, info = namespace(x), np.finfo(x.dtype)
    bits = xp.minimum(xp.maximum(x, info.tiny), 1 / info.tiny).view(f"int{info.bits}")
    return (bits >> info.nmant << info.nmant).view(x.dtype)


def constant(tree: PyTree) -> Any:
    """`tree`, with no derivative."""
    return lax.stop_gradient(tree) if is_traced(tree) else tree


def choose(condition: Bool[ArrayLike, "..."], yes: PyTree, no: PyTree) -> Any:
    """`where` on pytrees."""
    xp = namespace(condition, yes, no)
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), yes, no)
