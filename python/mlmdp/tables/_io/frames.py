"""Reads columns from Python objects: data frames, arrays, dictionaries and lists of rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mlmdp.tables._io import arrow, limits
from mlmdp.tables._io.cells import Column
from mlmdp.tables._io.column_builder import Batch, build_columns, name_columns
from mlmdp.tables._io.number_formats import exact_cell
from mlmdp.tables._io.packed import BLOCK_ROWS


def _columns(
    names: Sequence[Any],
    series: Sequence[Any],
    slice_of: Callable,
    categorical: list[bool],
    places: dict[int, int],
) -> list[Column]:
    n_rows = len(series[0]) if series else 0
    limits.check_shape(n_rows, len(series))

    def batches() -> Iterator[Batch]:
        for start in range(0, n_rows, BLOCK_ROWS):
            rows = slice(start, min(start + BLOCK_ROWS, n_rows))
            yield rows.stop - start, enumerate(map(slice_of, series, [rows] * len(series)))

    declared = {j for j, is_declared in enumerate(categorical) if is_declared}
    return name_columns(
        build_columns(batches(), max(len(series), 1)), dict(enumerate(names)), declared, places
    )


def _from_polars(frame: Any) -> list[Column]:
    import polars

    frame = frame.collect() if isinstance(frame, polars.LazyFrame) else frame
    series = frame.get_columns()

    def cells(one: Any, rows: slice) -> list[Any]:
        found: list[Any] = one[rows].to_list()
        return list(map(exact_cell, found)) if one.dtype == polars.Decimal else found

    categorical = [one.dtype in (polars.Categorical, polars.Enum) for one in series]
    places = {j: one.dtype.scale for j, one in enumerate(series) if one.dtype == polars.Decimal}
    return _columns(frame.columns, series, cells, categorical, places)


def index_notes(data: Any) -> list[str]:
    """A note, if a frame's index has a name and so may hold data."""
    names = data.index.names if isinstance(data, pd.DataFrame) else []
    return [
        f"the index {name} is no column: to learn from it, call reset_index()"
        for name in names
        if name is not None and name not in data.columns
    ]


def _is_one_row(data: dict[Any, Any]) -> bool:
    """Whether the values are cells, and not columns. A mapping of mappings is an offer."""
    mappings = [cell for cell in data.values() if isinstance(cell, dict)]
    if any(isinstance(x, dict) and isinstance(key, str) for m in mappings for key, x in m.items()):
        return True
    return bool(data) and not any(map(pd.api.types.is_list_like, data.values()))


def _as_rows(data: Any) -> Any:
    """Turn one row of named values, or a list of them, into a frame. Other data is unchanged."""
    if isinstance(data, pd.Series) and data.index.inferred_type == "string":
        data = [data.to_dict()]
    if isinstance(data, dict) and _is_one_row(data):
        data = [data]
    if isinstance(data, list) and data and all(isinstance(row, dict) for row in data):
        return pd.DataFrame(data, dtype=object)
    return data


def _as_frame(data: Any) -> pd.DataFrame:
    """A frame of a list's cells as they are. pandas would make floats of integers beside a gap."""
    if isinstance(data, dict):
        data = {
            name: np.fromiter(cells, object) if isinstance(cells, (list, tuple)) else cells
            for name, cells in data.items()
        }
    return pd.DataFrame(data, dtype=object if isinstance(data, (list, tuple)) else None)


def as_pandas(data: Any) -> pd.DataFrame | None:
    """A table in memory that has names, as a frame of its own values. Otherwise None."""
    if isinstance(data := _as_rows(data), dict):
        return _as_frame(data).infer_objects()
    for method in ("to_dicts", "to_pylist"):  # of Polars and of Arrow
        if hasattr(type(data), method):
            return pd.DataFrame(getattr(data, method)())
    return data if isinstance(data, pd.DataFrame) else None


def _cells_of_series(series: pd.Series, rows: slice) -> Any:
    if series.dtype in (np.dtype(np.float64), np.dtype(np.int64)):
        return series.to_numpy()[rows]
    return series.iloc[rows].tolist()


def read(data: Any) -> tuple[list[Column], bool]:
    """The columns, and whether their names came with the data."""
    data = _as_rows(data)
    origins = {(c.__module__.partition(".")[0], c.__name__) for c in type(data).__mro__}
    if origins & {("polars", "DataFrame"), ("polars", "LazyFrame")}:
        return _from_polars(data), True
    if origins & {("pyarrow", name) for name in ("Table", "RecordBatch", "RecordBatchReader")}:
        return arrow.read_arrow(data), True
    has_names = isinstance(data, dict) or hasattr(data, "columns")
    if not isinstance(data, pd.DataFrame):
        if hasattr(data, "toarray"):
            limits.check_shape(*data.shape)
            data = data.toarray()
        if hasattr(data, "columns"):
            data = {name: np.asarray(data[name]) for name in data.columns}
        elif (
            not has_names
            and np.ndim(np.asarray(data, object) if isinstance(data, list) else data) != 2
        ):
            raise TypeError("the table must be a path, a data frame or an array with two axes")
        data = _as_frame(data)
    limits.check_shape(*data.shape)
    series = [data.iloc[:, j] for j in range(data.shape[1])]
    names = list(data.columns) if has_names else [""] * len(series)
    categorical = [isinstance(one.dtype, pd.CategoricalDtype) for one in series]
    return _columns(names, series, _cells_of_series, categorical, {}), has_names
