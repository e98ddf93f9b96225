"""Spreading chains over devices and processes, in groups that fit a core's cache."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PyTree

from jregen._checks import is_key, is_traced

_CPU_LANES = 1024
_ACCELERATOR_LANES = 2**16
_AXIS = "groups"


@dataclasses.dataclass(frozen=True)
class Layout:
    """Chain i runs in lane i % lanes of group i // lanes; spare lanes are dropped at the end."""

    chains: int
    lanes: int
    groups: int
    devices: tuple[Any, ...]

    @property
    def spans_processes(self) -> bool:
        return len({device.process_index for device in self.devices}) > 1

    def indices(self) -> Int[Array, "group lane"]:
        """The chain in each lane."""
        return jnp.arange(self.groups * self.lanes).reshape(self.groups, self.lanes)

    def map(self, function: Callable[[PyTree], PyTree], groups: PyTree) -> PyTree:
        """Apply `function` to every group. Devices work apart, each through its groups in turn."""

        def in_turn(own: PyTree) -> PyTree:
            return jax.lax.map(function, own)

        if self.devices == (jax.local_devices()[0],):
            return in_turn(groups)
        split = PartitionSpec(_AXIS)
        return jax.shard_map(
            in_turn, mesh=self._mesh(), in_specs=split, out_specs=split, check_vma=False
        )(groups)

    def share(self, tree: PyTree) -> PyTree:
        """Free concrete arrays from the device they are on, so that every device can use them."""

        def free(leaf: Any) -> Any:
            if not isinstance(leaf, jax.Array) or is_traced(leaf):
                return leaf
            if is_key(leaf):
                data: Any = np.asarray(jax.random.key_data(leaf))
                return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
            return np.asarray(leaf) if leaf.committed else leaf

        return jax.tree.map(free, tree)

    def gather(self, groups: PyTree) -> PyTree:
        """Bring arrays to the host of every process. This is all that crosses the network."""
        if self.spans_processes:
            everywhere = NamedSharding(self._mesh(), PartitionSpec())
            groups = jax.jit(_unchanged, out_shardings=everywhere)(groups)
        return jax.device_get(groups)

    def scatter(self, array: np.ndarray) -> Array:
        """Place a host array, with groups on its leading axis, on the devices."""
        if len(self.devices) == 1:
            return jnp.asarray(array)
        sharding = NamedSharding(self._mesh(), PartitionSpec(_AXIS))
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

    def opinions(self, number: int) -> list[int]:
        """Every process's `number`, so that they can act as one."""
        if not self.spans_processes:
            return [number]
        own = np.full(len(self.devices), number, np.int32)
        return self.gather(self.scatter(own)).tolist()

    def _mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (_AXIS,))


def plan(chains: int, devices: Sequence[Any] | None) -> Layout:
    """Equal groups on as many of the devices as there is work for."""
    chosen = tuple(jax.devices() if devices is None else devices)
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise ValueError(f"devices must be a list of JAX devices, but is {devices!r}.")
    if devices is None and chains == 1:
        chosen = (jax.local_devices()[0],)
    elif len({device.process_index for device in chosen}) == 1:
        chosen = chosen[:chains]  # Across processes none may sit out, or it would have no result.
    widest = _CPU_LANES if chosen[0].platform == "cpu" else _ACCELERATOR_LANES
    groups = -(-chains // (widest * len(chosen))) * len(chosen)
    lanes = -(-chains // groups)
    if lanes > 64:
        lanes = round_lanes(lanes)
    return Layout(chains, lanes, groups, chosen)


def round_lanes(lanes: int) -> int:
    """Up to an odd number of whole vectors: rows a power of two apart collide in the cache."""
    return (-(-lanes // 8) | 1) * 8


def all_but_one_per_process() -> list[Any]:
    """Devices that leave a thread free. A batched LAPACK call waits for one, and else hangs."""
    last = {device.process_index: device for device in jax.devices()}
    return [device for device in jax.devices() if device not in last.values()]


def _unchanged(tree: PyTree) -> PyTree:
    return tree
