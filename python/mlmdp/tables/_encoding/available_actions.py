"""Reads the column that lists which actions were available in each row."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp._support.notes import WARNING, listing, row_number
from mlmdp._support.table_recipe import category_name, split_names
from mlmdp.tables._encoding.labels import LabelLookup
from mlmdp.tables._io.cells import Column
from mlmdp.tables._io.missing_values import is_missing
from mlmdp.tables._io.number_formats import is_number


def _listed(cell: Any, find: LabelLookup) -> Sequence[Any]:
    """The labels that a cell lists. A cell that is itself a label is not split."""
    if isinstance(cell, tuple):
        return cell
    if not isinstance(cell, str):
        return [cell]
    names = split_names(cell)
    # "1,0" is read as the actions 1 and 0, and not as the action 1.0 with a decimal comma.
    numbered = all(name.isdecimal() and find(name) >= 0 for name in names)
    return names if numbered or find(cell) < 0 else [cell]


def other_labels(column: Column, labels: Sequence[Any]) -> list[Any]:
    """The labels that a column of available actions lists, besides these."""
    find = LabelLookup(labels)
    names = (name for cell in column.values if not is_missing(cell) for name in _listed(cell, find))
    return list({category_name(x): x for x in names if x != "" and find(x) < 0}.values())


class AvailableActions:
    """The set of available actions in each row.

    Parameters
    ----------
    column : Column or None
        A list of actions for each usable row. Without a column, or where its cell is blank, every
        action is available.
    labels : list
        The label of each action.
    usable : array of bool
        Which rows of the whole table `column` holds, so that errors can give row numbers.
    control : label or None
        An action that is always available.

    Attributes
    ----------
    varies : bool
        Whether there is a column, so that the set can differ between rows.
    notes : list of str
    """

    def __init__(
        self, column: Column | None, labels: list[Any], usable: NDArray[np.bool_], control: Any
    ) -> None:
        self.notes: list[str] = []
        self.varies = column is not None
        self._codes: NDArray[np.signedinteger]
        if column is None:
            self._masks = np.ones((1, len(labels)), bool)
            self._codes = np.zeros(np.count_nonzero(usable), np.int8)
            return
        find, unknown, blanks = LabelLookup(labels), dict[str, None](), 0
        if any(map(is_number, labels)):
            find = LabelLookup(labels, {x for cell in column.values for x in _listed(cell, find)})
        self._masks, self._codes = np.zeros((len(column.values), len(labels)), bool), column.codes
        if control is not None and find(control) >= 0:
            self._masks[:, find(control)] = True
        cells = zip(column.values, self._masks, column.counts(), strict=True)
        for code, (cell, mask, count) in enumerate(cells):
            if is_missing(cell) and find(cell) < 0:
                mask[:], blanks = True, blanks + count
                continue
            for name in _listed(cell, find):
                if (action := find(name)) >= 0:
                    mask[action] = True
                elif name:
                    unknown[repr(name)] = None
            if not mask.any():
                raise ValueError(
                    f"column {column.name} holds {cell!r:.60} in "
                    f"{row_number(usable, np.argmax(column.codes == code))}, which names none of "
                    f"the actions ({listing([str(label) for label in labels])}): list them, as in "
                    "A|B"
                )
        if blanks:
            self.notes.append(f"{column.name}: {blanks:,} blank cells count as all actions")
        if find.by_value:
            self.notes.append(
                f"{WARNING}{column.name}: numbers were taken for actions that are spelled "
                f"otherwise ({listing([f'{x!r} for {y!r}' for x, y in find.by_value.items()])}): "
                "if they are other ids, take them out of the lists"
            )
        if unknown:
            self.notes.append(
                f"{column.name}: actions that the log never took are ignored: "
                + listing(list(unknown))
            )

    def mask(self, rows: NDArray[np.intp]) -> NDArray[np.bool_]:
        """An array of (rows, actions) that is True where the action is available."""
        return self._masks[self._codes[rows]]

    def includes(self, actions: NDArray[np.intp]) -> NDArray[np.bool_]:
        """For each row: whether the given action is available in it."""
        return self._masks[self._codes, actions]

    def sometimes_unavailable(self) -> list[int]:
        """The actions that are unavailable in at least one row."""
        return np.flatnonzero(~self._masks.all(axis=0)).tolist()

    def counts(self) -> NDArray[np.intp]:
        """For each row: the number of available actions."""
        return np.asarray(self._masks.sum(axis=1)[self._codes])
