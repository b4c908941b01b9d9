"""Checks the columns that `Bandit`'s batches take beside their contexts, and weighs the samples."""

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
_MAX_ACTIONS = 8192  # the latest so many keep their sums

Array = NDArray[np.float64]
Index = NDArray[np.intp]
# By identifier, the weighted sums of 1, of the propensity, of its truncated inverse and its square.
Sums = dict[Any, list[float]]


def read_weight(weight: Any) -> float:
    weight = checks.real("weight", weight, 0, HEAVIEST)
    return weight if weight >= LIGHTEST else 0.0


def _check_length(name: str, column: Any, n_rows: int) -> None:
    if isinstance(column, (str, bytes, Mapping, Set)) or not hasattr(column, "__len__"):
        raise TypeError(f"{name} is {column!r:.60}: give a sequence, with one for each row")
    if len(column) != n_rows:
        raise ValueError(f"there are {len(column):,} {name} for {n_rows:,} rows: give one for each")


def check_alignment(contexts: Any, **columns: Any) -> None:
    """Refuse a pandas column whose rows are those of the frame, in another order."""
    for name, column in columns.items():
        if checks.is_reordered(column, getattr(contexts, "index", None)):
            raise ValueError(
                f"{name} has the rows of contexts in another order: give "
                f"{name}.loc[contexts.index], or {name}.to_numpy() to match them by position"
            )


def read_offers(contexts: Any, offer: Any, n_rows: int) -> list[Any]:
    """One offer for all rows, or one for each. No label is a mapping or a list."""
    is_column = isinstance(offer, (list, tuple)) or getattr(offer, "ndim", 0) == 1
    if not (is_column and isinstance(next(iter(offer), None), (Mapping, list, np.ndarray))):
        return [offer]
    _check_length("offers", offer, n_rows)
    check_alignment(contexts, offer=offer)
    return list(offer)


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
        features = features.to_dicts()
    elif hasattr(features, "to_pylist"):
        features = features.to_pylist()
    elif hasattr(features, "columns"):
        features = features.to_dict("records")
    return [
        _of_action(one, identifiers[a]) for one, a in zip(features, actions.tolist(), strict=True)
    ]


def _of_action(entry: Any, identifier: Any) -> Any:
    """A row's features. If the entry is the row's whole offer, they are those of its action."""
    if isinstance(entry, Mapping) and any(isinstance(one, Mapping) for one in entry.values()):
        for label, features in entry.items():
            if isinstance(features, Mapping) and identifier_of(label) == identifier:
                return features
    return entry


def importance_weights(
    propensities: Array, identifiers: list[Any], actions: Index, weights: Array, earlier: Sums
) -> tuple[Array, Sums]:
    """Weights in inverse proportion to the propensities within each action, and the new sums.

    An action's weights sum to its effective sample size, so that the bandit is no surer than the
    rows allow. Truncating them at their mean times the root of their number (Ionides, 2008) keeps
    one row from deciding an estimate, provided that it is the mean of the truncated weights. The
    sums include `earlier` batches: a small one that was scaled by itself would lose its weights.
    """
    before = np.reshape([earlier.get(one, [0.0] * 4) for one in identifiers], (-1, 4)).T

    def total(which: int, values: Array | float) -> Array:
        new = np.bincount(actions, weights * values, len(identifiers))
        return np.asarray(before[which] + new).clip(LIGHTEST)

    count, played = total(0, 1.0), total(1, propensities)
    mean = count / played
    for _ in range(_TRUNCATION_STEPS):  # from the harmonic mean, which no single row can raise
        kept = np.minimum(1 / propensities, (np.sqrt(count.clip(1)) * mean)[actions])
        mean = total(2, kept) / count
    sums = np.c_[count, played, total(2, kept), total(3, kept**2)]
    latest = dict(sorted(zip(identifiers, sums.tolist(), strict=True), key=lambda x: ascii(x[0])))
    merged = [*((one, x) for one, x in earlier.items() if one not in latest), *latest.items()]
    return weights * kept * (sums[:, 2] / sums[:, 3])[actions], dict(merged[-_MAX_ACTIONS:])


def restore_sums(saved: Any) -> Sums:
    sums = {identifier_of(one): checks.finite_array("sums", x).tolist() for one, x in saved}
    if any(np.shape(x) != (4,) or min(x) <= 0 for x in sums.values()):
        raise ValueError("the sums of the importance weights are out of range")
    return sums
