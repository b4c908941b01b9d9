"""Sup-LSVI-UCB, the paper's Algorithm 3.

This file has its constants, rounding and projection. Backward induction is `Reference._plan`, and
the subroutine, Algorithm 4, is `PhasedElimination._choose`.
"""

from __future__ import annotations

import numpy as np

from mlmdp._support import checks
from mlmdp.features._kinds import Features, _resolve
from mlmdp.reference._base import Fit
from mlmdp.reference._features import Array
from mlmdp.reference._phased_elimination import PhasedElimination, count_levels, tolerance


def round_up(x: Array, grid: float) -> Array:
    """grid * ceil(x / grid), except that a rounding error above a grid point is ignored."""
    slack = np.minimum(1e-13 * np.maximum(abs(x), 0.01), grid / 2)
    return grid * np.ceil((x - slack) / grid)


class SupLSVIUCB(PhasedElimination):
    """The reference for `mlmdp.SupLSVIUCB`."""

    def __init__(
        self,
        features: int | Features,
        horizon: int = 1,
        eps_tol: float | None = None,
        delta: float = 0.05,
        *,
        episodes: int | None = None,
        eps_mis: float | None = None,
        alpha: float | None = None,
        ridge: float = 16.0,
        stationary: bool = False,
        replan_growth: float = 0.0,
        reward_range: tuple[float, float] = (0.0, 1.0),
        seed: int | None = None,
        ties: str = "first",
    ) -> None:
        d, delta = _resolve(features).d, checks.fraction("delta", delta)
        levels = count_levels(d, tolerance(d, eps_tol, episodes, eps_mis))
        self._start(
            features, horizon, levels, ridge, seed, ties, reward_range, stationary, replan_growth
        )
        paper = 42 * d * horizon * levels * np.sqrt(np.log(3 * d * horizon * levels / delta))
        self.alpha = checks.real("alpha", paper if alpha is None else alpha)
        self._eps_rnd = 2.0 ** (-4 * levels) / d

    def _round(self, fit: Fit) -> Fit:
        return Fit(round_up(fit.inverse, self._eps_rnd), round_up(fit.weights, self._eps_rnd))

    def _project(self, step: int, values: Array) -> Array:
        return values.clip(0, self.horizon - step if self._pooled else self.horizon)
