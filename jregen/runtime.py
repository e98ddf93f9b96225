"""Process-wide JAX settings for programs. The library itself never changes any."""

import contextlib
import ipaddress
import math
import os
import re
import socket
import warnings
from pathlib import Path
from typing import Any

import jax

__all__ = ["cache_compilations", "configure"]

_CACHE_BYTES = 2**28
_CACHE_ERROR = r"Error (reading|writing) persistent compilation cache entry for '(\w*)"
_EXTRA_OPTIONS = "xla_backend_extra_options"
_SMALL_LOOPS = "xla_cpu_small_while_loop_byte_threshold=65536"
_CGROUPS, _OWN_CGROUP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def configure(
    coordinator: str | None = None, processes: int | None = None, process_id: int | None = None
) -> None:
    """Switch on float64 and one CPU device per core, and optionally join other processes.

    Call it before any other JAX work; later, the number of devices stays as it is. A count set by
    `JAX_NUM_CPU_DEVICES` or `XLA_FLAGS` is respected, and so is a container's CPU quota. On
    JAX 0.10 it also speeds up runs of a few chains, by adding `--xla_backend_extra_options` to
    `XLA_FLAGS` unless that option is there already.

    Args:
        coordinator: `host:port` of process 0, which listens on that address alone. If the host's
            name resolves to a loopback address, which no other node could reach, it listens on all
            addresses. `JAX_COORDINATOR_BIND_ADDRESS` overrides both.
        processes: How many processes share the run. Where SLURM or Open MPI puts several on a
            node, each takes one GPU, unless `JAX_LOCAL_DEVICE_IDS` says otherwise.
        process_id: This one's index, from 0.
    """
    given = [part is not None for part in (coordinator, processes, process_id)]
    if any(given) and not all(given):
        raise ValueError("A distributed run needs all of coordinator, processes and process id.")
    jax.config.update("jax_enable_x64", True)
    _compile_small_loops_whole()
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
    jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM.
    address = f"[::]:{port}" if process_id == 0 and _names_loopback(host) else coordinator
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        local_device_ids=_own_gpu(),
        cluster_detection_method="deactivate",
        coordinator_bind_address=os.environ.get("JAX_COORDINATOR_BIND_ADDRESS", address),
    )


def cache_compilations() -> None:
    """Keep compiled kernels on disk, so that the next program that needs them starts sooner.

    They go to `jregen` in the user's cache folder, `XDG_CACHE_HOME` or `~/.cache`, which this call
    trims to 256 MB. A damaged entry is replaced, and a folder that cannot be written, or that
    others can write, is not used. `JAX_COMPILATION_CACHE_DIR` names a folder of your own, which is
    never trimmed, and `JAX_ENABLE_COMPILATION_CACHE=false` switches the cache off.
    """
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    own = None
    if jax.config.values["jax_compilation_cache_dir"] is None:
        if (own := _cache_folder()) is None:
            return
        jax.config.update("jax_compilation_cache_dir", str(own))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    show = warnings.showwarning

    def show_or_repair(message: Any, *rest: Any) -> None:
        """JAX warns of a bad entry and compiles anew, but never overwrites it."""
        if (error := re.match(_CACHE_ERROR, str(message))) is None:
            show(message, *rest)
        elif own is not None:
            with contextlib.suppress(OSError):
                for entry in own.glob(f"{error[2]}-*"):
                    entry.unlink()

    warnings.showwarning = show_or_repair  # type: ignore[assignment]


def _compile_small_loops_whole() -> None:
    """JAX 0.10 otherwise calls each operation of a loop apart, which a few chains cannot repay."""
    flags = os.environ.get("XLA_FLAGS", "").strip()
    names_a_file = not flags.startswith("--") and flags != ""
    if jax.__version_info__[:2] == (0, 10) and _EXTRA_OPTIONS not in flags and not names_a_file:
        os.environ["XLA_FLAGS"] = f"{flags} --{_EXTRA_OPTIONS}={_SMALL_LOOPS}".strip()


def _cache_folder() -> Path | None:
    """JAX runs what it finds there, so only its owner may write to it."""
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME", ""))
        folder = (base if base.is_absolute() else Path.home() / ".cache") / "jregen"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        found = folder.stat()
        if hasattr(os, "getuid") and (found.st_uid != os.getuid() or found.st_mode & 0o022):
            return None
    except (OSError, RuntimeError):
        return None
    with contextlib.suppress(OSError):  # Another process may be trimming it too.
        entries, size = {entry: entry.stat() for entry in folder.glob("*-cache")}, 0
        for entry in sorted(entries, key=lambda x: -max(entries[x].st_atime, entries[x].st_mtime)):
            if (size := size + entries[entry].st_size) > _CACHE_BYTES:
                entry.unlink()
    return folder if os.access(folder, os.W_OK) else None


def _cores() -> int:
    """Those that the process may run on, but no more than any of its cgroups has a quota for."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1]
    sources = [[_CGROUPS / f"cpu/cpu.cfs_{x}_us" for x in ("quota", "period")]]
    sources += [[folder / "cpu.max"] for folder in _own_cgroups()]
    for files in sources:
        with contextlib.suppress(OSError, ValueError):  # "max" and −1 stand for no quota.
            quota, period = map(int, " ".join(file.read_text() for file in files).split())
            limits += [math.ceil(quota / period)] * (quota > 0)
    return min(limits)


def _own_cgroups() -> list[Path]:
    """The folders of the process's cgroup and of those above it."""
    try:
        own = Path(_OWN_CGROUP.read_text().partition("0::/")[2].strip())
    except OSError:
        return []
    return [_CGROUPS / group for group in (own, *own.parents)]


def _names_loopback(host: str) -> bool:
    """Debian maps a machine's own name to 127.0.1.1. `localhost` and addresses are meant so."""
    if host == "localhost" or re.fullmatch(r"[\d.]+|\[.*\]", host):
        return False
    try:
        found = socket.getaddrinfo(host, None)
    except OSError:
        raise ValueError(f"The coordinator's host {host!r} is unknown.") from None
    return all(ipaddress.ip_address(entry[4][0]).is_loopback for entry in found)


def _own_gpu() -> int | None:
    """This task's index on its node, if it shares the node and has been given no GPU of its own."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", os.environ.get("ROCR_VISIBLE_DEVICES", ","))
    if "JAX_LOCAL_DEVICE_IDS" in os.environ or "," not in visible:
        return None
    for index, sizes in (
        ("OMPI_COMM_WORLD_LOCAL_RANK", "OMPI_COMM_WORLD_LOCAL_SIZE"),
        ("SLURM_LOCALID", "SLURM_STEP_TASKS_PER_NODE"),  # such as 4(x2),3
    ):
        tasks = re.findall(r"(?:^|,)(\d+)", os.environ.get(sizes, ""))
        if index in os.environ and max(map(int, tasks), default=1) > 1:
            return int(os.environ[index])
    return None
