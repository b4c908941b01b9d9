"""What the readers of both workbook formats share: their interface, and the cells they yield."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterator
from typing import Any, Protocol

from mlmdp.tables._io.number_formats import MAX_EXACT
from mlmdp.tables._io.packed import clean_cell

WHAT = "an Excel workbook"
ERROR = "#N/A"  # for every error value
UNCALCULATED = "#UNCALCULATED "  # and then the cell's name, for a formula without a value
_ELAPSED = re.compile(r"\[(h+|m+|s+)\]", re.IGNORECASE)

# Rows and columns count from 0.
Row = tuple[int, dict[int, Any]]  # a row's index, and its filled cells by column
Merged = dict[tuple[int, int], int]  # from a merged cell's row and column to its last row
Formula = tuple[int, int, Any]  # a formula's row and column, and the value stored with it


class Workbook(Protocol):
    visible: dict[str, bool]  # by each worksheet's title

    def rows(self, title: str) -> Iterator[Row]:
        """The rows in order. Empty ones may be left out."""

    def merged(self, title: str) -> Merged: ...

    def unverified_formulas(self, title: str) -> Iterator[Formula]:
        """The sheet's formulas, if there is no sign that a spreadsheet program calculated them."""


def uncalculated(row: int, column: int) -> str:
    return UNCALCULATED + cell_name(row, column)


def cell_name(row: int, column: int) -> str:
    """Its name in a spreadsheet, such as AB12."""
    letters = ""
    while column >= 0:
        letters, column = chr(ord("A") + column % 26) + letters, column // 26 - 1
    return f"{letters}{row + 1}"


def is_duration_format(code: str) -> bool:
    """Whether a number format shows elapsed time, as [h]:mm does."""
    return bool(_ELAPSED.search(code))


def duration(days: float) -> datetime.timedelta:
    return datetime.timedelta(milliseconds=round(days * 86_400_000))


def plain_cell(cell: Any) -> Any:
    """The cell as another format would hold it. A blank one is the empty string."""
    if isinstance(cell, str):
        return "" if cell.isspace() else cell.replace("\r\n", "\n").replace("\r", "\n")
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < MAX_EXACT:
        return int(cell)  # a workbook has one type of number
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()  # and one type for dates with and without a time
    if isinstance(cell, (datetime.date, datetime.time, datetime.timedelta)):
        return clean_cell(cell)
    return "" if cell is None else cell
