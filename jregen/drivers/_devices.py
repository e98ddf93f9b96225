"""Spreading chains over devices and processes, in groups that fit a core's cache."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PyTree

from jregen._checks import is_key, is_traced
from jregen._xla import namespace, round_lanes, split_over

_CPU_LANES = 1024
_ACCELERATOR_LANES = 2**16
# Each round costs the host 8 ms, but the last may be nearly empty.
_MANY_GROUPS, _GROUPS_IN_A_ROUND = 16, 4  # on each device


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
        if self.devices == (jax.local_devices()[0],):
            return jax.device_put(array)
        return jax.make_array_from_callback(
            array.shape, split_over(self.devices), array.__getitem__
        )

    def opinions(self, number: int) -> list[int]:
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


def plan(chains: int, devices: Sequence[Any] | None, *, traced: bool) -> Layout:
    """Equal groups on as many of the devices as there is work for. Traced ones make one round."""
    chosen = tuple(jax.devices() if devices is None else devices)
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise ValueError(f"devices must be a list of JAX devices, but is {devices!r}.")
    if devices is None and chains == 1:
        chosen = (jax.local_devices()[0],)
    elif len({device.process_index for device in chosen}) == 1:
        chosen = chosen[:chains]  # Across processes none may sit out, or it would have no result.
    widest = _CPU_LANES if chosen[0].platform == "cpu" else _ACCELERATOR_LANES
    per_device = -(-chains // (widest * len(chosen)))  # groups
    lanes = -(-chains // (per_device * len(chosen)))
    groups = len(chosen) * per_device
    if not traced:  # A few sizes, so that similar numbers of chains share a kernel.
        lanes += -lanes % min(1 << (lanes - 1).bit_length(), widest // 8)
        groups = len(chosen) * (_GROUPS_IN_A_ROUND if per_device >= _MANY_GROUPS else 1)
    return Layout(chains, round_lanes(lanes) if lanes > 64 else lanes, groups, chosen)


def all_but_one_per_process() -> list[Any]:
    """Devices that leave a thread free. A batched LAPACK call or a callback may wait for one."""
    last = {device.process_index: device for device in jax.devices()}
    return [device for device in jax.devices() if device not in last.values()]


def uncommitted(tree: PyTree) -> Any:
    """Free concrete arrays from the device they are on, so that every device can use them."""

    def free(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or is_traced(leaf) or not leaf.committed:
            return leaf
        if is_key(leaf):
            data: Any = np.asarray(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
        return np.asarray(leaf)

    return jax.tree.map(free, tree)


def _unchanged(tree: PyTree) -> PyTree:
    return tree
