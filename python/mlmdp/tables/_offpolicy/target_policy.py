"""Turns the model that the user gives to `evaluate` into a target policy on the log's rows.

A model that was trained on a table is deterministic, and reads the rows by its recipe. A `Bandit`
is stochastic, and takes each row as a dictionary, which `bandit_inputs` builds.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp._agents.bandit import Bandit
from mlmdp._support.notes import WARNING, listing
from mlmdp.tables import _saved_model
from mlmdp.tables._encoding.labels import LabelLookup, match_actions
from mlmdp.tables._io.cells import Column
from mlmdp.tables._offpolicy import leakage
from mlmdp.tables._offpolicy.action_features import ActionFeatures
from mlmdp.tables._offpolicy.bandit_inputs import KnownInput, rows_as_dicts
from mlmdp.tables._offpolicy.log import Log
from mlmdp.tables._offpolicy.policy_column import policy_in_columns
from mlmdp.tables._offpolicy.policy_function import policy_of_callable
from mlmdp.tables._offpolicy.policy_outputs import TargetPolicy, check_labels
from mlmdp_fast.bandit.parsing import label_of
from mlmdp_fast.bandit.robust_scaler import CLIPPED_AT, centre_and_scale

_LEAKAGE_WARNING = (
    f"{WARNING}the model was trained on rows of this log, so the estimate is too optimistic: give "
    "rows that it has not learned from, or leave --model out"
)


def _table_model_policy(agent: Any, log: Log) -> Callable:
    recipe, dataset = _saved_model.recipe_of(agent), log.dataset
    with _saved_model.checking_recipe():
        columns = list(map(dataset.usable_rows, _saved_model.match_columns(log.table, recipe)))
        log.table.check_calculated(columns)
        decimals = log.table.decimal_marks(columns, log.notes, recipe.get("commas", False))
        predictor = _saved_model.Predictor(
            agent, columns, decimals, log.available_column, dataset.usable
        )
    actions = np.array(list(map(LabelLookup(log.labels, predictor.labels), predictor.labels)))
    check_labels(predictor.labels, actions, log)
    log.notes += [note for note in predictor.notes if note not in log.notes]
    if leakage.model_saw_rows(recipe.get("log", {}), predictor.encoder, log.actions, log.rewards):
        log.notes.append(_LEAKAGE_WARNING)

    def policy(rows: NDArray[np.intp]) -> NDArray[np.float64]:
        with _saved_model.checking_recipe():
            chosen = actions[predictor.choices(rows), None]
            return np.asarray(chosen == range(len(log.labels)), float)

    return policy


def _match_inputs(
    columns: dict[str, Column], decimals: dict[str, str], inputs: dict[str, KnownInput], log: Log
) -> None:
    """Prepare each input to read its column, and warn of those that do not fit."""
    for name, column in columns.items():
        inputs[name].infer_date_order(column, log.notes)
        if (value := inputs[name].typical_new_value(column, decimals[column.name])) is not None:
            log.notes.append(
                f"{WARNING}{column.name}: most values, such as {value!r:.60}, are new to the "
                "bandit, so it acts as if they were missing: write them as it was given them"
            )


def _warn_of_other_units(inputs: dict[str, tuple[list[float], NDArray]], log: Log) -> None:
    """Files write times as numbers in units of their own, such as JSON's milliseconds."""
    for name, (sample, numbers) in inputs.items():
        centre, scale = centre_and_scale(np.sort(np.array(sample, float)))
        if scale and len(known := numbers[~np.isnan(numbers)]):
            typical = float(np.median(known))
            if abs(typical - centre) > CLIPPED_AT * scale:
                log.notes.append(
                    f"{WARNING}{name} is about {typical:.6g} here, and was about {centre:.6g} when "
                    "the bandit learned: check that its unit is the same, and write times as text"
                )


