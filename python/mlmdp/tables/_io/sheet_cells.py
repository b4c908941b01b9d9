"""What the readers of both workbook formats share: their interface, and the cells they yield."""

from __future__ import annotations

import datetime
import functools
import math
import re
from collections.abc import Iterator
from typing import Any, Protocol

from mlmdp.tables._io.number_formats import MAX_EXACT
from mlmdp.tables._io.packed import clean_cell

WHAT = "an Excel workbook"
ERROR = "#N/A"  # for every error value
UNCALCULATED = "#UNCALCULATED "  # and then the cell's name, for a formula without a value
_ELAPSED = re.compile(r"\[(h+|m+|s+)\]")
_LITERAL = re.compile(r'"[^"]*"|\\.|\[(?![hms]+\])[^\]]*\]', re.IGNORECASE)  # and colours, locales
_LONGEST_DAYS = 1000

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


@functools.lru_cache(maxsize=256)
def _range_of_durations(code: str) -> tuple[float, float]:
    """The range of numbers, in days, that are durations under this number format."""
    code = _LITERAL.sub("", code).lower()
    if _ELAPSED.search(code) or re.fullmatch(r"m+:s+(\.0+)?(;@)?", code):
        return -math.inf, math.inf
    # A time of day is below 1, and a date of which only the time is shown is far above.
    return (1, _LONGEST_DAYS) if "h" in code and not re.search("[dy]", code) else (0, 0)


def is_duration(number: float, code: str) -> bool:
    """Whether a number with this format is elapsed time, as any is under [h]:mm or mm:ss."""
    low, high = _range_of_durations(code)
    return low <= number < high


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
