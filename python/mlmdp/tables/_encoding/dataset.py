"""Splits a table into contexts and actions, and records how in a recipe.

A labelled table and a log both start here. A log also has columns for rewards and propensities.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp._support import checks
from mlmdp._support.notes import WARNING, listing
from mlmdp._support.table_recipe import ColumnEncoding, Recipe
from mlmdp.features import PerAction
from mlmdp.tables._encoding.column_types import REQUESTED, TYPES, choose_encodings, summaries
from mlmdp.tables._encoding.labels import as_actions, check_labels, unlabelled_values
from mlmdp.tables._encoding.row_encoder import RowEncoder
from mlmdp.tables._io.cells import Column
from mlmdp.tables._io.missing_values import is_error
from mlmdp.tables._io.table import RawTable, read_table

OFFERED = "features of the actions, in the offers"
RULES_VERSION = 3  # of the rules that choose encodings and labels
_MANY_BLANKS = 0.02  # leaving out a larger share of a log's rows is warned of
_MAX_OFFER_COLUMNS = 256  # any more are features of the actions alone, and no contexts
_TOTALS = {"total", "totals", "grand total", "sum"}

Mask = NDArray[np.bool_]


class CommaSeparated(str):
    """A command-line argument that is one column's name, or several with commas between them."""


@dataclass(frozen=True)
class ReadOptions:
    """How the user wants a table read. `LabelledTable` describes each field."""

    drop: Any = ()
    features: Any = None
    types: Mapping[Any, str] | None = None
    header: bool | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    def read(self, data: Any, wanted: Sequence[Any]) -> RawTable:
        return read_table(data, wanted, self.header, self.encoding, self.decimal, self.sheet)


def find_columns(table: RawTable, keys: Any, role: str) -> list[Column]:
    """The columns that one key or several select.

    A column's name can contain commas, so in a `CommaSeparated` key the longest match wins.
    """

    def find(key: Any) -> list[Column]:
        offers = table.offers
        return offers.columns if offers and offers.is_named(key) else [table.find(key, role)]

    names, found = {column.name.casefold() for column in table.columns}, []
    for key in [keys] if isinstance(keys, (str, int)) else keys:
        if not isinstance(key, CommaSeparated):
            found += find(key)
            continue
        pieces = key.split(",")
        while pieces:
            prefixes = (",".join(pieces[:n]).strip() for n in range(len(pieces), 0, -1))
            name = next((x for x in prefixes if x.casefold() in names), pieces[0].strip())
            found += find(name) if name else []
            pieces = pieces[name.count(",") + 1 :]
    return found


def fill_blanks(column: Column, blanks: Mask, value: Any, notes: list[str]) -> None:
    """Replace the column's values where `blanks` is True, in place."""
    if blanks.any():
        notes.append(f"{column.name}: {column.counts()[blanks].sum():,} blanks count as {value!r}")
        column.values = [value if b else x for x, b in zip(column.values, blanks, strict=True)]


def _ends_in_a_total(column: Column) -> bool:
    last = column.codes[-1]
    word = str(column.values[last]).casefold().rstrip(":")
    return word in _TOTALS and column.counts()[last] == 1


def _declared_types(table: RawTable, types: Any) -> dict[str, str]:
    if not isinstance(types, Mapping):
        raise TypeError(f"types must be a mapping such as {{'zip': 'category'}}, not {types!r:.60}")
    return {
        table.find(key, "typed").name: checks.choice("type", kind, TYPES)
        for key, kind in types.items()
    }


