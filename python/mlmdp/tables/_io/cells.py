"""The `Column` class, which gives its cells as numbers or as categories.

Every reader produces `Column`s. Cells stay as they were written until `_encoding` asks for a
column's numbers or categories.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlmdp._support.table_recipe import category_name
from mlmdp.tables._io.missing_values import MISSING, is_missing
from mlmdp.tables._io.number_formats import is_long_id, is_percent, to_number
from mlmdp.tables._io.packed import (
    BLOCK_ROWS,
    NONE_MARK,
    SEPARATOR,
    Block,
    CellCollector,
    PackedCells,
    blocks_of,
    cells_of,
    identity_codes,
    may_hold,
)
from mlmdp.tables._io.times import to_seconds
from mlmdp_fast.inputs import text_cells

_MISSING_IN_BLOCK = text_cells.TextIndex()
_MISSING_IN_BLOCK.codes(SEPARATOR.join([*MISSING, NONE_MARK]))
_FIRST_VALUES = 200
_DATETIME = re.compile(r"(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d)(?:\.0+)?", re.ASCII)
_LONG_DECIMAL = re.compile(r"-?\d{1,7}\.\d{8,}", re.ASCII)


def text_spelling(name: str) -> str:
    """A category's name as a text file would spell it, so that a frame matches its own CSV file.

    A date loses its time of 00:00:00, and single precision's 0.20000000298023224 becomes 0.2.
    Formats spell durations in many ways, so those become seconds.
    """
    if not math.isnan(seconds := to_seconds(name)):
        return f"{seconds} seconds"
    if datetime := _DATETIME.fullmatch(name):
        return datetime[1] if datetime[2] == "00:00:00" else f"{datetime[1]} {datetime[2]}"
    if _LONG_DECIMAL.fullmatch(name) and float(single := np.float32(name)) == float(name):
        return str(single)
    return name


class CategoryLookup:
    """Finds a name's index among categories, or -1. Another format may spell it otherwise."""

    def __init__(self, categories: Sequence[str]) -> None:
        self._index = {name: i for i, name in enumerate(categories)}
        self._alike = {text_spelling(name): i for name, i in self._index.items()}

    def __call__(self, name: str) -> int:
        if name in self._index:
            return self._index[name]
        if is_long_id(name):  # a model that learned it from a float knows only its rounded value
            return self._index.get(str(float(name)), -1)
        return self._alike.get(text_spelling(name), -1)


def _missing_in(block: Block) -> Any:
    if isinstance(block, np.ndarray):
        return ~np.isfinite(block)
    if isinstance(block, str):
        return _MISSING_IN_BLOCK.codes(block.lower(), add=False) >= 0
    return list(map(is_missing, block))


def _any_float(cell: str, decimal: str) -> float:
    """As `to_number`, but it also takes what only `float` does, such as a very long numeral."""
    if not math.isnan(number := to_number(cell, decimal)):
        return number
    try:
        number = float(cell if decimal == "." else cell.replace(".", "x").replace(",", "."))
    except ValueError:
        return math.nan
    return number if math.isfinite(number) else math.nan


def _numbers_in(block: Block, decimal: str, packed: bool) -> Any:
    if isinstance(block, np.ndarray):
        return np.where(np.isfinite(block), block, np.nan)
    if not isinstance(block, str):
        return [to_number(cell, decimal) for cell in block]
    numbers, unclear = text_cells.plain_numbers(block, decimal)
    if unclear.any():
        # float() accepts underscores and non-ASCII digits that `to_number` may not.
        parse = _any_float if packed and block.isascii() and "_" not in block else to_number
        distinct = text_cells.TextIndex()
        codes = distinct.codes(text_cells.select(block, np.flatnonzero(unclear)))
        cells = distinct.text(np.arange(len(distinct))).split(SEPARATOR)
        found = [parse(cell, decimal) for cell in cells]
        numbers[unclear] = np.array(found)[codes]
    return numbers


def _hashes_in(block: Block) -> NDArray[np.int64]:
    cells = cells_of(block)
    hashes = np.fromiter(map(hash, cells), np.int64, len(cells))
    for i in np.flatnonzero(hashes == -2):  # Python gives -1 the hash of -2
        hashes[i] += cells[i] == -1
    return hashes


