"""A table of named columns, from a file, a data frame or an array."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mlmdp._support import checks
from mlmdp.tables import _text
from mlmdp.tables._cells import Column, decimal_marks, is_date, is_missing, is_number, to_number

MOST_ROWS = 2_000_000
MOST_COLUMNS = 2_000
MOST_CELLS = 30_000_000
_CHUNK_CELLS = 500_000


@dataclass
class Sheet:
    """`named`: the names are the user's. `notes` say what was decided in reading."""

    columns: list[Column]
    named: bool
    notes: list[str] = field(default_factory=list)
    delimiter: str = ","
    decimal: str | None = None

    def __len__(self) -> int:
        return len(self.columns[0].codes)

    def find(self, key: Any, role: str) -> Column:
        """The column of this name; else the first, the last, or the one at this index."""
        if self.named and any(column.name == str(key) for column in self.columns):
            key = str(key)
        if isinstance(key, (int, np.integer)):
            count = len(self.columns)
            return self.columns[checks.whole(role, key, -count, count - 1)]
        if not isinstance(key, str):
            raise TypeError(f"{role} must name a column, not {key!r:.60}")
        by_name = {"first": self.columns[0], "last": self.columns[-1]}
        by_name |= {column.name: column for column in self.columns}
        name = Column.of("", np.array([key], object)).values[0]
        if f"{name} (2)" in by_name:
            raise ValueError(f"several columns are called {name!r}: rename all but one")
        alike = [other for other in by_name if other.casefold() == name.casefold()]
        if len(alike) == 1:
            name = alike[0]
        return by_name[checks.choice(f"{role} column", name, by_name)]

    def pick(self, key: Any, role: str) -> Column:
        """A column of the table, or one made of a value for each row."""
        if not np.ndim(key):
            return self.find(key, role)
        if np.shape(key) != (len(self),):
            raise ValueError(f"{role} has shape {np.shape(key)}: give a value for each of the "
                             f"{len(self):,} rows")  # fmt: skip
        return Column.of(role, pd.Series(key))

    def marks(self, columns: list[Column]) -> dict[str, str]:
        if self.decimal:
            return {column.name: self.decimal for column in columns}
        return decimal_marks(columns, self.delimiter)


def _check_size(rows: int, columns: int) -> None:
    if rows > MOST_ROWS + 1 or columns > MOST_COLUMNS or rows * columns > MOST_CELLS + columns:
        raise ValueError(
            f"the table has {columns:,} columns and about {rows:,} rows, beyond the limit of "
            f"{MOST_COLUMNS:,} columns, {MOST_ROWS:,} rows or {MOST_CELLS:,} cells: give a part"
        )


def _distinct(names: Sequence[str]) -> list[str]:
    taken: dict[str, None] = {}
    for index, given in enumerate(names, 1):
        name = base = given or f"column{index}"
        for number in itertools.count(2):
            if name not in taken:
                break
            name = f"{base} ({number})"
        taken[name] = None
    return list(taken)


