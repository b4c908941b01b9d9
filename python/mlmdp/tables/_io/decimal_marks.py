"""Infers whether each column's decimal mark is a point or a comma."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp.tables._io.cells import Column
from mlmdp.tables._io.number_formats import to_number
from mlmdp.tables._io.packed import Block, PackedCells, blocks_of, cells_of, may_hold, select
from mlmdp_fast.inputs import text_cells

_LEADING_ZERO = re.compile(r"0(?<![\d.,]0)")
_ONE_DIGIT = bytes.maketrans(b"023456789", b"1" * 9)


def _ends_of_shapes(text: str) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The first and the last cell of each shape that a number may have, in order of the first.

    Which marks fit a cell does not depend on its digits, but for a leading zero.
    """
    numbers, unclear = text_cells.plain_numbers(text, ".")
    if not len(cells := np.flatnonzero(unclear | ~np.isnan(numbers))):
        return cells, cells
    marked = _LEADING_ZERO.sub("\x02", text_cells.select(text, cells))
    shapes = marked.encode(errors="surrogatepass").translate(_ONE_DIGIT).decode("latin-1")
    codes = text_cells.TextIndex().codes(shapes)
    cells = cells[np.argsort(codes.astype(np.min_scalar_type(codes.max())), kind="stable")]
    ends = np.bincount(codes).cumsum()
    return cells[np.append(0, ends[:-1])], cells[ends - 1]


def _with_marks(blocks: Iterable[Block], marks: str = ".,") -> Iterator[str]:
    cells = (cell for block in blocks if may_hold(block, marks) for cell in cells_of(block))
    return (c for c in cells if isinstance(c, str) and (marks[0] in c or marks[-1] in c))


def _cells_with_marks(values: Sequence[Any]) -> Iterator[str]:
    """Enough of the cells that hold a point or a comma to stand for all.

    If none has a comma, they are chosen from the first 1,000.
    """
    if not any(_with_marks(blocks_of(values), ",")):
        values = list(itertools.islice(_with_marks(blocks_of(values)), 1000))
    for block in blocks_of(values):
        if isinstance(block, str) and may_hold(block, ".,"):
            first, last = _ends_of_shapes(block)
            is_packed = isinstance(values, PackedCells)
            block = select(block, last if is_packed else np.union1d(first, last))
        yield from _with_marks([block])


def _evidence(column: Column) -> tuple[dict[str, str], str]:
    """For each decimal mark, a cell that fits only it; and a cell that fits both, or ""."""
    marks, unclear = dict[str, str](), ""
    for cell in _cells_with_marks(column.values):
        fits = [decimal for decimal in ".," if not math.isnan(to_number(cell, decimal))]
        if len(fits) == 1:
            marks.setdefault(fits[0], cell)
        elif fits and ("," in cell or not unclear):
            unclear = cell
    return marks, unclear


def infer_decimal_marks(
    columns: list[Column], delimiter: str, others: Sequence[Column] = ()
) -> tuple[dict[str, str], dict[str, str]]:
    """Infer each column's decimal mark from its own cells, or else from the other columns.

    If none of the `columns` tells, the `others` may. The second result has an example cell from
    each column in which the point was assumed to be the decimal mark without any evidence.
    """
    evidence: dict[str, dict[str, str]] = {}
    unclear: dict[str, str] = {}
    for column in columns:
        evidence[column.name], cell = _evidence(column)
        if cell:
            unclear[column.name] = cell
    overall = {decimal for marks in evidence.values() for decimal in marks}
    if unclear and not overall:
        overall = {decimal for column in others for decimal in _evidence(column)[0]}
    result = {}
    for name, marks in evidence.items():
        if len(marks) == 2:
            raise ValueError(
                f"column {name} has both {marks['.']!r} and {marks[',']!r}: write its numbers "
                "with one decimal mark, or drop it"
            )
        candidates = set(marks) or overall
        cell = unclear.get(name, "")
        if len(candidates) != 1 and ("," in cell or (cell and candidates and delimiter != ",")):
            raise ValueError(
                f"in column {name}, {cell!r} could have a decimal mark or a mark for thousands: "
                "say which is the decimal mark, with --decimal"
            )
        result[name] = min(candidates) if len(candidates) == 1 else "."
    return result, {} if overall else unclear
