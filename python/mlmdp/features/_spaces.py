"""Makes features for a Gymnasium observation space: one-hot, Fourier or adaptive ones."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from mlmdp.features._boxes import Adaptive
from mlmdp.features._fourier import LARGEST_BOUND
from mlmdp.features._kinds import Features, Fourier, OneHot

# The most numbers in one array of an observation: for fitted Q-iteration, and for Fourier features.
MOST_COORDINATES, MOST_FOURIER_COORDINATES = 1024, 256
PROBE_STEPS = 2000
# Bounds further apart than this may be placeholders, and are compared with what random play sees.
_PLACEHOLDER_WIDTH = 100

RandomPlay = Callable[[gym.Env, int], list[tuple[NDArray[np.float64], float]] | None]


def leaves(space: gym.Space, order: Callable[[Any], Any] = sorted) -> Iterator[gym.Space]:
    """The spaces inside nested Tuples and Dicts. `order` arranges a Dict's keys."""
    if isinstance(space, gym.spaces.Tuple):
        for part in space.spaces:
            yield from leaves(part, order)
    elif isinstance(space, gym.spaces.Dict):
        for key in order(space.spaces):
            yield from leaves(space[key], order)
    else:
        yield space


def bounds(space: gym.Space) -> tuple[NDArray[Any], NDArray[Any]]:
    """The least and greatest value of each number of a space that is not nested."""
    if isinstance(space, gym.spaces.Discrete):
        return np.array([int(space.start)]), np.array([int(space.start) + int(space.n) - 1])
    if isinstance(space, gym.spaces.MultiDiscrete):
        start = np.broadcast_to(space.start, space.shape).ravel().astype(np.int64)
        return start, start + space.nvec.ravel().astype(np.int64) - 1
    if isinstance(space, gym.spaces.MultiBinary):
        size = int(np.prod(space.shape))
        return np.zeros(size, np.int64), np.ones(size, np.int64)
    if not isinstance(space, gym.spaces.Box):
        raise ValueError(
            f"there are no built-in features for a {type(space).__name__} observation: "
            "pass features=, with a function that turns one into a vector of numbers"
        )
    return space.low.ravel().astype(float), space.high.ravel().astype(float)


def _probe(env: gym.Env, random_play: RandomPlay) -> NDArray[np.float64] | None:
    if (seen := random_play(env, PROBE_STEPS)) is None:
        warnings.warn(
            "the environment cannot be copied, so its unbounded observations are taken to be of "
            "size 1: pass features=mlmdp.features.Fourier(..., scale=...) if they are not",
            stacklevel=5,
        )
        return None
    return np.nan_to_num(np.array([obs for obs, _ in seen]), posinf=0, neginf=0)


def flat_bounds(space: gym.Space) -> tuple[NDArray[Any], NDArray[Any]]:
    """`bounds` for any space, in the order in which its observations are flattened."""
    low, high = (np.concatenate(ends) for ends in zip(*map(bounds, leaves(space)), strict=True))
    return low, high


def has_box(space: gym.Space) -> bool:
    return any(isinstance(leaf, gym.spaces.Box) for leaf in leaves(space))


def adaptive_features(space: gym.Space, n_actions: int, n_per_kind: int | None = None) -> Adaptive:
    for leaf in leaves(space):
        if (size := len(bounds(leaf)[0])) > MOST_COORDINATES:
            raise ValueError(
                f"observations of shape {leaf.shape} have {size:,} numbers, and the built-in "
                f"features take at most {MOST_COORDINATES:,}: make them smaller with a wrapper, or "
                "pass features=, with a function that turns one into a shorter vector"
            )
    return Adaptive(*flat_bounds(space), n_actions, n_per_kind)


def unfit_for_fourier(space: gym.Space) -> gym.Space | None:
    """The first Box in a space that is an image, or too large for Fourier features."""
    for box in leaves(space):
        if isinstance(box, gym.spaces.Box):
            image = len(box.shape) >= 3 or (len(box.shape) == 2 and box.dtype == np.uint8)
            if image or box.low.size > MOST_FOURIER_COORDINATES:
                return box
    return None


def fixed_features(
    env: gym.Env, n_actions: int, seed: int | None, random_play: RandomPlay
) -> Features:
    if (box := unfit_for_fourier(env.observation_space)) is not None:
        raise ValueError(
            f"observations of shape {box.shape} are images or too large for Fourier features (at "
            f"most {MOST_FOURIER_COORDINATES} numbers): pass features=, with a function that "
            "turns one into a vector, or use the agent fitted-q, which takes any "
            f"shape of up to {MOST_COORDINATES:,} numbers"
        )
    low, high = flat_bounds(env.observation_space)
    if not has_box(env.observation_space):
        return OneHot((high - low + 1).tolist(), n_actions, low.tolist())
    low, high = (
        low.clip(-2 * LARGEST_BOUND, 2 * LARGEST_BOUND),
        high.clip(-2 * LARGEST_BOUND, 2 * LARGEST_BOUND),
    )
    centre, scale = np.zeros(len(low)), np.ones(len(low))
    unbounded = high - low > _PLACEHOLDER_WIDTH
    if unbounded.any() and (seen := _probe(env, random_play)) is not None:
        least, most = np.quantile(seen, [0.01, 0.99], axis=0)
        centre = (least + most) / 2
        scale = np.where(most > least, (most - least) / 2, np.maximum(abs(centre), 1))
        unbounded &= high - low > _PLACEHOLDER_WIDTH * scale
    else:
        unbounded = high - low > 1e5
    low, high = np.where(unbounded, -np.inf, low), np.where(unbounded, np.inf, high)
    return Fourier(low, high, n_actions, centre=centre, scale=scale, seed=seed)
