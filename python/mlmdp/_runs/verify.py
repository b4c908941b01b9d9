"""Checks a compiled agent against its reference. `lockstep` makes the comparisons."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from mlmdp import reference
from mlmdp._agents import with_reference
from mlmdp._agents.bandit import Bandit
from mlmdp._agents.base import Agent
from mlmdp._agents.offline_policy import Policy
from mlmdp._runs.bandit_player import BanditPlayer
from mlmdp._runs.bandit_streams import Stream
from mlmdp._runs.lockstep import BanditPair, Difference, Diverged, Pair, PolicyPair
from mlmdp._runs.run import run
from mlmdp._runs.verify_offline import fit_both
from mlmdp._support import checks
from mlmdp_fast.lsvi.engine import Engine

MOST_FEATURES = 1024
_POLICY_EPISODES = 10  # a policy does not change as it plays, so a few show any difference


def verify(
    agent: Agent | Bandit | Policy,
    env: gym.Env,
    episodes: int = 200,
    seed: int | None = 0,
    *,
    twin: Any = None,
    masks: bool = False,
) -> Difference | None:
    """Play a new agent beside its reference, and return their first difference, or None.

    At every step this compares the action, levels, ridge, phases, value, weights, estimates and
    widths. For a `Bandit` it compares the action, the estimates and the probabilities, and for an
    offline policy all that `explain` gives. Numbers must agree to a relative 1e-6.

    Parameters
    ----------
    agent : Agent, Bandit or offline.Policy
        It learns as it plays. A `Bandit` needs a task of horizon 1. Its context is the
        observation, and its labels are the actions' numbers. An offline policy does not keep its
        log. So unless `twin` is given, it plays a new log with some random actions, and what is
        compared are the core's and the reference's fits to that.
    env, episodes, seed, masks
        As for `run`.
    twin : optional
        The reference to compare with, which must have had the same calls as `agent`. By default
        one is made from `mlmdp.reference` with only the keywords that `agent` was given, so that
        it works out every default for itself.

    Returns
    -------
    Difference or None
        A difference has the `episode`, the `step`, `what` differed, and its values in the `core`
        and in the `reference`.

    Examples
    --------
    >>> import mlmdp
    >>> env = mlmdp.envs.linear()
    >>> print(verify(mlmdp.make_agent("sup-lsvi-ucb", env), env, episodes=20))
    None
    >>> print(verify(mlmdp.Bandit(seed=0), mlmdp.envs.linear_bandit(), episodes=20))
    None
    """
    player: Pair | BanditPlayer
    if isinstance(agent, Policy):
        return verify_policy(agent, env, episodes, seed, twin, masks)
    if isinstance(agent, Bandit):
        player = BanditPlayer(BanditPair(agent, _bandit_reference(agent, twin)), env)
    elif isinstance(agent, Agent):
        player = Pair(agent, _agent_reference(agent) if twin is None else twin)
    else:
        raise TypeError(
            f"agent must be a compiled agent, a Bandit or an offline policy, not {agent!r:.60}"
        )
    return _first_difference(run, player, env, episodes, seed, masks=masks)


def verify_policy(
    policy: Policy | None,
    env: gym.Env,
    episodes: int = 200,
    seed: int | None = 0,
    twin: Any = None,
    masks: bool = False,
) -> Difference | None:
    """The same for an offline policy. Without one, the log is of uniform play."""
    if policy is None or twin is None:
        policy, twin = fit_both(policy, env, episodes, seed, masks)
    elif not isinstance(twin, reference.OfflinePolicy):
        raise TypeError(f"twin must be an mlmdp.reference.OfflinePolicy, not {twin!r:.60}")
    played = min(checks.whole("episodes", episodes), _POLICY_EPISODES)
    return _first_difference(run, PolicyPair(policy, twin, env), env, played, seed, masks=masks)


def verify_on_stream(
    bandit: Bandit, stream: Stream, rounds: int = 200, seed: int | None = 0
) -> Difference | None:
    """The same for a new `Bandit` on one of `bandit_streams`, which `seed` generates."""
    pair = BanditPair(bandit, _bandit_reference(bandit))
    random = np.random.default_rng(checks.stream(seed, "task"))
    return _first_difference(stream, pair, checks.whole("episodes", rounds), random)


def _first_difference(play: Callable[..., Any], *args: Any, **keywords: Any) -> Difference | None:
    try:
        play(*args, **keywords)
    except Diverged as diverged:
        difference: Difference = diverged.args[0]
        return difference
    return None


def _agent_reference(agent: Agent) -> Any:
    checks.choice("agent to verify", agent._spec.name, with_reference())
    if agent._engine.seen:
        raise ValueError("the agent has already learned: verify a new one")
    if agent.features.d > MOST_FEATURES and isinstance(agent._engine, Engine):
        raise ValueError(
            f"the reference keeps whole d x d matrices, and d = {agent.features.d:,} is too "
            f"slow for it: verify on a task with at most {MOST_FEATURES:,} features"
        )
    made = getattr(reference, str(agent._spec.reference))(agent.features, **agent._given)
    made._random.bit_generator.state = agent._engine.generator.state
    return made


def _bandit_reference(bandit: Bandit, given: Any = None) -> reference.Bandit:
    if isinstance(given, reference.Bandit):
        return given
    if given is not None:
        raise TypeError(f"twin must be an mlmdp.reference.Bandit, not {given!r:.60}")
    header, _ = bandit._export()
    if bandit._core._engine.seen or any(header["words"]["offered"]):
        raise ValueError("the Bandit has already learned or been given features: verify a new one")
    made = reference.Bandit(**header["settings"])
    made._random.bit_generator.state = bandit._core._engine.generator.state
    return made
