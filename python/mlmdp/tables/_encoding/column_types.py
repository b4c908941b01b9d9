"""Decides whether each column is encoded as a number, encoded as categories, or left out.

Ids, row numbers and timestamps are left out, but never for their name alone: the values must agree.
The result is a `ColumnEncoding` for each column that is kept, which `row_encoder` applies.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from mlmdp._support.notes import WARNING, listing, row_number
from mlmdp._support.table_recipe import CategoricalEncoding, ColumnEncoding, NumericEncoding
from mlmdp.tables._encoding.outliers import find_outliers
from mlmdp.tables._io import nested
from mlmdp.tables._io.cells import Column, category_name
from mlmdp.tables._io.number_formats import is_long_id
from mlmdp.tables._io.times import DAY_SECONDS, is_date

MAX_FEATURES = 2_048
MAX_CATEGORIES = 64
TYPES = ("number", "category")
# In place of a type: the user asked for this column, so its numbers are not left out as an id.
REQUESTED = "requested"
_LISTS, _TIMESTAMP = "lists", "a timestamp"  # two of the reasons to leave a column out
DATES = "dates, as seconds"
ID_NAME = re.compile(r"(?i:(^|[\W_])(id|uuid)$)|[a-z](Id|ID)$")
_UNNAMED = re.compile(r"^unnamed: 0\b", re.IGNORECASE)  # what pandas calls a saved index
_INDEX_NAME = re.compile(r"(^|[\W_])(index|idx|key)$|^unnamed", re.IGNORECASE)
_ROW_NAME = re.compile(r"^(column\d+|#)$|(^|[\W_])(row|line|no|nr|num|number)\.?$", re.IGNORECASE)
_LONGEST_SERIES = 200  # a shorter run of consecutive numbers may be ages or years
_TIME_WORDS = {"time", "timestamp", "unixtime", "date", "datetime", "epoch", "ts"}
_AT = re.compile(r"(?i:(^|[\W_])at)$|[a-z]At$")  # as in created_at
# With one of these, a name such as orders_per_id is that of a quantity.
_COUNT_WORDS = {
    "per", "by", "n", "num", "count", "total", "sum", "distinct", "unique", "mean", "avg",
}  # fmt: skip
_SECONDS = 6e8, 4.2e9  # since 1970: the years 1989 to 2103
_DAYS = 19000101, 21001231
_SERIAL_1970, _MAX_SERIAL = 25_569, 75_000  # a spreadsheet's numbers for days in 1970 and 2105


def words(name: str) -> set[str]:
    """The lower-case words of a column's name, in snake_case, camelCase or with spaces."""
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}


def _are_timestamps(x: NDArray[np.float64]) -> bool:
    """Whether these are Unix times, in seconds down to nanoseconds, or dates such as 20240131."""
    low, high = x.min(), x.max()
    if _DAYS[0] <= low and high <= _DAYS[1]:
        return bool(((x % 100 <= 31) & (x % 10_000 <= 1231)).all())
    return any(_SECONDS[0] * unit <= low and high <= _SECONDS[1] * unit
               for unit in (1, 1e3, 1e6, 1e9))  # fmt: skip


