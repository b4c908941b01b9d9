"""Reads the cells of an xlsx workbook, in its usual form or as Strict Open XML.

The sheets' XML is read directly, and openpyxl interprets number formats and dates. Its own reader
knows no Strict Open XML, pads each row to its last formatted cell, and cannot give a formula with
its value. python-calamine rounds long whole numbers, and reads errors and uncalculated formulas as
blanks or zeros.
"""

from __future__ import annotations

import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import IO, Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from mlmdp.tables._io import limits, sheet_cells
from mlmdp.tables._io.sheet_cells import Formula, Merged, Row
from mlmdp.tables._io.source import import_extra

# Parsed XML takes many times its size, and no real sheet is compressed by a larger factor.
_MAX_COMPRESSION = 100
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)["']""")
_FORMULA = re.compile(rb"[<:]f[\s>]")
_TAG_BYTES = 64
_ESCAPE = re.compile("_x([0-9A-Fa-f]{4})_")
_ASIAN_DATE_FORMATS = (*range(27, 37), *range(50, 59))
_LAST_ROW = 2**20


def _is_set(element: Element | None, name: str, default: bool = False) -> bool:
    value = None if element is None else element.get(name)
    return default if value is None else value in ("1", "true")


def _unescaped(text: str) -> str:
    """The format writes a character that XML cannot hold as _x000D_, in units of UTF-16."""
    if "_x" not in text:
        return text
    text = _ESCAPE.sub(lambda found: chr(int(found[1], 16)), text)
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _text_of(item: Element) -> str:
    """A text that may be in runs of several styles, without its phonetic guide."""
    pieces = (t for part in item if not part.tag.endswith("rPh") for t in part.iter())
    return _unescaped("".join(t.text or "" for t in pieces if t.tag.rpartition("}")[2] == "t"))


