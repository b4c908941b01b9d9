"""Converts a log's cells back into the Python values that a `Bandit` was given.

Writing a log to a file loses types: the text "1" and the number 1 look alike, as do an Enum member
and its name. So each cell is interpreted by what the bandit has seen under that column's name.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp._support.table_recipe import split_names
from mlmdp.tables._io import times
from mlmdp.tables._io.cells import Column, category_name
from mlmdp.tables._io.missing_values import is_missing
from mlmdp.tables._io.number_formats import to_number

_ENUM_MEMBER = re.compile(r"[^\W\d]\w*\.([^\W\d]\w*)")  # as str() writes one
_SAMPLE_ROWS = 2000


class KnownInput:
    """What a bandit has seen under one key: the `texts`, and whether any value was `numeric`."""

    def __init__(self, texts: Sequence[str], numeric: bool) -> None:
        self._exact, self._numeric = set(texts), numeric
        self._by_category = {category_name(text): text for text in texts}
        self._by_casefold = {text.casefold(): text for text in texts}
        self._day_first = False

    def infer_date_order(self, column: Column, notes: list[str]) -> None:
        """Decide from the whole column whether its dates begin with the day or the month."""
        if self._numeric and any(map(times.is_date, column.first_values())):
            self._day_first = times.day_comes_first(column.name, column.values, notes)

    def _known_text(self, cell: Any) -> str | None:
        """The text that the bandit knows and that this cell spells, if there is one."""
        if cell in self._exact:
            return str(cell)
        if category_name(cell) in self._by_category:
            return self._by_category[category_name(cell)]
        if member := _ENUM_MEMBER.fullmatch(str(cell)):
            return (
                member[1]
                if member[1] in self._exact
                else self._by_casefold.get(member[1].casefold())
            )
        return None

    def value(self, cell: Any, decimal: str) -> Any:
        """The cell as a known text, a number or time, a list of tags, new text, or None."""
        if isinstance(cell, tuple):
            return [self._known_text(part) or part for part in cell]
        if (text := self._known_text(cell)) is not None:
            return text
        if is_missing(cell):
            return None
        if self._numeric and (quantity := _quantity(cell, decimal, self._day_first)) is not None:
            return quantity
        tags = split_names(cell) if isinstance(cell, str) else []
        return tags if cell == "[]" or any(tag in self._by_category for tag in tags) else str(cell)

    def typical_new_value(self, column: Column, decimal: str) -> str | None:
        """An example, if most of the column's values are new to the bandit; otherwise None.

        Values that seldom recur are taken for ids, which are expected to be new.
        """
        sample = column.take(np.arange(0, len(column.codes), -(-len(column.codes) // _SAMPLE_ROWS)))
        values, counts = [self.value(cell, decimal) for cell in sample.values], sample.counts()
        given = np.array([value is not None for value in values])
        new = np.array([isinstance(value, str) and value not in self._exact for value in values])
        ids = bool(self._exact) and 4 * new.sum() > counts[new].sum()
        if ids or 2 * counts[new].sum() <= counts[given].sum():
            return None
        return str(values[np.argmax(counts * new)])


def _quantity(cell: Any, decimal: str, day_first: bool) -> Any:
    """The cell as a number, as a duration's seconds or as a date, or else None."""
    if math.isnan(number := to_number(cell, decimal)):
        number = times.to_seconds(cell)
    return times.to_time(cell, day_first) if math.isnan(number) else number


def rows_as_dicts(
    columns: dict[str, Column],
    decimals: dict[str, str],
    inputs: dict[str, KnownInput],
    rows: NDArray[np.intp],
) -> Iterator[dict[str, Any]]:
    """Each of these rows as the dictionary that the bandit would have been given."""
    cells = []
    for name, column in columns.items():
        part = column.take(rows)
        values = [inputs[name].value(cell, decimals[column.name]) for cell in part.values]
        cells.append([values[code] for code in part.codes.tolist()])
    return (dict(zip(columns, row, strict=False)) for *row, _ in zip(*cells, rows, strict=True))
