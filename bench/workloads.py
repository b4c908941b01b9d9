"""The work that this library and its peers are timed on. It does not import mlmdp."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

ACTIONS = 10
# On the way to a mark, a policy is tried on so many episodes after about so many steps.
EVALUATION_EPISODES, EVALUATION_STEPS = 20, 1_000


def unit_rows(random: np.random.Generator, *shape: int) -> Any:
    x = random.normal(size=shape)
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def bandit(d: int, per_action: bool, n: int = 1000, actions: int = ACTIONS) -> tuple[list, list]:
    """n contexts, and the reward of each action in each."""
    random = np.random.default_rng(0)
    if per_action:
        x = unit_rows(random, n, d)
        means = x @ unit_rows(random, actions, d).T
    else:
        x = unit_rows(random, n, actions, d)
        means = x @ unit_rows(random, d)
    return list(x), (random.random(means.shape) < 0.5 + means / 2).astype(float).tolist()


def rate(act: Callable, learn: Callable, contexts: list, rewards: list, rounds: int) -> float:
    """Rounds per second of a Python loop that cycles through the contexts."""
    stream = (list(zip(contexts, rewards, strict=True)) * (rounds // len(contexts) + 1))[:rounds]
    began = time.perf_counter()
    for context, row_rewards in stream:
        action = act(context)
        learn(context, action, row_rewards[action])
    return rounds / (time.perf_counter() - began)


class NumpyLinUCB:
    """Lin-UCB with alpha 1 and ridge 1, in as few NumPy calls as we could find."""

    def __init__(self, d: int) -> None:
        self.inverse, self.weights, self.ones = np.eye(d), np.zeros(d), np.ones(d)

    def act(self, x: Any) -> int:
        self.products = x.dot(self.inverse)
        self.squares = (self.products * x).dot(self.ones)
        self.estimates = x.dot(self.weights)
        return (self.estimates + np.sqrt(self.squares)).argmax()

    def learn(self, x: Any, action: int, reward: float) -> None:
        """Reuses the work of `act`, so it takes no late feedback and checks nothing."""
        u = self.products[action]
        gain = u / (1 + self.squares[action])
        self.inverse -= np.dot(u[:, None], gain[None])
        self.weights += gain * (reward - self.estimates[action])


class NumpyPerAction:
    """`NumpyLinUCB` with separate weights for each action."""

    def __init__(self, p: int) -> None:
        self.inverses, self.weights = np.tile(np.eye(p), (ACTIONS, 1, 1)), np.zeros((ACTIONS, p))
        self.stacked = self.inverses.reshape(-1, p)

    def act(self, x: Any) -> int:
        self.products = self.stacked.dot(x).reshape(ACTIONS, -1)
        self.squares, self.estimates = self.products.dot(x), self.weights.dot(x)
        return (self.estimates + np.sqrt(self.squares)).argmax()

    def learn(self, x: Any, action: int, reward: float) -> None:
        u = self.products[action]
        gain = u / (1 + self.squares[action])
        self.inverses[action] -= np.dot(u[:, None], gain[None])
        self.weights[action] += gain * (reward - self.estimates[action])


def linear_mdp(d: int) -> tuple[Any, Any, Any]:
    """Transitions, mean rewards and features that are the same at every step."""
    random, n_states, n_actions = np.random.default_rng(0), 20, 4
    phi = random.dirichlet(np.full(d, 0.2), (n_states, n_actions))
    return phi @ random.dirichlet(np.full(n_states, 0.2), d), phi @ random.random(d), phi


def feature_env(d: int, repeating: bool) -> Any:
    """`linear_mdp` as a Gymnasium environment whose observations are the features.

    Unless `repeating`, a tenth of each observation is fresh noise.
    """
    import gymnasium

    transitions, rewards, phi = linear_mdp(d)
    thresholds, random = transitions.cumsum(axis=2)[..., :-1], np.random.default_rng(0)
    kept = 0.9 * phi

    class FeatureEnv(gymnasium.Env):
        observation_space = gymnasium.spaces.Box(0, 1, phi.shape[1:], np.float64)
        action_space = gymnasium.spaces.Discrete(phi.shape[1])
        reward_range = (0.0, 1.0)

        def enter(self, state: int) -> Any:
            self.state = state
            return (
                phi[state] if repeating else kept[state] + random.uniform(0, 0.1 / d, phi.shape[1:])
            )

        def reset(self, *, seed: Any = None, options: Any = None) -> Any:
            return self.enter(int(random.random() * len(phi))), {}

        def step(self, action: int) -> Any:
            reward = float(random.random() < rewards[self.state, action])
            state = thresholds[self.state, action].searchsorted(random.random())
            return self.enter(state), reward, False, False, {}

    return FeatureEnv()
