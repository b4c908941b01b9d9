"""Times the default agent on a finite task with a long horizon: finite_tasks.py NAME EPISODES SEED.

It uses whichever mlmdp is installed, so that `speed.py` can compare this checkout with 0.2.0.
ICU-Sepsis needs `pip install icu-sepsis`.
"""

import json
import sys
from time import perf_counter
from typing import Any

import gymnasium

import mlmdp

EPISODES = {"FrozenLake8x8-v1": 2000, "Taxi-v4": 2000, "Sepsis/ICU-Sepsis-v2": 10_000}


def measure(name: str, episodes: int, seed: int) -> dict[str, Any]:
    """The seconds are those inside `act` and `learn`, plans included."""
    env = gymnasium.make(f"icu_sepsis:{name}" if name.startswith("Sepsis/") else name)
    agent = mlmdp.make_agent("ladder", env, seed)
    seconds, steps, returns = 0.0, 0, []
    for episode in range(episodes):
        obs, _ = env.reset(seed=None if episode else seed)
        total = 0.0
        for step in range(agent.horizon):
            began = perf_counter()
            action = agent.act(obs, step)
            seconds += perf_counter() - began
            next_obs, reward, terminated, truncated, _ = env.step(action)
            following = None if terminated else next_obs
            began = perf_counter()
            agent.learn(obs, action, reward, following, step)
            seconds += perf_counter() - began
            obs, total, steps = next_obs, total + float(reward), steps + 1
            if terminated or truncated:
                break
        returns.append(total)
    last = returns[-max(episodes // 5, 1) :]
    return {"seconds": seconds, "steps": steps, "final_return": sum(last) / len(last)}


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))))
