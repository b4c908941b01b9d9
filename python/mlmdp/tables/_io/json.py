"""Reads columns from JSON Lines, or from a JSON array of objects, a chunk of text at a time.

A file that is one object may hold a table too. `json_frame` reads those that can be long.
"""

from __future__ import annotations

import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from mlmdp.tables._io import json_frame, limits
from mlmdp.tables._io.cells import Column
from mlmdp.tables._io.column_builder import (
    batches_of,
    build_columns,
    check_size,
    distinct_names,
    name_columns,
)

# Objects are found one after another, so an array's own punctuation is skipped like space.
_BETWEEN = re.compile(r"[\s,\[\]]*")
_REMEDY = "give one object for each row, on a line of its own or in one array"
_NEXT_OBJECT = re.compile(r"\}\s*\{")
_LONG = 2**21
_MAX_KEYS = 100_000  # an object with more is refused before they all are parsed


def _objects(name: str, chunks: Iterable[str]) -> Iterator[list[dict[str, Any]]]:
    """For each chunk of the text, the objects that end in it."""
    text, line, depth = "", 1, 0
    for chunk in itertools.chain(chunks, [None]):
        text, at, found = text + (chunk or ""), 0, []
        decode = json_frame.decoder_for(text)
        while True:
            between = _BETWEEN.match(text, at)
            assert between
            if (gap := between[0]) != "\n":
                depth += gap.count("[") - gap.count("]")
            if (at := between.end()) == len(text):
                break
            # An object that is the whole file is parsed once it is all here, if that is ever so.
            is_long = len(text) - at > _LONG and chunk is not None
            if is_long and not depth and not _NEXT_OBJECT.search(text, at):
                break
            try:
                if text[at] != "{":
                    raise json.JSONDecodeError("this is not an object", text, at)
                row, at = decode(text, at)
            except json.JSONDecodeError as error:
                # An object that continues in the next chunk fails in its last line.
                if chunk is not None and text.find("\n", error.pos) < 0:
                    break
                raise ValueError(
                    f"{name}: line {line + error.lineno - 1} cannot be read as JSON "
                    f"({error.msg}): {_REMEDY}"
                ) from None
            found.append(row)
        line, text = line + text.count("\n", 0, at), text[at:]
        if (n_keys := text.count('":', text.rfind("}") + 1)) > _MAX_KEYS:
            limits.check_shape(1, n_keys)
        if len(text) > limits.MAX_LINE_BYTES:
            raise limits.TooLarge(
                f"{name}: the JSON at line {line} does not end within the limit of "
                f"{limits.MAX_LINE_BYTES // 2**20} MB: {_REMEDY}"
            )
        if found:
            yield found
    if depth:
        raise ValueError(f"{name} is a JSON array that is cut short: save or fetch it again")


def _unwrapped(name: str, only: dict[str, Any], wanted: Sequence[str], notes: list[str]) -> list:
    """The rows of a file that is one object."""
    lists = [
        key
        for key, value in only.items()
        if isinstance(value, list) and value and all(isinstance(item, dict) for item in value)
    ]
    if len(lists) == 1 and not set(wanted) & set(only):
        notes.append(f"the rows are those under {lists[0]!r}")
        return only[lists[0]]
    if set(only) - {"index"} == {"columns", "data"} and not set(wanted) & set(only):
        names, rows = only["columns"], only["data"]  # as pandas' orient="split" has them
    elif len(only) > 1 and all(isinstance(value, list) for value in only.values()):
        limits.check_shape(max(map(len, only.values())), len(only))
        names, rows = list(only), itertools.zip_longest(*only.values(), fillvalue=...)
    elif len(only) > 1 and all(map(_is_numbered, only.values())):
        raise ValueError(f"{name} is one JSON object of columns whose rows differ: {_REMEDY}")
    else:
        return [only]
    try:
        names = distinct_names(list(map(str, names)))
        found = [dict(zip(names, row, strict=True)) for row in rows]
    except (TypeError, ValueError):
        found = []
    if not found or ... in found[-1].values():
        raise ValueError(f"{name} is one JSON object of lists that make no table: {_REMEDY}")
    return found


def _is_numbered(value: Any) -> bool:
    return isinstance(value, dict) and bool(value) and all(map(str.isdecimal, value))


def _rows(name: str, chunks: Iterable[str], wanted: Sequence[str], notes: list[str]) -> Iterator:
    rows = itertools.chain.from_iterable(_objects(name, chunks))
    head = list(itertools.islice(rows, 2))
    return itertools.chain(
        _unwrapped(name, head[0], wanted, notes) if len(head) == 1 else head, rows
    )


def _without_empty_rows(columns: list[Column]) -> list[Column]:
    empty = np.arange(len(columns[0].codes))
    for column in sorted(columns, key=lambda column: len(column.values)):
        part = column.take(empty)
        empty = empty[np.array([cell in (None, "") for cell in part.values], bool)[part.codes]]
        if not len(empty):
            return columns
    kept = np.ones(len(columns[0].codes), bool)
    kept[empty] = False
    return [column.take(kept) for column in columns]


def read(
    name: str,
    text: Callable[[], Iterable[str]],
    wanted: Sequence[str],
    keep_empty: bool,
    notes: list[str],
) -> list[Column]:
    """The columns of a JSON text, whose chunks `text()` yields."""
    n_objects = n_keys = 0  # at most
    for chunk in text():
        n_objects, n_keys = n_objects + chunk.count("{"), n_keys + chunk.count(":")
    try:
        columns = json_frame.read(text, wanted, n_keys > limits.MAX_ROWS, notes)
        if columns is None:
            if not limits.fits(n_objects, -(-n_keys // max(n_objects, 1))):
                check_size(batches_of(_rows(name, text(), wanted, [])))
            columns = name_columns(build_columns(batches_of(_rows(name, text(), wanted, notes))))
    except RecursionError:
        raise ValueError(f"{name} is JSON that is nested too deeply: {_REMEDY}") from None
    return columns if keep_empty or not columns else _without_empty_rows(columns)
