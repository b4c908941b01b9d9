"""The standard cases: what `mlmdp verify` checks when it is given no environment."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from mlmdp import envs
from mlmdp._agents import AGENTS, bandit, offline_policy, verifiable
from mlmdp._runs.bandit_streams import STREAMS
from mlmdp._runs.lockstep import Difference
from mlmdp._runs.make import build
from mlmdp._runs.verify import verify, verify_on_stream, verify_policy
from mlmdp._support import checks
from mlmdp.features import Dense, Features, OneHot, PerAction, Table
from mlmdp.features._boxes import Adaptive

# A label, and a function that takes the episodes and the seed, and finds the first difference.
Case = tuple[str, Callable[[int, int | None], Difference | None]]
SHORT_HALF_LIFE = 12  # at which 200 rounds reach every rule of forgetting


class NoisyFeatures(gym.Env):
    """A finite MDP seen through its features plus noise, so that no state ever repeats."""

    def __init__(self, task: envs.FiniteMDP, per_action: bool = False) -> None:
        assert task.features is not None
        self._task, self.horizon = task, task.horizon
        self._phi = task.features[:, 0] if per_action else task.features
        self.action_space = task.action_space
        self.observation_space = gym.spaces.Box(0, 1, self._phi.shape[1:], np.float64)

    def _observe(self, state: int) -> Any:
        noise = self._task.np_random.random(self._phi.shape[1:]) / self._phi.shape[-1]
        return 0.9 * self._phi[state] + 0.1 * noise

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict]:
        return self._observe(self._task.reset(seed=seed)[0]), {}

    def step(self, action: Any) -> Any:
        state, *rest = self._task.step(action)
        return self._observe(state), *rest


class WithOutliers(gym.Wrapper):
    """Multiplies some rewards and observations by a million, the first of each among them.

    Episodes terminate at the horizon. One of the rewards is confirmed by a second.
    """

    _REWARDS, _OBSERVATIONS = ((0, -1e6), (20, 1e6), (35, 1e6)), ((0, 1e6), (13, -1e6))

    def __init__(self, env: NoisyFeatures) -> None:
        super().__init__(env)
        self.horizon, self._steps = env.horizon, 0

    def _observe(self, obs: Any) -> Any:
        return obs * dict(self._OBSERVATIONS).get(self._steps, 1)

    def reset(self, **keywords: Any) -> tuple[Any, dict]:
        obs, info = self.env.reset(**keywords)
        return self._observe(obs), info

    def step(self, action: Any) -> Any:
        obs, reward, _, _, info = self.env.step(action)
        reward = (1 + float(reward)) * dict(self._REWARDS).get(self._steps, 1)
        self._steps += 1
        return self._observe(obs), reward, self._steps % self.horizon == 0, False, info


class Grid(gym.Env):
    """Catching a falling ball, seen as a grid of booleans: the ball, the paddle, and a floor."""

    horizon = 5
    observation_space = gym.spaces.Box(0, 1, (6, 6, 9), bool)
    action_space = gym.spaces.Discrete(3)

    def _observe(self) -> Any:
        grid = np.zeros((6, 6, 9), bool)
        grid[self._height, self._ball, 0] = grid[0, self._paddle, 1] = grid[0, :, 2] = True
        grid[0, self._paddle, 2] = False
        return grid

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict]:
        super().reset(seed=seed)
        self._height, self._ball, self._paddle = self.horizon, self.np_random.integers(6), 2
        return self._observe(), {}

    def step(self, action: Any) -> Any:
        self._height, self._paddle = self._height - 1, min(max(self._paddle + action - 1, 0), 5)
        landed = self._height == 0
        return self._observe(), float(landed and self._paddle == self._ball), landed, False, {}


def _tasks(name: str) -> Iterator[tuple[str, Features, Any, dict[str, Any]]]:
    """For one agent: the name of a kind of features, such features, a task and settings."""
    spec = AGENTS[name]._spec
    horizon = 3 if spec.episodic else 1
    for settings in (dict[str, Any](), spec.short_run):
        task = envs.linear(n_states=3, n_actions=3, d=4, horizon=horizon, eps_mis=0.05)
        assert task.features is not None
        fixed = [
            ("table", Table(task.features), task),
            ("one-hot", OneHot(3, 3), task),
            ("dense", Dense(4), NoisyFeatures(task)),
            ("per-action", PerAction(4, 3), NoisyFeatures(task, per_action=True)),
        ]
        for label, features, env in fixed if spec.takes_fixed_features else ():
            yield label, features, env, settings
        if spec.adapts:
            box = Adaptive(np.zeros(4), np.ones(4), 3, 8)
            yield (
                "adaptive",
                box,
                NoisyFeatures(task, per_action=True),
                settings | {"stationary": True},
            )
            for label, features in [("per-action", PerAction(4, 3)), ("adaptive", box)]:
                if settings and (spec.takes_fixed_features or features is box):
                    env = WithOutliers(NoisyFeatures(task, per_action=True))
                    yield f"outliers in {label}", features, env, settings | {"stationary": True}
            cells = Adaptive(np.zeros(324), np.ones(324), 3, 8)
            yield "sparse adaptive", cells, Grid(), settings | {"stationary": True}


def make_bandit(seed: int | None, settings: dict[str, Any]) -> bandit.Bandit:
    for key in settings:
        checks.choice(f"setting of {bandit.NAME}", key, bandit.SETTINGS)
    return bandit.Bandit(**{"seed": seed, **settings})


def _describe(settings: dict[str, Any]) -> str:
    return f"with {settings}" if settings else "defaults"


def _quietly(agent: Any, env: gym.Env, episodes: int, seed: int | None) -> Difference | None:
    """`verify`, without the warnings about the outliers that a case has planted."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* is an outlier")
        return verify(agent, env, episodes, seed)


