"""An environment's transition model, where it exposes one, and the optimal values on it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from mlmdp.envs._finite import FiniteMDP
from mlmdp.envs._wrappers import is_plain, time_limit
from mlmdp_fast.common.arrays import require_memory

Array = NDArray[np.float64]


@dataclass
class Solution:
    """gaps[h, s, a] is V*_h(s) - Q*_h(s, a). The values are those of step 0."""

    gaps: Array
    optimal: Array
    uniform: Array


def outcomes(env: gym.Env) -> Array | None:
    """`env.unwrapped.P` as rows of (state * A + action, probability, next state, reward, end)."""
    bare: Any = env.unwrapped
    states, actions = env.observation_space, env.action_space
    if (
        not is_plain(env)
        or not isinstance(states, gym.spaces.Discrete)
        or not isinstance(actions, gym.spaces.Discrete)
        or any(  # a subclass with a step of its own need not follow the P that it inherits
            base.__module__.startswith("gymnasium.envs") and base.step is not type(bare).step
            for base in type(bare).__mro__
            if issubclass(base, gym.Env)
        )
        or getattr(bare, "fickle_passenger", False)  # Taxi leaves this option out of P
    ):
        return None
    # As Python's integers, since a space's own can be of a type as narrow as uint8.
    n_states, n_actions = int(states.n), int(actions.n)
    first_state, first_action = int(states.start), int(actions.start)
    try:
        rows = np.array(
            [
                (s * n_actions + a, probability, float(following) - first_state, reward, ended)
                for s in range(n_states)
                for a in range(n_actions)
                for probability, following, reward, ended in bare.P[s + first_state][
                    a + first_action
                ]
            ],
            float,
        )
        totals = np.bincount(rows[:, 0].astype(int), rows[:, 1], n_states * n_actions)
    except (AttributeError, LookupError, TypeError, ValueError):
        return None  # no P, or one that means something else
    known = np.isfinite(rows).all() and ((rows[:, 2] >= 0) & (rows[:, 2] < n_states)).all()
    return rows if known and np.allclose(totals, 1) else None


def reward_bounds(env: gym.Env) -> tuple[float, float] | None:
    """The range of one step's reward, widened to hold the 0 that follows an early end."""
    if (rows := outcomes(env)) is not None:
        low, high = rows[:, 3].min(), rows[:, 3].max()
    elif is_plain(env) and hasattr(env.unwrapped, "reward_range"):
        low, high = env.unwrapped.reward_range
    else:
        return None
    low, high = min(float(low), 0.0), max(float(high), 0.0)
    return (low, high) if 0 < high - low < np.inf else None


def finite_mdp(env: gym.Env) -> FiniteMDP | None:
    """The `FiniteMDP` inside, unless a wrapper or a subclass may play unlike its arrays."""
    bare = env.unwrapped
    if isinstance(bare, FiniteMDP) and is_plain(env) and type(bare).step is FiniteMDP.step:
        return bare
    return None


def _backup(env: gym.Env) -> Callable[[int, Array], Any] | None:
    """The function from a step and the next values to Q."""
    if (task := finite_mdp(env)) is not None:
        moves, rewards = task._arrays()
        return lambda h, v: (
            rewards[h % len(rewards)] + np.einsum("sat,t->sa", moves[h % len(moves)], v)
        )
    if (rows := outcomes(env)) is None:
        return None
    pair, probability, following, reward, ended = rows.T
    pair, following = pair.astype(int), following.astype(int)
    return lambda h, v: np.bincount(
        pair, probability * (reward + (1 - ended) * v[following])
    ).reshape(len(v), -1)


def solve(env: Any, horizon: int) -> Solution | None:
    """Backward induction on the environment's model; None if it shows none."""
    if (backup := _backup(env)) is None:
        return None
    horizon = min(horizon, time_limit(env) or horizon)
    n_states, n_actions = int(env.observation_space.n), int(env.action_space.n)
    require_memory(8 * horizon * n_states * n_actions, "the regret", "use a shorter horizon")
    gaps = np.empty((horizon, n_states, n_actions))
    optimal = uniform = np.zeros(n_states)
    for step in reversed(range(horizon)):
        q = backup(step, optimal)
        optimal, uniform = q.max(axis=1), backup(step, uniform).mean(axis=1)
        gaps[step] = optimal[:, None] - q
    return Solution(gaps, optimal, uniform)
