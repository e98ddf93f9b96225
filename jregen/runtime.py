"""Process-wide JAX settings for programs. The library itself never changes any."""

import contextlib
import os

import jax

__all__ = ["configure"]


def configure(
    coordinator: str | None = None, processes: int | None = None, process_id: int | None = None
) -> None:
    """Switch on float64 and one CPU device per core, and optionally join other processes.

    Call it before any other JAX work; later, the number of devices stays as it is. A count set by
    `JAX_NUM_CPU_DEVICES` or `XLA_FLAGS` is respected.

    Args:
        coordinator: `host:port` of process 0, which listens on that address alone.
        processes: How many processes share the run.
        process_id: This one's index, from 0.
    """
    given = [part is not None for part in (coordinator, processes, process_id)]
    if any(given) and not all(given):
        raise ValueError("A distributed run needs all of coordinator, processes and process id.")
    jax.config.update("jax_enable_x64", True)
    forced = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if jax.config.values["jax_num_cpu_devices"] < 0 and not forced:
        with contextlib.suppress(RuntimeError):  # JAX is already running.
            jax.config.update("jax_num_cpu_devices", _cores())
    if coordinator is None or processes is None or process_id is None:
        return
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdigit()):
        raise ValueError(f"The coordinator must be host:port, but is {coordinator!r}.")
    if not 0 <= process_id < processes:
        raise ValueError(f"The process id must be from 0 to {processes - 1}, but is {process_id}.")
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        cluster_detection_method="deactivate",
        coordinator_bind_address=coordinator,
    )


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
