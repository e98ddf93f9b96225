"""Compile for an H100 with no GPU present, and count the kernels and the waits of each step.

These are counts in a compiled program, and not times. It needs XLA's CUDA plugin, in the version of
the installed JAX, in a folder of its own:

    pip install --no-deps --target FOLDER jax-cuda12-pjrt==0.10.2 nvidia-cuda-nvcc-cu12
    python scripts/count_launches.py FOLDER
"""

import argparse
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from _figure import ROOT, quietly
from _replications import markdown
from benchmarks._densities import autoregression
from benchmarks._first_calls import eight_schools
from benchmarks._launches import Program
from benchmarks._many_chains import plain_queue
from jax.experimental import topologies

import jregen
from jregen import _loops, models
from jregen.drivers._stepping import SEGMENT
from jregen.studies._study import write_all

CHAINS = STEPS = 2**14
PATHS = 1024
H100 = {
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 3_350 * 10**9,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 9 }",
}
HEADER = ["Work", "Launches in a step", f"Waits in {SEGMENT} steps", "Other waits in a call"]


def described_h100(folder: Path) -> Any:
    """A device that can be compiled for. JAX must not have started."""
    plugin = folder / "jax_plugins" / "xla_cuda12" / "xla_cuda_plugin.so"
    if not plugin.exists():
        raise SystemExit(f"There is no {plugin}. See --help for how to install it.")
    cuda = folder / "nvidia" / "cuda_nvcc"
    os.environ["PJRT_NAMES_AND_LIBRARY_PATHS"] = f"cuda:{plugin}"
    os.environ["XLA_FLAGS"] = f"--xla_gpu_autotune_level=0 --xla_gpu_cuda_data_dir={cuda}"
    os.environ["PATH"] += f"{os.pathsep}{cuda / 'bin'}"
    jax.config.update("jax_platforms", "cpu")
    jregen.runtime.configure()
    jax.devices()  # This loads the plugin.
    facts = " ".join(f"{name}: {value}" for name, value in H100.items())
    target = f'platform_name: "CUDA" gpu_device_info {{ {facts} }}'
    target += " runtime_version { major: 12 minor: 9 } dnn_version_info { major: 9 }"
    one_gpu = topologies.get_topology_desc("", "cuda", target_config=target, topology="1x1x1")
    return one_gpu.devices[0]


def live(model: jregen.AbstractChain, method: Any, part: str = "mcse", **settings: Any) -> Callable:
    """A run of which only one part of the result is kept."""
    size: dict[str, Any] = {"steps": STEPS, "chains": CHAINS}
    return lambda key: getattr(jregen.simulate(model, method, key=key, **size, **settings), part)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="where the plugin is installed")
    parser.add_argument("--out", type=Path, default=ROOT / "figures" / "launches.md")
    options = parser.parse_args(argv)
    there = jax.sharding.SingleDeviceSharding(described_h100(options.folder.resolve()))
    key = jax.ShapeDtypeStruct((), jax.random.key(0).dtype, sharding=there)
    paths = jax.ShapeDtypeStruct((PATHS, STEPS), np.float64, sharding=there)
    queue, default = models.WaitingTimes(0.5), jregen.Derandomized()
    # The plugin alone cannot compile a call to cuSOLVER.
    by_atoms = live(models.Pump(8), jregen.MultiAtom(8), part="_statistics")
    nuts = jregen.mcmc.from_numpyro(eight_schools, key=jax.random.key(0))
    case = autoregression(0.9)
    fitted = jregen.weights.fit(case.model, case.log_density, key=jax.random.key(0))
    by_cells = live(fitted, jregen.MultiAtom(16), part="_statistics")

    def stored(method: Any) -> tuple:
        return jax.vmap(lambda f, w: jregen.estimate(f, w, method).mcse), paths, paths

    works = {
        "Plain JAX on the queue, for V alone": (lambda key: plain_queue(key, CHAINS, STEPS), key),
        "The queue": (live(queue, default), key),
        "The queue, in whole cycles": (live(queue, default, whole_cycles=True), key),
        "The queue by `Spectral`": (live(queue, jregen.Spectral()), key),
        "The queue by `Auto`": (live(queue, jregen.Auto()), key),
        "The pump": (live(models.Pump(), default), key),
        "The pump by `MultiAtom(8)`, up to its last solve": (by_atoms, key),
        "A fitted AR(1), likewise": (by_cells, key),
        "NumPyro's NUTS on eight schools": (live(nuts, default), key),
        "Stored paths": stored(default),
        "Stored paths by `Spectral`": stored(jregen.Spectral()),
    }
    rows = []
    for name, (work, *arguments) in works.items():
        with _loops.using(_loops.ACCELERATOR), quietly():
            program = Program(jax.jit(work).lower(*arguments).compile().as_text() or "")
        segment, rest = program.segment_and_rest()
        launches = segment.launches / SEGMENT + rest.launches / STEPS
        at_least = "at least " * segment.is_lower_bound
        rows.append(
            [name, f"{at_least}{launches:.2f}", f"{at_least}{segment.waits}", f"{rest.waits}"]
        )
        print(*rows[-1], sep=", ", flush=True)
    title = f"Counted in programs compiled for an H100 by JAX {jax.__version__}, in float64.\n\n"
    write_all({options.out: (title + markdown(HEADER, rows)).encode()})


if __name__ == "__main__":
    main()
