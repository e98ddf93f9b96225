"""Binary files: NumPy's .npy and .npz without pickle, and named arrays as tables."""

import contextlib
import itertools
import math
import os
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np

from jregen.io._cells import is_text, strings
from jregen.io._limits import WIDEST_SHORT_TABLE, require_memory
from jregen.io._source import Source, listed, quoted
from jregen.io._table import Program, Table, choose_table
from jregen.io._text import check_width

Arrays = dict[str, np.ndarray]
Shape = tuple[int, ...]

# NumPy's own limit is too low for records of a few hundred fields.
_HEADER: dict[str, Any] = {"max_header_size": 1 << 20}


@contextlib.contextmanager
def refusing_damage(source: Source) -> Iterator[None]:
    """Other libraries' parsers fail on a damaged file with errors of every type."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        if str(error).startswith(source.name):
            raise
        cause = " ".join(str(error).split())[:150] or type(error).__name__
        raise source.error(f"the file is damaged or cut short ({cause}).") from None


def load_arrays(
    source: Source, table: int | None = None, check: Callable[[Shape], None] = lambda shape: None
) -> Arrays:
    """The arrays by name, with "" for that of a .npy file. Any other kind of file has none.

    `check` sees each shape before the array is allocated.
    """

    def header(file: IO[bytes]) -> tuple[Shape, int]:
        old = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(file, **_HEADER)
        if dtype.hasobject:
            raise source.error("its Python objects are not loaded. Save numbers or strings.")
        check(shape)
        if (size := math.prod(shape) * dtype.itemsize) < 0:
            raise ValueError(f"shape {shape}")
        require_memory(size, f"{source.name}: an array of shape {shape}", "Save less of it.")
        return shape, size

    def array(file: IO[bytes], offset: int = 0) -> np.ndarray:
        file.seek(offset)
        return np.lib.format.read_array(file, allow_pickle=False, **_HEADER)

    arrays = {}
    if source.start.startswith(b"\x93NUMPY"):
        with refusing_damage(source), source.path.open("rb") as file:
            # Saving twice to one handle leaves one array after another.
            shapes = {}
            while file.peek(1):
                offset = file.tell()
                shapes[offset], size = header(file)
                file.seek(size, os.SEEK_CUR)
            described = [f"an array of shape {shape}" for shape in shapes.values()]
            arrays[""] = array(file, [*shapes][choose_table(source, described, table)])
    elif source.start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        choose_table(source, ["all of its arrays"], table)
        with refusing_damage(source), zipfile.ZipFile(source.path) as archive:
            members = archive.namelist()
            if not members or not all(name.endswith(".npy") for name in members):
                raise source.error("this archive is not a .npz of arrays. Export the data as CSV.")
            if len(set(members)) < len(members):
                raise source.error("two of its arrays have the same name.")
            for name in members:
                with archive.open(name) as member:
                    header(member)
                    arrays[name.removesuffix(".npy")] = array(member)
                    if member.read(1):
                        raise source.error(f"more data follows the array {quoted(name)}.")
    return arrays


def tables_from_arrays(arrays: Arrays, source: Source, time_axis: int | None) -> list[Table]:
    """One table for each chain, with a column for each vector, array element and record field."""
    records = [name for name, array in arrays.items() if array.dtype.names]
    same = {frozenset(arrays[name].dtype.names or ()) for name in records}
    if len(records) > 1 and len(same) == 1:
        source.note(f"{listed(records)} have the same fields, so each is read as a chain.")
        others = {name: array for name, array in arrays.items() if name not in records}
        parts = ({name: arrays[name]} | others for name in records)
        return [table for part in parts for table in tables_from_arrays(part, source, time_axis)]
    own = [field for name, array in arrays.items() for field in array.dtype.names or [name]]
    fields = {}
    for name, array in arrays.items():
        for field in array.dtype.names or ():
            fields[f"{name}.{field}" if own.count(field) > 1 else field] = array[field]
        if not array.dtype.names:
            fields[name] = array
    if scalars := [name for name, array in fields.items() if array.ndim == 0]:
        source.note(f"ignored the scalars {listed(scalars)}.")
    fields = {name: array for name, array in fields.items() if array.ndim}
    if not fields or not all(array.size for array in fields.values()):
        raise source.error("the file has no data.")
    name, deepest = max(fields.items(), key=lambda item: item[1].ndim)
    shape = f"the array {quoted(name) + ' ' if name else ''}has shape {deepest.shape}"
    if time_axis is not None and time_axis >= min(array.ndim for array in fields.values()):
        raise source.error(f"--time-axis {time_axis} is not an axis of every array; {shape}.")
    # Beside a vector, the first axis can only be time.
    has_vector = any(array.ndim == 1 for array in fields.values())
    if has_vector or (deepest.ndim == 2 and not time_axis):
        wide = deepest.ndim == 2 and deepest.shape[1] > max(len(deepest), WIDEST_SHORT_TABLE)
        if wide and not has_vector and time_axis is None:
            raise source.error(
                f"{shape}, which looks like chains by draws. If it is, pass --time-axis 1; "
                "if its rows are draws, --time-axis 0."
            )
        if deepest.ndim > 2:
            source.note(
                f"{shape}. Since another array is a vector, axis 0 is time and the rest are "
                "columns."
            )
        return [_table(fields, source, Program())]
    if time_axis is None:
        if deepest.shape[0] == deepest.shape[1]:
            raise source.error(f"{shape}. Say which axis is time with --time-axis 0 or 1.")
        time_axis = int(deepest.shape[1] > deepest.shape[0])
        source.note(
            f"{shape}: took axis {time_axis} for time, as the longer of the first two, and axis "
            f"{1 - time_axis} for the chains. If not, pass --time-axis {1 - time_axis}."
        )
    by_chain = {name: np.moveaxis(array, time_axis, 1) for name, array in fields.items()}
    return chain_tables(by_chain, source, Program())


def require_same_chains(arrays: Arrays, source: Source) -> None:
    if len(sizes := {array.shape[:2] for array in arrays.values()}) > 1:
        raise source.error(f"the arrays need the same chains and draws, but have {sorted(sizes)}.")


def chain_tables(arrays: Arrays, source: Source, program: Program, axes: Any = None) -> list[Table]:
    require_same_chains(arrays, source)
    chains = zip(*arrays.values(), strict=True)
    return [_table(dict(zip(arrays, x, strict=True)), source, program, axes) for x in chains]


def _table(arrays: Arrays, source: Source, program: Program, axes: Any = None) -> Table:
    """`axes` may give, for each array, the labels along each axis after time."""
    if len({len(array) for array in arrays.values()}) > 1:
        lengths = ", ".join(f"{quoted(name)} has {len(x):,}" for name, x in arrays.items())
        raise source.error(f"the arrays need the same number of rows, but {lengths}.")
    check_width(sum(math.prod(array.shape[1:]) for array in arrays.values()), source)
    names, cells = [], []
    for name, array in arrays.items():
        labels = itertools.product(*(axes[name] if axes else map(range, array.shape[1:])))
        for index, label in zip(np.ndindex(array.shape[1:]), labels, strict=True):
            several = name and array.size > len(array)
            names.append(f"{name}[{','.join(map(str, label))}]" if several else name)
            cells.append(_cells(array[:, *index], source))
    return Table.whole(source, names, cells, program)


def holds_text(array: Any) -> bool:
    """Whether an array, or a list, holds words or dates and no numbers."""
    while isinstance(array, list) and array:
        array = array[0]
    kind = getattr(getattr(array, "dtype", None), "kind", None)
    if kind == "O" and array.size:
        first = np.asarray(array).flat[0]
        return isinstance(first, str) and is_text(first)
    return isinstance(array, str | bytes) or kind in ("U", "S", "T", "M")


def _cells(array: np.ndarray, source: Source) -> object:
    if array.dtype.kind in "biuf":
        return array
    if array.dtype.kind == "S":
        array = np.char.decode(array, "utf-8", "backslashreplace")
    if not holds_text(array):
        raise source.error(f"an array of {array.dtype} holds neither real numbers nor labels.")
    with refusing_damage(source):
        return strings(array.astype(str).tolist())
