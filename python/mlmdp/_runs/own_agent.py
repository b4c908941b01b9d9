"""A user's own agent: any object with `act` and `learn`. See docs/guide/experiments.md."""

from __future__ import annotations

import io
import operator
import pickle
import sys
from argparse import Namespace
from collections.abc import Iterator
from types import FunctionType, SimpleNamespace
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np

from mlmdp._agents import OWN_AGENT
from mlmdp._agents.base import Agent
from mlmdp._runs.lockstep import Pair
from mlmdp._support import archive, checks, global_random
from mlmdp._support.digest import fingerprint
from mlmdp._support.function_inspection import is_library
from mlmdp.envs._vector import is_vector, member, single_action_space
from mlmdp.envs._wrappers import time_limit

_SCALARS = (bool, int, float, str, type(None), np.number, np.bool_)
# Settings are looked for so many levels deep, and in containers of up to so many items.
_DEPTH, _MOST_ITEMS = 3, 100


def is_compiled(agent: Any) -> bool:
    """Whether it is one of the library's agents, or of a subclass of one."""
    return isinstance(agent, Agent) and agent._engine is not None


def _own(agent: Any, name: str) -> Any:
    """An attribute, or None. What a subclass of the bare `Agent` inherits works on nothing."""
    if isinstance(agent, Agent) and name not in vars(agent):
        inherited = getattr(Agent, name, None)
        if getattr(type(agent), name, None) is inherited:
            return None
    return getattr(agent, name, None)


def _time_limit(env: Any) -> int | None:
    if not is_vector(env):
        return time_limit(env)
    with member(env) as one:
        return time_limit(one)


class _Pickler(cloudpickle.Pickler):
    """Takes lambdas too. It only names the `shared` objects, for which loading has its own."""

    def __init__(self, file: io.BytesIO, shared: list[Any]) -> None:
        super().__init__(file, 4)
        self._places = {id(value): i for i, value in enumerate(shared) if value is not None}

    def persistent_id(self, value: Any) -> int | None:
        return self._places.get(id(value))

    def reducer_override(self, value: Any) -> Any:
        # cloudpickle would copy the classes of __main__, and rewrite them when it loads the copy.
        if isinstance(value, (type, FunctionType)) and value is getattr(
            sys.modules.get(value.__module__), value.__qualname__, None
        ):
            return NotImplemented
        return super().reducer_override(value)


class _Unpickler(pickle.Unpickler):
    def __init__(self, data: bytes, shared: list[Any]) -> None:
        super().__init__(io.BytesIO(data))
        self._shared = shared

    def persistent_load(self, place: int) -> Any:
        return self._shared[place]


def _shared(agent: Any, env: Any) -> list[Any]:
    return [agent, type(agent), env, env.unwrapped, getattr(env.unwrapped, "_np_random", None)]


def _scalars(held: dict[Any, Any], path: str = "", depth: int = _DEPTH) -> Iterator[Any]:
    """The path and the text of each number and text, and those within the user's own objects."""
    for key, value in held.items():
        if not isinstance(key, (str, int)):
            continue
        if isinstance(value, _SCALARS):
            yield f"{path}{key}", str(value)
        elif is_compiled(value):
            yield f"{path}{key}", fingerprint(value._given)
        elif depth > 1:
            yield from _scalars(_parts(value), f"{path}{key}.", depth - 1)


def _parts(value: Any) -> dict[Any, Any]:
    if isinstance(value, (dict, list, tuple)) and len(value) <= _MOST_ITEMS:
        return value if isinstance(value, dict) else dict(enumerate(value))
    is_own = isinstance(value, (Namespace, SimpleNamespace)) or not is_library(
        type(value).__module__
    )
    return getattr(value, "__dict__", {}) if is_own and not isinstance(value, gym.Env) else {}


def _set_state(agent: Any, state: Any) -> None:
    """As pickle does, but on an object that exists."""
    if not isinstance(agent, Agent) and hasattr(agent, "__setstate__"):
        agent.__setstate__(state)
        return
    attributes, slots = state if isinstance(state, tuple) else (state, {})
    if hasattr(agent, "__dict__"):
        vars(agent).clear()
        vars(agent).update(attributes or {})
    for name, value in slots.items():
        setattr(agent, name, value)


