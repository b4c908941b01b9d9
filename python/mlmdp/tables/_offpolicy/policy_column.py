"""Reads a target policy from columns, which the argument `policy` names or holds.

One column has the policy's actions, or its probability of the logged action. Several columns have
its probability of each action.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mlmdp._support.notes import listing
from mlmdp.tables._encoding.dataset import find_columns
from mlmdp.tables._encoding.labels import LabelLookup
from mlmdp.tables._io import nested
from mlmdp.tables._io.cells import Column
from mlmdp.tables._io.number_formats import is_number, to_number
from mlmdp.tables._io.table import RawTable, read_table
from mlmdp.tables._offpolicy.policy_outputs import TargetPolicy, from_labels, from_probabilities

if TYPE_CHECKING:
    from mlmdp.tables._offpolicy.log import Log

# The roles: that of a single column, and the start of that of each of several.
_SINGLE, _OF = "policy", "policy's probability of "
_WHO = "the policy"

Array = NDArray[np.float64]


def _under(name: str, columns: list[Column]) -> dict[str, Column]:
    """The columns into which a column of mappings was flattened, by role."""
    start = f"{name}.".casefold()
    return {_OF + c.name[len(start) :]: c for c in columns if c.name.casefold().startswith(start)}


def _given_apart(table: RawTable, policy: Any) -> dict[str, Column]:
    """The columns of a policy that holds its own value, mapping or probabilities for each row."""
    if len(policy) != len(table):
        raise ValueError(
            f"policy has {len(policy):,} entries: give one for each of the {len(table):,} rows, "
            "or the names of columns"
        )
    if hasattr(policy, "columns") or np.ndim(np.asarray(policy, object)) == 2:
        columns = read_table(policy).columns
        return {_SINGLE: columns[0]} if len(columns) == 1 else {_OF + c.name: c for c in columns}
    if all(isinstance(cell, Mapping) for cell in policy):
        return _under(_SINGLE, nested.columns_of_mappings(_SINGLE, list(policy)))
    if all(isinstance(cell, (list, np.ndarray)) for cell in policy):
        return _given_apart(table, np.array(list(policy)))
    return {_SINGLE: Column.from_cells(_SINGLE, policy)}


def policy_columns(table: RawTable, policy: Any) -> dict[str, Column]:
    """The whole columns that `policy` names or holds, by role. They must not be features."""
    if policy is None:
        return {}
    if isinstance(policy, Mapping):
        return {f"{_OF}{label}": table.column_for(key, _SINGLE) for label, key in policy.items()}
    names = {column.name.casefold() for column in table.columns}
    if isinstance(policy, str) and policy.casefold() not in names:
        if found := _under(policy, table.columns):
            return found
    elif not isinstance(policy, (str, int, np.integer)):
        if not hasattr(policy, "__len__"):
            raise TypeError(
                f"policy is a {type(policy).__name__}: name a column, or give a value for each "
                "row. A function or a fitted model goes in `model`"
            )
        are_names = isinstance(policy, (list, tuple)) and all(isinstance(x, str) for x in policy)
        if not (are_names and 0 < len(policy) == len(set(policy)) != len(table)):
            return _given_apart(table, policy)
    keys = policy if isinstance(policy, (list, tuple)) else [policy]
    columns = find_columns(table, keys, _SINGLE)
    return {_SINGLE: columns[0]} if len(columns) == 1 else {_OF + c.name: c for c in columns}


def _probabilities(columns: list[Column], log: Log) -> Array:
    """The numbers of these columns, as (rows, columns). Blanks are NaN, and 35% is 0.35."""
    decimals, found = log.table.decimal_marks(columns, log.notes), []
    for column in columns:
        numbers, is_text = column.numbers(decimals[column.name])
        if is_text.any():
            code = int(is_text.argmax())
            raise ValueError(
                f"column {column.name} holds {column.values[code]!r:.60} in "
                f"{log.row_number(np.argmax(column.codes == code))}: give a probability"
            )
        found.append(np.where(column.percent_signs(), numbers / 100, numbers)[column.codes])
    return np.column_stack(found)


def _labels_of(names: list[str], log: Log) -> list[Any]:
    """Each column's action: by the words in which the names differ, or else by their order."""
    find, first = LabelLookup(log.labels), names[0]
    breaks = [i for i, letter in enumerate(first) if not letter.isalnum()]
    starts = ["", *(first[: i + 1] for i in breaks)]
    ends = ["", *(first[i:] for i in breaks)]
    readings = [
        [name.removeprefix(start).removesuffix(end) for name in names]
        for start in starts
        for end in ends
        if all(name.startswith(start) and name.endswith(end) for name in names)
    ]
    best = max(readings, key=lambda labels: sum(find(label) >= 0 for label in labels))
    known = sum(find(label) >= 0 for label in best)
    numbered = names == list(map(str, range(len(names))))  # as a frame without names has them
    if known == min(len(names), len(log.labels)) or (known and not numbered):
        return best
    if len(names) != len(log.labels):
        raise ValueError(
            f"policy has {len(names)} columns of probabilities ({listing(names)}), and the log "
            f"has {len(log.labels)} actions: name each column after its action"
        )
    by_value = all(map(is_number, log.labels))
    ordered = sorted(log.labels, key=lambda x: to_number(x, ".") if by_value else str(x))
    log.notes.append(
        "the policy's columns name no actions, so they were taken in the sorted order of the "
        f"labels: {listing(list(map(str, ordered)))}"
    )
    return ordered


