"""Where the caller's arrays and program live: on which platform, and in which mesh."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AbstractMesh, get_abstract_mesh
from jaxtyping import Array, PyTree

from jregen._validation import is_key, is_traced

Tree = TypeVar("Tree")


def default_device() -> Any:
    """The device on which JAX runs what has no place of its own."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def device_of(arguments: PyTree) -> Any:
    """A device on which JAX would run a function of these, as far as they tell."""
    committed = (x for x in jax_arrays(arguments) if not is_traced(x) and x.committed)
    return next((device for x in committed for device in x.devices()), default_device())


def platform_of(arguments: PyTree) -> str:
    """That device's platform. A traced array tells of its own only through a mesh."""
    described = mesh_of(arguments).abstract_device
    if described is not None and described.device_kind == "cpu":
        return "cpu"
    device = device_of(arguments)
    return jax.default_backend() if device == jax.local_devices()[0] else device.platform


def jax_arrays(tree: PyTree) -> list[Array]:
    """The leaves that are JAX's arrays, traced or not."""
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


def own_mesh(array: Array) -> AbstractMesh:
    """The mesh that an array lives in; empty if there is none."""
    return jax.typeof(array).sharding.mesh


def mesh_of(arguments: PyTree) -> AbstractMesh:
    """The mesh that the caller has set, or else that of the arguments; empty if there is none."""
    context = get_abstract_mesh()
    if not context.empty:
        return context
    return next((x for x in map(own_mesh, jax_arrays(arguments)) if not x.empty), context)


def uncommitted(tree: PyTree) -> Any:
    """Free concrete arrays from the device they are on, so that every device can use them."""

    def free(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or is_traced(leaf) or not leaf.committed:
            return leaf
        if is_key(leaf):
            with jax.ensure_compile_time_eval():
                data: Any = np.asarray(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
        return np.asarray(leaf)

    return jax.tree.map(free, tree)


def same_variation(step: Callable[..., PyTree], *arguments: PyTree) -> Callable[[Tree], Tree]:
    """A function that gives a loop's carry the one type that it needs inside `shard_map`.

    There an array's type names the mesh axes along which it varies. A sum that starts as zeros
    varies along none, and after a step along those of all that was added to it.
    """
    manual = frozenset(get_abstract_mesh().manual_axes)
    if not manual or not _variation(_varying_along(manual, jnp.zeros(()))):  # Types are unchecked.
        return lambda carry: carry
    axes = _variation(arguments)
    if axes != manual:  # The step may close over something that varies along more.
        for result in jax.make_jaxpr(step)(*arguments).out_avals:
            axes |= result.manual_axis_type.varying
    return lambda carry: _varying_along(axes, carry)


def _variation(tree: PyTree) -> frozenset:
    each = (jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(tree))
    return frozenset().union(*each)


def _varying_along(axes: frozenset, tree: Tree) -> Tree:
    return jax.tree.map(lambda x: lax.pcast(x, tuple(axes - _variation(x)), to="varying"), tree)
