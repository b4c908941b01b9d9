"""Turns contexts, features, labels and offers into plain values. See "Reading the input"."""

from __future__ import annotations

import dataclasses
import datetime
import enum
import hashlib
import math
import numbers
import sys
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set, Sized
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

MAX_MAGNITUDE = 1e100
MAX_TEXT_LENGTH = 100
MAX_DEPTH = 8
MAX_VALUES = 4096
MAX_OFFER = 100_000
MIN_VECTOR = 4
MAX_SHORT_IN_CONTEXT, MAX_SHORT_IN_FEATURES = 16, 8
ENTRIES_PER_VALUE = 8  # so many of an embedding count as one of MAX_VALUES


@dataclasses.dataclass(frozen=True)
class Vector:
    """A list of numbers, with NaN for a missing one. It is kept as bytes, which can be hashed."""

    data: bytes
    is_embedding: bool

    @property
    def entries(self) -> Array:
        return np.frombuffer(self.data)


Array = NDArray[np.float64]
Value = float | str | tuple[str, ...] | Vector  # the tuple holds sorted tags
Values = dict[str, Value]
Identifier = str | int | float  # equal labels have the same one
Found = Iterator[tuple[str, Value] | int]


class Lists(NamedTuple):
    """Vectors beyond `max_short` are embeddings. The lists named in `by_position` give none."""

    max_short: int
    by_position: Set[str]


class Candidate(NamedTuple):
    """An action on offer. `features` is None if the offer gave none."""

    label: Any
    identifier: Identifier
    features: Values | None


def categories_of(value: Value | None) -> tuple[str, ...]:
    """A text is one category, tags are several, and any other value has none."""
    return value if isinstance(value, tuple) else (value,) if isinstance(value, str) else ()


def without_short_vectors(values: Values) -> Values:
    """They serve only in dot products, since each of their positions has a key."""
    return {k: v for k, v in values.items() if not isinstance(v, Vector) or v.is_embedding}


def finite(number: float) -> float:
    if not abs(number) <= MAX_MAGNITUDE:
        raise ValueError(f"{number} is not a number within ±{MAX_MAGNITUDE:g}")
    return number


def shortened(text: str) -> str:
    if len(text) <= MAX_TEXT_LENGTH:
        return "".join(text)  # a plain str, also for a subclass
    return hashlib.blake2b(text.encode("utf-8", "surrogatepass"), digest_size=16).hexdigest()


def _is_missing(item: Any) -> bool:
    pandas = sys.modules.get("pandas")
    markers = [None, np.ma.masked, *([pandas.NA, pandas.NaT] if pandas else [])]
    return any(item is marker for marker in markers)


def _text(item: Any) -> str | None:
    match item:
        case str():
            return shortened(item)
        case bytes() | bytearray():
            return shortened(item.decode("utf-8", "surrogateescape"))
        case uuid.UUID():
            return str(item)
        case enum.Enum() if not isinstance(item, int):
            return shortened(str(item.name))
    return None


def _number(item: Any) -> float | None:
    """Dates are in seconds since 1970, and times of day in seconds since midnight."""
    match item:
        case np.timedelta64() if np.datetime_data(item.dtype)[0] in ("Y", "M"):
            return _number(item.astype("m8[s]"))
        case np.timedelta64() | datetime.timedelta():
            return float(np.timedelta64(item) / np.timedelta64(1, "s"))
        case np.datetime64():
            return _number(item - np.datetime64("1970-01-01T00:00:00"))
        case datetime.datetime():
            zone = None if item.tzinfo is None else datetime.timezone.utc
            return _number(item - datetime.datetime(1970, 1, 1, tzinfo=zone))
        case datetime.date():
            return _number(item - datetime.date(1970, 1, 1))
        case datetime.time():
            return (item.hour * 60.0 + item.minute) * 60 + item.second
        case complex() | np.complexfloating():
            return None
        case numbers.Number() | np.bool_():
            try:
                return float(item)  # type: ignore[arg-type]
            except OverflowError:
                return math.inf
            except ValueError:  # a signalling NaN
                return math.nan
    return None


