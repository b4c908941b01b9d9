"""Least-squares value iteration with unlimited data, and the exact return of its policy."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mlmdp._diagnosis.least_squares import LeastSquares, StateFeatures
from mlmdp.envs._model import Model

_TIE = 1e-9


class Returns(NamedTuple):
    """The expected returns of optimal play, of the features' greedy policy, and of uniform play."""

    optimal: float
    greedy: float
    uniform: float


def exact_returns(
    model: Model, features: StateFeatures, horizon: int, shift: float, span: float
) -> Returns:
    """Every state and action weighs the same in the regressions, and ties are broken at random.

    As in the agents, the regressions are of rewards less `shift`, and values are clipped.
    """
    states, n_actions = model.acted_in, model.n_actions
    pairs = np.divmod(np.arange(states.sum() * n_actions), n_actions)
    regression = LeastSquares(*features.of_pairs(*pairs))
    low, high = (bound(0, *map(bound, model.rewards)) for bound in (min, max))
    optimal, greedy, uniform, fitted = np.zeros((4, len(states)))
    for step in reversed(range(horizon)):
        left = horizon - step
        targets = model.action_values(step, fitted)[states] - shift * left
        estimates = targets - regression.residuals(targets.ravel()).reshape(targets.shape)
        best = estimates.max(axis=1, keepdims=True)
        chosen = estimates >= best - _TIE * (abs(best) + span)
        fitted[states] = (best[:, 0] + shift * left).clip(low * left, high * left)
        earned = model.action_values(step, greedy)[states]
        greedy[states] = (earned * chosen).sum(axis=1) / chosen.sum(axis=1)
        optimal = model.action_values(step, optimal).max(axis=1)
        uniform = model.action_values(step, uniform).mean(axis=1)
    return Returns(*(float(model.start @ values) for values in (optimal, greedy, uniform)))
