"""An agent that fits an environment."""

from __future__ import annotations

import copy
import inspect
from typing import Any

import gymnasium as gym
import numpy as np

from mlmdp._agents import agent_class
from mlmdp._agents.base import Agent
from mlmdp._support import checks
from mlmdp.envs import FiniteMDP, _solving
from mlmdp.envs._probing import random_play
from mlmdp.envs._wrappers import time_limit
from mlmdp.features import Features, Function, Table, _spaces


def check_env(env: Any) -> None:
    if not isinstance(env, gym.Env):
        raise TypeError(
            f"env must be a Gymnasium environment, not {env!r:.60}: see mlmdp.envs.make"
        )


def setting_names(name: str) -> list[str]:
    return list(inspect.signature(agent_class(name).__init__).parameters)[2:]


def build(name: str, features: Any, defaults: dict[str, Any], settings: dict[str, Any]) -> Agent:
    """The named agent with the user's settings, and those of `defaults` that it takes."""
    cls, known = agent_class(name), setting_names(name)
    for key in settings:
        checks.choice(f"setting of {name}", key, known)
    agent: Agent = cls(features, **{k: v for k, v in defaults.items() if k in known} | settings)
    return agent


def _features(env: gym.Env, given: Any, seed: int | None) -> Any:
    bare = env.unwrapped
    if callable(given):
        shape = np.shape(given(_sample(env)))
        if len(shape) != 2 or shape[0] != _spaces.count_actions(env):
            raise ValueError(
                f"the feature function returned shape {shape}: return a row for each of the "
                f"{_spaces.count_actions(env)} actions, or see mlmdp.features.Function"
            )
        return Function(given, shape[1])
    if given is not None:
        return given
    if env.observation_space is bare.observation_space:
        if isinstance(own := getattr(bare, "_features", None), Features):
            return own
        if isinstance(bare, FiniteMDP) and bare.features is not None:
            return Table(bare.features)
    return _spaces.choose_features(env, seed, random_play)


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
    horizon = settings.pop("horizon", None)
    if horizon is None and (horizon := time_limit(env)) is None:
        raise ValueError(
            "the environment has no time limit: give the length of an episode, as horizon= "
            "or --horizon"
        )
    bare = env.unwrapped
    defaults: dict[str, Any] = {"horizon": horizon, "seed": seed}
    if record.pools_steps:
        defaults["stationary"] = not isinstance(bare, FiniteMDP) or bare.stationary
    if record.needs_reward_range and (bounds := _solving.reward_bounds(env)):
        defaults["reward_range"] = bounds
    agent = build(name, _features(env, settings.pop("features", None), seed), defaults, settings)
    if agent.features is getattr(bare, "_features", None):
        agent._extras = dict(getattr(bare, "_extras", {}))
    return agent
