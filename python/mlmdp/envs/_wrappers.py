"""What an environment's wrappers do to its task."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from mlmdp.envs._task import task_of


class Observer(gym.Wrapper):
    """A wrapper of our own that passes every call on, and tells `watch` of each reset and step."""

    def __init__(self, env: gym.Env, watch: Callable[[bool, bool], None]) -> None:
        """`watch` is told whether an episode has begun, and whether it is over."""
        super().__init__(env)
        self._watch = watch

    def reset(self, **options: Any) -> Any:
        outcome = self.env.reset(**options)
        self._watch(True, False)
        return outcome

    def step(self, action: Any) -> Any:
        outcome = self.env.step(action)
        self._watch(False, outcome[2] or outcome[3])
        return outcome


DRAWING = (gym.wrappers.HumanRendering, gym.wrappers.RecordVideo, gym.wrappers.RenderCollection)
# Under any other wrapper, the model of the bare environment may not be that of the task.
HARMLESS = (
    *DRAWING,
    Observer,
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


def before_flattening(env: gym.Env) -> gym.Space | None:
    """The space that the observations were in, if flattening is the last thing done to them."""
    for layer in layers(env)[:-1]:
        if type(layer) is gym.wrappers.FlattenObservation:
            space: gym.Space = layer.env.observation_space
            return space
        if isinstance(layer, gym.ObservationWrapper) or (
            layer.observation_space is not layer.env.observation_space
        ):
            break
    return None


def action_space(env: Any, name: str = "action_space") -> gym.Space:
    """The space of actions. `ClipAction` declares no bounds, so under it, the Box it clips to."""
    space: gym.Space = getattr(env, name)
    while env is not env.unwrapped and "env" in vars(env) and getattr(env, name) == space:
        if type(env).__name__.startswith("ClipAction"):  # Gymnasium has several
            return action_space(env.env, name)
        env = env.env
    return space


def mask_method(env: Any) -> Callable[[], Any] | None:
    """The method by which sb3-contrib asks an environment for its mask, if it has one."""
    for layer in layers(env):
        # hasattr would make Gymnasium 0.29 warn.
        if hasattr(type(layer), "action_masks") or "action_masks" in getattr(layer, "__dict__", ()):
            method: Callable[[], Any] = layer.action_masks
            return method
    return None


def by_dimension(mask: Any, space: gym.Space) -> Any:
    """Split sb3-contrib's mask, which its length alone may not tell from one of combinations."""
    if isinstance(space, (gym.spaces.MultiDiscrete, gym.spaces.MultiBinary)):
        ends = np.cumsum(getattr(space, "nvec", np.full(space.shape, 2)))
        if not isinstance(mask, tuple) and np.shape(mask) == (ends[-1],):
            return tuple(np.split(np.asarray(mask), ends[:-1]))
    return mask


def action_mask(info: dict[str, Any], env: Any) -> Any:
    """Gymnasium's mask, or else sb3-contrib's, or else None."""
    if "action_mask" in info:
        return info["action_mask"]
    return by_dimension(method(), env.action_space) if (method := mask_method(env)) else None
