"""Tables in Arrow's form: a Parquet file, or any library's frame that has Arrow's interface."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jregen.io._arrays import refusing_damage
from jregen.io._cells import natural_order, parse
from jregen.io._source import Source, listed
from jregen.io._table import Program, RowBatch, Table


def is_frame(data: Any) -> bool:
    """Whether it has columns, or is a pandas Series whose index says something of its rows."""
    kind = type(data)
    if hasattr(kind, "iloc"):
        return data.ndim == 2 or any(data.index.names) or _may_order_rows(data.index)
    is_column = hasattr(kind, "dtype") or hasattr(kind, "chunks")
    return hasattr(kind, "__arrow_c_stream__") and not is_column


def _may_order_rows(index: Any) -> bool:
    """Whether a pandas index holds times, or row numbers that are out of order."""
    kind = index.dtype.kind
    return kind in "fmM" or (kind in "iu" and not index.is_monotonic_increasing)


def table_from_frame(frame: Any, source: Source) -> Table:
    is_pandas = hasattr(type(frame), "iloc")
    frame, levels = _with_index(frame) if is_pandas else (pa.table(frame), ())
    names = [*frame.columns] if is_pandas else frame.column_names
    if len(set(names)) < len(names):
        raise source.error(f"two columns have the same name, among {listed(names)}.")

    @functools.cache
    def row_batches() -> list[RowBatch]:
        indices = [column.index for column in table.columns]
        arrays = _from_pandas(frame.iloc[:, indices]) if is_pandas else frame.select(indices)
        _refuse_nested(arrays.schema, source)
        own = dict(zip(indices, (array.combine_chunks() for array in arrays.columns), strict=True))
        own |= {x.index: _ranked(own[x.index]) for x in table.called["chains"]}
        own |= {x.index: _counted(own[x.index]) for x in table.called["counters"]}
        return [RowBatch({index: _cells(array) for index, array in own.items()}, len(frame))]

    table = Table(source, names, row_batches, len(frame), Program(levels=levels))
    return table


def _with_index(frame: Any) -> tuple[Any, tuple[str, ...]]:
    """Arrow would respell the names of a pandas frame, and lose that of a plain index."""
    index, levels = frame.index, []
    frame = (frame.to_frame() if frame.ndim == 1 else frame).reset_index(drop=True)
    frame.columns = [*map(str, frame.columns)]
    for place, given in enumerate(index.names):
        name = str(given or (f"level_{place}" if index.nlevels > 1 else "index"))
        is_plain = index.is_monotonic_increasing and not _may_order_rows(index)
        if name not in frame.columns and (given or place or not is_plain):
            frame = frame.join(index.get_level_values(place).to_frame(index=False, name=name))
            levels.append(name)
    return frame, tuple(levels)


def _from_pandas(frame: Any) -> Any:
    """Arrow refuses mixed objects, sparse columns, long doubles and the other byte order."""
    odd = frame.dtypes.astype(str).str.match("object|Sparse|float128|[<>]")
    frame = frame.copy(deep=False)
    if len(unreal := frame.select_dtypes("complex").dtypes):
        raise ValueError(f"{unreal.index[0]} must be real numbers, but has type {unreal.iloc[0]}.")
    for name in frame.columns[odd]:
        try:
            frame[name] = np.asarray(frame[name], np.float64)
        except (TypeError, ValueError):
            frame[name] = frame[name].astype("string")
    return pa.table(frame)


def _ranked(labels: Any) -> Any:
    """Labels as numbers, in the order in which the frame would sort them."""
    if pa.types.is_dictionary(labels.type):
        return labels.indices
    if pa.types.is_integer(labels.type) or pa.types.is_floating(labels.type):
        return labels
    text = labels.cast(pa.string()) if "view" in str(labels.type) else labels
    return pc.if_else(text.is_valid(), pc.rank(text, tiebreaker="dense"), None)


def _counted(labels: Any) -> Any:
    """The labels of draws as numbers. Text is in natural order, in which 2 comes before 10."""
    if pa.types.is_dictionary(labels.type) and not labels.type.ordered:
        labels = labels.dictionary.cast(pa.string()).take(labels.indices)
    if "string" not in str(labels.type):
        return _ranked(labels)
    labels = labels.cast(pa.string())
    if np.isfinite(numbers := parse(labels.fill_null(""), ".")).all():
        return pa.array(numbers)
    in_order = sorted(labels.drop_null().unique().to_pylist(), key=natural_order)
    return pc.index_in(labels, pa.array(in_order, pa.string()))


def table_from_parquet(source: Source) -> Table:
    from pyarrow import parquet

    def row_batches() -> Iterator[RowBatch]:
        seen, indices = 0, [column.index for column in table.columns]
        wanted = [schema.field(i).name for i in indices] if len(indices) < len(names) else None
        options = {"metadata": metadata, "pre_buffer": False, "buffer_size": 1 << 16}
        with refusing_damage(source), parquet.ParquetFile(source.path, **options) as file:
            for batch in filter(len, file.iter_batches(columns=wanted, use_threads=False)):
                if (seen := seen + len(batch)) <= metadata.num_rows:
                    cells = dict(zip(indices, map(_cells, batch.columns), strict=True))
                    yield RowBatch(cells, len(batch))
            if seen != metadata.num_rows:
                raise ValueError(f"{seen} rows of {metadata.num_rows}")

    with refusing_damage(source):
        metadata = parquet.read_metadata(source.path)
        schema = metadata.schema.to_arrow_schema()
        _refuse_nested(schema, source)
        names = schema.names
    # The index of a pandas frame is a column with no name of its own.
    names = ["index" if name == "__index_level_0__" else name for name in names]
    table = Table(source, names, row_batches, metadata.num_rows, Program())
    return table


def _refuse_nested(schema: Any, source: Source) -> None:
    if nested := [field.name for field in schema if pa.types.is_nested(field.type)]:
        raise source.error(f"{listed(nested)}: a cell holds several values. Give each a column.")


def _cells(array: Any) -> Any:
    if pa.types.is_integer(array.type) or pa.types.is_floating(array.type):
        return array.to_numpy(zero_copy_only=False)
    if pa.types.is_duration(array.type):
        return array.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s")
    if pa.types.is_dictionary(array.type):
        array = array.dictionary.cast(pa.string()).take(array.indices)
    text = array.cast(pa.string()).fill_null("")
    text.validate(full=True)
    return text
