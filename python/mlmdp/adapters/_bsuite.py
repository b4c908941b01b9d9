"""Wraps an agent in bsuite's interface, and chooses features for bsuite's observations."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from bsuite.baselines import base

from mlmdp._agents import agent_class
from mlmdp._runs.make import build, may_adapt
from mlmdp.features import Features, Fourier, Function, OneHot, PerAction
from mlmdp.features._boxes import Adaptive
from mlmdp.features._discrete import MOST_CELLS
from mlmdp.features._kinds import _base
from mlmdp.features._spaces import MOST_COORDINATES

MAX_BOARDS = 4096
_MAX_FOURIER_INPUTS = 16


class _Boards:
    """Gives a state number to each distinct board (a grid of 0s and 1s) as it first appears."""

    def __init__(self) -> None:
        self._numbers: dict[bytes, int] = {}

    def __call__(self, observation: Any) -> int:
        key = np.asarray(observation).tobytes()
        if key not in self._numbers and len(self._numbers) == MAX_BOARDS:
            raise ValueError(f"there are over {MAX_BOARDS:,} distinct boards: pass features")
        return self._numbers.setdefault(key, len(self._numbers))


def _unit(observation: Any) -> Any:
    """Append a constant 1 to the observation, and scale the result to length 1."""
    x = np.append(observation, 1.0)
    return x / np.linalg.norm(x)


def _is_board(spec: Any, first: Any) -> bool:
    return len(spec.shape) == 2 and min(spec.shape) > 1 and bool(np.isin(first, (0, 1)).all())


def _bounds(spec: Any) -> tuple[Any, Any]:
    low, high = getattr(spec, "minimum", -np.inf), getattr(spec, "maximum", np.inf)
    return np.broadcast_to(low, spec.shape).ravel(), np.broadcast_to(high, spec.shape).ravel()


def _cell_sizes(spec: Any) -> list[Any] | None:
    """The number of values of each coordinate, if they are whole and have few combinations."""
    low, high = _bounds(spec)
    sizes: list[float] = (high.astype(float) - low + 1).tolist()
    return sizes if np.dtype(spec.dtype).kind != "f" and math.prod(sizes) <= MOST_CELLS else None


def _fixed_features(spec: Any, first: Any, n_actions: int, seed: int) -> Features:
    if _is_board(spec, first):
        return Function(_Boards(), OneHot(MAX_BOARDS, n_actions))
    if (size := np.size(first)) > _MAX_FOURIER_INPUTS:
        return Function(_unit, PerAction(size + 1, n_actions))
    return Fourier(*_bounds(spec), n_actions, seed=seed)


class BsuiteAgent(base.Agent):
    """An agent with bsuite's `select_action` and `update`.

    Parameters
    ----------
    obs_spec, action_spec
        The environment's `observation_spec()` and `action_spec()`.
    horizon : int
        The length of an episode. If an episode runs longer, its steps are counted from 0 again.
    agent : str
        The agent's command-line name.
    features : Features, optional
        By default, two-dimensional boards of zeros and ones get one-hot features. On other
        observations the default agent is fitted Q-iteration, as from `make_agent`. Other agents get
        Fourier features of up to 16 numbers, and use more as linear features.
    seed : int
        The seed of the agent and of its features.
    **settings
        Keyword arguments for the agent's class.
    """

    def __init__(
        self,
        obs_spec: Any,
        action_spec: Any,
        horizon: int = 100,
        agent: str = "ladder",
        features: Features | None = None,
        seed: int = 0,
        **settings: Any,
    ) -> None:
        defaults = {"horizon": horizon, "seed": seed}
        if agent_class(agent)._spec.pools_steps:
            defaults["stationary"] = True
        self._adapts = may_adapt(agent_class(agent)._spec, defaults | settings)
        # Bad settings fail now, not in an experiment.
        build(
            agent, Adaptive([0], [1], 1, 8) if self._adapts else PerAction(1, 1), defaults, settings
        )
        self._recipe = agent, defaults, settings
        self._spec, self._n_actions = obs_spec, action_spec.num_values
        self._features, self._seed = features, seed
        self._agent: Any = None
        self._step = 0

    def _build(self, first: Any) -> Any:
        """The agent that `make_agent` would choose, as far as one observation can tell."""
        (name, defaults, settings), spec, features = self._recipe, self._spec, self._features
        has_choice = agent_class(name)._spec.takes_fixed_features
        sizes = _cell_sizes(spec) if self._adapts and has_choice else None
        adapts = self._adapts and not (has_choice and (sizes or _is_board(spec, first)))
        if features is None and sizes:
            features = OneHot(sizes, self._n_actions, _bounds(spec)[0].astype(int))
        elif features is None and adapts and np.size(first) <= MOST_COORDINATES:
            features = Adaptive(*_bounds(spec), self._n_actions)
        elif features is None:
            features = _fixed_features(spec, first, self._n_actions, self._seed)
        elif adapts and isinstance(_base(features), PerAction):
            defaults = defaults | {"linear": False}
        return build(name, features, defaults, settings)

    def _prepare(self, timestep: Any) -> None:
        """Build the agent at the first observation, and restart the step count at each episode."""
        if self._agent is None:
            self._agent = self._build(timestep.observation)
        if timestep.first():
            self._step = 0

    def select_action(self, timestep: Any) -> int:
        """Return the action for the time step's observation."""
        self._prepare(timestep)
        return int(self._agent.act(timestep.observation, self._step))

    def update(self, timestep: Any, action: int, new_timestep: Any) -> None:
        """Learn from one transition."""
        self._prepare(timestep)
        ended = new_timestep.last() and new_timestep.discount == 0
        following = None if ended else new_timestep.observation
        self._agent.learn(timestep.observation, action, new_timestep.reward, following, self._step)
        self._step = (self._step + 1) % self._agent.horizon
