"""Splits many lines of delimited text at once with NumPy's parser, which makes no object of a cell.

That parser forgives misplaced quotation marks and reports no line of ours. So it is given only
*regular* lines, on which it agrees with Python's: each row has the table's number of cells, is not
empty, and has quotation marks only around whole cells or doubled inside them.
"""

from __future__ import annotations

import io
import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mlmdp_fast.inputs import text_cells

_FIRST_CELL_BYTES = 8
_MAX_CELL_BYTES = 2**16
_MAX_BYTES = 2**24  # of the rows of one chunk, with their padding
_MAX_UNFINISHED = 2**16  # characters of a row that the end of a chunk cuts in two
# Between cells that are separated by spaces, NumPy would split at these too, or quote otherwise.
_NOT_WITH_SPACES = '"\v\f\x1c\x1d\x1e\x1f'
_QUOTE, _SPACE, _NEWLINE = b'" \n'


@dataclass(frozen=True)
class Rows:
    """Cell j of row i is `data[i, edges[j]:edges[j + 1]]`, in UTF-8 and padded with zeros."""

    data: NDArray[np.uint8]
    edges: list[int]

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, rows: slice) -> Rows:
        return Rows(self.data[rows], self.edges)

    def columns(self) -> list[str]:
        """The joined text of each column."""
        return [text_cells.join(self.data, *span) for span in itertools.pairwise(self.edges)]


def _whole_rows(text: str) -> str:
    """The text without its last row, if that lacks its line feed or ends inside a quoted cell."""
    end = text.rfind("\n") + 1
    quotes = text_cells.count(text[:end], '"') if '"' in text else 0
    while quotes % 2 and end > len(text) - _MAX_UNFINISHED:
        start = text.rfind("\n", 0, end - 1) + 1
        quotes, end = quotes - text.count('"', start, end), start
    return "" if quotes % 2 else text[:end]


def _quotes_are_regular(data: bytes, delimiter: str) -> bool:
    text = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(text == _QUOTE)
    # The text ends in a line feed, which also serves as the character before its first.
    beside = np.concatenate([text[quotes[::2] - 1], text[quotes[1::2] + 1]])
    return bool(((beside == ord(delimiter)) | (beside == _NEWLINE) | (beside == _QUOTE)).all())


class Splitter:
    """Splits the chunks of one text. With `unpad`, a cell that begins with a space is irregular."""

    def __init__(self, delimiter: str, width: int, unpad: bool) -> None:
        self._delimiter, self._unpad = delimiter, unpad
        self._sizes = np.full(width, _FIRST_CELL_BYTES, np.int64)

    def split(self, text: str) -> tuple[Rows, int, int] | None:
        """The whole rows that begin a text, with their numbers of characters and lines.

        The result is None unless all of them are regular.
        """
        if not (text := _whole_rows(text)) or text.isspace():
            return None
        if self._delimiter == " " and (
            not text.isascii() or any(c in text for c in _NOT_WITH_SPACES)
        ):
            return None
        data, n_lines = text.encode("utf-8", "surrogatepass"), text_cells.count(text, "\n")
        if '"' in text and not _quotes_are_regular(data, self._delimiter):
            return None
        if (rows := self._parse(data, n_lines)) is None:
            return None
        if self._unpad and (rows.data[:, rows.edges[:-1]] == _SPACE).any():
            return None
        # A row with a visible ASCII character is not empty. Bytes beyond ASCII count as negative.
        is_filled = rows.data.view(np.int8).max(axis=1) > _SPACE
        return (rows, len(text), n_lines) if is_filled.all() else None

    def _parse(self, data: bytes, n_lines: int) -> Rows | None:
        """NumPy cuts a long cell short in silence, so a column that is full is widened."""

        def fit(sizes: NDArray[np.int64]) -> bool:
            return bool(sizes.max() <= _MAX_CELL_BYTES and n_lines * sizes.sum() <= _MAX_BYTES)

        delimiter = None if self._delimiter == " " else self._delimiter
        sizes = self._sizes if fit(self._sizes) else np.full_like(self._sizes, _FIRST_CELL_BYTES)
        while fit(sizes):
            self._sizes = sizes
            try:
                parsed = np.loadtxt(
                    io.BytesIO(data), [("", f"S{size}") for size in sizes.tolist()], comments=None,
                    delimiter=delimiter, quotechar='"', ndmin=1, encoding="latin-1",
                )  # fmt: skip
            except ValueError:  # a row of another width
                return None
            cells, ends = parsed.view(np.uint8).reshape(len(parsed), -1), sizes.cumsum()
            if not (full := cells[:, ends - 1].any(axis=0)).any():
                return Rows(cells, [0, *ends.tolist()])
            sizes = np.where(full, 2 * sizes, sizes)
        return None
