"""NumPy's .npy and .npz files, read without pickle."""

import io
import tokenize
import zipfile
import zlib

import numpy as np
import pyarrow as pa

from jregen.cli.reading.source import Source, listed, quoted
from jregen.cli.reading.table import Column, Table, check_width

# An array with more columns than this, and than rows, is taken to be chains by draws.
_WIDEST_SHORT_ARRAY = 16


def load_arrays(data: bytes, source: Source) -> dict[str, np.ndarray] | None:
    """The arrays by name, with "" for that of a .npy file, or `None` for any other content."""
    if not data.startswith((b"\x93NUMPY", b"PK\x03\x04", b"PK\x05\x06")):
        return None
    try:
        loaded = np.load(io.BytesIO(data), allow_pickle=False)
        arrays = {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    except (
        ValueError,
        OSError,
        EOFError,
        zipfile.BadZipFile,
        zlib.error,
        tokenize.TokenError,
    ) as e:
        if "pickle" in str(e):
            raise source.error(
                "it holds Python objects, which are not loaded. Save numbers or strings."
            ) from None
        raise source.error(f"the file is damaged or cut short ({e}).") from None
    if not arrays or not all(isinstance(array, np.ndarray) for array in arrays.values()):
        raise source.error("this archive is not a .npz file of arrays. Export the data as CSV.")
    return arrays


def table_from_arrays(arrays: dict[str, np.ndarray], source: Source) -> Table:
    """One column for each vector, each column of a 2-D array and each field of a record."""
    fields = {}
    for name, array in arrays.items():
        names = array.dtype.names
        fields.update({field: array[field] for field in names} if names else {name: array})
    if scalars := [name for name, array in fields.items() if array.ndim == 0]:
        source.note(f"ignored the scalars {listed(scalars)}.")
    fields = {name: array for name, array in fields.items() if array.ndim}
    if not fields or not all(array.size for array in fields.values()):
        raise source.error("the file has no data.")
    for name, array in fields.items():
        _check_shape(name, array, source)
    if len({len(array) for array in fields.values()}) > 1:
        lengths = ", ".join(f"{quoted(name)} has {len(x):,}" for name, x in fields.items())
        raise source.error(f"the arrays need the same number of rows, but {lengths}.")
    check_width(sum(array[0].size if array.ndim > 1 else 1 for array in fields.values()), source)
    columns: list[Column] = []
    for name, array in fields.items():
        parts = array.reshape(len(array), -1).T
        for index, part in enumerate(parts):
            title = f"{name}[{index}]" if name and len(parts) > 1 else name
            columns.append(Column(title, len(columns) + 1, _cells(part, source), name))
    return Table(source, columns)


def _check_shape(name: str, array: np.ndarray, source: Source) -> None:
    wide = array.ndim == 2 and array.shape[1] > max(len(array), _WIDEST_SHORT_ARRAY)
    if array.ndim > 2 or wide:
        raise source.error(
            f"the array {quoted(name) + ' ' if name else ''}has shape {array.shape}, which looks "
            "like chains by draws. Draws go down the rows: save each chain in a file of its own, "
            "and name them all to pool them."
        )


def _cells(array: np.ndarray, source: Source) -> object:
    if array.dtype.kind in "biuf":
        return array
    if array.dtype.kind == "S":
        array = np.char.decode(array, "utf-8", "backslashreplace")
    if array.dtype.kind != "U":
        raise source.error(f"an array of {array.dtype} holds neither real numbers nor labels.")
    cells = pa.array(array)
    return cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells])
