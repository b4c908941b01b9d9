"""Lets `run` play an offline policy, which has no horizon of its own and learns nothing."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np

from mlmdp._agents.offline_policy import Policy
from mlmdp._episodes.reading import action_key, action_labels
from mlmdp._runs.make import check_env
from mlmdp.envs._vector import is_vector, member
from mlmdp.envs._wrappers import action_space, time_limit

_LEAST_STEPS, _LONGER = 1_000, 10  # without any time limit: the steps, and times the log's longest


class PolicyPlayer:
    """The policy with an agent's interface: its actions are indices into those of the task."""

    def __init__(self, policy: Policy, env: Any) -> None:
        if is_vector(env):
            with member(env) as one:
                space, limit = action_space(one), time_limit(one)
        else:
            check_env(env)
            space, limit = action_space(env), time_limit(env)
        self._policy, self.stored = policy, policy.stored
        self.horizon = limit or max(_LEAST_STEPS, _LONGER * policy._longest)
        self.actions, labels = None, policy._labels
        if isinstance(space, gym.spaces.Box) and labels.size == len(labels) * space.low.size:
            # The logged actions need not be those of a grid.
            self.actions, own = labels.reshape(-1, *space.shape), policy.actions
        else:
            own = action_labels(space)
        places = {action_key(action): i for i, action in enumerate(own)}
        if labels.dtype == object or not all(action_key(action) in places for action in labels):
            raise ValueError(
                f"the policy's actions, such as {policy.actions[-1]!r}, are not all in {space}: "
                "run it on the task that its log came from, or call its act in a loop of your own"
            )
        self._places = np.array([places[action_key(action)] for action in labels])

    def act(self, obs: Any, step: int, mask: Any) -> int:
        if mask is not None and not np.any(own := np.asarray(mask)[self._places]):
            return int(np.argmax(mask))  # the log has none of the allowed actions
        return int(self._places[self._policy._core.act(obs, step, None if mask is None else own)])

    def learn(self, *transition: Any) -> None:
        pass
