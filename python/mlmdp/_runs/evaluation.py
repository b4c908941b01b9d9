"""Periodic evaluation of a frozen copy of the agent, and the best such copy."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from mlmdp import _agents
from mlmdp._runs.make import check_env
from mlmdp._runs.own_agent import OwnAgent
from mlmdp._runs.result import EVALUATION_COLUMNS
from mlmdp._runs.rollouts import GymRollout, check_fit
from mlmdp._support import archive, checks, global_random
from mlmdp._support.files import FilePath
from mlmdp.envs._copying import CannotCopy, Copier, discarding
from mlmdp.envs._identity import quiet_copier
from mlmdp.envs._task import task_of
from mlmdp.envs._vector import is_vector
from mlmdp.envs._wrappers import is_plain, layers
from mlmdp_fast.common.arrays import checked_array
from mlmdp_fast.runtime.run_statistics import RunStatistics

DEFAULT_EVERY, DEFAULT_EPISODES = 20, 10
_BEST = "best."
_REMEDY = "give a second environment with the same wrappers, as evaluate_env"


def _copier(env: Any) -> Copier:
    if is_vector(env):
        raise ValueError(f"evaluation plays a single environment, and this is a vector: {_REMEDY}")
    if (task := task_of(env)) and not task._repeats:
        raise ValueError(
            "this task is played once, so a copy would test the agent on the rounds that it learns "
            "from: leave out the evaluation, since each round of the run is itself a fair test"
        )
    try:
        return quiet_copier(env)
    except CannotCopy as error:
        raise ValueError(
            f"evaluation needs a copy of the environment, and there is none ({error}): {_REMEDY}"
        ) from None


class Evaluator:
    """Every evaluation starts from one seed, so that the policies meet the same first states.

    It draws nothing from the generators of the training run, the global ones included.

    Attributes
    ----------
    rows : list
        The `EVALUATION_COLUMNS` of each evaluation.
    """

    def __init__(
        self,
        agent: Any,
        env: Any,
        given_env: gym.Env | None,
        every: int | None,
        episodes: int | None,
        target: float | None,
        seed: int | None,
        masks: bool,
    ) -> None:
        self.every = checks.whole("evaluate_every", DEFAULT_EVERY if every is None else every)
        episodes = DEFAULT_EPISODES if episodes is None else episodes
        self._episodes = checks.whole("evaluate_episodes", episodes)
        self._target = None if target is None else checks.real("stop_at", target, -1e100)
        self._agent, self._env, self._masks = agent, env, masks
        self._seed = int(checks.stream(seed or 0, "evaluation").generate_state(1)[0])
        self._kept, self._closing = given_env, contextlib.ExitStack()
        self._users = [agent.agent if isinstance(agent, OwnAgent) else agent, *layers(env)]
        if given_env is None:
            with global_random.seeded(self._seed, self._users):
                self._copy = _copier(env)
        elif is_vector(given_env):
            raise ValueError("evaluate_env is a vector environment: give a single one")
        else:
            check_env(given_env)
            if given_env.unwrapped is env.unwrapped:
                raise ValueError(f"evaluate_env is the training environment itself: {_REMEDY}")
            check_fit(agent, given_env)
        if isinstance(agent, OwnAgent):
            agent.snapshot()  # fail now, and not after the first episodes
        self.rows: list[tuple[float, ...]] = []
        self._best: Any = None  # a frozen agent, or the snapshot of an `OwnAgent`

    @property
    def settings(self) -> dict[str, Any]:
        return {
            "evaluate_every": self.every,
            "evaluate_episodes": self._episodes,
            "stop_at": self._target,
        }

    @property
    def best(self) -> Any:
        if isinstance(self._best, bytes):
            return self._agent.frozen_from(self._best, self._env).agent
        return self._best

    def close(self) -> None:
        self._closing.close()

    @contextlib.contextmanager
    def _opened(self) -> Iterator[gym.Env]:
        if self._kept is None and is_plain(self._env):
            self._kept = self._closing.enter_context(discarding(self._copy()))
        if self._kept is not None:
            yield self._kept
        else:  # a wrapper may learn too, as one that normalises observations does
            with discarding(self._copy()) as clone:
                yield clone

    def _returns(self, frozen: Any) -> NDArray[np.float64]:
        statistics, returns = RunStatistics(self._episodes), []
        with global_random.seeded(self._seed, self._users), self._opened() as env:
            env.action_space.seed(self._seed)
            if isinstance(frozen, bytes):
                player = self._agent.frozen_from(frozen, env)
            else:  # a subclass's own `learn` may have effects, although the agent is frozen
                player = OwnAgent(frozen, env, learns=False) if frozen._is_subclassed else frozen
            rollout = GymRollout(player, env, None, statistics, self._seed, self._masks)
            while not statistics.finished:
                statistics.pause = statistics.done + 1
                rollout.play()
                returns.append(statistics.latest_return)
        return np.array(returns)

    def _detached(self, frozen: Any) -> Any:
        """Give it copies of the attributes that a subclass has added, which it shares otherwise."""
        if frozen._is_subclassed:
            memo = {id(self._agent): frozen} | {id(layer): layer for layer in layers(self._env)}
            for key, value in vars(self._agent).items():
                if vars(frozen).get(key) is value:
                    with contextlib.suppress(Exception):  # such as an open file
                        vars(frozen)[key] = copy.deepcopy(value, dict(memo))
        return frozen

    def next_due(self, done: int) -> int:
        return (done // self.every + 1) * self.every

    def update(self, statistics: RunStatistics) -> float | None:
        """Evaluate if that is due or the run is over, and end the run if it is at its target."""
        from mlmdp._support.intervals import half_width  # SciPy, which other runs need not load

        done, agent = statistics.done, self._agent
        is_due = done % self.every == 0 or statistics.finished
        if not is_due or done == (self.rows[-1][0] if self.rows else 0):
            return None
        frozen = agent.snapshot() if isinstance(agent, OwnAgent) else self._detached(agent.frozen())
        returns = self._returns(frozen)
        mean, half = float(returns.mean()), float(half_width(returns))
        if all(mean >= row[2] for row in self.rows):  # of equals, the later has seen more
            self._best = frozen
        self.rows.append((done, statistics.steps, mean, mean - half, mean + half))
        if self._target is not None and mean >= self._target:
            statistics.last = done
        return mean

    def export(self) -> tuple[dict[str, Any] | None, archive.Arrays]:
        """The header of the best agent, and the arrays of it and of the evaluations."""
        header, arrays = None, {}
        if isinstance(self._best, bytes):
            arrays = {"pickle": np.frombuffer(self._best, np.uint8)}
        elif self._best is not None:
            header, arrays = self._best._export()
        rows = np.nan_to_num(np.array(self.rows, float).reshape(-1, len(EVALUATION_COLUMNS)))
        return header, {"evaluations": rows} | {_BEST + key: x for key, x in arrays.items()}

    def restore(self, path: FilePath, header: Any, arrays: archive.Arrays) -> None:
        rows = checked_array(arrays, "evaluations", (None, len(EVALUATION_COLUMNS))).copy()
        if self._episodes == 1:
            rows[:, 3:] = np.nan
        self.rows = [tuple(row) for row in rows.tolist()]
        own = {key.removeprefix(_BEST): x for key, x in arrays.items() if key.startswith(_BEST)}
        if self.rows and isinstance(self._agent, OwnAgent):
            self._best = own["pickle"].tobytes()
        elif self.rows:
            function = getattr(self._agent.features, "function", None)
            self._best = _agents.restore(path, header, own, function)
            if self._agent._is_subclassed:
                self._best.__class__ = type(self._agent)
                self._best.__dict__ = vars(self._agent) | vars(self._best)
                self._detached(self._best)
