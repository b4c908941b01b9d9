"""Reads a table's rows as the contexts and offers of a `Bandit`, which then fits or scores them.

`rows_for_policy` reads by the recipe of a learned policy, both to fit it and to apply it.
`rows_for_bandit` reads by what a user's bandit has seen.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp._agents.bandit import Bandit, DataSummary, Keys
from mlmdp._support.notes import WARNING, listing
from mlmdp._support.table_recipe import Recipe
from mlmdp.tables._encoding.bandit_values import KeyReader
from mlmdp.tables._encoding.column_types import timestamps_as_seconds
from mlmdp.tables._encoding.offers import changing_features
from mlmdp.tables._encoding.row_encoder import RowEncoder
from mlmdp.tables._io import nested
from mlmdp.tables._io.cells import Column
from mlmdp.tables._io.table import RawTable
from mlmdp_fast.bandit.parsing import identifier_of
from mlmdp_fast.bandit.robust_scaler import CLIPPED_AT, centre_and_scale

_SURPLUS_KEY = "(other numbers)"

Array = NDArray[np.float64]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]
Values = dict[str, NDArray[Any]]  # by key, a value for each row
Features = dict[str, Any] | None  # None stands for those that the action was last offered with


class BanditRows:
    """The contexts of some rows, and each action's features in them.

    Parameters
    ----------
    bandit : Bandit
        The bandit that is to take the rows, or for any new one, another new one.
    contexts : dict
    n_rows : int
    labels : list
        What the bandit calls each action.
    fixed : list
        Each action's features that are the same in all rows.
    changing : dict
        By action, its features that have a value for each row.
    """

    def __init__(
        self,
        bandit: Bandit,
        contexts: Values,
        n_rows: int,
        labels: Sequence[Any],
        fixed: Sequence[Features],
        changing: dict[int, Values],
    ) -> None:
        self._batch = bandit._read(contexts, n_rows)
        self._labels, self._fixed, self._changing = list(labels), fixed, changing

    def _features(self, rows: Index, actions: Index) -> list[Features]:
        """The features of each of these actions, in its row."""
        found = [self._fixed[action] for action in actions.tolist()]
        for action in self._changing.keys() & set(actions.tolist()):
            at, values = np.flatnonzero(actions == action), self._changing[action]
            cells = (one[rows[at]].tolist() for one in values.values())
            for i, *own in zip(at.tolist(), *cells, strict=True):
                found[i] = (found[i] or {}) | dict(zip(values, own, strict=True))
        return found

    def fit(
        self, bandit: Bandit, rows: Index, actions: Index, rewards: Array, weights: Array
    ) -> bool:
        """Train the bandit on these rows. Return whether it had room for all their keys."""
        features = self._features(rows, actions) if self._changing or any(self._fixed) else None
        return not bandit._fit(self._batch, rows, self._labels, actions, rewards, weights, features)

    def scores(self, bandit: Bandit, rows: Index, offered: Mask, as_probabilities: bool) -> Array:
        """Each `offered` action's estimate or probability, as (rows, actions). The rest get 0."""
        found, labels = np.zeros(offered.shape), self._labels
        if self._changing:
            at, actions = offered.nonzero()
            features = iter(self._features(rows[at], actions))
            for i, mask in enumerate(offered):
                offer = {labels[action]: next(features) for action in np.flatnonzero(mask).tolist()}
                found[i, mask] = bandit._score(
                    self._batch, rows[i : i + 1], offer, as_probabilities
                )
            return found
        # An estimate does not depend on the rest of the offer, so one offer serves for all rows.
        groups: dict[bytes, list[int]] = {b"": list(range(len(rows)))}
        if as_probabilities:
            groups = {}
            for i, mask in enumerate(offered):
                groups.setdefault(mask.tobytes(), []).append(i)
        for at in map(np.array, filter(None, groups.values())):
            actions = np.flatnonzero(offered[at].any(axis=0))
            offer = {labels[action]: self._fixed[action] for action in actions.tolist()}
            found[np.ix_(at, actions)] = bandit._score(
                self._batch, rows[at], offer, as_probabilities
            )
        return np.where(offered, found, 0.0)


