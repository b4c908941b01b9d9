"""Turns the observations of logged episodes into rows of numbers, as `act` would read each one.

An episode gives them in one of two ways. By step, they are an array or a list with an item for each
step. By part, they are a data frame, or a dictionary or tuple whose parts have an item for each
step, which is how Minari keeps a `Dict` or a `Tuple` space.
"""

from __future__ import annotations

from collections.abc import Mapping, Sized
from typing import Any

import numpy as np

from mlmdp._episodes.log import Array
from mlmdp.features._named import Names
from mlmdp_fast.common.arrays import as_numbers

# For each episode, its name and its observations as `checked` returned them.
Episodes = list[tuple[str, Any]]


class _Frame(dict[str, Any]):
    """A data frame's columns, whose order holds for observations that come without names."""


def checked(given: Any, name: str, length: int) -> Any:
    """The observations as arrays and lists, in dictionaries and tuples, all of the right length."""
    if hasattr(given, "columns"):
        return _Frame({str(key): checked(given[key], name, length) for key in given.columns})
    if isinstance(given, Mapping) and given:
        return {key: checked(part, name, length) for key, part in given.items()}
    if isinstance(given, tuple) and given and all(
        isinstance(part, (Mapping, tuple)) or np.shape(part)[:1] == (length + 1,) for part in given
    ) and (len(given) != length + 1 or isinstance(given[0], np.ndarray)):  # fmt: skip
        return tuple(checked(part, name, length) for part in given)
    given = np.asanyarray(given) if hasattr(given, "__array__") else given
    count = (
        len(given)
        if np.iterable(given) and isinstance(given, Sized) and not isinstance(given, str)
        else 0
    )
    if count != length + 1:
        raise ValueError(
            f"{name} has {length:,} actions and {count:,} observations: give one more observation "
            "than actions, so that the last is what followed the last action"
        )
    return given if isinstance(given, np.ndarray) else list(given)


def item(observations: Any, step: int) -> Any:
    if isinstance(observations, dict):
        return {key: item(part, step) for key, part in observations.items()}
    if isinstance(observations, tuple):
        return tuple(item(part, step) for part in observations)
    return observations[step]


def _numbers(observations: Any, layout: Any, name: str) -> Array:
    """A row for each step, with the parts in the order of the `layout` of `Names`."""
    if isinstance(observations, dict):
        by_text = {str(key): part for key, part in observations.items()}
        return np.hstack([_numbers(by_text[key], own, name) for key, own in layout.items()])
    if isinstance(observations, tuple):
        layouts = layout if isinstance(layout, list) else [None] * len(observations)
        return np.hstack(list(map(_numbers, observations, layouts, [name] * len(layouts))))
    return as_numbers(observations, name).reshape(len(observations), -1)


def flatten(episodes: Episodes) -> tuple[Array, dict[str, Any] | None]:
    """The numbers of all the observations, and the layout of their names, if they have any."""
    first = episodes[0][1]
    names = Names({"obs": dict.fromkeys(first, 1)} if isinstance(first, _Frame) else None, False)
    found = list[Array]()
    for name, observations in episodes:
        title = f"an observation of {name}"
        names.read(start := item(observations, 0), title)
        if isinstance(observations, (dict, tuple)) or isinstance(start, (np.ndarray, np.generic)):
            numbers = _numbers(observations, names.layouts.get("obs"), title)
        else:
            numbers = as_numbers([names.read(one, title).ravel() for one in observations], title)
        found.append(numbers)
        if not numbers.shape[1] == found[0].shape[1] > 0:
            raise ValueError(
                f"{title} has {numbers.shape[1]} numbers, and the first has {found[0].shape[1]}: "
                "give each the same ones, and at least one"
            )
        if not (sound := (abs(numbers) <= 1e99).all(axis=1)).all():
            raise ValueError(
                f"the observation at step {sound.argmin()} of {name} holds NaN or infinity: fill "
                "it in, or give named columns, which may have missing values"
            )
    return np.concatenate(found), names.layouts or None


def _is_plain(cells: Any) -> bool:
    array = np.asarray(cells)
    return array.dtype.kind in "biuf" and bool(np.isfinite(array).all())


def as_columns(episodes: Episodes) -> dict[str, list[Any]] | None:
    """The cells of each named column, if some are text or missing. Otherwise None."""
    columns: dict[str, list[Any]] = {}
    for name, observations in episodes:
        if isinstance(start := item(observations, 0), str):
            observations, start = {"observation": observations}, {"observation": start}
        if not isinstance(start, Mapping) or not all(
            cell is None or np.isscalar(cell) or type(cell).__module__.startswith("pandas")
            for cell in start.values()
        ):
            return None
        columns = columns or {key: [] for key in start}
        rows = [] if isinstance(observations, dict) else observations
        if not all(
            isinstance(one, Mapping) and one.keys() == columns.keys() for one in [start, *rows]
        ):
            raise ValueError(
                f"an observation of {name} has other names than the first: give each the same ones"
            )
        for key, cells in columns.items():
            cells.extend([one[key] for one in rows] if len(rows) else observations[key])
    if all(map(_is_plain, columns.values())):
        return None
    return {str(key): cells for key, cells in columns.items()}


def are_states(points: Array) -> bool:
    """Whether each observation is one whole number, and the numbers recur as states would."""
    if points.shape[1] != 1 or (points != np.round(points)).any():
        return False
    return len(np.unique(points)) <= len(points) / 3