def _fields(item: Any) -> Iterable[tuple[Any, Any]] | None:
    """The names and values of a record, a table's row or a mapping. None for anything else."""
    if isinstance(item, Sequence) and (names := getattr(item, "_fields", None)) is not None:
        return zip(names, item, strict=False)
    if dataclasses.is_dataclass(type(item)):
        return [(field.name, getattr(item, field.name)) for field in dataclasses.fields(item)]
    if hasattr(type(item), "columns"):
        if len(item) != 1:
            raise ValueError("a table must have one row")
        return [(name, *item[name]) for name in item.columns]
    if hasattr(item, "items"):
        return item.items()
    if hasattr(item, "keys"):
        return [(name, item[name]) for name in item.keys()]  # noqa: SIM118
    if isinstance(item, np.void) and item.dtype.names:
        return [(name, item[name]) for name in item.dtype.names]
    return None


def _vector(items: Any, max_short: int) -> Vector | None:
    if isinstance(items, Set) or not MIN_VECTOR <= len(items) <= MAX_VALUES:
        return None
    entries = []
    for item in items:
        is_real = isinstance(item, (int, float, np.integer, np.floating, np.bool_))
        if isinstance(item, (enum.Enum, np.timedelta64)) or not (is_real or _is_missing(item)):
            return None
        number = _number(item) if is_real else None
        entries.append(math.nan if number is None or math.isnan(number) else finite(number) + 0.0)
    vector = Vector(np.array(entries).tobytes(), len(entries) > max_short)
    return None if np.isnan(entries).all() else vector


def _walk(path: str, item: Any, depth: int, lists: Lists) -> Found:
    """Every key and value in an item, and between them the numbers of its containers' elements."""
    if type(item) is np.ndarray and item.ndim == 0:
        item = item[()]
    if _is_missing(item):
        return
    if (text := item.name if isinstance(item, enum.IntEnum) else _text(item)) is not None:
        if text:
            yield path, shortened(text)
    elif (number := _number(item)) is not None:
        if not math.isnan(number):
            yield path, finite(number)
    elif depth == MAX_DEPTH:
        raise ValueError(f"a value is nested over {MAX_DEPTH} deep")
    else:
        yield from _walk_container(path, item, depth + 1, lists)


def _walk_container(path: str, item: Any, depth: int, lists: Lists) -> Found:
    fields, tags = _fields(item), set()
    if fields is None and not (isinstance(item, Iterable) and isinstance(item, Sized)):
        raise TypeError(f"a {type(item).__name__} is not a number, text, date, list or mapping")
    may_be_vector = fields is None and path not in lists.by_position
    if may_be_vector and (vector := _vector(item, lists.max_short)):
        yield path, vector
        if vector.is_embedding:
            yield len(vector.entries) // ENTRIES_PER_VALUE
            return
    for name, element in enumerate(item) if fields is None else fields:
        yield 1
        if fields is None and isinstance(item, Set):
            if not _is_missing(element) and element == element:
                tags.add(shortened(str(identify(element))))
        elif fields is None and (tag := _text(element)) is not None:
            tags.add(tag)
        else:
            name = str(name) if _text(name) is None else _text(name)
            yield from _walk(f"{path}.{name}" if path else str(name), element, depth, lists)
    if tags - {""}:
        yield path, tuple(sorted(tags - {""}))


def flatten(given: Any, lists: Lists) -> Values:
    """A context or an action's features, by dotted path. Missing values are left out."""
    values, elements = {}, 0
    for found in _walk("", given, 0, lists):
        if isinstance(found, tuple):
            values[shortened(found[0])] = found[1]
        elif (elements := elements + found) > MAX_VALUES:
            raise ValueError(f"there are over {MAX_VALUES:,} values")
    return values


def identify(label: Any, depth: int = 0) -> Identifier:
    """What stands for a label. Its spelling matters, since sets are sorted by it."""
    if label is None:
        return "\0"
    if not isinstance(label, bytearray) and (text := _text(label)) is not None:
        return text
    if isinstance(label, tuple) and depth < MAX_DEPTH:
        return shortened("\0" + ascii([identify(part, depth + 1) for part in label]))
    number = math.nan if _is_missing(label) else _number(label)
    if number is None:
        raise TypeError(f"a {type(label).__name__} cannot name an action")
    is_numeric = isinstance(label, numbers.Number) and not isinstance(label, np.timedelta64)
    if not (is_numeric and isinstance(label, numbers.Integral)):
        if not math.isfinite(number):
            raise ValueError(f"{label} cannot name an action")
        if not number.is_integer():
            return number
    whole = int(label if is_numeric else number)
    return whole if -(2**63) <= whole < 2**63 else shortened("\0" + format(whole, "x"))


