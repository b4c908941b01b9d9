"""The two ways to play episodes: wholly in the core, and through Gymnasium's interface."""

from __future__ import annotations

import copy
import time
from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np

from mlmdp._agents.base import Agent
from mlmdp.envs import FiniteMDP
from mlmdp.envs._solving import Solution
from mlmdp.envs._wrappers import action_mask, action_space
from mlmdp.features import Dense, OneHot, Table
from mlmdp.features._actions import actions_for, rows_for, value_ranges
from mlmdp.features._masks import JointMasks
from mlmdp_fast.runtime.episode_loop import EpisodeLoop
from mlmdp_fast.runtime.run_statistics import RunStatistics

# `play` returns about this often, so that signals, progress and checkpoints get their turn.
SLICE_SECONDS = 0.05
RECENT_ACTIONS = 10_000  # that a rollout keeps


def check_fit(agent: Any, env: gym.Env) -> None:
    actions_for(agent, action_space(env))
    if isinstance(bare := env.unwrapped, FiniteMDP) and agent.horizon > bare.horizon:
        raise ValueError(
            f"the agent's horizon is {agent.horizon} and the environment's {bare.horizon}: "
            "make them equal"
        )


def feature_table(agent: Any, env: gym.Env) -> Table | None:
    """For an agent with dense features on a finite MDP: what it sees of each state."""
    bare = env.unwrapped
    if not isinstance(getattr(agent, "features", None), Dense):
        return None
    if isinstance(bare, FiniteMDP) and env.observation_space is bare.observation_space:
        if bare.features is None or bare.features.shape[2] != agent.features.d:
            raise ValueError(
                f"the agent takes {agent.features.d} dense features, which this environment "
                "does not have: build it with mlmdp.make_agent"
            )
        return rows_for(Table(bare.features), getattr(agent, "actions", None))
    return None


def runs_in_core(agent: Any, env: gym.Env) -> bool:
    """Only where no wrapper or override stands between the agent and the model."""
    if not (isinstance(agent, Agent) and isinstance(env, FiniteMDP)) or agent._guide is not None:
        return False
    own: list[tuple[Any, type, str]] = [(agent, Agent, "act"), (agent, Agent, "learn")]
    own += [(env, FiniteMDP, "step"), (env, FiniteMDP, "reset")]
    if any(name in vars(x) or getattr(type(x), name) != getattr(cls, name) for x, cls, name in own):
        return False
    features = agent.features
    if isinstance(features, OneHot):
        return features._sizes == [env.n_states] and features._starts == [0]
    return isinstance(features, Dense) or (
        isinstance(features, Table) and features.n_states == env.n_states
    )


def view(obs: Any, table: Table | None = None) -> Any:
    """What the agent sees. It is a copy, as environments may reuse their buffers."""
    if table is not None:
        return table.phi[obs]
    if isinstance(obs, np.ndarray):
        return obs.copy()
    return obs if isinstance(obs, (int, np.generic)) else copy.deepcopy(obs)


def mask_in(info: dict[str, Any], env: Any = None) -> Any:
    if (mask := action_mask(info, env)) is None:
        raise ValueError('the environment gives no info["action_mask"]: run without masks')
    return mask


def move_for(action: int, actions: Any) -> Any:
    """What the environment is given. It is a copy, as environments may change it."""
    if action >= len(actions):
        raise ValueError(
            f"the agent chose action {action}, and the environment has {len(actions)}: "
            "give features with one row for each action"
        )
    return np.array(actions[action]) if isinstance(actions, np.ndarray) else actions[action]


class CoreRollout:
    recent = ()

    def __init__(
        self, agent: Agent, env: Any, solution: Any, statistics: RunStatistics, seed: Any
    ) -> None:
        table = feature_table(agent, env)
        encoder = (
            agent._encoder
            if table is None
            else table._encoder(agent._encoder.unit_norm, agent._encoder.constant)
        )
        self._loop = EpisodeLoop(agent, encoder, env._model, solution.gaps, statistics)
        self._env, self._statistics, self._effort = env, statistics, 1
        env._restart(seed)

    def play(self) -> None:
        generator, began = self._env.np_random.bit_generator, time.perf_counter()
        with generator.lock:
            self._loop.play(generator, self._effort)
        spare = SLICE_SECONDS / max(time.perf_counter() - began, 1e-6)
        if not self._statistics.may_play:  # a pause cut the slice short, which shows no room
            spare = min(spare, 1)
        # The cap bounds a slice in which the work per unit suddenly grows.
        self._effort = max(1, min(int(self._effort * min(spare, 8)), 2**21))


class GymRollout:
    def __init__(
        self,
        agent: Any,
        env: Any,
        solution: Solution | None,
        statistics: RunStatistics,
        seed: Any,
        masks: bool,
    ) -> None:
        self._agent, self._env, self._statistics = agent, env, statistics
        self._seed, self._masks = seed, masks
        self._gaps = None if solution is None else solution.gaps
        self._table = feature_table(agent, env)
        self._actions = actions_for(agent, action_space(env))
        self._joint = JointMasks(self._actions, value_ranges(env.action_space))
        self.recent = deque[int](maxlen=RECENT_ACTIONS)
        self._first_state = int(getattr(env.observation_space, "start", 0)) if solution else 0

    def play(self) -> None:
        until = time.perf_counter() + SLICE_SECONDS
        while self._statistics.may_play:
            self._episode()
            if time.perf_counter() > until:
                break

    def _episode(self) -> None:
        agent, env, gaps, masks = self._agent, self._env, self._gaps, self._masks
        state, info = env.reset(seed=self._seed)
        self._seed = None
        obs, mask = view(state, self._table), self._joint(mask_in(info, env)) if masks else None
        total_reward = regret = 0.0
        stored = agent.stored
        for step in range(agent.horizon):
            action = agent.act(obs, step, mask)
            move = move_for(action, self._actions)
            self.recent.append(action)
            if gaps is not None:
                regret += gaps[step, int(state) - self._first_state, action]
            state, reward, terminated, truncated, info = env.step(move)
            if truncated and "final_observation" in info:  # Gymnasium 0.29's AutoResetWrapper
                state, info = info["final_observation"], info.get("final_info", info)
            following = None if terminated else view(state, self._table)
            next_mask = self._joint(mask_in(info, env)) if masks and not terminated else None
            agent.learn(obs, action, reward, following, step, mask, next_mask)
            total_reward += float(reward.item() if isinstance(reward, np.ndarray) else reward)
            if terminated or truncated:
                break
            obs, mask = following, next_mask
        self._statistics.add(total_reward, regret, step + 1, agent.stored - stored)
