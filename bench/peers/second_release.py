"""Times the default agent's planning: second_release.py FUNCTION ARGUMENTS_AS_JSON.

It uses whichever mlmdp is installed, so that `planning.py` can compare this checkout with 0.2.0.
"""

import gc
import json
import pickle
import sys
import time
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from report import peak_megabytes

import mlmdp


def recorded(path: str, settings: dict[str, Any]) -> dict[str, float]:
    """Give fitted Q-iteration a pickled log, with every refit that playing it would have had."""
    agent = mlmdp.make_agent("ladder", gymnasium.make("LunarLander-v3"), 0, **settings)
    episodes = pickle.loads(Path(path).read_bytes())
    before, began = peak_megabytes(), time.perf_counter()
    for one in episodes:
        x, actions, rewards = one["observations"], one["actions"], one["rewards"]
        last = len(actions) - 1
        agent.act(x[0], 0)
        agent.learn_batch(x[:-2], actions[:-1], rewards[:-1], x[1:-1], np.arange(last))
        agent.learn(
            x[-2], actions[-1], rewards[-1], None if one["terminations"][-1] else x[-1], last
        )
    agent.weights()
    seconds = time.perf_counter() - began
    return {"seconds": seconds, "memory": agent.memory / 1e6, "rise": peak_megabytes() - before}


def finite(name: str, episodes: int, seed: int) -> dict[str, float]:
    """Play a task, and then time a second agent on the same calls, without the environment.

    Timing each call of the run itself would mostly measure the clock.
    """
    env = gymnasium.make(name)
    player, timed = (mlmdp.make_agent("ladder", env, seed) for _ in range(2))
    calls = []
    for episode in range(episodes):
        obs, _ = env.reset(seed=None if episode else seed)
        for step in range(player.horizon):
            action = player.act(obs, step)
            next_obs, reward, terminated, truncated, _ = env.step(action)
            calls.append((obs, action, reward, None if terminated else next_obs, step))
            player.learn(*calls[-1])
            if terminated or truncated:
                break
            obs = next_obs
    gc.collect()
    act, learn, began = timed.act, timed.learn, time.perf_counter()
    for obs, action, reward, following, step in calls:
        act(obs, step)
        learn(obs, action, reward, following, step)
    seconds = time.perf_counter() - began
    assert (timed.weights() == player.weights()).all()
    return {"seconds": seconds}


if __name__ == "__main__":
    function: Any = {"recorded": recorded, "finite": finite}[sys.argv[1]]
    print(json.dumps(function(*json.loads(sys.argv[2]))))
