"""Resuming a checkpoint of an earlier release on a table that it read by other rules."""

from __future__ import annotations

import os
import warnings
from typing import Any

from mlmdp._agents.base import Agent
from mlmdp._runs.make import build
from mlmdp._runs.run_identity import RunIdentity
from mlmdp._support import archive, files
from mlmdp.envs._space_summary import describe_spaces
from mlmdp.envs._task import task_of


def follow_earlier_release(path: files.FilePath, agent: Any, env: Any, **run: Any) -> None:
    """Encode the table, and rebuild the agent, by the rules of the release that wrote the file.

    They stay as they are if the file is of another run, which `Checkpoint` then says.
    """
    task = task_of(env)
    if not (task and isinstance(agent, Agent) and agent._chose_features and os.path.isfile(path)):
        return
    header = archive.read(path)[0]
    if "run" not in header or (earlier := task._as_saved(header.get("extras"))) is None:
        return
    now = dict(vars(task))
    vars(task).update(vars(earlier))
    try:
        features, extras = task._own_features(agent._spec.expands_rows, agent._settings["seed"])
        then = build(agent._spec.name, features, {}, agent._given)
        then._chose_features, run["episodes"] = True, run["episodes"] or task._length
        RunIdentity(then, env, **run).check(path, header, finished=True)
        agent._become(then, any_shape=True)
        agent._extras = extras | {"spaces": describe_spaces(env)}
    except archive.CONTENT_ERRORS:
        vars(task).update(now)
    else:
        warnings.warn(
            f"{path} is from an earlier release, so the table's columns and labels are taken as "
            "they were then: name a new checkpoint to start afresh by today's rules",
            stacklevel=4,
        )