def read_offer(offer: Any, lists: Lists) -> list[Candidate]:
    """The actions in the offer's order. One that is given twice counts once."""
    if hasattr(type(offer), "columns"):
        if not (hasattr(offer, "to_dict") and getattr(offer, "index", None) is not None):
            raise ValueError("a table of actions needs an index of labels")
        offer = offer[~offer.index.duplicated()].to_dict("index")
    if isinstance(offer, (set, frozenset)):
        offer = sorted(offer, key=lambda label: ascii(identify(label)))
    if isinstance(offer, (str, bytes)) or not isinstance(offer, Iterable):
        raise TypeError("the offer must be a list of labels, or a mapping from label to features")
    pairs = offer.items() if isinstance(offer, Mapping) else ((label, None) for label in offer)
    candidates: dict[Identifier, Candidate] = {}
    for count, (label, given) in enumerate(pairs, 1):
        if count > MAX_OFFER:
            raise ValueError(f"the offer has over {MAX_OFFER:,} actions")
        features = None if given is None else flatten(given, lists)
        candidate = Candidate(label, identify(label), features)
        candidates.setdefault(candidate.identifier, candidate)
    if not candidates:
        raise ValueError("the offer is empty")
    return list(candidates.values())


def read_rows(table: Any) -> list[Any]:
    """The rows of a data frame, of a mapping from key to column, or of a sequence."""
    if hasattr(type(table), "columns"):
        table = {name: table[name] for name in getattr(table, "column_names", table.columns)}
    if not isinstance(table, Mapping):
        return read_column(table)
    rows = zip(*map(read_column, table.values()), strict=True)
    return [dict(zip(table, row, strict=True)) for row in rows]


def read_column(column: Any, n_rows: int | None = None) -> list[Any]:
    if isinstance(column, (str, bytes, Mapping, Set)):
        raise TypeError("a column must be a sequence")
    for method in ("to_pylist", "to_list"):
        column = getattr(column, method)() if hasattr(column, method) else column
    if n_rows is not None and len(column) != n_rows:
        raise ValueError("a column must have one entry for each row")
    return list(column)


def read_numbers(column: Any, n_rows: int, least: float, most: float) -> Array:
    found = np.array(read_column(column, n_rows), float)
    if found.ndim != 1 or not ((least <= found) & (found <= most)).all():
        raise ValueError(f"each row must have a number from {least:g} to {most:g}")
    return found


def holds_offers(given: Any) -> bool:
    """Whether this is a column of offers, and not one offer."""
    is_column = isinstance(given, (list, tuple)) or getattr(given, "ndim", 0) == 1
    return is_column and any(
        isinstance(one, (Mapping, list, np.ndarray)) for one in list(given)[:1]
    )


def _own_features(entry: Any, identifier: Identifier) -> Any:
    """An entry that is a whole offer stands for the features of the row's action."""
    pairs = entry.items() if isinstance(entry, Mapping) else ()
    own = (
        one for label, one in pairs if isinstance(one, Mapping) and identify(label) == identifier
    )
    return next(own, entry)


def read_features(given: Any, identifiers: list[Identifier]) -> list[Any]:
    """Each row's features or None, from those of each label or from those of each row."""
    index = list(getattr(given, "index", ())) if hasattr(given, "columns") else []
    if index != identifiers and any(isinstance(one, str) and one in identifiers for one in index):
        given = given[~given.index.duplicated()].to_dict("index")
    if given is None:
        return [None] * len(identifiers)
    if not isinstance(given, Mapping):
        return list(
            map(_own_features, read_column(read_rows(given), len(identifiers)), identifiers)
        )
    by_identifier = {identify(label): features for label, features in given.items()}
    if identifiers and given and by_identifier.keys().isdisjoint(identifiers):
        raise ValueError("the keys of the features are none of the actions")
    return [by_identifier.get(identifier) for identifier in identifiers]
