"""Telling one task from another, so that no result of the one is given for the other."""

from __future__ import annotations

import contextlib
import itertools
import random
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from mlmdp._support.contents import Contents
from mlmdp._support.digest import fingerprint
from mlmdp.envs._copying import CannotCopy, Copier, silenced
from mlmdp.envs._probing import random_steps
from mlmdp.envs._task import is_described, task_of
from mlmdp.envs._wrappers import HARMLESS, is_plain, layers, time_limit

_BEHAVIOUR = "seeded random play"
_PROBE_STEPS = 1000
# Attributes of an environment or wrapper that do not make its task.
_ASIDE = ("env", "spec", "_cached_spec", "render_mode", "_np_random", "_np_random_seed")

Parts = dict[str, str]


class Identity(NamedTuple):
    """A digest of each part of a task, and why they may not tell it from another, if so."""

    parts: Parts
    doubt: str | None = None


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


@contextlib.contextmanager
def _seeded_globals() -> Iterator[None]:
    """Many environments draw from the global generators. The user's streams are put back."""
    states = random.getstate(), np.random.get_state()
    random.seed(0)
    np.random.seed(0)
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])


def _probe(twin: gym.Env) -> Parts:
    """What it holds after a seeded reset, and how it then plays."""
    with contextlib.closing(twin), _seeded_globals():
        played, held = [], None
        for *outcome, info in itertools.islice(random_steps(twin), _PROBE_STEPS):
            held = held or contents(twin).parts
            played.append(Contents({"": (*outcome, info.get("action_mask"))}).parts)
    return {**(held or {}), _BEHAVIOUR: fingerprint(played)}


def _probe_twice(make: Callable[[], gym.Env]) -> tuple[Parts, Parts] | None:
    """None unless the two play alike."""
    try:
        first, second = _probe(make()), _probe(make())
    except Exception:  # it may refuse random actions in any way it likes
        return None
    return (first, second) if first[_BEHAVIOUR] == second[_BEHAVIOUR] else None


def identity(env: gym.Env, make: Callable[[], gym.Env] | None = None) -> Identity:
    """Know a task by what it holds and by how it plays. The environment itself is not played.

    Two twins are probed, from `make` or else copied. A part counts as it is after their seeded
    reset, which clears what earlier play left and loads what is loaded late. Where the twins
    differ, it counts as it is in `env`. If even that moved meanwhile, it is a tally that all
    of them share, and does not count.
    """
    before = contents(env)
    if is_plain(env) and is_described(env.unwrapped):
        return Identity(before.parts)
    try:
        copier: Copier | None = Copier(env, quiet=True)
    except CannotCopy:
        copier = None

    def twin() -> gym.Env:
        if make is not None:
            return silenced(make())
        assert copier is not None
        return copier({id(old): type(old)(np.random.PCG64(0)) for old in before.unseeded})

    probes = _probe_twice(twin) if make or copier else None
    parts = dict(before.parts.items() & contents(env).parts.items())
    if probes is not None:
        first, second = (probe.items() for probe in probes)
        unsteady = {path for path, _ in first ^ second}
        parts = dict(first & second) | {path: parts[path] for path in unsteady & parts.keys()}
    # What cannot be seen is trusted only if copies build it from what can, and play shows it.
    if before.unseen and not (copier and probes):
        return Identity(parts, f"{min(before.unseen)} cannot be looked into")
    return Identity(parts)
