"""A run that can be stopped and resumed."""

from __future__ import annotations

import contextlib
import os
import signal
import threading
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from mlmdp import _agents
from mlmdp._agents.base import Agent
from mlmdp._runs.evaluation import Evaluator
from mlmdp._runs.own_agent import OwnAgent
from mlmdp._runs.run_identity import RunIdentity
from mlmdp._runs.tensorboard_log import TensorBoardLog
from mlmdp._support import archive, checks, files
from mlmdp.envs._task import Task
from mlmdp_fast.runtime.run_statistics import RunStatistics

INTERVAL_SECONDS = 3.0


def _plain(state: Any) -> Any:
    if isinstance(state, dict):
        return {key: _plain(value) for key, value in state.items()}
    return state.tolist() if isinstance(state, np.ndarray) else state


class Checkpoint:
    """Saves between episodes, when the environment's state is its generator and its position."""

    def __init__(
        self,
        path: files.FilePath,
        agent: Agent | OwnAgent,
        env: Any,
        statistics: RunStatistics,
        evaluator: Evaluator | None,
        log: TensorBoardLog | None,
        **run: Any,
    ):
        files.check_writable(path)
        if isinstance(agent, OwnAgent):
            agent.snapshot()  # fail now, and not at the first save
        self._path, self._agent, self._env, self._statistics = path, agent, env, statistics
        self._evaluator, self._log = evaluator, log
        self._identity = RunIdentity(agent, env, **run, **(evaluator.settings if evaluator else {}))
        self._seed = run["seed"]
        self._due = time.monotonic() + INTERVAL_SECONDS
        self._signal: int | None = None
        self.stopped = False  # by the callback

    def resume(self) -> float | None:
        """Restore the agent, environment and statistics, and return the seconds run so far."""
        path, agent, bare = self._path, self._agent, self._env.unwrapped
        if not os.path.exists(path):
            if self._identity.ambiguity:
                warnings.warn(
                    f"this run will not resume from {path}, as {self._identity.ambiguity}, so that "
                    "its task cannot be told from another. mlmdp.load will still read its agent",
                    stacklevel=4,
                )
            return None
        header, arrays = archive.read(path)
        run = header.get("run")
        if not isinstance(run, dict) or not isinstance(run.get("identity"), dict):
            raise ValueError(f"{path} is a saved agent, not a checkpoint: name another file")
        done = arrays.get("tally.done", ())  # the statistics' name in the file
        self._identity.check(path, header, np.array_equal(done, [self._statistics.episodes]))
        if isinstance(agent, Agent):
            loaded = _agents.restore(
                path, header, arrays, getattr(agent.features, "function", None)
            )
        self._env.reset(seed=self._seed)
        try:
            self._statistics.restore(arrays)
            bare.np_random.bit_generator.state = run["random"]
            if isinstance(bare, Task):
                bare._position = checks.whole("position", run["position"], 0)
            seconds = checks.real("seconds", run["seconds"])
            if self._evaluator:
                self._evaluator.restore(path, run["best"], arrays)
            if self._log:
                self._log.restore(arrays)
            if isinstance(agent, Agent):
                agent._become(loaded)
            else:
                agent._import(arrays)
        except archive.CONTENT_ERRORS as error:
            raise archive.damaged(path, error) from None
        return seconds

    def _is_leaving(self) -> bool:
        return self.stopped or self._statistics.finished

    def _is_due(self) -> bool:
        return time.monotonic() >= self._due or self._is_leaving()

    def update(self, seconds: float) -> None:
        """Save if it is time, the run is over or `stopped`, or a signal came; then obey that."""
        began, stop = time.monotonic(), self._signal
        if stop or self._is_due():
            bare = self._env.unwrapped
            header, arrays = self._agent._export()
            header["run"] = {
                **self._identity.entries(bool(stop) or self._is_leaving()),
                "random": _plain(bare.np_random.bit_generator.state),
                "position": bare._position if isinstance(bare, Task) else 0,
                "seconds": seconds,
            }
            if self._evaluator:
                header["run"]["best"], more = self._evaluator.export()
                arrays |= more
            if self._log:
                arrays |= self._log.export()
            archive.write(self._path, header, arrays | self._statistics.export())
            # A large agent saves less often, so that saving takes at most a tenth of the time.
            now = time.monotonic()
            self._due = now + max(INTERVAL_SECONDS, 9 * (now - began))
        if stop:
            raise KeyboardInterrupt if stop == signal.SIGINT else SystemExit(128 + stop)

    @contextlib.contextmanager
    def deferring_signals(self) -> Iterator[None]:
        """Hold Ctrl-C and SIGTERM until the episode ends. A second one acts at once."""

        def defer(number: int, _frame: Any) -> None:
            if self._signal:
                raise KeyboardInterrupt
            self._signal = number

        main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if main else ()
        before = {number: signal.signal(number, defer) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
