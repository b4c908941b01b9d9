"""Turns a table with a row for each step into an `EpisodeLog`."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp._episodes.log import EpisodeLog, guess_terminated, pile_up
from mlmdp._episodes.observations import are_states
from mlmdp._support.notes import WARNING
from mlmdp._support.table_recipe import ColumnEncoding, Recipe
from mlmdp.tables._encoding.episode_dataset import all_observations
from mlmdp.tables._encoding.row_encoder import feature_origins
from mlmdp.tables._io.cells import Column
from mlmdp.tables._offpolicy.episode_columns import EpisodeColumns
from mlmdp.tables._offpolicy.log import Log

Array = NDArray[np.float64]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]


def _sorted_labels(labels: list[Any]) -> tuple[list[Any], Index]:
    """The labels in order, and the former index of each. Text such as "2" becomes a number."""
    spelled = [str(label).removesuffix(".0") for label in labels]
    if all(x.removeprefix("-").isdecimal() and len(x) < 16 and str(int(x)) == x for x in spelled):
        labels = list(map(int, spelled))
    are_numbers = not any(isinstance(label, str) for label in labels)
    order = sorted(range(len(labels)), key=lambda i: labels[i] if are_numbers else str(labels[i]))
    return [labels[i] for i in order], np.array(order)


def _whole_episodes(log: Log, columns: EpisodeColumns) -> Mask:
    """Which episodes end in a row that has only an observation. Any other blank is an error."""
    order, usable = columns.order, log.dataset.usable
    last = order.rows[order.starts + order.lengths - 1]
    action, reward = (log.role_columns[role] for role in ("action", "reward"))
    numbers, is_text = reward.numbers(log.dataset.decimals[reward.name])
    is_final = np.zeros(len(usable), bool)
    is_final[last[order.lengths > 1]] = True
    is_final &= log.dataset.lacking["action"] & ~((abs(numbers) > 0) | is_text)[reward.codes]
    if (gaps := ~usable & ~is_final).any():
        row = gaps.argmax()
        role = next(role for role, rows in log.dataset.lacking.items() if rows[row])
        if role == "action" and row in last and row != order.rows[order.starts][last == row][0]:
            raise ValueError(
                f"{order.name(row)} has no {action.name} in row {row + 1:,}, its last, but has a "
                f"{reward.name} there: add that to the row before, whose action earned it"
            )
        remedy = {"action": ", or --blank-action NAME", "reward": ", or --blank-reward 0"}
        raise ValueError(
            f"{order.name(row)} has no {log.role_columns[role].name} in row {row + 1:,}, which "
            f"leaves a gap: give every step its {role}{remedy.get(role, '')}"
        )
    if is_final.any():
        log.notes[:] = [note for note in log.notes if " with no " not in note]
        log.notes.append(f"{is_final.sum():,} last rows with no {action.name} only end an episode")
    return np.asarray(is_final[last])


def _terminated(log: Log, columns: EpisodeColumns, lengths: Index) -> Mask:
    order = columns.order
    if (flags := columns.ends()) is None:
        limit = f", but for those of {lengths.max():,} steps, which looks like a time limit"
        log.notes.append(
            f"each episode was taken to terminate in its last row{limit * pile_up(lengths)}. If "
            "some were still going when the log was made, give --done COL"
        )
        return guess_terminated(lengths)
    flags = flags[order.rows]
    steps = order.steps()[order.rows]
    if (early := flags & (steps < np.repeat(lengths, order.lengths) - 1)).any():
        row = order.rows[early.argmax()]
        raise ValueError(
            f"{order.name(row)} goes on after row {row + 1:,}, where "
            f"{columns.roles['mark of termination'].name} marks its end: mark only the last step, "
            "or give what follows an episode of its own"
            + ". If the rows are not in order, give --step COL"
            * (order.step_column is None)
        )
    terminated = np.logical_or.reduceat(flags, order.starts)
    if terminated.all() and pile_up(lengths):
        log.notes.append(
            f"every episode is marked as done, so those of {lengths.max():,} steps were taken to "
            "have met a time limit"
        )
        return guess_terminated(lengths)
    return np.asarray(terminated)


def _row_reader(log: Log, step: Column | None) -> Callable[[int], dict[str, Any]]:
    """From a usable row to its observation as a dictionary, in which numbers are numbers."""
    dataset = log.dataset
    categorical = {part["name"] for part in dataset.recipe["parts"] if "categories" in part}

    @functools.cache
    def columns() -> list[tuple[str, list[Any], Index]]:
        found = []
        for column in [*dataset.contexts.values(), *([dataset.usable_rows(step)] if step else [])]:
            numbers, is_text = column.numbers(dataset.decimals.get(column.name, "."))
            values = numbers.tolist()
            if column.name in categorical or is_text.mean() > 0.5:
                values = list(column.values)
            elif not (numbers % 1 != 0).any():
                values = list(map(int, values))
            found.append((column.name, values, column.codes))
        return found

    return lambda row: {name: values[codes[row]] for name, values, codes in columns()}


def _outcomes_in_features(log: EpisodeLog, parts: list[ColumnEncoding]) -> list[str]:
    """Warn of a column that has an episode's outcome in its first row, as after a join."""
    if len(log.lengths) < 30 or log.discrete:
        return []
    first, origins, found = log.observations[log.starts], feature_origins(parts), dict[str, str]()
    first -= first.mean(axis=0)
    outcomes: dict[str, NDArray[Any]] = {
        "an episode's return": log.returns,
        "an episode's last reward": log.rewards[log.ends],
        "whether an episode terminates": log.terminated,
        "an episode's length": log.lengths,
    }
    for what, outcome in outcomes.items():
        sizes = np.linalg.norm(first, axis=0) * np.linalg.norm(centred := outcome - outcome.mean())
        # A rare outcome can coincide with a rare value by chance.
        if np.count_nonzero(outcome != np.median(outcome)) >= 5:
            for i in np.flatnonzero(abs(first.T @ centred) > 0.98 * sizes.clip(1e-300)).tolist():
                found.setdefault(origins[i + 1][0]["name"], what)
    return [
        f"{WARNING}{name} nearly duplicates {what}. If it was not known at the first step, the "
        f"estimate and the policy are wrong: give --drop {name}"
        for name, what in found.items()
    ]