@dataclass
class ValueReader:
    """Reads whole columns of a table as the values of its `usable` rows.

    Attributes
    ----------
    notes : list of str
        Gets what was decided in reading.
    decimals : dict
        The decimal marks that have been inferred, by the column's name.
    """

    table: RawTable
    usable: Mask
    notes: list[str]
    decimals: dict[str, str] = field(default_factory=dict)

    def usable_rows(self, columns: Iterable[Column]) -> list[Column]:
        """Those rows of the columns, whose `decimals` are then known."""
        columns = [c if self.usable.all() else c.take(self.usable) for c in columns]
        self.table.check_calculated(columns)
        if unknown := [column for column in columns if column.name not in self.decimals]:
            commas = "," in self.decimals.values()
            self.decimals = self.decimals | self.table.decimal_marks(unknown, self.notes, commas)
        return columns

    def values(self, columns: Mapping[str, Column], keys: Keys, who: str | None) -> Values:
        """The values under each key. If `who` knows few of a column's, a warning says so."""
        found = {}
        for key, column in zip(columns, self.usable_rows(columns.values()), strict=True):
            reader = KeyReader(*keys.get(key, ((), True)))
            found[key] = reader.read(column, self.decimals[column.name], self.notes)
            if who and reader.typical_unknown is not None:
                self.notes.append(
                    f"{WARNING}{column.name}: most values, such as {reader.typical_unknown!r:.60}, "
                    f"are new to {who}, so it acts as if they were missing: write them as it was "
                    "given them"
                )
        return found

    def changing(
        self, keys: Keys, labels: Sequence[Any], who: str | None
    ) -> tuple[dict[int, Values], list[str]]:
        """By action, its values of these features in each row; and the keys that are absent."""
        if not keys:
            return {}, []
        given = changing_features(self.table, labels)
        names = {name.casefold(): name for name in given}
        found, absent = match_keys(keys, lambda key: names.get(key.casefold()))
        columns: dict[int, dict[str, Column]] = {}
        for key, name in found.items():
            for action, column in given[name].items():
                columns.setdefault(action, {})[key] = column
        self.usable_rows(column for own in columns.values() for column in own.values())
        return {action: self.values(own, keys, who) for action, own in columns.items()}, absent


@dataclass
class FeatureTable:
    """A table with a row for some actions. `actions` has the action of each of the usable rows."""

    reader: ValueReader
    columns: list[Column]
    actions: Index

    def features(self, keys: Keys, n_actions: int, who: str | None) -> tuple[list[Any], list[str]]:
        """Each action's values of these features, or None; and the keys that the table lacks."""
        by_name = {column.name: column for column in self.columns}
        columns, absent = match_keys(keys, by_name.get)
        values, found = self.reader.values(columns, keys, who), list[Features]([None] * n_actions)
        for action, *own in zip(self.actions, *(x.tolist() for x in values.values()), strict=True):
            known = {key: x for key, x in zip(values, own, strict=True) if x is not None and x == x}
            found[action] = known if values else None
        return found, absent


def match_keys(keys: Keys, find: Callable[[str], Any]) -> tuple[dict[str, Any], list[str]]:
    """What `find` gives for each key, and the keys for which it gives nothing.

    A bandit knows a short list of numbers called x as the keys x.0, x.1 and so on.
    """
    found, absent = {}, []
    for key in keys:
        name, _, place = key.rpartition(".")
        for candidate in (key, name) if name and place.isdecimal() else (key,):
            if (source := find(candidate)) is not None:
                found[candidate] = source
                break
        else:
            absent.append(key)
    return found, absent


def _absent_columns(absent: list[str], what: str, who: str) -> str:
    return (
        f"{WARNING}the {what} lacks {listing(absent)}, which {who} has learned from, so it acts as "
        "if they were missing: give those columns under the same names"
    )


def rows_for_policy(
    recipe: Recipe,
    reader: ValueReader,
    encoder: RowEncoder,
    parts: Sequence[Column],
    others: Mapping[str, Column],
    who: str | None,
) -> BanditRows:
    """The rows as a learned policy takes them. Its bandit calls the actions 0, 1 and so on.

    `parts` has the usable rows of the column for each of the recipe's encodings, and `encoder`
    has encoded those. `others` has whole columns, by name.
    """
    inputs, contexts = recipe["inputs"], Values(encoder.standardised(recipe["parts"]))
    for encoding, column in zip(recipe["parts"], parts, strict=True):
        if encoding["name"] in inputs["offered"]:
            contexts.pop(encoding["name"], None)
        elif "categories" in encoding:
            one = KeyReader(encoding["categories"], numeric=False, lists=False)
            contexts[encoding["name"]] = one.read(column, ".", reader.notes)
    if surplus := [np.nan_to_num(contexts.pop(name)) for name in inputs["surplus"]]:
        contexts[_SURPLUS_KEY] = np.fromiter(np.column_stack(surplus), object)
    contexts |= reader.values(others, inputs["contexts"], who)
    for name in contexts.keys() & set(inputs["dates"]):
        contexts[name] = timestamps_as_seconds(contexts[name])
    changing, absent = reader.changing(inputs["changing"], recipe["labels"], who)
    absent = [f"the actions' {name}" for name in absent]
    if absent := [name for name in inputs["contexts"] if name not in others] + absent:
        reader.notes.append(_absent_columns(absent, "table", "the agent"))
    n_rows, labels = int(np.count_nonzero(reader.usable)), range(len(recipe["labels"]))
    return BanditRows(Bandit(seed=0), contexts, n_rows, labels, inputs["fixed"], changing)


