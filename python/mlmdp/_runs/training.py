"""The loop of a run: it plays episodes, and between them evaluates, logs, calls back and saves."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from mlmdp._compat.earlier_checkpoints import follow_earlier_release
from mlmdp._runs.checkpoint import Checkpoint
from mlmdp._runs.evaluation import Evaluator
from mlmdp._runs.own_agent import OwnAgent
from mlmdp._runs.result import Progress, Result, summarise
from mlmdp._runs.rollouts import CoreRollout, GymRollout, runs_in_core
from mlmdp._runs.tensorboard_log import TensorBoardLog
from mlmdp._runs.vector_rollouts import VectorRollout
from mlmdp._support import checks
from mlmdp._support.files import FilePath
from mlmdp.envs import FiniteMDP, _solving
from mlmdp.envs._task import Task, task_of
from mlmdp.envs._vector import is_vector
from mlmdp_fast.runtime.run_statistics import UNLIMITED, RunStatistics


def count_episodes(env: gym.Env, episodes: int | None, steps: int | None = None) -> int | None:
    """The budget of episodes. There is none if only steps are given, and the task has no end."""
    if episodes is not None:
        return checks.whole("episodes", episodes)
    task = task_of(env) or Task
    return None if steps is not None and task._repeats else task._length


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


class Training:
    """One run, whose arguments are those of `run`, checked. Making it resumes its checkpoint."""

    def __init__(
        self,
        agent: Any,
        env: Any,
        episodes: int | None,
        seed: int | None,
        masks: bool,
        steps: int | None = None,
        checkpoint: FilePath | None = None,
        evaluator: Evaluator | None = None,
        log_dir: FilePath | None = None,
    ) -> None:
        vector = is_vector(env)
        if checkpoint is not None:
            if vector:
                raise ValueError(
                    "a vector environment is never between episodes, so it has no checkpoint: "
                    "give a single one, or save the agent between runs"
                )
            follow_earlier_release(
                checkpoint, agent, env, episodes=episodes, seed=seed, masks=masks
            )
        self.episodes = count_episodes(env, episodes, steps)
        self._agent, self._env, self._steps, self._evaluator = agent, env, steps, evaluator
        statistics = RunStatistics(self.episodes or UNLIMITED, None if vector else steps)
        # The model knows nothing of masks or of a list of actions, so its best play may be barred.
        is_restricted = masks or getattr(agent, "actions", None) is not None
        solution = None if is_restricted or vector else _solving.solve(env, agent.horizon)
        self._statistics, self._solution = statistics, solution
        self._log = None if log_dir is None else TensorBoardLog(log_dir, solution is not None)
        self._saver, self._seconds = None, 0.0
        if checkpoint is not None:
            self._saver = Checkpoint(
                checkpoint, agent, env, statistics, evaluator, self._log, episodes=self.episodes,
                seed=seed, masks=masks, **({} if steps is None else {"steps": steps}),
            )  # fmt: skip
            if (resumed := self._saver.resume()) is not None:
                self._seconds, seed = resumed, None
        self._rollout: CoreRollout | GymRollout | VectorRollout
        if vector:
            self._rollout = VectorRollout(agent, env, statistics, seed, masks, steps)
        elif solution is not None and runs_in_core(agent, env):
            self._rollout = CoreRollout(agent, env, solution, statistics, seed)
        else:
            self._rollout = GymRollout(agent, env, solution, statistics, seed, masks)

    def play(
        self, progress: bool = False, callback: Callable[[Progress], Any] | None = None
    ) -> Result:
        statistics, evaluator, log = self._statistics, self._evaluator, self._log
        with contextlib.ExitStack() as stack:
            if evaluator:
                stack.callback(evaluator.close)
            if log and not statistics.finished:
                log.open(statistics)
                stack.callback(log.close)
            bar = stack.enter_context(self._progress_bar()) if progress else None
            if self._saver:
                stack.enter_context(self._saver.deferring_signals())
            stopped = False
            while not (statistics.finished or stopped):
                before = statistics.done
                pauses = [one.next_due(before) for one in (evaluator, log) if one]
                statistics.pause = before + 1 if callback else min(pauses, default=UNLIMITED)
                began = time.perf_counter()
                self._rollout.play()
                self._seconds += time.perf_counter() - began
                if bar is not None:
                    bar.update(self._count() - bar.n)
                stopped = statistics.done > before and self._between_episodes(callback)
        baselines = _baseline_returns(self._env, self._solution, statistics.done)
        return summarise(
            statistics, self._agent.stored, self._seconds, self._solution is not None, baselines,
            evaluator and evaluator.best, evaluator.rows if evaluator else [],
        )  # fmt: skip

    @property
    def recent_actions(self) -> Sequence[int]:
        return self._rollout.recent

    def _between_episodes(self, callback: Callable[[Progress], Any] | None) -> bool:
        """Do what is due, and return whether the callback stops the run."""
        statistics, agent = self._statistics, self._agent
        evaluation = self._evaluator.update(statistics) if self._evaluator else None
        if self._log:
            self._log.update(statistics, agent.stored, evaluation)
        stopped = True  # if the callback raises an error, the checkpoint is saved first
        try:
            answer = callback and callback(
                Progress(
                    statistics.done, statistics.steps, statistics.latest_return, evaluation,
                    agent.agent if isinstance(agent, OwnAgent) else agent,
                )
            )  # fmt: skip
            stopped = answer is True or answer is np.True_
        finally:
            if self._saver:
                self._saver.stopped = stopped
                self._saver.update(self._seconds)
        return stopped

    def _count(self) -> int:
        if self._steps is None:
            return self._statistics.done
        return min(self._statistics.steps, self._steps)

    def _progress_bar(self) -> Any:
        from tqdm import tqdm

        return tqdm(
            total=self._steps or self.episodes,
            initial=self._count(),
            unit=" steps" if self._steps else " episodes",
            disable=None,
            leave=False,
        )
