"""Recognises dates, times of day and durations in text."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlmdp._support.notes import WARNING

DAY_SECONDS = 86_400
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d)"
    rf"|\d\d?[- ]{_MONTH}[- ,]+\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})([T ,].*)?"
    r"|\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?",
    re.IGNORECASE,
)
_DAY_AND_MONTH = re.compile(r"(\d\d?)([-/.])(\d\d?)[-/.]((?:\d{4}|\d\d)(?:[T ,].*)?)", re.ASCII)
_TIME_OF_DAY = re.compile(r"\d\d?:")
_SECONDS = r"\d{1,15}(?:[.,]\d+)?"
_DURATIONS = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        # As Python and pandas write one, where a minus sign belongs to the days alone.
        rf"()(-?\d{{1,9}}) days?(?:,? \+?(\d\d?):(\d\d):({_SECONDS}))?",
        rf"(-?)()(\d{{1,9}}):([0-5]\d)(?::({_SECONDS}))?",
        rf"(-?)P(?=-?\d|T\d)(?:(-?\d{{1,9}})D)?(?:T(?:(\d{{1,9}})H)?(?:(\d{{1,9}})M)?(?:({_SECONDS})S)?)?",
    )
]


def is_date(cell: Any) -> bool:
    """Whether the cell is a date, a time of day, or both."""
    return isinstance(cell, str) and bool(_DATE.fullmatch(cell))


def to_seconds(cell: Any) -> float:
    """The length of a duration such as "1 day, 6:00:00", "30:00:00" or "P1DT6H", or else NaN.

    As in a spreadsheet, "1:30" is hours and minutes.
    """
    for pattern in _DURATIONS if isinstance(cell, str) else ():
        if found := pattern.fullmatch(cell):
            sign, *parts = found.groups()
            days, hours, minutes, seconds = (float((x or "0").replace(",", ".")) for x in parts)
            return (-1 if sign else 1) * (
                DAY_SECONDS * days + 3600 * hours + 60 * minutes + seconds
            )
    return math.nan


def day_comes_first(name: str, cells: Iterable[Any], notes: list[str]) -> bool:
    """Whether a column's dates such as 03/04/2024 begin with the day. One cell may not tell."""
    proofs: dict[bool, str] = {}
    unclear = None
    for cell in cells:
        if isinstance(cell, str) and (found := _DAY_AND_MONTH.fullmatch(cell)):
            first, second = int(found[1]), int(found[3])
            if max(first, second) > 12 >= min(first, second):
                proofs.setdefault(first > 12, cell)
            elif first != second:
                unclear = unclear or found
    if len(proofs) == 2:
        raise ValueError(
            f"column {name} has both {proofs[True]!r}, which begins with the day, and "
            f"{proofs[False]!r}, which begins with the month: write its dates as 2024-04-13"
        )
    if proofs or not unclear:
        return True in proofs
    day_first = unclear[2] == "."  # where dates are written with points, the day comes first
    notes.append(
        f"{WARNING}in column {name}, {unclear[0]!r} was taken to begin with the "
        f"{'day' if day_first else 'month'}: if it does not, write the dates as 2024-04-13"
    )
    return day_first


def to_time(cell: Any, day_first: bool) -> pd.Timestamp | pd.Timedelta | None:
    """A date as a timestamp, or a time of day as the time since midnight. Otherwise None."""
    if not is_date(cell):
        return None
    if found := _DAY_AND_MONTH.fullmatch(cell):
        month, day = found.group(3, 1) if day_first else found.group(1, 3)
        cell = f"{month}/{day}/{found[4]}"
    if (moment := pd.to_datetime(cell, errors="coerce")) is pd.NaT:
        return None
    return moment - moment.normalize() if _TIME_OF_DAY.match(cell) else moment


def dates_as_seconds(name: str, values: Iterable[Any], notes: list[str]) -> NDArray[np.float64]:
    """For each value of a column of dates, the seconds since 1970, or NaN."""
    cells = [cell if is_date(cell) else None for cell in values]
    # pandas reads a whole column in this format far faster than cell by cell.
    iso = [cell if cell and cell[:4].isdigit() else None for cell in cells]
    moments = pd.to_datetime(
        pd.Series(iso, dtype=object), format="ISO8601", utc=True, errors="coerce"
    )
    seconds = (moments - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy(float, copy=True)
    others = [i for i in np.flatnonzero(np.isnan(seconds)).tolist() if cells[i]]
    day_first = day_comes_first(name, (cells[i] for i in others), notes)
    for i in others:
        if (moment := to_time(cells[i], day_first)) is not None:
            is_clock = isinstance(moment, pd.Timedelta)
            seconds[i] = moment.value / 1e9 if is_clock else moment.timestamp()  # type: ignore[union-attr]
    return np.asarray(seconds)
