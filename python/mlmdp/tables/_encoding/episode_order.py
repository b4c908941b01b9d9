"""Puts the rows of a table into episodes, and each episode's rows in order of time."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlmdp._support.notes import WARNING
from mlmdp._support.table_recipe import category_name
from mlmdp.tables._encoding.column_types import words
from mlmdp.tables._io.cells import Column
from mlmdp.tables._io.number_formats import is_number
from mlmdp.tables._io.table import RawTable
from mlmdp.tables._io.times import dates_as_seconds, is_date

_MOSTLY = 0.9

Array = NDArray[np.float64]
Index = NDArray[np.intp]


def times_of(table: RawTable, column: Column, notes: list[str]) -> tuple[Array, bool]:
    """Each row's time or NaN, and whether the times are plain whole numbers."""
    if column.mostly(is_date) and not column.holds_durations():
        return dates_as_seconds(column.name, column.values, notes)[column.codes], False
    numbers = column.numbers(table.decimal_marks([column], notes)[column.name])[0][column.codes]
    return numbers, not column.holds_durations() and not (numbers % 1 > 0).any()


def number_episodes(column: Column) -> tuple[Index, list[str]]:
    """Each row's episode, and the episodes' names, in an order that ignores that of the rows."""
    codes, cells = pd.factorize(np.fromiter(column.values, object), use_na_sentinel=False)
    column = Column(column.name, cells.tolist(), codes[column.codes])
    # An episode may well be called NA or None, so only an empty cell is missing.
    if (blank := (pd.isna(cells) | (cells == ""))[column.codes]).any():
        raise ValueError(
            f"column {column.name} is blank in row {blank.argmax() + 1:,}: give every row's episode"
        )
    merged = column.merged(map(category_name, column.values))
    names = list(merged.values)
    order = sorted(range(len(names)), key=lambda i: (len(names[i]), names[i]))
    return np.argsort(order)[merged.codes], [names[i] for i in order]


class EpisodeOrder:
    """The order of a table's rows.

    Attributes
    ----------
    rows : array of int
        The table's rows, episode after episode.
    lengths : array of int
    step_column : Column or None
        The one that was given, or else one that counts the steps of every episode.
    first_step : float or None
        The number with which that column begins every episode, if it counts steps.
    """

    def __init__(
        self, table: RawTable, episode: Column, step: Column | None, notes: list[str]
    ) -> None:
        self._episode_column, self.step_column = episode, step
        self.first_step: float | None = None
        self._episodes, self._names = number_episodes(episode)
        self.lengths = np.bincount(self._episodes)
        self.starts = np.cumsum(self.lengths) - self.lengths
        self.rows = np.argsort(self._episodes, kind="stable")
        self._is_later = np.ones(len(self.rows), bool)
        self._is_later[self.starts] = False
        if step is not None:
            self._sort_by(step, *times_of(table, step, notes), notes)

    def name(self, row: Any) -> str:
        """The episode of one of the table's rows, as the user knows it."""
        return (
            f"episode {self._names[self._episodes[row]]:.60} (column {self._episode_column.name})"
        )

    def steps(self) -> NDArray[np.int64]:
        """The step of each of the table's rows, from 0."""
        steps = np.empty(len(self.rows), np.int64)
        steps[self.rows] = np.arange(len(self.rows)) - np.repeat(self.starts, self.lengths)
        return steps

    def _cell(self, row: Any) -> str:
        assert self.step_column is not None
        return (
            f"{self.step_column.name} {self.step_column.values[self.step_column.codes[row]]!s:.40}"
        )

    def _sort_by(self, column: Column, times: Array, are_whole: bool, notes: list[str]) -> None:
        if (bad := np.isnan(times)).any():
            row = bad.argmax()
            raise ValueError(
                f"column {column.name} holds {column.values[column.codes[row]]!r:.60} in row "
                f"{row + 1:,}, of {self.name(row)}: give a number or a date in every row"
            )
        self.rows = rows = np.lexsort((times, self._episodes))
        gaps = np.where(self._is_later, np.diff(times[rows], prepend=np.nan), np.nan)
        if (repeated := gaps == 0).any():
            row = rows[repeated.argmax()]
            raise ValueError(
                f"{self.name(row)} has {self._cell(row)} more than once: remove the repeated rows, "
                "or name columns that tell the episodes and the steps apart"
            )
        is_counter = np.count_nonzero(gaps == 1) >= _MOSTLY * self._is_later.sum()
        is_named = bool(words(column.name) & {"step", "timestep"})
        if not (are_whole and (is_counter or (is_named and (gaps == 1).any()))):
            return
        remedy = (
            "give every step. If the steps are not evenly spaced in time, sort the rows and leave "
            "the step out, or write it as a date"
        )
        if (skipped := gaps > 1).any():
            before, after = rows[skipped.argmax() - 1], rows[skipped.argmax()]
            raise ValueError(
                f"{self.name(after)} has a gap between {self._cell(before)} and "
                f"{self._cell(after)}: {remedy}"
            )
        firsts = times[rows[self.starts]]
        if (late := firsts > firsts.min()).mean() > 1 - _MOSTLY and not is_named:
            # A calendar has later numbers than any episode has steps, unless one spans all of it.
            notes.append(
                f"{WARNING * bool(np.ptp(times) < self.lengths.max())}{late.sum():,} episodes "
                f"begin after {column.name} {firsts.min():g}, so it was taken for a calendar, and "
                "each episode's first row for its first step. If it counts steps, leave out the "
                "episodes whose beginning is missing"
            )
            return
        if late.any():
            row = rows[self.starts[late.argmax()]]
            raise ValueError(
                f"{self.name(row)} begins with {self._cell(row)}, and others with "
                f"{firsts.min():g}: give each episode from its first step"
            )
        self.first_step = float(firsts[0])

    def find_step_column(self, table: RawTable, candidates: list[Column], notes: list[str]) -> None:
        """Without a step column, take one that counts each episode's steps, or is named step."""
        expected = self.steps()
        for column in candidates if self._is_later.any() else ():
            is_named = column.name.casefold() in ("step", "timestep", "time_step")
            if len(column.values) > (math.inf if is_named else self.lengths.max()):
                continue
            if not column.mostly(is_number):
                continue
            times, are_whole = times_of(table, column, [])
            order = np.lexsort((times, self._episodes))
            counts = np.array_equal(times[order] - times[order[0]], expected[self.rows])
            if is_named or (counts and times[order[0]] in (0, 1)):
                self.step_column = column
                self._sort_by(column, times, are_whole, notes)
                notes.append(f"{column.name} counts the steps, and gave the order of the rows")
                return
