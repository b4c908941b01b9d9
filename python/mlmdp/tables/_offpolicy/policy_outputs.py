"""Checks the actions or probabilities that a user's policy gave, and makes them a target policy."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mlmdp._support.notes import WARNING, listing
from mlmdp.tables._encoding.labels import MAX_ACTIONS, LabelLookup, match_actions
from mlmdp.tables._encoding.row_encoder import in_chunks
from mlmdp.tables._io.cells import Column
from mlmdp.tables._io.missing_values import is_missing
from mlmdp.tables._io.number_formats import is_number, to_number

if TYPE_CHECKING:
    from mlmdp.tables._offpolicy.log import Log

_ROUNDING = 0.025  # how far from 1 the sum of probabilities that were rounded may be

Array = NDArray[np.float64]
Index = NDArray[np.intp]


@dataclass(frozen=True)
class TargetPolicy:
    """Called with rows of the log, it gives each action's probability, as (rows, actions).

    A row sums to less than 1 if the policy takes an action that the log lacks.

    Attributes
    ----------
    only_logged : bool
        Whether only the logged action's probability is known. The others share the rest evenly.
    """

    probabilities: Callable[[Index], Array]
    only_logged: bool = False

    def __call__(self, rows: Index) -> Array:
        return self.probabilities(rows)


def check_shared_actions(labels: Sequence[Any], actions: Index, log: Log, who: str) -> None:
    """Refuse a policy none of whose `labels` is among the log's `actions`."""
    if not (actions >= 0).any():
        raise ValueError(
            f"{who}'s actions ({listing(list(map(str, labels))) or 'none yet'}) are none of the "
            f"log's ({listing(list(map(str, log.labels)))}): give a log of the same actions"
        )


def _actions_of(labels: Sequence[Any], log: Log, who: str) -> Index:
    actions = match_actions(labels, log.labels, log.dataset.recipe["control"])
    check_shared_actions(labels, actions, log, who)
    if unlogged := [str(label) for label, a in zip(labels, actions, strict=True) if a < 0]:
        log.notes.append(f"{who} has actions that the log lacks: {listing(unlogged)}")
    return actions


def _among_available(wanted: Callable[[Index], Array], log: Log, who: str) -> TargetPolicy:
    """The policy given that its action is available. If none is, it chooses uniformly."""
    if not log.available.varies:
        return TargetPolicy(wanted)

    def probabilities(rows: Index) -> Array:
        given, available = wanted(rows), log.available.mask(rows)
        left = 1 - (given * ~available).sum(axis=1, keepdims=True)
        uniform = available / available.sum(axis=1, keepdims=True)
        return np.where(left > 1e-9, given * available / left.clip(1e-9), uniform)

    chunks = in_chunks(np.arange(log.n_rows))
    lost = np.concatenate([(wanted(r) * ~log.available.mask(r)).any(axis=1) for r in chunks])
    if lost.any():
        log.notes.append(
            f"{WARNING}{who} can take an action that is not available in {lost.sum():,} rows, such "
            f"as {log.row_number(lost.argmax())}. There it was held to its other actions, or if it "
            "has none, to a uniform choice: make it choose among the available actions"
        )
    return TargetPolicy(probabilities)


def from_labels(column: Column, log: Log, who: str) -> TargetPolicy:
    """The policy that takes, in each usable row, the action that `column` names."""
    find, labels = LabelLookup(log.labels), list(column.values[: 20 * MAX_ACTIONS + 1])
    for code, label in enumerate(labels):
        if find(label) >= 0:
            continue
        if isinstance(label, tuple) and len(label) == 2 and isinstance(label[1], float):
            raise ValueError(
                f"{who} gives {label!r:.60}, which looks like a Choice: give its `.action`, or the "
                "bandit itself as `model`"
            )
        if is_missing(label) and log.dataset.recipe["control"] is not None:
            labels[code] = None
        elif (
            is_missing(label)
            or (isinstance(label, tuple) and find(str(label)) < 0)
            or (is_number(label) and to_number(label, ".") % 1 and not _few_numbers(labels, log))
            or code == 20 * MAX_ACTIONS
        ):
            raise ValueError(
                f"{who} gives {'nothing' if is_missing(label) else format(repr(label), '.60')} in "
                f"{log.row_number(np.argmax(column.codes == code))}, which is no action: it must "
                f"give a label ({listing(list(map(str, log.labels)))}), not a score or a reward"
            )
    chosen = _actions_of(labels, log, who)[column.codes]
    every = np.arange(len(log.labels))
    return _among_available(lambda rows: np.asarray(chosen[rows, None] == every, float), log, who)


def _few_numbers(labels: Sequence[Any], log: Log) -> bool:
    """Whether fractions may be actions that the log lacks, such as other discounts."""
    fractional = any(is_number(x) and to_number(x, ".") % 1 for x in log.labels)
    return fractional and len(labels) <= 2 * len(log.labels)


def from_probabilities(labels: Sequence[Any], given: Array, log: Log, who: str) -> TargetPolicy:
    """The policy whose probabilities are `given`, as (usable rows, `labels`)."""
    totals = given.sum(axis=1)
    if (bad := ~((given >= 0).all(axis=1) & (abs(totals - 1) <= _ROUNDING))).any():
        row = bad.argmax()
        raise ValueError(
            f"{who} gives {listing([f'{x:.6g}' for x in given[row]])} in {log.row_number(row)}: "
            "give probabilities, which are at least 0 and add up to 1"
        )
    to_actions = _actions_of(labels, log, who)[:, None] == np.arange(len(log.labels))
    return _among_available(lambda rows: given[rows] / totals[rows, None] @ to_actions, log, who)
