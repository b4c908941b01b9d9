"""`evaluate`: estimates the value of a target policy from a log, and compares it with baselines.

The target policy is either learned from the log by cross-fitting, or is a model that the user
gives. The package's docstring lists the steps.
"""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp._agents.bandit import Bandit
from mlmdp._agents.base import Agent
from mlmdp._agents.learned_policy import Policy
from mlmdp._support import checks
from mlmdp._support.notes import listing, raise_warnings
from mlmdp.tables._encoding.dataset import ReadOptions
from mlmdp.tables._encoding.row_encoder import in_chunks
from mlmdp.tables._offpolicy import estimate_checks, report
from mlmdp.tables._offpolicy.action_features import ActionFeatures
from mlmdp.tables._offpolicy.cross_fitting import FOLDS, CrossFit
from mlmdp.tables._offpolicy.doubly_robust import (
    FIRST_CONSTANT,
    LOGGING,
    TARGET,
    UNIFORM,
    DoublyRobust,
)
from mlmdp.tables._offpolicy.episode_columns import EpisodeKeys
from mlmdp.tables._offpolicy.episode_table import episodes_of
from mlmdp.tables._offpolicy.log import Log
from mlmdp.tables._offpolicy.logging_policy import estimate_propensities
from mlmdp.tables._offpolicy.policy_outputs import TargetPolicy
from mlmdp.tables._offpolicy.report import Evaluation
from mlmdp.tables._offpolicy.reward_model import RewardModel
from mlmdp.tables._offpolicy.target_policy import policy_of
from mlmdp.tables._saved_model import open_model

_MIN_ROWS = 10
_MAX_ROW_SHARE = 0.1  # importance weights are clipped at this share of the number of rows

Array = NDArray[np.float64]
# The arguments of `Log`, up to the blank action.
LogArguments = tuple[Any, Any, Any, Any, ReadOptions, Any, float | None, Any]


def _check_size(log: Log) -> None:
    decisions = log.decisions
    if log.cluster_name is not None and log.n_clusters < FOLDS:
        raise ValueError(
            f"{log.cluster_name} makes only {log.n_clusters} clusters: give at least {FOLDS}, "
            "and better 30"
        )
    if log.dependence and log.n_rows < _MIN_ROWS:
        raise ValueError(
            f"each row counts as one observation, since {log.dependence}, and there are only "
            f"{log.n_rows}: give at least {_MIN_ROWS}, such as a row for each day and action, or "
            "give a row for each value of the reward, with its count. Drop any column that "
            "follows from the action or the reward"
        )
    if (size := decisions.counts.sum()) < _MIN_ROWS:
        raise ValueError(
            f"the log has {size:.0f} usable {decisions.unit}s: give at least {_MIN_ROWS}"
        )


def _sample_weights(log: Log) -> Array:
    """The weight of each entry's decisions, which halves for each half-life before the last row."""
    weights = log.decisions.sample_weights
    if log.half_life is None:
        return weights
    times = np.flatnonzero(log.dataset.usable)  # rows that were left out count as time too
    decay = np.exp2(-np.minimum((times[-1] - times) / log.half_life, 200))
    return np.asarray(weights * decay[log.decisions.rows])


def _propensities(log: Log, random: np.random.Generator) -> Array:
    """The log's own propensities, or else estimates, with a note that says so."""
    if log.propensities is not None:
        return log.propensities
    columns = log.logging_policy.split_columns(log.dataset.recipe["parts"])
    log.notes.append(
        "the log has no propensities, so they were estimated from its columns"
        + f", and the actions depend on {listing(columns)}" * bool(columns)
        + ". The estimated rewards are biased if anything else affected both action and reward, "
        "or if a column was filled in after the action"
    )
    return estimate_propensities(
        log.logging_policy, log.dataset.encoder, log.actions, log.available, log.decisions, random
    )


def _expectations(values: Any, logged: Array, target: Array, available: NDArray[np.bool_]) -> Array:
    """The expectation of the actions' `values` under each policy, as (rows, policies).

    `target` has the target policy's probabilities, and `logged` is the logging policy's column.
    Where a constant policy's action is not available, it chooses uniformly.
    """
    uniform = (available * values).sum(axis=1) / available.sum(axis=1)
    constants = np.where(available, values, uniform[:, None])
    return np.column_stack([(target * values).sum(axis=1), logged, uniform, constants])


