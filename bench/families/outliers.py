"""The tasks of `bench/outliers.py`: ordinary ones to corrupt, and ones with a real large reward.

The rule for outliers was chosen with the tasks that are not `held_out`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete

import mlmdp
from families import continuous
from families.continuous import Task
from mlmdp.envs import FiniteMDP

FACTOR = 1e6


class Case(NamedTuple):
    """`features` makes the user's own features from the environment, if there are any."""

    title: str
    held_out: bool
    make: Callable[[], gym.Env]
    episodes: int
    features: Callable[[Any], Any] | None = None


class Corrupted(gym.Wrapper):
    """Multiplies one reward, one coordinate or one whole observation by `factor`.

    It takes the first one that is not 0, from this `step` of this `episode` on. An episode that
    ends sooner gives its last reward, and with `step=None` only a last reward is taken.
    """

    def __init__(
        self, env: gym.Env, kind: str, factor: float, episode: int, step: int | None
    ) -> None:
        super().__init__(env)
        self.kind, self.factor, self.moment = kind, factor, (episode, step)
        self.episode, self.steps, self.struck = -1, 0, False

    def strikes(self, value: Any, ends: bool = False) -> bool:
        episode, step = self.moment
        if self.struck or self.episode < episode or not np.any(value):
            return False
        self.struck = ends or (step is not None and (self.episode, self.steps) >= (episode, step))
        return self.struck

    def observe(self, obs: Any) -> Any:
        if self.kind != "reward":
            obs, where = np.array(obs), 0 if self.kind == "coordinate" else slice(None)
            obs[..., where] *= self.factor if self.strikes(obs[..., where]) else 1
        return obs

    def reset(self, **keywords: Any) -> Any:
        obs, info = self.env.reset(**keywords)
        self.episode, self.steps = self.episode + 1, 0
        return self.observe(obs), info

    def step(self, action: Any) -> Any:
        obs, reward, terminated, truncated, info = self.env.step(action)
        if self.kind == "reward" and self.strikes(reward, terminated or truncated):
            reward = float(reward) * self.factor
        self.steps += 1
        return obs if terminated else self.observe(obs), reward, terminated, truncated, info


class Described(gym.ObservationWrapper):
    """A finite MDP that shows each state as the feature vectors of its actions."""

    def __init__(self, env: FiniteMDP) -> None:
        super().__init__(env)
        self.table = env.features
        self.observation_space = Box(-np.inf, np.inf, self.table.shape[1:], np.float64)

    def observation(self, state: int) -> Any:
        return self.table[state]


class Prize(Task):
    """Standing still is free, moving costs a little, and the far end pays `prize` and ends."""

    steps, prize = 60, 1000.0
    observation_space, action_space = Box(0, 1, (1,), np.float64), Discrete(3)

    def start(self, random: Any) -> Any:
        return random.uniform(0, 0.1, 1)

    def move(self, action: int, random: Any) -> Any:
        self.x = (self.x + 0.06 * (action - 1) + random.normal(0, 0.005)).clip(0, 1)
        return (self.prize, True) if self.x[0] > 0.95 else (-0.01 * (action != 1), False)


class Lottery(Task):
    """One action pays 1. Where x > 0 the other pays 400 once in 50 tries, and else nothing."""

    steps = 50
    observation_space, action_space = Box(-1, 1, (1,), np.float64), Discrete(2)

    def start(self, random: Any) -> Any:
        return random.uniform(-1, 1, 1)

    def move(self, action: int, random: Any) -> Any:
        wins, self.x = self.x[0] > 0 and random.random() < 0.02, self.start(random)
        return 400 * wins if action else 1, False


class Treasure(Task):
    """A treasure of 100,000 can be taken once, far from a place that pays 1 at every step."""

    steps = 40
    observation_space, action_space = Box(0, 1, (2,), np.float64), Discrete(2)

    def start(self, random: Any) -> Any:
        return [random.uniform(0.3, 0.4), 0]

    def move(self, action: int, random: Any) -> Any:
        self.x[0] = np.clip(self.x[0] + 0.2 * action - 0.1 + random.normal(0, 0.01), 0, 1)
        if self.x[0] > 0.8 and not self.x[1]:
            self.x[1] = 1
            return 1e5, False
        return self.x[0] < 0.1, False


def far_reward(n: int, forward: float, large: float) -> FiniteMDP:
    """A chain that pays 1 for staying at its start, and `large` at its far end."""
    transitions, rewards, states = np.zeros((n, 2, n)), np.zeros((n, 2)), np.arange(n)
    transitions[:, 0, 0], transitions[states, 1, states] = 1, 1 - forward
    transitions[states, 1, (states + 1).clip(0, n - 1)] += forward
    rewards[0, 0], rewards[-1, 1] = 1, large
    return FiniteMDP(transitions, rewards, int(1.5 * n / forward), start=np.eye(n)[0], noise=0)


def linear(seed: int) -> FiniteMDP:
    return mlmdp.envs.linear(seed=seed)


def dense(env: Any) -> Any:
    return mlmdp.features.Dense(env.observation_space.shape[-1])


def table(env: Any) -> Any:
    return mlmdp.features.Table(env.unwrapped.features)


ORDINARY = [
    Case("CartPole-v1", False, partial(mlmdp.envs.make, "CartPole-v1", 200), 60),
    Case("Pendulum-v1", False, partial(gym.make, "Pendulum-v1"), 50),
    Case("Walking between pits", False, continuous.Pits.make, 150),
    Case("CliffWalking, one-hot", False, partial(mlmdp.envs.make, "CliffWalking-v1", 50), 150),
    Case("Linear MDP, own features", False, lambda: Described(linear(0)), 1000, dense),
    Case("RiverSwim, one-hot", False, mlmdp.envs.riverswim, 400),
    Case("MountainCar-v0", True, partial(gym.make, "MountainCar-v0"), 50),
    Case("Selling a dam's water", True, continuous.Dam.make, 150),
    Case("Deep sea, one-hot", True, mlmdp.envs.deep_sea, 300),
    Case("Taxi-v4, one-hot", True, partial(mlmdp.envs.make, "Taxi-v4", 30), 700),
    Case("FrozenLake-v1, one-hot", True, partial(gym.make, "FrozenLake-v1"), 600),
    Case("Linear MDP, table", True, partial(linear, 1), 1000, table),
]
REAL = [
    Case("A prize of 1,000 after steps of -0.01", False, Prize.make, 60),
    Case("A chain that pays 1, or 1,000,000", False, partial(far_reward, 8, 1, 1e6), 300),
    Case("A lottery that pays 400, beside a sure 1", False, Lottery.make, 100),
    Case("A treasure of 100,000, beside a sure 1", False, Treasure.make, 100),
    Case("A slippery chain that pays 1, or 100,000", True, partial(far_reward, 10, 0.5, 1e5), 500),
    Case("MountainCarContinuous-v0", True, partial(gym.make, "MountainCarContinuous-v0"), 30),
]
