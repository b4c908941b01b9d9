"""Maps a column of labels to actions, with one action for all the spellings of a label."""

from __future__ import annotations

import decimal
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp._support.notes import WARNING, listing
from mlmdp.tables._encoding.column_types import ID_NAME, look_alikes
from mlmdp.tables._io.cells import Column, category_name, text_spelling
from mlmdp.tables._io.missing_values import is_error, is_missing
from mlmdp.tables._io.number_formats import (
    MAX_EXACT,
    is_long_id,
    is_number,
    is_percent,
    plain_number,
    to_number,
)

MAX_ACTIONS = 1_000
_UNIT = re.compile("[%$€£¥]")
_YES_OR_NO = {"yes", "no", "y", "n", "true", "false"}
_FORMULA_GUARD = re.compile(r"^'(?=[-+=@])")  # the apostrophe that `csv_output` adds
_ENUM_MEMBER = re.compile(r"[^\W\d]\w*\.([^\W\d]\w*)")
_EXACTLY = decimal.Context(prec=400, traps=[])


def _normalised(label: Any) -> str:
    """The label without differences of case, spacing or file format."""
    text = text_spelling(category_name(label.strip() if isinstance(label, str) else label))
    return " ".join(_FORMULA_GUARD.sub("", text).split()).casefold()


def _numeric_value(label: Any) -> decimal.Decimal | None:
    """The label as a number, if it is one. One format writes 20% or true for another's 0.2 or 1.

    It keeps all the digits of a long id, and 12 decimal places, beyond which formats round.
    """
    text = category_name(label)
    if (plain := plain_number(text, ".")) is None:
        return None
    number = _EXACTLY.create_decimal(plain).scaleb(-2 * is_percent(text), _EXACTLY)
    number = number.quantize(decimal.Decimal("1e-12"), context=_EXACTLY)
    return number if number.is_finite() else None


class LabelLookup:
    """Finds a label's action: by its exact spelling, else normalised, else by its numeric value.

    Numbers that are equal, such as 1.1 and 1.10, can be different ids. So no action is found by a
    value that two labels have, or whose own spelling is among the `names` to be looked up.

    Attributes
    ----------
    by_value : dict
        The texts that were found by their value alone, each with its label.
    """

    def __init__(self, labels: Sequence[Any], names: Iterable[Any] = ()) -> None:
        self._labels, self.by_value = labels, dict[str, Any]()
        self._exact = {category_name(label): i for i, label in enumerate(labels)}
        self._normalised = {_normalised(label): i for i, label in enumerate(labels)}
        spelled = {self._exact.get(category_name(name)) for name in names}
        self._numeric: dict[decimal.Decimal | None, int] = {}
        for i, value in enumerate(map(_numeric_value, labels)):
            is_clear = value is not None and value not in self._numeric and i not in spelled
            self._numeric[value] = i if is_clear else -1

    def __call__(self, label: Any) -> int:
        """The label's index, or -1 if it is unknown."""
        found = self._exact.get(category_name(label), self._normalised.get(_normalised(label)))
        if found is None:
            found = self._numeric.get(_numeric_value(label), -1)
            if found >= 0 and isinstance(label, str) and isinstance(self._labels[found], str):
                self.by_value[label] = self._labels[found]
        return found


def enum_name(cell: Any) -> str | None:
    """The name of the Enum member, if the cell is one as `str` writes it, such as Size.small."""
    return found[1] if (found := _ENUM_MEMBER.fullmatch(str(cell))) else None


def match_actions(labels: Sequence[Any], logged: Sequence[Any], control: Any) -> NDArray[np.intp]:
    """For each of a model's labels, its index among the `logged` labels, or -1."""
    names = [enum_name(label) or label for label in logged]
    find, find_name = LabelLookup(logged, labels), LabelLookup(names, labels)
    labels = [control if label is None and control is not None else label for label in labels]
    indices = np.array([find(str(label) if label is None else label) for label in labels], np.intp)
    for i, label in enumerate(labels):
        if indices[i] < 0 and (index := find_name(label)) not in indices:
            indices[i] = index
    return indices


def _check_count(name: str, count: int) -> None:
    if not 2 <= count <= MAX_ACTIONS:
        raise ValueError(
            f"column {name} has {count:,} distinct values, and each becomes an action: choose a "
            f"column that has from 2 to {MAX_ACTIONS:,}"
        )


