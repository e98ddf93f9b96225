"""The package as a whole."""

import ast
import collections
import graphlib
import pathlib
import subprocess
import sys

import jregen

PACKAGE = pathlib.Path(jregen.__file__).parent
LAYERS = [
    {"_files", "_method_names", "_validation", "_warnings", "runtime"},
    {"_folds", "_placement"},
    {"_loops"},
    {"_xla"},
    {"_meshes", "_variables"},
    {"io", "random", "theory"},
    {"_chain"},
    {"_wrapper", "sums"},
    {"checks"},
    {"results"},
    {"methods"},
    {"checkpoint", "_cells", "finite"},
    {"drivers", "models", "mcmc"},
    {"diagnostics", "permutation", "plots", "transient", "weights"},
    {"studies"},
    {"cli"},
    {"__main__"},
]
CHAINS = {"_cells", "weights", "finite", "models", "mcmc"}
PROTOCOL = {"methods._method", "methods._defaults"}
# These two are built on particular methods, as a user's program might be.
USERS_OF_METHODS = {"drivers._derivative", "drivers._shares"}

MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in PACKAGE.rglob("*.py")
}


def imported_by(tree):
    """The package's modules that one imports, in a function or only for its types too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            each = (f"{node.module}.{alias.name}" for alias in node.names)
            names = [x if x.removeprefix("jregen.") in MODULES else node.module for x in each]
        else:
            continue
        yield from (name.removeprefix("jregen.") for name in names if name.startswith("jregen."))


IMPORTS = {name: set(imported_by(tree)) for name, tree in MODULES.items()}
EDGES = [(source, target) for source, targets in IMPORTS.items() for target in targets]


def folder(module):
    return module.partition(".")[0]


def test_the_folders_import_one_way():
    height = {name: index for index, layer in enumerate(LAYERS) for name in layer}
    between = {(folder(x), folder(y)) for x, y in EDGES if folder(x) != folder(y)}
    assert [(x, y) for x, y in between if height[x] <= height[y]] == []


def test_no_modules_import_one_another_in_a_circle():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == set(MODULES)


def test_chains_know_no_method_and_drivers_no_one_method_or_chain():
    for source, target in EDGES:
        assert not (folder(source) in CHAINS and folder(target) == "methods"), source
        if folder(source) == "drivers":
            assert folder(target) not in CHAINS, source
            if folder(target) == "methods":
                assert target in PROTOCOL or source in USERS_OF_METHODS, source


def test_no_two_classes_have_one_name():
    classes = (x for tree in MODULES.values() for x in tree.body if isinstance(x, ast.ClassDef))
    counts = collections.Counter(node.name.lstrip("_") for node in classes)
    assert [name for name, count in counts.items() if count > 1] == []


def test_only_the_command_changes_the_warning_filters():
    """Every thread shares them, and the command alone owns its process."""
    changers = {"catch_warnings", "simplefilter", "filterwarnings", "resetwarnings"}

    def names_in(tree):
        nodes = list(ast.walk(tree))
        attributes = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        return attributes | {node.name for node in nodes if isinstance(node, ast.alias)}

    assert [name for name, tree in MODULES.items() if names_in(tree) & changers] == ["cli"]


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
