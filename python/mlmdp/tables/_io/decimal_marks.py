"""Infers whether each column's decimal mark is a point or a comma."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from mlmdp.tables._io.cells import Column
from mlmdp.tables._io.number_formats import to_number
from mlmdp.tables._io.packed import SEPARATOR, Block, PackedCells, cells_of

_LEADING_ZERO = re.compile(r"0(?<![\d.,]0)")
_ONE_DIGIT = str.maketrans("023456789", "1" * 9)


def _cells_with_marks_in(block: Block, one_per_shape: bool) -> Iterable[str]:
    if isinstance(block, np.ndarray) or (
        isinstance(block, str) and not ("," in block or "." in block)
    ):
        return ()
    cells: Iterable[Any] = cells_of(block)
    if one_per_shape and isinstance(block, str):
        # Which marks fit a cell does not depend on its digits, but for a leading zero.
        shapes = _LEADING_ZERO.sub("\x02", block).translate(_ONE_DIGIT).split(SEPARATOR)
        cells = dict(zip(shapes, cells, strict=True)).values()
    return (cell for cell in cells if isinstance(cell, str) and ("," in cell or "." in cell))


def _has_comma(block: Block) -> bool:
    return (
        "," in block
        if isinstance(block, str)
        else any("," in c for c in _cells_with_marks_in(block, False))
    )


def _cells_with_marks(values: Sequence[Any]) -> Iterator[str]:
    """The cells that hold a point or a comma. If none has a comma, the first 1,000 are enough."""

    def blocks() -> Iterable[Block]:
        return values.blocks() if isinstance(values, PackedCells) else [list(values)]

    commas = any(map(_has_comma, blocks()))
    cells = (cell for block in blocks() for cell in _cells_with_marks_in(block, commas))
    return itertools.islice(cells, None if commas else 1000)


def infer_decimal_marks(
    columns: list[Column], delimiter: str
) -> tuple[dict[str, str], dict[str, str]]:
    """Infer each column's decimal mark from its own cells, or else from the other columns.

    The second result has an example cell from each column in which the point was assumed to be the
    decimal mark without any evidence.
    """
    evidence: dict[str, dict[str, str]] = {}
    unclear: dict[str, str] = {}
    for column in columns:
        evidence[column.name] = {}
        for cell in _cells_with_marks(column.values):
            fits = [decimal for decimal in ".," if not math.isnan(to_number(cell, decimal))]
            if len(fits) == 1:
                evidence[column.name].setdefault(fits[0], cell)
            elif fits and ("," in cell or column.name not in unclear):
                unclear[column.name] = cell
    overall = {decimal for marks in evidence.values() for decimal in marks}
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
