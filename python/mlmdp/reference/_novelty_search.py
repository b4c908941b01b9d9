"""The parts of the reference's search for novelty that hold no state."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from mlmdp.reference._base import Mask
from mlmdp.reference._features import Array


def starting_rewards(
    rewards: Array, acted: Mask, steps: NDArray[np.int64], following: NDArray[np.int64]
) -> tuple[float, float]:
    """The least that a step usually earns where episodes begin, and the baseline.

    The arrays have an entry for each point.
    """
    starts, span = acted & (steps == 0), np.ptp(rewards[acted])
    goes_on = starts & (following >= 0) & acted[following]
    change = abs(rewards[following] - rewards)[goes_on].sum() / max(goes_on.sum(), 1)
    margin = np.clip(4 * change, 1e-9 * span, 0.15 * span)
    mean, tops = rewards[starts].mean(), (rewards[acted].max(), rewards[starts].max())
    common = (top for top in tops if np.mean(rewards[acted] == top) > 0.1)
    return mean - margin, next(common, mean + margin)


def draw_repeats(random: np.random.Generator, horizon: int, n_actions: int) -> list[int | None]:
    """For each step, the action that must be taken, if any."""
    repeats: list[int | None] = []
    while len(repeats) < min(horizon, 256):
        if random.random() < 0.1:
            length = int(np.ceil(30 ** random.random()))
            repeats += [int(random.random() * n_actions)] * length
        else:
            repeats.append(None)
    return repeats
