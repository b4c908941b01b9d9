"""Compact storage for a column's cells.

A column with few distinct values keeps one Python object for each. In a long column of mostly
distinct values that would take too much memory, so `CellCollector` switches to `PackedCells`, which
keeps blocks of cells as arrays, joined strings or 4-bit digits.
"""

from __future__ import annotations

import bisect
import contextlib
import datetime
import functools
import itertools
import math
import sys
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlmdp.tables._io.number_formats import MAX_EXACT

BLOCK_ROWS = 4_096
# A table's budget of Python objects. A column is packed once it exceeds its equal share of these.
_MAX_OBJECTS = 500_000
_SHARE_BOUNDS = 2_048, 32_768
_HEAD = 256  # the first values, from which a column's type is inferred
_ITERATION_ROWS = 65_536
_MAX_SPELLINGS = 2_000  # a column with more cannot be one of labels

SEPARATOR, NONE_MARK = "\x00", "\x01"
# Numbers are written with an alphabet of sixteen characters, so two characters fit in a byte.
_DIGITS, _HEX = f"0123456789.,-+e{SEPARATOR}", "0123456789abcdef"
_TO_HEX, _FROM_HEX = str.maketrans(_DIGITS, _HEX), str.maketrans(_HEX, _DIGITS)
_NO_DIGITS = str.maketrans("", "", _DIGITS)

# An array of numbers; texts joined by SEPARATOR, with NONE_MARK for None; or a list of any cells.
Block = NDArray[Any] | str | list[Any]


class _WithIntegers(np.ndarray):
    """Floats whose whole numbers were integers, in a block that also has gaps or fractions."""


def clean_cell(cell: Any) -> Any:
    """The cell as text, a finite number, a truth value, None, or a tuple of those."""
    if isinstance(cell, (np.datetime64, np.timedelta64)):  # whose tolist can give bare numbers
        cell = pd.Index([cell])[0]
    elif isinstance(cell, (np.generic, np.ndarray)):
        cell = cell.tolist()
    if isinstance(cell, bytes):
        cell = cell.decode(errors="backslashreplace")
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell.strip().strip("\u200b"))
    if isinstance(cell, float):
        return cell if math.isfinite(cell) else None
    if isinstance(cell, int):
        return cell if abs(cell) < 1e300 else str(cell)
    if isinstance(cell, (list, tuple, set, frozenset)):
        items = map(clean_cell, cell if isinstance(cell, (list, tuple)) else sorted(cell, key=str))
        return tuple(sys.intern(item) if type(item) is str else item for item in items)
    if type(cell) is datetime.timedelta:  # with its days, or it could pass for a time of day
        return str(cell) if cell.days else f"0 days, {cell}"
    return None if cell is None or pd.isna(cell) is True else str(cell)


def _pack_texts(texts: list[str]) -> Block | bytes:
    joined = SEPARATOR.join(texts)
    if not joined.isascii() or joined.translate(_NO_DIGITS):
        return joined
    digits = joined.translate(_TO_HEX)
    return bytes.fromhex(("1" if len(digits) % 2 else "00") + digits)  # the prefix tells the parity


def _pack(cells: Sequence[Any]) -> Block | bytes:
    kinds = set(map(type, cells))
    if kinds <= {float, type(None)}:
        return np.array(cells, float)
    if kinds == {int}:
        with contextlib.suppress(OverflowError):
            return np.array(cells, np.int64)
    if kinds == {str} and all(map(str.isascii, cells)):
        cells = list(map(str.strip, cells))
    else:
        cells = list(map(clean_cell, cells))
        kinds = set(map(type, cells))
    if kinds <= {str, type(None)}:
        text = "".join(filter(None, cells))
        if SEPARATOR not in text and NONE_MARK not in text:
            return _pack_texts(
                cells if kinds == {str} else [NONE_MARK if c is None else c for c in cells]
            )
    elif kinds <= {int, float, type(None)}:
        numbers = np.array(cells, float)
        if not (abs(numbers) >= MAX_EXACT).any():
            return numbers.view(_WithIntegers) if int in kinds else numbers
    return cells


def _unpack(stored: Block | bytes) -> Block:
    if not isinstance(stored, bytes):
        return stored
    return stored.hex()[1 if stored[0] else 2 :].translate(_FROM_HEX)


def cells_of(block: Block) -> list[Any]:
    if isinstance(block, str):
        texts = block.split(SEPARATOR)
        return [None if t == NONE_MARK else t for t in texts] if NONE_MARK in block else texts
    if isinstance(block, np.ndarray):
        if not isinstance(block, _WithIntegers) and np.isfinite(block).all():
            return block.tolist()
        cells = block.astype(object)
        cells[~np.isfinite(block)] = None
        if isinstance(block, _WithIntegers):
            whole = block == np.floor(block)
            cells[whole] = block[whole].astype(np.int64).tolist()
        return cells.tolist()
    return block


@functools.lru_cache(maxsize=2)
def identity_codes(n: int) -> NDArray[np.intp]:
    """The codes of a column with a value for each row. Columns of one length share them."""
    codes = np.arange(n, dtype=np.intp)
    codes.flags.writeable = False
    return codes


