"""Logs of tasks with a planted misspecification, for `bench/studies.py`.

Each function takes eps_mis and a seed, and returns the keywords of `mlmdp.diagnose`. At an eps_mis
of 0 the task is exactly linear.
"""

from typing import Any

import gymnasium as gym
import numpy as np
from scipy import special

import mlmdp
from families.bandits import Random

D, N_ACTIONS, WIDTH = 6, 3, 4


def finite(eps_mis: float, seed: int) -> dict[str, Any]:
    """The built-in task `linear`, which changes with the step, played for 2,000 episodes."""
    env = mlmdp.envs.linear(eps_mis=eps_mis, seed=seed)
    # A wrapper hides the model, and leaves only the play.
    return {"env": _Hidden(env), "features": mlmdp.features.Table(env.features), "episodes": 2000}


class _Hidden(gym.Wrapper):
    pass


def _mixture(
    eps_mis: float, random: Random, episodes: int, horizon: int, ending: float, noise: Any
) -> dict[str, Any]:
    """Features are the probabilities of D Gaussians, from one of which the next state is drawn.

    A sine wave of amplitude eps_mis is added to the rewards. The logging policy favours actions by
    the state. One of the Gaussians ends the episode with probability `ending`.
    """
    slopes, waves = (
        random.normal(size=(WIDTH, N_ACTIONS * D)),
        random.normal(size=(WIDTH, N_ACTIONS)),
    )
    centres, means = random.normal(size=(D, WIDTH)), random.uniform(0.2, 0.8, D)
    tastes = 0.5 * random.normal(size=(WIDTH, N_ACTIONS))

    def phi(obs: Any) -> Any:
        return special.softmax((obs @ slopes).reshape(*obs.shape[:-1], N_ACTIONS, D), axis=-1)

    def draw(probabilities: Any) -> Any:
        return (probabilities.cumsum(axis=1)[:, :-1] < random.random((episodes, 1))).sum(axis=1)

    seen, steps, rows = [random.normal(size=(episodes, WIDTH))], [], np.arange(episodes)
    for _ in range(horizon):
        action = draw(special.softmax(seen[-1] @ tastes, axis=1))
        x, wave = phi(seen[-1])[rows, action], np.sin(0.7 * seen[-1] @ waves)[rows, action]
        part = draw(x)
        ended = (part == 0) & (random.random(episodes) < ending)
        steps.append((action, noise(x @ means + eps_mis * wave), ended))
        seen.append(centres[part] + 0.7 * random.normal(size=(episodes, WIDTH)))
    observations = np.stack(seen, axis=1)
    actions, rewards, ends = (np.transpose(column) for column in zip(*steps, strict=True))
    log = []
    for i, length in enumerate(np.where(ends.any(axis=1), ends.argmax(axis=1) + 1, horizon)):
        log.append({
            "observations": observations[i, : length + 1], "actions": actions[i, :length],
            "rewards": rewards[i, :length], "terminations": ends[i, :length],
        })  # fmt: skip
    return {"env": log, "features": phi}


def continuous(eps_mis: float, seed: int) -> dict[str, Any]:
    """4,000 episodes of 5 steps, whose states never repeat, with rewards of 0 or 1."""
    random = np.random.default_rng(seed)
    return _mixture(eps_mis, random, 4000, 5, 0, lambda mean: 1.0 * random.binomial(1, mean))


def long_episodes(eps_mis: float, seed: int) -> dict[str, Any]:
    """100 episodes of up to 300 steps, which can terminate, with Gaussian noise."""
    random = np.random.default_rng(seed)
    return _mixture(eps_mis, random, 100, 300, 0.01, lambda mean: random.normal(mean, 0.3))


def skewed(eps_mis: float, seed: int) -> dict[str, Any]:
    """10,000 single decisions, whose rewards have log-normal noise."""
    random = np.random.default_rng(seed)
    return _mixture(eps_mis, random, 10_000, 1, 1, lambda x: x * random.lognormal(-0.5, 1, len(x)))


FAMILIES = [finite, continuous, long_episodes, skewed]
