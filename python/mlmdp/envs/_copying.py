"""Copies of an environment that hold what it holds, which a deep copy need not."""

from __future__ import annotations

import copy
import itertools
from types import FunctionType
from typing import Any

import gymnasium as gym

from mlmdp._support.code import rebound
from mlmdp._support.contents import Contents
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


class Copier:
    """Call it for a copy. It can be sent to another process.

    A class may build its copies anew from its constructor's arguments, as all that use
    Gymnasium's `EzPickle` do. What has changed since is carried over here.

    Attributes
    ----------
    rebuilt : list of str
        Attributes that cannot be looked into, and are in each copy as its class makes them.
    """

    def __init__(self, env: gym.Env, quiet: bool = False) -> None:
        self._env, self._quiet = env, quiet
        self._lost: list[tuple[int, str, Any]] = []  # the layer, the attribute, its value
        self.rebuilt: list[str] = []
        if is_described(env):
            return
        own = self._layers()
        held = self._look(own)
        lost = self._differences(held)
        self.rebuilt = sorted({name for (_, name), found in held.items() if found.unseen})
        self._lost = [(i, name, vars(own[i])[name]) for i, name in lost]
        if lost and (still := self._differences(held)):
            raise CannotCopy(f"its copies differ from it in {still[0][1]}")

    def _layers(self) -> list[Any]:
        return _quiet_layers(self._env) if self._quiet else layers(self._env)

    def _look(self, own: list[Any]) -> dict[tuple[int, str], Contents]:
        return {
            (i, name): Contents({name: value}, own, portable=False)
            for i, layer in enumerate(own)
            for name, value in vars(layer).items()
            if not (name == "env" and isinstance(layer, gym.Wrapper))
        }

    def _differences(self, held: dict[tuple[int, str], Contents]) -> list[tuple[int, str]]:
        """The attributes in which a copy is seen to differ."""
        twins = self._copy({})
        try:
            found = self._look(twins)
        finally:
            twins[0].close()
        return [
            key
            for key, mine in held.items()
            if not mine.unseen and (key not in found or found[key].parts != mine.parts)
        ]

    def _copy(self, memo: dict[int, Any]) -> list[Any]:
        own, twins = self._layers(), list[Any]()
        try:
            for layer in reversed(layers(self._env)):
                if any(layer is kept for kept in own):
                    twins.insert(0, copy.deepcopy(layer, memo))
                memo[id(layer)] = twins[0]
            for i, name, value in self._lost:
                vars(twins[i])[name] = copy.deepcopy(value, memo)
        except Exception as error:  # whatever it holds that refuses
            raise CannotCopy(str(error)) from None
        if twins[-1] is own[-1]:
            raise CannotCopy("it is its own copy")
        # A wrapper's function may read the environment that it wraps.
        places = {id(layer): memo[id(layer)] for layer in layers(self._env)}
        for twin in twins:
            for name, value in vars(twin).items():
                if isinstance(value, FunctionType):
                    vars(twin)[name] = rebound(value, places)
        return twins

    def __call__(self, replacements: dict[int, Any] | None = None) -> gym.Env:
        """`replacements` take the place of the objects that have these ids."""
        twin: gym.Env = self._copy(dict(replacements or {}))[0]
        return silenced(twin) if self._quiet else twin