class Xlsx:
    """A `sheet_cells.Workbook`. Namespaces are ignored, as they are all that Strict changes."""

    def __init__(self, name: str, file: IO[bytes]) -> None:
        self._openpyxl = import_extra("openpyxl", "excel", sheet_cells.WHAT)
        self._archive = zipfile.ZipFile(file)
        parts = self._archive.infolist()
        limits.check_bytes(name, sum(part.file_size for part in parts))
        for part in parts:
            if part.file_size > max(limits.MAX_LINE_BYTES, _MAX_COMPRESSION * part.compress_size):
                raise limits.TooLarge(
                    f"{name} unpacks to more than the limit of {_MAX_COMPRESSION} times its size: "
                    "save the table as CSV"
                )
        self._parts = {part.filename.replace("\\", "/").lower(): part for part in parts}
        path = dict(self._links("").values()).get("officeDocument", "xl/workbook.xml")
        book, links = self._parse(path), self._links(path)
        self._paths: dict[str, str] = {}
        self.visible: dict[str, bool] = {}
        for sheet in book.iterfind("{*}sheets/{*}sheet"):
            link = next((value for key, value in sheet.items() if key.endswith("}id")), "")
            if link in links and links[link][0] == "worksheet":
                self._paths[title := _unescaped(sheet.attrib["name"])] = links[link][1]
                self.visible[title] = sheet.get("state", "visible") == "visible"

        dates = self._openpyxl.utils.datetime
        is_1904 = _is_set(book.find("{*}workbookPr"), "date1904")
        self._epoch = dates.CALENDAR_MAC_1904 if is_1904 else dates.CALENDAR_WINDOWS_1900
        # A library that only writes formulas asks the next program to calculate them.
        settings = book.find("{*}calcPr")
        self._is_calculated = _is_set(settings, "calcOnSave", True) and not _is_set(
            settings, "fullCalcOnLoad"
        )
        by_kind = dict(links.values())
        self._time_styles = self._read_styles(by_kind["styles"]) if "styles" in by_kind else {}
        # Shared texts are read only as far as the cells need, so a refusal comes early.
        self._texts: list[str] = []
        self._unread = self._elements(by_kind.get("sharedStrings", "xl/sharedStrings.xml"), "si")

    def _open(self, path: str) -> IO[bytes]:
        return self._archive.open(self._parts[path.lower()])

    def _parse(self, path: str) -> Element:
        with self._open(path) as file:
            return ElementTree.parse(file).getroot()

    def _links(self, path: str) -> dict[str, tuple[str, str]]:
        """By id, the kind and the path of each part that this one refers to."""
        folder, name = posixpath.split(path)
        if (listing := posixpath.join(folder, "_rels", f"{name}.rels")).lower() not in self._parts:
            return {}
        return {
            link.attrib["Id"]: (
                link.attrib["Type"].rpartition("/")[2],
                posixpath.normpath(posixpath.join(folder, link.attrib["Target"])).lstrip("/"),
            )
            for link in self._parse(listing)
        }

    def _elements(self, path: str, name: str) -> Iterator[Element]:
        """The elements of this name in a long part. Each is emptied when the next is taken."""
        endings = f"}}{name}"
        with self._open(path) as file:
            for _, element in ElementTree.iterparse(file):
                if element.tag.endswith(endings) or element.tag == name:
                    yield element
                    element.clear()

    def _search(self, title: str, pattern: re.Pattern[bytes]) -> Iterator[bytes]:
        """Matches in a sheet's XML, which is much faster than parsing it. Some may come twice."""
        text = b""
        with self._open(self._paths[title]) as file:
            while chunk := file.read(2**20):
                yield from pattern.findall(text := text[-_TAG_BYTES:] + chunk)

    def _read_styles(self, path: str) -> dict[int, str]:
        """The number format of each style that shows a date or a time."""
        if path.lower() not in self._parts:
            return {}
        root, formats = self._parse(path), self._openpyxl.styles.numbers
        codes = formats.BUILTIN_FORMATS | dict.fromkeys(_ASIAN_DATE_FORMATS, "yyyy-mm-dd")
        for one in root.iterfind("{*}numFmts/{*}numFmt"):
            codes[int(one.attrib["numFmtId"])] = one.get("formatCode", "")
        used = (codes.get(int(x.get("numFmtId", 0)), "") for x in root.iterfind("{*}cellXfs/{*}xf"))
        return {
            style: code
            for style, code in enumerate(used)
            if formats.is_date_format(code) or sheet_cells.is_duration(0, code)
        }

    def _number(self, text: str, style: int) -> Any:
        number = int(text) if text.removeprefix("-").isdecimal() else float(text)
        if style not in self._time_styles:
            return number
        try:
            if sheet_cells.is_duration(number, self._time_styles[style]):
                return sheet_cells.duration(number)
            return self._openpyxl.utils.datetime.from_excel(number, self._epoch)
        except (OverflowError, ValueError):  # no date, whatever its format says
            return number

    def _value(self, cell: Element, namespace: str) -> Any:
        """None if no value is stored."""
        kind, text = cell.get("t", "n"), cell.findtext(namespace + "v")
        if kind == "inlineStr" and (item := cell.find(namespace + "is")) is not None:
            return _text_of(item)
        if kind in ("str", "inlineStr"):
            return text and _unescaped(text)
        if not text:
            return None
        if kind == "s":
            while len(self._texts) <= int(text):
                self._texts.append(_text_of(next(self._unread)))
            return self._texts[int(text)]
        if kind == "d":
            return self._openpyxl.utils.datetime.from_ISO8601(text)
        if kind == "b":
            return text in ("1", "true")
        return sheet_cells.ERROR if kind == "e" else self._number(text, int(cell.get("s") or 0))

    def _cells(self, title: str) -> Iterator[tuple[int, list[tuple[int, Any, bool]]]]:
        """Each row's index, and the column, value and whether it is a formula for its cells."""
        i, column_of = -1, self._openpyxl.utils.column_index_from_string
        for row in self._elements(self._paths[title], "row"):
            # A row or a cell that gives no place follows the one before it.
            i, j, cells = int(float(row.get("r", i + 2))) - 1, -1, []
            namespace = row.tag.removesuffix("row")
            for cell in row.iterfind(namespace + "c"):
                j = column_of(name.rstrip("0123456789")) - 1 if (name := cell.get("r")) else j + 1
                if len(cell):  # otherwise it is only formatted
                    is_formula = cell.find(namespace + "f") is not None
                    cells.append((j, self._value(cell, namespace), is_formula))
            if not 0 <= i < _LAST_ROW:
                raise ValueError(f"it has a row {i + 1}")
            yield i, cells

    def rows(self, title: str) -> Iterator[Row]:
        for i, cells in self._cells(title):
            yield i, {
                j: sheet_cells.uncalculated(i, j) if is_formula and value is None else value
                for j, value, is_formula in cells
            }  # fmt: skip

    def merged(self, title: str) -> Merged:
        bounds = self._openpyxl.utils.range_boundaries
        spans = (bounds(span.decode()) for span in self._search(title, _MERGED))
        return {(top - 1, left - 1): bottom - 1 for left, top, _, bottom in spans}

    def unverified_formulas(self, title: str) -> Iterator[Formula]:
        if not self._is_calculated and any(self._search(title, _FORMULA)):
            for i, cells in self._cells(title):
                yield from ((i, j, value) for j, value, is_formula in cells if is_formula)
