"""Digests that tell one task from another, so that no run resumes on the wrong one."""

from __future__ import annotations

import contextlib
import itertools
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple
from uuid import uuid4

import gymnasium as gym
import numpy as np

from mlmdp._support import global_random
from mlmdp._support.digest import fingerprint
from mlmdp._support.object_digests import Contents
from mlmdp._support.stand_ins import GLOBAL, bits_of
from mlmdp.envs._copying import CannotCopy, Copier, discarding, silenced
from mlmdp.envs._probing import random_steps
from mlmdp.envs._task import is_described, task_of
from mlmdp.envs._wrappers import HARMLESS, is_plain, layers, time_limit

_BEHAVIOUR = "seeded random play"
_PROBE_STEPS = 1000
# Resets are repeated so that what is drawn at random does not seem steady by chance.
_MOST_RESETS, _RESET_SECONDS = 12, 0.3
# Attributes of an environment or wrapper that do not make its task.
_ASIDE = ("env", "spec", "_cached_spec", "render_mode", "_np_random", "_np_random_seed")

Parts = dict[str, str]


class Identity(NamedTuple):
    """A digest of each part of a task, and why they may not tell it from another, if so."""

    parts: Parts
    ambiguity: str | None = None


def contents(env: gym.Env) -> Contents:
    """What the environment holds now, with the wrappers that can change its task."""
    every, task = layers(env), task_of(env)
    named: dict[str, Any] = {"time limit": time_limit(env), "model": task and task._fingerprint()}
    acting = [x for x in every[::-1] if type(x) not in HARMLESS and not is_described(x)]
    for i, layer in enumerate(acting):
        owner = "env" if layer is every[-1] else f"wrapper{i}"
        named[owner] = type(layer)
        named |= {f"{owner}.{k}": v for k, v in vars(layer).items() if k not in _ASIDE}
    if (spec := every[-1].spec) is not None:
        named |= {f"keyword {k}": v for k, v in spec.kwargs.items() if k not in _ASIDE}
    return Contents(named, every)


def quiet_copier(env: gym.Env) -> Copier:
    """Makes faithful copies that draw no frames and write to none of the original's open files."""
    return Copier(env, True, contents(env).stand_ins).checked()


def _inspect(clone: gym.Env) -> Parts:
    """What it holds after every seeded reset, and how it then plays. What varies is random."""
    found, until = list[Parts](), time.monotonic() + _RESET_SECONDS
    while len(found) < _MOST_RESETS and (len(found) < 2 or time.monotonic() < until):
        clone.reset(seed=0)
        found.append(contents(clone).parts)
    parts = {path: uuid4().hex for path in found[0]}
    parts |= set(found[0].items()).intersection(*(one.items() for one in found))
    with contextlib.suppress(Exception):  # it may refuse random actions in any way it likes
        parts[_BEHAVIOUR] = fingerprint([
            Contents({"": (*outcome, info.get("action_mask"))}).parts
            for *outcome, info in itertools.islice(random_steps(clone), _PROBE_STEPS)
        ])  # fmt: skip
    return parts


def _probe(open_clone: Callable[[], AbstractContextManager[gym.Env]]) -> list[Parts] | None:
    found = []
    try:
        for _ in range(2):
            with open_clone() as clone, global_random.seeded():
                found.append(_inspect(clone))
    except Exception:  # a copy that cannot even be reset
        return None
    return found


def _made(make: Callable[[], gym.Env]) -> AbstractContextManager[gym.Env]:
    clone = silenced(make())
    for held in contents(clone).stand_ins:
        if isinstance(held, (np.random.Generator, np.random.RandomState)) and held is not GLOBAL:
            bits = bits_of(held)
            bits.state = type(bits)(0).state
    return contextlib.closing(clone)


def identity(env: gym.Env, make: Callable[[], gym.Env] | None = None) -> Identity:
    """Know a task by what it holds and by how it plays. The environment itself is not played.

    Two copies are probed, from `make` if it is given. A part counts as it is after their seeded
    reset, which clears what earlier play left and loads what is loaded late. Where the copies
    differ, it counts as it is in `env`. If even that moved meanwhile, it is a counter that all
    of them share, and does not count.
    """
    before = contents(env)
    if is_plain(env) and is_described(env.unwrapped):
        return Identity(before.parts)
    try:
        copier = Copier(env, True, before.stand_ins)
    except CannotCopy:
        copier = None
    if make is not None:
        probes = _probe(lambda: _made(make))
    else:
        probes = _probe(lambda: discarding(copier())) if copier and not copier.differs_in else None
    parts = dict(before.parts.items() & contents(env).parts.items())
    if probes is None:
        return Identity(parts, f"{min(before.unseen, default='the task')} cannot be looked into")
    first, second = (probe.items() for probe in probes)
    unsteady = {path for path, _ in first ^ second}
    parts = dict(first & second) | {path: parts[path] for path in unsteady & parts.keys()}
    # What cannot be seen is trusted only if copies build it from what can, and play shows it.
    if before.unseen and not (copier and _BEHAVIOUR in parts):
        return Identity(parts, f"{min(before.unseen)} cannot be looked into")
    return Identity(parts)
