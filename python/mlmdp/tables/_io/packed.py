"""Compact storage for a column's cells.

A column with few distinct values keeps one Python object for each. In a long column of mostly
distinct values that would take too much memory, so `CellCollector` switches to `PackedCells`, which
keeps blocks of cells as arrays or joined texts. A *joined text* is one string, with `SEPARATOR`
between its cells. The core's `text_cells` works on it without making an object of each.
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
from mlmdp_fast.inputs import text_cells

BLOCK_ROWS = 4_096
# A table's budget of Python objects. A column is packed once it exceeds its equal share of these.
_MAX_OBJECTS = 500_000
_SHARE_BOUNDS = 2_048, 32_768
_HEAD = 256  # the first values, from which a column's type is inferred
_ITERATION_ROWS = 65_536
_LONG_CELL = 100  # characters; beside so many an object costs little, and copying them costs more
_MAX_SPELLINGS = 2_000  # a column with more cannot be one of labels

SEPARATOR, NONE_MARK = "\x00", "\x01"
_ZERO_WIDTH = "\u200b"
_PADDING = [*filter(str.isspace, map(chr, range(0x3001))), _ZERO_WIDTH]  # U+3000 is the last space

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
        return unicodedata.normalize("NFC", cell.strip().strip(_ZERO_WIDTH))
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


def _cleaned(text: str) -> str:
    """`clean_cell` for all the cells of a joined text."""
    spaces = "".join(space for space in _PADDING if space in text)
    if not spaces.isascii():
        return SEPARATOR.join(map(clean_cell, text.split(SEPARATOR)))
    text = text_cells.strip(text) if spaces else text
    return unicodedata.normalize("NFC", text)  # nothing combines across a separator


def as_block(cells: Sequence[Any]) -> Block:
    """The cells as a joined text if that can tell them apart, or else as a list."""
    if isinstance(cells, str):
        return cells.split(SEPARATOR) if NONE_MARK in cells else cells
    try:
        text = SEPARATOR.join(cells)
    except TypeError:
        return list(cells)
    return as_block(text) if _count(text) == len(cells) else list(cells)


def _pack(cells: Any) -> Block:
    if isinstance(cells, np.ndarray):
        return cells.copy()  # the frame is the user's to change
    if isinstance(block := as_block(cells), str):
        return _cleaned(block)
    cells = block
    kinds = set(map(type, cells))
    if kinds <= {float, type(None)}:
        return np.array(cells, float)
    if kinds == {int}:
        with contextlib.suppress(OverflowError):
            return np.array(cells, np.int64)
    cells = list(map(clean_cell, cells))
    kinds = set(map(type, cells))
    if kinds <= {str, type(None)}:
        text = "".join(filter(None, cells))
        if SEPARATOR not in text and NONE_MARK not in text:
            return SEPARATOR.join([NONE_MARK if cell is None else cell for cell in cells])
    elif kinds <= {int, float, type(None)}:
        numbers = np.array(cells, float)
        if not (abs(numbers) >= MAX_EXACT).any():
            return numbers.view(_WithIntegers) if int in kinds else numbers
    return cells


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


def may_hold(block: Block, signs: str) -> bool:
    """False only if no text in the block has any of these characters."""
    return isinstance(block, list) or (isinstance(block, str) and any(s in block for s in signs))


def select(block: Block, indices: NDArray[np.intp]) -> Block:
    if isinstance(block, str) and len(indices):
        return text_cells.select(block, indices)
    return block[indices] if isinstance(block, np.ndarray) else [block[i] for i in indices.tolist()]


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
        self, stored: list[Block], starts: list[int], positions: range | NDArray[np.int32]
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
            last = self._last = number, cells_of(self._stored[number])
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

    def with_cell(self, cell: Any) -> PackedCells:
        end = self._starts[-1]
        positions = np.append(self._array(), np.int32(end))
        return PackedCells([*self._stored, [cell]], [*self._starts, end + 1], positions)

    def blocks_with_indices(self) -> Iterator[tuple[slice | NDArray[np.intp], Block]]:
        """The items block by block, as (their indices in this sequence, a block of just them)."""
        positions, order = self._array(), None
        if not (increasing := (positions[1:] > positions[:-1]).all()):
            order = np.argsort(positions, kind="stable")
            positions = positions[order]
        edges = np.searchsorted(positions, np.array(self._starts, positions.dtype)).tolist()
        for number in np.flatnonzero(np.diff(edges)).tolist():
            part, block = slice(*edges[number : number + 2]), self._stored[number]
            start, stop = self._starts[number : number + 2]
            if not increasing or part.stop - part.start < stop - start:
                block = select(block, (positions[part] - start).astype(np.intp))
            yield part if order is None else order[part], block

    def map_blocks(self, function: Callable[[Block], Any], dtype: Any) -> NDArray[Any]:
        """A result for each item, from a function that gives one for each cell of a block."""
        results = np.empty(len(self), dtype)
        for where, block in self.blocks_with_indices():
            found = function(block)
            results[where] = np.fromiter(found, dtype) if isinstance(found, list) else found
        return results


def blocks_of(values: Sequence[Any]) -> Iterator[Block]:
    """A column's values in blocks. Only those of `PackedCells` may come in another order."""
    if isinstance(values, PackedCells):
        return (block for _, block in values.blocks_with_indices())
    sample = [cell for cell in values[:_HEAD] if isinstance(cell, str)]
    are_long = sum(map(len, sample)) > _LONG_CELL * len(sample)
    return map(list if are_long else as_block, _in_blocks(values))


