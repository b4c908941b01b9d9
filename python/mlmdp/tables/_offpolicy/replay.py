"""`replay` and `train`, which give the rows of a log to an online agent.

`replay` estimates what the agent would earn while it learns, by rejection sampling (Li, Chu,
Langford and Wang, 2011). `train` updates the agent with every row, and estimates nothing.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from mlmdp._agents import agent_class
from mlmdp._agents.base import Agent
from mlmdp._agents.ladder import LadderUCB
from mlmdp._runs.make import build
from mlmdp._support import checks
from mlmdp._support.intervals import half_width
from mlmdp._support.notes import WARNING, listing, raise_warnings
from mlmdp.features import Features
from mlmdp.tables._encoding.action_support import allowed_in_rows
from mlmdp.tables._encoding.dataset import ReadOptions
from mlmdp.tables._encoding.row_encoder import expanded_features, in_chunks
from mlmdp.tables._offpolicy import log_checks
from mlmdp.tables._offpolicy.log import Log

_TRIAL_ROWS = 20_000  # `train` tests on at most this many rows whether Fourier features help

Array = NDArray[np.float64]
Index = NDArray[np.intp]


@dataclass(frozen=True)
class Replay:
    """The result of `replay`.

    Attributes
    ----------
    mean_return : float
        The mean reward of the rows that were used. It estimates what the agent would have earned
        per round, while learning, in a live run of `used` rounds.
    interval : (float, float) or None
        The 95% interval for the mean reward of this run's choices, or None if only one row was used
        and the log's rewards are not all 0 or 1. It does not allow for another run learning faster
        or slower: docs/benchmarks/off-policy.md has its coverage.
    rows : int
        The number of usable rows in the log.
    used : int
        The number of rows that were accepted, and in which the agent chose the logged action.
    logged_return : float
        The mean reward of the whole log.
    agent : Agent
        The agent, trained on the rows that were used.
    notes : list of str
        What was decided about the log. Those that begin with "warning: " were also raised as
        warnings.
    """

    mean_return: float
    interval: tuple[float, float] | None
    rows: int
    used: int
    logged_return: float
    agent: Agent = field(repr=False, compare=False)
    notes: list[str] = field(repr=False)


class LogTrainer:
    """A log, with the name and settings of an agent. Each method trains a new agent on the log."""

    def __init__(
        self, log: Log, name: str, seed: int | None, linear: bool, settings: dict[str, Any]
    ) -> None:
        self.log, self._name, self._seed, self._settings = log, name, seed, settings
        self._linear = checks.flag("linear", linear)

    def _new_agent(self, linear: bool) -> Agent:
        dataset, rewards = self.log.dataset, self.log.rewards
        bounds = min(rewards.min(), 0.0), max(rewards.max(), 1.0)
        features: Features = dataset.features
        if agent_class(self._name)._spec.expands_rows:
            features = expanded_features(dataset.recipe, self._seed, linear)
        defaults = {"horizon": 1, "seed": self._seed, "reward_range": bounds}
        agent = build(self._name, features, defaults, self._settings)
        if agent.horizon != 1:
            raise ValueError("a log is a bandit, whose horizon is 1: leave the horizon out")
        agent._extras = {"table": dataset.recipe}
        return agent

    def _row_order(self) -> tuple[Index, np.random.Generator]:
        """The order in which to give the rows, and the generator for any further draws."""
        log, random = self.log, np.random.default_rng(checks.stream(self._seed, "rows"))
        order = np.arange(log.n_rows) if log.in_time_order else random.permutation(log.n_rows)
        return order, random

    def _fourier_features_help(self, order: Index) -> bool:
        """Whether they beat a linear model on the last fifth of these rows, fitted to the rest.

        The linear model gets each row divided by its constant, to undo the scaling to length 1.
        """
        dataset, rewards = self.log.dataset, self.log.rewards
        fourier, linear, errors = self._new_agent(False), LadderUCB(dataset.features), np.zeros(2)
        training, held_out = np.split(order, [len(order) * 4 // 5])
        for rows, x in dataset.encoder.unit_chunks(training):
            fourier.learn_batch(x, dataset.actions[rows], rewards[rows])
            linear.learn_batch(x / x[:, :1], dataset.actions[rows], rewards[rows])
        for rows, x in dataset.encoder.unit_chunks(held_out):
            for obs, action, reward in zip(x, dataset.actions[rows], rewards[rows], strict=True):
                both = fourier.explain(obs), linear.explain(obs / obs[0])
                errors += [(reward - one.estimates[action]) ** 2 for one in both]
        return bool(errors[0] < errors[1])

    def train(self) -> Agent:
        """An agent that has been given every row."""
        log, order, linear = self.log, self._row_order()[0], self._linear
        if not linear and agent_class(self._name)._spec.expands_rows:
            trial = order[-_TRIAL_ROWS:] if log.in_time_order else order[:_TRIAL_ROWS]
            linear = not self._fourier_features_help(trial)
        agent = self._new_agent(linear)
        for rows, x in log.dataset.encoder.unit_chunks(order):
            agent.learn_batch(x, log.actions[rows], log.rewards[rows])
        return agent

    def run_replay(self) -> Replay:
        """Let an agent act on the rows, and learn from those where it takes the logged action."""
        log, agent, rewards = self.log, self._new_agent(self._linear), []
        order, random = self._row_order()
        propensities = _uniform_propensities(log) if log.propensities is None else log.propensities
        # Rejection sampling: among the accepted rows, every action is equally likely to be logged.
        order = order[random.random(log.n_rows) * propensities[order] < propensities.min()]
        for rows, x in log.dataset.encoder.unit_chunks(order):
            allowed = _allowed(log, rows)
            masks = [None] * len(rows) if allowed.all() else allowed
            for obs, row, mask in zip(x, rows, masks, strict=True):
                if agent.act(obs, mask=mask) == log.actions[row]:
                    agent.learn(obs, log.actions[row], log.rewards[row])
                    rewards.append(log.rewards[row])
        cause = f"{log.n_rows:,} rows are few for {len(log.labels)} actions"
        if log.propensities is not None and len(order) < log.n_rows / 2:
            cause = (
                f"{log_checks.describe_smallest(log, propensities)}, and replay keeps a row with "
                "probability (smallest propensity) / (its propensity)"
            )
        if not rewards:
            raise ValueError(
                f"the agent chose the logged action in none of the {len(order):,} rows that could "
                f"be used, as {cause}: `evaluate` uses every row"
            )
        notes = list(log.notes)
        if len(rewards) < log_checks.MIN_EFFECTIVE_ROWS:
            notes.append(
                f"{WARNING}only {len(rewards):,} of {log.n_rows:,} rows were used, as {cause}: "
                "`evaluate` uses every row"
            )
        else:
            notes += _check_rare_rewards(log, np.array(rewards))
        notes += [] if log.propensities is not None else [_check_uniform_logging(log)]
        mean, interval = float(np.mean(rewards)), _interval(np.array(rewards), log.rewards)
        logged = float(log.rewards.mean())
        return Replay(mean, interval, log.n_rows, len(rewards), logged, agent, notes)


def _allowed(log: Log, rows: Index) -> NDArray[np.bool_]:
    """The available actions, without those that the log never tried in such rows.

    If the agent could choose one of those, such rows would never match, and the rows that are used
    would be a biased sample.
    """
    rules = log.logging_policy.support_rules(log.logging_policy.never_tried)
    return allowed_in_rows(rules, log.dataset.encoder, log.available, rows)


def _uniform_propensities(log: Log) -> Array:
    chunks = in_chunks(np.arange(log.n_rows))
    return 1 / np.concatenate([_allowed(log, rows).sum(axis=1) for rows in chunks])


def _check_uniform_logging(log: Log) -> str:
    """A note that uniform logging is assumed, or a warning if a chi-squared test rejects that."""
    from scipy.stats import chisquare  # slow to import, and only logs need it

    policy = log.logging_policy
    expected = np.zeros_like(policy.counts)
    for rows in in_chunks(np.arange(log.n_rows)):
        allowed = _allowed(log, rows)
        np.add.at(expected, policy.segment_of[rows], allowed / allowed.sum(axis=1)[:, None])
    cells = expected > 0
    statistic = chisquare(policy.counts[cells], expected[cells], sum_check=False).statistic
    dof = max(cells.sum() - len(policy.segments), 1)  # each segment's total is fixed
    note = "without propensities, the logged actions are taken to be uniformly random"
    if not special.chdtrc(dof, statistic) < 1e-4:
        return note
    columns = policy.split_columns(log.dataset.recipe["parts"])
    sign = f"they depend on {listing(columns)}" if columns else "their counts say they were not"
    return (
        f"{WARNING}{note}, but {sign}, so the estimate is biased: give --propensity, or use "
        "`evaluate`, which estimates them"
    )


def _check_rare_rewards(log: Log, used: Array) -> list[str]:
    """Student's interval fails if nearly all rewards are equal. Wilson's, for 0 and 1, does not."""
    if np.isin(log.rewards, (0, 1)).all():
        return []
    remedy = "`evaluate` uses every row"
    return log_checks.rare_rewards(log, used, np.ones(len(used)), "rows used", remedy)


def _interval(used: Array, logged: Array) -> tuple[float, float] | None:
    """The 95% interval of the mean: Wilson's if every logged reward is 0 or 1, else Student's."""
    n, mean = len(used), float(used.mean())
    if np.isin(logged, (0, 1)).all():
        z = 1.959964
        centre, shrink = mean + z * z / (2 * n), 1 + z * z / n
        half = z * math.sqrt(mean * (1 - mean) / n + (z / n) ** 2 / 4)
        low, high = max((centre - half) / shrink, 0.0), min((centre + half) / shrink, 1.0)
        return min(low, mean), max(high, mean)
    half = float(half_width(used))
    return (mean - half, mean + half) if n > 1 else None


def replay(
    data: Any,
    action: Any,
    reward: Any,
    propensity: Any = None,
    *,
    agent: str = "ladder",
    seed: int | None = 0,
    available: Any = None,
    blank_reward: float | None = None,
    blank_action: Any = None,
    drop: Sequence[str] = (),
    features: Sequence[str] | None = None,
    types: Mapping[str, str] | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    linear: bool = False,
    **settings: Any,
) -> Replay:
    """Estimate from a log what an online agent would earn while it learns.

    The agent acts on each row in turn. If it chooses the logged action, the row's reward counts and
    the agent learns from it. Otherwise the row is discarded. To estimate what a policy would earn
    once it has finished learning, use `evaluate`.

    Parameters
    ----------
    data : path, data frame or array_like
        A table with a row for each decision.
    action, reward : str, int or array_like
        Each is a column's name or index, or a value for each row.
    propensity : str, int or array_like, optional
        The probability that the logging policy gave to the logged action. Without it, that policy
        must have been uniform.
    agent : str
        The agent's name, as for `mlmdp.make_agent`.
    seed : int
        Seeds the agent, the order of the rows and the rejection sampling.
    available, blank_reward, blank_action
        As for `evaluate`.
    drop, features, types, header, encoding, decimal, sheet, linear
        As for `LabelledTable`.
    **settings
        Keywords of the agent's class. With a `half_life` the rows keep their order, and otherwise
        they are shuffled.

    Returns
    -------
    Replay
        The estimate, its interval and the agent.
    """
    log = Log(
        data, action, reward, propensity,
        ReadOptions(drop, features, types, header, encoding, decimal, sheet),
        available, blank_reward, blank_action, settings.get("half_life"),
    )  # fmt: skip
    result = LogTrainer(log, agent, seed, linear, settings).run_replay()
    raise_warnings(result.notes)
    return result


def train(
    data: Any,
    action: Any,
    reward: Any,
    propensity: Any = None,
    *,
    agent: str = "ladder",
    seed: int | None = 0,
    available: Any = None,
    blank_reward: float | None = None,
    blank_action: Any = None,
    drop: Sequence[str] = (),
    features: Sequence[str] | None = None,
    types: Mapping[str, str] | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    linear: bool = False,
    **settings: Any,
) -> Agent:
    """Train an online agent on every row of a log.

    The parameters are those of `replay`. The rows are not weighted by their propensities: naming
    that column only keeps it out of the features and lets the log be checked.

    Returns
    -------
    Agent
        It is ready for `predict`, and can go on learning.
    """
    log = Log(
        data, action, reward, propensity,
        ReadOptions(drop, features, types, header, encoding, decimal, sheet),
        available, blank_reward, blank_action, settings.get("half_life"),
    )  # fmt: skip
    trained = LogTrainer(log, agent, seed, linear, settings).train()
    raise_warnings(log.notes)
    return trained
