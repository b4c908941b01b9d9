"""`mlmdp play`: evaluating a saved agent, which no longer learns or explores."""

from __future__ import annotations

import contextlib
import warnings
from typing import Any

from mlmdp._agents import offline_policy
from mlmdp._agents.bandit import Bandit
from mlmdp._agents.base import Agent
from mlmdp._agents.learned_policy import Policy
from mlmdp._runs.gif import GifRecorder
from mlmdp._runs.result import Result
from mlmdp._runs.run import run
from mlmdp._support import checks
from mlmdp._support.files import FilePath
from mlmdp.envs._lookup import make
from mlmdp.envs._registry import BUILT_IN
from mlmdp.envs._space_summary import describe_spaces
from mlmdp.envs._wrappers import Observer


def play_back(
    agent: Agent | Bandit | Policy | offline_policy.Policy,
    name: str,
    settings: dict[str, Any],
    episodes: int,
    seed: int,
    horizon: int | None,
    masks: bool,
    gif: FilePath | None,
) -> Result:
    """Episodes are as long as the agent's, unless `horizon` is shorter. A policy has no limit."""
    if isinstance(agent, Bandit):
        raise ValueError("a Bandit plays no episodes: give an agent that `mlmdp run --save` wrote")
    if isinstance(agent, Policy):
        raise ValueError("a log's policy plays no episodes: give it to `mlmdp predict`")
    built_in, player = BUILT_IN.get(name), agent
    if isinstance(agent, offline_policy.Policy):
        horizon = agent.horizon if horizon is None and built_in else horizon
    else:
        horizon = checks.whole("horizon", agent.horizon if horizon is None else horizon)
        if horizon > agent.horizon:
            raise ValueError(
                f"the agent was made for {agent.horizon} steps: give no longer a horizon"
            )
        if built_in and horizon != agent.horizon:
            raise ValueError(f"another horizon makes {name} another task: leave it out")
        player = agent.frozen()
    if built_in and built_in.length_setting:
        settings = {built_in.length_setting: checks.whole("episodes", episodes)} | settings
    with contextlib.closing(make(name, horizon, **settings)) as env:
        if (own := agent._extras.get("spaces")) not in (None, describe_spaces(env)):
            warnings.warn(
                f"the agent was made for {own}, and {name} has {describe_spaces(env)}: "
                "give the task and any --env-set of its training",
                stacklevel=2,
            )
        if gif is None:
            return run(player, env, episodes, seed, masks=masks, progress=True)
        if built_in or "rgb_array" not in env.metadata.get("render_modes", ()):
            raise ValueError(f"{name} cannot draw itself as an rgb_array: leave out --gif")
    with contextlib.closing(make(name, horizon, **settings | {"render_mode": "rgb_array"})) as env:
        recorder = GifRecorder(env)
        watched = Observer(env, recorder.watch)
        result = run(player, watched, episodes, seed, masks=masks, progress=True)
        recorder.save(gif)
    return result
