"""Finds the action that a user's policy takes in each row of a log."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from mlmdp._agents.base import Agent
from mlmdp._agents.offline_policy import Policy
from mlmdp._episodes.log import EpisodeLog, Index
from mlmdp._episodes.reading import action_key
from mlmdp._support.notes import WARNING, listing
from mlmdp._support.table_recipe import category_name
from mlmdp.features._named import Names
from mlmdp_fast.common.arrays import as_numbers


def _key(action: Any) -> Any:
    """The same for 2, 2.0 and "2", and for an array and the list that a log has in its place."""
    if np.size(action) == 1:
        action = np.ravel(action).tolist()[0]
        if isinstance(action, float) and not action.is_integer():
            action = float(str(np.float32(action)))
        return category_name(action + 0 if isinstance(action, (bool, float)) else action)
    return action_key(action)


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


def as_read_by(policy: Policy, log: EpisodeLog) -> EpisodeLog:
    """The log with the numbers that this policy makes of its observations, by their names."""
    names, observations = policy._header["names"], log.observations
    own, logged = (extras.get("table", {}).get("parts") for extras in (policy._extras, log.extras))
    if (names or own) and repr((names, own)) != repr((log.names, logged)):
        reader, layout = Names(names, False), names and names["obs"]

        def read(episode: int, step: int) -> Any:
            obs = log.original(episode, step)
            if policy._reader:
                return policy._reader(obs)
            if logged and isinstance(layout, dict):  # a table's rows may have further columns
                obs = {key: cell for key, cell in obs.items() if key in layout}
            return as_numbers(reader.read(obs, "an observation"), "an observation").ravel()

        observations = np.array(list(map(read, log.episode.tolist(), log.step.tolist())))
    if observations.shape[1] != (width := policy._core._encoder.p):
        raise ValueError(
            f"the policy takes {width} numbers, and the log's observations have "
            f"{observations.shape[1]}: give a log with the columns that it was learned from"
        )
    return dataclasses.replace(log, observations=observations)


def _masks_for(actions: list[Any], log: EpisodeLog) -> Any:
    """The log's masks, with an entry for each of these actions."""
    own = _indices(actions, log)
    masks = log.allowed[:, own] | (own < 0)
    masks[~masks.any(axis=1)] = True
    return masks


def _of_offline_policy(policy: Policy, log: EpisodeLog) -> list[Any]:
    masks = _masks_for(policy.actions, log)
    indices = policy._new_core(reads_rows=False).act_batch(log.observations, log.step, masks)
    return list(policy._labels[indices].tolist())


def _of_agent(agent: Agent, log: EpisodeLog) -> list[Any]:
    if agent.horizon < log.longest:
        raise ValueError(
            f"the agent's horizon is {agent.horizon}, and an episode has {log.longest} steps: give "
            "an agent that was made for this task"
        )
    masks = None if log.allowed.all() else log.allowed
    if masks is not None and agent.actions is not None:
        masks = _masks_for(list(agent.actions), log)
    observations = list(map(log.original, log.episode.tolist(), log.step.tolist()))
    indices = agent.frozen().act_batch(observations, log.step, masks).tolist()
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
    """For each row, an index into the log's labels; -1 for an action that the log never took.

    An offline policy needs the log from `as_read_by`.
    """
    if isinstance(policy, Policy):
        chosen = _of_offline_policy(policy, log)
    elif isinstance(policy, Agent):
        chosen = _of_agent(policy, log)
    else:
        chosen = _of_function(getattr(policy, "act", policy), log)
    if (found := _indices(chosen, log)).min() < 0:
        log.notes.append(
            f"{WARNING}the policy chose {chosen[found.argmin()]!r:.60}, which the log never took. "
            f"Its actions are {listing(list(map(repr, log.labels)))}"
        )
    return found
