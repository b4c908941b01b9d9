"""The reward model: a `Bandit` that is fitted to a log's rows in one batch.

It takes the columns that the log's encoder takes, and also lists, dates and the actions' features.
This module chooses those, and records the choice in the recipe of the learned policy.
"""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp._agents.bandit import Bandit, Keys
from mlmdp._agents.learned_policy import Policy
from mlmdp._support.notes import WARNING, listing
from mlmdp._support.table_recipe import ColumnEncoding, Recipe
from mlmdp.tables._encoding.bandit_rows import ValueReader, rows_for_policy
from mlmdp.tables._encoding.bandit_values import KeyReader
from mlmdp.tables._encoding.column_types import DATES, bandit_key, n_features, words
from mlmdp.tables._encoding.row_encoder import in_chunks
from mlmdp.tables._io.times import DAY_SECONDS
from mlmdp.tables._offpolicy.action_features import ActionFeatures
from mlmdp.tables._offpolicy.log import Log
from mlmdp_fast.bandit.feature_index import CONTEXT_COLUMNS

_EMBEDDING_COLUMNS = CONTEXT_COLUMNS // 4  # the most that a bandit gives to one list of numbers
_CATEGORY_COLUMNS = 64  # at most, that numbers must leave free for categories and tags
# A name of only such words is that of the decision's own time.
_DECISION_TIME_WORDS = {
    "time", "timestamp", "stamp", "unixtime", "unix", "date", "datetime", "day", "dt", "epoch",
    "ts", "t", "utc", "local", "ms", "at", "on", "when", "created", "event", "log", "logged",
    "request", "decision", "impression", "shown", "sent", "served",
}  # fmt: skip
_ANY_DATE_WORDS = {"date", "day", "when"}  # but these alone may name any date
_IN_ORDER = 0.95  # times run in the rows' order if this share of their changes go one way
_TELLS_REWARD = 0.8  # a correlation, between having a value and having a reward

Array = NDArray[np.float64]
Index = NDArray[np.intp]


def _is_decision_time(name: str, seconds: Array) -> bool:
    changes = np.diff(seconds[~np.isnan(seconds)])
    later, earlier = np.count_nonzero(changes > 0), np.count_nonzero(changes < 0)
    is_named = words(name) <= _DECISION_TIME_WORDS and not words(name) <= _ANY_DATE_WORDS
    return is_named or bool(max(later, earlier) >= _IN_ORDER * (later + earlier))


def _follows_reward(present: NDArray[np.bool_], rewards: Array) -> bool:
    """Whether a column is filled in just where there was a reward, as a date of purchase is."""
    earned = rewards != 0
    varies = present.std() > 0 and earned.std() > 0
    return bool(varies and abs(np.corrcoef(present, earned)[0, 1]) > _TELLS_REWARD)


def _lists_and_dates(log: Log, offered: set[str]) -> tuple[Keys, list[str]]:
    """The keys of the columns that only a bandit can use, and which of them are dates."""
    dataset, keys, dates, described = log.dataset, Keys(), [], {}
    for name, column in dataset.contexts.items():
        if name in offered:
            continue
        key, description = bandit_key(column, dataset.descriptions[name])
        if key is None:
            described[name] = description
            continue
        is_date, requested = description == DATES, dataset.kind_of(name) is not None
        values = KeyReader(*key).read(column, dataset.decimals[name], [])
        if is_date and (
            values.dtype == object or (not requested and _is_decision_time(name, values))
        ):
            continue
        present = ~np.isnan(values) if is_date else np.fromiter(map(bool, values), bool)
        if not requested and _follows_reward(present, log.rewards):
            described[name] = "left out as filled in after the reward"
            continue
        keys[name], described[name] = key, description
        dates += [name] * bool(is_date and np.nanmax(abs(values)) >= DAY_SECONDS)
    dataset.describe(described)
    return keys, dates


def _surplus(parts: list[ColumnEncoding], keys: Keys) -> list[str]:
    """The last numeric columns, if the model has no room for each by itself."""
    widths = Counter[bool]()
    for part in parts:
        widths["mean" in part] += n_features(part)
    categories = widths[False] + sum(len(tags) for tags, _ in keys.values())
    room = CONTEXT_COLUMNS - 1 - min(categories, _CATEGORY_COLUMNS)  # one is the constant
    room -= _EMBEDDING_COLUMNS * min(sum(numeric for _, numeric in keys.values()), 2)
    if widths[True] <= room:
        return []
    numeric = [part for part in parts if "mean" in part]
    ends = np.cumsum(list(map(n_features, numeric)))
    kept = int(np.searchsorted(ends, max(room - _EMBEDDING_COLUMNS, 0), "right"))
    return [part["name"] for part in numeric[kept:]]


class RewardModel:
    """Reads a log's rows once, and then fits a policy to any of them. Rows index the usable ones.

    What it makes of each column goes to the log's notes and to its dataset's descriptions.
    """

    def __init__(self, log: Log, features: ActionFeatures) -> None:
        self._log, dataset = log, log.dataset
        offered = (
            {column.name for column in log.table.offers.columns} if log.table.offers else set()
        )
        parts = [part for part in dataset.recipe["parts"] if part["name"] not in offered]
        keys, dates = _lists_and_dates(log, offered)
        if surplus := _surplus(parts, {name: keys[name] for name in keys if name not in dates}):
            log.notes.append(
                f"{WARNING}there are too many numeric columns for the reward model, so it takes "
                f"{listing(surplus)} together, by their principal components: choose the columns "
                "that matter, with --features"
            )
        inputs: Any = {
            "contexts": keys, "dates": dates, "surplus": surplus,
            "offered": [one["name"] for one in dataset.recipe["parts"] if one["name"] in offered],
            "changing": features.changing_keys(), "fixed": features.fixed(),
        }  # fmt: skip
        self._recipe: Recipe = {**dataset.recipe, "inputs": inputs}
        self._rows = rows_for_policy(
            self._recipe,
            ValueReader(log.table, dataset.usable, log.notes, dataset.decimals),
            dataset.encoder,
            [dataset.contexts[part["name"]] for part in dataset.recipe["parts"]],
            {column.name: column for column in log.table.columns if column.name in keys},
            None,
        )

    def fit(self, rows: Index, rewards: Array, weights: Array) -> Policy:
        """The policy of a fit to these rows, which may repeat. Weights count as copies."""
        bandit, log = Bandit(seed=0), self._log
        note = (
            f"{WARNING}the reward model has no room for all the columns, and ignores some: choose "
            "those that matter, with --features"
        )
        if not self._rows.fit(bandit, rows, log.actions[rows], rewards, weights):
            log.notes += [note] * (note not in log.notes)
        return Policy(bandit, log.n_rows, self._recipe)

    def predict(self, policy: Policy, rows: Index) -> Array:
        """Each action's predicted reward, as (rows, actions). It is 0 for an unavailable action."""
        bandit = policy._model
        assert isinstance(bandit, Bandit)
        found = [
            self._rows.scores(bandit, chunk, self._log.available.mask(chunk), False)
            for chunk in in_chunks(rows)
        ]
        return np.concatenate([np.empty((0, len(self._log.labels))), *found])
