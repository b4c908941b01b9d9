"""What an environment's wrappers do to its task."""

from __future__ import annotations

from collections.abc import Iterator

import gymnasium as gym

# Under any other wrapper, the model of the bare environment may not be that of the task.
_HARMLESS = {
    "HumanRendering",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "RecordEpisodeStatistics",
    "RecordVideo",
    "RenderCollection",
    "TimeLimit",
}


def wrappers(env: gym.Env) -> Iterator[gym.Wrapper]:
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env


def is_plain(env: gym.Env) -> bool:
    """Whether the wrappers leave observations, actions and rewards as they are."""
    return all(type(wrapper).__name__ in _HARMLESS for wrapper in wrappers(env))


def time_limit(env: gym.Env) -> int | None:
    limits = [w._max_episode_steps for w in wrappers(env) if isinstance(w, gym.wrappers.TimeLimit)]
    own = getattr(env.unwrapped, "horizon", None)
    if isinstance(own, int):
        limits.append(own)
    return min(limits, default=None)
