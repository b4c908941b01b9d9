"""Reads columns from Arrow tables and Parquet files. PyArrow is imported only when it is needed."""

from __future__ import annotations

import os
import re
import uuid
from collections.abc import Collection, Iterable, Iterator
from typing import IO, Any

import pandas as pd

from mlmdp.tables._io import limits
from mlmdp.tables._io.cells import Column
from mlmdp.tables._io.column_builder import Batch, Path, batch_rows, build_columns, name_columns
from mlmdp.tables._io.number_formats import exact_cell
from mlmdp.tables._io.packed import BLOCK_ROWS
from mlmdp.tables._io.source import Source, import_extra, reporting_damage

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")  # the name of pandas' row labels
_VALUE_BYTES = 8
_SCHEMA_LENGTH = re.compile(rb"\x15.\x19\xfc([\x80-\xff]*[\x00-\x7f])", re.DOTALL)
_MOST_NODES = 5  # of a schema for each column, as for a list of lists
_LARGE_TYPES = {"string_view": "large_string", "binary_view": "large_binary"}


def _know_pandas_types() -> None:
    """Have pandas register its periods and intervals, which Arrow else reads as bare numbers."""
    import pyarrow

    pyarrow.array(pd.PeriodIndex([], freq="D").array)


def _extension_cells(array: Any) -> list[Any]:
    name = array.type.extension_name
    if name.startswith("pandas."):
        return list(array.type.to_pandas_dtype().__from_arrow__(array))
    cells = _cells(array.storage)
    if name == "arrow.uuid":
        return [cell and str(uuid.UUID(bytes=cell)) for cell in cells]
    if name == "arrow.bool8":
        return [None if cell is None else cell != 0 for cell in cells]
    return cells


def _cells(array: Any) -> list[Any]:
    import pyarrow
    from pyarrow import types

    kind = array.type
    if isinstance(kind, pyarrow.BaseExtensionType):
        return _extension_cells(array)
    if types.is_dictionary(kind):  # equal cells then share one object
        used, dictionary = array.indices.unique(), array.dictionary
        if large := _LARGE_TYPES.get(str(dictionary.type)):  # Arrow cannot take from views
            dictionary = dictionary.cast(large)
        values = dict(zip(used.to_pylist(), _cells(dictionary.take(used)), strict=True))
        return list(map(values.__getitem__, _cells(array.indices)))
    if types.is_decimal(kind):
        return list(map(exact_cell, array.to_pylist()))
    if types.is_timestamp(kind) or types.is_duration(kind):
        return array.to_pandas().tolist()  # spelled as in a pandas frame
    if types.is_time64(kind):  # Python's times have no nanoseconds
        return array.cast(pyarrow.time64("us"), safe=False).to_pylist()
    if types.is_floating(kind) or (types.is_integer(kind) and not array.null_count):
        return array.to_numpy(zero_copy_only=False).tolist()
    return array.to_pylist()


def _leaves(
    names: Iterable[str], arrays: Iterable[Any], *parents: str
) -> Iterator[tuple[Path, Any]]:
    from pyarrow import types

    for name, array in zip(names, arrays, strict=True):
        if types.is_struct(array.type):
            yield from _leaves([x.name for x in array.type], array.flatten(), *parents, name)
        elif parents or not _UNNAMED_INDEX.fullmatch(name):
            yield (*parents, name), array


def _columns(schema: Any, batches: Iterable[Any], declared: Collection[str] = ()) -> list[Column]:
    import pyarrow

    fields = list(_leaves(schema.names, [pyarrow.nulls(0, field.type) for field in schema]))
    categorical = {
        j
        for j, (path, array) in enumerate(fields)
        if ".".join(path) in declared or pyarrow.types.is_dictionary(array.type)
    }

    def cells() -> Iterator[Batch]:
        for batch in batches:
            arrays = _leaves(schema.names, batch.columns)
            yield len(batch), enumerate(_cells(array) for _, array in arrays)

    names = {j: ".".join(path) for j, (path, _) in enumerate(fields)}
    places = {j: getattr(array.type, "scale", 0) for j, (_, array) in enumerate(fields)}
    built = build_columns(cells(), max(len(fields), 1))
    columns = name_columns(built, names, categorical, places)
    for (j, *keys), column in zip(built, columns, strict=True):
        if len(path := fields[j][0]) > 1:
            column.path = (*path, *keys)
    return columns


