"""Where each run of a comparison gets its environment."""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import gymnasium as gym

from mlmdp._runs.make import check_env
from mlmdp.envs._copying import CannotCopy, Copier, is_built_anew
from mlmdp.envs._identity import Identity, contents, identity
from mlmdp.envs._lookup import maker

_REMEDY = "give its name, or a function that makes one"


@dataclass(frozen=True)
class EnvSource:
    """Makes environments. If `shared`, closing one could harm the user's own, so none is."""

    make: Callable[[], Any]
    shared: bool = False

    def open(self) -> contextlib.AbstractContextManager[gym.Env]:
        return (contextlib.nullcontext if self.shared else contextlib.closing)(self.make())


def with_settings(env: Any, horizon: int | None, settings: dict[str, Any]) -> Any:
    """What makes the environment with these settings, or `env` itself if there are none."""
    if not settings:
        return env
    if isinstance(env, str):
        return maker(env, **{"horizon": horizon} | settings)
    if not callable(env):
        raise TypeError(
            "env_grid makes environments with other settings: give a name, or a function that "
            "takes those settings, in the place of an environment"
        )
    return functools.partial(env, **settings)


@contextlib.contextmanager
def sampled(
    env: Any, horizon: int | None
) -> Iterator[tuple[EnvSource, gym.Env, Callable[[], Identity]]]:
    """The source, an environment to look at, and what gives the task's identity."""
    if not (isinstance(env, str) or callable(env)):
        check_env(env)
        copier = _copier(env)
        shared = not is_built_anew(env) and (copier.names_files or bool(contents(env).unseen))
        yield EnvSource(copier, shared), env, functools.partial(identity, env)
        return
    make = maker(env, horizon) if isinstance(env, str) else env
    check_env(sample := make())
    with contextlib.ExitStack() as stack:
        check_env(second := make())
        if second.unwrapped is sample.unwrapped:
            yield EnvSource(make, shared=True), sample, functools.partial(identity, sample)
            return
        stack.callback(sample.close)
        second.close()
        yield EnvSource(make), sample, functools.partial(identity, sample, make)


def _copier(env: gym.Env) -> Copier:
    try:
        copier = Copier(env).checked()
    except CannotCopy as error:
        raise ValueError(
            f"each run needs a copy of the environment, and there is none ({error}): {_REMEDY}"
        ) from None
    if copier.rebuilt:
        warnings.warn(
            f"each run's copy of the environment builds its own {', '.join(copier.rebuilt)}, "
            f"without any change that you made inside them: to be sure, {_REMEDY}",
            stacklevel=5,
        )
    return copier
