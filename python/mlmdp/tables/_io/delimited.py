"""Finds the delimiter of a CSV-like text, and splits the text into records.

`header_detection` then finds the table among the records.
"""

from __future__ import annotations

import importlib.util
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from mlmdp.tables._io import limits

_SAMPLE_RECORDS = 300
_SAMPLE_CHARACTERS = 2**20
_MAX_SPLIT = 2**21  # cells in a chunk of lines; only a line of a million can pass this
_SLICE = 2**16
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)
# In order of preference: a file split evenly by semicolons may hold decimal commas.
DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}

# Each row's line number and cells. If all of a row's cells are empty, its list is empty.
Records = Iterator[tuple[int, list[Any]]]


class Layout(NamedTuple):
    """A text's delimiter and usual number of cells, its number of lines, and its `records()`."""

    delimiter: str
    width: int
    n_lines: int
    records: Callable[[], Records]


def _own_csv_module() -> Any:
    """A second instance of Python's parser, whose limit on a cell's length is ours to raise."""
    spec = importlib.util.find_spec("_csv")
    assert spec and spec.loader
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.field_size_limit(limits.MAX_LINE_BYTES)
    return module


_csv = _own_csv_module()


def _whole_lines(chunks: Iterable[str]) -> Iterator[str]:
    rest = ""
    for chunk in chunks:
        lines, end, rest = (rest + chunk).rpartition("\n")
        if len(rest) > limits.MAX_LINE_BYTES:
            raise limits.TooLarge(
                f"a line is longer than the limit of {limits.MAX_LINE_BYTES // 2**20} MB: give "
                "a table with a line for each row"
            )
        yield lines + end
    yield rest


def _reader(
    chunks: Iterable[str], delimiter: str, strict: bool, line: int = 1, unpad: bool = True
) -> Records:
    lines: Iterator[str] = itertools.chain.from_iterable(map(io.StringIO, chunks))
    if delimiter == " ":
        lines = (text.replace("\t", " ").strip() for text in lines)
    reader = _csv.reader(lines, delimiter=delimiter, skipinitialspace=unpad, strict=strict)
    first = line
    try:
        for record in reader:
            yield line, record
            line = reader.line_num + first
    except _csv.Error as error:
        raise ValueError(
            f"line {line} cannot be read ({error}): close its quotation marks, and double "
            "those inside a cell"
        ) from None


def _nonempty(found: Records) -> Records:
    return (item for item in found if "".join(item[1]).strip())


def _rows(found: Records, width: int) -> Records:
    """A blank line is a row only in a table of one column, and only before another row."""
    blank = 0
    for line, record in found:
        if record and (record[0].strip() or "".join(record).strip()):
            if blank:
                yield from itertools.repeat((line, []), blank)
                blank = 0
            yield line, record
        elif len(record) > 1 or (record and width == 1):
            yield from itertools.repeat((line, []), blank + 1)
            blank = 0
        elif width == 1:
            blank += 1


def _consistency(sample: str, delimiter: str) -> tuple[float, int]:
    """The share of records that have the most common number of cells, and that number."""
    try:
        found = itertools.islice(_nonempty(_reader([sample], delimiter, False)), _SAMPLE_RECORDS)
        widths = Counter(len(record) for _, record in found)
    except ValueError:
        return 0, 1
    width, count = max(widths.items(), key=lambda item: item[::-1], default=(1, 0))
    return (count / widths.total() if width > 1 else 0), width


def _not_too_wide(chunks: Iterable[str], delimiter: str) -> Iterator[str]:
    """Refuse a line of millions of cells before the parser makes an object of each."""
    quotes = 0
    for chunk in chunks:
        if len(chunk) > _MAX_SPLIT:
            count = 0
            for start in range(0, len(chunk), _SLICE):
                parts = chunk[start : start + _SLICE].split('"')
                count += "".join(parts[quotes % 2 :: 2]).count(delimiter)
                quotes += len(parts) - 1
            if count > _MAX_SPLIT:
                limits.check_shape(1, count)
        else:
            quotes += chunk.count('"')
        yield chunk


def _without_margin(layout: Layout) -> Layout:
    """Drop the empty cells that a spreadsheet writes out as far as its last formatted column."""
    width = 2
    for _, record in layout.records():
        if "".join(record[width:]).strip():
            width = max(j for j, cell in enumerate(record, 1) if cell.strip())
            limits.check_shape(1, width)

    def records() -> Records:
        return ((line, record[:width]) for line, record in layout.records())

    return layout._replace(width=width, records=records)


def find_layout(text: Callable[[], Iterable[str]], wanted: Sequence[str]) -> Layout:
    """Find how to split a text, whose chunks `text()` yields."""
    start, n_lines, padded_quotes = "", 1, False
    for chunk in _whole_lines(text()):
        start += chunk[: _SAMPLE_CHARACTERS - len(start)]
        n_lines += chunk.count("\n")
        # Cells keep their padding, so that it can be reported, unless it may hide an opening quote.
        padded_quotes = padded_quotes or ' "' in chunk
    first_line = [line.strip('" ') for line in start.lstrip()[:1000].splitlines()[:1]]
    one_column = len(wanted) == 1 and first_line == list(wanted)
    names = list(DELIMITERS)
    if declared := _DECLARATION.match(start):
        names, start = [declared[1]], start[declared.end() :]
    shapes = {name: _consistency(start, name) for name in names}
    delimiter = max((n for n in names if n != " " or declared), key=lambda n: shapes[n][0])
    if not shapes[delimiter][0] and not declared:
        delimiter = " " if shapes[" "][0] > 0.5 and not one_column else "\t"
    delimiter, width = ("\t", 1) if one_column else (delimiter, shapes[delimiter][1])

    def records() -> Records:
        chunks = _not_too_wide(filter(None, _whole_lines(text())), delimiter)
        if declared:
            chunks = itertools.chain([next(chunks)[declared.end() :]], chunks)
        if delimiter != " ":
            # Padding after a closing quote is harmless, but a strict reader would stop at it.
            padding = re.compile(rf'" +(?={re.escape(delimiter)}|\n|\Z)')
            chunks = (padding.sub('"', chunk) for chunk in chunks)
        if width == 1:  # so that a line of spaces is blank, while "" is a cell
            chunks = (re.sub(r"(?m)^ +$", "", chunk) for chunk in chunks)
        unpad = padded_quotes or delimiter == " "
        return _rows(_reader(chunks, delimiter, True, 2 if declared else 1, unpad), width)

    layout = Layout(delimiter, width, n_lines, records)
    return _without_margin(layout) if width > limits.MAX_COLUMNS else layout
