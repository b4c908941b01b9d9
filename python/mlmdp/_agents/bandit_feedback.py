"""Checks the columns of feedback that `Bandit.learn_batch` takes, and weighs its samples."""

from __future__ import annotations

from collections.abc import Mapping, Set
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp._support import checks
from mlmdp_fast.bandit.parsing import identifier_of
from mlmdp_fast.common.arrays import as_numbers

LIGHTEST, HEAVIEST = 1e-100, 1e9  # a sample's weight, unless it is 0
_TRUNCATION_STEPS = 10

Array = NDArray[np.float64]
Index = NDArray[np.intp]


def read_weight(weight: Any) -> float:
    weight = checks.real("weight", weight, 0, HEAVIEST)
    return weight if weight >= LIGHTEST else 0.0


def _check_length(name: str, column: Any, n_rows: int) -> None:
    if isinstance(column, (str, bytes, Mapping, Set)) or not hasattr(column, "__len__"):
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
    if len(shape := getattr(column, "shape", ())) > 1:
        raise TypeError(f"actions has shape {shape}: give one column, with a label for each row")
    if hasattr(column, "factorize") and column.dtype != object:
        codes, labels = column.factorize(use_na_sentinel=False)
    elif isinstance(column, np.ndarray) and column.dtype.kind in "iu":
        labels, codes = np.unique(column, return_inverse=True)
    elif isinstance(column, np.ndarray) and column.dtype.kind == "U":
        labels, codes = column.tolist(), np.arange(n_rows)
    else:
        labels = column.to_pylist() if hasattr(column, "to_pylist") else column
        codes = np.arange(n_rows)
    index: dict[Any, int] = {}
    places: list[int] = []
    try:
        for label in labels:
            if type(label) is choice_type:  # as a tuple, it would be taken for a new label
                raise TypeError("the action is a whole Choice: give each choice.action")
            places.append(index.setdefault(identifier_of(label), len(index)))
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"in row {np.argmax(codes == len(places)) + 1:,}, {error}") from None
    return list(index), np.array(places, np.intp)[codes]


def _is_indexed_by_label(frame: Any, identifiers: list[Any], actions: Index) -> bool:
    """Whether a frame is laid out as an offer. Numbers in its index may be the rows' own."""
    index = list(getattr(frame, "index", ()))
    names = {one for one in index if isinstance(one, str)}
    return not names.isdisjoint(identifiers) and index != [identifiers[a] for a in actions.tolist()]


def read_features(features: Any, identifiers: list[Any], actions: Index) -> list[Any] | None:
    """Each row's features, from a mapping by label or from a sequence with an entry for each."""
    if features is None:
        return None
    if hasattr(features, "columns"):
        if _is_indexed_by_label(features, identifiers, actions):
            features = features[~features.index.duplicated()].to_dict("index")
        elif len(features) != len(actions):
            raise ValueError(
                f"features has {len(features):,} rows for {len(actions):,} actions: give one for "
                'each, or a mapping from label to features, such as features.to_dict("index")'
            )
    if isinstance(features, Mapping):
        by_label = {identifier_of(label): one for label, one in features.items()}
        known = [by_label.get(identifier) for identifier in identifiers]
        if len(actions) and by_label and by_label.keys().isdisjoint(identifiers):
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
    rows allow. Truncating them at their mean times the root of their number (Ionides, 2008) keeps
    one row from deciding an estimate, provided that it is the mean of the truncated weights.
    """

    def total(values: Array) -> Array:
        return np.asarray(np.bincount(actions, weights * values)[actions]).clip(LIGHTEST)

    inverses, count = 1 / propensities, total(np.ones(len(actions)))
    root, mean = np.sqrt(count.clip(1)), count / total(propensities)
    for _ in range(_TRUNCATION_STEPS):  # from the harmonic mean, which no single row can raise
        kept = np.minimum(inverses, root * mean)
        mean = total(kept) / count
    return np.asarray(weights * kept * total(kept) / total(kept**2))
