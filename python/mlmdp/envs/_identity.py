"""Telling one task from another."""

from __future__ import annotations

from typing import Any

import gymnasium as gym

from mlmdp._support.digest import fingerprint
from mlmdp.envs._probing import random_play
from mlmdp.envs._solving import outcomes
from mlmdp.envs._task import Task
from mlmdp.envs._wrappers import HARMLESS, layers, time_limit


def _behaviour(env: gym.Env) -> str | None:
    """A digest of some random play, if a seed determines that."""
    try:
        first, second = (fingerprint(random_play(env, 1000)) for _ in range(2))
    except TypeError:  # observations that are not numbers
        return None
    return first if first == second else None


def identity(env: gym.Env) -> list[Any]:
    """What tells this task from another."""
    bare: Any = env.unwrapped
    if isinstance(bare, Task):
        task: Any = bare._fingerprint()
    else:
        spec = bare.spec
        task = [type(bare).__qualname__, spec and spec.id, spec and spec.kwargs, outcomes(env)]
    names = [type(w).__name__ for w in layers(env)[:-1] if type(w) not in HARMLESS]
    # The settings of a wrapper, or of an environment built by hand, show only in what it does.
    described = not names and (bare.spec or isinstance(bare, Task))
    return [task, time_limit(env), names, None if described else _behaviour(env)]
