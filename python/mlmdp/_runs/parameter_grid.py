"""The agents, settings and tasks that a comparison covers."""

from __future__ import annotations

import contextlib
import functools
import inspect
import itertools
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

from mlmdp._agents import setting_names
from mlmdp._runs.make import make_agent
from mlmdp._support import checks
from mlmdp._support.function_inspection import is_library


def describe(shown: Mapping[str, Any]) -> list[str]:
    return [f"{key}={value}" for key, value in shown.items()]


class Factory:
    """What makes a user's own agent. Its code goes with it to workers that lack its file."""

    def __init__(self, make: Callable[..., Any]) -> None:
        self.make = make

    @property
    def inner(self) -> Any:
        return self.make.func if isinstance(self.make, functools.partial) else self.make

    @property
    def _has_constructor(self) -> bool:
        return not isinstance(self.make, type) or any(
            getattr(self.make, name) is not getattr(object, name)
            for name in ("__init__", "__new__")
        )

    def __call__(self, env: Any, seed: int, **settings: Any) -> Any:
        return self.make(*(env, seed) * self._has_constructor, **settings)

    def setting_names(self) -> list[str]:
        """The keywords that it names, after the environment and the seed."""
        if not self._has_constructor:
            return []
        try:
            (signature := inspect.signature(self.make)).bind_partial("env", "seed")
        except ValueError:  # compiled code may have no signature
            return []
        except TypeError:
            raise TypeError(
                f"{_cell(self.inner)} is called as {_cell(self.inner)}(env, seed), and takes "
                f"{signature}: give it those two arguments, or wrap it in a function of them"
            ) from None
        later = list(signature.parameters.values())[2:]
        return [one.name for one in later if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]

    def __reduce__(self) -> tuple[Any, ...]:
        module = sys.modules.get(getattr(self.inner, "__module__", ""))
        registered = cloudpickle.list_registry_pickle_by_value()
        if module and not (is_library(module.__name__) or module.__name__ in registered):
            cloudpickle.register_pickle_by_value(module)
            try:
                with contextlib.suppress(Exception):  # then the worker must import it
                    return _received, (cloudpickle.dumps(self.make),)
            finally:
                cloudpickle.unregister_pickle_by_value(module)
        return _received, (cloudpickle.dumps(self.make),)


def _received(data: bytes) -> Factory:
    return Factory(cloudpickle.loads(data))


@dataclass(frozen=True)
class Entry:
    """One agent with one choice of settings. `shown` are those that its label names."""

    agent: str
    settings: dict[str, Any]
    shown: dict[str, Any]
    factory: Factory | None = None

    @property
    def label(self) -> str:
        return " ".join([self.agent, *describe(self.shown)])

    def make(self, env: Any, seed: int) -> Any:
        if self.factory is None:
            return make_agent(self.agent, env, seed, **self.settings)
        return self.factory(env, seed, **self.settings)


def _cell(value: Any) -> Any:
    if value is None or np.isscalar(value):
        return value
    return getattr(value, "__name__", None) or str(value)


def _axis(key: str, values: Any) -> list[tuple[Any, Any]]:
    """Each value, and how it is shown. Those that would look alike get their place in the list."""
    if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
        raise ValueError(f"the grid's {key} is {values!r}: give a list of values")
    distinct: dict[Any, tuple[int, Any]] = {}
    for place, value in enumerate(values, 1):
        distinct.setdefault(str(value) if np.isscalar(value) else id(value), (place, value))
    looks = Counter(str(_cell(value)) for _, value in distinct.values())
    return [
        (value, _cell(value) if looks[str(_cell(value))] == 1 else f"{_cell(value)} #{place}")
        for place, value in distinct.values()
    ]


def points(grid: Mapping[str, Any]) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Every combination of a grid's values, and how those are shown."""
    for point in itertools.product(*(_axis(key, values) for key, values in grid.items())):
        values, shown = ({key: x[i] for key, x in zip(grid, point, strict=True)} for i in (0, 1))
        yield values, shown


def _named(agents: Any) -> dict[str, tuple[Factory | None, dict[str, Any]]]:
    """By name, what makes each agent if it is the user's, and the settings for it alone."""
    if isinstance(agents, str) or not np.iterable(agents):
        agents = agents.split(",") if isinstance(agents, str) else [agents]
    pairs: Any = agents.items() if isinstance(agents, Mapping) else [(one, {}) for one in agents]
    taken = {key for key, _ in pairs if isinstance(key, str)}
    found, made = dict[str, tuple[Factory | None, dict[str, Any]]](), list[Any]()
    for place, (key, value) in enumerate(pairs, 1):
        if isinstance(value, (tuple, list)) and value and callable(value[0]):
            raise TypeError(f"to name {key} and give it settings, use functools.partial")
        if isinstance(key, str):
            found[key] = (Factory(value), {}) if callable(value) else (None, dict(value))
        elif not callable(key):
            raise TypeError(
                f"each run needs a new agent, and {key!r:.60} makes none: give a name such as "
                "'ladder', or a class or function that takes (env, seed)"
            )
        elif not any(key is earlier for earlier in made):
            made.append(key)
            inner = (factory := Factory(key)).inner
            name = getattr(inner, "__name__", type(inner).__name__).strip("<>")
            if isinstance(key, functools.partial):
                name = " ".join([name, *describe({k: _cell(v) for k, v in key.keywords.items()})])
            name = f"{name} #{place}" if name in {*found, *taken} else name
            found[name] = factory, dict(value)
    if not found:
        raise ValueError("there is no agent to compare: name at least one")
    return found


def entries(agents: Any, settings: Mapping[str, Any], grid: Mapping[str, Any]) -> list[Entry]:
    named = _named(agents)
    known = {
        name: factory.setting_names()
        if factory
        else [*setting_names(name), "features", "actions", "action_points"]
        for name, (factory, _) in named.items()
    }
    taken = {"horizon"}.union(*known.values()) - {"seed"}
    checks.no_gamma({*settings, *grid} - taken)
    for key in (*settings, *grid):
        try:
            checks.choice("setting", key, sorted(taken))
        except ValueError as error:
            raise ValueError(f"{error}. The task's settings go in env_grid or --env-grid") from None
    found = []
    for name, (factory, own) in named.items():
        fixed = {key: value for key, value in settings.items() if key in known[name]}
        if factory and fixed.get("horizon", 0) is None:
            del fixed["horizon"]
        for values, shown in points({key: grid[key] for key in grid if key in known[name]}):
            cells = {key: _cell(value) for key, value in own.items()}
            found.append(Entry(name, fixed | own | values, cells | shown, factory))
    return found
