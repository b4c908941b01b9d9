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


def _deviations(noise: ArrayLike, shape: tuple[int, ...]) -> NDArray[np.float64]:
    given = checks.finite_array("noise", noise)
    if given.shape not in ((), shape[-2:], shape) or (given < 0).any():
        raise ValueError(
            "noise is the rewards' standard deviation: give one number of at least 0, or an "
            f"array of such numbers with the shape {shape}"
        )
    return np.broadcast_to(given, shape)


def _terminal_flags(terminal: ArrayLike, n_states: int) -> NDArray[np.bool_]:
    given = np.asarray(list(terminal) if isinstance(terminal, (set, frozenset)) else terminal)
    if given.dtype == bool and given.shape == (n_states,):
        flags = given.copy()
    elif given.ndim <= 1 and (not given.size or given.dtype.kind in "iu"):
        flags = np.isin(np.arange(n_states), given)
        if flags.sum() != given.size:
            raise ValueError(
                f"terminal must list different states from 0 to {n_states - 1}: for a flag for "
                "each state, give True and False"
            )
    else:
        raise ValueError(
            f"terminal is {terminal!r:.60}: give a list of state numbers, or True or False for "
            f"each of the {n_states} states"
        )
    if flags.all():
        raise ValueError("every state is terminal: leave at least one in which to act")
    flags.flags.writeable = False
    return flags


class FiniteMDP(Task):
    """A finite MDP. `mlmdp.run` plays it wholly in the core.

    An observation is a state number. An episode terminates in a terminal state, or else is
    truncated after `horizon` steps; a bandit's single step terminates it.

    Parameters
    ----------
    transitions : array_like
        Probabilities, as (S, A, S) or (H, S, A, S).
    rewards : array_like
        The mean rewards, as (S, A) or (H, S, A). Without `noise`, each reward is 0 or 1, and
        these are the probabilities of a 1.
    horizon : int, optional
        Needed unless one of the arrays has an axis for the step.
    features : array_like, optional
        (S, A, d). Without it, `make_agent` uses one-hot features.
    start : array_like, optional
        The distribution of the first state; by default uniform over those that are not terminal.
    noise : float or array_like, optional
        Makes the rewards real numbers: their means plus Gaussian noise of this standard deviation,
        which may be 0, or have the shape of `rewards`. The noise is clipped at three standard
        deviations on both sides, because the published agents need bounded rewards.
    terminal : array_like, optional
        The states that end an episode when it enters them, as their numbers or as a flag for each
        state. Their own transitions and rewards are never used, and their rows may be all 0.

    Examples
    --------
    >>> moves = [[[1, 0], [0, 1]], [[0, 0], [0, 0]]]  # in state 0, action 1 leaves
    >>> env = FiniteMDP(moves, [[-1, 5], [0, 0]], horizon=10, noise=0.5, terminal=[1])
    >>> env.reward_range
    (-2.5, 6.5)
    """

    reward_range: tuple[float, float] = (0.0, 1.0)
    # An instance has these only if they were given, since checkpoints digest its attributes.
    _noise: NDArray[np.float64] | float | None = None
    _terminal: NDArray[np.bool_] | None = None

    def __init__(
        self,
        transitions: ArrayLike,
        rewards: ArrayLike,
        horizon: int | None = None,
        features: ArrayLike | None = None,
        start: ArrayLike | None = None,
        *,
        noise: ArrayLike | None = None,
        terminal: ArrayLike | None = None,
    ) -> None:
        moves = checks.finite_array("transitions", transitions)
        if moves.ndim not in (3, 4) or moves.shape[-3] != moves.shape[-1] or not moves.size:
            raise ValueError(f"transitions has shape {moves.shape}: give (S, A, S) or (H, S, A, S)")
        pair = self.n_states, self.n_actions = moves.shape[-3:-1]
        ends = np.zeros(self.n_states, bool)
        if terminal is not None and (ends := _terminal_flags(terminal, self.n_states)).any():
            self._terminal = ends
            moves = np.where(ends[:, None, None], np.eye(self.n_states)[:, None], moves)
        self.transitions = _distributions("transitions", moves)
        self.rewards = checks.finite_array("rewards", rewards)
        if self.rewards.ndim not in (2, 3) or self.rewards.shape[-2:] != pair:
            raise ValueError(
                f"rewards has shape {self.rewards.shape}: give {pair}, or that for each step"
            )
        low, high = self.reward_range
        if ends.any():
            self.rewards = checks.finite_array("rewards", np.where(ends[:, None], 0, self.rewards))
        if noise is not None:
            self._noise = np.where(ends[:, None], 0, _deviations(noise, self.rewards.shape))
        elif ((self.rewards < low - 1e-9) | (self.rewards > high + 1e-9)).any():
            raise ValueError(
                "rewards are the probabilities of a reward of 1: keep them in [0, 1], or give "
                "noise, which may be 0, for rewards of any size"
            )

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
        uniform = ~ends / np.count_nonzero(~ends)
        first = uniform if start is None else checks.finite_array("start", start)
        if first.shape != uniform.shape:
            raise ValueError(f"start has shape {first.shape}: give a probability for each state")
        self.start = _distributions("start", first)
        if self.start[ends].any():
            raise ValueError("start has a terminal state: give those the probability 0")

        self.observation_space = gym.spaces.Discrete(self.n_states)
        self.action_space = gym.spaces.Discrete(self.n_actions)
        self._model = self._make_model()
        if noise is not None:
            low, high = self._model.extreme_rewards()
            self.reward_range = min(low, 0.0), max(high, 0.0)
        self._state, self._step = 0, self.horizon

    def _arrays(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Transitions and rewards, each with a first axis of 1 or H."""
        pair = self.n_states, self.n_actions
        return self.transitions.reshape(-1, *pair, self.n_states), self.rewards.reshape(-1, *pair)

    def _make_model(self) -> MDPSampler:
        moves, rewards = self._arrays()
        noise = None if self._noise is None else np.zeros_like(rewards) + self._noise
        return MDPSampler(moves, rewards, self.start, self.horizon, noise, self._terminal)

    def _mean_start(self, first: int, stop: int) -> NDArray[np.float64]:
        """The distribution of the first state over this range of episodes."""
        return self.start

    def _own_features(self, fourier: bool, seed: int | None) -> tuple[Table | None, dict[str, Any]]:
        return None if self.features is None else Table(self.features), {}

    def _fingerprint(self) -> str:
        return self._with_options(
            fingerprint(*self._arrays(), self.start, self.horizon, self.features), np.float64
        )

    def _with_options(self, digest: str, precision: type) -> str:
        if self._noise is not None:
            noise: Any = np.asarray(self._noise, precision)
            digest = fingerprint(digest, noise if noise.any() else "sure")
        return digest if self._terminal is None else fingerprint(digest, self._terminal)

    def _rounded_fingerprint(self) -> str | None:
        if type(self) is not FiniteMDP:  # a subclass may have more that makes its task
            return None
        arrays = *self._arrays(), self.start, self.features
        rounded = (x if x is None else x.astype(np.float32) for x in arrays)
        return self._with_options(fingerprint(self.horizon, *rounded), np.float32)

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
        ended = self.horizon == 1 or bool(
            self._terminal is not None and self._terminal[self._state]
        )
        self._step = self.horizon if ended else self._step + 1
        return self._state, reward, ended, self._step == self.horizon and not ended, {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_model": self._position}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._model = self._make_model()
        self._position = state["_model"]


class SureMDP(FiniteMDP):
    """The pickles of earlier releases name this class, for what is now `noise=0`."""

    _noise = 0.0
