"""An environment's transition model as sparse matrices, where it exposes one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mlmdp.envs._solving import Array, finite_mdp, outcomes


@dataclass(frozen=True)
class Model:
    """A pair is state * A + action. Each list has an item for each step, or one for all steps.

    Attributes
    ----------
    transitions : list of sparse arrays
        As (pairs, states + 1). The last column is the probability that the episode terminates.
    rewards : list of arrays
        The mean reward of each pair.
    start : array
        The distribution of the first state.
    first_state : int
        The observation of state 0.
    acted_in : array of bool
        The states that are not terminal.
    """

    transitions: list[Any]
    rewards: list[Array]
    start: Array
    first_state: int
    acted_in: NDArray[np.bool_]

    @property
    def n_actions(self) -> int:
        return len(self.rewards[0]) // len(self.start)

    def action_values(self, step: int, values: Array) -> Array:
        """r + P V, as (states, actions)."""
        moves, rewards = (part[step % len(part)] for part in (self.transitions, self.rewards))
        return np.reshape(rewards + moves @ np.append(values, 0), (len(values), -1))

    def uniform_visits(self, horizon: int) -> Iterator[Array]:
        """For each step, the probability that uniform play acts in each state."""
        visits = self.start
        for step in range(horizon):
            yield visits
            moves = self.transitions[step % len(self.transitions)]
            visits = (moves.T @ np.repeat(visits / self.n_actions, self.n_actions))[:-1]


def model_of(env: gym.Env) -> Model | None:
    """None if the environment shows no model, or no distribution of its first state."""
    if (task := finite_mdp(env)) is not None:
        ends = np.zeros(task.n_states, bool) if task._terminal is None else task._terminal
        moves, rewards = task._arrays()
        by_pair = moves.reshape(len(moves), -1, task.n_states)
        matrices = [sparse.csr_array(np.c_[p * ~ends, p[:, ends].sum(axis=1)]) for p in by_pair]
        start = task._mean_start(0, task._length)
        return Model(matrices, list(rewards.reshape(len(rewards), -1)), start, 0, ~ends)
    space: Any = env.observation_space
    start = np.asarray(getattr(env.unwrapped, "initial_state_distrib", ()))
    if (rows := outcomes(env)) is None or start.shape != (space.n,):
        return None
    pair, probability, following, reward, ended = rows.T
    pair, column = pair.astype(int), np.where(ended != 0, len(start), following).astype(int)
    matrix = sparse.csr_array((probability, (pair, column)), (pair.max() + 1, len(start) + 1))
    entered = matrix.sum(axis=0)[:-1] + start > 0
    rewards = np.bincount(pair, probability * reward).astype(float)
    return Model([matrix], [rewards], start, int(space.start), entered)
