"""Reads one row of a table for an offline policy, by the recipe of the table that it came from.

`tables` does the same for whole columns, and also understands how files spell numbers.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp._support.notes import TableWarning, listing
from mlmdp._support.table_recipe import Recipe, category_name, split_names


def _is_missing(cell: Any) -> bool:
    if isinstance(cell, (float, np.floating)):
        return not math.isfinite(cell)
    return cell is None or type(cell).__name__ in ("NAType", "NaTType") or str(cell) == ""


def _as_mapping(row: Any) -> Any:
    """A named tuple or a pandas row as a dictionary, and anything else as it is."""
    if hasattr(row, "_asdict"):
        return row._asdict()
    return row.to_dict() if hasattr(row, "to_dict") else row


def mask_from_names(listed: Any, actions: list[Any], control: Any = None) -> NDArray[np.bool_]:
    """The mask for a list of actions, or for text such as A|B. `control` is always allowed."""
    spellings = [category_name(action) for action in actions]
    if isinstance(listed, str) and listed not in spellings:
        listed = split_names(listed)
    names = {category_name(name) for name in np.ravel(np.array(listed, object))}
    folded = {name.casefold() for name in names.difference(spellings)}
    always = None if control is None else category_name(control)
    mask = np.array([x in names or x.casefold() in folded or x == always for x in spellings])
    if not mask.any():
        raise ValueError(
            f"the available actions are {listed!r:.60}, and the policy's are {listing(spellings)}: "
            "list at least one of those"
        )
    return mask


class RowReader:
    """A number stays as it is, and a category becomes flags. A lone category becomes its index."""

    def __init__(self, recipe: Recipe) -> None:
        self._recipe, self._available = recipe, recipe.get("available")
        self._parts: list[Any] = recipe["parts"]
        self._names = [part["name"] for part in self._parts]
        self._indices = [
            {name: i for i, name in enumerate(part["categories"])} if "categories" in part else None
            for part in self._parts
        ]

    def _cells(self, row: Any) -> list[Any]:
        if isinstance(row := _as_mapping(row), Mapping):
            by_text = {str(key): cell for key, cell in row.items()}
            if absent := [name for name in self._names if name not in by_text]:
                raise ValueError(f"obs lacks {absent[0]!r}: give {', '.join(self._names)}")
            return [by_text[name] for name in self._names]
        cells = np.array(row, object).ravel().tolist()
        if self._names and len(cells) != len(self._names):
            raise ValueError(f"obs has {len(cells)} values: give {', '.join(self._names)}")
        return cells[: len(self._names)]

    def __call__(self, row: Any) -> NDArray[np.float64]:
        numbers = list[float]()
        for part, index, cell in zip(self._parts, self._indices, self._cells(row), strict=True):
            missing = _is_missing(cell)
            if index is not None:
                found = index.get("" if missing else category_name(cell).strip(), -1)
                numbers += (
                    [found] if len(self._parts) == 1 else [i == found for i in index.values()]
                )
                continue
            try:
                numbers += [part["mean"] if missing else float(cell), *[missing] * part["gaps"]]
            except (TypeError, ValueError):
                raise ValueError(
                    f"{part['name']} is {cell!r:.60}: give a number, or use mlmdp.tables.predict, "
                    "which reads cells as a file has them"
                ) from None
        return np.array(numbers or [0], float)

    def mask(self, row: Any) -> NDArray[np.bool_] | None:
        """The actions that a row lists, if the table had such a column. A blank allows all."""
        if self._available is None:
            return None
        if not isinstance(row := _as_mapping(row), Mapping) or self._available not in row:
            warnings.warn(
                f"obs lacks {self._available}, so every action counts as available: give that "
                "column, or a mask",
                TableWarning,
                stacklevel=2,
            )
            return None
        if _is_missing(cell := row[self._available]):
            return None
        listed = list(cell) if isinstance(cell, (set, frozenset)) else cell
        return mask_from_names(listed, self._recipe["labels"], self._recipe.get("control"))

    def rows(self, batch: Any) -> Any:
        """The rows of a data frame, as mappings. Any other batch is returned as it is."""
        if not hasattr(batch, "columns"):
            return batch
        wanted = [*self._names, self._available]
        keys = [key for key in batch.columns if str(key) in wanted] or batch.columns[:1]
        cells = zip(*(batch[key] for key in keys), strict=True)
        return [dict(zip(keys, row, strict=True)) for row in cells]