def _agent_cases(name: str, seed: int | None, given: dict[str, Any]) -> Iterator[Case]:
    for kind, features, env, settings in _tasks(name):
        agent = build(name, features, {"horizon": env.horizon, "seed": seed}, settings | given)
        yield f"{name}, {kind} features, {_describe(settings)}", partial(_quietly, agent, env)


def _bandit_cases(seed: int | None, given: dict[str, Any]) -> Iterator[Case]:
    variants = [given] if "half_life" in given else [given, {"half_life": SHORT_HALF_LIFE} | given]
    for settings in variants:
        for kind, stream in STREAMS.items():
            check = partial(verify_on_stream, make_bandit(seed, settings), stream)
            yield f"{bandit.NAME}, {kind}, {_describe(settings)}", check


def offline_case(label: str, env: gym.Env, given: dict[str, Any]) -> Case:
    if given:
        raise ValueError(f"an offline policy has no settings: leave out {', '.join(given)}")
    return label, partial(verify_policy, None, env)


def _offline_cases(given: dict[str, Any]) -> Iterator[Case]:
    task = envs.linear(n_states=3, n_actions=3, d=4, horizon=3, eps_mis=0.05)
    for kind, env in (
        ("continuous observations", NoisyFeatures(task, per_action=True)),
        ("a table of states", gym.make("FrozenLake-v1")),
    ):
        yield offline_case(f"{offline_policy.NAME}, {kind}", env, given)


def standard_cases(name: str | None, seed: int | None, settings: dict[str, Any]) -> list[Case]:
    """The cases of the named agent, or of all. `settings` overrule those of each case."""
    known = verifiable()
    cases: list[Case] = []
    for one in [checks.choice("agent to verify", name, known)] if name else known:
        if one == offline_policy.NAME:
            cases += _offline_cases(settings)
        elif one == bandit.NAME:
            cases += _bandit_cases(seed, settings)
        else:
            cases += _agent_cases(one, seed, settings)
    return cases
