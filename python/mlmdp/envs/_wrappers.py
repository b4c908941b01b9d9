"""What an environment's wrappers do to its task."""

from __future__ import annotations

from typing import Any

import gymnasium as gym

from mlmdp.envs._task import task_of

DRAWING = (gym.wrappers.HumanRendering, gym.wrappers.RecordVideo, gym.wrappers.RenderCollection)
# Under any other wrapper, the model of the bare environment may not be that of the task.
HARMLESS = (
    *DRAWING,
    gym.wrappers.OrderEnforcing,
    gym.wrappers.PassiveEnvChecker,
    gym.wrappers.RecordEpisodeStatistics,
    gym.wrappers.TimeLimit,
)


def layers(env: gym.Env) -> list[Any]:
    """The wrappers from the outside in, and then the environment itself."""
    return [env, *layers(env.env)] if isinstance(env, gym.Wrapper) else [env]


def is_plain(env: gym.Env) -> bool:
    """Whether the wrappers leave observations, actions and rewards as they are."""
    return all(type(wrapper) in HARMLESS for wrapper in layers(env)[:-1])


def time_limit(env: gym.Env) -> int | None:
    limits = [w._max_episode_steps for w in layers(env) if isinstance(w, gym.wrappers.TimeLimit)]
    if task := task_of(env):
        limits.append(task.horizon)
    return min(limits, default=None)
