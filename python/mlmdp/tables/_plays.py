"""What a saved model or a `Bandit` would do in the rows of a log."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlmdp._agents.application import Bandit
from mlmdp.tables import _models, _overlap
from mlmdp.tables._cells import Column, category, is_date, is_missing, to_number
from mlmdp.tables._labels import Finder
from mlmdp.tables._log import Log
from mlmdp.tables._notes import WARNING, listing
from mlmdp.tables._offers import pieces
from mlmdp.tables._traits import Traits

# For some rows, the chance of each of the log's actions. The rest goes to actions that it lacks.
Play = Callable[[NDArray[np.intp]], NDArray[np.float64]]
_FLATTERED = (
    f"{WARNING}the model was trained on rows of this log, so the estimate flatters it: give rows "
    "that it has not learned from, or leave --model out"
)


def _of_model(agent: Any, log: Log) -> Play:
    recipe = _models.recipe_of(agent)
    with _models.checking_recipe():
        columns = [log.problem.kept(column) for column in _models.match(log.sheet, recipe)]
        marks = log.sheet.marks(columns, log.notes, recipe.get("commas", False))
        model = _models.Model(agent, columns, marks, log.offered, log.problem.usable)
    actions = np.array(list(map(Finder(log.labels), model.labels)))
    _check_labels(model.labels, actions, log)
    log.notes += [note for note in model.notes if note not in log.notes]
    if _overlap.of_model(recipe.get("log", {}), model.rows, log.actions, log.rewards):
        log.notes.append(_FLATTERED)

    def play(rows: NDArray[np.intp]) -> NDArray[np.float64]:
        with _models.checking_recipe():
            return np.asarray(actions[model.choices(rows), None] == range(len(log.labels)), float)

    return play


def _check_labels(known: list[Any], actions: NDArray[np.intp], log: Log) -> None:
    if not (actions >= 0).any():
        raise ValueError(
            f"the model's actions ({listing(list(map(str, known))) or 'none yet'}) are none of the "
            f"log's ({listing(list(map(str, log.labels)))}): give a log of the same actions"
        )


def _as_given(cell: Any, point: str, texts: dict[str, str], numeric: bool) -> Any:
    """A file has lost its cells' types, so the bandit's own words for a key tell them."""
    if isinstance(cell, tuple) or cell in texts.values():
        return cell
    if category(cell) in texts:
        return texts[category(cell)]
    if is_missing(cell):
        return None
    if numeric and not math.isnan(number := to_number(cell, point)):
        return number
    if numeric and is_date(cell):
        return pd.to_datetime(cell, errors="coerce")
    tags = pieces(cell) if isinstance(cell, str) else []
    return tags if cell == "[]" or any(tag in texts for tag in tags) else str(cell)


def _facts(
    columns: dict[str, Column], marks: dict[str, str], known: dict[str, Any], rows: NDArray[np.intp]
) -> Iterator[dict[str, Any]]:
    cells = []
    for key, column in columns.items():
        part = column.rows(rows)
        values = [_as_given(cell, marks[column.name], *known[key]) for cell in part.values]
        cells.append([values[code] for code in part.codes.tolist()])
    return (dict(zip(columns, row, strict=False)) for *row, _ in zip(*cells, rows, strict=True))


def _of_bandit(bandit: Bandit, log: Log, traits: Traits | None) -> Play:
    bandit = copy.copy(bandit)  # an offer refreshes what it remembers of actions
    labels, *keys = bandit._words()
    actions = np.array(list(map(Finder(log.labels), labels)), int)
    _check_labels(labels, actions, log)
    own = dict(enumerate(log.labels)) | dict(zip(actions.tolist(), labels, strict=True))
    contexts, features = (
        {key: ({category(text): text for text in texts}, numeric) for key, (texts, numeric) in part}
        for part in map(dict.items, keys)
    )
    found = {key: _models.by_name(log.sheet, key) for key in contexts}
    columns = {key: log.problem.kept(column) for key, column in found.items() if column}
    marks, described = log.sheet.marks(list(columns.values()), log.notes), {}
    if traits:
        given = {column.name: column for column in traits.columns if column.name in features}
        each = _facts(given, traits.marks, features, np.arange(len(traits.listed)))
        described = dict(zip(traits.listed.tolist(), each, strict=True)) if given else {}
    # A column of lists holds the keys that are its name and a position.
    lists = {key.rpartition(".")[0] for key in contexts if key.rpartition(".")[2].isdigit()}
    for name in lists - set(columns):
        if (column := _models.by_name(log.sheet, name)) and isinstance(column.values[0], tuple):
            columns[name], marks[column.name] = log.problem.kept(column), "."
            contexts[name] = {}, True
    if absent := [k for k in contexts if not {k, k.rpartition(".")[0]} & set(columns)]:
        log.notes.append(
            f"{WARNING}the log lacks {listing(absent)}, which the bandit has learned from, so it "
            "plays as if they were missing: give those columns under the same names"
        )
    log.notes.append(
        "the bandit chooses among the log's actions, with the chances that it gives now"
    )
    if unlogged := [str(label) for label, a in zip(labels, actions, strict=True) if a < 0]:
        log.notes.append(f"it is not offered {listing(unlogged)}, which it knows but the log lacks")
    lessons, samples = bandit._traces()
    pairs = [
        (samples[key], c.numbers(marks[c.name])[0][c.codes])
        for key, c in columns.items()
        if key in samples
    ]
    if _overlap.of_bandit(lessons, log.actions, pairs):
        log.notes.append(_FLATTERED)

    def play(rows: NDArray[np.intp]) -> NDArray[np.float64]:
        chances, offered = np.zeros((len(rows), len(log.labels))), log.offers.of(rows)
        for i, context in enumerate(_facts(columns, marks, contexts, rows)):
            offer = {own[a]: described.get(a) for a in np.flatnonzero(offered[i]).tolist()}
            chances[i, offered[i]] = list(bandit.probabilities(context, offer).values())
        return chances

    return play


def play_of(agent: Any, log: Log, traits: Traits | None) -> Play:
    return _of_bandit(agent, log, traits) if isinstance(agent, Bandit) else _of_model(agent, log)
