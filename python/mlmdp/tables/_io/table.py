"""Reads a file, a data frame or an array into a `RawTable`, with the reader for its format."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mlmdp._support import checks
from mlmdp._support.notes import WARNING
from mlmdp.tables._io import (
    arrow,
    decoding,
    delimited,
    excel,
    formats,
    frames,
    header_detection,
    json,
    limits,
)
from mlmdp.tables._io.cells import Column
from mlmdp.tables._io.decimal_marks import infer_decimal_marks
from mlmdp.tables._io.nested import Offers
from mlmdp.tables._io.packed import clean_cell
from mlmdp.tables._io.source import Source

# A pandas object in another order is refused for these. Others have always been taken by position.
_ALIGNED_ROLES = ("policy", "cluster", "weight")
_NEVER_FEATURES = ("label", "action", "reward", "propensity", "weight")  # roles


@dataclass
class RawTable:
    """The columns of a table as they were read, before any is encoded or given a role.

    Attributes
    ----------
    has_names : bool
        Whether the columns' names came with the data. If not, they are column1, column2 and so on.
    notes : list of str
        What was decided in reading.
    decimal : str or None
        The decimal mark, if the user gave one.
    sparse : bool
        Whether the format, as JSON does, lets a row omit the keys that it has no value for.
    has_formulas : bool
        Whether the format can hold formulas, which may lack their values.
    offers : Offers or None
        The column of offers, once `_encoding.offers` has found one.
    typed : bool
        Whether the file's format, as JSON does, tells the text "12" from the number 12.
    index : pandas.Index or None
        The index, if the table was a pandas frame.
    given_as_series : dict
        By name, the role of each column that was also passed by itself, as in `reward=log.click`.
    """

    columns: list[Column]
    has_names: bool
    notes: list[str] = field(default_factory=list)
    delimiter: str = ","
    decimal: str | None = None
    sparse: bool = False
    has_formulas: bool = False
    offers: Offers | None = None
    typed: bool = False
    index: pd.Index | None = None
    given_as_series: dict[str, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.columns[0].codes)

    def find(self, key: Any, role: str) -> Column:
        """The column that a name, an index, "first" or "last" selects. `role` is for errors."""
        if self.has_names and any(column.name == str(key) for column in self.columns):
            key = str(key)
        if isinstance(key, (int, np.integer)):
            count = len(self.columns)
            return self.columns[checks.whole(role, key, -count, count - 1)]
        if not isinstance(key, str):
            raise TypeError(f"{role} must name a column, not {key!r:.60}")
        by_name = {"first": self.columns[0], "last": self.columns[-1]}
        by_name |= {column.name: column for column in self.columns}
        name = clean_cell(key)
        if f"{name} (2)" in by_name:
            raise ValueError(f"several columns are called {name!r}: rename all but one")
        alike = [other for other in by_name if other.casefold() == name.casefold()]
        if len(alike) == 1:
            name = alike[0]
        return by_name[checks.choice(f"{role} column", name, by_name)]

    def named(self, name: str) -> Column | None:
        """The column of this name, or else one whose name differs only in case."""
        alike = [column for column in self.columns if column.name.casefold() == name.casefold()]
        return next((c for c in alike if c.name == name), alike[-1] if alike else None)

    def column_for(self, key: Any, role: str) -> Column:
        """Like `find`, but `key` may also be a sequence with a value for each row."""
        if not np.ndim(key):
            return self.find(key, role)
        if np.shape(key) != (len(self),):
            raise ValueError(f"{role} has shape {np.shape(key)}: give a value for each of the "
                             f"{len(self):,} rows")  # fmt: skip
        self.check_order(key, role)
        column, rows = Column.from_cells(role, key), np.arange(len(self))
        own = self.named(str(key.name)) if isinstance(key, pd.Series) else None
        if role in _NEVER_FEATURES and own and own.cells(rows) == column.cells(rows):
            self.given_as_series[own.name] = role
        return column

    def check_order(self, given: Any, role: str) -> None:
        """Values are matched to rows by position, so object to an index in another order."""
        if checks.is_reordered(given, self.index):
            cause = f"{role} has the table's index in another order"
            remedy = "add .loc[table.index] to match by index, or .to_numpy() to match by position"
            if role in _ALIGNED_ROLES:
                raise ValueError(f"{cause}: {remedy}")
            self.notes.append(f"{WARNING}{cause}, and was matched by position: {remedy}")

    def check_calculated(self, columns: Iterable[Column | None]) -> None:
        """Call this for the columns and rows that are used. Formulas in the others do no harm."""
        for column in filter(None, columns) if self.has_formulas else ():
            excel.check_calculated(column)

    def decimal_marks(
        self,
        columns: list[Column],
        notes: list[str],
        expect_commas: bool = False,
        others: Sequence[Column] = (),
    ) -> dict[str, str]:
        """The decimal mark of each of these columns, by name.

        A cell such as 1.234 is ambiguous. Unless these columns or the `others` settle it, it gets a
        warning where decimal commas are likely: if the caller says so with `expect_commas`, or if
        the cells are separated by semicolons.
        """
        if self.decimal:
            return {column.name: self.decimal for column in columns}
        marks, unclear = infer_decimal_marks(columns, self.delimiter, others)
        if unclear and (expect_commas or self.delimiter == ";"):
            name, cell = next(iter(unclear.items()))
            note = (
                f"{WARNING}in column {name}, the point in {cell!r} was taken for a decimal mark: "
                "if it marks thousands, give --decimal ,"
            )
            notes += [note] * (note not in notes)
        return marks


def as_source(data: Any) -> Any:
    """Open a path, or "-", so that `read_table` can read it twice. Other data is unchanged."""
    return Source(data) if isinstance(data, (str, os.PathLike)) else data


def _is_json(source: Source) -> bool:
    return source.kind == "text" and formats.is_json(source.name, decoding.head_text(source))


def has_own_names(source: Any) -> bool:
    """Whether the format carries the names of its columns, so that `header` does not apply."""
    return source.kind == "parquet" or _is_json(source) if isinstance(source, Source) else True


def _read_file(
    source: Source,
    wanted: Sequence[str],
    header: bool | None,
    encoding: str | None,
    sheet: Any,
    keep_empty: bool,
) -> RawTable:
    notes = list(source.notes)
    if source.kind == "parquet":
        return RawTable(arrow.read_parquet(source), True, notes, typed=True)
    find = partial(
        header_detection.find_table, source.name,
        wanted=wanted, header=header, keep_empty=keep_empty, notes=notes,
    )  # fmt: skip
    if source.kind in excel.KINDS:
        return RawTable(
            *find(excel.records(source, sheet, wanted, notes), None), notes, has_formulas=True
        )
    is_json = _is_json(source)
    text = partial(decoding.chunks, source, decoding.encoding_of(source, encoding, notes))
    if is_json:
        columns = json.read(source.name, text, wanted, keep_empty, notes)
        return RawTable(columns, True, notes, sparse=True, typed=True)
    delimiter, width, n_lines, records = delimited.find_layout(text, wanted)
    if not limits.fits(n_lines, width):
        header_detection.check_size(records(False), width, wanted, header, keep_empty)
    if delimiter != "," and width > 1:
        notes.append(f"cells are separated by {delimited.DELIMITERS.get(delimiter, delimiter)}")
    return RawTable(*find(records(True), width), notes, delimiter)


def read_table(
    data: Any,
    wanted: Sequence[Any] = (),
    header: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    keep_empty: bool = False,
) -> RawTable:
    """Read a table. `wanted` has the columns that the caller needs, which help to find the header.

    `sheet` names a workbook's sheet. `keep_empty` keeps the rows of a text or a workbook whose
    cells are all empty; frames and Parquet files always keep them.
    """
    decimal = None if decimal is None else checks.choice("decimal mark", decimal, ".,")
    data = as_source(data)
    if sheet is not None and not (isinstance(data, Source) and data.kind in excel.KINDS):
        name = data.name if isinstance(data, Source) else "the table"
        raise ValueError(f"{name} is not a workbook, and has no sheets: leave --sheet out")
    if isinstance(data, Source):
        header = None if header is None else checks.flag("header", header)
        names = [name for name in wanted if isinstance(name, str)]
        table = _read_file(data, names, header, encoding, sheet, keep_empty)
    else:
        table = RawTable(*frames.read(data), frames.index_notes(data))
        table.index = data.index if isinstance(data, pd.DataFrame) else None
    if not table.columns or not len(table):
        raise ValueError("the table has no rows of data: give at least one")
    table.decimal = decimal
    return table
