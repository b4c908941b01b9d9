"""The families of `bench/noisy.py`: many actions, small gaps, and one outcome at the end.

Each returns a finite MDP and the episodes to play. `HELD_OUT` had no part in choosing the defaults.
"""

from typing import Any

import numpy as np
from scipy.special import softmax

from families.bandits import Random, log_uniform
from mlmdp.envs import FiniteMDP

EPISODES_PER_PAIR = 8  # for each state and action


def with_outcomes(moves: Any, horizon: int, start: Any, success: float = 1) -> tuple[Any, int]:
    """`moves` has two more columns than states: a failure, and a success that pays one step on."""
    n, actions = moves.shape[:2]
    transitions, rewards = np.zeros((n + 2, actions, n + 2)), np.zeros((n + 2, actions))
    transitions[:n], transitions[-1, :, -2], rewards[-1] = moves, 1, success
    env = FiniteMDP(transitions, rewards, horizon, start=np.r_[start, 0, 0], noise=0, terminal=[n])
    return env, EPISODES_PER_PAIR * n * actions


def recovery(random: Random) -> tuple[Any, int]:
    """Health takes a random walk until it leaves its range, and an action shifts a step's mean."""
    n, actions = int(random.integers(30, 100)), int(random.integers(10, 30))
    stride = n * random.uniform(0.12, 0.25)
    shifts = stride * log_uniform(random, 0.05, 0.25) * random.normal(size=(n, actions, 1))
    places = np.arange(-n, 2 * n)
    steps = softmax(-0.5 * ((places - np.arange(n)[:, None, None] - shifts) / stride) ** 2, axis=2)
    moves = np.dstack([steps[..., n : 2 * n], steps[..., :n].sum(2), steps[..., 2 * n :].sum(2)])
    return with_outcomes(moves, 60, np.full(n, 1 / n))


def funnel(random: Random) -> tuple[Any, int]:
    """Customers pass through stages or leave, and the last stage may end in a sale."""
    stages, width = int(random.integers(3, 8)), int(random.integers(5, 20))
    n, actions = stages * width, int(random.integers(10, 40))
    effect, moves = log_uniform(random, 0.1, 0.4), np.zeros((n, actions, n + 2))
    for state in range(n):
        first = (state // width + 1) * width
        ahead = np.arange(first, first + width) if first < n else [n + 1]
        logits = np.r_[random.normal(size=len(ahead)), 0] + effect * random.normal(
            size=(actions, len(ahead) + 1)
        )
        moves[state][:, [*ahead, n]] = softmax(logits, axis=1)
    start = (np.arange(n) < width) / width
    return with_outcomes(moves, stages + 1, start, log_uniform(random, 0.01, 100))


def routing(random: Random) -> tuple[Any, int]:
    """Each action has a few next states of its own, and may end the episode in either outcome."""
    n, actions = int(random.integers(30, 100)), int(random.integers(10, 30))
    successors, ending = int(random.integers(2, 10)), random.uniform(0.1, 0.3)
    moves = np.zeros((n, actions, n + 2))
    for pair in np.ndindex(n, actions):
        ahead = random.choice(n, successors, replace=False)
        moves[pair][ahead] = (1 - ending) * random.dirichlet(np.ones(successors))
    gaps = log_uniform(random, 0.03, 0.15) * random.normal(size=(n, actions))
    success = (random.uniform(0.4, 0.6, (n, 1)) + gaps).clip(0, 1)
    moves[..., n], moves[..., n + 1] = ending * (1 - success), ending * success
    return with_outcomes(moves, 50, np.full(n, 1 / n))


def dosing(random: Random) -> tuple[Any, int]:
    """Each state has a best dose, and only the last step pays: a noisy reading of the state."""
    n, doses = int(random.integers(10, 30)), int(random.integers(10, 25))
    horizon, levels = int(random.integers(4, 9)), np.linspace(0, 1, n)
    misses = abs(np.linspace(0, 1, doses) - random.random((n, 1)))
    means = levels[:, None] + log_uniform(random, 0.05, 0.2) * (0.3 - misses)
    moves = softmax(-0.5 * ((levels - means[..., None]) / 0.15) ** 2, axis=2)
    unit, rewards = log_uniform(random, 0.01, 100), np.zeros((horizon, n, doses))
    noise = np.zeros_like(rewards)
    rewards[-1], noise[-1] = unit * means, unit * random.uniform(0.1, 0.4)
    return FiniteMDP(moves, rewards, noise=noise), EPISODES_PER_PAIR * horizon * n * doses


TUNING = [recovery, funnel]
HELD_OUT = [routing, dosing]
