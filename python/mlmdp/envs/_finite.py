"""A finite MDP as a Gymnasium environment."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from mlmdp._support import checks
from mlmdp._support.digest import fingerprint
from mlmdp.envs._task import Task
from mlmdp.features import Table
from mlmdp_fast.runtime.finite_mdp import MDPSampler


def _distributions(name: str, array: NDArray[np.float64]) -> NDArray[np.float64]:
    totals = array.sum(axis=-1, keepdims=True)
    if (array < 0).any() or (abs(totals - 1) > 1e-5).any():
        raise ValueError(
            f"{name} must hold probabilities: make them non-negative, with sum 1 over the last axis"
        )
    array = array / totals
    array.flags.writeable = False
    return array


class FiniteMDP(Task):
    """A finite MDP with rewards of 0 or 1. `mlmdp.run` plays it wholly in the core.

    An observation is a state number. An episode is truncated after `horizon` steps; a bandit's
    single step terminates it.

    Parameters
    ----------
    transitions : array_like
        Probabilities, as (S, A, S) or (H, S, A, S).
    rewards : array_like
        The probability of a reward of 1, as (S, A) or (H, S, A).
    horizon : int, optional
        Needed unless one of the arrays has an axis for the step.
    features : array_like, optional
        (S, A, d). Without it, `make_agent` uses one-hot features.
    start : array_like, optional
        The distribution of the first state; uniform by default.
    """

    reward_range: tuple[float, float] = (0.0, 1.0)

    def __init__(
        self,
        transitions: ArrayLike,
        rewards: ArrayLike,
        horizon: int | None = None,
        features: ArrayLike | None = None,
        start: ArrayLike | None = None,
    ) -> None:
        moves = checks.finite_array("transitions", transitions)
        if moves.ndim not in (3, 4) or moves.shape[-3] != moves.shape[-1] or not moves.size:
            raise ValueError(f"transitions has shape {moves.shape}: give (S, A, S) or (H, S, A, S)")
        self.transitions = _distributions("transitions", moves)
        pair = self.n_states, self.n_actions = moves.shape[-3:-1]
        self.rewards = checks.finite_array("rewards", rewards)
        if self.rewards.ndim not in (2, 3) or self.rewards.shape[-2:] != pair:
            raise ValueError(
                f"rewards has shape {self.rewards.shape}: give {pair}, or that for each step"
            )
        low, high = self.reward_range
        if ((self.rewards < low - 1e-9) | (self.rewards > high + 1e-9)).any():
            raise ValueError("rewards are the probabilities of a reward of 1: keep them in [0, 1]")

        lengths = {*moves.shape[:-3], *self.rewards.shape[:-2]}
        self.stationary = not lengths
        if horizon is not None:
            lengths.add(checks.whole("horizon", horizon, 1, 2**31))
        if len(lengths) != 1:
            raise ValueError(
                "give a horizon, the same as the first axis of any array that has one for the step"
            )
        self.horizon = checks.whole("horizon", lengths.pop())

        self.features = None if features is None else Table(features).phi
        if self.features is not None and self.features.shape[:2] != pair:
            raise ValueError(f"features has shape {self.features.shape}: begin it with {pair}")
        uniform = np.full(self.n_states, 1 / self.n_states)
        first = uniform if start is None else checks.finite_array("start", start)
        if first.shape != uniform.shape:
            raise ValueError(f"start has shape {first.shape}: give a probability for each state")
        self.start = _distributions("start", first)

        self.observation_space = gym.spaces.Discrete(self.n_states)
        self.action_space = gym.spaces.Discrete(self.n_actions)
        self._model = self._make_model()
        self._state, self._step = 0, self.horizon

    def _arrays(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Transitions and rewards, each with a first axis of 1 or H."""
        pair = self.n_states, self.n_actions
        return self.transitions.reshape(-1, *pair, self.n_states), self.rewards.reshape(-1, *pair)

    def _make_model(self) -> MDPSampler:
        return MDPSampler(*self._arrays(), self.start, self.horizon, True)

    def _mean_start(self, first: int, stop: int) -> NDArray[np.float64]:
        """The distribution of the first state over this range of episodes."""
        return self.start

    def _own_features(self, fourier: bool, seed: int | None) -> tuple[Table | None, dict[str, Any]]:
        return None if self.features is None else Table(self.features), {}

    def _fingerprint(self) -> str:
        return fingerprint(*self._arrays(), self.start, self.horizon, self.features)

    def _rounded_fingerprint(self) -> str | None:
        if type(self) is not FiniteMDP:  # a subclass may have more that makes its task
            return None
        arrays = *self._arrays(), self.start, self.features
        return fingerprint(
            self.horizon, *(x if x is None else x.astype(np.float32) for x in arrays)
        )

    @property
    def _position(self) -> int:
        """The episodes begun since the last seed."""
        return self._model.episodes

    @_position.setter
    def _position(self, episodes: int) -> None:
        self._model.episodes = episodes

    def _restart(self, seed: int | None) -> None:
        if seed is not None:
            super().reset(seed=seed)
            self._position = 0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[int, dict[str, Any]]:
        self._restart(seed)
        self._state, self._step = self._model.reset(self.np_random.bit_generator), 0
        return self._state, {}

    def step(self, action: Any) -> tuple[int, float, bool, bool, dict[str, Any]]:
        if self._step >= self.horizon:
            raise gym.error.ResetNeeded("no episode is under way: call reset")
        self._state, reward = self._model.step(
            self.np_random.bit_generator,
            self._step,
            self._state,
            checks.whole("action", action, 0, self.n_actions - 1),
        )
        self._step += 1
        over = self._step == self.horizon
        return self._state, reward, self.horizon == 1, over and self.horizon > 1, {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_model": self._position}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._model = self._make_model()
        self._position = state["_model"]


class SureMDP(FiniteMDP):
    """A finite MDP whose rewards are deterministic, and may be of any size."""

    def __init__(self, transitions: ArrayLike, rewards: ArrayLike, *args: Any, **kwargs: Any):
        amounts = checks.finite_array("rewards", rewards)
        self.reward_range = min(float(amounts.min()), 0.0), max(float(amounts.max()), 0.0)
        super().__init__(transitions, amounts, *args, **kwargs)

    def _make_model(self) -> MDPSampler:
        return MDPSampler(*self._arrays(), self.start, self.horizon, False)

    def _fingerprint(self) -> str:
        return fingerprint(super()._fingerprint(), "sure")