def check_labels(column: Column) -> None:
    """Refuse a column that cannot hold labels, before any time is spent on its values."""
    if (count := column.n_distinct()) > 20 * MAX_ACTIONS:
        _check_count(column.name, count)
    if any(isinstance(cell, tuple) for cell in column.values):
        raise TypeError(
            f"column {column.name} holds lists: give one label in each cell, and a tuple that is "
            "one label as its text"
        )


def blank_values(column: Column) -> NDArray[np.bool_]:
    """For each value: whether it is empty or a question mark, and so never a label."""
    return np.array([cell in (None, "", "?") for cell in column.values])


def are_written_numbers(cells: Sequence[Any]) -> bool:
    return bool(cells) and all(isinstance(cell, str) and is_number(cell) for cell in cells)


def unlabelled_values(column: Column, literal: bool) -> NDArray[np.bool_]:
    """For each value: whether it means that the label is missing.

    Text such as "NA" or "None" can be a real label. It counts as missing only if the other labels
    are numbers without units, or are yes and no, and the user has not asked for `literal` labels.
    A spreadsheet's error is a label only if they are literal.
    """
    others = [cell for cell in column.values if not is_missing(cell)]
    distinct = {_normalised(cell) for cell in others}
    bare_numbers = are_written_numbers(others) and not any(_UNIT.search(cell) for cell in others)
    yes_or_no = len(distinct) > 1 and distinct <= _YES_OR_NO
    if literal:
        return blank_values(column)
    if bare_numbers or yes_or_no:
        return column.missing()
    return blank_values(column) | np.fromiter(map(is_error, column.values), bool)


def as_actions(
    column: Column, literal: bool, notes: list[str]
) -> tuple[NDArray[np.intp], list[Any]]:
    """Each row's action, and each action's label, which is its most common spelling.

    If `literal`, labels that differ in case are different actions.
    """
    spelled = column.merged(map(category_name, column.values))
    first_rows = np.unique(spelled.codes, return_index=True)[1]
    spellings = [column.values[code] for code in column.codes[first_rows]]
    merged = spelled if literal else spelled.merged(map(_normalised, spellings))
    _check_count(column.name, len(merged.values))
    groups: list[list[Any]] = [[] for _ in merged.values]
    for i in np.argsort(-spelled.counts(), kind="stable"):
        groups[merged.codes[first_rows[i]]].append(spellings[i])
    labels = [group[0] for group in groups]
    remedy = f" (to keep case apart, give --type {column.name}=category)"
    remedy *= len(groups) < len(spellings)
    find = LabelLookup(labels)
    for cell in column.padded:
        if (action := find(cell.strip())) >= 0:
            groups[action].append(cell)
    if joined := [" = ".join(map(repr, group)) for group in groups if len(group) > 1]:
        notes.append(
            f"{column.name}: labels that differ only in case or padding are one action: "
            f"{listing(joined)}{remedy}"
        )
    if not (literal or column.categorical or ID_NAME.search(column.name)) and _is_quantity(labels):
        notes.append(
            f"{WARNING}{column.name} looks like a quantity, but each of its {len(labels)} values "
            "becomes a separate action, unrelated to nearby values: group them into a few bands, "
            f"or give --type {column.name}=category if they are codes"
        )
    if not literal and (alike := look_alikes(list(map(str, labels)))):
        notes.append(
            f"{WARNING}{column.name}: labels that look alike are different actions "
            f"({listing(alike)}): if they are one, spell them in one way"
        )
    if rounded := [x for x in labels if isinstance(x, float) and abs(x) >= MAX_EXACT]:
        notes.append(
            f"{WARNING}{column.name} holds {rounded[0]!r} as a float, which has lost its last "
            "digits, so several ids may have become one action: store them as text or integers"
        )
    return merged.codes, labels


def _is_quantity(labels: list[Any]) -> bool:
    """Whether the labels look like measurements rather than the numbers of classes or items."""
    if not all(map(is_number, labels)) or any(map(is_long_id, labels)):
        return False
    x = np.fmin.reduce([[to_number(label, decimal) for label in labels] for decimal in ".,"])
    if (x != np.floor(x)).any():
        return len(x) > 5
    numbered = x.min() in (0, 1) and np.ptp(x) < 1.25 * len(x)
    return len(x) > 12 and not numbered
