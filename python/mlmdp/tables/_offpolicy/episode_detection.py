"""Warns when a table that was given as independent decisions looks like steps of episodes.

A name alone is weak evidence, since a bandit's log may well have a customer's id. So a column must
also count that customer's rows, or an action must change the columns of the next row.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlmdp._support.notes import WARNING
from mlmdp.tables._encoding.column_types import ID_NAME, MAX_CATEGORIES, words
from mlmdp.tables._encoding.episode_order import times_of
from mlmdp.tables._encoding.row_encoder import feature_origins
from mlmdp.tables._io.cells import Column
from mlmdp.tables._io.number_formats import is_number
from mlmdp.tables._io.times import is_date

if TYPE_CHECKING:
    from mlmdp.tables._offpolicy.log import Log

_EPISODE_WORDS = {"episode", "episodes", "ep", "trajectory", "traj", "rollout"}
_UNIT_WORDS = {
    "journey", "session", "customer", "user", "patient", "client", "account", "subject", "machine",
    "student", "member", "player", "unit", "visitor", "household", "person",
}  # fmt: skip
_ID_WORDS = {"id", "no", "number", "index", "key", "name", "hash"}
_MOST_CANDIDATES, _MOST_STEPS, _MOST_ROWS, _LEAST_PAIRS = 3, 4_096, 20_000, 20
_LEAST_IDS, _Z_THRESHOLD = 20, 6.0

Index = NDArray[np.intp]


def _counters(log: Log) -> dict[str, NDArray[np.float64]]:
    """The columns whose values are 0, 1, 2 and so on, or 1, 2, 3, with a number for each row."""
    found = {}
    for column in log.table.columns:
        is_answer = column.name in log.dataset.recipe["answers"]
        if not is_answer and 2 <= len(column.values) <= _MOST_STEPS and column.mostly(is_number):
            numbers = column.numbers(".")[0]
            values = np.unique(numbers)
            if values[0] in (0, 1) and (np.diff(values) == 1).all():
                found[column.name] = numbers[column.codes][log.dataset.usable]
    return found


def _carry_over(log: Log, before: Index, after: Index) -> str | None:
    """A feature of the next row that the action predicts, given that feature in the same row."""
    if len(before) < _LEAST_PAIRS or log.dataset.encoder.p * len(before) > 10**7:
        return None
    x, y = (log.dataset.encoder.encode(rows)[:, 1:] for rows in (before, after))
    taken = 1.0 * (log.actions[before, None] == np.argsort(-np.bincount(log.actions))[:4])
    # What the row's own columns predict of its action cannot count as an effect of that action.
    design = np.c_[np.ones(len(x)), x]
    both = np.c_[taken, y]
    both -= design @ np.linalg.solve(design.T @ design + np.eye(design.shape[1]), design.T @ both)
    surprises, changes = np.hsplit(both, [taken.shape[1]])
    z_scores = abs(surprises.T @ changes) / np.sqrt((surprises**2).T @ changes**2 + 1e-6 * len(x))
    z_scores[:, (x == y).all(axis=0)] = 0
    if z_scores.max(initial=0) < _Z_THRESHOLD:
        return None
    return feature_origins(log.dataset.recipe["parts"])[z_scores.max(axis=0).argmax() + 1][0][
        "name"
    ]


def _evidence(log: Log, column: Column, counters: dict[str, NDArray[np.float64]]) -> str | None:
    codes = pd.factorize(np.fromiter(column.values, object))[0]
    groups = codes[column.codes][log.dataset.usable]
    order = np.argsort(groups, kind="stable")
    is_pair = np.diff(groups[order]) == 0
    if is_pair.sum() < max(_LEAST_PAIRS, len(groups) / 3) or is_pair.all():
        return None
    if words(column.name) - _ID_WORDS <= _EPISODE_WORDS and words(column.name) & _EPISODE_WORDS:
        return f"its rows share values of {column.name}"
    for name, numbers in counters.items():
        if name != column.name:
            gaps = np.diff(numbers[np.lexsort((numbers, groups))])[is_pair]
            if (gaps == 1).mean() > 0.95:
                return f"{name} counts the rows of each {column.name}"
    order, is_pair = order[:_MOST_ROWS], is_pair[: _MOST_ROWS - 1]
    if dates := next((one for one in log.table.columns if one.mostly(is_date)), None):
        times = times_of(log.table, dates.take(np.flatnonzero(log.dataset.usable)[order]), [])[0]
        order = order[np.lexsort((times, groups[order]))]
    if name_changed := _carry_over(log, order[:-1][is_pair], order[1:][is_pair]):
        return f"an action changes {name_changed} in the next row of the same {column.name}"
    return None


def _candidates(log: Log) -> list[Column]:
    """The columns whose names suggest that they tell episodes apart, the likeliest first."""
    answers = set(log.dataset.recipe["answers"]) - {log.cluster_name}
    candidates = [
        column
        for column in log.table.columns
        if column.name not in answers
        and (words(column.name) & (_EPISODE_WORDS | _UNIT_WORDS) or ID_NAME.search(column.name))
    ]
    return sorted(candidates, key=lambda c: (not words(c.name) & _EPISODE_WORDS, -len(c.values)))


def id_columns(log: Log) -> list[Column]:
    """The columns that may be ids, and whose many values recur.

    They are named as ids, such as customer or shop_id but not customer_age, or they hold text with
    too many values for categories, such as an email address.
    """
    known = _EPISODE_WORDS | _UNIT_WORDS | _ID_WORDS
    named = {c.name for c in _candidates(log) if ID_NAME.search(c.name) or words(c.name) <= known}

    def is_id(column: Column) -> bool:
        return column.name in named or (
            column.name not in log.dataset.recipe["answers"]
            and MAX_CATEGORIES < len(column.values) < len(column.codes)
            and column.mostly(lambda x: isinstance(x, str) and not (is_number(x) or is_date(x)))
        )

    ids = filter(is_id, log.table.columns)
    return [column for column in ids if _LEAST_IDS <= column.n_distinct() < len(column.codes)]


def looks_like_episodes(log: Log) -> list[str]:
    if log.decisions.are_counted:
        return []
    # A user who names clusters knows that their rows recur, so a count of those is no news.
    counters = _counters(log) if log.cluster_name is None else {}
    candidates = _candidates(log)[:_MOST_CANDIDATES]
    found = ((column.name, _evidence(log, column, counters)) for column in candidates)
    name, evidence = next((pair for pair in found if pair[1]), ("COL", None))
    for counter, numbers in counters.items() if evidence is None else ():
        gaps, restarts = np.diff(numbers), numbers[1:] == numbers.min()
        # An hour or a weekday also counts up and starts over, but always after as many rows.
        lengths = np.diff(np.flatnonzero(restarts))
        is_step = "step" in words(counter) or (len(lengths) >= 5 and np.ptp(lengths) > 0)
        if is_step and numbers.max() > numbers.min() + 1 and ((gaps == 1) | restarts).all():
            evidence = f"{counter} counts up and starts over"
    if evidence is None:
        return []
    return [
        f"{WARNING}the table looks like episodes, as {evidence}. Its rows were taken to be "
        "independent, so the policy and the estimates ignore what an action does to later rewards: "
        f"give `mlmdp evaluate` the option --episode {name}"
    ]