class OwnAgent:
    """Supplies what the protocol leaves optional, checks the actions, and saves by pickle.

    `horizon` is for an agent that has none, in the place of the environment's time limit.
    """

    def __init__(self, agent: Any, env: Any, horizon: int | None = None, learns: bool = True):
        if isinstance(agent, type) or not all(callable(_own(agent, x)) for x in ("act", "learn")):
            given = f"a {type(agent).__name__}" if isinstance(agent, Agent) else f"{agent!r:.60}"
            raise TypeError(
                f"agent must be an agent, not {given}: see mlmdp.make_agent, or give an object "
                "with its own act(obs, step, mask) and learn(obs, action, reward, next_obs, step, "
                "mask, next_mask)"
            )
        self.agent, self._env, self.name = agent, env, type(agent).__qualname__
        self.features, self.actions = _own(agent, "features"), _own(agent, "actions")
        space = single_action_space(env) if is_vector(env) else env.action_space
        if isinstance(space, gym.spaces.Discrete) and not isinstance(agent, (Agent, Pair)):
            self.actions = None  # the attribute may mean anything, since no list is needed
        self.learn = agent.learn if learns else lambda *transition: None
        if (own := _own(agent, "horizon")) is not None:
            horizon = own
        elif (horizon := horizon or _time_limit(env)) is None:
            raise ValueError(
                f"the environment has no time limit: give {self.name} an attribute horizon, with "
                "the length of an episode"
            )
        self.horizon = checks.whole("the agent's horizon", horizon)

    def act(self, obs: Any, step: int, mask: Any) -> int:
        chosen = self.agent.act(obs, step, mask)
        try:
            action = operator.index(chosen)
        except TypeError:
            action = -1
        if action < 0:
            raise ValueError(
                f"{self.name}.act returned {chosen!r:.60}: return the action's index, a whole "
                "number from 0"
            )
        if mask is not None and action < len(mask) and not mask[action]:
            raise ValueError(
                f"{self.name}.act chose action {action}, which the mask forbids: make it obey "
                "the mask, or run without masks"
            )
        return action

    @property
    def stored(self) -> int:
        return int(_own(self.agent, "stored") or 0)

    @property
    def memory(self) -> int | None:
        return None if (size := _own(self.agent, "memory")) is None else int(size)

    def scalars(self) -> dict[str, str]:
        """Its numbers and texts, among which are its settings."""
        return dict(_scalars(getattr(self.agent, "__dict__", {})))

    def _dump(self, *more: Any) -> bytes:
        agent, file = self.agent, io.BytesIO()
        if isinstance(agent, (dict, list, set)):
            raise TypeError(
                f"{self.name} is a container, whose items would not be copied or saved: keep them "
                "in an attribute"
            )
        try:
            state = vars(agent) if isinstance(agent, Agent) else agent.__reduce_ex__(4)[2]
            _Pickler(file, _shared(agent, self._env)).dump((state, *more))
        except (pickle.PicklingError, TypeError, IndexError, AttributeError, RuntimeError) as error:
            raise TypeError(
                f"{self.name} cannot be copied or saved ({error}): give it __getstate__ and "
                "__setstate__, which leave out what pickle refuses"
            ) from None
        return file.getvalue()

    def snapshot(self) -> bytes:
        """Its state, for `frozen_from`."""
        return self._dump()

    def frozen_from(self, snapshot: bytes, env: Any) -> OwnAgent:
        """A copy that is not told to learn. Where the agent holds its environment, it has `env`."""
        kind: Any = type(self.agent)
        clone = kind.__new__(kind)
        _set_state(clone, _Unpickler(snapshot, _shared(clone, env)).load()[0])
        if callable(freeze := _own(clone, "frozen")):
            clone = freeze()
        return OwnAgent(clone, env, self.horizon, learns=False)

    def _export(self) -> tuple[dict[str, Any], archive.Arrays]:
        """With the shared generators from which such agents often draw."""
        space: gym.Space = self._env.action_space
        data = self._dump(global_random.states(), space.np_random.bit_generator.state)
        return {"agent": OWN_AGENT}, {"pickle": np.frombuffer(data, np.uint8)}

    def _import(self, arrays: archive.Arrays) -> None:
        shared = _shared(self.agent, self._env)
        state, generators, sampler = _Unpickler(arrays["pickle"].tobytes(), shared).load()
        _set_state(self.agent, state)
        self.learn = self.agent.learn
        global_random.restore(generators)
        self._env.action_space.np_random.bit_generator.state = sampler
