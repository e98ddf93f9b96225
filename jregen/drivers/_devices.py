"""Spreading chains over devices and processes, in groups that fit a core's cache."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec, get_abstract_mesh
from jaxtyping import Array, Int, PyTree

from jregen._loops import for_platform, loops, using
from jregen._placement import default_device
from jregen._validation import is_traced, require
from jregen._xla import namespace, round_lanes

# Each round costs the host 8 ms, but the last may be nearly empty.
_MANY_GROUPS, _GROUPS_IN_A_ROUND = 16, 4  # on each device

Named = Sequence[Any] | None  # the argument `devices`


@dataclasses.dataclass(frozen=True)
class Layout:
    """Chains fill the lanes of a group, the groups of a round, and as many rounds as they need.

    A kernel runs one round, so it serves any number of chains that has the same lanes.
    """

    chains: int
    lanes: int
    groups: int
    devices: tuple[Any, ...]

    @property
    def spans_processes(self) -> bool:
        return len({device.process_index for device in self.devices}) > 1

    @property
    def local_devices(self) -> tuple[Any, ...]:
        """Those of this process."""
        own = tuple(x for x in self.devices if x.process_index == jax.process_index())
        return own or self.devices

    def narrowed(self, lanes: int, *, traced: bool) -> "Layout":
        """With at most this many lanes, and unless it is traced one group on each device."""
        lanes, count = min(lanes, self.lanes), len(self.devices)
        per_device = -(-self.chains // (lanes * count))
        lanes = -(-self.chains // (per_device * count))
        return dataclasses.replace(self, lanes=lanes, groups=count * (per_device if traced else 1))

    def indices(self) -> Int[np.ndarray, "round group lane"]:
        """The chain in each lane, or −1."""
        places = np.arange(self.chains + -self.chains % (self.groups * self.lanes), dtype=np.int32)
        return np.where(places < self.chains, places, -1).reshape(-1, self.groups, self.lanes)

    def of_round(self, index: int) -> "Layout":
        """That of the chains in one round."""
        size = self.groups * self.lanes
        return dataclasses.replace(self, chains=min(size, self.chains - index * size))

    def gather(self, rounds: list[PyTree]) -> Any:
        """Each array with all chains in lanes, on the host of every process unless it is traced."""
        if not is_traced(rounds):
            rounds = self._on_every_host(rounds)
        xp = namespace(rounds)

        def joined(*own: Array) -> Array:
            groups = xp.moveaxis(own[0] if len(own) == 1 else xp.concatenate(own), 0, -2)
            groups = xp.broadcast_to(groups, (*groups.shape[:-1], self.lanes))  # if they share it
            return groups.reshape(*groups.shape[:-2], -1)[..., : self.chains]

        return jax.tree.map(joined, *rounds)

    def scatter(self, array: np.ndarray) -> Array:
        """Place a host array, with groups on its leading axis, on the devices."""
        if self.devices == (default_device(),):
            return jax.device_put(array)
        return jax.make_array_from_callback(
            array.shape, split_over(self.devices), array.__getitem__
        )

    def from_each_process(self, number: int) -> list[int]:
        """Every process's `number`, so that they can act as one."""
        if not self.spans_processes:
            return [number]
        own = np.full(len(self.devices), number, np.int32)
        return self._on_every_host(self.scatter(own)).tolist()

    def _on_every_host(self, tree: PyTree) -> Any:
        """This is all that crosses the network."""
        if self.spans_processes:
            everywhere = NamedSharding(split_over(self.devices).mesh, PartitionSpec())
            tree = jax.jit(_unchanged, out_shardings=everywhere)(tree)
        return jax.device_get(tree)


def direct_devices(named: Named, mesh: Any, chains: int, needs_a_thread: bool) -> tuple[Any, ...]:
    """Those of a direct call: the named ones, or else all of the caller's mesh, or else all."""
    if named is not None:
        return _checked(named)
    if chains == 1:
        return (default_device(),)
    every = tuple(jax.devices(default_device().platform) if mesh is None else mesh.devices.flat)
    return leaving_a_thread(every) if needs_a_thread else every


