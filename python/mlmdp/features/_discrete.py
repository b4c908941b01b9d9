"""Recognises a Gymnasium Box whose observations are really discrete, and gives it `Cells`."""

from __future__ import annotations

import math
from typing import Any

import gymnasium as gym
import numpy as np

from mlmdp.features._boxes import Cells
from mlmdp.features._spaces import PROBE_STEPS, RandomPlay, bounds, flat_bounds, leaves

# With more states than this, features that generalise learn sooner than one-hot features.
MOST_CELLS = 512
MOST_FLATTENED = 100_000


def _is_whole(x: Any) -> bool:
    return bool(np.isfinite(x).all() and (x == np.round(x)).all())


def _is_one_hot(x: Any) -> bool:
    return bool(np.isin(x, (0, 1)).all() and (x.sum(axis=1) == 1).all())


def _random_play_passes(env: gym.Env, random_play: RandomPlay, test: Any) -> bool:
    """Whether the observations of random play pass a test.

    Most tasks fail it at once, so a few steps are tried before the full number.
    """
    return all(
        (seen := random_play(env, steps)) is not None and test(np.array([x for x, _ in seen]))
        for steps in (10, PROBE_STEPS)
    )


def flattened(inner: gym.Space, n_actions: int) -> Cells | None:
    """Features for the output of `gymnasium.spaces.flatten`, if `inner` is discrete and small."""
    sizes, starts, hot = list[int](), list[int](), list[bool]()
    for leaf in leaves(inner, order=list):
        one_hot = isinstance(leaf, (gym.spaces.Discrete, gym.spaces.MultiDiscrete))
        if not (one_hot or isinstance(leaf, gym.spaces.MultiBinary)):
            return None
        low, high = bounds(leaf)
        sizes += (high - low + 1).tolist()
        starts += [0] * len(low)
        hot += [one_hot] * len(low)
    return Cells(sizes, n_actions, starts, hot) if math.prod(sizes) <= MOST_FLATTENED else None


def outgrows_table(space: gym.Space) -> bool:
    """Whether a discrete space is many small variables, whose combinations will seldom repeat."""
    low, high = flat_bounds(space)
    sizes = (high - low + 1).tolist()
    return bool(max(sizes) <= MOST_CELLS and math.prod(sizes) > MOST_FLATTENED)


def cells(env: gym.Env, n_actions: int, random_play: RandomPlay) -> Cells | None:
    """Features for observations that are a few whole numbers or one one-hot vector; else None."""
    space = env.observation_space
    low, high = flat_bounds(space)
    if not (_is_whole(low) and _is_whole(high) and abs(np.r_[low, high]).max() < 2**50):
        return None
    if math.prod(sizes := (high - low + 1).tolist()) <= MOST_CELLS:
        declared = all(np.dtype(leaf.dtype).kind != "f" for leaf in leaves(space))
        if declared or _random_play_passes(env, random_play, _is_whole):
            return Cells(sizes, n_actions, low.tolist(), [False] * len(low))
    elif (
        (low == 0).all()
        and (high == 1).all()
        and _random_play_passes(env, random_play, _is_one_hot)
    ):
        return Cells([len(low)], n_actions, [0], [True])
    return None
