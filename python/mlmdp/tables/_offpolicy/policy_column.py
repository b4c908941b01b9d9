"""Reads a target policy from columns, which the argument `policy` names or holds.

One column has the policy's actions, or its probability of the logged action or of one of two.
Several columns have its probability of each action.
"""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mlmdp._agents.bandit import Choice
from mlmdp._support.notes import WARNING, listing
from mlmdp.tables._encoding.dataset import find_columns
from mlmdp.tables._encoding.labels import MAX_ACTIONS, LabelLookup
from mlmdp.tables._encoding.offers import WORD_BREAKS
from mlmdp.tables._io import nested
from mlmdp.tables._io.cells import Column
from mlmdp.tables._io.number_formats import is_number, to_number
from mlmdp.tables._io.table import RawTable, read_table
from mlmdp.tables._offpolicy.logging_policy import estimate_propensities
from mlmdp.tables._offpolicy.policy_outputs import TargetPolicy, from_labels, from_probabilities

if TYPE_CHECKING:
    from mlmdp.tables._offpolicy.log import Log

# The roles: that of a single column, and the start of that of each of several.
_SINGLE, _OF = "policy", "policy's probability of "
_WHO = "the policy"
_CHECKED_ROWS = 10_000
# Importance weights do not fit if their mean is off by this much, and by so many standard errors.
_MISFIT, _MISFIT_ERRORS = 0.1, 5.0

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
    table.check_order(policy, _SINGLE)
    if not hasattr(policy, "columns") and isinstance(next(iter(policy)), Choice):
        return {_SINGLE: Column.from_cells(_SINGLE, list(policy))}  # for `from_labels` to refuse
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
        given = list(policy.values())  # whole numbers may be the positions of columns
        if all(isinstance(x, Real) for x in given) and (sum(given) == 1 or np.mod(given, 1).any()):
            policy = {label: np.full(len(table), x, float) for label, x in policy.items()}
        return {f"{_OF}{label}": table.column_for(key, _SINGLE) for label, key in policy.items()}
    names = {column.name.casefold() for column in table.columns}
    if isinstance(policy, str) and policy.casefold() not in names:
        if found := _under(policy, table.columns):
            return found
        if policy not in ("first", "last") and any(
            policy in map(str, column.values[:MAX_ACTIONS]) for column in table.columns
        ):
            raise ValueError(
                f"policy is {policy!r}, which is a value and no column: name a column of actions. "
                f"A constant action is already a baseline of every report, as 'always {policy}'"
            )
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


def _named_actions(name: str, log: Log) -> list[int]:
    """The actions whose labels are words of a column's name, as tea is of p_tea."""

    def spaced(text: Any) -> str:
        return WORD_BREAKS.sub(" ", f" {text} ").casefold()

    found = {a: spaced(x) for a, x in enumerate(log.labels) if spaced(x) in spaced(name)}
    # The name p_no_email holds the label email only as a part of another label.
    return [a for a, x in found.items() if sum(x in other for other in found.values()) == 1]


def _fits_logged_action(given: Array, log: Log) -> bool:
    """Whether the importance weights have a mean of 1, whatever the context, as they must.

    Those of the uniform policy are subtracted, since they have that mean and much of the noise.
    """
    encoder, logged = log.dataset.encoder, log.propensities
    if logged is None:
        known = log.logging_policy, encoder, log.actions, log.available, log.decisions
        logged = estimate_propensities(*known, np.random.default_rng(0))
    rows = np.arange(0, log.n_rows, -(-log.n_rows // _CHECKED_ROWS))
    weights, x = log.weights[rows] / log.weights[rows].sum(), encoder.encode(rows)
    x = np.c_[np.ones(len(rows)), (x - x.mean(axis=0)) / x.std(axis=0).clip(1e-9)]
    terms = x * (weights * (given[rows] - 1 / log.available.counts()[rows]) / logged[rows])[:, None]
    limits = np.maximum(_MISFIT_ERRORS * np.linalg.norm(terms, axis=0), _MISFIT)
    return bool((abs(terms.sum(axis=0)) <= limits).all())


def _of_one_probability(column: Column, log: Log) -> TargetPolicy:
    """The column is of the one of two actions that its name holds, or else of the logged action."""
    given = _probabilities([column], log)[:, 0]
    if (bad := ~((given >= 0) & (given <= 1))).any():
        raise ValueError(
            f"column {column.name} holds {column.cells(bad.nonzero()[0][:1])[0]!r:.60} in "
            f"{log.row_number(bad.argmax())}: give in every row one of the actions "
            f"({listing(list(map(str, log.labels)))}), or in every row a probability from 0 to 1"
        )
    name = str(getattr(log.policy, "name", None) or column.name)
    reading, named = f"{name} was read as the policy's probability of", _named_actions(name, log)
    if len(log.labels) == 2 and len(named) == 1:
        log.notes.append(f"{reading} {log.labels[named[0]]}")
        labels = [log.labels[named[0]], log.labels[1 - named[0]]]
        return from_probabilities(labels, np.c_[given, 1 - given], log, _WHO)
    if _fits_logged_action(given, log):
        log.notes.append(f"{reading} the logged action")
    else:
        remedy = f"name it after that, as in p_{log.labels[0]}"
        log.notes.append(
            f"{WARNING}{reading} the logged action, but that does not fit the log, unless the "
            "policy takes actions that were seldom tried. If it is the probability of one action, "
            + (remedy if len(log.labels) == 2 else "give such a column for each action")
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
        return _of_one_probability(column, log)
    log.notes.append(f"{column.name} was read as the policy's actions")
    return from_labels(column, log, _WHO)
