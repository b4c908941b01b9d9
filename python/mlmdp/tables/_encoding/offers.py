"""Finds the columns that give the actions' features anew in each row.

They come as offers, which are mappings from a label to its features and also say which actions were
available, or as wide columns such as price_tea and price_cola.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlmdp._support.notes import WARNING, listing
from mlmdp.tables._encoding.labels import MAX_ACTIONS, LabelLookup, match_actions
from mlmdp.tables._io import nested
from mlmdp.tables._io.cells import Column
from mlmdp.tables._io.missing_values import is_missing
from mlmdp.tables._io.nested import Offers
from mlmdp.tables._io.number_formats import is_number
from mlmdp.tables._io.table import RawTable

# Mappings that hold the logged action in fewer of the rows are something else, such as a history.
_MIN_LISTED = 0.95
WORD_BREAKS = re.compile(r"[\W_]+|(?<=[a-z])(?=[A-Z])")

ByLabel = dict[str, dict[str, Column]]
Mask = NDArray[np.bool_]


def _by_label(name: str, columns: list[Column], find: LabelLookup) -> ByLabel:
    """The columns `name.label.feature`. A label may have dots in it, as 0.5 does."""
    found: ByLabel = {}
    for column in columns:
        if column.name.casefold().startswith(f"{name.casefold()}."):
            parts = column.name[len(name) + 1 :].split(".")
            ends = (n for n in range(len(parts), 1, -1) if find(".".join(parts[:n])) >= 0)
            end = next(ends, 2 if len(parts) > 2 and "".join(parts[:2]).isdecimal() else 1)
            found.setdefault(".".join(parts[:end]), {})[".".join(parts[end:]) or name] = column
    return found


def _presence(features: ByLabel) -> Mask:
    """Whether each row offers each label. One that never has features is taken to be in all."""
    given = [
        np.logical_or.reduce([~column.missing()[column.codes] for column in columns.values()])
        for columns in features.values()
    ]
    return np.column_stack([rows if rows.any() else ~rows for rows in given])


def _listing(name: str, labels: list[Any], present: Mask) -> Column:
    """A column of available actions. It is blank where a row has no offer."""
    packed = np.packbits(present, axis=1)
    codes = pd.factorize(np.fromiter(map(bytes, packed), object))[0]
    first_rows = np.unique(codes, return_index=True)[1]
    cells = [tuple(labels[i] for i in np.flatnonzero(present[row])) or None for row in first_rows]
    return Column(name, cells, codes)


def _offers(name: str, features: ByLabel, logged: Column | None, named: bool) -> Offers | None:
    """The offers, unless they were not `named` and too often lack the `logged` action."""
    labels, present = list[Any](features), _presence(features)
    if logged is not None:
        places = np.array(list(map(LabelLookup(labels, logged.values), logged.values)))
        rows = np.flatnonzero((places >= 0)[logged.codes] & present.any(axis=1))
        listed = present[rows, places[logged.codes[rows]]]
        if not named and (2 * (places >= 0).sum() < len(places) or listed.mean() < _MIN_LISTED):
            return None
        present[rows, places[logged.codes[rows]]] = True  # all its features may be missing there
        # An action that no offer has, such as a control, needs no offer.
        labels += [
            x for x, i in zip(logged.values, places, strict=True) if i < 0 and not is_missing(x)
        ]
        present = np.c_[
            present,
            np.asarray(present.any(axis=1, keepdims=True)).repeat(len(labels) - len(features), 1),
        ]
    return Offers(name, features, _listing(name, labels, present))


def _keyed(column: Column, find: LabelLookup) -> Column:
    """Lists of records, as in [{"id": "tea", "price": 2}], as mappings. Others are unchanged."""
    first = [x for cell in column.values[:20] if "{" in str(cell) for x in nested.records(cell)]
    hits = Counter(key for record in first for key, x in record.items() if find(str(x)) >= 0)
    if not (keys := [key for key, _ in hits.most_common()]):
        return column
    cells = ({str(x.pop(keys[0], "")): x for x in nested.records(cell)} for cell in column.values)
    return replace(column, values=list(map(str, cells)))


def _likely_names(columns: list[Column], is_offered: Callable[[str, str], bool]) -> list[str]:
    """The names under which some column, or its first cell, has a label and then a feature."""
    paths = [column.name for column in columns]
    for column in filter(nested.holds_mappings, columns):
        first = filter(None, map(nested.to_mapping, column.first_values()[:20]))
        paths += [c.name for one in first for c in nested.columns_of_mappings(column.name, [one])]
    names = (
        ".".join(parts[:i])
        for parts in (path.split(".") for path in paths)
        for i in range(1, len(parts) - 1)
        for j in range(i + 1, len(parts))
        if is_offered(".".join(parts[i:j]), ".".join(parts[j:]))
    )
    return list(dict.fromkeys(names))


def _offer_notes(offers: Offers, logged: Sequence[Any]) -> list[str]:
    offered = list(offers.features)
    notes = [f"{offers.name} holds offers, of {listing(offered)}"]
    find, find_logged = LabelLookup(offered), LabelLookup(logged)
    if absent := [str(x) for x in logged if not is_missing(x) and find(x) < 0]:
        may_be_misspelled = any(find_logged(label) < 0 for label in offered)
        notes.append(
            f"{WARNING * may_be_misspelled}no offer has {listing(absent)}, which was taken to be "
            "always available: if it is offered under another name, spell it in one way"
        )
    return notes


def gather_offers(
    table: RawTable,
    labels: Sequence[Any],
    names: Sequence[Any] = (),
    logged: Column | None = None,
    features: Collection[str] | None = None,
) -> None:
    """Set `table.offers`, if the table has any. Offers in text become columns, as in a frame.

    They are looked for under these `names`. Other columns are searched only for a log, whose
    `logged` actions the offers must hold, or for a bandit that knows these `features`.
    """
    if table.offers or not table.has_names or len(labels) > 20 * MAX_ACTIONS:
        return
    find, given = LabelLookup(labels), [name for name in names if isinstance(name, str)]
    likely, columns = [], table.columns
    if given or features or logged is not None:
        columns = [_keyed(column, find) for column in columns]
    if logged is not None:
        likely = _likely_names(columns, lambda label, _: find(label) >= 0)
    elif features:
        likely = _likely_names(columns, lambda _, feature: feature in features)
    for name in [*given, *likely]:
        text = next((c for c in columns if c.name.casefold() == name.casefold()), None)
        added = nested.flattened(text) if text and nested.holds_mappings(text) else []
        if text and not added and name in given:
            continue  # it lists the labels alone
        found = _by_label(name, added or table.columns, find)
        if found and (offers := _offers(name, found, logged, name in given)):
            table.offers, table.columns = offers, [*table.columns, *added]
            table.notes += _offer_notes(offers, labels if logged else ())
            return


def _wide_columns(columns: list[Column], labels: Sequence[Any]) -> dict[str, dict[int, Column]]:
    """The features of which every action has a column, named with its label first or last."""
    if any(map(is_number, labels)):  # x_0 and x_1 are far more often plain contexts
        return {}
    actions = {tuple(WORD_BREAKS.split(str(x).casefold())): a for a, x in enumerate(labels)}
    found: dict[str, dict[int, Column]] = {}
    for column in columns:
        breaks = list(WORD_BREAKS.finditer(column.name))
        for start, end in ((column.name[: b.start()], column.name[b.end() :]) for b in breaks):
            for feature, label in ((start, end), (end, start)):
                action = actions.get(tuple(WORD_BREAKS.split(label.casefold())))
                if feature and action is not None:
                    found.setdefault(feature, {})[action] = column
    return {feature: one for feature, one in found.items() if len(one) == len(labels) > 1}


def changing_features(table: RawTable, labels: Sequence[Any]) -> dict[str, dict[int, Column]]:
    """By a feature's name and then by action, the whole column of its value in each row."""
    offered = table.offers.features if table.offers else {}
    taken = {id(column) for columns in offered.values() for column in columns.values()}
    found = _wide_columns([c for c in table.columns if id(c) not in taken], labels)
    places = match_actions(labels, list(offered), None) if offered else ()
    by_place = list(offered.values())
    for action, place in enumerate(places):
        for feature, column in by_place[place].items() if place >= 0 else ():
            if not column.missing().all():
                found.setdefault(feature, {})[action] = column
    return found