def _is_title(record: list[str], width: int, following: list[list[str]]) -> bool:
    filled = sum(bool(cell.strip()) for cell in record)
    if len(record) != width:
        # A header that lacks only the name of an index column is an error, not a title.
        return filled <= max(1, width // 2) or record[0].startswith("#")
    usual = max((sum(bool(cell.strip()) for cell in row) for row in following), default=0)
    # With two columns this could be a row that lacks a cell, unless a header comes next.
    plausible = usual > 2 or (usual == 2 and not any(map(is_number, following[0])))
    return filled == 1 and plausible and not is_number(record[0].strip()) and bool(record[0])


def _body(path: Any, found: Iterator[tuple[int, list[str]]], width: int, notes: list) -> Iterator:
    """The records from the header on, all of one width."""
    head = list(itertools.islice(found, 30))
    while len(head) > 1 and _is_title(head[0][1], width, [record for _, record in head[1:]]):
        notes.append(f"line {head.pop(0)[0]} is a title, and was skipped")
    for index, (line, record) in enumerate(itertools.chain(head, found)):
        if len(record) != width:
            if "".join(record[width:]).strip() or (
                len(record) < width and (index or any(r[-1].strip() for _, r in head[1:]))
            ):
                raise ValueError(
                    f"{path}: line {line} has {len(record)} cells where most have {width}: "
                    "mend or remove that line"
                )
            record = (record + [""] * width)[:width]
        yield record


def _like_the_first(columns: list[Column]) -> Any:
    return np.logical_and.reduce([column.codes == 0 for column in columns])


def _has_header(columns: list[Column], wanted: Sequence[str]) -> bool:
    top = [column.values[0] for column in columns]
    if any(
        name in top and name not in ("first", "last") and not is_number(name) for name in wanted
    ):
        return True
    if len(columns[0].codes) == 1:
        return False
    strangers, copies = [], _like_the_first(columns).sum()
    for column, cell in zip(columns, top, strict=True):
        below = [value for value in column.values[1:200] if not is_missing(value)]
        alone = column.counts()[0] == copies
        if below and sum(is_number(v) or is_date(v) for v in below) >= 0.9 * len(below):
            if alone and not (is_missing(cell) or is_number(cell) or is_date(cell)):
                return True
        elif len(column.values) <= len(column.codes) / 2:
            strangers.append(alone)
    numbers = [to_number(cell, ".") for cell in top if is_number(cell)]
    if len(set(top)) < len(top) or not all(number.is_integer() for number in numbers):
        return False
    counting = len(numbers) >= 3 and numbers[0] in (0, 1) and (np.diff(numbers) == 1).all()
    return bool(counting or (2 * sum(strangers) > len(strangers) if strangers else not numbers))


def _read_file(path: Any, header: bool | None, encoding: Any, wanted: Sequence[str]) -> Sheet:
    text = _text.read_text(path, encoding)
    first_line = text.lstrip()[:1000].splitlines()[:1]
    one_column = len(wanted) == 1 and [line.strip('" ') for line in first_line] == list(wanted)
    delimiter, width, found = _text.records(text, one_column)
    if '"' not in text:  # then lines are rows, and a table too large is refused unread
        _check_size(text.count("\n") - text.count("\n\n") - text.count("\n\r\n") - 30, width)
    notes = [f"cells are separated by {_text.DELIMITERS.get(delimiter)}"] * (
        delimiter != "," and width > 1
    )
    body, chunks, n_rows = _body(path, found, width, notes), [], 0
    while rows := list(itertools.islice(body, _CHUNK_CELLS // width + 1)):
        _check_size(n_rows := n_rows + len(rows), width)
        codes, distinct = pd.factorize(np.array(rows, object).ravel())
        chunks.append(distinct[codes].reshape(-1, width))  # equal cells now share one string
    if not chunks:
        raise ValueError(f"{path} is empty: give a table with a row for each example")
    cells = np.concatenate(chunks)
    columns = [Column.of("", cells[:, j]) for j in range(width)]
    columns = [column.merged(column.values) for column in columns]
    for end in (-1, 0):  # a delimiter at either end of every line makes no column
        while len(columns) > 1 and columns[end].values == [""] and n_rows > 5:
            columns.pop(end)

    if header is None:
        header = _has_header(columns, wanted)
        notes.append(
            "the first row is a header (overrule with --no-header)"
            if header
            else "the first row is data, not a header (overrule with --header)"
        )
    names = [column.values[0] if header else "" for column in columns]
    if header:
        repeats = _like_the_first(columns)
        if repeats.sum() > 1:
            notes.append(
                f"the header is repeated in {repeats.sum() - 1:,} rows, which were skipped"
            )
        columns = [column.rows(~repeats) for column in columns]
    for column, name in zip(columns, _distinct(names), strict=True):
        column.name = name
    return Sheet(columns, header, notes, delimiter)


def _read_memory(data: Any) -> Sheet:
    named = isinstance(data, pd.DataFrame)
    if not named:
        if hasattr(data, "toarray"):
            _check_size(*data.shape)
            data = data.toarray()
        named = isinstance(data, dict) or hasattr(data, "columns")
        if hasattr(data, "columns"):
            data = {name: np.asarray(data[name]) for name in data.columns}
        elif (
            not named and np.ndim(np.asarray(data, object) if isinstance(data, list) else data) != 2
        ):
            raise TypeError("the table must be a path, a data frame or an array with two axes")
        data = pd.DataFrame(data)
    _check_size(*data.shape)
    names = _distinct([str(name).strip() if named else "" for name in data.columns])
    return Sheet([Column.of(name, data.iloc[:, j]) for j, name in enumerate(names)], named)


def read(
    data: Any,
    wanted: Sequence[Any] = (),
    header: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Sheet:
    """Read a table. A first row that holds one of the `wanted` names is a header."""
    if isinstance(data, (str, os.PathLike)):
        header = None if header is None else checks.flag("header", header)
        sheet = _read_file(data, header, encoding, [w for w in wanted if isinstance(w, str)])
    else:
        sheet = _read_memory(data)
    if not sheet.columns or not len(sheet):
        raise ValueError("the table has no rows of data: give at least one")
    sheet.decimal = None if decimal is None else checks.choice("decimal mark", decimal, ".,")
    return sheet
