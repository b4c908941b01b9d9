"""Wraps an agent in rlberry's interface, with the arguments of rlberry's `LSVIUCBAgent`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete
from rlberry.agents import AgentWithSimplePolicy

from mlmdp._runs.make import build
from mlmdp._runs.run import run
from mlmdp._support import checks
from mlmdp.features import Function
from mlmdp.features._actions import count_actions
from mlmdp_fast.runtime.run_statistics import CURVE_POINTS


class _Rows:
    """Maps an observation to a row of features for each action, by an rlberry feature map.

    It is a class and not a closure so that rlberry can pickle the agent.
    """

    def __init__(self, feature_map: Any, n_actions: int) -> None:
        self._map, self._n_actions = feature_map, n_actions

    def __call__(self, observation: Any) -> Any:
        return [np.array(self._map.map(observation, a)) for a in range(self._n_actions)]


class RlberryAgent(AgentWithSimplePolicy):
    """An agent with rlberry's `fit` and `policy`, which can replace its `LSVIUCBAgent`.

    Parameters
    ----------
    env, horizon, feature_map_fn, feature_map_kwargs
        As for rlberry's `LSVIUCBAgent`.
    gamma : float
        Must be 1, because the agents on a feature map do not discount.
    agent : str
        The agent's command-line name.
    settings : dict, optional
        Keyword arguments for the agent's class. `stationary` is true by default for the agents
        that have it, so that all steps share their samples, as they do in `LSVIUCBAgent`.
    **kwargs
        Keyword arguments for rlberry's base class.
    """

    name = "mlmdp"

    def __init__(
        self,
        env: Any,
        horizon: int,
        feature_map_fn: Callable[..., Any],
        feature_map_kwargs: dict[str, Any] | None = None,
        gamma: float = 1.0,
        agent: str = "ladder",
        settings: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        if gamma != 1:
            raise ValueError(f"gamma is {gamma}, and these agents do not discount: leave it out")
        super().__init__(env, **kwargs)
        self.horizon, self.gamma, self.agent, self.settings = horizon, gamma, agent, settings
        self.feature_map_fn, self.feature_map_kwargs = feature_map_fn, feature_map_kwargs
        if not isinstance(self.env.action_space, Discrete):
            raise ValueError("the action space is not Discrete: wrap the environment so that it is")
        feature_map = feature_map_fn(self.env, **(feature_map_kwargs or {}))
        features = Function(_Rows(feature_map, count_actions(self.env)), feature_map.shape[0])
        defaults: dict[str, Any] = {
            "horizon": horizon,
            "stationary": True,
            "seed": int(self.rng.integers(2**62)),
        }
        low, high = self.env.reward_range
        if 0 < high - low < np.inf:
            defaults["reward_range"] = min(low, 0), max(high, 0)
        self._learner = build(agent, features, defaults, settings or {})
        self._greedy: Any = None
        self._episodes = 0

    def reseed(self, seed_seq: Any = None) -> None:
        """Reseed the environments and the agent. The agent keeps what it has learned."""
        super().reseed(seed_seq)
        if "seed" not in (self.settings or {}):
            self._learner._reseed(checks.stream(int(self.rng.integers(2**62)), "agent"))
            self._greedy = None

    def fit(self, budget: int, **_: Any) -> None:
        """Learn for `budget` more episodes, and log each one's return as `episode_rewards`."""
        left, self._greedy = checks.whole("budget", budget), None
        while left:
            # The curve of a longer run would hold means over episodes, and not single returns.
            returns = run(self._learner, self.env, min(left, CURVE_POINTS)).curve.mean_return
            left -= len(returns)
            for episode_return in returns.tolist():
                self._episodes += 1
                if self.writer is not None:
                    self.writer.add_scalar("episode_rewards", episode_return, self._episodes)

    def policy(self, observation: Any) -> int:
        """Return the greedy action, with no exploration bonus, for the first step of an episode."""
        if self._greedy is None:
            self._greedy = self._learner.frozen()
        return int(self._greedy.act(observation))
