"""Parses numbers as people write them: with separators, unit signs and accountants' brackets."""

from __future__ import annotations

import math
import re
import unicodedata
from decimal import Decimal
from typing import Any

MAX_EXACT = 2**53  # from here on, a float cannot hold every whole number
_MAX_LENGTH = 1_000
_IN_NO_NUMBER = re.compile("[a-df-zA-DF-Z:_]")
_UNIT_SIGNS = re.compile(r"^\s*[$€£¥]\s*|(?<=^[-+])[$€£¥]\s*|\s*[$€£¥%]$|^'")
_ACCOUNTING_ZERO = re.compile(r"[$€£¥]\s*-|-\s*[$€£¥]")
_ACCOUNTING_NEGATIVE = re.compile(r"([$€£¥]?)\s*\((.*)\)\s*([$€£¥%]?)|(.*[\d%])-")
_GROUPING = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f\u2009](?=\d{3}(?!\d))")
_NUMBER = {
    decimal: re.compile(
        rf"[-+]?(([1-9]\d{{0,2}}(\{group}\d{{2,3}})*\{group}\d{{3}}|\d+)(\{decimal}\d*)?|\{decimal}\d+)"
        r"([eE][-+]?\d+)?",
        re.ASCII,
    )
    for decimal, group in (".,", ",.")
}


def plain_number(cell: str, decimal: str) -> str | None:
    """The number in this text, as `float` and `Decimal` take it, or None if there is none."""
    if len(cell) > _MAX_LENGTH:
        return None
    if not _NUMBER[decimal].fullmatch(cell):
        if cell.lower() in ("true", "false"):
            return str(int(cell.lower() == "true"))
        if _IN_NO_NUMBER.search(cell):
            return None
        cell = unicodedata.normalize("NFKC", cell) if cell[-1:].isdecimal() else cell
        if _ACCOUNTING_ZERO.fullmatch(cell):
            return "0"
        if negative := _ACCOUNTING_NEGATIVE.fullmatch(cell):
            cell = "-" + "".join(part.strip() for part in negative.groups(""))
        cell = _GROUPING.sub("", _UNIT_SIGNS.sub("", cell.replace("\u2212", "-")))
        if not _NUMBER[decimal].fullmatch(cell):
            return None
    return cell.replace("," if decimal == "." else ".", "").replace(",", ".")


def to_number(cell: Any, decimal: str) -> float:
    """The cell's value with this decimal mark, or NaN. A percent sign is ignored."""
    if isinstance(cell, str):
        cell = plain_number(cell, decimal)
    return math.nan if cell is None or isinstance(cell, tuple) else float(cell)


def is_number(cell: Any) -> bool:
    return not (math.isnan(to_number(cell, ".")) and math.isnan(to_number(cell, ",")))


def is_percent(cell: Any) -> bool:
    """Whether a number is written as 10%, (10%), (10)% or 10%-."""
    return isinstance(cell, str) and cell.rstrip(" )-").endswith("%")


def is_long_id(cell: Any) -> bool:
    """Whether the cell is a whole number written with more digits than a float can hold."""
    if isinstance(cell, str):
        return cell.removeprefix("-").isdecimal() and abs(float(cell)) >= MAX_EXACT
    return isinstance(cell, int) and abs(cell) >= MAX_EXACT


def exact_cell(number: Decimal | None) -> int | float | str | None:
    """A decimal as an integer or a float, or as text where a float would change its digits."""
    if number is None or not number.is_finite():
        return None
    is_long = MAX_EXACT <= abs(float(number)) < 1e100 and number == int(number)
    if number.as_tuple().exponent == 0 or (is_long and "E" not in str(number)):
        return int(number)
    return float(number) if Decimal(repr(float(number))) == number else str(number)
