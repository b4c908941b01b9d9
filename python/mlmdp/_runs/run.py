"""`run`: letting an agent play and learn on an environment."""

from __future__ import annotations

import contextlib
import time
from typing import Any

import gymnasium as gym
import numpy as np

from mlmdp._agents.offline_policy import Policy
from mlmdp._compat.earlier_checkpoints import follow_earlier_release
from mlmdp._runs.checkpoint import Checkpoint
from mlmdp._runs.make import check_env
from mlmdp._runs.policy_player import PolicyPlayer
from mlmdp._runs.result import Result, summarise
from mlmdp._runs.rollouts import CoreRollout, GymRollout, runs_in_core
from mlmdp._runs.vector_rollouts import VectorRollout
from mlmdp._support import checks
from mlmdp._support.files import FilePath
from mlmdp.envs import FiniteMDP, _solving
from mlmdp.envs._task import Task, task_of
from mlmdp.envs._vector import is_vector
from mlmdp.envs._wrappers import action_space
from mlmdp.features._actions import actions_for
from mlmdp_fast.runtime.episode_loop import RunStatistics


def _check_fit(agent: Any, env: gym.Env) -> None:
    if not all(hasattr(agent, name) for name in ("act", "learn", "horizon", "stored")):
        raise TypeError(f"agent must be an agent, not {agent!r:.60}: see mlmdp.make_agent")
    if is_vector(env):
        return
    check_env(env)
    actions_for(agent, action_space(env))
    if isinstance(bare := env.unwrapped, FiniteMDP) and agent.horizon > bare.horizon:
        raise ValueError(
            f"the agent's horizon is {agent.horizon} and the environment's {bare.horizon}: "
            "make them equal"
        )


def count_episodes(env: gym.Env, episodes: int | None) -> int:
    if episodes is None:
        episodes = (task_of(env) or Task)._length
    return checks.whole("episodes", episodes)


def _baseline_returns(
    env: gym.Env, solution: Any, episodes: int
) -> tuple[float | None, float | None]:
    """The expected returns of optimal and of uniform play, over the episodes just played."""
    bare: Any = env.unwrapped
    if solution is None:
        return env._yardsticks if isinstance(env, Task) else (None, None)
    if isinstance(bare, FiniteMDP):
        start: Any = bare._mean_start(bare._position - episodes, bare._position)
    else:
        start = getattr(bare, "initial_state_distrib", None)
    if np.shape(start) != solution.optimal.shape:
        return None, None
    return float(start @ solution.optimal), float(start @ solution.uniform)


def run(
    agent: Any,
    env: Any,
    episodes: int | None = None,
    seed: int | None = None,
    *,
    masks: bool = False,
    progress: bool = False,
    checkpoint: FilePath | None = None,
) -> Result:
    """Let an agent play and learn for some episodes.

    Parameters
    ----------
    agent : Agent or offline.Policy
        Or any object with an agent's `act`, `learn`, `horizon` and `stored`. A policy plays until
        the environment's time limit.
    env : gymnasium.Env or gymnasium.vector.VectorEnv
        The members of a vector environment share the episodes.
    episodes : int, optional
        By default 1,000; for a table its rows, and for the trap its rounds.
    seed : int, optional
        Seeds the first reset. Without it the environment goes on from where it is, so that
        two short runs equal one long run.
    masks : bool
        Allow only the actions in `info["action_mask"]`, or else in `env.action_masks()`.
    progress : bool
        Show a progress bar if standard error is a terminal.
    checkpoint : str or path, optional
        Save there every few seconds and on Ctrl-C or SIGTERM. If the file exists, the agent
        takes the state in it and the run resumes.

    Examples
    --------
    >>> import mlmdp
    >>> env = mlmdp.envs.riverswim()
    >>> result = run(mlmdp.make_agent("ladder", env, seed=0), env, episodes=5000, seed=0)
    >>> result.final_return > 0.9 * result.optimal_return
    True
    """
    if isinstance(agent, Policy):
        if checkpoint is not None:
            raise ValueError("a policy learns nothing, so it has no checkpoint: leave that out")
        agent = PolicyPlayer(agent, env)
    _check_fit(agent, env)
    seed, masks = checks.seed(seed), checks.flag("masks", masks)
    if checkpoint is not None and not is_vector(env):
        follow_earlier_release(checkpoint, agent, env, episodes=episodes, seed=seed, masks=masks)
    statistics = RunStatistics(count_episodes(env, episodes))
    # The model knows nothing of masks, so its best play may not be allowed.
    solution = None if masks or is_vector(env) else _solving.solve(env, agent.horizon)
    saver = None
    seconds = 0.0
    if checkpoint is not None:
        if is_vector(env):
            raise ValueError(
                "a vector environment is never between episodes, so it has no checkpoint: "
                "give a single one, or save the agent between runs"
            )
        saver = Checkpoint(checkpoint, agent, env, statistics, seed=seed, masks=masks)
        if (resumed := saver.resume()) is not None:
            seconds, seed = resumed, None
    rollout: CoreRollout | GymRollout | VectorRollout
    if is_vector(env):
        rollout = VectorRollout(agent, env, statistics, seed, masks)
    elif solution is not None and runs_in_core(agent, env):
        rollout = CoreRollout(agent, env, solution, statistics, seed)
    else:
        rollout = GymRollout(agent, env, solution, statistics, seed, masks)

    with contextlib.ExitStack() as stack:
        bar = stack.enter_context(_progress_bar(statistics)) if progress else None
        if saver is not None:
            stack.enter_context(saver.deferring_signals())
        began = time.perf_counter() - seconds
        while statistics.done < statistics.episodes:
            rollout.play()
            seconds = time.perf_counter() - began
            if bar is not None:
                bar.update(statistics.done - bar.n)
            if saver is not None:
                saver.update(seconds)
    baselines = _baseline_returns(env, solution, statistics.episodes)
    return summarise(statistics, agent.stored, seconds, solution is not None, baselines)


def _progress_bar(statistics: RunStatistics) -> Any:
    from tqdm import tqdm

    return tqdm(
        total=statistics.episodes,
        initial=statistics.done,
        unit=" episodes",
        disable=None,
        leave=False,
    )
