"""Logs episodes of uniformly random play, as an agent with given features would see them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from mlmdp._runs.rollouts import GymRollout
from mlmdp._support import checks
from mlmdp.envs._wrappers import action_space
from mlmdp.features import Features
from mlmdp.features._actions import actions_for
from mlmdp_fast.runtime.run_statistics import UNLIMITED, RunStatistics


class _Recorder:
    stored = 0

    def __init__(
        self, features: Features, env: gym.Env, horizon: int, seed: int | None, actions: Any
    ) -> None:
        self.features, self.horizon, self.actions = features, horizon, actions
        self._n_actions = len(actions_for(self, action_space(env)))
        self._random = np.random.default_rng(checks.stream(seed, "agent"))
        self.transitions: list[tuple[Any, ...]] = []

    def act(self, obs: Any, step: int, mask: Any) -> int:
        allowed = range(self._n_actions) if mask is None else np.flatnonzero(mask)
        return int(allowed[int(self._random.random() * len(allowed))])

    def learn(self, *transition: Any) -> None:
        self.transitions.append(transition)


def uniform_play(
    env: gym.Env,
    features: Features,
    horizon: int,
    seed: int | None,
    masks: bool,
    actions: Any = None,
) -> Iterator[dict[str, Any]]:
    """Episodes without end, in the form of a log. An action is its index, in `actions` if given.

    An agent is not shown a terminal state, so the observation before it stands in its place.
    """
    recorder = _Recorder(features, env, horizon, seed, actions)
    statistics = RunStatistics(UNLIMITED)
    rollout = GymRollout(recorder, env, None, statistics, seed, masks)
    while True:
        statistics.pause, recorder.transitions = statistics.done + 1, []
        rollout.play()
        seen, chosen, rewards, following, _, allowed, next_allowed = zip(
            *recorder.transitions, strict=True
        )
        ended, is_last = following[-1] is None, np.arange(len(chosen)) == len(chosen) - 1
        yield {
            "observations": [*seen, seen[-1] if ended else following[-1]],
            "actions": list(chosen),
            "rewards": np.ravel(rewards),
            "terminations": is_last & ended,
            "truncations": is_last & (not ended),
            "masks": [*allowed, allowed[-1] if ended else next_allowed[-1]] if masks else None,
        }
