"""Converts a column's cells to the values that a `Bandit` takes: numbers, categories and lists.

Writing a table to a file loses types: the text "1" and the number 1 look alike, as do an Enum
member and its name. So each cell is interpreted by what is known of its key: the categories, and
whether it takes numbers. A recipe says that for a learned policy, and a `Bandit` says it itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp._support.table_recipe import split_names
from mlmdp.tables._encoding.labels import enum_name
from mlmdp.tables._io import nested, times
from mlmdp.tables._io.cells import CategoryLookup, Column, category_name
from mlmdp.tables._io.missing_values import is_missing
from mlmdp_fast.bandit.parsing import identifier_of

_LARGEST = 1e99  # a bandit refuses larger numbers


class KeyReader:
    """Reads the columns of one key.

    Parameters
    ----------
    categories : list of str
        The known categories or tags. Any other text counts as missing.
    numeric : bool
        Whether the key takes numbers. Durations and dates are then seconds.
    lists : bool
        Whether a cell may list several tags or numbers.

    Attributes
    ----------
    typical_unknown : str or None
        An example, if most cells of the last column were unknown. Values that seldom recur are
        taken for ids, which are expected to be new.
    """

    def __init__(self, categories: Sequence[str], numeric: bool, lists: bool = True) -> None:
        self._categories = [name for name in categories if name]
        self._numeric, self._lists, self._exact = numeric, lists, set(self._categories)
        self._find = CategoryLookup(list(map(category_name, self._categories)))
        self._by_casefold = {name.casefold(): name for name in self._categories}
        self.typical_unknown: str | None = None

    def _category(self, cell: Any) -> str | None:
        """The known category that this cell spells, if there is one."""
        if not self._categories or cell is None or isinstance(cell, tuple):
            return None
        if isinstance(cell, str) and (cell in self._exact or identifier_of(cell) in self._exact):
            return cell  # a bandit knows a long text by its hash
        if (index := self._find(category_name(cell))) >= 0:
            return self._categories[index]
        if (name := enum_name(cell)) is None:
            return None
        return name if name in self._exact else self._by_casefold.get(name.casefold())

    def _list(self, cell: Any) -> tuple[Any, ...] | None:
        """The known tags or the numbers that the cell lists. None if it is no list."""
        if not nested.is_list(cell):
            names = split_names(cell) if self._categories and isinstance(cell, str) else ()
            return tuple(filter(None, map(self._category, names))) or None
        items = nested.to_list(cell)
        if self._categories:
            return tuple(filter(None, map(self._category, items)))
        if set(map(type, items)) == {float} and max(map(abs, items)) <= _LARGEST:
            return items
        return tuple(
            x if isinstance(x, (int, float)) and abs(x) <= _LARGEST else None for x in items
        )

    def _numbers(
        self, column: Column, decimal: str, notes: list[str]
    ) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """As `Column.numbers`, with dates as seconds."""
        if not self._numeric:
            return np.full(len(column.values), np.nan), ~column.missing()
        numbers, is_text = column.numbers(decimal)
        first = column.first_values()
        if is_text.any() and 2 * sum(map(times.is_date, first)) > len(first):
            dates = times.dates_as_seconds(column.name, column.values, notes)
            numbers = np.where(is_text, dates, numbers)
        return numbers.clip(-_LARGEST, _LARGEST), is_text & np.isnan(numbers)

    def read(self, column: Column, decimal: str, notes: list[str]) -> NDArray[Any]:
        """Each row's value: floats with NaN for a missing one, or else objects with None."""
        values, unknown = self._numbers(column, decimal, notes)
        if self._categories or (self._lists and unknown.any()):
            values = np.where(np.isnan(values), None, values)  # type: ignore[call-overload]
            for i, cell in enumerate(column.values):
                value: Any = self._category(cell)
                if value is None and unknown[i] and self._lists and not is_missing(cell):
                    value = self._list(cell)
                if value is not None:
                    values[i], unknown[i] = value, False
        self.typical_unknown = None
        if unknown.any():
            counts = column.counts()
            new, given = counts[unknown].sum(), counts[~column.missing()].sum()
            are_ids = bool(self._categories) and 4 * unknown.sum() > new
            if 2 * new > given and not are_ids:
                self.typical_unknown = str(column.values[int(np.argmax(counts * unknown))])
        return column.by_row(values)
