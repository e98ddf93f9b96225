import os

import jax
import pytest
from hypothesis import settings

import jregen

jax.config.update("jax_num_cpu_devices", 2)
jregen.runtime.configure()
# The command would otherwise write to the user's cache, and hide what a test compiles.
jax.config.update("jax_enable_compilation_cache", False)
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
os.environ["MPLBACKEND"] = "agg"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def unoptimised():
    """For short runs, which take longer to compile than to run. Child processes inherit it."""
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
    """Each holds memory maps, and a process that passes Linux's limit on those crashes."""
    yield
    jax.clear_caches()
