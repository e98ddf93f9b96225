import gc
import os
import pathlib
import shutil

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Each core has a worker, which a spinning thread slows.
os.environ["MPLBACKEND"] = "agg"

import jax
import pytest
from hypothesis import settings

import jregen

jax.config.update("jax_num_cpu_devices", 2)
jregen.runtime.configure()
jax.config.update("jax_traceback_in_locations_limit", 0)  # Only a profiler reads them.

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# Most tests spend longer on compiling than on running, so these make XLA optimise less.
QUICK_COMPILING = (
    "--xla_cpu_use_fusion_emitters=false",
    "--xla_cpu_opt_preset=CPU_OPT_PRESET_FAST_COMPILE",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_backend_optimization_level=1",
    "--xla_llvm_disable_expensive_passes=true",
)
MOST_CACHE_BYTES = 2**30
MOST_MEMORY_MAPS = 20_000  # Each kernel holds some, and a process crashes past Linux's 65,530.


def pytest_addoption(parser):
    parser.addoption("--compile-quickly", action="store_true", help="on JAX 0.10, optimise less")


def pytest_configure(config):
    if hasattr(config, "workerinput"):  # A worker inherits the environment that is set below.
        return
    if config.getoption("compile_quickly") and jax.__version_info__[:2] == (0, 10):
        os.environ["XLA_FLAGS"] = " ".join([os.environ["XLA_FLAGS"], *QUICK_COMPILING])
    share_kernels(config.rootpath / "build" / "kernels")


def share_kernels(folder):
    """Let the workers, their child processes and later runs compile each kernel only once."""
    if sum(file.stat().st_size for file in folder.glob("*")) > MOST_CACHE_BYTES:
        shutil.rmtree(folder)
    cache = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    for name, value in cache.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)


def pytest_collection_finish():
    """Tracing makes many small objects, and the collector would keep walking all the others."""
    gc.freeze()
    gc.set_threshold(100_000)


@pytest.fixture
def unoptimised(request):
    """For short runs, which take longer to compile than to run. Child processes inherit it."""
    if request.node.get_closest_marker("long_run"):
        yield
        return
    jax.config.update("jax_disable_most_optimizations", True)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    yield
    jax.config.update("jax_disable_most_optimizations", False)
    del os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"]


@pytest.fixture
def quick(tmp_path):
    """Run a figure script with `--quick`, and give the table that it wrote under this name."""
    from _figure import read_table

    def run(script, name=None, flags=()):
        script.main(["--quick", "--out", str(tmp_path), *flags])
        return read_table(tmp_path / f"{name or script.__name__}.csv")

    return run


@pytest.fixture(autouse=True, scope="module")
def _free_kernels():
    """A file's kernels serve the next file too, until the process holds too many."""
    yield
    maps = pathlib.Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > MOST_MEMORY_MAPS:
        jax.clear_caches()


@pytest.fixture(scope="module")
def own_kernels():
    """For a file that counts compilations, or patches what a kernel is traced from."""
    jax.clear_caches()
    yield
    jax.clear_caches()