@dataclass
class Column:
    """A dictionary-encoded column: the cell of row i is `values[codes[i]]`.

    Attributes
    ----------
    values : sequence
        The distinct cells, in order of first appearance. If there are thousands they may be
        `PackedCells`, and then a value can occur more than once.
    codes : array of int
        Each row's index into `values`. With `PackedCells` it may be shared and read-only.
    categorical : bool
        Whether the source, such as a data frame, declares the column to be categorical.
    padded : tuple of str
        The cells, as written, that were merged with others when their spaces were stripped.
    places : int
        The decimal places, if the source declares the column to be of a decimal type.
    path : tuple
        If the column came from a column of mappings, that one's name and then the keys.
    """

    name: str
    values: Sequence[Any]
    codes: NDArray[np.intp]
    categorical: bool = False
    padded: tuple[str, ...] = ()
    places: int = 0
    path: Sequence[Any] = ()
    _parsed: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def from_cells(cls, name: str, cells: Any) -> Column:
        # From a list with a gap, pandas would make floats of the integers.
        series = pd.Series(cells, dtype=object if isinstance(cells, (list, tuple)) else None)
        collector = CellCollector()
        for start in range(0, len(series), BLOCK_ROWS):
            collector.add(series.iloc[start : start + BLOCK_ROWS].tolist())
        categorical = isinstance(series.dtype, pd.CategoricalDtype)
        return cls(name, *collector.finish(), categorical, collector.padded())

    def take(self, which: Any) -> Column:
        """The column of the rows that a mask, a slice or an array of indices selects."""
        values, picked = self.values, self.codes[which]
        mask = isinstance(which, np.ndarray) and which.dtype == bool
        if mask and len(picked) == len(self.codes):
            return replace(self)
        if not isinstance(values, PackedCells):
            if isinstance(which, slice) and which == slice(1, None) and picked.all():
                return replace(self, values=values[1:], codes=picked - 1)  # as for a header
            codes, used = pd.factorize(picked)
            return replace(self, values=[values[i] for i in used], codes=codes)
        if len(values) == len(self.codes) and (mask or isinstance(which, slice)):
            codes, values = identity_codes(len(picked)), values.take(which)  # a value for each row
        else:
            codes, used = pd.factorize(picked)
            values = values.take(used)
        column = replace(self, values=values, codes=codes)
        return column if len(values) > BLOCK_ROWS else column._regrouped(values, self.categorical)

    def _regrouped(self, keys: Iterable[Any], categorical: bool) -> Column:
        index: dict[Any, int] = {}
        codes = np.fromiter((index.setdefault(key, len(index)) for key in keys), np.intp)
        return replace(self, values=list(index), codes=codes[self.codes], categorical=categorical)

    def merged(self, keys: Iterable[str]) -> Column:
        """Replace each value by its key, and merge the values whose keys are equal."""
        return self._regrouped(keys, False)

    def with_blank_row(self) -> Column:
        values, code = self.values, len(self.values)
        if isinstance(values, PackedCells):
            values = values.with_cell("")
        elif "" in values:
            code = values.index("")
        else:
            values = [*values, ""]
        return replace(self, values=values, codes=np.append(self.codes, code))

    def cells(self, rows: NDArray[np.intp]) -> list[Any]:
        """The cell of each of these rows, for output. Decimals get back their final zeros."""
        if isinstance(self.values, PackedCells):
            cells = list(self.values.take(self.codes[rows]))
        else:
            cells = [self.values[code] for code in self.codes[rows].tolist()]
        if self.places <= 0:
            return cells
        return [None if x is None else Decimal(f"{Decimal(str(x)):.{self.places}f}") for x in cells]

    def first_values(self) -> list[Any]:
        """The first values that are not missing, from which the column's type is inferred."""
        return [cell for cell in self.values[:_FIRST_VALUES] if not is_missing(cell)]

    def mostly(self, test: Callable[[Any], bool]) -> bool:
        """Whether nine in ten of the first values pass the test."""
        first = self.first_values()
        allowed = len(first) // 10
        failures = list(itertools.islice(itertools.filterfalse(test, first), allowed + 1))
        return bool(first) and len(failures) <= allowed

    def categories(self, known: Container[str] = ()) -> Column:
        """The column of category names. A missing value, unless `known`, is the empty string."""
        return self.merged(
            "" if is_missing(cell) and cell not in known else category_name(cell)
            for cell in self.values
        )

    def in_percent(self) -> bool:
        """Whether its first cells are written with a percent sign."""
        return any(map(is_percent, self.values[:20]))

    def percent_signs(self) -> NDArray[np.bool_]:
        """For each value: whether it has a percent sign."""
        if not any(may_hold(block, "%") for block in blocks_of(self.values)):
            return np.zeros(len(self.values), bool)
        return np.fromiter(map(is_percent, self.values), bool)

    def holds_durations(self) -> bool:
        return self.mostly(lambda cell: not math.isnan(to_seconds(cell)))

    def by_row(self, by_value: NDArray[Any]) -> NDArray[Any]:
        """For each row, the entry of its value. The result may be the argument itself."""
        has_own_value = len(self.values) == len(self.codes)  # they are in order of appearance
        return by_value if has_own_value else by_value[self.codes]

    def counts(self) -> NDArray[np.intp]:
        """For each value: the number of rows that hold it."""
        return np.bincount(self.codes, minlength=len(self.values))

    def n_distinct(self) -> int:
        """How many values differ as they are spelled. Blanks and marks such as NA count too."""
        if not isinstance(self.values, PackedCells):
            return len(self.values)
        hashes = self.values.map_blocks(_hashes_in, np.int64)
        hashes.sort()
        return 1 + int(np.count_nonzero(hashes[1:] != hashes[:-1]))

    def _map_blocks(self, function: Callable[[Block], Any], dtype: Any) -> NDArray[Any]:
        if isinstance(self.values, PackedCells):
            return self.values.map_blocks(function, dtype)
        return np.concatenate([np.empty(0, dtype), *map(function, blocks_of(self.values))])

    def missing(self) -> NDArray[np.bool_]:
        """For each value: whether it is blank, or a mark such as NA."""
        return self._map_blocks(_missing_in, bool)

    def numbers(
        self, decimal: str, keep: bool = False
    ) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """For each value: its number or NaN, and whether it is text other than a missing mark.

        A column of durations gives seconds. Parsing is slow and the result is large, so `keep`
        caches it only until the next call.
        """
        if decimal in self._parsed:
            return self._parsed[decimal] if keep else self._parsed.pop(decimal)
        values = self.values
        if self.holds_durations():
            numbers = np.fromiter(map(to_seconds, values), float)
        else:
            packed = isinstance(values, PackedCells)
            numbers = self._map_blocks(lambda block: _numbers_in(block, decimal, packed), float)
        if (text := np.isnan(numbers)).any():
            if isinstance(values, PackedCells):
                text[text] = ~values.take(text).map_blocks(_missing_in, bool)
            else:
                text &= ~self.missing()
        numbers[abs(numbers) >= 1e300] = np.nan
        if keep:
            self._parsed[decimal] = numbers, text
        return numbers, text