def timestamps_as_seconds(x: NDArray[np.float64]) -> NDArray[np.float64]:
    """Seconds since 1970, from those, a smaller unit, 20240131, or a spreadsheet's days."""
    if x.dtype == object or not len(known := x[~np.isnan(x)]):
        return x
    if known.min() >= _DAYS[0] and known.max() <= _DAYS[1]:
        months = 12 * (x // 10_000 - 1970) + x // 100 % 100 - 1
        days = np.nan_to_num(months).astype(np.int64).astype("M8[M]").astype("M8[D]")
        return np.asarray((days.astype(float) + x % 100 - 1) * DAY_SECONDS)
    if (size := np.median(abs(known))) < _MAX_SERIAL:
        return (x - _SERIAL_1970) * DAY_SECONDS
    return np.asarray(x / next((u for u in (1e9, 1e6, 1e3) if size > _SECONDS[0] * u / 30), 1.0))


def is_identifier_name(name: str) -> bool:
    """Whether the name suggests an id or a row number."""
    return any(pattern.search(name) for pattern in (ID_NAME, _INDEX_NAME, _ROW_NAME))


def are_consecutive(x: NDArray[np.float64]) -> bool:
    """Whether these are twenty or more numbers, one apart, in any order."""
    return (
        len(x) >= 20 and round(np.ptp(x)) == len(x) - 1 and bool((np.diff(np.sort(x)) == 1).all())
    )


def _non_quantity(name: str, x: NDArray[np.float64]) -> str | None:
    """None if these numbers are a quantity. Otherwise "category", or a reason to leave them out."""
    if (words(name) & _TIME_WORDS or _AT.search(name)) and _are_timestamps(x):
        return _TIMESTAMP
    # Counting the distinct values is slow, and only an id or a row number needs it.
    if not (is_identifier_name(name) or are_consecutive(x)) or not (x == np.floor(x)).all():
        return None
    values = np.unique(x)
    unique, is_id, is_index = len(values) == len(x), ID_NAME.search(name), _INDEX_NAME.search(name)
    is_key = is_id or _UNNAMED.search(name)
    if unique and (is_key or (is_index and len(np.unique(np.diff(values))) == 1)):
        return "an id"
    may_count_rows = x.min() in (0, 1) or len(x) > _LONGEST_SERIES or is_identifier_name(name)
    if unique and may_count_rows and are_consecutive(x):
        return "a row number"
    # An "index" may be a quantity, as a price index is. No id is below -1, which can mean none.
    if is_id and len(values) <= len(x) / 2 and values[0] >= -1 and not words(name) & _COUNT_WORDS:
        return "category"
    return None


def _without_outliers(
    column: Column,
    x: NDArray[np.float64],
    has_number: NDArray[np.bool_],
    usable: NDArray[np.bool_],
    notes: list[str],
) -> NDArray[np.float64]:
    """The column's numbers but for its outliers, of which a note names the farthest."""
    if (outliers := find_outliers(x)) is None:
        return x
    rows = np.flatnonzero(has_number)
    farthest, others = rows[outliers.distances.argmax()], np.count_nonzero(outliers.mask) - 1
    rest = x[~outliers.mask]
    named = f"{column.values[column.codes[farthest]]!s:.30} in {row_number(usable, farthest)}"
    named += f" and {others:,} more are outliers" if others else " is an outlier"
    notes.append(
        f"{WARNING * outliers.isolated}{column.name}: {named}, far from the other values "
        f"({rest.min():.6g} to {rest.max():.6g}), and so clipped: correct a mistake, and leave a "
        "missing value blank"
    )
    return rest


def _numeric(name: str, x: NDArray[np.float64], has_missing: bool) -> NumericEncoding | str:
    low, high = x.min(), x.max()
    if low == high and not has_missing:
        return "constant"
    size = max(-low, high) or 1.0
    x = x / size  # which keeps the squares finite
    mean, scale = size * np.mean(x), size * np.std(x)
    return {"name": name, "mean": float(mean), "scale": float(scale) or 1.0, "gaps": has_missing}


def _unit_notes(column: Column, numbers: NDArray[np.float64]) -> list[str]:
    if column.holds_durations():
        return [f"{column.name}: durations count as seconds"]
    signs = column.percent_signs() & ~np.isnan(numbers)
    if not signs.any() or not (bare := (abs(numbers) > 0) & ~signs).any():
        return []
    return [
        f"{WARNING}{column.name} has both {column.values[int(signs.argmax())]!r} and "
        f"{column.values[int(bare.argmax())]!r}, and its percent signs were ignored: write all its "
        "numbers in one way"
    ]


def look_alikes(names: list[str]) -> list[str]:
    """Names that differ only in case, spacing, width or a final point. In codes, those matter."""
    groups: dict[str, list[str]] = {}
    for name in names:
        plain = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
        groups.setdefault(" ".join(plain.split()), []).append(repr(name))
    return [" and ".join(group) for group in groups.values() if len(group) > 1]


def _categorical(column: Column, declared: bool, notes: list[str]) -> CategoricalEncoding | str:
    """A column that is `declared` categorical is kept however many distinct values it has."""
    max_distinct = max(len(column.codes) / 2, 20)
    # Checked first, since naming the categories of so many values would be slow.
    if not declared and column.n_distinct() > max(max_distinct, 10_000):
        return "an id or free text"
    merged = column.categories()
    counts = merged.counts()
    if len(counts) == 1:
        return "constant"
    if not declared and (len(counts) > max_distinct or counts.max() == 1):
        return "an id or free text"
    common = np.sort(np.argsort(-counts, kind="stable")[:MAX_CATEGORIES])
    if len(counts) > MAX_CATEGORIES:
        notes.append(f"{column.name}: the {MAX_CATEGORIES} most common of {len(counts):,} values")
    names = [merged.values[i] for i in common]
    if alike := look_alikes(names):
        notes.append(f"{column.name}: values that look alike are kept apart: {listing(alike)}")
    return {"name": column.name, "categories": names}


def _choose_encoding(
    column: Column,
    decimal: str,
    kind: str | None,
    usable: NDArray[np.bool_],
    notes: list[str],
    text_lists: bool,
) -> ColumnEncoding | str:
    """The column's encoding, or why it is left out. `kind` is one of TYPES, REQUESTED or None."""
    if not column.first_values() and column.missing().all():
        return "empty"
    if kind == "category" or (column.categorical and kind != "number"):
        return _categorical(column, True, notes)
    first = column.first_values()
    if any(isinstance(cell, tuple) for cell in first) or (
        text_lists and column.mostly(nested.is_list)
    ):
        return _LISTS
    numbers, is_text = column.numbers(decimal, keep=True)
    x = column.by_row(numbers)
    if not (has_number := ~np.isnan(x)).all():
        x = x[has_number]
    n_texts = np.count_nonzero(column.by_row(is_text)) if is_text.any() else 0
    if kind == "number" and not len(x):
        raise ValueError(
            f"column {column.name} holds no numbers, but text such as {first[0]!r}: make its "
            "type category, or drop it"
        )
    # Only a value outside the 24 hours tells durations such as 1:30:00 from times of day.
    within_a_day = column.holds_durations() and ((x >= 0) & (x < DAY_SECONDS)).all()
    if kind != "number" and within_a_day and column.mostly(is_date):
        notes.append(
            f"{column.name}: {first[0]!r} was taken for a time of day (if it is a duration, give "
            f"--type {column.name}=number)"
        )
        return _TIMESTAMP
    if len(x) and (kind == "number" or n_texts <= 0.1 * (n_texts + len(x))):
        other = None if kind == "number" else _non_quantity(column.name, x)
        if other == "category" or (not other and kind is None and column.mostly(is_long_id)):
            return _categorical(column, False, notes)
        if is_text.any():
            notes.append(
                f"{column.name}: {n_texts:,} cells that are not numbers, such as "
                f"{column.values[int(is_text.argmax())]!r}, count as missing"
            )
        if other and kind is None:
            return other
        notes += _unit_notes(column, numbers)
        typical = _without_outliers(column, x, has_number, usable, notes)
        return _numeric(column.name, typical, len(x) < len(has_number))
    if column.mostly(is_date):
        return _TIMESTAMP
    return _categorical(column, False, notes)


def n_features(encoding: ColumnEncoding) -> int:
    return len(encoding["categories"]) if "categories" in encoding else 1 + encoding["gaps"]


def bandit_key(column: Column, description: str) -> tuple[tuple[list[str], bool] | None, str]:
    """How a `Bandit` takes a column of dates or lists, which `choose_encodings` leaves out.

    Returns the key, as (tags, whether numeric), and the column's new description. The key is None
    for any other column, and for lists that are of no use.
    """
    if description == f"left out as {_TIMESTAMP}":
        return ([], True), DATES
    if description != f"left out as {_LISTS}":
        return None, description
    lists = [nested.to_list(cell) for cell in column.first_values() if nested.is_list(cell)]
    items = [item for one in lists for item in one if item is not None]
    if items and nested.to_mapping(items[0]):
        return None, "left out as lists of records that are no offers of the log's actions"
    if "..." in items:
        return None, "left out as lists that were cut short when they were saved"
    if items and not any(isinstance(item, str) for item in items):
        if len(lengths := {len(one) for one in lists if one}) == 1:
            return ([], True), f"lists of numbers: {lengths.pop():,} in each"
        if any(item % 1 for item in items if not isinstance(item, tuple)):
            return None, "left out as lists of numbers that differ in length"
    counts = Counter[str]()
    for cell, count in zip(column.values, column.counts().tolist(), strict=True):
        for tag in set(nested.to_list(cell)) - {None, ""} if nested.is_list(cell) else ():
            counts[category_name(tag)] += count
    common = sorted((tag for tag in counts if counts[tag] > 1), key=lambda x: (-counts[x], x))
    if not (tags := common[:MAX_CATEGORIES]):
        return None, "left out as lists whose items never recur"
    which = f", the {len(tags)} most common of {len(counts):,}" * (len(tags) < len(counts))
    return (tags, False), f"tags{which}: {', '.join(tags)}"


def summaries(descriptions: dict[str, str]) -> list[str]:
    """A note for each kind of description, which lists the columns that have it."""
    groups: dict[str, list[str]] = {}
    for name, description in descriptions.items():
        groups.setdefault(description.partition(": ")[0], []).append(name)
    return [
        f"{summary}: {listing(names)}" + " (--verbose lists all)" * (len(names) > 6)
        for summary, names in groups.items()
    ]


def choose_encodings(
    columns: list[Column],
    decimals: dict[str, str],
    kinds: dict[str, str],
    usable: NDArray[np.bool_],
    notes: list[str],
    text_lists: bool = False,
) -> tuple[list[ColumnEncoding], dict[str, str]]:
    """The encodings of the columns that are kept, and a description of what became of each column.

    `decimals` has each column's decimal mark, and `kinds` what the user asked of some, by name.
    `usable` says which rows of the whole table the columns hold, so that notes can name a row.
    With `text_lists`, text such as "['a', 'b']" counts as a list, and not as a category.
    """
    encodings, descriptions = [], {}
    for column in columns:
        kind = kinds.get(column.name)
        encoding = _choose_encoding(column, decimals[column.name], kind, usable, notes, text_lists)
        if isinstance(encoding, str):
            summary, detail = f"left out as {encoding}", ""
        elif "categories" in encoding:
            names = [name or "(missing)" for name in encoding["categories"]]
            summary, detail = "categories", f": {', '.join(names)}"
        else:
            summary = "numbers, standardised" + ", with missing values marked" * encoding["gaps"]
            detail = f": mean {encoding['mean']:.6g}, deviation {encoding['scale']:.6g}"
        if not isinstance(encoding, str):
            encodings.append(encoding)
        descriptions[column.name] = summary + detail
    notes += summaries(descriptions)
    if (total := 1 + sum(map(n_features, encodings))) > MAX_FEATURES:
        raise ValueError(
            f"the columns make {total:,} features, beyond the limit of {MAX_FEATURES:,}: "
            "leave some out with --drop"
        )
    return encodings, descriptions
