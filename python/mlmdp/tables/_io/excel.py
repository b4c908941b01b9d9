"""Reads one sheet of an Excel workbook as records, in which `header_detection` finds the table.

`xlsx` and `xls` read the cells of the two formats.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import IO, Any

from mlmdp._support import checks
from mlmdp._support.notes import WARNING
from mlmdp.tables._io import limits, sheet_cells
from mlmdp.tables._io.cells import Column
from mlmdp.tables._io.delimited import HEAD_ROWS, Records
from mlmdp.tables._io.header_detection import header_index
from mlmdp.tables._io.sheet_cells import UNCALCULATED, WHAT, Merged, Row, Workbook
from mlmdp.tables._io.source import Source, reporting_damage
from mlmdp.tables._io.xls import Xls
from mlmdp.tables._io.xlsx import Xlsx

KINDS = "xlsx", "xls"
_RECALCULATE = "open and save the workbook in Excel, or in LibreOffice after Ctrl+Shift+F9"


def _placeholders(book: Workbook, title: str, notes: list[str]) -> dict[int, list[int]]:
    """By row, the columns of the formulas whose stored values only hold their place.

    Libraries that write formulas store 0 or nothing with each, unless they are given its value.
    """
    formulas = list(book.unverified_formulas(title))
    given = {j: (i, j) for i, j, value in reversed(formulas) if value}
    if given:
        notes.append(
            f"{WARNING}formulas such as that in cell {sheet_cells.cell_name(*min(given.values()))} "
            f"were not calculated when the workbook was saved: if their values may be stale, "
            + _RECALCULATE
        )
    found: dict[int, list[int]] = {}
    for i, j, _ in formulas:
        if j not in given:
            found.setdefault(i, []).append(j)
    return found


def _filled_down(rows: Iterator[Row], merged: Merged) -> Iterator[Row]:
    """Copy a merged cell, which is stored in its first row, to every row that it spans."""
    spanning: dict[int, tuple[int, Any]] = {}
    for i, cells in rows:
        if merged:
            spanning = {j: span for j, span in spanning.items() if span[0] >= i}
            cells |= {j: cell for j, (_, cell) in spanning.items()}
            spanning |= {j: (merged[i, j], cell) for j, cell in cells.items() if (i, j) in merged}
        yield i, cells


def _filled_rows(book: Workbook, title: str, placeholders: dict[int, list[int]]) -> Iterator[Row]:
    for i, cells in book.rows(title):
        filled = {j: x for j, cell in cells.items() if (x := sheet_cells.plain_cell(cell)) != ""}
        filled |= {j: sheet_cells.uncalculated(i, j) for j in placeholders.get(i, ())}
        if filled:
            yield i, filled


def _records(name: str, book: Workbook, title: str, notes: list[str]) -> Records:
    """The sheet's records. Empty rows after the last filled one are not part of the table."""
    last = None
    with reporting_damage(name, WHAT):
        rows = _filled_rows(book, title, _placeholders(book, title, notes))
        for i, cells in _filled_down(rows, book.merged(title)):
            limits.check_shape(1, width := max(cells) + 1)
            if last is not None:
                yield from ((empty + 1, []) for empty in range(last + 1, i))
            yield i + 1, [cells.get(j, "") for j in range(width)]
            last = i


def check_calculated(column: Column) -> None:
    cells = itertools.chain([column.name], column.values)
    if cell := next((x for x in cells if type(x) is str and x.startswith(UNCALCULATED)), None):
        raise ValueError(
            f"the formula in cell {cell.removeprefix(UNCALCULATED)}, of column {column.name}, was "
            f"never calculated: {_RECALCULATE}, or leave the column out"
        )


def _lacks_header(book: Workbook, title: str, wanted: Sequence[str]) -> bool:
    head = itertools.islice(_filled_rows(book, title, {}), HEAD_ROWS)
    return header_index([list(cells.values()) for _, cells in head], wanted) is None


def _open_book(source: Source, file: IO[bytes]) -> Workbook:
    with reporting_damage(source.name, WHAT):
        return Xlsx(source.name, file) if source.kind == "xlsx" else Xls(file)


def visible_sheets(data: Any) -> list[str]:
    """The titles of a workbook's visible sheets; an empty list for any other data."""
    if not (isinstance(data, Source) and data.kind in KINDS):
        return []
    with data.open() as file:
        return [title for title, visible in _open_book(data, file).visible.items() if visible]


def records(source: Source, sheet: Any, wanted: Sequence[str], notes: list[str]) -> Records:
    """The records of the named sheet.

    By default that is the first visible sheet with the `wanted` names, or else the first visible
    one that is not empty.
    """
    with source.open() as file:
        book = _open_book(source, file)
        if sheet is None:
            titles = [title for title, visible in book.visible.items() if visible]
            with reporting_damage(source.name, WHAT):
                titles = (
                    titles
                    if len(titles) == 1
                    else sorted(titles, key=lambda title: _lacks_header(book, title, wanted))
                )
        else:
            alike = [title for title in book.visible if title.casefold() == str(sheet).casefold()]
            titles = alike or [checks.choice("sheet", sheet, book.visible)]
        for title in titles:
            found = _records(source.name, book, title, notes)
            if first := next(found, None):
                if sheet is None and (others := [t for t in book.visible if t != title]):
                    notes.append(
                        f"the sheet {title!r} was read, not {', '.join(map(repr, others))} "
                        "(choose with --sheet)"
                    )
                yield first
                yield from found
                return
        if len(book.visible) > 1:
            raise ValueError(
                f"{source}: {' and '.join(map(repr, titles))} is empty: choose among "
                f"{', '.join(map(repr, book.visible))} with --sheet"
            )
