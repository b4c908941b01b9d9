"""Checks the columns of feedback that `Bandit.learn_batch` takes, and weighs its samples."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp._support import checks
from mlmdp_fast.bandit.parsing import identifier_of
from mlmdp_fast.common.arrays import as_numbers

LIGHTEST, HEAVIEST = 1e-100, 1e15  # a sample's weight, unless it is 0

Array = NDArray[np.float64]
Index = NDArray[np.intp]


def read_weight(weight: Any) -> float:
    weight = checks.real("weight", weight, 0, HEAVIEST)
    return weight if weight >= LIGHTEST else 0.0


def _check_length(name: str, column: Any, n_rows: int) -> None:
    if isinstance(column, (str, bytes, Mapping)) or not hasattr(column, "__len__"):
        raise TypeError(f"{name} is {column!r:.60}: give a sequence, with one for each row")
    if len(column) != n_rows:
        raise ValueError(f"there are {len(column):,} {name} for {n_rows:,} rows: give one for each")


def read_numbers(name: str, column: Any, n_rows: int, least: float, most: float) -> Array:
    _check_length(name, column, n_rows)
    numbers = as_numbers(column, name)
    if numbers.ndim != 1:
        raise ValueError(f"{name} has shape {numbers.shape}: give one number for each row")
    if (bad := ~((least <= numbers) & (numbers <= most))).any():
        raise ValueError(
            f"{name} has {numbers[bad.argmax()]:g} in row {bad.argmax() + 1:,}: give numbers from "
            f"{least:g} to {most:g}, or leave the row out"
        )
    return numbers


def read_actions(column: Any, n_rows: int, choice_type: type) -> tuple[list[Any], Index]:
    """The distinct identifiers, and each row's index among them."""
    _check_length("actions", column, n_rows)
    index: dict[Any, int] = {}
    if hasattr(column, "factorize") and column.dtype != object:
        codes, distinct = column.factorize(use_na_sentinel=False)
        labels = list(distinct)
    elif isinstance(column, np.ndarray) and column.ndim == 1 and column.dtype.kind in "iu":
        distinct, codes = np.unique(column, return_inverse=True)
        labels = distinct.tolist()
    else:
        is_text = isinstance(column, np.ndarray) and column.dtype.kind == "U"
        labels = column.tolist() if is_text else list(column)
        labels, codes = getattr(column, "to_pylist", lambda: labels)(), slice(None)
    if choice_type in set(map(type, labels)):  # as a tuple, it would be taken for a new label
        raise TypeError("an action is a whole Choice: give each choice.action")
    places = [index.setdefault(one, len(index)) for one in map(identifier_of, labels)]
    return list(index), np.array(places, np.intp)[codes]


def read_features(features: Any, identifiers: list[Any], actions: Index) -> list[Any] | None:
    """Each row's features, from a mapping by label or from a sequence with an entry for each."""
    if features is None:
        return None
    index = getattr(features, "index", None)
    if hasattr(features, "columns") and index is not None and len(index):
        is_by_label = len(index) != len(actions) or isinstance(index[0], str)
        if is_by_label and set(identifiers) <= set(map(identifier_of, index)):  # as an offer is
            features = features[~index.duplicated()].to_dict("index")
    if isinstance(features, Mapping):
        by_label = {identifier_of(label): one for label, one in features.items()}
        known = [by_label.get(identifier) for identifier in identifiers]
        if len(actions) and all(one is None for one in known):
            raise ValueError(
                "the keys of features are none of the actions: give a mapping from label to "
                "features, or a data frame with a row for each decision"
            )
        return [known[action] for action in actions.tolist()]
    _check_length("features", features, len(actions))
    if hasattr(features, "to_dicts"):
        return list(features.to_dicts())
    if hasattr(features, "to_pylist"):
        return list(features.to_pylist())
    return list(features.to_dict("records") if hasattr(features, "columns") else features)


def importance_weights(propensities: Array, actions: Index, weights: Array) -> Array:
    """Weights in inverse proportion to the propensities, within each action.

    An action's weights sum to its effective sample size, so that the bandit is no surer than the
    rows allow. Truncating them at the mean times the root of their number (Ionides, 2008) keeps one
    row from deciding an estimate.
    """

    def total(values: Array) -> Array:
        return np.asarray(np.bincount(actions, weights * values)[actions]).clip(LIGHTEST)

    inverses, count = 1 / propensities, total(np.ones(len(actions)))
    inverses = np.minimum(inverses * count / total(inverses), np.sqrt(count.clip(1)))
    return np.asarray(weights * inverses * total(inverses) / total(inverses**2))
