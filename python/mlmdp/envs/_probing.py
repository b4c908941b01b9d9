"""Random play on a copy of an environment."""

from __future__ import annotations

import copy

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from mlmdp_fast.inputs import as_numbers, flatten

Array = NDArray[np.float64]


def random_play(env: gym.Env, steps: int) -> list[tuple[Array, float]] | None:
    """Seeded observations and rewards from a copy; None if the environment cannot be copied."""
    try:
        twin = copy.deepcopy(env)
    except Exception:  # whatever it holds that refuses
        return None
    twin.action_space.seed(0)
    seen = [(flatten(twin.reset(seed=0)[0], "obs").copy(), 0.0)]
    while len(seen) < steps:
        obs, reward, terminated, truncated, _ = twin.step(twin.action_space.sample())
        seen.append((flatten(obs, "obs").copy(), as_numbers(reward, "reward").item()))
        if terminated or truncated:
            seen.append((flatten(twin.reset()[0], "obs").copy(), 0.0))
    return seen