def _in_blocks(items: Any) -> Iterator[Any]:
    return (items[start : start + BLOCK_ROWS] for start in range(0, len(items), BLOCK_ROWS))


def _count(cells: Sequence[Any]) -> int:
    return text_cells.count(cells, SEPARATOR) + 1 if isinstance(cells, str) else len(cells)


class _CellIndex:
    """Gives each distinct cleaned cell a code, in order of first appearance."""

    def __init__(self) -> None:
        self._codes: dict[Any, int] = {}

    def __len__(self) -> int:
        return len(self._codes)

    def add(self, cells: Any) -> tuple[NDArray[np.intp], Block]:
        """Each cell's code, and cells as they were written, among which are all the new ones."""
        index = self._codes
        if isinstance(cells, np.ndarray):
            where, numbers = pd.factorize(cells, use_na_sentinel=False)
            return np.array([index.setdefault(x, len(index)) for x in cells_of(numbers)])[where], []
        cells = cells.split(SEPARATOR) if isinstance(cells, str) else cells
        try:
            distinct = dict.fromkeys(cells)
        except TypeError:  # lists
            distinct = dict.fromkeys(cells := list(map(clean_cell, cells)))
        codes = {cell: index.setdefault(clean_cell(cell), len(index)) for cell in distinct}
        return np.fromiter(map(codes.__getitem__, cells), np.intp, len(cells)), list(distinct)

    def cells(self, codes: NDArray[np.intp]) -> Block:
        return select(list(self._codes), codes)


class _JoinedIndex:
    """The same for joined texts. It makes no object of a cell that needs no cleaning."""

    def __init__(self) -> None:
        self._written = self._cleaned = text_cells.TextIndex()  # one, until a cell needs cleaning
        self._code_of_written = np.empty(0, np.intp)

    def __len__(self) -> int:
        return len(self._cleaned)

    def add(self, cells: Any) -> tuple[NDArray[np.intp], Block]:
        known, written = len(self._written), self._written.codes(cells)
        if len(self._written) == known:
            return self._codes(written), []
        new = self._written.text(np.arange(known, len(self._written)))
        cleaned = _cleaned(new)
        if self._cleaned is self._written and cleaned != new:
            self._cleaned = text_cells.TextIndex()
            cleaned = _cleaned(self._written.text(np.arange(len(self._written))))
        if self._cleaned is not self._written:
            self._code_of_written = np.append(self._code_of_written, self._cleaned.codes(cleaned))
        return self._codes(written), new

    def _codes(self, written: NDArray[np.intp]) -> NDArray[np.intp]:
        return written if self._cleaned is self._written else self._code_of_written[written]

    def cells(self, codes: NDArray[np.intp]) -> Block:
        return as_block(self._cleaned.text(codes))


class CellCollector:
    """Collects one column's cells, a batch at a time. The table has `width` columns.

    If the first batch is a joined text then all must be, with at most BLOCK_ROWS cells each.
    """

    def __init__(self, width: int = 1) -> None:
        self.n_rows = 0
        self._max_objects = int(np.clip(_MAX_OBJECTS // width, *_SHARE_BOUNDS))
        self._index: _CellIndex | _JoinedIndex = _CellIndex()
        self._spellings: dict[Any, None] = {}
        self._codes: list[NDArray[np.unsignedinteger]] = []
        self._stored: list[Block] = []
        self._starts = [0]

    def add(self, cells: Sequence[Any]) -> None:
        count = _count(cells)
        if isinstance(cells, str) and not self.n_rows and len(cells) <= _LONG_CELL * count:
            self._index = _JoinedIndex()
        self.n_rows += count
        if self._stored:
            self._store(cells)
            return
        codes, written = self._index.add(cells)
        self._codes.append(codes.astype(np.min_scalar_type(len(self._index))))
        if len(self._index) <= _MAX_SPELLINGS:
            spellings = written.split(SEPARATOR) if isinstance(written, str) else written
            self._spellings |= dict.fromkeys(spellings)
        if len(self._index) > self._max_objects:
            self._stop_indexing()

    def _store(self, cells: Any) -> None:
        for part in [cells] if isinstance(cells, str) else _in_blocks(cells):
            self._stored.append(_pack(part))
            self._starts.append(self._starts[-1] + _count(part))

    def _stop_indexing(self) -> None:
        """Switch to packed storage, in which each later row gets a value of its own."""
        index, codes = self._index, np.concatenate(self._codes)
        self._index, self._codes, order = _CellIndex(), [codes], np.arange(len(index))
        if codes[:_HEAD].max() >= _HEAD // 2:  # the first rows are varied enough to infer the type
            self._codes, order = [], codes.astype(np.intp)
        for part in _in_blocks(order):
            self._store(index.cells(part))

    def padded(self) -> tuple[str, ...]:
        """The padded cells whose text also came with other padding, or with none."""
        texts = [cell for cell in self._spellings if isinstance(cell, str)]
        ways = Counter(map(str.strip, texts))
        return tuple(text for text in texts if text != text.strip() and ways[text.strip()] > 1)

    def finish(self) -> tuple[Sequence[Any], NDArray[np.intp]]:
        """The values, and each row's index into them."""
        codes = np.concatenate([np.empty(0, np.intp), *self._codes])
        if not self._stored:
            blocks = map(self._index.cells, _in_blocks(np.arange(len(self._index))))
            return list(itertools.chain.from_iterable(map(cells_of, blocks))), codes
        values = PackedCells(self._stored, self._starts, range(self._starts[-1]))
        if not len(codes):
            return values, identity_codes(self.n_rows)
        return values, np.append(codes, np.arange(codes.max() + 1, len(values)))