@dataclass
class _Scores:
    """What scoring the decisions leaves, apart from the estimator's sums.

    Attributes
    ----------
    target, residuals : array
        For each entry, the target policy's mean score and the mean held-out residual.
    disagreement : array
        For each policy, the probability that it takes another action than the target policy.
    clipped : bool
        Whether any importance weight of the target policy was clipped.
    """

    target: Array
    residuals: Array
    disagreement: Array
    clipped: bool = False


def _score_decisions(
    log: Log,
    estimator: DoublyRobust,
    cross_fit: CrossFit,
    given_policy: TargetPolicy | None,
    propensities: Array,
    sample_weights: Array,
) -> _Scores:
    """Give the estimator every decision's scores, for the target policy and for each baseline."""
    decisions, all_actions = log.decisions, np.arange(len(log.labels))
    max_weight = max(_MAX_ROW_SHARE * estimator.weighted_rows, 2 * len(all_actions))
    mean_reward = np.average(decisions.rewards, weights=decisions.counts)
    reward_range = decisions.rewards.min(), decisions.rewards.max()
    n_entries, n_policies = len(decisions.rows), FIRST_CONSTANT + len(all_actions)
    scores = _Scores(np.zeros(n_entries), np.zeros(n_entries), np.zeros(n_policies))
    for entries, counts, predictions in cross_fit.held_out():
        rows, ones = decisions.rows[entries], np.ones(len(entries))
        available, taken = log.available.mask(rows), log.actions[rows, None] == all_actions
        if given_policy is None:
            best = np.where(cross_fit.allowed(rows), predictions, -np.inf).argmax(axis=1)
            target = np.asarray(best[:, None] == all_actions, float)
        else:
            target = given_policy(rows)
        predictions = predictions.clip(*reward_range)
        never_tried = log.logging_policy.never_tried[log.logging_policy.segment_of[rows]]
        predicted = _expectations(predictions, predictions[taken], target, available)
        raw_weights = _expectations(taken / propensities[rows, None], ones, target, available)
        weights = raw_weights.clip(max=max_weight)
        unsupported = _expectations(never_tried, 0 * ones, target, available)
        residuals = decisions.rewards[entries] - predictions[taken]
        if given_policy is not None and given_policy.only_logged:
            # Nothing may depend on its other actions. So its score is b + w (r - b), where b is
            # the prediction for uniform play.
            offset = predictions[taken] - predicted[:, UNIFORM]
            predicted[:, TARGET] = predicted[:, UNIFORM] + weights[:, TARGET] * offset
            unsupported[:, TARGET] = 0
            disagreement = abs(raw_weights[:, [TARGET]] - raw_weights) / 2
        else:
            # A given model can choose actions that the log lacks. They get the mean reward.
            outside_log = (1 - target.sum(axis=1)).clip(0)
            predicted[:, TARGET] += outside_log * mean_reward
            unsupported[:, TARGET] += outside_log
            disagreement = 1 - _expectations(target, target[taken], target, available)
        estimator.add(entries, counts, predicted, weights, residuals, unsupported)
        shares = counts / decisions.counts[entries]
        scores.target[entries] += shares * (predicted[:, TARGET] + weights[:, TARGET] * residuals)
        scores.residuals[entries] += shares * residuals
        scores.disagreement += np.dot(counts * sample_weights[entries], disagreement)
        scores.clipped |= bool(raw_weights[:, TARGET].max() > max_weight)
    scores.disagreement /= decisions.counts @ sample_weights
    return scores