def _action_dicts(
    features: ActionFeatures | None, inputs: dict[str, KnownInput], log: Log
) -> dict[int, dict[str, Any]]:
    """For each action that has features which the bandit knows, those features."""
    if features is None:
        return {}
    columns = {column.name: column for column in features.columns if column.name in inputs}
    _match_inputs(columns, features.decimals, inputs, log)
    dicts = rows_as_dicts(columns, features.decimals, inputs, np.arange(len(features.listed)))
    return dict(zip(features.listed.tolist(), dicts, strict=True)) if columns else {}


def _bandit_policy(bandit: Bandit, log: Log, features: ActionFeatures | None) -> Callable:
    bandit = copy.copy(bandit)  # scoring an offer updates what a bandit remembers of its actions
    identifiers, update_counts, *known_inputs, samples = bandit._data_summary()
    labels = list(map(label_of, identifiers))
    actions = match_actions(labels, log.labels, log.dataset.recipe["control"])
    check_labels(labels, actions, log)
    # Each of the log's actions under the bandit's own name for it, if it has one.
    names = dict(enumerate(log.labels)) | dict(zip(actions.tolist(), identifiers, strict=True))
    context_inputs, action_inputs = (
        {key: KnownInput(*known) for key, known in part.items()} for part in known_inputs
    )

    found = {key: _saved_model.column_named(log.table, key) for key in context_inputs}
    columns = {key: log.dataset.usable_rows(column) for key, column in found.items() if column}
    log.table.check_calculated(columns.values())
    decimals = log.table.decimal_marks(list(columns.values()), log.notes)
    _match_inputs(columns, decimals, context_inputs, log)
    action_dicts = _action_dicts(features, action_inputs, log)
    # The bandit knows a list of numbers called x as the inputs x.0, x.1 and so on.
    lists = {key.rpartition(".")[0] for key in context_inputs if key.rpartition(".")[2].isdigit()}
    for name in lists - set(columns):
        column = _saved_model.column_named(log.table, name)
        if column and isinstance(column.values[0], tuple):
            columns[name], decimals[column.name] = log.dataset.usable_rows(column), "."
            context_inputs[name] = KnownInput((), True)

    if absent := [k for k in context_inputs if not {k, k.rpartition(".")[0]} & set(columns)]:
        log.notes.append(
            f"{WARNING}the log lacks {listing(absent)}, which the bandit has learned from, so it "
            "acts as if they were missing: give those columns under the same names"
        )
    log.notes.append("the bandit chooses among the log's actions, with its current probabilities")
    if unlogged := [str(label) for label, a in zip(labels, actions, strict=True) if a < 0]:
        log.notes.append(f"it is not offered {listing(unlogged)}, which it knows but the log lacks")
    sampled_inputs = {
        column.name: (samples[key], column.numbers(decimals[column.name])[0][column.codes])
        for key, column in columns.items()
        if key in samples
    }
    _warn_of_other_units(sampled_inputs, log)
    if leakage.bandit_saw_rows(update_counts, log.actions, list(sampled_inputs.values())):
        log.notes.append(_LEAKAGE_WARNING)

    def policy(rows: NDArray[np.intp]) -> NDArray[np.float64]:
        probabilities, available = np.zeros((len(rows), len(log.labels))), log.available.mask(rows)
        for i, context in enumerate(rows_as_dicts(columns, decimals, context_inputs, rows)):
            offer = {names[a]: action_dicts.get(a) for a in np.flatnonzero(available[i]).tolist()}
            probabilities[i, available[i]] = list(bandit.probabilities(context, offer).values())
        return probabilities

    return policy


def policy_of(log: Log, features: ActionFeatures | None) -> TargetPolicy | None:
    """The policy that the user gave, if any. Its mismatches with the log go to `log.notes`."""
    if log.policy_columns:
        return policy_in_columns(log)
    return None if log.model is None else policy_of_model(log, features)


def policy_of_model(log: Log, features: ActionFeatures | None) -> TargetPolicy:
    if isinstance(log.model, Bandit):
        return TargetPolicy(_bandit_policy(log.model, log, features))
    if isinstance(log.model, _saved_model.Model):
        return TargetPolicy(_table_model_policy(log.model, log))
    return policy_of_callable(log)
