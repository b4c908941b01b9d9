"""The features of a log's actions: those in a table of their own, and those in the log's rows.

The reward model uses them to share what it learns between similar actions.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlmdp._agents.bandit import Keys
from mlmdp._support.notes import WARNING, listing
from mlmdp.tables._encoding.bandit_rows import FeatureTable, ValueReader
from mlmdp.tables._encoding.column_types import (
    REQUESTED,
    bandit_key,
    choose_encodings,
    is_identifier_name,
    summaries,
)
from mlmdp.tables._encoding.dataset import OFFERED
from mlmdp.tables._encoding.labels import LabelLookup
from mlmdp.tables._encoding.offers import changing_features
from mlmdp.tables._io.cells import Column
from mlmdp.tables._io.excel import visible_sheets
from mlmdp.tables._io.table import RawTable, as_source, read_table
from mlmdp.tables._offpolicy.log import Log

_SAMPLE_CELLS = 20_000  # from which the type of a feature that changes is inferred

# The table, its key column, and for each of its rows one of the log's actions or -1.
_Join = tuple[RawTable, Column, NDArray[np.intp]]


def _index_as_column(data: Any, name: str) -> Any:
    """If a data frame has the actions as its index, make that a column of this name."""
    if not isinstance(data, pd.DataFrame) or name in data.columns or data.index.nlevels > 1:
        return data
    labelled = data.index.name == name or not pd.api.types.is_numeric_dtype(data.index)
    return data.reset_index(names=name) if labelled else data


def _join(data: Any, sheet: str | None, log: Log) -> _Join:
    target = log.dataset.recipe["target"]
    table = read_table(data, [target], decimal=log.table.decimal, sheet=sheet)
    key = table.named(target) or table.columns[0]
    actions = np.array(list(map(LabelLookup(log.labels, key.values), key.values)))[key.codes]
    counts = np.bincount(actions + 1, minlength=2)[1:]
    if not counts.any():
        raise ValueError(
            f"the actions' features name none of the log's actions in their column {key.name}: "
            f"give a column {target}, with a row for each action"
        )
    if counts.max() > 1:
        raise ValueError(
            f"the actions' features have {counts.max()} rows for "
            f"{log.labels[counts.argmax()]!r}: give one row for each action"
        )
    return table, key, actions


def _join_best_sheet(data: Any, log: Log) -> _Join:
    """In a workbook, which may hold the log too, use the first sheet with the most actions."""
    source = as_source(_index_as_column(data, log.dataset.recipe["target"]))
    if len(sheets := visible_sheets(source)) < 2:
        return _join(source, None, log)
    joins, errors = {}, []
    for sheet in sheets:
        try:
            joins[sheet] = _join(source, sheet, log)
        except ValueError as error:
            errors.append(f"In {sheet!r}, {error}")
    if not joins:
        raise ValueError(f"no sheet of {source.name} fits. {'. '.join(errors[:3])}")
    best = max(joins, key=lambda sheet: np.count_nonzero(joins[sheet][2] >= 0))
    joins[best][0].notes.append(f"the sheet {best!r} was read")
    return joins[best]


def _choose_keys(
    columns: list[Column], decimals: dict[str, str], usable: NDArray[np.bool_], notes: list[str]
) -> tuple[Keys, dict[str, str]]:
    """The keys of the features that are of use, and a description of what became of each."""
    # Among a few actions, a price or a size can run 1, 2, 3, ... without being a row number.
    kinds = {c.name: REQUESTED for c in columns if not is_identifier_name(c.name)}
    own_notes: list[str] = []
    encodings: list[Any]
    encodings, descriptions = choose_encodings(columns, decimals, kinds, usable, own_notes, True)
    notes += own_notes[: len(own_notes) - len(summaries(descriptions))]
    keys: dict[str, Any] = {
        one["name"]: (one.get("categories", []), "mean" in one) for one in encodings
    }
    for column in columns:
        key, descriptions[column.name] = bandit_key(column, descriptions[column.name])
        if key is not None:
            keys[column.name] = key
    notes += summaries(descriptions)
    return keys, descriptions


class ActionFeatures:
    """The features of a log's actions. `data` is a table with a row for each action, or None.

    The table's key is the column with the same name as the log's actions, or else its first column.

    Attributes
    ----------
    table : FeatureTable or None
    """

    def __init__(self, data: Any, log: Log) -> None:
        self._log, self._keys = log, Keys()
        self.table: FeatureTable | None = None
        if data is None:
            return
        table, key, actions = _join_best_sheet(data, log)
        reader = ValueReader(table, actions >= 0, table.notes)
        columns = [column for column in table.columns if column is not key]
        self.table = FeatureTable(reader, columns, actions[actions >= 0])
        listed = reader.usable_rows(columns)
        self._keys, descriptions = _choose_keys(listed, reader.decimals, reader.usable, table.notes)
        self._tell(table.notes, descriptions)
        reader.notes = log.notes
        unlisted = np.setdiff1d(range(len(log.labels)), actions)
        if absent := [str(log.labels[action]) for action in unlisted]:
            log.notes.append(
                f"{WARNING}the actions' features have no row for {listing(absent)}, so the reward "
                "model counts theirs as missing"
            )

    def _tell(self, notes: list[str], descriptions: dict[str, str]) -> None:
        self._log.notes += [f"the actions' features: {note}" for note in notes]
        self._log.dataset.descriptions |= {
            f"{name}, of the actions": description for name, description in descriptions.items()
        }

    def fixed(self) -> list[dict[str, Any]]:
        """Each action's features from the table, as the reward model takes them."""
        n_actions = len(self._log.labels)
        found = self.table.features(self._keys, n_actions, None)[0] if self.table else None
        return [features or {} for features in found or [None] * n_actions]

    def changing_keys(self) -> Keys:
        """The keys of the features that the log's own columns give in each row."""
        log, dataset = self._log, self._log.dataset
        reader = ValueReader(log.table, dataset.usable, log.notes, dataset.decimals)
        stacked, decimals, offered = [], {}, {}
        for name, by_action in changing_features(log.table, log.labels).items():
            names = [column.name for column in by_action.values()]
            if not all(x in dataset.contexts or dataset.descriptions[x] == OFFERED for x in names):
                continue
            columns = reader.usable_rows(by_action.values())
            cells = [cell for column in columns for cell in _sample(column, len(columns))]
            stacked.append(Column.from_cells(name, cells))
            decimals[name] = "," if "," in map(reader.decimals.get, names) else "."
            offered[name] = listing(names)
        if log.table.offers:
            names = [c.name for c in log.table.offers.columns if c.name in dataset.contexts]
            dataset.describe(dict.fromkeys(names, OFFERED))
        keys, descriptions = Keys(), {}
        for column in stacked:
            key, found = _choose_keys([column], decimals, np.ones(len(column.codes), bool), [])
            keys |= key
            summary = found[column.name].partition(": ")[0]
            descriptions[column.name] = f"{summary}: from {offered[column.name]}"
        self._tell([f"{x} is read in each row, from {offered[x]}" for x in keys], descriptions)
        return keys


def _sample(column: Column, n_columns: int) -> list[Any]:
    """Some of the column's cells that are not missing, evenly spaced."""
    rows = np.flatnonzero(~column.missing()[column.codes])
    return column.cells(rows[:: len(rows) * n_columns // _SAMPLE_CELLS + 1])
