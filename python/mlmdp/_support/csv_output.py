"""Writes CSV that is safe to open in a spreadsheet: no text from the user can run as a formula."""

from __future__ import annotations

import csv
import io
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Any

from mlmdp._support.files import FilePath, write_text


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, Decimal):
        return f"{value:f}"
    if not isinstance(value, str) or re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", value):
        return value
    risky = value[:1] in ("\t", "\r") or value.lstrip()[:1] in ("=", "+", "-", "@")
    return "'" + value if risky else value


def csv_lines(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> Iterator[str]:
    """The text of each row. A row is taken from `rows` only when its text is asked for."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    # Where a semicolon or tab separates cells, unquoted text could start a cell midway.
    quoting = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    for row in itertools.chain([header], rows):
        cells = [_cell(value) for value in row]
        splits = any(isinstance(cell, str) and re.search("[;\t\r]", cell) for cell in cells)
        (quoting if splits else writer).writerow(cells)
        yield text.getvalue()
        text.seek(0)
        text.truncate()


def write_csv(path: FilePath, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    write_text(path, csv_lines(header, rows))