def _other_units(samples: Mapping[str, list[float]], contexts: Values) -> Iterable[str]:
    """Files write times as numbers in units of their own, such as JSON's milliseconds."""
    for key, numbers in numeric_inputs(samples, contexts).items():
        centre, scale = centre_and_scale(np.sort(np.array(samples[key], float)))
        if scale and len(known := numbers[~np.isnan(numbers)]):
            typical = float(np.median(known))
            if abs(typical - centre) > CLIPPED_AT * scale:
                yield (
                    f"{WARNING}{key} is about {typical:.6g} here, and was about {centre:.6g} when "
                    "the bandit learned: check that its unit is the same, and write times as text"
                )


def numeric_inputs(samples: Mapping[str, list[float]], contexts: Values) -> dict[str, Array]:
    """The contexts that are numbers, and of which a bandit has `samples`."""
    return {key: x for key, x in contexts.items() if samples.get(key) and x.dtype != object}


def _absent_features(absent: list[str], summary: DataSummary, table: RawTable) -> str:
    """The note on the actions' features that a bandit knows and a table does not give."""
    remedy = "give them in a column of offers, or in a column for each action, as in price_tea"
    note = f"the table lacks the actions' {listing(absent)}, so the bandit uses those last offered"
    endings = {column.name.casefold().rpartition(".")[2] for column in table.columns}
    vary = any(
        len(set(summary.feature_samples.get(key, ()))) > len(summary.identifiers)
        or key.casefold() in endings - set(map(str.casefold, summary.contexts))
        for key in absent
    )
    return f"{WARNING}{note}, though they seem to vary: {remedy}" if vary else note


def _context_columns(
    table: RawTable, keys: Keys, notes: list[str]
) -> tuple[dict[str, Column], list[str]]:
    """As `match_keys`. Absent keys are looked for in the columns of mappings, such as context."""
    every = list(table.columns)
    for column in filter(nested.holds_mappings, table.columns):
        head = f"{column.name} {column.first_values()}"
        if any(key.partition(".")[0] in head for key in keys if not table.named(key)):
            every += nested.flattened(column)
    find = RawTable(every, True).named
    columns, absent = match_keys(keys, find)
    under = {
        name: match_keys(keys, lambda key, name=name: find(f"{name}.{key}"))  # type: ignore[misc]
        for name in {c.name.partition(".")[0] for c in every if absent and "." in c.name}
    }
    if len(names := [name for name in under if set(absent) - set(under[name][1])]) != 1:
        return columns, absent
    inner, lacking = under[names[0]]
    notes.append(f"the bandit's keys were found under {names[0]}")
    # If it holds the whole context, a column at the top with a key's name is something else.
    return inner | columns if lacking else inner, [key for key in absent if key in lacking]


def rows_for_bandit(
    bandit: Bandit,
    reader: ValueReader,
    labels: Sequence[Any],
    names: Sequence[Any],
    fixed: FeatureTable | None,
    what: str,
) -> tuple[BanditRows, Values]:
    """The rows as a user's bandit takes them, and their contexts.

    `labels` are the actions as the table has them, and `names` as the bandit does. Notes call
    the table `what`.
    """
    summary, table, who = bandit._data_summary(), reader.table, "the bandit"
    columns, absent = _context_columns(table, summary.contexts, reader.notes)
    contexts = reader.values(columns, summary.contexts, who)
    if absent:
        reader.notes.append(_absent_columns(absent, what, who))
    reader.notes += _other_units(summary.samples, contexts)
    changing, absent = reader.changing(summary.features, labels, who)
    features: list[Features] = [None] * len(labels)
    if fixed is not None:
        features, unlisted = fixed.features(summary.features, len(labels), who)
        absent = [key for key in absent if key in unlisted]
    if absent:
        reader.notes.append(_absent_features(absent, summary, table))
        latest = bandit._core._locked(bandit._core.last_features)
        for action, name in enumerate(names):
            if features[action] is not None or action in changing:
                last = latest.get(identifier_of(name), {})
                kept = {key: last[key] for key in absent if key in last}
                features[action] = kept | (features[action] or {})
    n_rows = int(np.count_nonzero(reader.usable))
    return BanditRows(bandit, contexts, n_rows, names, features, changing), contexts