class PackedCells(Sequence[Any]):
    """A read-only sequence of cleaned cells, stored in compact blocks.

    Block k holds the cells from `starts[k]` to `starts[k + 1]`. The sequence's items are the cells
    at `positions`, so a selection shares the blocks of the original.
    """

    def __init__(
        self, stored: list[Block | bytes], starts: list[int], positions: range | NDArray[np.int32]
    ) -> None:
        self._stored, self._starts, self._positions = stored, starts, positions
        self._last: tuple[int, list[Any]] = -1, []

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return list(PackedCells(self._stored, self._starts, self._positions[key]))
        position = int(self._positions[key])
        number = bisect.bisect_right(self._starts, position) - 1
        if (last := self._last)[0] != number:
            last = self._last = number, cells_of(_unpack(self._stored[number]))
        return last[1][position - self._starts[number]]

    def __iter__(self) -> Iterator[Any]:
        starts = range(0, len(self), _ITERATION_ROWS)
        return itertools.chain.from_iterable(
            self.take(slice(start, start + _ITERATION_ROWS)).map_blocks(cells_of, object).tolist()
            for start in starts
        )

    def _array(self) -> NDArray[np.int32]:
        if isinstance(positions := self._positions, range):
            return np.arange(positions.start, positions.stop, positions.step, dtype=np.int32)
        return positions

    def take(self, which: slice | NDArray[Any]) -> PackedCells:
        positions = self._positions[which] if isinstance(which, slice) else self._array()[which]
        return PackedCells(self._stored, self._starts, positions)

    def may_hold(self, sign: str) -> bool:
        """False only if no cell has this character, which must not be one that numbers have."""
        return any(
            isinstance(block, list) or (isinstance(block, str) and sign in block)
            for block in self._stored
        )

    def with_cell(self, cell: Any) -> PackedCells:
        end = self._starts[-1]
        positions = np.append(self._array(), np.int32(end))
        return PackedCells([*self._stored, [cell]], [*self._starts, end + 1], positions)

    def _blocks_with_indices(self) -> Iterator[tuple[NDArray[np.intp], Block]]:
        """The items block by block, as (their indices in this sequence, a block of just them)."""
        positions = self._array()
        order = np.argsort(positions, kind="stable")
        positions = positions[order]
        edges = np.searchsorted(positions, self._starts)
        for number in np.flatnonzero(np.diff(edges)):
            part, (start, stop) = slice(*edges[number : number + 2]), self._starts[number:][:2]
            block, inside = _unpack(self._stored[number]), positions[part] - start
            if isinstance(block, np.ndarray):
                block = block[inside]
            elif not np.array_equal(inside, np.arange(stop - start)):
                cells = block.split(SEPARATOR) if isinstance(block, str) else block
                cells = list(map(cells.__getitem__, inside.tolist()))
                block = SEPARATOR.join(cells) if isinstance(block, str) else cells
            yield order[part], block

    def blocks(self) -> Iterator[Block]:
        return (block for _, block in self._blocks_with_indices())

    def map_blocks(self, function: Callable[[Block], Any], dtype: Any) -> NDArray[Any]:
        """A result for each item, from a function that gives one for each cell of a block."""
        results = np.empty(len(self), dtype)
        for where, block in self._blocks_with_indices():
            found = function(block)
            results[where] = np.fromiter(found, dtype) if isinstance(found, list) else found
        return results


class CellCollector:
    """Collects one column's cells, a batch at a time. The table has `width` columns."""

    def __init__(self, width: int = 1) -> None:
        self.n_rows = 0
        self._max_objects = int(np.clip(_MAX_OBJECTS // width, *_SHARE_BOUNDS))
        self._index: dict[Any, int] = {}
        self._spellings: dict[Any, None] = {}
        self._codes: list[NDArray[np.unsignedinteger]] = []
        self._stored: list[Block | bytes] = []
        self._starts = [0]

    def add(self, cells: Sequence[Any]) -> None:
        self.n_rows += len(cells)
        if self._stored:
            self._store(cells)
            return
        try:
            distinct = dict.fromkeys(cells)
        except TypeError:  # lists
            distinct = dict.fromkeys(cells := list(map(clean_cell, cells)))
        index = self._index
        codes = {cell: index.setdefault(clean_cell(cell), len(index)) for cell in distinct}
        narrowest = np.min_scalar_type(len(index))
        self._codes.append(np.fromiter(map(codes.__getitem__, cells), narrowest, len(cells)))
        if len(index) <= _MAX_SPELLINGS:
            self._spellings |= distinct
        if len(index) > self._max_objects:
            self._stop_indexing()

    def _store(self, cells: Sequence[Any]) -> None:
        for start in range(0, len(cells), BLOCK_ROWS):
            self._stored.append(_pack(part := cells[start : start + BLOCK_ROWS]))
            self._starts.append(self._starts[-1] + len(part))

    def _stop_indexing(self) -> None:
        """Switch to packed storage, in which each later row gets a value of its own."""
        values, codes = list(self._index), np.concatenate(self._codes)
        self._index, self._codes = {}, [codes]
        if codes[:_HEAD].max() >= _HEAD // 2:  # the first rows are varied enough to infer the type
            values, self._codes = [values[code] for code in codes.tolist()], []
        self._store(values)

    def padded(self) -> tuple[str, ...]:
        """The padded cells whose text also came with other padding, or with none."""
        texts = [cell for cell in self._spellings if isinstance(cell, str)]
        ways = Counter(map(str.strip, texts))
        return tuple(text for text in texts if text != text.strip() and ways[text.strip()] > 1)

    def finish(self) -> tuple[Sequence[Any], NDArray[np.intp]]:
        """The values, and each row's index into them."""
        codes = np.concatenate([np.empty(0, np.intp), *self._codes])
        if not self._stored:
            return list(self._index), codes
        values = PackedCells(self._stored, self._starts, range(self._starts[-1]))
        if not len(codes):
            return values, identity_codes(self.n_rows)
        return values, np.append(codes, np.arange(codes.max() + 1, len(values)))
