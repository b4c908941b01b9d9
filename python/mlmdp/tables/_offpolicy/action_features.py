"""Reads a table of the actions' features, and joins it to a log's actions.

The reward model uses them to share what it learns between similar actions.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlmdp._support.notes import WARNING, listing
from mlmdp.tables._encoding.column_types import REQUESTED, choose_encodings, is_identifier_name
from mlmdp.tables._encoding.labels import LabelLookup
from mlmdp.tables._encoding.row_encoder import RowEncoder
from mlmdp.tables._io.cells import Column
from mlmdp.tables._io.excel import visible_sheets
from mlmdp.tables._io.table import RawTable, as_source, read_table
from mlmdp.tables._offpolicy.log import Log
from mlmdp.tables._saved_model import column_named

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
    key = column_named(table, target) or table.columns[0]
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


class ActionFeatures:
    """The features of a log's actions, both as they were written and encoded.

    The table's key is the column with the same name as the log's actions, or else its first column.

    Attributes
    ----------
    listed : array of int
        The log's actions that have a row in the table.
    columns : list of Column
        Every column but the key, with a row for each of the `listed` actions.
    decimals : dict
        The decimal mark of each of those, by name.
    matrix : array
        A row for each of the log's actions: 1, then its encoded features. An action that is not
        listed gets the mean of the others.
    """

    def __init__(self, data: Any, log: Log) -> None:
        if data is None:
            self.listed, self.columns, self.decimals = np.arange(0), list[Column](), {}
            self.matrix = np.ones((len(log.labels), 1))
            return
        table, key, actions = _join_best_sheet(data, log)
        table.check_calculated(table.columns)
        self.listed, notes = actions[actions >= 0], table.notes
        self.columns = [c.take(actions >= 0) for c in table.columns if c is not key]
        self.decimals = table.decimal_marks(self.columns, notes)
        # Among a few actions, a price or a size can run 1, 2, 3, ... without being a row number.
        kinds = {c.name: REQUESTED for c in self.columns if not is_identifier_name(c.name)}
        encodings, descriptions = choose_encodings(
            self.columns, self.decimals, kinds, actions >= 0, notes
        )
        used = [next(c for c in self.columns if c.name == one["name"]) for one in encodings]
        encoder = RowEncoder(encodings, used, self.decimals, len(self.listed))
        encoded = encoder.encode(np.arange(len(self.listed)))
        self.matrix = np.tile(encoded.mean(axis=0), (len(log.labels), 1))
        self.matrix[self.listed] = encoded
        log.notes += [f"the actions' features: {note}" for note in notes]
        log.dataset.descriptions |= {
            f"{name}, of the actions": description for name, description in descriptions.items()
        }
        unlisted = np.setdiff1d(range(len(log.labels)), self.listed)
        if absent := [str(log.labels[action]) for action in unlisted]:
            log.notes.append(
                f"{WARNING}the actions' features have no row for {listing(absent)}, which got the "
                "mean of the others"
            )
