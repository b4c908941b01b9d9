"""How release 0.1.0 recognised a run: its digest of a task, and the agent that it chose."""

from __future__ import annotations

import contextlib
import json
from typing import Any

import gymnasium as gym
import numpy as np

from mlmdp._agents.base import Agent
from mlmdp._runs.make import build, choose_features
from mlmdp._support import archive
from mlmdp._support.digest import fingerprint
from mlmdp._support.files import FilePath
from mlmdp.envs._identity import identity
from mlmdp.envs._probing import random_play
from mlmdp.envs._solving import outcomes
from mlmdp.envs._task import is_described, task_of
from mlmdp.envs._wrappers import HARMLESS, layers, time_limit
from mlmdp.features._actions import count_actions
from mlmdp.features._boxes import Adaptive, Cells
from mlmdp.features._kinds import FourierExpansion


def _behaviour(env: gym.Env) -> str | None:
    """A digest of some random play, if a seed determines that."""
    try:
        first, second = (fingerprint(random_play(env, 1000)) for _ in range(2))
    except TypeError:  # observations that are not numbers
        return None
    return first if first == second else None


def _is_as_registered(bare: Any) -> bool:
    """Whether its id and keywords, as JSON shows them, say all about it."""
    try:
        json.dumps(bare.spec.kwargs)
        fresh = gym.make(bare.spec).unwrapped
    except Exception:  # keywords that JSON cannot hold, or whatever its constructor raises
        return False
    with contextlib.closing(fresh):
        return identity(fresh) == (identity(bare).parts, None)


def task_digest(env: gym.Env) -> tuple[str, bool]:
    """The digest, and whether it covers enough to be trusted."""
    bare: Any = env.unwrapped
    spec, task, own = bare.spec, task_of(env), getattr(bare, "horizon", None)
    limits = [limit for limit in (time_limit(env), own) if isinstance(limit, int)]
    names = [type(w).__name__ for w in layers(env)[:-1] if type(w) not in HARMLESS]
    if names or not (spec or task):
        behaviour = _behaviour(env)
        trusted = behaviour not in (None, fingerprint(None))
    else:
        behaviour, trusted = None, is_described(bare) or _is_as_registered(bare)
    made = [type(bare).__qualname__, spec and spec.id, spec and spec.kwargs, outcomes(env)]
    what = task._fingerprint() if task else made
    return fingerprint(what, min(limits, default=None), names, behaviour), trusted


def default_agent(agent: Agent, env: gym.Env) -> Agent | None:
    """The agent that release 0.1.0 built from the same arguments, or None if it is the same.

    Only the ladder's default features, and the method for a user's own, have changed since.
    """
    features = agent.features
    if agent._chose_features and isinstance(features, (FourierExpansion, Adaptive, Cells)):
        try:
            seed = agent._settings["seed"]
            features, _ = choose_features(env, None, count_actions(env), seed, False, False)
        except ValueError:  # it refused this task
            return None
    elif not agent._chose_method:
        return None
    try:
        earlier = build(agent._spec.saved_name, features, {}, agent._asked)
    except ValueError:  # it lacked a setting
        return None
    return earlier.frozen() if agent._engine.frozen else earlier


def has_features(path: FilePath, agent: Agent) -> bool:
    """Whether the file has this agent's features, but for last bits in which platforms differ."""
    header, arrays = archive.read(path)
    own_header, own_arrays = agent._export()
    return header.get("features") == json.loads(json.dumps(own_header["features"])) and all(
        np.shape(arrays.get(name, ())) == own.shape and np.allclose(arrays[name], own, 1e-12, 1e-14)
        for name, own in own_arrays.items()
        if name.startswith("features.")
    )
