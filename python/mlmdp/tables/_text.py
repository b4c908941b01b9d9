"""From a file's bytes to its records, whatever saved it."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import os
import re
from collections import Counter
from collections.abc import Iterator

from mlmdp._support.files import FilePath

MOST_BYTES = 256 * 2**20
_SAMPLE_RECORDS = 300
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x1f\x8b": "compressed",
    b"PAR1": "a Parquet file",
    b"\x89MLMDP": "a saved agent",
}
# In order of preference: a file split evenly by semicolons may hold decimal commas.
DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}


def _guess_encoding(data: bytes) -> str:
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > min(len(data), 4096) / 8 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def read_text(path: FilePath, encoding: str | None) -> str:
    too_large = ValueError(
        f"{path} is larger than the limit of {MOST_BYTES // 2**20} MB: give a sample of its rows"
    )
    if os.path.getsize(path) > MOST_BYTES:
        raise too_large
    with open(path, "rb") as file:
        data = file.read(MOST_BYTES + 1)  # a pipe has no size
    if len(data) > MOST_BYTES:
        raise too_large
    for start, kind in _NOT_TEXT.items():
        if data.startswith(start):
            raise ValueError(f"{path} is {kind}, not a text table: save the table as CSV")
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    name = marked or encoding or _guess_encoding(data)
    try:
        text = data.decode(name)
    except LookupError:
        raise ValueError(f"unknown encoding {name!r}: try utf-8, cp1252 or latin-1") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path} is not in the encoding {name} (line {line} has the byte "
            f"0x{data[error.start]:02x}), and a file does not say which code page it uses: name "
            "it, as in --encoding cp1252, or save the file as UTF-8"
        ) from None
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        raise ValueError(f"{path} holds binary data, not a text table: save the table as CSV")
    return text


def _reader(text: str, delimiter: str, strict: bool) -> Iterator[tuple[int, list[str]]]:
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for record in reader:
            if "".join(record).strip():
                yield line, record
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"line {line} cannot be read ({error}): close its quotation marks, and double "
            "those inside a cell"
        ) from None


def _evenness(sample: str, delimiter: str) -> tuple[float, int]:
    """The share of records that have the most common number of cells, and that number."""
    try:
        found = itertools.islice(_reader(sample, delimiter, False), _SAMPLE_RECORDS)
        widths = Counter(len(record) for _, record in found)
    except ValueError:
        return 0, 1
    width, count = max(widths.items(), key=lambda item: item[::-1], default=(1, 0))
    return (count / widths.total() if width > 1 else 0), width


def records(text: str, one_column: bool) -> tuple[str, int, Iterator[tuple[int, list[str]]]]:
    """The delimiter, the usual number of cells, and each record that is not empty with its line."""
    names = list(DELIMITERS)
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', text, re.IGNORECASE):
        names, text = [declared[1]], text[declared.end() :]
    sample = text[: 2**20]
    shapes = {name: _evenness(sample, name) for name in names}
    delimiter = max((n for n in names if n != " " or declared), key=lambda n: shapes[n][0])
    if not shapes[delimiter][0] and not declared:
        delimiter = " " if shapes[" "][0] > 0.5 and not one_column else "\t"
    width = shapes[delimiter][1]
    if one_column:
        delimiter, width = "\t", 1
    # Padding after a closing quote is harmless, but a strict reader would stop at it.
    if delimiter != " " and '" ' in text:
        text = re.sub(rf'" +(?={re.escape(delimiter)}|[\r\n]|\Z)', '"', text)
    return delimiter, width, _reader(text, delimiter, True)
