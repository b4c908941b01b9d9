"""Faithful copies of an environment. A deep copy can lose attributes or share closures."""

from __future__ import annotations

import contextlib
import copy
import itertools
from collections.abc import Sequence
from types import FunctionType
from typing import Any

import gymnasium as gym
from gymnasium.utils import EzPickle

from mlmdp._support import function_inspection
from mlmdp._support.object_digests import Contents
from mlmdp._support.stand_ins import stand_in
from mlmdp.envs._task import is_described
from mlmdp.envs._wrappers import DRAWING, layers


class CannotCopy(ValueError):
    pass


def _quiet_layers(env: gym.Env) -> list[Any]:
    noisy = (*DRAWING, gym.wrappers.PassiveEnvChecker)
    return [layer for layer in layers(env) if not isinstance(layer, noisy)]


def silenced(env: gym.Env) -> gym.Env:
    """Stop an environment of our own from drawing or recording frames. Use what is returned."""
    kept = _quiet_layers(env)
    for wrapper, inner in itertools.pairwise(kept):
        wrapper.env = inner
    for layer in kept:
        for name, value in vars(layer).items():
            if "render" in name and isinstance(value, str) and value == "human":
                vars(layer)[name] = None
    if kept[-1].render_mode == "human":  # its class says so
        vars(kept[-1]).update(render_mode=None, render=lambda: None)
    silent: gym.Env = kept[0]
    return silent


def is_built_anew(env: gym.Env) -> bool:
    """Whether a copy has resources of its own. Any other shares the original's files."""
    return isinstance(env.unwrapped, EzPickle)


def discarding(clone: gym.Env) -> contextlib.AbstractContextManager[gym.Env]:
    """Close a copy afterwards, unless that could delete or overwrite what the original has."""
    return (contextlib.closing if is_built_anew(clone) else contextlib.nullcontext)(clone)


class Copier:
    """Call it for a copy. It can be sent to another process.

    A class may build its copies anew from its constructor's arguments, as all that use
    Gymnasium's `EzPickle` do. What has changed since is carried over here.

    Parameters
    ----------
    env : gymnasium.Env
    quiet : bool
        Copies draw nothing.
    stand_ins : list
        Things that it holds, of which copies are to hold stand-ins.

    Attributes
    ----------
    rebuilt : list of str
        Attributes that cannot be looked into, and are in each copy as its class makes them.
    differs_in : str or None
        An attribute in which copies differ all the same.
    names_files : bool
    """

    def __init__(self, env: gym.Env, quiet: bool = False, stand_ins: Sequence[Any] = ()) -> None:
        self._env, self._quiet, self._stand_ins = env, quiet, stand_ins
        self._lost: list[tuple[int, str, Any]] = []  # the layer, the attribute, its value
        self._bound: list[FunctionType] = []  # functions that may refer to its parts
        self._parts: list[Any] = []
        self.rebuilt, self.names_files = list[str](), False
        self.differs_in: str | None = None
        if is_described(env):
            return
        own = self._layers()
        held = self._inspect(own, list(stand_ins))
        self.rebuilt = sorted({name for (_, name), found in held.items() if found.unseen})
        self.names_files = any(found.names_files for found in held.values())
        self._bound = [function for found in held.values() for function in found.functions]
        self._parts = [
            value
            for function in self._bound
            for value in function_inspection.referents(function)
            if any(value is layer for layer in layers(env))
            or any(id(value) in found for found in held.values())
        ]
        self._lost = [(i, name, vars(own[i])[name]) for i, name in self._differences(held)]
        if self._lost and (still := self._differences(held)):
            self.differs_in = still[0][1]

    def checked(self) -> Copier:
        """Itself, if its copies are faithful."""
        if self.differs_in:
            raise CannotCopy(f"its copies differ from it in {self.differs_in}")
        return self

    def _layers(self) -> list[Any]:
        return _quiet_layers(self._env) if self._quiet else layers(self._env)

    def _inspect(self, own: list[Any], replaced: list[Any]) -> dict[tuple[int, str], Contents]:
        return {
            (i, name): Contents({name: value}, own, portable=False)
            for i, layer in enumerate(own)
            for name, value in vars(layer).items()
            if not (name == "env" and isinstance(layer, gym.Wrapper))
            and not any(value is old for old in replaced)
        }

    def _differences(self, held: dict[tuple[int, str], Contents]) -> list[tuple[int, str]]:
        """The attributes in which a copy is seen to differ."""
        clones = self._copy()
        with discarding(clones[0]):
            found = self._inspect(clones, [])
        return [
            key
            for key, mine in held.items()
            if not (mine.unseen or any(id(old) in mine for old in self._stand_ins))
            and (key not in found or found[key].parts != mine.parts)
        ]

    def _copy(self) -> list[Any]:
        own, clones = self._layers(), list[Any]()
        memo = {id(old): stand_in(old) for old in self._stand_ins}
        # A deep copy shares its functions, which would go on reading the original.
        addresses = set(map(id, self._parts))
        functions = {
            id(f): clone
            for f in self._bound
            if (clone := function_inspection.detached(f, addresses))
        }
        memo |= functions
        try:
            for layer in reversed(layers(self._env)):
                if any(layer is kept for kept in own):
                    clones.insert(0, copy.deepcopy(layer, memo))
                memo[id(layer)] = clones[0]
            for i, name, value in self._lost:
                vars(clones[i])[name] = copy.deepcopy(value, memo)
        except Exception as error:  # whatever it holds that refuses
            raise CannotCopy(str(error)) from None
        if clones[-1] is own[-1]:
            raise CannotCopy("it is its own copy")
        for function in functions.values():
            function_inspection.rebind(function, {at: memo[at] for at in addresses if at in memo})
        return clones

    def __call__(self) -> gym.Env:
        clone: gym.Env = self._copy()[0]
        return silenced(clone) if self._quiet else clone
