"""Reads a JSON object of objects as a table, which is how pandas writes a frame by default.

Each inner object is a column, as in {"x": {"0": 1.5, "1": 2.5}}, or with orient="index" a row. A
column can be longer than should be parsed at once, so it is parsed in pieces.
"""

from __future__ import annotations

import collections
import hashlib
import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Any

from mlmdp.tables._io import limits
from mlmdp.tables._io.cells import Column
from mlmdp.tables._io.column_builder import (
    Batch,
    Path,
    batches_of,
    build_columns,
    check_size,
    name_columns,
)
from mlmdp.tables._io.number_formats import exact_cell

_PLAIN = json.JSONDecoder(strict=False)
_EXACT = json.JSONDecoder(strict=False, parse_float=lambda text: exact_cell(Decimal(text)))
_LONG_DECIMAL = re.compile(r"[:,\[]\s*-?(?=\d+\.)(?:\d{10}|[1-9][\d.]{18})")
_MANY_DIGITS = re.compile(r"\.(?:\d{9}|(?<=\d{10}\.))")  # found quickly, and part of any of those
_KEY = r'\s*("(?:[^"\\]|\\.)*")\s*:'
_FIRST_MEMBER, _NEXT_MEMBER = (re.compile(rf"\s*{mark}{_KEY}\s*(?=\{{)") for mark in (r"\{", ","))
_COMMA = re.compile(rf",(?={_KEY})")
_END = re.compile(r"\s*\}\s*\Z")
_LOOKAHEAD = 2**16
_MAX_CUTS = 20

# Each outer key, with the pieces of its object. They must be used up before the next is taken.
Members = Iterator[tuple[str, Iterator[dict[str, Any]]]]


class _OtherForm(Exception):
    """The text is not one object of objects that make a table."""


def decoder_for(text: str) -> Callable[[str, int], tuple[Any, int]]:
    """A decoder that keeps every digit of a long id with a fraction. That is slow, and so rare."""
    has_long = _MANY_DIGITS.search(text) and _LONG_DECIMAL.search(text)
    return (_EXACT if has_long else _PLAIN).raw_decode


class _Parser:
    def __init__(self, chunks: Iterable[str]) -> None:
        self._chunks, self._text, self._at = iter(chunks), "", 0
        self._decode = decoder_for("")

    def _read_on(self) -> bool:
        if (chunk := next(self._chunks, None)) is None:
            return False
        self._text, self._at = self._text[self._at :] + chunk, 0
        if len(self._text) > limits.MAX_LINE_BYTES:
            raise _OtherForm
        self._decode = decoder_for(self._text)
        return True

    def _take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        while len(self._text) - self._at < _LOOKAHEAD and self._read_on():
            pass
        if found := pattern.match(self._text, self._at):
            self._at = found.end()
        return found

    def _pieces(self) -> Iterator[dict[str, Any]]:
        while True:
            try:
                piece, self._at = self._decode(self._text, self._at)
            except json.JSONDecodeError:
                yield from self._piece_up_to_a_comma()
                if not self._read_on():
                    raise _OtherForm from None
            else:
                yield piece
                return

    def _piece_up_to_a_comma(self) -> Iterator[dict[str, Any]]:
        """Close the unfinished object at a late comma. Within a cell, that would fail to parse."""
        text = self._text
        commas = list(_COMMA.finditer(text, max(self._at, len(text) - _LOOKAHEAD)))
        for comma in commas[::-1][:_MAX_CUTS]:
            try:
                piece, _ = self._decode(text[self._at : comma.start()] + "}", 0)
            except json.JSONDecodeError:
                continue
            self._text, self._at = "{" + text[comma.end() :], 0
            yield piece
            return

    def members(self) -> Members:
        found = self._take(_FIRST_MEMBER)
        if not found:
            raise _OtherForm
        while found:
            try:
                key = _PLAIN.decode(found[1])
            except json.JSONDecodeError:
                raise _OtherForm from None
            yield key, self._pieces()
            found = self._take(_NEXT_MEMBER)
        if not self._take(_END) or any(chunk.strip() for chunk in self._chunks):
            raise _OtherForm


def _members_are_rows(members: Members, wanted: Sequence[str]) -> bool:
    """They are columns, unless the `wanted` names or the numbering of the keys say otherwise."""
    first, pieces = next(members)
    inner = {key.casefold() for key in next(pieces) if not key.isdecimal()}
    names = {name.casefold() for name in wanted if not name.isdecimal()}
    is_nested = any(inner.intersection(name.split(".")[1:2]) for name in names)
    if not (names & inner or is_nested or (first.isdecimal() and inner)):
        return False
    for key, rest in itertools.chain([(first, pieces)], members):
        if key.casefold() in names:
            return False
        collections.deque(rest, 0)  # skip to the next member
    if is_nested and not names & inner:
        raise _OtherForm  # it is one row, with columns such as user.age
    return True


def _rows(members: Members) -> Iterator[dict[str, Any]]:
    for _, pieces in members:
        row: dict[str, Any] = {}
        for piece in pieces:
            row |= piece
            limits.check_shape(1, len(row))
        yield row


def _batches(name: str, pieces: Iterable[dict[str, Any]], labels: Any) -> Iterator[Batch]:
    """One column's cells. The labels of its rows go into the digest `labels`."""
    for piece in pieces:
        labels.update("\0".join([*piece, ""]).encode(errors="surrogatepass"))
        yield len(piece), [(name, list(piece.values()))]


def _columns(members: Members) -> list[Column]:
    columns: dict[Path, Column] = {}
    digests = set()
    for name, pieces in members:
        labels = hashlib.sha256()
        columns |= build_columns(_batches(name, pieces, labels), len(columns) + 1)
        digests.add(labels.digest())
        if len(digests) > 1 or not (
            n_rows := max((len(c.codes) for c in columns.values()), default=0)
        ):
            raise _OtherForm
        limits.check_shape(n_rows, len(columns))
    return name_columns(columns)


def _check_columns(members: Members) -> None:
    for n_columns, (_, pieces) in enumerate(members, 1):
        for n_rows in itertools.accumulate(map(len, pieces)):
            limits.check_shape(n_rows, n_columns)


def read(
    text: Callable[[], Iterable[str]], wanted: Sequence[str], count_first: bool, notes: list[str]
) -> list[Column] | None:
    """The columns, or None if the text has another form. `text()` yields its chunks."""

    def members() -> Members:
        return _Parser(text()).members()

    try:
        if are_rows := _members_are_rows(members(), wanted):
            if count_first:
                check_size(batches_of(_rows(members())))
            columns = name_columns(build_columns(batches_of(_rows(members()))))
        else:
            if count_first:
                _check_columns(members())
            columns = _columns(members())
    except _OtherForm:
        return None
    notes.append(f"each key of the JSON object is a {'row' if are_rows else 'column'}")
    return columns
