"""`make_agent(..., log=)`: trains an agent on logged episodes, and gives it a policy as a guide."""

from __future__ import annotations

from typing import Any

import numpy as np

from mlmdp._agents.base import Agent
from mlmdp._agents.warm_start import Guide
from mlmdp._episodes import fitting, leakage
from mlmdp._episodes.log import EpisodeLog
from mlmdp_fast.common.outliers import OutlierFilter

_MOST_STEPS = 50_000  # about a replay buffer's capacity; the guide is fitted to the whole log


def _train(agent: Agent, log: EpisodeLog) -> None:
    for episode in np.flatnonzero(log.ends >= len(log.actions) - _MOST_STEPS).tolist():
        start, length = log.starts[episode], min(log.lengths[episode], agent.horizon)
        rows = np.arange(start, start + length)
        observations: list[Any] = [log.original(episode, step) for step in range(length + 1)]
        masks = np.r_[log.allowed[start : log.ends[episode] + 1], log.last_allowed[[episode]]]
        if log.terminated[episode] and length == log.lengths[episode]:
            observations[-1] = None
        agent.learn_batch(
            observations[:-1], log.actions[rows], log.rewards[rows], observations[1:],
            log.step[rows], masks[:length], masks[1 : length + 1],
        )  # fmt: skip


def _without_outliers(log: EpisodeLog) -> EpisodeLog:
    """The episodes that hold no outlier, if they are most of the log."""
    rows = np.ascontiguousarray(np.c_[log.observations, log.rewards], float)
    found = OutlierFilter(rows.shape[1] - 1).find_in_log(rows)
    clean = np.setdiff1d(log.episode, log.episode[found])
    is_most = 2 * log.lengths[clean].sum() > len(rows) >= 20
    return log.take(clean)[0] if found.any() and is_most else log


def start_from_log(agent: Agent, log: EpisodeLog, seed: int | None) -> None:
    """The log's labels must be the task's actions, in the order of the agent's indices."""
    try:
        _train(agent, log)
    except ValueError as error:
        raise ValueError(f"the log does not fit the environment: {error}") from None
    agent._extras["log"] = leakage.signature(log)["digest"]
    log = _without_outliers(log)
    policy = fitting.fit(log, seed, agent._threads, agent._settings.get("discount"))
    agent._guide = Guide(policy, log.returns, seed)
