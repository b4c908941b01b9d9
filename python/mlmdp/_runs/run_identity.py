"""Whether a checkpoint or a finished run is of the same task, agent and settings as this one."""

from __future__ import annotations

import sysconfig
import warnings
from typing import Any

import gymnasium as gym

from mlmdp._agents import OWN_AGENT
from mlmdp._agents.base import Agent
from mlmdp._compat import format1_identity
from mlmdp._runs.own_agent import OwnAgent
from mlmdp._support.digest import fingerprint
from mlmdp._support.files import FilePath
from mlmdp._support.object_digests import Contents
from mlmdp.envs._identity import Identity, Parts, contents, identity
from mlmdp.envs._task import task_of
from mlmdp.envs._wrappers import layers
from mlmdp.features import Function
from mlmdp.features._kinds import _base

_PLATFORM = sysconfig.get_platform()
# Parts of a run's identity that most runs, and the files of earlier releases, lack.
_OPTIONAL = "log", "actions", "steps", "evaluate_every", "evaluate_episodes", "stop_at"
_GO_ON = "or go on from its agent, with mlmdp.load"


def settings_identity(agent: Agent | OwnAgent, **run: Any) -> dict[str, Any]:
    """What the figures depend on besides the task, under names fit for a message."""
    if isinstance(agent, OwnAgent):
        return {"agent": agent.name, **run, "horizon": agent.horizon}
    return {
        "agent": agent._spec.saved_name,
        **run,
        "features": fingerprint(*_base(agent.features)._saved().values()),
        "agent's settings": fingerprint(agent._settings, agent._engine.frozen),
        **({"log": agent._extras["log"]} if "log" in agent._extras else {}),
        **({"actions": fingerprint(agent.actions)} if agent._was_given_actions else {}),
    }


def with_own_code(
    task: Identity, agent: Agent | OwnAgent, env: gym.Env, more: dict[str, Any] | None = None
) -> Identity:
    """Add the user's feature function, the agent's class if that is the user's, and `more`."""
    own = dict(more or {})
    if isinstance(agent.features, Function):
        own["feature function"] = agent.features.function
    if isinstance(agent, OwnAgent):
        own["agent's class"] = type(agent.agent)
    elif agent._is_subclassed:
        own["agent's class"] = type(agent)
    found = Contents(own, layers(env))
    ambiguity = f"{min(found.unseen)} cannot be looked into" if found.unseen else None
    # Both may read one global. The task's digest of it has been checked for being steady.
    return Identity(found.parts | task.parts, task.ambiguity or ambiguity)


class RunIdentity:
    """What a checkpoint keeps of its run, and whether a file is of this one."""

    def __init__(self, agent: Agent | OwnAgent, env: gym.Env, **run: Any) -> None:
        self._agent, self._env = agent, env
        self._found = self._snapshot()  # before any probe can move a counter
        self._settings = settings_identity(agent, **run)
        choices = task._choices() if (task := task_of(env)) else {}
        self._rounded = task and task._rounded_fingerprint()
        self._asked: Any
        if isinstance(agent, OwnAgent):
            self._asked = agent.scalars()
        else:
            if points := agent._extras.get("actions", {}).get("points"):
                choices = choices | {"action_points": points}
            features = choices if agent._chose_features else self._settings["features"]
            self._asked = fingerprint(agent._asked, features, agent._engine.frozen)
        self._parts, self.ambiguity = with_own_code(identity(env), agent, env)

    def _snapshot(self) -> Parts:
        return with_own_code(Identity(contents(self._env).parts), self._agent, self._env).parts

    def entries(self, leaving: bool) -> dict[str, Any]:
        """For the file. `left` lets the very environment that played it go on."""
        left = fingerprint(self._snapshot()) if leaving else None
        return {
            "identity": self._settings,
            "asked": self._asked,
            "parts": self._parts,
            "left": left,
            "platform": _PLATFORM,
            "rounded": self._rounded,
            **({"reached": self._agent.scalars()} if isinstance(self._agent, OwnAgent) else {}),
        }

    def check(self, path: FilePath, header: dict[str, Any], finished: bool) -> None:
        """Raise unless the file's entries are those of this run."""
        run, settings = header["run"], dict.fromkeys(_OPTIONAL) | self._settings
        other = [key for key, value in settings.items() if run["identity"].get(key) != value]
        other = [key for key in other if key not in self._defaults(path, header)]
        if isinstance(self._agent, OwnAgent) and not other:
            other += self._own_settings(run)
        saved, ambiguity = run.get("parts"), self.ambiguity
        if isinstance(saved, dict):
            # NumPy generates one task with other last bits on another platform.
            is_foreign = run.get("platform") != _PLATFORM
            if is_foreign and self._rounded and run.get("rounded") == self._rounded:
                saved = saved | {"model": self._parts["model"]}
            if changed := self._changed(saved, run.get("left")):
                other.insert(0, f"task ({', '.join(changed[:3])}{', ...' * (len(changed) > 3)})")
        else:
            digest, trusted = format1_identity.task_digest(self._env)
            other = ["task"] * (digest != run["identity"].get("task")) + other
            trusted &= not isinstance(self._agent.features, Function)
            ambiguity = None if trusted else "release 0.1.0 recorded too little of it"
        go_on = "or delete it" if header.get("agent") == OWN_AGENT else _GO_ON
        if other:
            raise ValueError(
                f"{path} is the checkpoint of another run, which differs in {', '.join(other)}: "
                f"repeat that run's command, name another file, {go_on}"
            )
        if ambiguity and not (finished or isinstance(saved, dict)):  # that release promised as much
            warnings.warn(f"{path} resumes, but may be of another task: {ambiguity}", stacklevel=5)
        elif ambiguity:
            raise ValueError(
                f"{path} may be the checkpoint of another task, as {ambiguity}: name another file, "
                + go_on
            )
        if isinstance(saved, dict):
            self._parts = saved

    def _own_settings(self, run: dict[str, Any]) -> list[str]:
        """An own agent must be as that run's was at its start, or as it was when last saved."""
        now, began = self._asked, run.get("asked")
        if not isinstance(began, dict):
            return ["agent"]
        if now == run.get("reached"):
            self._asked = began
            return []
        changed = sorted(key for key in now.keys() | began.keys() if now.get(key) != began.get(key))
        return [f"agent's settings ({', '.join(changed[:3])})"] if changed else []

    def _defaults(self, path: FilePath, header: dict[str, Any]) -> tuple[str, ...]:
        """What may differ only because a default has changed since the file was written."""
        if isinstance(self._agent, OwnAgent):
            return ()
        if header["run"].get("asked") == self._asked:
            return "features", "agent's settings"
        if "asked" in header["run"]:
            return ()
        # Format 1 did not record what was asked.
        if (earlier := format1_identity.default_agent(self._agent, self._env)) is None:
            return ()
        saved, then = header["run"]["identity"], settings_identity(earlier)
        if format1_identity.has_features(path, earlier):
            then["features"] = saved.get("features")
        return tuple(key for key in ("features", "agent's settings") if saved.get(key) == then[key])

    def _changed(self, saved: dict[str, Any], left: Any) -> list[str]:
        paths = saved.keys() | self._parts.keys()
        changed = sorted(path for path in paths if saved.get(path) != self._parts.get(path))
        if left != fingerprint(self._found):
            return changed
        # The run itself moved these, as it does counters: a new environment would not have.
        moved = {path for path, digest in self._found.items() if saved.get(path) != digest}
        return [path for path in changed if path not in moved]
