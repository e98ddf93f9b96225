"""The posterior of ArviZ's data, or a dataset with the same dimensions, in memory or in netCDF."""

import contextlib
import importlib.util
from typing import Any

from jregen.io._arrays import Arrays, chain_tables, refusing_damage
from jregen.io._cells import natural_order
from jregen.io._names import named_columns
from jregen.io._request import Request
from jregen.io._source import Source, listed
from jregen.io._table import Program, Table

# For each array, the labels along each of its axes after the chain and the draw.
Axes = dict[str, list[list[Any]]]

_NETCDF_4 = ["xarray", "h5netcdf", "h5py"]


def is_xarray(data: Any) -> bool:
    return hasattr(type(data), "dims") or type(data).__name__ == "InferenceData"


def axes_of(data: Any) -> set[str]:
    """Its dimensions, with any that are stacked. InferenceData itself has none."""
    return {*getattr(data, "dims", ()), *getattr(data, "indexes", ())}


def read_posterior(data: Any, source: Source, request: Request) -> tuple[Arrays, Axes]:
    """Each variable as (chain, draw, ...), and any divergences. `data` may map names to groups."""
    posterior, groups = data, []
    if hasattr(type(data), "dtype"):
        posterior = {data.name or "x": data}
    elif "posterior" in data and hasattr(type(data["posterior"]), "data_vars"):
        posterior, groups = data["posterior"], [x for x in data if x != "posterior"]
    every = {str(name): x for name, x in getattr(posterior, "data_vars", posterior).items()}
    found = [name for name, x in every.items() if has_draws(x)]
    if not found:
        raise source.error(
            "it has no posterior with the dimension 'draw'. Pass the group you mean."
        )
    if left := [name for name in every if name not in found] + groups:
        source.note(f"read the posterior's draws and any divergences, and not {listed(left)}.")
    wanted = {*request.narrowed(found), *_divergent(found)}
    variables = {name: by_chain(every[name]) for name in found if name in wanted}
    if "sample_stats" in groups:
        for name in _divergent([*map(str, data["sample_stats"].data_vars)])[:1]:
            flags, draws = by_chain(data["sample_stats"][name]), next(iter(variables.values()))
            variables["divergent__"] = _paired(flags, draws, source)
    axes = {name: [x[dim].values.tolist() for dim in x.dims[2:]] for name, x in variables.items()}
    return {name: x.values for name, x in variables.items()}, axes


def has_draws(array: Any) -> bool:
    """Whether it is a DataArray of draws."""
    return hasattr(type(array), "dtype") and "draw" in axes_of(array) and array.size > 0


def _divergent(names: list[str]) -> list[str]:
    places = named_columns([name.casefold() for name in names], "ArviZ", False)["divergent"]
    return [names[place] for place in places]


def by_chain(array: Any) -> Any:
    """A DataArray as (chain, draw, ...), with its draws in order."""
    if "draw" not in array.dims:  # `arviz.extract` stacks the chains and the draws.
        array = array.unstack(array["draw"].dims)
    if "chain" not in array.dims:
        array = array.expand_dims("chain")
    draws = array.get_index("draw")
    if draws.is_unique and draws.inferred_type == "string":
        array = array.sel(draw=sorted(draws, key=natural_order))
    elif draws.is_unique and not draws.is_monotonic_increasing:
        array = array.sortby("draw")
    return array.transpose("chain", "draw", ...)


def _paired(flags: Any, draws: Any, source: Source) -> Any:
    """The sampler's flags at the coordinates of the draws, of which only some may be left."""
    for dim in ("chain", "draw"):
        own, wanted = flags.get_index(dim), draws.get_index(dim)
        if own.is_unique and wanted.isin(own).all():
            flags = flags.isel({dim: own.get_indexer(wanted)})
        elif len(own) != len(wanted):
            raise source.error(f"sample_stats lacks some of the posterior's {dim} coordinates.")
        elif not own.equals(wanted):
            source.note(f"sample_stats has other {dim} coordinates, so it is paired by position.")
    return flags


def tables_from_netcdf(source: Source, request: Request) -> list[Table]:
    classic = source.start.startswith(b"CDF")
    if not all(map(importlib.util.find_spec, ["xarray"] if classic else _NETCDF_4)):
        raise source.error("netCDF needs two more packages: pip install xarray 'h5netcdf[h5py]'.")
    import xarray

    with refusing_damage(source), source.path.open("rb") as file, contextlib.ExitStack() as stack:
        if classic:
            opened = {"/": xarray.open_dataset(file, engine="scipy")}
        else:
            import h5py

            # If h5netcdf is the first to meet a damaged root, it prints a traceback later.
            with h5py.File(file) as root:
                dict(root["/"].attrs)
            opened = xarray.open_groups(file, engine="h5netcdf")
        groups = {name[1:]: stack.enter_context(group) for name, group in opened.items()}
        root = groups.pop("")
        arrays, axes = read_posterior({"posterior": root} | groups, source, request)
    return chain_tables(arrays, source, Program("ArviZ"), axes)
