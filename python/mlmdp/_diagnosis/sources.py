"""The features and the episodes that a diagnosis works on."""

from __future__ import annotations

import contextlib
from typing import Any

import gymnasium as gym
import numpy as np

from mlmdp._agents.base import Uniform
from mlmdp._diagnosis.bellman_error import LEAST_EPISODES, OnNumbers
from mlmdp._episodes.log import EpisodeLog
from mlmdp._episodes.reading import read_episodes
from mlmdp._runs.make import choose_features
from mlmdp._runs.own_features import from_function
from mlmdp._runs.rollouts import feature_table
from mlmdp._runs.uniform_play import uniform_play
from mlmdp._support import checks, global_random
from mlmdp.envs._copying import CannotCopy, discarding
from mlmdp.envs._identity import quiet_copier
from mlmdp.envs._task import task_of
from mlmdp.envs._wrappers import action_space
from mlmdp.features import Features, Function, OneHot, PerAction
from mlmdp.features._actions import actions_for
from mlmdp.features._boxes import Adaptive
from mlmdp.features._kinds import _base, _resolve

_STEPS, _EPISODES = 40_000, (20, 10_000)
_MOST_ROWS = 200_000


def _fixed(given: Any) -> Features:
    if isinstance(_base(features := _resolve(given)), Adaptive):
        raise ValueError(
            "fitted Q-iteration changes its features as it learns, so they cannot be diagnosed: "
            "give fixed ones, or none"
        )
    return features


def features_for_env(env: gym.Env, given: Any, seed: int | None) -> Features:
    n_actions = len(actions_for(None, action_space(env)))
    features = _fixed(choose_features(env, given, n_actions, seed, False, False)[0])
    return feature_table(Uniform(features), env) or features


def features_for_log(log: EpisodeLog, given: Any) -> Features:
    if callable(given) and not isinstance(given, Features):
        if len(shape := np.shape(given(log.original(0, 0)))) == 2:  # the log may lack some actions
            return Function(given, shape[1])
        return from_function(given, log.original(0, 0), len(log.labels))
    if given is not None:
        return _fixed(given)
    n_actions = len(log.labels)
    if not log.discrete:
        linear = PerAction(log.observations.shape[1] + 1, n_actions)
        return OnNumbers(lambda numbers: np.append(1.0, numbers), linear)
    known = np.unique(np.r_[log.observations, np.nan_to_num(log.last_observations)])
    return OnNumbers(lambda numbers: known.searchsorted(numbers), OneHot(len(known), n_actions))


def played(
    env: gym.Env, features: Features, horizon: int, episodes: Any, seed: int | None, masks: bool
) -> EpisodeLog:
    least, most = _EPISODES
    if episodes is not None:
        least = most = checks.whole("episodes", episodes, LEAST_EPISODES)
    if (task := task_of(env)) and not task._repeats:  # a row that came twice would not be held out
        most = min(most, task._length)
    log, steps = list[dict[str, Any]](), 0
    with contextlib.ExitStack() as stack:
        if seed is not None:
            stack.enter_context(global_random.seeded(seed))
        with contextlib.suppress(CannotCopy):
            env = stack.enter_context(discarding(quiet_copier(env)()))
        fresh = int(np.random.default_rng().integers(2**32))
        for episode in uniform_play(env, features, horizon, fresh if seed is None else seed, masks):
            log.append(episode)
            steps += len(episode["actions"])
            if len(log) >= most or (len(log) >= least and steps >= _STEPS):
                break
    n_actions = features.n_actions or len(actions_for(None, action_space(env)))
    return read_episodes(log, list(range(n_actions)))


def within_limit(log: EpisodeLog, seed: int | None) -> EpisodeLog:
    """A random sample of the episodes, if they have too many steps in all."""
    order = np.random.default_rng(checks.stream(seed, "task")).permutation(len(log.lengths))
    count = max(int(np.sum(np.cumsum(log.lengths[order]) <= _MOST_ROWS)), LEAST_EPISODES)
    if count >= len(order):
        return log
    log.notes.append(f"The misfit is measured on a random {count:,} of {len(order):,} episodes.")
    return log.take(np.sort(order[:count]))[0]
