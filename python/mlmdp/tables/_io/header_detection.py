"""Finds the table in the records of a text file or a worksheet.

It skips titles above the table, decides whether the first row is a header, and removes repeats of
the header.
"""

from __future__ import annotations

import array
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp.tables._io import limits
from mlmdp.tables._io.cells import Column
from mlmdp.tables._io.column_builder import Batch, batch_rows, build_columns, distinct_names
from mlmdp.tables._io.delimited import HEAD_ROWS, Records, text_batches
from mlmdp.tables._io.missing_values import is_missing
from mlmdp.tables._io.number_formats import is_number, to_number
from mlmdp.tables._io.packed import PackedCells
from mlmdp.tables._io.regular_lines import Rows
from mlmdp.tables._io.times import is_date

_HEADER_ROWS = 3


def _is_title(record: list[str], width: int, following: list[list[str]]) -> bool:
    filled = sum(bool(cell.strip()) for cell in record)
    if len(record) != width:
        # A header that lacks only the name of an index column is an error, not a title.
        return filled <= max(1, width // 2) or record[0].lstrip().startswith("#")
    usual = max((sum(bool(cell.strip()) for cell in row) for row in following), default=0)
    # With two columns this could be a row that lacks a cell, unless a header comes next.
    plausible = usual > 2 or (usual == 2 and not any(map(is_number, following[0])))
    return (
        filled == 1 and plausible and not is_number(record[0].strip()) and bool(record[0].strip())
    )


def _count_titles(head: list[list[Any]], width: int | None) -> int:
    """How many of the first records are titles. A worksheet has no `width`, and may be indented."""
    texts = [list(map(str, record)) for record in head]
    if width is None:
        width = max(map(len, texts), default=1)
        texts = [
            sorted(row, key=lambda cell: not cell) + [""] * (width - len(row)) for row in texts
        ]
    count = 0
    while count + 1 < len(texts) and _is_title(texts[count], width, texts[count + 1 :]):
        count += 1
    return count


def _is_a_name(key: str) -> bool:
    """Whether a wanted column is given by its name, rather than by its position."""
    return key not in ("first", "last") and not is_number(key)


def header_index(head: Sequence[Sequence[Any]], wanted: Sequence[str]) -> int | None:
    """The index of the first of these rows that holds all the wanted names, or None."""
    names = {n.casefold() for n in wanted if _is_a_name(n)}
    rows = ({str(cell).strip().casefold() for cell in row} for row in head)
    return next((i for i, row in enumerate(rows) if names and names <= row), None)


def _count_headings(head: list[list[Any]], wanted: Sequence[str]) -> int:
    """How many rows above the header are group headings, which have blank or repeated cells."""
    count, width = header_index(head[:_HEADER_ROWS], wanted) or 0, max(map(len, head))
    distinct = (len({str(cell).strip() for cell in row} - {""}) for row in head[:count])
    return count if all(n < width - 1 for n in distinct) else 0


def _checked_widths(
    name: str, head: list[tuple[int, list[str]]], rest: Records, width: int
) -> Records:
    for index, (line, record) in enumerate(itertools.chain(head, rest)):
        if len(record) != width and not isinstance(record, Rows):
            if "".join(record[width:]).strip() or (
                len(record) < width and (index or any(r[-1].strip() for _, r in head[1:]))
            ):
                raise ValueError(
                    f"{name}: line {line} has {len(record)} cells where most have {width}: "
                    "correct or remove that line"
                )
            record = (record + [""] * width)[:width]
        yield line, record


def _sheet_batches(body: Records, width: int) -> Iterator[Batch]:
    while rows := [record for _, record in itertools.islice(body, batch_rows(width))]:
        yield len(rows), enumerate(itertools.zip_longest(*rows, fillvalue=""))


def _equals_first_cell(column: Column, rows: NDArray[np.intp]) -> NDArray[np.bool_]:
    if not isinstance(column.values, PackedCells):
        return column.codes[rows] == 0
    first = column.values[0]
    return np.fromiter((cell == first for cell in column.values.take(column.codes[rows])), bool)


def _count_first_cell(column: Column) -> int:
    return int(_equals_first_cell(column, np.arange(len(column.codes))).sum())


def _copies_of_first_row(columns: list[Column]) -> NDArray[np.intp]:
    rows = np.arange(len(columns[0].codes))
    for column in sorted(columns, key=lambda column: len(column.values)):
        rows = rows[_equals_first_cell(column, rows)]
    return rows


def _has_header(columns: list[Column], wanted: Sequence[str]) -> bool:
    """Whether the first row is a header.

    It is one if it holds a wanted name, or has a word above a column of numbers or dates. Failing
    that, it is one if it numbers the columns, or if its cells do not recur in the categorical
    columns below it.
    """
    top = [column.values[0] for column in columns]
    if any(name in top and _is_a_name(name) for name in wanted):
        return True
    if len(columns[0].codes) == 1:
        return False
    unique_first, copies = [], len(_copies_of_first_row(columns))
    for column, cell in zip(columns, top, strict=True):
        below = [value for value in column.values[1:200] if not is_missing(value)]
        if below and sum(is_number(v) or is_date(v) for v in below) >= 0.9 * len(below):
            word = not (is_missing(cell) or is_number(cell) or is_date(cell))
            if word and _count_first_cell(column) == copies:
                return True
        elif column.n_distinct() <= len(column.codes) / 2:
            unique_first.append(_count_first_cell(column) == copies)
    numbers = [to_number(cell, ".") for cell in top if is_number(cell)]
    if len(set(top)) < len(top) or not all(number.is_integer() for number in numbers):
        return False
    numbered = len(numbers) >= 3 and numbers[0] in (0, 1) and (np.diff(numbers) == 1).all()
    return bool(
        numbered or (2 * sum(unique_first) > len(unique_first) if unique_first else not numbers)
    )


def _rearrange(columns: list[Column], skipped: NDArray[np.intp], gaps: NDArray[Any]) -> None:
    """Remove the `skipped` rows, and insert an empty row before each row index in `gaps`."""
    n_rows = len(columns[0].codes)
    order: Any = slice(len(skipped), None)
    if len(gaps) or len(skipped) > 1:
        order = np.insert(np.arange(n_rows), gaps, n_rows)
        order = order[~np.isin(order, skipped)]
    if len(gaps) or len(skipped):
        for j, column in enumerate(columns):
            columns[j] = (column.with_blank_row() if len(gaps) else column).take(order)


def _count_above_table(
    head: list[tuple[int, list[Any]]], width: int | None, wanted: Sequence[str], header: bool | None
) -> int:
    titles = _count_titles(top := [record for _, record in head], width)
    return titles + (0 if header is False else _count_headings(top[titles:], wanted))


def check_size(
    records: Records, width: int, wanted: Sequence[str], header: bool | None, keep_empty: bool
) -> None:
    """Count the rows that `find_table` would keep, and raise `TooLarge` if they are too many."""
    head: list[tuple[int, list[Any]]] = []
    count = 0
    for item in records:
        count += keep_empty or bool(item[1])
        if len(head) == HEAD_ROWS:
            limits.check_shape(count, width)
        elif item[1]:
            head.append(item)
            if len(head) == HEAD_ROWS:
                count -= _count_above_table(head, width, wanted, header)


def find_table(
    name: str,
    records: Records,
    width: int | None,
    wanted: Sequence[str],
    header: bool | None,
    keep_empty: bool,
    notes: list[str],
) -> tuple[list[Column], bool]:
    """The columns, and whether a header names them. With a `width`, every record must have it."""
    empty = array.array("q")  # for each empty row, how many others come before it

    def filled() -> Records:
        count = 0
        for item in records:
            if item[1]:
                count += len(item[1]) if isinstance(item[1], Rows) else 1
                yield item
            elif keep_empty:
                empty.append(count)
                limits.check_shape(count + len(empty), width or 1)

    rest = filled()
    head = list(itertools.islice(rest, HEAD_ROWS))
    if not head:
        raise ValueError(f"{name} is empty: give a table with a row for each example")
    titles = _count_above_table(head, width, wanted, header)
    unit = "line" if width else "row"
    notes += [f"{unit} {line} is a title, and was skipped" for line, _ in head[:titles]]
    head = head[titles:]
    body = _checked_widths(name, head, rest, width) if width else itertools.chain(head, rest)
    widest = width or max(len(record) for _, record in head)
    batches = text_batches(body, width) if width else _sheet_batches(body, widest)
    columns = list(build_columns(batches, widest, "").values())
    # A delimiter at either end of every line makes no column, nor does a worksheet's margin.
    if not width or len(columns[0].codes) > 5:
        for end in (-1, 0):
            while len(columns) > 1 and columns[end].values == [""]:
                columns.pop(end)

    if header is None:
        header = _has_header(columns, wanted)
        notes.append(
            "the first row is a header (overrule with --no-header)"
            if header
            else "the first row is data, not a header (overrule with --header)"
        )
    names = [str(column.values[0]) if header else "" for column in columns]
    headers = _copies_of_first_row(columns) if header else np.empty(0, np.intp)
    if len(headers) > 1:
        notes.append(f"the header is repeated in {len(headers) - 1:,} rows, which were skipped")
    gaps = np.array(empty, np.intp) - titles
    _rearrange(columns, headers, gaps[gaps >= bool(header or titles)])
    for column, distinct in zip(columns, distinct_names(names), strict=True):
        column.name = distinct
    return columns, header
