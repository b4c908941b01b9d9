"""`make_agent`: building an agent whose features and settings fit an environment."""

from __future__ import annotations

import copy
import warnings
from typing import Any

import gymnasium as gym

from mlmdp._agents import agent_class, setting_names
from mlmdp._agents.base import Agent, Uniform
from mlmdp._agents.spec import AgentSpec
from mlmdp._episodes import reading, warm_start
from mlmdp._runs import own_features
from mlmdp._support import checks
from mlmdp._support.notes import raise_warnings
from mlmdp.envs import _solving
from mlmdp.envs._probing import random_play
from mlmdp.envs._space_summary import describe_spaces
from mlmdp.envs._task import task_of
from mlmdp.envs._vector import is_vector, member
from mlmdp.envs._wrappers import action_space, before_flattening, time_limit
from mlmdp.features import Features, Table, _discrete, _spaces
from mlmdp.features._actions import choose_actions, count_actions, rows_for
from mlmdp.features._named import names_for


def check_env(env: Any) -> None:
    if is_vector(env):
        raise TypeError("a vector environment serves only run and make_agent: give a single one")
    if not isinstance(env, gym.Env):
        raise TypeError(
            f"env must be a Gymnasium environment, not {env!r:.60}: see mlmdp.envs.make"
        )


def build(name: str, features: Any, defaults: dict[str, Any], settings: dict[str, Any]) -> Agent:
    """The named agent with the user's settings, and those of `defaults` that it takes."""
    cls, known = agent_class(name), setting_names(name)
    checks.no_gamma(settings)
    if "discount" in settings and "discount" not in known:
        raise ValueError(f"{name} does not discount: leave discount out, or use the agent ladder")
    for key in settings:
        checks.choice(f"setting of {name}", key, known)
    agent: Agent = cls(features, **{k: v for k, v in defaults.items() if k in known} | settings)
    return agent


def may_adapt(spec: AgentSpec, settings: dict[str, Any]) -> bool:
    """Whether an agent with these settings can be fitted Q-iteration, on suitable features."""
    if not spec.adapts or checks.whole("horizon", settings["horizon"]) == 1:
        return False
    return bool(settings.get("stationary")) and not settings.get("linear")


def _for_space(
    env: gym.Env, n_actions: int, seed: int | None, adapts: bool, learns: bool
) -> Features:
    space = env.observation_space
    if has_box := _spaces.has_box(space):
        # Other agents keep the Fourier features that they always had, wherever there are any.
        size = space.low.size if isinstance(space, gym.spaces.Box) else 0
        if adapts or size > _spaces.MOST_FOURIER_COORDINATES:
            inner = before_flattening(env)
            found = None if inner is None else _discrete.flattened(inner, n_actions)
            if found := found or _discrete.cells(env, n_actions, random_play):
                return found
    outgrows_table = not has_box and _discrete.outgrows_table(space)
    if adapts and (has_box or outgrows_table):
        return _spaces.adaptive_features(space, n_actions)
    # The baseline plays whatever the default agent does, on the fewest features that can read it.
    if not learns and (outgrows_table or _spaces.unfit_for_fourier(space) is not None):
        return _spaces.adaptive_features(space, n_actions, n_per_kind=8)
    return _spaces.fixed_features(env, n_actions, seed, random_play)


def choose_features(
    env: gym.Env,
    given: Any,
    n_actions: int,
    seed: int | None,
    fourier: bool,
    adapts: bool,
    learns: bool = True,
) -> tuple[Any, dict[str, Any]]:
    """The features, and what is to be saved with an agent that has them."""
    if callable(given) and not isinstance(given, Features):
        return own_features.from_function(given, _sample(env), n_actions), {}
    task = task_of(env)
    if task and env.observation_space is task.observation_space:
        own, extras = task._own_features(fourier and given is None, seed)
        if own is not None and (given is None or given is own):
            return own, extras
    return _for_space(env, n_actions, seed, adapts, learns) if given is None else given, {}


def default_horizon(env: gym.Env) -> int:
    if (limit := time_limit(env)) is not None:
        return limit
    remedy = "give the length of an episode, as horizon= or --horizon"
    # Release 0.1.0 took this for a time limit, and programs may rest on that.
    own = getattr(env.unwrapped, "horizon", None)
    if not isinstance(own, int):
        raise ValueError(f"the environment has no time limit: {remedy}")
    warnings.warn(
        f"the environment has no time limit, so its attribute horizon, {own}, is taken for one: "
        + remedy,
        stacklevel=3,
    )
    return own


