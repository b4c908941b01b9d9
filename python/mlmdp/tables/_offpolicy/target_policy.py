"""Turns the model or the policy that the user gives to `evaluate` into a target policy.

A model that was trained on a table is deterministic, and a `Bandit` is stochastic. Both read the
log's rows as they do in `predict`. `policy_function` and `policy_column` handle the other kinds.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp._agents.bandit import Bandit
from mlmdp._support.notes import WARNING, listing
from mlmdp.tables import _saved_model
from mlmdp.tables._encoding.labels import LabelLookup, match_actions
from mlmdp.tables._offpolicy import leakage
from mlmdp.tables._offpolicy.action_features import ActionFeatures
from mlmdp.tables._offpolicy.log import Log
from mlmdp.tables._offpolicy.policy_column import policy_in_columns
from mlmdp.tables._offpolicy.policy_function import policy_of_callable
from mlmdp.tables._offpolicy.policy_outputs import TargetPolicy, check_shared_actions

_LEAKAGE_WARNING = (
    f"{WARNING}the model was trained on rows of this log, so the estimate is too optimistic: give "
    "rows that it has not learned from, or leave --model out"
)


def _table_model_policy(agent: Any, log: Log) -> TargetPolicy:
    recipe = _saved_model.recipe_of(agent)
    with _saved_model.checking_recipe():
        predictor = _saved_model.Predictor(
            agent, recipe, log.table, log.available_column, log.dataset.usable
        )
    actions = np.array(list(map(LabelLookup(log.labels, predictor.labels), predictor.labels)))
    check_shared_actions(predictor.labels, actions, log, "the model")
    log.notes += [note for note in predictor.notes if note not in log.notes]
    signature = recipe.get("log", {})
    if leakage.model_saw_rows(signature, predictor.encoder, log.actions, log.signature_rewards):
        log.notes.append(_LEAKAGE_WARNING)

    def policy(rows: NDArray[np.intp]) -> NDArray[np.float64]:
        with _saved_model.checking_recipe():
            chosen = actions[predictor.choices(rows), None]
            return np.asarray(chosen == range(len(log.labels)), float)

    return TargetPolicy(policy)


def _bandit_policy(bandit: Bandit, log: Log, features: ActionFeatures | None) -> TargetPolicy:
    recipe, control = _saved_model.recipe_of(bandit), log.dataset.recipe["control"]
    known = recipe["labels"]
    actions = match_actions(known, log.labels, control)
    check_shared_actions(known, actions, log, "the model")
    recipe |= {"labels": log.labels, "control": control}
    table = features.table if features else None
    predictor = _saved_model.Predictor(
        bandit, recipe, log.table, log.available_column, log.dataset.usable, features=table
    )
    log.notes += [note for note in predictor.notes if note not in log.notes]
    log.notes.append("the bandit chooses among the log's actions, with its current probabilities")
    if unlogged := [str(label) for label, a in zip(known, actions, strict=True) if a < 0]:
        log.notes.append(f"it is not offered {listing(unlogged)}, which it knows but the log lacks")
    summary = bandit._data_summary()
    inputs = [(summary.samples[key], numbers) for key, numbers in predictor.numbers.items()]
    if leakage.bandit_saw_rows(summary.action_weights, log.actions, inputs):
        log.notes.append(_LEAKAGE_WARNING)
    return TargetPolicy(predictor.probabilities)


def policy_of(log: Log, features: ActionFeatures | None) -> TargetPolicy | None:
    """The policy that the user gave, if any. Its mismatches with the log go to `log.notes`."""
    if log.policy_columns:
        return policy_in_columns(log)
    if isinstance(log.model, Bandit):
        return _bandit_policy(log.model, log, features)
    if isinstance(log.model, _saved_model.Model):
        return _table_model_policy(log.model, log)
    return None if log.model is None else policy_of_callable(log)
