"""Reads the cells of an xls workbook, the format of Excel 97 to 2003, through xlrd."""

from __future__ import annotations

import io
import struct
from collections.abc import Iterator
from typing import IO, Any

from mlmdp.tables._io import sheet_cells
from mlmdp.tables._io.sheet_cells import Formula, Merged, Row
from mlmdp.tables._io.source import import_extra

_LAST_DAY = 2_957_000  # in the year 9999
# The types of three records. The last names the version of Excel that calculated the formulas.
_SHEET, _FORMULA, _RECALC_ID = 0x0085, 0x0006, 0x01C1
_BEGIN, _END = 0x0809, 0x000A


def _records(stream: bytes, at: int) -> Iterator[tuple[int, bytes]]:
    """The type and content of each record in the part, such as a sheet, that begins here."""
    depth = 0
    while at + 4 <= len(stream):
        kind, size = struct.unpack_from("<HH", stream, at)
        if not (depth := depth + (kind == _BEGIN) - (kind == _END)):
            return
        yield kind, stream[at + 4 : (at := at + 4 + size)]


class Xls:
    """A `sheet_cells.Workbook`."""

    def __init__(self, file: IO[bytes]) -> None:
        self._xlrd, self._data = import_extra("xlrd", "excel", sheet_cells.WHAT), file.read()
        self._book = book = self._xlrd.open_workbook(
            file_contents=self._data, logfile=io.StringIO(), ragged_rows=True, formatting_info=True
        )
        self.visible = {sheet.name: not sheet.visibility for sheet in book.sheets()}
        codes = {key: one.format_str or "" for key, one in book.format_map.items()}
        self._codes = [codes.get(style.format_key, "") for style in book.xf_list]

    def _value(self, cell: Any) -> Any:
        xlrd = self._xlrd
        if cell.ctype in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_DATE) and abs(cell.value) < _LAST_DAY:
            if sheet_cells.is_duration(cell.value, self._codes[cell.xf_index]):
                return sheet_cells.duration(cell.value)
            if cell.ctype == xlrd.XL_CELL_DATE and cell.value >= 0:
                moment = xlrd.xldate_as_datetime(cell.value, self._book.datemode)
                return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return sheet_cells.ERROR if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    def rows(self, title: str) -> Iterator[Row]:
        for i, row in enumerate(self._book.sheet_by_name(title).get_rows()):
            yield i, {j: self._value(cell) for j, cell in enumerate(row) if cell.value != ""}

    def merged(self, title: str) -> Merged:
        spans = self._book.sheet_by_name(title).merged_cells
        return {(top, left): bottom - 1 for top, bottom, left, _ in spans}

    def unverified_formulas(self, title: str) -> Iterator[Formula]:
        """xlrd gives a formula's value as if it were a constant, so its records are looked up."""
        container = self._xlrd.compdoc.CompDoc(self._data, logfile=io.StringIO())
        stream = container.get_named_stream("Workbook") or b""
        starts = []
        for kind, content in _records(stream, 0):
            if kind == _RECALC_ID:
                return
            if kind == _SHEET and content[5] == 0:  # a worksheet, and not a chart
                starts.append(int.from_bytes(content[:4], "little"))
        sheet = self._book.sheet_by_name(title)
        for kind, content in _records(stream, starts[sheet.number]) if starts else ():
            if kind == _FORMULA:
                i, j = struct.unpack_from("<HH", content)
                yield i, j, sheet.cell_value(i, j)
