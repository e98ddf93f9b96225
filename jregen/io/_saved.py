"""The file of `jregen run --save`: a .npz of the chains' paths and the settings that made them."""

import json
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from jregen._files import replacing
from jregen.io._limits import MOST_STATES, require_memory
from jregen.io._source import Source
from jregen.io._table import Program, Table

FORMAT = 1
_MARKER = "jregen_paths_format"
_PARTS = ("weights", "atoms", "durations")
_SETTING_TYPES = {"names": list, "atoms": int, "lag": int, "seed": int, "level": float}
_SETTING_TYPES |= {"method": dict}


def require_room(path: Path, draws: int, columns: int) -> None:
    """Refuse paths that would not fit on the disk, or in memory to be read back."""
    size = 8 * draws * (columns + 3)
    remedy = "Lower --chains or --steps, or leave out --save."
    require_memory(4 * size, f"Saving {draws:,} draws", remedy)
    if size > (free := shutil.disk_usage(path.parent).free):
        raise ValueError(
            f"{path} needs {size / 1e9:,.1f} GB, and {free / 1e9:,.1f} are free. {remedy}"
        )


def save(path: Path, paths: Iterable[Any], settings: dict[str, Any]) -> None:
    """Write `jregen.Path`s of equal length, with chains on the first axis of each array."""
    parts: dict[str, list[np.ndarray]] = {name: [] for name in ("values", *_PARTS)}
    for one in paths:
        for name, chains in parts.items():
            chains.append(np.asarray(getattr(one, name)))
    arrays: dict[str, Any] = {name: np.stack(parts.pop(name)) for name in list(parts)}
    if settings["atoms"] == 1:
        del arrays["atoms"]
    if (arrays["durations"] == 1).all():
        del arrays["durations"]
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays, **{_MARKER: FORMAT, "settings": json.dumps(settings)})  # type: ignore[arg-type]


def is_saved(arrays: dict[str, np.ndarray]) -> bool:
    return _MARKER in arrays


def load(arrays: dict[str, np.ndarray], source: Source) -> tuple[list[Table], dict[str, Any]]:
    """One table for each chain, and the run's settings."""
    if (found := arrays[_MARKER].tolist()) != FORMAT:
        raise source.error(f"its format is {found}, and this jregen reads {FORMAT}. Upgrade it.")
    try:
        settings = json.loads(arrays["settings"].item())
        if not all(isinstance(settings[name], kind) for name, kind in _SETTING_TYPES.items()):
            raise ValueError
        shape = arrays["weights"].shape
        if not (all(shape) and 0 < settings["atoms"] <= 100 * MOST_STATES):
            raise ValueError
        values = np.moveaxis(arrays["values"].reshape(*shape, -1), -1, 0)
        roles = [name for name in _PARTS if name in arrays]
        names = [*map(str, settings["names"]), *roles]
        parts = [*values, *(arrays[name] for name in roles)]
        fit = all(x.shape == shape and x.ndim == 2 and x.dtype.kind in "if" for x in parts)
        if not fit or len(names) != len(parts):
            raise ValueError
    except (KeyError, TypeError, ValueError):
        raise source.error("this saved run is damaged: its parts do not fit together.") from None
    if settings["lag"] > 1:
        source.note(f"its minorization spans {settings['lag']} steps, so a method needs that lag.")
    places = tuple((role, index) for index, role in enumerate(roles, len(values)))
    program = Program("jregen", roles=places)
    chains = zip(*parts, strict=True)
    return [Table.whole(source, names, [*x], program) for x in chains], settings
