"""Lists the actions of a Gymnasium space, since agents choose an index into a finite list.

A continuous space is replaced by a grid, unless the user lists the actions.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Set
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from mlmdp._support import checks
from mlmdp.features._fourier import LARGEST_BOUND
from mlmdp.features._kinds import Table
from mlmdp.features._spaces import bounds

MOST_ACTIONS = 256
_LIST_THEM = "list those to play with actions=[...]"
_FINITE = gym.spaces.Discrete, gym.spaces.MultiDiscrete, gym.spaces.MultiBinary


def _check_kind(space: gym.Space) -> None:
    if not isinstance(space, (gym.spaces.Box, *_FINITE)):
        raise ValueError(
            f"the action space is {type(space).__name__}: wrap the environment so that it is "
            "Discrete, MultiDiscrete, MultiBinary or Box"
        )


def _count(axes: list[Any]) -> int:
    return math.prod(map(len, axes))


def _axes(space: gym.Space, points: int | None) -> list[Any]:
    """For each dimension of an action, the values that it can take."""
    _check_kind(space)
    if not isinstance(space, gym.spaces.Box):
        return [range(low, high + 1) for low, high in zip(*bounds(space), strict=True)]
    low, high = space.low.ravel().astype(float), space.high.ravel().astype(float)
    whole = space.dtype is not None and space.dtype.kind != "f"
    if whole and points is None and math.prod((high - low + 1).tolist()) <= MOST_ACTIONS:
        return [range(int(least), int(most) + 1) for least, most in zip(low, high, strict=True)]
    if not space.is_bounded() or max(abs(low).max(), abs(high).max()) > LARGEST_BOUND:
        raise ValueError(
            "the continuous actions have no bounds, and so no grid: give the Box some, or "
            + _LIST_THEM
        )
    for each in [points] if points else [5] if low.size == 1 else [3, 2]:
        grid = np.linspace(low, high, each, axis=1)
        axes = [np.unique(axis.round() if whole else axis) for axis in grid]
        if _count(axes) <= MOST_ACTIONS:
            break
    return axes


def list_actions(space: gym.Space, points: int | None = None) -> NDArray[Any] | None:
    """The value that the environment receives for each action index; None if it is Discrete."""
    if points is not None:
        points = checks.whole("action_points", points, 2, MOST_ACTIONS)
        if not isinstance(space, gym.spaces.Box):
            raise ValueError("action_points is for an action space that is a Box: leave it out")
    if isinstance(space, gym.spaces.Discrete):
        return None
    axes = _axes(space, points)
    if (count := _count(axes)) > MOST_ACTIONS:
        can_lower = points and _count(_axes(space, 2)) <= MOST_ACTIONS
        raise ValueError(
            f"the action space makes {'over ' * (count > 10**18)}{min(count, 10**18):,} actions, "
            f"and the most is {MOST_ACTIONS}: {'lower action_points, or ' if can_lower else ''}"
            + _LIST_THEM
        )
    return np.array(list(itertools.product(*axes)), space.dtype).reshape(count, *space.shape or ())


def checked_actions(space: gym.Space, given: Any) -> NDArray[Any]:
    """A user's list of actions, in the space's type and shape."""
    _check_kind(space)
    if isinstance(given, (str, bytes, Mapping, Set)) or not np.iterable(given):
        raise TypeError(f"actions must be a list of the environment's actions, not {given!r:.60}")
    given, shape = list(itertools.islice(given, MOST_ACTIONS + 1)), space.shape or ()
    if not 0 < len(given) <= MOST_ACTIONS:
        raise ValueError(
            f"actions {'is too long' if given else 'is empty'}: list from 1 to {MOST_ACTIONS}"
        )
    listed = np.empty((len(given), *shape), space.dtype)
    for i, action in enumerate(given):
        name = f"actions[{i}]"
        values = checks.finite_array(name, action)
        if values.shape != shape and not values.size == 1 == math.prod(shape):
            raise ValueError(
                f"{name} has shape {values.shape}: give a whole action of {space}, of shape {shape}"
            )
        with np.errstate(all="ignore"):
            listed[i] = values = values.reshape(shape)
        is_kept = np.isfinite(listed[i]) if listed.dtype.kind == "f" else listed[i] == values
        if not (is_kept.all() and np.asarray(listed[i]) in space):
            raise ValueError(f"{name} is {action!r:.60}, which is not in {space}: correct it")
        if (same := (listed[:i] == listed[i]).all(axis=tuple(range(1, listed.ndim)))).any():
            raise ValueError(f"{name} is the same as actions[{same.argmax()}]: list each once")
    return listed


def value_ranges(space: gym.Space) -> list[list[int]] | None:
    """The least and the greatest value of each dimension, if the space is one that has masks."""
    return [end.tolist() for end in bounds(space)] if isinstance(space, _FINITE) else None


def choose_actions(space: gym.Space, given: Any, points: Any) -> dict[str, Any] | None:
    """The record of its actions that an agent is saved with; None if it needs none."""
    if given is None:
        points = None if points is None else checks.whole("action_points", points)
        if (actions := list_actions(space, points)) is None:
            return None
        source: dict[str, Any] = {"grid": isinstance(space, gym.spaces.Box)}
    elif points is not None:
        raise ValueError("actions replaces the grid that action_points sets: give only one of them")
    else:
        actions = checked_actions(space, given)
        source = {"given": True, "ranges": value_ranges(space)}
    return {"values": actions.tolist(), "type": actions.dtype.name, "points": points} | source


def rows_for(table: Table, actions: Any) -> Table:
    """A finite task's features for the `actions` listed, if those are some of its own."""
    is_own = np.ndim(actions) == 1 and np.isin(actions, range(table.phi.shape[1])).all()
    return Table(table.phi[:, np.asarray(actions, int)]) if is_own else table


def count_actions(env: gym.Env) -> int:
    listed = list_actions(env.action_space)
    return int(env.action_space.n) if listed is None else len(listed)  # type: ignore[attr-defined]


def actions_for(agent: Any, space: gym.Space) -> Any:
    """The actions of this space that an agent's indices stand for. Raises if they do not fit."""
    own = getattr(getattr(agent, "features", None), "n_actions", None)
    kept = getattr(agent, "actions", None)
    is_discrete = isinstance(space, gym.spaces.Discrete)
    if isinstance(kept, np.ndarray) and (
        not is_discrete or (kept.ndim == 1 and kept.dtype.kind in "iu")
    ):
        fitted = kept.astype(space.dtype)
        if not (np.allclose(fitted, kept) and all(np.asarray(one) in space for one in fitted)):
            raise ValueError(
                f"the agent's actions are not all in {space}: run it on the task that it was "
                "made for, or make another"
            )
        return fitted.tolist() if is_discrete else fitted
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