def _evaluate_decisions(log: Log, seed: int | None, action_features: Any) -> Evaluation:
    _check_size(log)
    random = np.random.default_rng(checks.stream(seed, "rows"))
    sample_weights, features = _sample_weights(log), ActionFeatures(action_features, log)
    given_policy, propensities = policy_of(log, features), _propensities(log, random)
    cross_fit = CrossFit(log, RewardModel(log, features), sample_weights, random)
    agent = cross_fit.learn_policy() if given_policy is None else log.model
    estimator = DoublyRobust(log.decisions, sample_weights)
    scores = _score_decisions(log, estimator, cross_fit, given_policy, propensities, sample_weights)
    instability = cross_fit.instability()
    estimates = estimator.values(instability)

    subject = "the model" if log.model is not None else "the policy"
    subject = "the learned policy" if given_policy is None else subject
    names = [subject, *report.baseline_names(log.labels)]
    if partial := [repr(names[FIRST_CONSTANT + a]) for a in log.available.sometimes_unavailable()]:
        log.notes.append(
            f"where their action is not available, these choose uniformly: {listing(partial)}"
        )
    log.notes += estimate_checks.dependent_rows(log, estimates, scores.target, propensities)
    if log.propensities is None:
        log.notes += estimate_checks.confounders(log, propensities, scores.residuals)
    log.notes += estimate_checks.poor_overlap(
        log, names, estimates, propensities, estimator.weighted_rows, scores.clipped
    )

    supported = estimates.unsupported < report.MAX_UNSUPPORTED
    rough = supported & report.rests_on_few_rows(estimates, TARGET)
    values = np.where(supported, estimates.values, math.nan).tolist()
    intervals = list(zip(estimates.lows.tolist(), estimates.highs.tolist(), strict=True))
    unit = log.decisions.unit
    leads, logging_leads = (
        estimator.differences(TARGET, instability),
        estimator.differences(LOGGING, 0),
    )
    verdict = report.verdict(names, leads, scores.disagreement, unit)
    return Evaluation(
        value=float(estimates.values[TARGET]),
        interval=intervals[TARGET],
        agent=agent,
        baselines=dict(zip(names[1:], values[1:], strict=True)),
        intervals=dict(zip(names[1:], intervals[1:], strict=True)),
        verdict=verdict + report.warning_reminder(log.notes),
        rows=log.n_rows,
        effective_rows=float((estimates.effective_rows / estimates.design_effect)[TARGET]),
        notes=log.notes,
        columns=log.dataset.descriptions,
        _subject=subject,
        _reward=log.reward_name,
        logging_verdict=report.logging_verdict(names, logging_leads, unit),
        decisions=int(log.weights.sum()) if log.decisions.are_counted else None,
        clusters=None if log.cluster_name is None else log.n_clusters,
        _rough=tuple(names[i] for i in np.flatnonzero(rough)),
    )


def _evaluate_episodes(
    arguments: LogArguments, keys: EpisodeKeys, seed: int | None, model: Any
) -> Evaluation:
    from mlmdp.tables._offpolicy.episode_report import evaluate_episodes  # SciPy is slow to import

    if isinstance(model, (str, bytes, os.PathLike)):
        model = open_model(model)
    # A model of single decisions reads the table's columns, and any other policy its observations.
    is_of_rows = isinstance(model, (Bandit, Policy)) or (
        isinstance(model, Agent) and "table" in model._extras
    )
    log = Log(*arguments, model=model if is_of_rows else None, episodes=keys)
    episodes, rows = episodes_of(log)
    actions_of = None
    if (probabilities_of := policy_of(log, None)) is not None:
        random = np.random.default_rng(seed)
        places = np.full(len(log.labels) + 1, -1)
        places[log.actions[rows]] = episodes.actions

        def actions_of(which: NDArray[np.intp]) -> NDArray[np.intp]:
            totals = np.concatenate(list(map(probabilities_of, in_chunks(rows[which])))).cumsum(1)
            return np.asarray(places[(totals <= random.random((len(totals), 1))).sum(axis=1)])

    descriptions = log.dataset.descriptions
    return evaluate_episodes(episodes, model, seed, actions_of, descriptions, log.reward_name)


def evaluate_table(
    arguments: LogArguments,
    keys: EpisodeKeys,
    seed: int | None,
    model: Any,
    half_life: float | None,
    action_features: Any,
    *,
    policy: Any = None,
    cluster: Any = None,
    weight: Any = None,
) -> Evaluation:
    """The work of `evaluate`, without raising the warnings, which the command prints instead."""
    if model is not None and policy is not None:
        raise ValueError("model and policy each give the policy to evaluate: leave one of them out")
    if keys.episode is None:
        if keys.step is not None or keys.done is not None:
            raise ValueError("step and done are for episodes: name their column with --episode")
        log = Log(*arguments, half_life, model, policy=policy, cluster=cluster, weight=weight)
        return _evaluate_decisions(log, seed, action_features)
    for name, value in (("policy", policy), ("cluster", cluster), ("weight", weight)):
        if value is not None:
            raise ValueError(f"{name} is for single decisions: leave it out, or the episode")
    if half_life is not None or action_features is not None:
        raise ValueError(
            "a half-life and features of the actions are for independent rows: leave them out, or "
            "the episode"
        )
    return _evaluate_episodes(arguments, keys, checks.seed(seed), model)