class Dataset:
    """The usable rows of a table, as encoded contexts and an action for each.

    Parameters
    ----------
    table : RawTable
    target : Column
        The labels or logged actions. Rows that have none are left out.
    required : dict
        Other columns that are not features, by role, such as "reward". Rows that have a blank in
        one of these are left out.
    options : ReadOptions
    optional : dict, optional
        Like `required`, but these may have blanks.
    blank_label : optional
        A label for the rows that have none, which are then kept.
    skipped : array of bool, optional
        Rows of the table to leave out without a note.

    Attributes
    ----------
    usable : array of bool
        For each row of the table, whether it was kept. The other attributes cover the kept rows.
    lacking : dict
        By role, the rows of the table that were left out for a blank in that column.
    actions : array of int
        Each row's action, as an index into `labels`.
    required : dict
        The `required` columns.
    contexts : dict
        The columns that could become features, by name.
    decimals : dict
        The decimal mark of each of those columns, by name.
    encoder : RowEncoder
    features : PerAction
        The feature map for a linear agent.
    recipe : Recipe
    descriptions : dict
        What became of each column of the table, in words.
    notes : list of str
    """

    def __init__(
        self,
        table: RawTable,
        target: Column,
        required: dict[str, Column],
        options: ReadOptions,
        optional: dict[str, Column] | None = None,
        blank_label: Any = None,
        skipped: Mask | None = None,
    ) -> None:
        roles = {id(target): "the actions"}
        roles |= {id(c): f"the {role}" for role, c in (required | (optional or {})).items()}
        if len(roles) <= len(required) + len(optional or ()):
            named = ["action", *required, *(optional or ())]
            raise ValueError(f"{', '.join(named[:-1])} and {named[-1]} must be different columns")
        self.notes = list(table.notes)
        # A column is a context if its description is still empty after `_choose_columns`.
        self.descriptions = {column.name: roles.get(id(column), "") for column in table.columns}
        kinds = self._choose_columns(table, options)
        for name, role in table.given_as_series.items():
            if not self.descriptions[name] and kinds.get(name) != REQUESTED:
                self.descriptions[name] = roles[id(table.named(name))] = f"the {role}"
        if offers := table.offers:
            if text := table.named(offers.name):
                self.descriptions[text.name] = "the offers"
            for column in offers.columns if len(offers.columns) > _MAX_OFFER_COLUMNS else ():
                self.descriptions[column.name] = self.descriptions[column.name] or OFFERED
        check_labels(target)
        literal, unlabelled = self._label_rules(target, kinds.get(target.name))
        if blank_label is not None:
            errors = np.array(list(map(is_error, target.values)))  # which say nothing of the action
            fill_blanks(target, unlabelled & ~errors, blank_label, self.notes)
            unlabelled &= errors
        self._choose_rows(target, unlabelled, required, skipped)
        used = (c for c in table.columns if id(c) in roles or not self.descriptions[c.name])
        table.check_calculated(map(self.usable_rows, used))
        if self.usable[-1] and any(map(_ends_in_a_total, table.columns)):
            self.notes.append(f"{WARNING}the last row looks like a total: if it is one, remove it")
        self.actions, self.labels = as_actions(self.usable_rows(target), literal, self.notes)
        self.required = {role: self.usable_rows(column) for role, column in required.items()}
        self.contexts = {
            c.name: self.usable_rows(c) for c in table.columns if not self.descriptions[c.name]
        }
        self.decimals = table.decimal_marks(
            [*self.contexts.values(), *self.required.values()], self.notes
        )
        self.recipe: Recipe = {
            "columns": [column.name for column in table.columns],
            "answers": [column.name for column in table.columns if id(column) in roles],
            "named": table.has_names,
            "target": target.name,
            "labels": self.labels,
            "rules": RULES_VERSION,
            "commas": "," in self.decimals.values(),
            "percent": [name for name, column in self.contexts.items() if column.in_percent()],
            "durations": [name for name, c in self.contexts.items() if c.holds_durations()],
            "parts": [],
        }
        if table.offers:
            self.recipe["offers"] = table.offers.name
        self._kinds, self._notes_before_encoding = kinds, list(self.notes)
        self._encode()

    def _label_rules(self, target: Column, kind: str | None) -> tuple[bool, Mask]:
        """Whether labels are taken literally, and which of the target's values are not labels."""
        literal = kind == "category"
        return literal, unlabelled_values(target, literal)

    def _choose_columns(self, table: RawTable, options: ReadOptions) -> dict[str, str]:
        """Mark the columns that the user excluded. Return the types asked of others, by name."""
        kinds = {}
        if options.features is not None:
            kinds = {c.name: REQUESTED for c in find_columns(table, options.features, "feature")}
            for name, role in self.descriptions.items():
                if role and name in kinds:
                    raise ValueError(f"{name} holds {role}: take it off the list of features")
                self.descriptions[name] = role or "not among the features" * (name not in kinds)
        if dropped := [column.name for column in find_columns(table, options.drop, "dropped")]:
            self.notes.append(f"dropped: {listing(dropped)}")
            self.descriptions |= {name: self.descriptions[name] or "dropped" for name in dropped}
        return kinds | _declared_types(table, {} if options.types is None else options.types)

    def _choose_rows(
        self, target: Column, unlabelled: Mask, required: dict[str, Column], skipped: Mask | None
    ) -> None:
        lacking = {"action": unlabelled[target.codes]}
        lacking |= {role: column.missing()[column.codes] for role, column in required.items()}
        kept = np.ones(len(target.codes), bool) if skipped is None else ~skipped
        self.lacking = lacking = {role: rows & kept for role, rows in lacking.items()}
        remedies = {
            "action": "if a blank means a control arm, name it with --blank-action NAME",
            "reward": "if a blank means that nothing was earned, give --blank-reward 0",
            "propensity": "fill them in, or the estimates hold only for rows like the rest",
        }
        causes, is_log = [], bool(required)
        for (role, rows), column in zip(lacking.items(), (target, *required.values()), strict=True):
            note = f"{rows.sum():,} rows with no {column.name} were left out"
            if rows.sum() == 1:
                note = f"1 row with no {column.name} was left out"
            causes += [f"{note} ({remedies[role]})" if is_log else note] * bool(rows.any())
            if is_log and rows.mean() > _MANY_BLANKS:
                note = f"{WARNING}{note}, of {len(rows):,}: {remedies[role]}"
            if rows.all():
                raise ValueError(f"column {column.name} is empty: name another")
            self.notes += [note] * bool(rows.any())
        self.usable = kept & ~np.logical_or.reduce(list(lacking.values()))
        if causes and len(np.unique(target.codes[self.usable])) < 2:
            raise ValueError(
                f"fewer than two actions remain in column {target.name}, as "
                f"{' and '.join(causes)}: give rows of at least two"
            )

    def kind_of(self, name: str) -> str | None:
        """What the user asked of a column: one of TYPES, REQUESTED, or None."""
        return self._kinds.get(name)

    def usable_rows(self, column: Column) -> Column:
        """A column of the table, without the rows that were left out."""
        return column if self.usable.all() else column.take(self.usable)

    def _reads_text_lists(self) -> bool:
        """A log's reward model uses lists, so they must be the same in a frame and in its file."""
        return bool(self.required)

    def describe(self, changes: dict[str, str]) -> None:
        """Say that something else became of these columns, in the notes too."""
        before = summaries({name: self.descriptions[name] for name in self.contexts})
        self.descriptions |= changes
        after = summaries({name: self.descriptions[name] for name in self.contexts})
        at = self.notes.index(before[0]) if before else 0
        self.notes[at : at + len(before)] = after

    def _encode(self) -> None:
        self.notes[:] = self._notes_before_encoding
        columns = list(self.contexts.values())
        encodings, descriptions = choose_encodings(
            columns, self.decimals, self._kinds, self.usable, self.notes, self._reads_text_lists()
        )
        self.descriptions |= descriptions
        self.use_encodings(encodings)
        self.notes.insert(
            0, f"{len(self.actions):,} rows, {len(self.labels)} actions from "
            f"{self.recipe['target']}, {self.encoder.p} features",
        )  # fmt: skip

    def use_encodings(self, encodings: list[ColumnEncoding]) -> None:
        self.recipe["parts"] = encodings
        columns = [self.contexts[encoding["name"]] for encoding in encodings]
        self.encoder = RowEncoder(encodings, columns, self.decimals, len(self.actions))
        self.features = PerAction(self.encoder.p, len(self.labels))

    def leave_out(self, name: str, reason: str) -> None:
        """Encode again without this column. Notes added since the last encoding are discarded."""
        del self.contexts[name], self.encoder
        self.descriptions[name] = f"left out as {reason}"
        self._encode()
