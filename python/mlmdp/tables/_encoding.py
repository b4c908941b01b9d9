"""From columns to feature vectors. The recipe is plain data, and is saved with the agent."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp._support import checks
from mlmdp.features import Features, PerAction, _waves
from mlmdp.features._kinds import Waves
from mlmdp.tables._cells import Column, category, is_date, is_missing
from mlmdp.tables._sheet import Sheet

MOST_ACTIONS = 1_000
MOST_FEATURES = 2_048
MOST_CATEGORIES = 64
CHUNK_ROWS = 1_024
# Standard deviations. Beyond this, one wild value would drown the rest of its row.
_FURTHEST = 5.0
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|index|idx|uuid|key)$|^unnamed)|[a-z](Id|ID)$")
_TIME_NAME = re.compile(r"time|date|epoch|(^|_)(ts|at)$", re.IGNORECASE)

Part = dict[str, Any]


def _numeric(column: Column, numbers: NDArray[np.float64]) -> Part | str | None:
    """The part for a column of numbers, why it is left out, or None if it holds categories."""
    x = numbers[column.codes]
    x = x[~np.isnan(x)]
    distinct = len(np.unique(x))
    whole = bool((x == np.floor(x)).all())
    if whole and _ID_NAME.search(column.name):
        return "an id" if distinct > len(x) / 2 else None
    if whole and distinct == len(x) >= 20 and np.ptp(x) == len(x) - 1:
        return "a row number"
    if _TIME_NAME.search(column.name) and x.min() > 1e7:
        return "a timestamp"
    gaps = len(x) < len(column.codes)
    if distinct == 1 and not gaps:
        return "constant"
    size = abs(x).max() or 1.0  # dividing first keeps the squares finite
    mean, scale = size * np.mean(x / size), size * np.std(x / size)
    return {"mean": float(mean), "scale": float(scale) or 1.0, "gaps": gaps}


def _decide(column: Column, point: str, notes: list[str]) -> Part | str:
    counts = column.counts()
    present = np.array([not is_missing(cell) for cell in column.values])
    if not present.any():
        return "empty"
    numbers, text = column.numbers(point)
    if counts[text].sum() <= 0.1 * counts[present].sum() and not np.isnan(numbers).all():
        if (part := _numeric(column, numbers)) is not None:
            if text.any():
                notes.append(
                    f"{column.name}: {counts[text].sum():,} cells that are not numbers, such as "
                    f"{column.values[text.argmax()]!r}, count as missing"
                )
            return part
    elif np.mean([is_date(cell) for cell in column.values[:200] if not is_missing(cell)]) >= 0.9:
        return "a timestamp"
    merged = column.categories()
    counts = merged.counts()
    if len(counts) == 1:
        return "constant"
    if len(counts) > max(len(column.codes) / 2, 20) or counts.max() == 1:
        return "an id or free text"
    common = np.sort(np.argsort(-counts, kind="stable")[:MOST_CATEGORIES])
    if len(counts) > MOST_CATEGORIES:
        notes.append(f"{column.name}: the {MOST_CATEGORIES} most common of {len(counts):,} values")
    return {"categories": [merged.values[i] for i in common]}


def _width(part: Part) -> int:
    return len(part["categories"]) if "categories" in part else 1 + part["gaps"]


def features_for(recipe: dict[str, Any], seed: int | None, linear: bool) -> Features:
    """The recipe's rows with a constant and, unless `linear`, waves over its numbers."""
    starts = np.cumsum([1, *map(_width, recipe["parts"])])
    numeric = [at for at, part in zip(starts, recipe["parts"], strict=False) if "mean" in part]
    random = np.random.default_rng(checks.stream(seed, "features"))
    return Waves(
        len(recipe["labels"]), **_waves.beside(starts[-1], [] if linear else numeric, random)
    )


def listing(names: Sequence[str]) -> str:
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")


def learn_parts(columns: list[Column], marks: dict[str, str], notes: list[str]) -> list[Part]:
    parts, kinds = [], dict[str, list[str]]()
    for column in columns:
        part = _decide(column, marks[column.name], notes)
        if isinstance(part, str):
            kind = f"left out as {part}"
        else:
            parts.append({"name": column.name, **part})
            kind = "categories" if "categories" in part else "numbers, standardised"
            kind += ", with missing values marked" * bool(part.get("gaps"))
        kinds.setdefault(kind, []).append(column.name)
    notes += [f"{kind}: {listing(names)}" for kind, names in kinds.items()]
    if (width := 1 + sum(map(_width, parts))) > MOST_FEATURES:
        raise ValueError(
            f"the columns make {width:,} features, beyond the limit of {MOST_FEATURES:,}: "
            "leave some out with --drop"
        )
    return parts