def _of_logged_action(column: Column, log: Log) -> TargetPolicy:
    given = _probabilities([column], log)[:, 0]
    if (bad := ~((given >= 0) & (given <= 1))).any():
        raise ValueError(
            f"column {column.name} holds {column.cells(bad.nonzero()[0][:1])[0]!r:.60} in "
            f"{log.row_number(bad.argmax())}: give in every row one of the actions "
            f"({listing(list(map(str, log.labels)))}), or in every row a probability from 0 to 1"
        )

    def probabilities(rows: NDArray[np.intp]) -> Array:
        logged, own = log.actions[rows, None] == np.arange(len(log.labels)), given[rows, None]
        others = log.available.mask(rows) & ~logged
        return np.where(logged, own, others * (1 - own) / others.sum(axis=1, keepdims=True).clip(1))

    return TargetPolicy(probabilities, only_logged=True)


def _holds_probabilities(column: Column, log: Log) -> bool:
    """Whether a single column has probabilities. Numbers that are all labels are actions."""
    if not column.mostly(is_number):
        return False
    numbers = column.numbers(log.table.decimal_marks([column], [])[column.name])[0]
    numbers = np.where(column.percent_signs(), numbers / 100, numbers)[~np.isnan(numbers)]
    if not any(map(is_number, log.labels)):
        return True
    find, blank = LabelLookup(log.labels), column.missing()
    all_labels = all(gap or find(cell) >= 0 for cell, gap in zip(column.values, blank, strict=True))
    return not all_labels and bool(((numbers >= 0) & (numbers <= 1)).all())


def policy_in_columns(log: Log) -> TargetPolicy:
    """The target policy in `log.policy_columns`. A note says how they were read."""
    given = log.policy_columns
    if (single := given.get(_SINGLE)) and nested.holds_mappings(single):
        given = _under(single.name, nested.flattened(single))
    columns = list(map(log.dataset.usable_rows, given.values()))
    if _SINGLE not in given:
        labels = _labels_of([role.removeprefix(_OF) for role in given], log)
        log.notes.append("the policy was read as its probability of each action")
        return from_probabilities(labels, np.nan_to_num(_probabilities(columns, log)), log, _WHO)
    (column,) = columns
    if _holds_probabilities(column, log):
        log.notes.append(f"{column.name} was read as the policy's probability of the logged action")
        return _of_logged_action(column, log)
    log.notes.append(f"{column.name} was read as the policy's actions")
    return from_labels(column, log, _WHO)