def _sample(env: gym.Env) -> Any:
    """An observation, drawn without advancing the space's own generator."""
    space = copy.deepcopy(env.observation_space)
    space.seed(0)
    return space.sample()


def _start_from_log(agent: Agent, env: gym.Env, episodes: Any, seed: int | None) -> None:
    if agent.features.n_actions is None:
        raise ValueError(
            "log= needs features with a fixed number of actions: leave features out, or give a "
            "function that returns one vector"
        )
    listed = agent.actions
    labels = reading.action_labels(action_space(env)) if listed is None else listed.tolist()
    ranges = agent._extras.get("actions", {}).get("ranges")
    log = reading.read_episodes(episodes, labels, ranges=ranges)
    warm_start.start_from_log(agent, log, seed)
    raise_warnings(log.notes, 4)


def make_agent(name: str, env: Any, seed: int | None = None, **settings: Any) -> Agent:
    """An agent whose features, horizon and reward range come from the environment.

    Parameters
    ----------
    name : str
        Such as "ladder" or "sup-lsvi-ucb". `mlmdp run --help` lists them all.
    env : gymnasium.Env or gymnasium.vector.VectorEnv
        The task.
    seed : int, optional
        For ties, noise and the choice of features.
    **settings
        Keywords of the agent's class, `features` and `horizon` among them. They overrule what
        the environment says. `features` may be a plain function of the observation, which returns
        one vector, or a row for each action. The default agent runs fitted Q-iteration on such a
        vector, or on `PerAction` features, unless the task is finite or `linear` is True.

        `actions` lists up to 256 of the environment's actions, and the agent
        then plays only those. Otherwise a `Box` of actions gets a grid, with `action_points`
        values for each of its numbers. `log` is logged episodes of this task, as for
        `mlmdp.offline.fit`. The default agent then starts from their policy, and takes over as it
        learns to do as well.

    Examples
    --------
    >>> import gymnasium
    >>> agent = make_agent("ladder", gymnasium.make("FrozenLake-v1"))
    >>> agent.horizon, agent.features
    (100, OneHot(d=64, n_actions=4))
    """
    spec = agent_class(name)._spec
    if is_vector(env):
        with member(env) as one:
            return make_agent(name, one, seed, **settings)
    check_env(env)
    if (log := settings.pop("log", None)) is not None and not spec.adapts:
        raise ValueError(
            f"starting from a log would take {name} away from its definition: use the agent "
            "ladder, or give this one the transitions with learn_batch"
        )
    wanted, points = settings.pop("actions", None), settings.pop("action_points", None)
    listed = choose_actions(action_space(env), wanted, points)
    n_actions = count_actions(env) if listed is None else len(listed["values"])
    if (horizon := settings.pop("horizon", None)) is None:
        horizon = default_horizon(env)
    defaults: dict[str, Any] = {"horizon": horizon, "seed": seed}
    if spec.pools_steps:
        task = task_of(env)
        defaults["stationary"] = task is None or task.stationary
    if spec.needs_reward_range and (bounds := _solving.reward_bounds(env)):
        defaults["reward_range"] = bounds
    given = settings.pop("features", None)
    adapts = may_adapt(spec, defaults | settings)
    learns = agent_class(name) is not Uniform
    features, extras = choose_features(
        env, given, n_actions, seed, spec.expands_rows, adapts, learns
    )
    if wanted is not None and "table" in extras:
        raise ValueError("a table's actions are its labels: leave actions out")
    if listed and wanted is not None and given is None and isinstance(features, Table):
        features = rows_for(features, listed["values"])
    # Asked for by its own name, fitted Q-iteration reports all its columns, as it always has.
    is_free = adapts and spec.takes_fixed_features and settings.get("linear") is None
    if chose_method := is_free and own_features.suit_fitted_q(features, env):
        settings["linear"] = False
    agent = build(name, features, defaults, settings)
    if listed and agent.features.n_actions in (None, n_actions):
        extras = extras | {"actions": listed}
    elif wanted is not None or points is not None:
        raise ValueError(
            f"{'action_points' if wanted is None else 'the list'} makes {n_actions} actions, and "
            f"the features have {agent.features.n_actions}: make them agree"
        )
    agent._extras = extras | {"spaces": describe_spaces(env)}
    agent._chose_features, agent._chose_method = given is None, chose_method
    if given is None and isinstance(env.observation_space, (gym.spaces.Dict, gym.spaces.Tuple)):
        names = names_for(features)  # the features follow the space's keys
        names.read(_sample(env), "obs")
        agent._names = names.layouts or None
    if log is not None:
        _start_from_log(agent, env, log, seed)
    return agent