class Rows:
    """Columns under a recipe. Feature vectors are made a chunk at a time, when asked for."""

    def __init__(
        self, parts: list[Part], columns: list[Column], marks: dict[str, str], n_rows: int
    ) -> None:
        self.n_rows, self.p = n_rows, 1 + sum(map(_width, parts))
        self.unknown: dict[str, Any] = {}  # for each column, a cell that the recipe cannot place
        self._columns = []
        start = 1
        for part, column in zip(parts, columns, strict=True):
            # Each distinct value sets one feature to one number.
            if "categories" in part:
                column = column.categories()
                index = {name: i for i, name in enumerate(part["categories"])}
                offsets = np.array([index.get(name, -1) for name in column.values])
                strange = offsets < 0
                offsets, numbers = offsets.clip(0), 1.0 - strange
            else:
                numbers, strange = column.numbers(marks[column.name])
                absent = np.isnan(numbers)
                with np.errstate(over="ignore"):
                    numbers = ((numbers - part["mean"]) / part["scale"]).clip(-_FURTHEST, _FURTHEST)
                offsets, numbers = (
                    absent * int(part["gaps"]),
                    np.where(absent, part["gaps"], numbers),
                )
            if strange.any():
                self.unknown[column.name] = column.values[strange.argmax()]
            self._columns.append((column.codes, start + offsets, numbers))
            start += _width(part)

    def take(self, rows: NDArray[np.intp]) -> NDArray[np.float64]:
        """A constant and the columns' features, scaled to length 1."""
        x, at = np.zeros((len(rows), self.p)), np.arange(len(rows))
        x[:, 0] = 1
        for codes, features, numbers in self._columns:
            values = codes[rows]
            x[at, features[values]] = numbers[values]
        return x / np.linalg.norm(x, axis=1, keepdims=True)

    def chunks(self, order: NDArray[np.intp]) -> Iterator[tuple[NDArray[np.intp], NDArray]]:
        for start in range(0, len(order), CHUNK_ROWS):
            rows = order[start : start + CHUNK_ROWS]
            yield rows, self.take(rows)


class Problem:
    """A sheet split into contexts and the column whose values are the actions.

    Rows that lack an action, or a value in one of the `others`, are left out.
    """

    def __init__(self, sheet: Sheet, target: Column, others: list[Column], drop: Any) -> None:
        keys = [drop] if isinstance(drop, (str, int)) else drop
        dropped = [sheet.find(key, "dropped") for key in keys]
        apart = {id(column) for column in (target, *others)}
        if len(apart) <= len(others):
            raise ValueError("action, reward and propensity must be different columns")
        self.notes = list(sheet.notes)
        self.notes += [f"dropped: {listing([column.name for column in dropped])}"] * bool(dropped)
        # Text such as "NA" or "None" can be a real label.
        usable = np.array([cell not in (None, "", "?") for cell in target.values])[target.codes]
        if all(isinstance(cell, str) for cell in target.values):
            numbers, text = target.numbers(".")
            if not text.any() and not np.isnan(numbers).all():
                usable &= ~np.isnan(numbers)[target.codes]
        for column in others:
            usable &= np.array([not is_missing(cell) for cell in column.values])[column.codes]
        if not usable.all():
            names = " or ".join(column.name for column in (target, *others))
            self.notes.append(f"{(~usable).sum():,} rows with no {names} were left out")

        target = target.rows(usable)
        merged = target.merged(map(category, target.values))
        self.actions = merged.codes
        first_rows = np.unique(merged.codes, return_index=True)[1]
        self.labels = [target.values[code] for code in target.codes[first_rows]]
        if not 2 <= len(self.labels) <= MOST_ACTIONS:
            raise ValueError(
                f"column {target.name} has {len(self.labels):,} distinct values, and each becomes "
                f"an action: choose a column that has from 2 to {MOST_ACTIONS:,}"
            )
        unused = apart | {id(column) for column in dropped}
        contexts = {c.name: c.rows(usable) for c in sheet.columns if id(c) not in unused}
        self.others = [column.rows(usable) for column in others]
        self.marks = sheet.marks([*contexts.values(), *self.others])
        parts = learn_parts(list(contexts.values()), self.marks, self.notes)
        self.rows = Rows(parts, [contexts[p["name"]] for p in parts], self.marks, len(self.actions))
        self.features = PerAction(self.rows.p, len(self.labels))
        self.notes.insert(
            0, f"{len(self.actions):,} rows, {len(self.labels)} actions from {target.name}, "
            f"{self.rows.p} features",
        )  # fmt: skip
        self.recipe = {
            "columns": [column.name for column in sheet.columns],
            "answers": [column.name for column in sheet.columns if id(column) in apart],
            "named": sheet.named,
            "parts": parts,
            "target": target.name,
            "labels": self.labels,
        }
