import os

import jax
import pytest
from hypothesis import settings

import jregen

jax.config.update("jax_num_cpu_devices", 2)
jregen.runtime.configure()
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

    def run(script, name=None):
        script.main(["--quick", "--out", str(tmp_path)])
        return read_table(tmp_path / f"{name or script.__name__}.csv")

    return run