def evaluate(
    log: Any,
    action: Any,
    reward: Any,
    propensity: Any = None,
    seed: int | None = 0,
    *,
    model: Any = None,
    policy: Any = None,
    cluster: Any = None,
    weight: Any = None,
    available: Any = None,
    action_features: Any = None,
    half_life: float | None = None,
    blank_reward: float | None = None,
    blank_action: Any = None,
    drop: Sequence[str] = (),
    features: Sequence[str] | None = None,
    types: Mapping[str, str] | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    episode: Any = None,
    step: Any = None,
    done: Any = None,
) -> Evaluation:
    """Learn a policy from a log, estimate its mean reward, and compare it with simple baselines.

    The estimate is doubly robust and cross-fitted: each row scores a policy that was learned
    without it. With `model` or `policy`, that policy is evaluated and none is learned. Reasons
    to distrust the estimate are raised as warnings. docs/methods/off-policy.md has the method.

    With `episode`, the rows are steps of episodes. The policy is then that of `mlmdp.offline.fit`,
    and the estimates are the mean returns of `mlmdp.offline.evaluate`.

    Parameters
    ----------
    log : path, data frame or array_like
        A table with a row for each decision.
    action, reward : str, int or array_like
        Each is a column's name or index, or a value for each row.
    propensity : str, int or array_like, optional
        The probability that the logging policy gave to the logged action. By default it is
        estimated from the other columns.
    seed : int
        Assigns the rows to folds.
    model : Agent, Bandit, policy, path, function or scikit-learn estimator, optional
        A model to evaluate as it is, in place of a learned policy. A function takes a row as a
        dictionary, and returns an action or a mapping from action to probability. An estimator
        must have been fitted. With `episode`, a function takes the row and its step.
    policy : str, int, list of str or array_like, optional
        A policy to evaluate, as a column or a value for each row: its action, its probability of
        the logged action, or a mapping from action to probability. Several columns give its
        probability of each action.
    cluster : str, int or array_like, optional
        What dependent rows share, such as a customer's id. The intervals then take the clusters to
        be independent, and not the rows. It is not a feature.
    weight : str, int or array_like, optional
        The number of decisions that each row stands for. The reward may be that of each of them,
        their mean or their total, and a note says which it was taken to be. The estimates are per
        decision. Weights that are not whole numbers are sample weights.
    available : str or int, optional
        A column of the actions that were available in each row, as lists or as text such as
        "tea|cola", or of offers, which are mappings from an action to its features in that row.
        By default it is the column that had this role when the `model` was trained.
    action_features : path or data frame, optional
        A table with a row for each action. It names the action in a column with the same name as
        the log's, or else in its first column.
    half_life : float, optional
        Take the rows to be in order of time, and halve a row's weight for each `half_life` rows
        that follow it.
    blank_reward : float, optional
        The value of a blank reward, such as 0. By default its row is left out.
    blank_action : str, optional
        A name for the blank action, such as "control". By default its row is left out.
    drop, features, types, header, encoding, decimal, sheet
        As for `LabelledTable`.
    episode : str, int or array_like, optional
        What tells the episodes apart, such as a customer's id.
    step : str, int or array_like, optional
        The step or the time of each row, by which an episode's rows are sorted. By default they
        keep their order, unless a column counts the steps.
    done : str, int or array_like, optional
        True in the row at which an episode terminated. An episode without it was truncated. By
        default each terminates in its last row, unless its length looks like a time limit.

    Returns
    -------
    Evaluation
        The estimates, their intervals, the verdicts and the policy.

    Examples
    --------
    >>> random = np.random.default_rng(0)
    >>> age, shown = random.uniform(18, 80, 2000), random.choice(["tea", "cola"], 2000)
    >>> log = {"age": age, "shown": shown, "click": (age > 40) == (shown == "tea")}
    >>> log["click"] &= random.random(2000) < 0.5
    >>> report = evaluate(log, "shown", "click")
    >>> report.interval[0] > report.baselines["always tea"]
    True
    """
    options = ReadOptions(drop, features, types, header, encoding, decimal, sheet)
    evaluation = evaluate_table(
        (log, action, reward, propensity, options, available, blank_reward, blank_action),
        EpisodeKeys(episode, step, done), seed, model, half_life, action_features,
        policy=policy, cluster=cluster, weight=weight,
    )  # fmt: skip
    raise_warnings(evaluation.notes)
    return evaluation
