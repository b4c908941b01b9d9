"""Whether a run's actions suggest that the grid over a `Box` is too coarse."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp._agents.base import Agent
from mlmdp._runs.result import Result

_LEAST_EPISODES, _LEAST_STEPS = 20, 200  # of the run, and of its last fifth
# Play that rests at one bound and seldom needs the other suggests a Box that is far too wide, so a
# smaller share is enough there. Bang-bang play uses both bounds.
_NEARLY_ALWAYS, _MOSTLY = 0.9, 0.7


def _dominant_point(shares: NDArray[np.float64]) -> int | None:
    """The point of one coordinate's grid that the policy sits on, if there is one."""
    top, last = int(shares.argmax()), len(shares) - 1
    is_one_sided = top in (0, last) and shares[last - top] <= 1 - _NEARLY_ALWAYS
    return top if shares[top] >= (_MOSTLY if is_one_sided else _NEARLY_ALWAYS) else None


def coarse_grid(agent: Any, recent: Sequence[int], result: Result) -> str | None:
    """A warning, or None. `recent` are the indices of the run's latest actions."""
    if not (isinstance(agent, Agent) and agent._extras.get("actions", {}).get("grid")):
        return None
    played = list(recent)[-max(result.steps // 5, 1) :]
    if result.episodes < _LEAST_EPISODES or len(played) < _LEAST_STEPS:
        return None
    grid: Any = agent.actions
    coordinates, found = grid.reshape(len(grid), -1).T, []
    for i, values in enumerate(coordinates):
        points, place = np.unique(values, return_inverse=True)
        if len(points) == 1 or (grid.dtype.kind != "f" and (np.diff(points) == 1).all()):
            continue  # nothing lies between the points
        shares = np.bincount(place[played], minlength=len(points)) / len(played)
        if (top := _dominant_point(shares)) is not None:
            name = "the action" if len(coordinates) == 1 else f"action[{i}]"
            low, high = points[max(top - 1, 0)], points[min(top + 1, len(points) - 1)]
            if 0 < top < len(points) - 1:  # so the range is always one step of the grid
                low, high = low / 2 + points[top] / 2, high / 2 + points[top] / 2
            found.append(
                f"{name} was {points[top]:g} in {shares[top]:.0%} (try {low:g} to {high:g})"
            )
    if not found:
        return None
    return (
        f"the grid of actions may be too coarse: of the last {len(played):,} steps, "
        f"{' and '.join(found)}. To narrow it, list actions from that range with actions=[...] or "
        "--set actions=[...], or raise action_points"
    )
