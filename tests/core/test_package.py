"""The package as a whole."""

import ast
import pathlib
import subprocess
import sys

import jregen

PACKAGE = pathlib.Path(jregen.__file__).parent
LAYERS = [
    {"_validation", "_files", "_loops", "_meshes", "_placement", "_xla", "runtime"},
    {"io"},
    {"random", "results", "theory"},
    {"_chain"},
    {"methods"},
    {"weights", "finite"},
    {"models", "mcmc"},
    {"checkpoint"},
    {"drivers"},
    {"diagnostics", "permutation", "plots", "transient"},
    {"studies"},
    {"cli"},
    {"__main__"},
]
CHAINS = {"weights", "finite", "models", "mcmc"}


def imports():
    for path in PACKAGE.rglob("*.py"):
        source = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jregen."):
                yield source, node.module.split(".")[1]


def test_imports_run_one_way_and_chains_know_no_estimator():
    height = {name: index for index, layer in enumerate(LAYERS) for name in layer}
    for source, target in set(imports()):
        assert (
            source == target
            or height[source] > height[target]
            or height[source] == 0 == height[target]
        ), (source, target)
        assert not (source in CHAINS and target == "methods"), source
        assert not (source == "drivers" and target in CHAINS), target


def test_importing_changes_no_setting_and_creates_no_array():
    script = """if True:
        import sys, jax
        before = dict(jax.config.values)
        import jregen
        for name in jregen.__all__:
            getattr(jregen, name)
        assert {name: jax.config.values[name] for name in before} == before
        jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
        assert not jax.live_arrays()
        optional = {"arviz", "blackjax", "numba", "numpyro", "pandas", "polars", "xarray"}
        assert not {*optional, "matplotlib.pyplot"} & set(sys.modules)
    """
    subprocess.run([sys.executable, "-c", script], check=True)