def episodes_of(log: Log) -> tuple[EpisodeLog, Index]:
    """The log's episodes, and for each of their rows, its index among the log's usable rows."""
    columns = log.episode_columns
    assert columns is not None
    dataset, order = log.dataset, columns.order
    lengths = order.lengths - _whole_episodes(log, columns)
    rows = (np.cumsum(dataset.usable) - 1)[order.rows[dataset.usable[order.rows]]]
    terminated, starts = _terminated(log, columns, lengths), np.cumsum(lengths) - lengths
    labels, former = _sorted_labels(log.labels)
    recipe: Recipe = {**dataset.recipe, "labels": labels}
    recipe["episodes"] = {
        "episode": columns.episode.name, "first_step": order.first_step,
        "step": order.step_column.name if order.step_column else None,
    }  # fmt: skip
    observations = all_observations(dataset.encoder, rows)
    read_row = _row_reader(log, order.step_column)
    found = EpisodeLog(
        observations, np.argsort(former)[log.actions[rows]], log.rewards[rows],
        np.ascontiguousarray(log.available.mask(rows)[:, former]),
        None if log.propensities is None else log.propensities[rows], lengths, terminated,
        np.broadcast_to(np.nan, (len(lengths), observations.shape[1])),
        np.ones((len(lengths), len(labels)), bool), labels, are_states(observations),
        lambda episode, step: read_row(rows[starts[episode] + step]), {"table": recipe}, None,
        log.notes,
    )  # fmt: skip
    found, kept = found.within_time_limit()
    log.notes.insert(1, found.describe_ends())
    log.notes += _outcomes_in_features(found, recipe["parts"])
    return found, rows[kept]