def traced_devices(named: Named, mesh: Any) -> tuple[Any, ...]:
    """Those of a traced call. The default device stands for wherever the caller's program runs.

    Tracing does not show where the arguments live, and other devices could clash with theirs.
    """
    if named is None:
        return (default_device(),)
    chosen = _checked(named)
    if mesh.empty:
        return chosen
    if len(chosen) == 1:
        return (default_device(),)
    require(
        len(chosen) == mesh.size and _has_free_axes(mesh),
        "Under jit or vmap in a mesh, devices must be all of the mesh's devices. Inside "
        "shard_map, or a vmap that is sharded over them, they cannot share the chains at all. "
        "Leave devices out.",
    )
    return chosen


def closure_devices(named: Named) -> tuple[Any, ...]:
    """Those of a model that closes over arrays of an `Explicit` mesh, which `shard_map` refuses."""
    require(
        named is None or len(_checked(named)) == 1,
        "This model closes over arrays of an Explicit mesh, so the devices cannot share its "
        "chains. Leave devices out, or close over NumPy's arrays.",
    )
    return (default_device(),)


def _checked(named: Sequence[Any]) -> tuple[Any, ...]:
    chosen = tuple(named) if isinstance(named, Iterable) else ()
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise ValueError(f"devices must be a list of JAX devices, but is {named!r}.")
    return chosen


def _has_free_axes(mesh: AbstractMesh) -> bool:
    """Whether no `shard_map` or `vmap` has taken one. Only an error shows that of a `vmap`."""
    own: dict[str, Any] = {"axis_names": set(mesh.axis_names), "in_specs": (), "out_specs": ()}
    try:
        jax.eval_shape(jax.shard_map(lambda: (), mesh=mesh, **own))
    except ValueError:
        return False
    return not mesh.manual_axes


def plan(chains: int, devices: tuple[Any, ...] | None, *, traced: bool) -> Layout:
    """Equal groups on as many of the devices as there is work for. Traced ones make one round."""
    chosen = devices or tuple(jax.devices())
    # None may sit out of the caller's mesh, nor across processes, where it would have no result.
    if len({device.process_index for device in chosen}) == 1 and get_abstract_mesh().empty:
        chosen = chosen[:chains]
    widest = (loops() if chosen == (default_device(),) else for_platform(chosen[0].platform)).lanes
    per_device = -(-chains // (widest * len(chosen)))  # groups
    lanes = -(-chains // (per_device * len(chosen)))
    groups = len(chosen) * per_device
    if not traced:  # A few sizes, so that similar numbers of chains share a kernel.
        lanes += -lanes % min(1 << (lanes - 1).bit_length(), widest // 8)
        groups = len(chosen) * (_GROUPS_IN_A_ROUND if per_device >= _MANY_GROUPS else 1)
    return Layout(chains, round_lanes(lanes) if lanes > 64 else lanes, groups, chosen)


def split_over(devices: tuple[Any, ...]) -> NamedSharding:
    """The sharding that gives each device its share of the leading axis."""
    return NamedSharding(Mesh(np.array(devices), ("groups",)), PartitionSpec("groups"))


def map_groups(function: Callable[[Any], Any], groups: PyTree, devices: tuple[Any, ...]) -> Any:
    """Map over the leading axis. Devices work apart, each through its share in turn."""

    def in_turn(own: PyTree) -> PyTree:
        if len(jax.tree.leaves(own)[0]) > 1:
            return jax.lax.map(function, own)
        return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], own)))

    if devices == (default_device(),):
        return in_turn(groups)
    mesh = split_over(devices).mesh if get_abstract_mesh().empty else get_abstract_mesh()
    split = PartitionSpec(mesh.axis_names)
    apart = jax.shard_map(in_turn, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    with using(for_platform(devices[0].platform)):
        return apart(groups)


def leaving_a_thread(devices: tuple[Any, ...]) -> tuple[Any, ...]:
    """The devices, less one of each process if they would take all of its CPU's threads.

    A batched LAPACK call or a callback may wait for a free one.
    """
    cpus = jax.local_devices(backend="cpu") if devices[0].platform == "cpu" else []
    if len(cpus) < 2 or not set(cpus) <= set(devices):
        return devices
    last = {device.process_index: device for device in devices}
    return tuple(device for device in devices if device not in last.values())


def _unchanged(tree: PyTree) -> PyTree:
    return tree
