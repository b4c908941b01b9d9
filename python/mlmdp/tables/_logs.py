"""Evaluating and training an agent on a log of past decisions."""

from __future__ import annotations

import math
from collections.abc import Sequence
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
from mlmdp.features import Features
from mlmdp.tables import _sheet
from mlmdp.tables._cells import Column
from mlmdp.tables._encoding import Problem, features_for

_TRIAL_ROWS = 20_000  # on which `train` tries whether waves help
_TRUTHS = {"yes": 1.0, "no": 0.0}


@dataclass(frozen=True)
class Replay:
    """What `replay` returns.

    Attributes
    ----------
    mean_return : float
        The mean reward over the rows used: an estimate of what the agent would have earned
        per round, learning as it went, in a live run of `used` rounds.
    interval : (float, float) or None
        Its 95% interval, which takes those rounds as independent. None with one row.
    rows, used : int
    logged_return : float
        The mean reward of the whole log.
    agent : Agent
        Trained on the rows used.
    notes : list of str
    """

    mean_return: float
    interval: tuple[float, float] | None
    rows: int
    used: int
    logged_return: float
    agent: Agent = field(repr=False, compare=False)
    notes: list[str] = field(repr=False)


class Log:
    def __init__(
        self,
        data: Any,
        action: Any,
        reward: Any,
        propensity: Any,
        drop: Any,
        *reading: Any,
        linear: bool = False,
    ) -> None:
        self._linear = checks.flag("linear", linear)
        sheet = _sheet.read(data, [action, reward], *reading)
        others = [sheet.pick(reward, "reward")]
        if propensity is not None:
            others.append(sheet.pick(propensity, "propensity"))
        self.problem = Problem(sheet, sheet.pick(action, "action"), others, drop)
        self.notes, self.n_rows = self.problem.notes, len(self.problem.actions)
        self.rewards, *chances = (self._numbers(column) for column in self.problem.others)
        self.chances = chances[0] if chances else None
        if chances and (bad := (chances[0] <= 0) | (chances[0] > 1)).any():
            raise ValueError(
                f"a propensity is {chances[0][bad.argmax()]:g}: give probabilities above 0 and at "
                "most 1, or leave the column out if actions were chosen uniformly"
            )

    def _numbers(self, column: Column) -> NDArray[np.float64]:
        numbers, _ = column.numbers(self.problem.marks[column.name])
        for i, cell in enumerate(column.values):
            if math.isnan(numbers[i]):
                numbers[i] = _TRUTHS.get(str(cell).lower(), math.nan)
            elif isinstance(cell, str) and cell.endswith("%"):
                numbers[i] /= 100
            if math.isnan(numbers[i]):
                raise ValueError(f"column {column.name} holds {cell!r}: give a number in every row")
        return numbers[column.codes]

    def _agent(self, name: str, seed: int | None, settings: dict[str, Any], linear: bool) -> Agent:
        bounds = min(self.rewards.min(), 0.0), max(self.rewards.max(), 1.0)
        features: Features = self.problem.features
        if agent_class(name)._record.takes_waves:
            features = features_for(self.problem.recipe, seed, linear)
        agent = build(name, features, {"seed": seed, "reward_range": bounds}, settings)
        if agent.horizon != 1:
            raise ValueError("a log is a bandit, whose horizon is 1: leave the horizon out")
        agent._extras = {"table": self.problem.recipe}
        return agent

    def _shuffled(self, seed: int | None) -> tuple[NDArray[np.intp], np.random.Generator]:
        random = np.random.default_rng(checks.stream(seed, "rows"))
        return random.permutation(self.n_rows), random

    def _wants_waves(self, curved: Agent, order: NDArray[np.intp]) -> bool:
        """Whether they predict the last fifth of these rows better than a plane, from the rest.

        The plane is fitted to the rows as they were before each was scaled to length 1.
        """
        plane, errors = LadderUCB(self.problem.features), np.zeros(2)
        seen, unseen = np.split(order, [len(order) * 4 // 5])
        actions, rewards = self.problem.actions, self.rewards
        for rows, x in self.problem.rows.chunks(seen):
            curved.learn_batch(x, actions[rows], rewards[rows])
            plane.learn_batch(x / x[:, :1], actions[rows], rewards[rows])
        for rows, x in self.problem.rows.chunks(unseen):
            for obs, action, reward in zip(x, actions[rows], rewards[rows], strict=True):
                both = curved.explain(obs), plane.explain(obs / obs[0])
                errors += [(reward - one.estimates[action]) ** 2 for one in both]
        return bool(errors[0] < errors[1])

    def train(self, name: str, seed: int | None, settings: dict[str, Any]) -> Agent:
        order, linear = self._shuffled(seed)[0], self._linear
        if not linear and agent_class(name)._record.takes_waves:
            trial = self._agent(name, seed, settings, linear=False)
            linear = not self._wants_waves(trial, order[:_TRIAL_ROWS])
        agent = self._agent(name, seed, settings, linear)
        for rows, x in self.problem.rows.chunks(order):
            agent.learn_batch(x, self.problem.actions[rows], self.rewards[rows])
        return agent

    def replay(self, name: str, seed: int | None, settings: dict[str, Any]) -> Replay:
        agent, actions = self._agent(name, seed, settings, self._linear), self.problem.actions
        order, random = self._shuffled(seed)
        if self.chances is None:
            self._note_imbalance()
        else:  # thin the log until every action is as likely to have been logged
            order = order[random.random(self.n_rows) * self.chances[order] < self.chances.min()]
        used = []
        for rows, x in self.problem.rows.chunks(order):
            for obs, action, reward in zip(x, actions[rows], self.rewards[rows], strict=True):
                if agent.act(obs) == action:
                    agent.learn(obs, action, reward)
                    used.append(reward)
        if not used:
            raise ValueError(
                f"the agent chose the logged action in none of the {len(order):,} rows that could "
                "be used: give a longer log, or one without very small propensities"
            )
        mean, interval = float(np.mean(used)), _interval(np.array(used), self.rewards)
        logged = float(self.rewards.mean())
        return Replay(mean, interval, self.n_rows, len(used), logged, agent, self.notes)

    def _note_imbalance(self) -> None:
        counts = np.bincount(self.problem.actions)
        chi_square = ((counts - counts.mean()) ** 2).sum() / counts.mean()
        note = "without propensities, the logged actions are taken to be uniformly random"
        if special.chdtrc(len(counts) - 1, chi_square) < 1e-4:
            note += "; their counts say they were NOT, so the estimate is biased: give --propensity"
        self.notes.append(note)


def _interval(used: NDArray[np.float64], logged: NDArray[np.float64]) -> tuple[float, float] | None:
    n, mean = len(used), float(used.mean())
    if np.isin(logged, (0, 1)).all():  # Wilson's, which holds up when clicks are few
        z = 1.959964
        centre, half = (
            mean + z * z / (2 * n),
            z * math.sqrt(mean * (1 - mean) / n + (z / n) ** 2 / 4),
        )
        shrink = 1 + z * z / n
        return min(max((centre - half) / shrink, 0.0), mean), max(
            min((centre + half) / shrink, 1.0), mean
        )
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
    drop: Sequence[str] = (),
    header: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    linear: bool = False,
    **settings: Any,
) -> Replay:
    """Estimate by rejection sampling what an agent would earn on the log's stream of contexts.

    Rows are shuffled. One is used, and learned from, if the agent chooses its action.

    Parameters
    ----------
    data, drop, header, encoding, decimal, linear
        As for `LabelledTable`.
    action, reward, propensity : str, int or array_like
        Columns, or a value for each row. The propensity is the chance that the logging policy
        gave to the logged action; without it, that policy must have been uniform.
    agent : str
    seed : int
    **settings
        Keywords of the agent's class.
    """
    log = Log(data, action, reward, propensity, drop, header, encoding, decimal, linear=linear)
    return log.replay(agent, seed, settings)


def train(
    data: Any,
    action: Any,
    reward: Any,
    propensity: Any = None,
    *,
    agent: str = "ladder",
    seed: int | None = 0,
    drop: Sequence[str] = (),
    header: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    linear: bool = False,
    **settings: Any,
) -> Agent:
    """An agent that has been offered every row of a log, ready for `predict`.

    The parameters are those of `replay`. The propensity is only kept out of the features.
    """
    log = Log(data, action, reward, propensity, drop, header, encoding, decimal, linear=linear)
    return log.train(agent, seed, settings)
