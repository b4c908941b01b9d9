"""Logs of Gymnasium's control tasks, by a hand-written rule that sometimes acts at random.

It imports nothing of mlmdp, so that a peer's environment can play the same episodes.
"""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

# A task, the share of random actions, and the number of rows.
LOGS = [
    ("CartPole-v1", 1.0, 10_000),
    ("CartPole-v1", 0.65, 10_000),
    ("CartPole-v1", 0.0, 10_000),
    ("MountainCar-v0", 0.3, 10_000),
    ("Acrobot-v1", 0.6, 20_000),
    ("LunarLander-v3", 0.2, 30_000),
    ("LunarLander-v3", 0.0, 12_000),
]
TRIAL_EPISODES = 30


def make(task: str) -> gym.Env:
    return gym.make(task, max_episode_steps=500) if "Lander" in task else gym.make(task)


def rule_for(task: str, env: gym.Env) -> Callable[[Any], int]:
    if "Lander" in task:
        from gymnasium.envs.box2d.lunar_lander import heuristic

        return lambda obs: int(heuristic(env.unwrapped, obs))
    if "CartPole" in task:
        return lambda obs: int(0.01 * obs[0] + 0.1 * obs[1] + obs[2] + 0.5 * obs[3] > 0)
    if "MountainCar" in task:
        return lambda obs: 2 if obs[1] >= 0 else 0
    return lambda obs: 2 if obs[5] > 0 else 0


def episode(env: gym.Env, act: Callable[[Any, int], int], seed: int) -> dict[str, Any]:
    """Play one episode, and return it with Minari's fields."""
    observations, steps = [env.reset(seed=seed)[0]], list[tuple]()
    while not steps or not any(steps[-1][2:]):
        action = act(observations[-1], len(steps))
        obs, reward, terminated, truncated, _ = env.step(action)
        observations.append(obs)
        steps.append((action, reward, terminated, truncated))
    columns = map(np.array, zip(*steps, strict=True))
    fields = zip(("actions", "rewards", "terminations", "truncations"), columns, strict=True)
    return {"observations": np.array(observations), **dict(fields)}


def log(task: str, share: float, seed: int, rows: int = 0, episodes: int = 0) -> list[dict]:
    """Whole episodes, until there are at least so many rows and so many episodes."""
    env, random, found = make(task), np.random.default_rng(seed), list[dict]()
    rule, n_actions = rule_for(task, env), int(env.action_space.n)

    def act(obs: Any, step: int) -> int:
        return int(random.integers(n_actions)) if random.random() < share else rule(obs)

    while rows > 0 or len(found) < episodes:
        found.append(episode(env, act, int(random.integers(2**31))))
        rows -= len(found[-1]["actions"])
    return found


def mean_return(episodes: list[dict]) -> float:
    return float(np.mean([one["rewards"].sum() for one in episodes]))


def trial(task: str, act: Callable[[Any, int], int], seed: int) -> float:
    """A policy's mean return, from starts that no log has."""
    env, first = make(task), 2**31 + TRIAL_EPISODES * seed
    return mean_return([episode(env, act, first + i) for i in range(TRIAL_EPISODES)])
