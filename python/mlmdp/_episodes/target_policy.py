"""Finds the action that a user's policy takes in each row of a log."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from mlmdp._agents.base import Agent
from mlmdp._agents.offline_policy import Policy
from mlmdp._episodes.log import EpisodeLog, Index
from mlmdp._support.notes import listing
from mlmdp._support.table_recipe import category_name

_CHUNK_ROWS = 4_096


def _key(action: Any) -> Any:
    """The same for 2, 2.0 and "2", and for an array and the list that a log has in its place."""
    if np.size(action) == 1:
        action = np.ravel(action).tolist()[0]
        return category_name(action * 1 if isinstance(action, bool) else action)
    return tuple(np.ravel(action).astype(np.float32).tolist())


def _indices(chosen: list[Any], log: EpisodeLog) -> Index:
    """Each action's index among the log's labels, or -1."""
    places = {_key(label): i for i, label in enumerate(log.labels)}
    places |= {name: places[key] for name, key in (("true", "1"), ("false", "0")) if key in places}
    places |= {key: places[name] for name, key in (("true", "1"), ("false", "0")) if name in places}
    if all(np.isscalar(action) for action in chosen):
        known = {action: places.get(_key(action), -1) for action in set(chosen)}
        found = np.array([known[action] for action in chosen])
    else:
        found = np.array([places.get(_key(action), -1) for action in chosen])
    is_text = isinstance(log.labels[0], str)
    if found.max() < 0 and (chosen[0] is None or isinstance(chosen[0], str) != is_text):
        raise ValueError(
            f"the policy chose {chosen[0]!r:.60}, and the log's actions are "
            f"{listing(list(map(repr, log.labels)))}: return one of those"
        )
    return found


def _originals(log: EpisodeLog, rows: slice) -> list[Any]:
    return list(map(log.original, log.episode[rows].tolist(), log.step[rows].tolist()))


def _of_offline_policy(policy: Policy, log: EpisodeLog) -> list[Any]:
    own = _indices(policy.actions, log)
    names = policy._header["names"] and policy._header["names"]["obs"]
    chosen = list[Any]()
    for start in range(0, len(log.actions), _CHUNK_ROWS):
        rows = slice(start, start + _CHUNK_ROWS)
        observations: Any = log.observations[rows]
        if names or policy._reader:
            observations = _originals(log, rows)
        if isinstance(names, dict) and "table" in log.extras:  # whose rows have further columns
            observations = [{k: x for k, x in row.items() if k in names} for row in observations]
        masks = log.allowed[rows][:, own] | (own < 0)
        masks[~masks.any(axis=1)] = True
        chosen += policy.act_batch(observations, log.step[rows], masks).tolist()
    return chosen


def _of_agent(agent: Agent, log: EpisodeLog) -> list[Any]:
    if agent.horizon < log.longest:
        raise ValueError(
            f"the agent's horizon is {agent.horizon}, and an episode has {log.longest} steps: give "
            "an agent that was made for this task"
        )
    masks = None if log.allowed.all() else log.allowed
    indices = agent.frozen().act_batch(_originals(log, slice(None)), log.step, masks).tolist()
    if agent.actions is not None:
        return list(agent.actions[indices])
    is_same = agent.features.n_actions == len(log.labels)
    return [log.labels[index] for index in indices] if is_same else list(indices)


def _of_function(act: Callable[..., Any], log: EpisodeLog) -> list[Any]:
    """It gets the step if it takes two arguments, and the mask if it has a parameter `mask`."""
    try:
        signature = inspect.signature(act)
    except ValueError:  # compiled, without a signature
        signature = inspect.signature(lambda obs, step: None)
    try:
        count = len(signature.bind(0, 0).args)
    except TypeError:
        count = 2 if "mask" in list(signature.parameters)[2:] else 1
    masked = "mask" in signature.parameters
    chosen = []
    for row, (episode, step) in enumerate(
        zip(log.episode.tolist(), log.step.tolist(), strict=True)
    ):
        keywords = {"mask": log.allowed[row].copy()} if masked else {}
        chosen.append(act(*(log.original(episode, step), step)[:count], **keywords))
    return chosen


def check_policy(policy: Any) -> None:
    if not callable(getattr(policy, "act", policy)):
        raise TypeError(
            f"the policy is {policy!r:.60}: give an object with act(obs, step), or such a function"
        )


def actions_of(policy: Any, log: EpisodeLog) -> Index:
    """For each row, an index into the log's labels; -1 for an action that the log never took."""
    if isinstance(policy, Policy):
        return _indices(_of_offline_policy(policy, log), log)
    if isinstance(policy, Agent):
        return _indices(_of_agent(policy, log), log)
    return _indices(_of_function(getattr(policy, "act", policy), log), log)
