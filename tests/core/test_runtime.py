"""Cores, clusters, keys and the compilation cache. No test here opens a socket."""

import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import jregen
from jregen import _files, runtime

SCHEDULERS = ("SLURM_", "OMPI_", "JAX_LOCAL", "JAX_COORDINATOR", "CUDA_VISIBLE", "ROCR_VISIBLE")


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, 64),
        ({"cpu.max": "max 100000", "job/step/cpu.max": "max 100000"}, 64),
        ({"cpu.max": "250000 100000"}, 3),
        ({"job/cpu.max": "400000 100000", "job/step/cpu.max": "800000 100000"}, 4),
        ({"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 64),
    ],
)
def test_a_cpu_quota_limits_the_cores(files, cores, tmp_path, monkeypatch):
    for name, text in (files | {"own": "1:cpu:/\n0::/job/step\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(runtime, "_CGROUPS", tmp_path)
    monkeypatch.setattr(runtime, "_OWN_CGROUP", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert runtime._cores() == cores


@pytest.fixture
def joined(monkeypatch):
    """What `configure` would ask of JAX, with a made-up resolver and no connection."""
    asked, hosts = {}, {"debian": "127.0.1.1", "node": "192.0.2.7"}
    for name in [name for name in os.environ if name.startswith(SCHEDULERS)]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **rest: asked.update(rest))
    monkeypatch.setattr(socket, "getaddrinfo", lambda host, _: [(0, 0, 0, "", (hosts[host], 0))])

    def join(host="node", **environment):
        for name, value in environment.items():
            monkeypatch.setenv(name, value)
        runtime.configure(f"{host}:7001", 8, 0)
        return asked

    return join


def test_the_coordinator_listens_where_other_nodes_can_reach_it(joined):
    for host in ("node", "localhost", "127.0.0.1", "[::1]"):
        assert joined(host)["coordinator_bind_address"] == f"{host}:7001"
    assert joined("debian")["coordinator_bind_address"] == "[::]:7001"
    chosen = joined("debian", JAX_COORDINATOR_BIND_ADDRESS="192.0.2.9:7001")
    assert chosen["coordinator_bind_address"] == "192.0.2.9:7001"


SHARED = {"SLURM_LOCALID": "2", "SLURM_STEP_TASKS_PER_NODE": "4(x2)"}


@pytest.mark.parametrize(
    ("environment", "gpu"),
    [
        ({}, None),
        (SHARED, 2),
        (SHARED | {"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, 2),
        (SHARED | {"CUDA_VISIBLE_DEVICES": "2"}, None),
        (SHARED | {"JAX_LOCAL_DEVICE_IDS": "0,1"}, None),
        ({"SLURM_LOCALID": "0", "SLURM_STEP_TASKS_PER_NODE": "1(x8)"}, None),
        ({"OMPI_COMM_WORLD_LOCAL_RANK": "1", "OMPI_COMM_WORLD_LOCAL_SIZE": "2"}, 1),
    ],
)
def test_tasks_that_share_a_node_take_one_gpu_each(environment, gpu, joined):
    assert joined(**environment)["local_device_ids"] == gpu


@pytest.mark.skipif(os.name != "posix", reason="Windows cannot sync a folder")
def test_an_atomic_write_syncs_the_file_and_then_its_folder(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    with _files.replacing(tmp_path / "file") as scratch:
        scratch.write_text("whole")
    assert synced == [(tmp_path / "file").stat().st_ino, tmp_path.stat().st_ino]


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("default", ["threefry2x32", "rbg"])
def test_a_raw_key_gives_the_path_of_its_typed_key(default):
    with jax.default_prng_impl(default):
        for kind in ("threefry2x32", "rbg"):
            key, model = jax.random.key(3, impl=kind), jregen.models.TwoState(0.3)
            raw = jregen.sample(model, key=jax.random.key_data(key), steps=64)
            np.testing.assert_array_equal(
                raw.values, jregen.sample(model, key=key, steps=64).values
            )


def with_cache(home, **environment):
    """Run a program that compiles one kernel. It must give the answer and complain of nothing."""
    script = """if True:
        import jax, jregen
        jregen.runtime._CACHE_BYTES = 10**6
        jregen.runtime.cache_compilations()
        print(jax.jit(lambda x: x + 1)(1))
    """
    own = {"XDG_CACHE_HOME": str(home), "JAX_ENABLE_COMPILATION_CACHE": "true"} | environment
    given = {x: y for x, y in os.environ.items() if "_CACHE_" not in x} | own
    done = subprocess.run([sys.executable, "-c", script], env=given, capture_output=True, text=True)
    assert (done.stdout, "cache" in done.stderr) == ("2\n", False), done.stderr
    return sorted(home.glob("jregen/*"))


def test_the_cache_is_filled_trimmed_and_repaired(tmp_path):
    (entry,) = with_cache(tmp_path)
    entry.write_bytes(entry.read_bytes()[:100])
    old = entry.with_name("old-cache")
    old.write_bytes(bytes(10**6))
    os.utime(old, (0, 0))
    assert with_cache(tmp_path) == [entry]
    assert entry.stat().st_size > 100


def test_programs_run_without_the_cache(tmp_path):
    assert with_cache(tmp_path, JAX_ENABLE_COMPILATION_CACHE="false") == []
    (tmp_path / "file").write_text("")
    assert with_cache(tmp_path / "file") == []
    (tmp_path / "jregen").mkdir()
    (tmp_path / "jregen").chmod(0o777)
    assert with_cache(tmp_path) == [] or os.name != "posix"


FLAG = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=65536"


@pytest.mark.parametrize(
    ("version", "before", "after"),
    [
        ((0, 10, 2), "", FLAG),
        ((0, 10, 2), "--xla_dump_to=here", f"--xla_dump_to=here {FLAG}"),
        ((0, 10, 2), "--xla_backend_extra_options=a=1", "--xla_backend_extra_options=a=1"),
        ((0, 10, 2), "flags.txt", "flags.txt"),
        ((0, 11, 0), "", ""),
    ],
)
def test_small_loops_get_their_flag_once_unless_the_user_has_chosen(
    version, before, after, monkeypatch
):
    monkeypatch.setattr(jax, "__version_info__", version)
    monkeypatch.setenv("XLA_FLAGS", before)
    for _ in range(2):
        runtime.configure()
        assert os.environ["XLA_FLAGS"] == after
