"""Playing the members of a vector environment side by side."""

from __future__ import annotations

import math
import time
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.vector.utils import iterate

from mlmdp._runs.rollouts import RECENT_ACTIONS, SLICE_SECONDS, mask_in, move_for, view
from mlmdp.envs import _vector
from mlmdp.envs._vector import DISABLED, NEXT_STEP, SAME_STEP, member_info
from mlmdp.envs._wrappers import by_dimension
from mlmdp.features._actions import actions_for, value_ranges
from mlmdp.features._masks import JointMasks
from mlmdp_fast.runtime.run_statistics import RunStatistics

_MOST_IDLE_STEPS = 100
_MASK = "action_mask"


@dataclass
class _Episode:
    number: int
    obs: Any
    mask: Any
    steps: int = 0
    total_reward: float = 0.0
    stored: int = 0


class VectorRollout:
    """Episodes count in the order in which they begin, and each one begun is played out.

    Short ones would otherwise be favoured. A member without an episode gets the first action
    allowed, and is not learned from, until it is reset. No episode begins once `steps` steps have
    been learned from.
    """

    def __init__(
        self,
        agent: Any,
        env: Any,
        statistics: RunStatistics,
        seed: int | None,
        masks: bool,
        steps: int | None,
    ) -> None:
        _vector.check_wrappers(env)
        self._agent, self._env, self._statistics, self._masks = agent, env, statistics, masks
        self._space, self._mode = _vector.single_action_space(env), _vector.autoreset_mode(env)
        self._actions = actions_for(agent, self._space)
        self._joint = JointMasks(self._actions, value_ranges(self._space))
        self._size, self.recent = env.unwrapped.num_envs, deque[int](maxlen=RECENT_ACTIONS)
        self._asks_members = masks and _vector.members_have_mask_methods(env)
        self._seed, self._begun, self._steps_left = seed, 0, steps or math.inf
        self._playing: dict[int, _Episode] = {}  # by member
        self._over: dict[int, _Episode] = {}  # by number, until all before them are over too
        self._resetting = np.zeros(self._size, bool)
        self._idle = [0] * self._size  # each member's first allowed action

    def play(self) -> None:
        until = time.perf_counter() + SLICE_SECONDS
        while self._statistics.may_play and time.perf_counter() < until:
            if episode := self._over.pop(self._statistics.done, None):
                self._statistics.add(episode.total_reward, 0.0, episode.steps, episode.stored)
                continue
            if not self._playing:
                self._reset()
            self._step()

    def _reset(self) -> None:
        env, everyone = self._env, np.ones(self._size, bool)
        if _vector.keeps_pending_resets(env):
            self._note_masks(everyone, self._with_masks(env.reset(seed=self._seed))[1])
            for _ in range(_MOST_IDLE_STEPS):
                *_, terminated, truncated, info = self._move(self._idle)
                self._note_masks(everyone, info)
                if not np.any(terminated | truncated):
                    break
            else:
                raise ValueError("the members are never reset together: set shared_memory=True")
        self._begin(everyone, *self._with_masks(env.reset(seed=self._seed)))
        self._seed, self._resetting[:] = None, False

    def _with_masks(self, outcome: tuple[Any, ...]) -> tuple[Any, ...]:
        """The result of a reset or step, with the members' `action_masks()` unless it has masks."""
        *rest, info = outcome
        if not self._asks_members or _MASK in member_info(info, _MASK, 0):
            return outcome
        found = [by_dimension(x, self._space) for x in self._env.unwrapped.call("action_masks")]
        if isinstance(info, dict):
            return *rest, info | {_MASK: found}
        return *rest, [{_MASK: mask} | one for mask, one in zip(found, info, strict=True)]

    def _move(self, chosen: list[int]) -> Any:
        moves = [move_for(action, self._actions) for action in chosen]
        return self._with_masks(self._env.step(np.array(moves, self._space.dtype)))

    def _begin(self, members: Any, batch: Any, info: Any) -> None:
        if not members.any():
            return
        seen = list(iterate(self._env.observation_space, batch))
        for i in np.flatnonzero(members)[: self._statistics.last - self._begun].tolist():
            self._playing[i] = _Episode(self._begun, view(seen[i]), self._mask(info, i))
            self._begun += 1
        self._note_masks(members, info)

    def _mask(self, info: Any, i: int) -> Any:
        return self._joint(mask_in(member_info(info, _MASK, i))) if self._masks else None

    def _note_masks(self, members: Any, info: Any) -> None:
        for i in np.flatnonzero(members).tolist() if self._masks else ():
            mask = member_info(info, _MASK, i).get(_MASK)
            self._idle[i] = 0 if mask is None else int(np.argmax(self._joint(mask)))

    def _last(self, info: Any, i: int) -> tuple[Any, Any]:
        """The observation and mask that a reset in the same step has put aside."""
        final = member_info(info, "final_obs", i) | member_info(info, "final_observation", i)
        obs = final["final_obs" if "final_obs" in final else "final_observation"]
        if not self._masks:
            return obs, None
        final = member_info(info, "final_info", i).get("final_info") or {}
        # A member that has been reset can no longer be asked for its last mask.
        return obs, self._joint(final.get(_MASK) if self._asks_members else mask_in(final))

    def _step(self) -> None:
        agent, env = self._agent, self._env
        chosen = list(self._idle)
        for i, episode in self._playing.items():
            chosen[i] = agent.act(episode.obs, episode.steps, episode.mask)
            self.recent.append(chosen[i])
        batch, rewards, terminated, truncated, info = self._move(chosen)
        seen = list(iterate(env.observation_space, batch))
        done = np.logical_or(terminated, truncated)
        for i, episode in list(self._playing.items()):
            if terminated[i]:
                obs = mask = None
            elif truncated[i] and self._mode == SAME_STEP:
                obs, mask = self._last(info, i)
            else:
                obs, mask = view(seen[i]), self._mask(info, i)
            stored = agent.stored
            agent.learn(episode.obs, chosen[i], rewards[i], obs, episode.steps, episode.mask, mask)
            episode.obs, episode.mask = obs, mask
            episode.steps += 1
            self._steps_left -= 1
            episode.total_reward += float(rewards[i])
            episode.stored += agent.stored - stored
            if done[i] or episode.steps == agent.horizon:
                self._over[episode.number] = self._playing.pop(i)
        if self._steps_left <= 0:
            self._statistics.last = self._begun
        self._note_masks(np.ones(self._size, bool), info)
        if self._mode == NEXT_STEP:
            done, self._resetting = self._resetting, done
        elif self._mode == DISABLED and done.any():
            batch, info = self._with_masks(env.reset(options={"reset_mask": done.copy()}))
        self._begin(done, batch, info)
