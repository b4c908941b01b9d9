"""Small logs of episodes, from tasks whose true values are known."""

import functools

import numpy as np
import pandas as pd

import mlmdp

STEPS = 4
NAMES = ["nurture", "sell"]


def move(loyalty, action):
    """The next loyalty and the mean reward. Action 0 nurtures, and action 1 sells."""
    return (max(loyalty - 1, 0), 1.0 + loyalty) if action else (loyalty + 2, 0.0)


def true_value(act):
    loyalty = total = 0
    for step in range(STEPS):
        loyalty, reward = move(loyalty, act(loyalty, step))
        total += reward
    return total


BEST = true_value(lambda loyalty, step: step >= 2)


def episode(observations, actions, rewards, terminated=True, **more):
    last = np.arange(len(actions)) == len(actions) - 1
    return {
        "observations": observations, "actions": actions, "rewards": rewards,
        "terminations": last & terminated, "truncations": last & (not terminated), **more,
    }  # fmt: skip


def journeys(n=200, seed=0, observe=int, sells=lambda loyalty: 0.5, noise=0.5):
    random, found = np.random.default_rng(seed), []
    for _ in range(n):
        loyalties, steps = [0], []
        for _ in range(STEPS):
            action = int(random.random() < (share := sells(loyalties[-1])))
            loyalty, reward = move(loyalties[-1], action)
            loyalties.append(loyalty)
            steps.append((action, reward + noise * random.normal(), share if action else 1 - share))
        actions, rewards, propensities = map(np.array, zip(*steps, strict=True))
        seen = list(map(observe, loyalties))
        found.append(episode(seen, actions, rewards, False, propensities=propensities))
    return found


def as_point(loyalty):
    return np.array([loyalty + 0.5, 1.0])


def table(n=200, seed=0):
    rows = [
        (
            f"c{i}",
            step + 1,
            one["observations"][step],
            NAMES[action],
            round(one["rewards"][step], 3),
        )
        for i, one in enumerate(journeys(n, seed))
        for step, action in enumerate(one["actions"])
    ]
    frame = pd.DataFrame(rows, columns=["customer", "week", "loyalty", "offer", "profit"])
    return frame.assign(town=np.repeat(["Bern", "Genf"] * (n // 2), STEPS))


def play(env, act, episodes, masks=False):
    """Log a Gymnasium task. `act` takes the observation and the info."""
    found = []
    for seed in range(episodes):
        seen, steps = [env.reset(seed=seed)], []
        while not steps or not any(steps[-1][2:]):
            obs, reward, *ends, info = env.step(action := act(*seen[-1]))
            seen.append((obs, info))
            steps.append((action, reward, *ends))
        actions, rewards, terminations, _ = zip(*steps, strict=True)
        more = {"masks": np.array([info["action_mask"] for _, info in seen])} if masks else {}
        observations = [obs for obs, _ in seen]
        found.append(episode(observations, np.array(actions), rewards, terminations[-1], **more))
    return found


def balance(obs, info=None):
    return int(obs @ [0.01, 0.1, 1, 0.5] > 0)


@functools.cache
def sales_policy():
    return mlmdp.offline.fit(journeys())