def read_arrow(data: Any) -> list[Column]:
    """The columns of an Arrow table, a record batch or a reader of batches."""
    if hasattr(data, "num_rows"):
        limits.check_shape(data.num_rows, data.num_columns)
    whole = data.to_batches() if hasattr(data, "to_batches") else data
    batches = (
        batch.slice(start, BLOCK_ROWS)
        for batch in ([whole] if hasattr(whole, "num_rows") else whole)
        for start in range(0, len(batch), BLOCK_ROWS)
    )
    return _columns(data.schema, batches)


def _within_limit(name: str, batches: Iterable[Any]) -> Iterator[Any]:
    """Enforce the size limit, counting a dictionary-encoded text once for each row that has it."""
    from pyarrow import compute, types

    size = 0
    for batch in batches:
        for _, array in _leaves(batch.schema.names, batch.columns):
            while types.is_list(array.type) or types.is_large_list(array.type):
                array = array.flatten()
            if types.is_dictionary(array.type) and not types.is_primitive(array.type.value_type):
                lengths = compute.binary_length(array.dictionary).take(array.indices)
                size += compute.sum(lengths).as_py() or 0
        limits.check_bytes(name, size)
        yield batch


def _check_width(file: IO[bytes]) -> None:
    """Refuse a schema that is far too wide before it is parsed, which takes kilobytes a column.

    In Thrift's compact form, the footer begins with the version and the length of the schema.
    """
    file.seek(-8, os.SEEK_END)
    file.seek(-8 - int.from_bytes(file.read(4), "little"), os.SEEK_END)
    if found := _SCHEMA_LENGTH.match(file.read(16)):
        n_nodes = sum((byte & 127) << 7 * i for i, byte in enumerate(found[1]))
        limits.check_shape(1, n_nodes // _MOST_NODES)


def read_parquet(source: Source) -> list[Column]:
    parquet = import_extra("pyarrow.parquet", "parquet", "a Parquet file")
    from pyarrow import default_memory_pool

    _know_pandas_types()
    with source.open() as file, reporting_damage(source.name, "a Parquet file"):
        _check_width(file)
        plain = parquet.ParquetFile(file)
        metadata, schema = plain.metadata, plain.schema_arrow
        limits.check_shape(metadata.num_rows, metadata.num_columns)
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        chunks = [group.column(j) for group in groups for j in range(metadata.num_columns)]
        sizes = (max(c.total_uncompressed_size, _VALUE_BYTES * c.num_values) for c in chunks)
        limits.check_bytes(source.name, sum(sizes))
        # Repeated texts stay in their dictionaries until their size is known.
        repeated = {
            chunk.path_in_schema
            for chunk in chunks
            if chunk.physical_type == "BYTE_ARRAY" and chunk.has_dictionary_page
        }
        reader = parquet.ParquetFile(
            file, metadata=metadata, read_dictionary=repeated, buffer_size=2**16, pre_buffer=False
        )
        size = batch_rows(metadata.num_columns)
        batches = (
            batch
            for group in range(metadata.num_row_groups)
            for batch in reader.iter_batches(size, [group], use_threads=False)
        )
        described = (schema.pandas_metadata or {}).get("columns", [])
        declared = {c["name"] for c in described if c.get("pandas_type") == "categorical"}
        columns = _columns(schema, _within_limit(source.name, batches), declared)
    default_memory_pool().release_unused()  # Arrow would keep its buffers for another file
    return columns
