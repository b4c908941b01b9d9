"""Where the misfit is largest: by step, by action, and by state or range of a coordinate."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from mlmdp._diagnosis.bellman_error import HeldOut
from mlmdp._episodes.log import Array, EpisodeLog, Index
from mlmdp.tables._encoding.row_encoder import feature_origins

COLUMNS = "place", "share", "misfit", "low", "high"
_MOST_PLACES, _LEAST_ROWS = 10, 30
_MOST_STEPS, _MOST_COORDINATES = 10, 128

# Each row's label, and the name of the place that a label stands for, given one of its rows.
Partition = tuple[Index, Callable[[int], str]]


def _coordinates(log: EpisodeLog) -> list[tuple[str, bool]]:
    """Each one's name, and whether it is a flag that a table's column has become."""
    width = log.observations.shape[1]
    found = [(name, False) for name in (log.names or {}).get("obs") or ()]
    if "table" in log.extras:
        found = [
            (f"{part['name']}={part['categories'][offset]}", True)
            if "categories" in part
            else (part["name"] + " missing" * offset, bool(offset))
            for part, offset in feature_origins(log.extras["table"]["parts"]).values()
        ]
    is_named = len(found) == width and all(isinstance(name, str) for name, _ in found)
    return found if is_named else [(f"obs[{i}]", False) for i in range(width)]


def _ranges(name: str, values: Array, most: int, is_flag: bool = False) -> Partition:
    """Each value if there are few, or else ranges with about as many rows in each."""
    distinct, labels = np.unique(values, return_inverse=True)
    if len(distinct) > most:
        labels = np.searchsorted(np.quantile(values, np.arange(1, most) / most), values)

    def describe(row: int) -> str:
        own = values[labels == labels[row]]
        if is_flag:
            return name if own[0] else f"not {name}"
        low, high = (
            f"{end:,.0f}" if abs(end) >= 100 else f"{end:.3g}" for end in (min(own), max(own))
        )
        return f"{name} {low}" if low == high else f"{name} from {low} to {high}"

    return labels, describe


def _partitions(log: EpisodeLog, found: HeldOut) -> Iterator[Partition]:
    rows = found.rows

    def state(row: int) -> str:
        seen = log.original(int(log.episode[rows[row]]), int(log.step[rows[row]]))
        if isinstance(seen, dict):
            return f"{next(iter(seen))} {next(iter(seen.values()))}"
        return f"state {np.ravel(seen)[0]}"

    yield _ranges("step", log.step[rows].astype(float), _MOST_STEPS)
    yield log.actions[rows], lambda row: f"action {log.labels[log.actions[rows[row]]]}"
    if log.discrete:
        yield found.states, state
        return
    for i, (name, is_flag) in enumerate(_coordinates(log)[:_MOST_COORDINATES]):
        yield _ranges(name, log.observations[rows, i], 4, is_flag)


def largest_places(log: EpisodeLog, found: HeldOut) -> pd.DataFrame:
    """The places whose intervals start highest, among those that start above 0."""
    places = list[tuple[Any, ...]]()
    for labels, describe in _partitions(log, found):
        counts, (estimate, low, high) = np.bincount(labels), found.misfit(labels)
        low = low * ((counts >= _LEAST_ROWS) & (counts < len(labels)))
        for label in np.argsort(-low, kind="stable")[: min(_MOST_PLACES, np.count_nonzero(low))]:
            name, share = describe(int((labels == label).argmax())), counts[label] / len(labels)
            places.append((name, share, estimate[label], low[label], high[label]))
    places.sort(key=lambda place: -place[3])
    return pd.DataFrame(places[:_MOST_PLACES], columns=COLUMNS)
