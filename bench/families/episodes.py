"""The episodic families of `bench/suite.py`. Each returns a finite MDP and the episodes to play."""

from typing import Any

import gymnasium as gym
import numpy as np

import mlmdp
from families.bandits import Random, log_uniform
from mlmdp.envs import FiniteMDP


def chain(random: Random) -> tuple[Any, int]:
    """A small certain reward at the start, and one 10 to 100,000 times as large at the far end."""
    n, forward = int(random.integers(4, 16)), min(random.uniform(0.3, 1.1), 1)
    back = random.uniform(0, 0.2) * min(forward, 1 - forward)
    transitions, rewards, states = np.zeros((n, 2, n)), np.zeros((n, 2)), np.arange(n)
    transitions[states, 0, (states - 1).clip(0) * random.integers(2)] = 1
    for step, probability in ((1, forward), (0, max(1 - forward - back, 0)), (-1, back)):
        transitions[states, 1, (states + step).clip(0, n - 1)] += probability
    rewards[0, 0] = log_uniform(random, 1e-3, 10)
    rewards[-1, 1] = rewards[0, 0] * log_uniform(random, 10, 1e5)
    horizon = int(n / (forward - back) * random.uniform(1.1, 2.5))
    return FiniteMDP(transitions, rewards, horizon, start=np.eye(n)[0], noise=0), 1000


def branching(random: Random) -> tuple[Any, int]:
    """Each action leads to one of a few states, and only some actions are rewarded."""
    n, actions = int(log_uniform(random, 5, 40)), random.integers(2, 6)
    successors, transitions = random.integers(1, 5), np.zeros((n, actions, n))
    for pair in np.ndindex(n, actions):
        probabilities = random.dirichlet(np.ones(successors))
        transitions[pair][random.choice(n, successors, replace=False)] = probabilities
    rewards = random.random((n, actions))
    rewards *= random.random((n, actions)) < log_uniform(random, 0.1, 1)
    rewards[-1, -1] = 0.5
    return mlmdp.envs.FiniteMDP(transitions, rewards, int(log_uniform(random, 5, 40))), 2000


def linear(random: Random) -> tuple[Any, int]:
    sizes = (int(log_uniform(random, *bounds)) for bounds in ((10, 50), (2, 8), (3, 16), (2, 10)))
    return mlmdp.envs.linear(*sizes, random.choice([0, 0.05]), random.integers(10**9)), 4000


def deep_sea(random: Random) -> tuple[Any, int]:
    """Going the wrong way pays a little, or going the right way costs as much."""
    sea = mlmdp.envs.deep_sea(int(random.integers(6, 20)), random.integers(10**9))
    rewards = sea.rewards - random.integers(2) * 0.01 / sea.horizon
    return FiniteMDP(sea.transitions, rewards, sea.horizon, start=sea.start, noise=0), 1000


class Maze(gym.Env):
    """A grid with holes, in which both a hole and the goal end the episode."""

    def __init__(self, random: Random) -> None:
        n, slip = int(random.integers(4, 8)), random.choice([0, random.uniform(0, 0.4)])
        holes = random.random((n, n)) < 0.15
        holes[0] = holes[:, -1] = False
        unit = log_uniform(random, 0.01, 100)
        cost, fall = unit * random.choice([0, 0.02]), unit * random.choice([0, 1])
        self.P: dict = {}
        for row, column in np.ndindex(n, n):
            cells = np.clip([(row, column - 1), (row + 1, column), (row, column + 1),
                             (row - 1, column)], 0, n - 1).tolist()  # fmt: skip
            self.P[row * n + column] = [
                [(slip / 4 + (1 - slip) * (direction == action), i * n + j,
                  unit * (i == j == n - 1) - fall * holes[i, j] - cost,
                  bool(holes[i, j]) or i == j == n - 1)
                 for direction, (i, j) in enumerate(cells)]
                for action in range(4)
            ]  # fmt: skip
        self.observation_space, self.action_space = (
            gym.spaces.Discrete(n * n),
            gym.spaces.Discrete(4),
        )
        self.initial_state_distrib, self.limit = np.eye(n * n)[0], 6 * n

    def reset(self, *, seed: Any = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.state = 0
        return 0, {}

    def step(self, action: int) -> Any:
        remaining = self.np_random.random()
        for probability, *outcome in self.P[self.state][action]:  # noqa: B007
            if (remaining := remaining - probability) < 0:
                break
        self.state = outcome[0]
        return *outcome, False, {}


def maze(random: Random) -> tuple[Any, int]:
    env = Maze(random)
    return gym.wrappers.TimeLimit(env, env.limit), 800


def grid(random: Random) -> tuple[Any, int]:
    """A deterministic grid with walls, in which one cell gives a reward at every step."""
    n = int(random.integers(5, 10))
    walls, transitions = random.random((n, n)) < 0.2, np.zeros((n, n, 4, n, n))
    walls[0] = walls[:, -1] = False
    for row, column, direction in np.ndindex(n, n, 4):
        ahead = tuple(
            np.clip(np.add((row, column), [(0, -1), (1, 0), (0, 1), (-1, 0)][direction]), 0, n - 1)
        )
        transitions[row, column, direction][(row, column) if walls[ahead] else ahead] = 1
    rewards = np.zeros((n * n, 4))
    rewards[-1] = log_uniform(random, 0.01, 100)
    transitions = transitions.reshape(n * n, 4, n * n)
    return FiniteMDP(transitions, rewards, 4 * n, start=np.eye(n * n)[0], noise=0), 1000


def play(task: tuple[Any, int], seed: int, name: str = "ladder", **settings: Any) -> tuple:
    """Play a task, and return two measures of how well the agent did.

    The first is its regret as a share of uniform play's. The second is the share of the gap between
    uniform and optimal play that it closes in the last fifth of the run.
    """
    env, episodes = task
    result = mlmdp.run(mlmdp.make_agent(name, env, seed, **settings), env, episodes, seed)
    gap, regret = result.optimal_return - result.uniform_return, result.curve.regret
    late = (regret[-1] - regret[len(regret) * 4 // 5 - 1]) / (episodes / 5)
    return result.regret / episodes / gap, 1 - late / gap


def play_lsvi_ucb(task: tuple[Any, int], seed: int) -> tuple:
    """LSVI-UCB with alpha 1 and ridge 0.01. It is told the range of the rewards."""
    pooled = getattr(task[0].unwrapped, "stationary", True)
    return play(task, seed, "lsvi-ucb", alpha=1, ridge=0.01, stationary=pooled, replan_growth=0.01)


FAMILIES = [chain, branching, linear, deep_sea, maze, grid]
