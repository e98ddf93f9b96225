"""Running inside the caller's mesh.

A direct call steps out of the mesh and uses its devices. A traced call is part of the caller's
program, and leaves the sharding of its own arrays to the compiler: with `Explicit` axes, JAX would
ask for the sharding of many a reshape, gather and loop.

A model may also *close over* arrays of an `Explicit` mesh. JAX lets those be used in that mesh
alone, so the functions here take it as `closure`. It is abstract if the arrays are traced.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import (
    AbstractMesh,
    AxisType,
    Mesh,
    NamedSharding,
    PartitionSpec,
    get_abstract_mesh,
)
from jaxtyping import Array, PyTree

from jregen._placement import jax_arrays, mesh_of, own_mesh, uncommitted
from jregen._validation import is_traced
from jregen._xla import under_transformation

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Closure = Mesh | AbstractMesh | None


def in_callers_mesh(
    function: Callable[Arguments, Result], closure: Closure = None
) -> Callable[Arguments, Result]:
    """`function`, made to work in any mesh that is set or that its arguments live in."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        given = args, kwargs
        mesh = mesh_of(given) if closure is None else closure.abstract_mesh
        if mesh.empty:
            return function(*args, **kwargs)
        if is_direct(given, closure):
            with direct_call(given, closure):
                args, kwargs = _map_sharded(_off_its_mesh, given)
                return function(*args, **kwargs)
        if not mesh.explicit_axes:
            return function(*args, **kwargs)
        automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
        with jax.sharding.use_abstract_mesh(mesh):
            return with_axis_types(automatic, function)(*args, **kwargs)

    return call


def with_axis_types(
    mesh: AbstractMesh, function: Callable[Arguments, Result]
) -> Callable[Arguments, Result]:
    """`function` run in `mesh`, which differs from the present mesh only in its axes' types."""

    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.sharding.use_abstract_mesh(mesh):
            args, kwargs = in_present_mesh((args, kwargs))
            result = function(*args, **kwargs)
        return in_present_mesh(result)

    return call


def in_present_mesh(tree: PyTree) -> Any:
    """The arrays with the present types of the axes. An axis that `vmap` hides stays sharded."""
    return _map_sharded(lambda array: jax.reshard(array, PartitionSpec()), tree)


def unsharded(tree: PyTree) -> Any:
    """Traced arrays whole on each device of their mesh, but for an axis that `vmap` hides."""

    def whole(array: Array) -> Array:
        if not (is_traced(array) and own_mesh(array).auto_axes):
            return array
        everywhere = NamedSharding(mesh_of(array), PartitionSpec())
        return jax.lax.with_sharding_constraint(array, everywhere)

    return _map_sharded(whole, tree)


def is_direct(arguments: PyTree, closure: Closure = None) -> bool:
    """Whether a call is free to choose its devices."""
    if under_transformation(arguments) or isinstance(closure, AbstractMesh):
        return False
    if closure is None and get_abstract_mesh().empty:
        return True
    try:  # Only this shows a `vmap` or `grad` over something that the call does not see.
        with jax.set_mesh(None):
            return True
    except ValueError:
        return False


def callers_mesh(arguments: PyTree) -> Mesh | None:
    """For a direct call, the mesh that is set, or else that of the arguments."""
    if not get_abstract_mesh().empty:
        return jax.sharding.get_mesh()
    return next((_concrete_mesh(x) for x in jax_arrays(arguments) if not own_mesh(x).empty), None)


@contextlib.contextmanager
def direct_call(arguments: PyTree, closure: Closure = None) -> Iterator[None]:
    """Step out of the caller's mesh and onto its first device; or into the closure's mesh."""
    with contextlib.ExitStack() as stack:
        if isinstance(closure, Mesh):
            stack.enter_context(jax.set_mesh(closure))
        elif (mesh := callers_mesh(arguments)) is not None:
            if not get_abstract_mesh().empty:
                stack.enter_context(jax.set_mesh(None))
            stack.enter_context(jax.default_device(mesh.local_devices[0]))
        yield


def explicit_mesh(constants: PyTree) -> Closure:
    """The `closure` of a function that has these constants."""
    explicit = [x for x in jax_arrays(constants) if own_mesh(x).explicit_axes]
    if not explicit:
        return None
    return own_mesh(explicit[0]) if is_traced(explicit) else _concrete_mesh(explicit[0])


def _concrete_mesh(array: Array) -> Mesh:
    return array.sharding.mesh  # type: ignore[attr-defined]


def _off_its_mesh(array: Array) -> Array:
    """By way of the host, since in JAX 0.10 `device_put` alone leaves the mesh in its type."""
    return jax.device_put(uncommitted(array))


def _map_sharded(function: Callable[[Array], Array], tree: PyTree) -> Any:
    def one(leaf: Any) -> Any:
        return function(leaf) if isinstance(leaf, jax.Array) and not own_mesh(leaf).empty else leaf

    return jax.tree.map(one, tree)
