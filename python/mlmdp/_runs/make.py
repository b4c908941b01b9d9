"""An agent that fits an environment."""

from __future__ import annotations

import copy
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from mlmdp._agents import agent_class, setting_names
from mlmdp._agents.base import Agent
from mlmdp._support import checks
from mlmdp.envs import _solving
from mlmdp.envs._probing import random_play
from mlmdp.envs._task import task_of
from mlmdp.envs._wrappers import time_limit
from mlmdp.features import Function, _spaces
from mlmdp.features._named import names_for


def check_env(env: Any) -> None:
    if not isinstance(env, gym.Env):
        raise TypeError(
            f"env must be a Gymnasium environment, not {env!r:.60}: see mlmdp.envs.make"
        )


def build(name: str, features: Any, defaults: dict[str, Any], settings: dict[str, Any]) -> Agent:
    """The named agent with the user's settings, and those of `defaults` that it takes."""
    cls, known = agent_class(name), setting_names(name)
    for key in settings:
        checks.choice(f"setting of {name}", key, known)
    agent: Agent = cls(features, **{k: v for k, v in defaults.items() if k in known} | settings)
    return agent


def _features(
    env: gym.Env, given: Any, seed: int | None, waves: bool
) -> tuple[Any, dict[str, Any]]:
    """The features, and what is to be saved with an agent that has them."""
    if callable(given):
        shape = np.shape(given(_sample(env)))
        if len(shape) != 2 or shape[0] != _spaces.count_actions(env):
            raise ValueError(
                f"the feature function returned shape {shape}: return a row for each of the "
                f"{_spaces.count_actions(env)} actions, or see mlmdp.features.Function"
            )
        return Function(given, shape[1]), {}
    task = task_of(env)
    if task and env.observation_space is task.observation_space:
        own, extras = task._own_features(waves and given is None, seed)
        if own is not None and (given is None or given is own):
            return own, extras
    return _spaces.choose_features(env, seed, random_play) if given is None else given, {}


def _horizon(env: gym.Env) -> int:
    if (limit := time_limit(env)) is not None:
        return limit
    remedy = "give the length of an episode, as horizon= or --horizon"
    # Release 0.1.0 took this for a time limit, and programs may rest on that.
    own = getattr(env.unwrapped, "horizon", None)
    if not isinstance(own, int):
        raise ValueError(f"the environment has no time limit: {remedy}")
    warnings.warn(
        f"the environment has no time limit, so its attribute horizon, {own}, is taken for one: "
        + remedy,
        stacklevel=3,
    )
    return own


def _sample(env: gym.Env) -> Any:
    """An observation, drawn without advancing the space's own generator."""
    space = copy.deepcopy(env.observation_space)
    space.seed(0)
    return space.sample()


def make_agent(name: str, env: gym.Env, seed: int | None = None, **settings: Any) -> Agent:
    """An agent whose features, horizon and reward range come from the environment.

    Parameters
    ----------
    name : str
        Such as "ladder" or "sup-lsvi-ucb". `mlmdp run --help` lists them all.
    env : gymnasium.Env
        Its action space must be Discrete.
    seed : int, optional
        For ties, noise and the choice of features.
    **settings
        Keywords of the agent's class, `features` and `horizon` among them. They overrule what
        the environment says.

    Examples
    --------
    >>> import gymnasium
    >>> agent = make_agent("ladder", gymnasium.make("FrozenLake-v1"))
    >>> agent.horizon, agent.features
    (100, OneHot(d=64, n_actions=4))
    """
    record = agent_class(name)._record
    check_env(env)
    _spaces.count_actions(env)
    if (horizon := settings.pop("horizon", None)) is None:
        horizon = _horizon(env)
    defaults: dict[str, Any] = {"horizon": horizon, "seed": seed}
    if record.pools_steps:
        task = task_of(env)
        defaults["stationary"] = task is None or task.stationary
    if record.needs_reward_range and (bounds := _solving.reward_bounds(env)):
        defaults["reward_range"] = bounds
    given = settings.pop("features", None)
    features, extras = _features(env, given, seed, record.takes_waves)
    agent = build(name, features, defaults, settings)
    agent._extras, agent._chose_features = extras, given is None
    if given is None and isinstance(env.observation_space, (gym.spaces.Dict, gym.spaces.Tuple)):
        names = names_for(features)  # the features follow the space's keys
        names.read(_sample(env), "obs")
        agent._names = names.layouts or None
    return agent
