"""Random play on a copy of an environment, which leaves the user's own untouched."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from mlmdp.envs._copying import CannotCopy, Copier, discarding
from mlmdp.envs._wrappers import action_mask
from mlmdp.features._actions import actions_for
from mlmdp.features._masks import JointMasks
from mlmdp_fast.common.arrays import as_numbers
from mlmdp_fast.inputs.named_observations import flatten

Seen = list[tuple[NDArray[np.float64], float]]


def _allowed_action(env: gym.Env, info: dict[str, Any]) -> Any:
    space = env.action_space
    if (mask := action_mask(info, env)) is None:
        return space.sample()
    actions = actions_for(None, space)
    return actions[space.np_random.choice(np.flatnonzero(JointMasks(actions)(mask)))]


def random_steps(env: gym.Env, masks: bool = False) -> Iterator[tuple[Any, ...]]:
    """Seeded play without end, in the form of `step`'s results. A reset pays 0."""
    env.action_space.seed(0)
    obs, info = env.reset(seed=0)
    while True:
        outcome: tuple[Any, ...] = obs, 0.0, False, False, info
        yield outcome
        while not (outcome[2] or outcome[3]):
            action = _allowed_action(env, outcome[4]) if masks else env.action_space.sample()
            yield (outcome := env.step(action))
        obs, info = env.reset()


def _play(clone: gym.Env, steps: int, masks: bool) -> Seen:
    seen = []
    for obs, reward, terminated, truncated, _ in random_steps(clone, masks):
        seen.append((flatten(obs, "obs").copy(), as_numbers(reward, "reward").item()))
        if len(seen) >= steps and not (terminated or truncated):
            break
    return seen


def random_play(env: gym.Env, steps: int) -> Seen | None:
    """Observations and rewards from a copy; None if the environment cannot be copied."""
    try:
        clone = Copier(env, quiet=True)()
    except CannotCopy:
        return None
    with discarding(clone):
        # It may refuse an illegal action in any way it likes. Any other error comes again.
        with contextlib.suppress(Exception):
            return _play(clone, steps, masks=False)
        return _play(clone, steps, masks=True)
