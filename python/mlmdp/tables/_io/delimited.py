"""Finds the delimiter of a CSV-like text, and splits the text into records.

Python's parser reads the first records, and any that `regular_lines` cannot split many at a time.
`header_detection` then finds the table among the records.
"""

from __future__ import annotations

import importlib.util
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from mlmdp.tables._io import limits
from mlmdp.tables._io.column_builder import Batch, batch_rows
from mlmdp.tables._io.packed import SEPARATOR
from mlmdp.tables._io.regular_lines import Rows, Splitter
from mlmdp_fast.inputs import text_cells

HEAD_ROWS = 30  # the first rows that are not empty, among which the table's start is looked for
_SAMPLE_RECORDS = 300
_SAMPLE_CHARACTERS = 2**20
_MAX_SPLIT = 2**21  # cells in a chunk of lines; only a line of a million can pass this
_SLICE = 2**16
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)
# In order of preference: a file split evenly by semicolons may hold decimal commas.
DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}

# Each row's line number and cells. If all of a row's cells are empty, its list is empty.
# Records that are read in bulk may, after HEAD_ROWS, have many `Rows` in place of one list.
Records = Iterator[tuple[int, Any]]


class Layout(NamedTuple):
    """A text's delimiter and usual number of cells, its number of lines, and `records(bulk)`."""

    delimiter: str
    width: int
    n_lines: int
    records: Callable[[bool], Records]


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
        cut = chunk.rfind("\n") + 1
        lines, rest = (rest + chunk[:cut], chunk[cut:]) if cut else ("", rest + chunk)
        if len(rest) > limits.MAX_LINE_BYTES:
            raise limits.TooLarge(
                f"a line is longer than the limit of {limits.MAX_LINE_BYTES // 2**20} MB: give "
                "a table with a line for each row"
            )
        yield lines
    yield rest


class _Lines:
    """The lines of a text's chunks. `split` takes many at once, from where the iteration stands."""

    def __init__(self, chunks: Iterable[str]) -> None:
        self._chunks, self._chunk, self._at, self._tried = chunks, "", 0, False

    def __iter__(self) -> Iterator[str]:
        for chunk in self._chunks:
            self._chunk, self._at, self._tried = chunk, 0, False
            while (start := self._at) < len(chunk):
                self._at = chunk.find("\n", start) + 1 or len(chunk)
                yield chunk[start : self._at]

    def split(self, splitter: Splitter) -> tuple[Rows, int] | None:
        """The rest of the chunk's rows and their number of lines. Each chunk is tried once."""
        found = None if self._tried else splitter.split(self._chunk[self._at :])
        self._tried = True
        if found is None:
            return None
        rows, size, n_lines = found
        self._at += size
        return rows, n_lines


def _reader(
    chunks: Iterable[str],
    delimiter: str,
    strict: bool,
    line: int = 1,
    unpad: bool = True,
    splitter: Splitter | None = None,
) -> Records:
    lines = _Lines(chunks)
    texts = (text.replace("\t", " ").strip() for text in lines) if delimiter == " " else lines
    reader = _csv.reader(texts, delimiter=delimiter, skipinitialspace=unpad, strict=strict)
    offset, n_filled = line, 0
    try:
        for record in reader:
            yield line, record
            if n_filled < HEAD_ROWS:
                n_filled += bool("".join(record).strip())
            elif splitter and (found := lines.split(splitter)):  # the parser never reads ahead
                yield reader.line_num + offset, found[0]
                offset += found[1]
            line = reader.line_num + offset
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
        if isinstance(record, Rows):
            yield line, record
        elif record and (record[0].strip() or "".join(record).strip()):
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
            quotes += text_cells.count(chunk, '"')
        yield chunk


def _without_margin(layout: Layout) -> Layout:
    """Drop the empty cells that a spreadsheet writes out as far as its last formatted column."""
    width = 2
    for _, record in layout.records(False):
        if "".join(record[width:]).strip():
            width = max(j for j, cell in enumerate(record, 1) if cell.strip())
            limits.check_shape(1, width)

    def records(bulk: bool) -> Records:
        return ((line, record[:width]) for line, record in layout.records(False))

    return layout._replace(width=width, records=records)


def _in_runs(records: Records, size: int) -> Iterator[Rows | list[list[str]]]:
    """The rows, with those that came one by one gathered into lists of at most this size."""
    for kind, items in itertools.groupby((record for _, record in records), type):
        if kind is Rows:
            yield from items
        else:
            while rows := list(itertools.islice(items, size)):
                yield rows


def text_batches(records: Records, width: int) -> Iterator[Batch]:
    """Batches of joined texts, from rows of this width. All but the last are of one size."""
    size, count, parts = batch_rows(width), 0, list[Iterable[str]]()
    for run in _in_runs(records, size):
        while run:
            part, run = run[: size - count], run[size - count :]
            count += len(part)
            if isinstance(part, Rows):
                parts.append(part.columns())
            else:
                parts.append(list(map(SEPARATOR.join, zip(*part, strict=True))))
            if count == size:
                yield count, enumerate(map(SEPARATOR.join, zip(*parts, strict=True)))
                count, parts = 0, []
    if count:
        yield count, enumerate(map(SEPARATOR.join, zip(*parts, strict=True)))


def find_layout(text: Callable[[], Iterable[str]], wanted: Sequence[str]) -> Layout:
    """Find how to split a text, whose chunks `text()` yields."""
    start, n_lines, padded_quotes = "", 1, False
    for chunk in _whole_lines(text()):
        start += chunk[: _SAMPLE_CHARACTERS - len(start)]
        n_lines += text_cells.count(chunk, "\n")
        # Cells keep their padding, so that it can be reported, unless it may hide an opening quote.
        padded_quotes = padded_quotes or text_cells.count(chunk, ' "') > 0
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

    def records(bulk: bool) -> Records:
        chunks = _not_too_wide(filter(None, _whole_lines(text())), delimiter)
        if declared:
            chunks = itertools.chain([next(chunks)[declared.end() :]], chunks)
        if delimiter != " ":
            # Padding after a closing quote is harmless, but a strict reader would stop at it.
            padding = re.compile(rf'" +(?={re.escape(delimiter)}|\n|\Z)')
            chunks = (padding.sub('"', c) if text_cells.count(c, '" ') else c for c in chunks)
        if width == 1:  # so that a line of spaces is blank, while "" is a cell
            chunks = (re.sub(r"(?m)^ +$", "", chunk) for chunk in chunks)
        unpad = padded_quotes or delimiter == " "
        # In a table of one column, a blank line is a row.
        bulk = bulk and width > 1 and delimiter in DELIMITERS
        splitter = Splitter(delimiter, width, unpad) if bulk else None
        return _rows(_reader(chunks, delimiter, True, 2 if declared else 1, unpad, splitter), width)

    layout = Layout(delimiter, width, n_lines, records)
    return _without_margin(layout) if width > limits.MAX_COLUMNS else layout
