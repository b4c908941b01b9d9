"""Logs episodes of a task, so that `verify` can fit an offline policy and its reference to them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from mlmdp import reference
from mlmdp._agents.offline_policy import Policy
from mlmdp._episodes import fitting
from mlmdp._episodes.reading import read_episodes
from mlmdp._runs.make import check_env
from mlmdp._runs.rollouts import mask_in
from mlmdp._support import checks
from mlmdp.envs._wrappers import time_limit
from mlmdp_fast.inputs.named_observations import flatten

_MOST_STEPS = 5_000  # the reference's matrices grow with them
_SHARE_AT_RANDOM = 0.5


def _episode(
    env: gym.Env, act: Callable[..., Any], seed: int | None, masks: bool, most_steps: int
) -> dict[str, Any]:
    obs, info = env.reset(seed=seed)
    seen, steps = [(flatten(obs, "obs").copy(), masks and np.array(mask_in(info, env)))], []
    for step in range(most_steps):
        action = act(obs, step, seen[-1][1] if masks else None)
        obs, reward, terminated, truncated, info = env.step(action)
        steps.append((action, float(reward), terminated, truncated or step == most_steps - 1))
        allowed = masks and (seen[-1][1] if terminated else np.array(mask_in(info, env)))
        seen.append((flatten(obs, "obs").copy(), allowed))
        if terminated or truncated:
            break
    keys = "observations", "masks", "actions", "rewards", "terminations", "truncations"
    columns = map(np.array, [*zip(*seen, strict=True), *zip(*steps, strict=True)])
    return dict(zip(keys, columns, strict=True)) | ({} if masks else {"masks": None})


def fit_both(
    policy: Policy | None, env: Any, episodes: int, seed: int | None, masks: bool
) -> tuple[Policy, reference.OfflinePolicy]:
    """The log's actions are the policy's, but for half that are random; or else all random."""
    check_env(env)
    if not isinstance(space := env.action_space, gym.spaces.Discrete) or space.start:
        raise ValueError(f"the reference takes actions from 0, and not {space}: give another task")
    random = np.random.default_rng(checks.stream(seed, "rows"))

    def act(obs: Any, step: int, mask: Any) -> Any:
        if policy is not None and random.random() >= _SHARE_AT_RANDOM:
            return policy.act(obs, step, mask)
        return int(random.choice(int(space.n) if mask is None else np.flatnonzero(mask)))

    log, steps = list[dict[str, Any]](), 0
    while (len(log) < checks.whole("episodes", episodes) and steps < _MOST_STEPS) or steps < 10:
        log.append(_episode(env, act, None if log else seed, masks, time_limit(env) or 1_000))
        steps += len(log[-1]["actions"])
    return fitting.fit(read_episodes(log), seed or 0), reference.OfflinePolicy(log, seed or 0)
