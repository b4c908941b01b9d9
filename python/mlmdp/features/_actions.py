"""Lists the actions of a Gymnasium space, since agents choose an index into a finite list.

A continuous space is replaced by a grid.
"""

from __future__ import annotations

import itertools
import math
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from mlmdp._support import checks
from mlmdp.features._fourier import LARGEST_BOUND
from mlmdp.features._spaces import bounds

MOST_ACTIONS = 256
MOST_GRID_DIMENSIONS = 3


def _axes(space: gym.Space, points: int | None) -> list[Any]:
    """For each dimension of an action, the values that it can take."""
    if isinstance(space, (gym.spaces.MultiDiscrete, gym.spaces.MultiBinary)):
        return [range(low, high + 1) for low, high in zip(*bounds(space), strict=True)]
    if not isinstance(space, gym.spaces.Box):
        raise ValueError(
            f"the action space is {type(space).__name__}: wrap the environment so that it is "
            "Discrete, MultiDiscrete, MultiBinary or Box"
        )
    low, high = space.low.ravel().astype(float), space.high.ravel().astype(float)
    whole = space.dtype is not None and space.dtype.kind != "f"
    if whole and points is None and math.prod((high - low + 1).tolist()) <= MOST_ACTIONS:
        return [range(int(least), int(most) + 1) for least, most in zip(low, high, strict=True)]
    if low.size > MOST_GRID_DIMENSIONS:
        raise ValueError(
            f"an action is {low.size} continuous numbers, and a grid serves at most "
            f"{MOST_GRID_DIMENSIONS}: wrap the environment so that its action space is Discrete"
        )
    if not space.is_bounded() or max(abs(low).max(), abs(high).max()) > LARGEST_BOUND:
        raise ValueError("the continuous actions have no bounds, and so no grid: give the Box some")
    grid = np.linspace(low, high, points or (5 if low.size == 1 else 3), axis=1)
    return [np.unique(axis.round() if whole else axis) for axis in grid]


def list_actions(space: gym.Space, points: int | None = None) -> NDArray[Any] | None:
    """The value that the environment receives for each action index; None if it is Discrete."""
    if points is not None:
        points = checks.whole("action_points", points, 2, MOST_ACTIONS)
        if not isinstance(space, gym.spaces.Box):
            raise ValueError("action_points is for an action space that is a Box: leave it out")
    if isinstance(space, gym.spaces.Discrete):
        return None
    axes = _axes(space, points)
    if (count := math.prod(map(len, axes))) > MOST_ACTIONS:
        raise ValueError(
            f"the action space makes {count:,} actions, and the most is {MOST_ACTIONS}: "
            + ("lower action_points" if points else "wrap the environment so that it offers fewer")
        )
    return np.array(list(itertools.product(*axes)), space.dtype).reshape(count, *space.shape or ())


def count_actions(env: gym.Env) -> int:
    listed = list_actions(env.action_space)
    return int(env.action_space.n) if listed is None else len(listed)  # type: ignore[attr-defined]


def actions_for(agent: Any, space: gym.Space) -> Any:
    """The actions of this space that an agent's indices stand for. Raises if they do not fit."""
    own = getattr(getattr(agent, "features", None), "n_actions", None)
    kept = getattr(agent, "actions", None)
    if isinstance(kept, np.ndarray) and not isinstance(space, gym.spaces.Discrete):
        fitted = kept.astype(space.dtype)
        if not (np.allclose(fitted, kept) and all(np.asarray(one) in space for one in fitted)):
            raise ValueError(
                f"the agent's actions are not all in {space}: run it on the task that it was "
                "made for, or make another"
            )
        return fitted
    actions: Any = list_actions(space)
    if isinstance(space, gym.spaces.Discrete):
        actions = range(int(space.start), int(space.start) + int(space.n))
    elif own not in (None, len(actions)) and isinstance(space, gym.spaces.Box):
        points = round(own ** (1 / space.low.size))
        if 1 < own == points**space.low.size <= MOST_ACTIONS:
            actions = list_actions(space, points)
    if own not in (None, len(actions)):
        raise ValueError(
            f"the agent has {own} actions and the environment {len(actions)}: "
            f"run it on the task that it was made for, or make one with n_actions={len(actions)}"
        )
    return actions
