"""What `make_agent` makes of a user's own features, and which tasks they leave to the ladder."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from mlmdp.envs._wrappers import layers
from mlmdp.features import Features, Function, PerAction
from mlmdp.features._kinds import _base
from mlmdp.features._spaces import leaves

MOST_STATES = 100_000


def from_function(function: Callable[[Any], Any], obs: Any, n_actions: int) -> Function:
    """The features of a plain function, by what it returns for this observation."""
    shape = np.shape(function(obs))
    if len(shape) == 1 and shape[0]:
        return Function(function, PerAction(shape[0], n_actions))
    if len(shape) != 2 or shape[0] != n_actions:
        raise ValueError(
            f"the feature function returned shape {shape}: return one vector that describes the "
            f"observation, or a row for each of the {n_actions} actions, or see "
            "mlmdp.features.Function"
        )
    return Function(function, shape[1])


def _log_size(space: gym.Space) -> float:
    """The logarithm of the number of values of a space that is not nested."""
    sizes: Any = np.inf
    if isinstance(space, gym.spaces.Discrete):
        sizes = space.n
    elif isinstance(space, gym.spaces.MultiDiscrete):
        sizes = space.nvec
    elif isinstance(space, gym.spaces.MultiBinary):
        sizes = np.full(space.shape, 2)
    elif isinstance(space, gym.spaces.Box) and space.low.dtype.kind != "f":
        sizes = space.high.astype(float) - space.low + 1
    return float(np.log(np.asarray(sizes, float)).sum())


def _is_finite(env: gym.Env) -> bool:
    """Whether it, or what it wraps, declares few states. With own features, no copy is played."""
    spaces = (getattr(layer, "observation_space", None) for layer in layers(env))
    sizes = (sum(map(_log_size, leaves(space))) for space in spaces if space is not None)
    return any(size < np.log(MOST_STATES + 0.5) for size in sizes)


def suit_fitted_q(features: Any, env: gym.Env) -> bool:
    """Whether they describe the observation, on a task where they are unlikely to be exact."""
    is_vector = isinstance(features, Features) and isinstance(_base(features), PerAction)
    return is_vector and not _is_finite(env)
