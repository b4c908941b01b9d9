"""The episodes and memory that Sup-LSVI-UCB needs to fill its phases, and a warning if it cannot.

docs/methods/published-algorithms.md derives the estimate.
"""

from __future__ import annotations

import contextlib
import copy
import math
import time
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlmdp._agents import memory_bounds
from mlmdp._agents.base import Agent
from mlmdp._runs.own_agent import is_compiled
from mlmdp._runs.rollouts import feature_table
from mlmdp._runs.uniform_play import uniform_play
from mlmdp._support import global_random
from mlmdp._support.notes import in_units
from mlmdp.envs._copying import discarding
from mlmdp.envs._identity import quiet_copier
from mlmdp.envs._task import Task, task_of
from mlmdp.envs._vector import is_vector, outermost_vector
from mlmdp.envs._wrappers import layers
from mlmdp.features import Features

_PROBE_STEPS, _PROBE_SECONDS = 2000, 1.0
_GROWTH = 1.25  # arrays grow by half, so that on average a fifth of one is spare


class Needs(NamedTuple):
    episodes: float
    steps: float
    memory: float


class _Spread(NamedTuple):
    """The features that one step can meet. Each of `blocks` has these second moments."""

    eigenvalues: NDArray[np.float64]
    blocks: int
    n_actions: int


def _spread(features: Features, observations: Iterable[Any], masks: Any = None) -> _Spread:
    """Each distinct feature vector counts once, since a rare one must be learned as well."""
    rows, blocks, n_actions = dict[bytes, Any](), set[int](), 1
    for i, (x, block) in enumerate(features._rows(observations)):
        allowed = slice(None) if masks is None else np.asarray(masks[i], bool)
        rows |= {row.tobytes(): row for row in (x if len(x) == 1 else x[allowed])}
        blocks.update(block[allowed].tolist())
        n_actions = max(n_actions, len(block))
    stacked = np.array(list(rows.values()))
    return _Spread(
        np.linalg.svd(stacked, compute_uv=False) ** 2 / len(rows), len(blocks), n_actions
    )


def _sample_observations(agent: Agent, env: Any, masks: bool) -> tuple[list[Any], Any, float]:
    """Some observations, their masks, and the mean length of an episode.

    Only Gymnasium's and our own code is played. A copy of any other environment may share
    something with the original, such as a generator or a device.
    """
    packages = {type(layer).__module__.partition(".")[0] for layer in layers(env)}
    if (vector := is_vector(env)) or not packages <= {"gymnasium", "mlmdp"}:
        own = outermost_vector(env).single_observation_space if vector else env.observation_space
        (space := copy.deepcopy(own)).seed(0)
        return [space.sample() for _ in range(_PROBE_STEPS)], None, agent.horizon
    seen, allowed, episodes = list[Any](), list[Any](), 0
    until = time.monotonic() + _PROBE_SECONDS
    with discarding(quiet_copier(env)()) as clone:
        for episode in uniform_play(clone, agent.features, agent.horizon, 0, masks, agent.actions):
            seen += episode["observations"][:-1]
            allowed += episode["masks"][:-1] if masks else ()
            episodes += 1
            if len(seen) >= _PROBE_STEPS or time.monotonic() > until:
                break
    return seen, allowed if masks else None, len(seen) / episodes


def _survey(agent: Agent, env: Any, masks: bool) -> tuple[list[_Spread], float, int]:
    """A spread for each group of steps, uniform play's mean length, and the states, or else 0."""
    from mlmdp.envs._model import model_of  # SciPy, which other runs need not load

    horizon, pooled = agent.horizon, len(agent.counts) == 1
    if not (masks or is_vector(env) or agent._was_given_actions) and (model := model_of(env)):
        features = feature_table(agent, env) or agent.features
        visits = np.array(list(model.uniform_visits(horizon)))
        reached = (visits.sum(axis=0, keepdims=True) if pooled else visits) > 0
        sets, which = np.unique(reached[reached.any(axis=1)], axis=0, return_inverse=True)
        spreads = [_spread(features, np.flatnonzero(one) + model.first_state) for one in sets]
        return (
            [spreads[i] for i in which.ravel()],
            float(visits.sum()),
            int(reached.any(axis=0).sum()),
        )
    # Whatever is wrong with the task or the features, the run itself will say so.
    with contextlib.suppress(Exception), global_random.seeded():
        seen, allowed, length = _sample_observations(agent, env, masks)
        return [_spread(agent.features, seen, allowed)] * len(agent.counts), length, 0
    p, n_actions = agent._encoder.p, agent.features.n_actions or 1
    spread = _Spread(np.full(p, 1 / p), agent._encoder.blocks, n_actions)
    return [spread] * len(agent.counts), horizon, 0


def _samples(agent: Agent, spread: _Spread) -> NDArray[np.float64]:
    """For each phase, the samples after which the mean squared norm is at its threshold."""
    thresholds, variances = np.array(agent._thresholds), spread.eigenvalues[:, None]
    low, high = np.zeros_like(thresholds), len(variances) / thresholds
    for _ in range(50):
        middle = (low + high) / 2
        is_over = (variances / (agent.ridge + middle * variances)).sum(axis=0) > thresholds
        low, high = np.where(is_over, middle, low), np.where(is_over, high, middle)
    # After a phase that can eliminate, as little as one feature vector may be left to explore.
    slack_before = agent.alpha * 2.0 ** (1 - np.arange(agent.levels))
    is_whole = (slack_before >= agent.horizon) | (np.arange(agent.levels) == 0)
    least = np.minimum(low, (1 / thresholds - agent.ridge).clip(0))
    return np.where(is_whole, spread.blocks * low, least)


def exploration_needs(agent: Agent, env: Any, masks: bool = False) -> Needs:
    spreads, length, n_states = _survey(agent, env, masks)
    by_spread = {id(spread): spread for spread in spreads}
    counted = {key: _samples(agent, spread) for key, spread in by_spread.items()}
    samples = np.array([counted[id(spread)] for spread in spreads])
    # An episode gives each step's regressions one sample, or pooled ones a sample for each step.
    episodes = samples.sum(axis=1).max() / (length if len(agent.counts) == 1 else 1)
    engine: Any = agent._engine
    memory = memory_bounds.bound(
        engine,
        agent._encoder,
        spreads[0].n_actions,
        False,
        samples.mean(axis=0).tolist(),
        _GROWTH,
        n_states,
    )
    return Needs(float(episodes), float(samples.sum()), memory)


def _rounded(count: float) -> str:
    """To two significant digits."""
    return f"{float(f'{count:.2g}'):,.0f}"


def could_pool(agent: Agent, env: Any) -> bool:
    """Whether the agent learns each step apart, on a task not known to change with the step."""
    return len(agent.counts) > 1 and (task_of(env) or Task).stationary


def too_short(
    agent: Any, env: Any, episodes: int | None, steps: int | None, masks: bool
) -> str | None:
    """What to tell the user if a new Sup-LSVI-UCB cannot leave exploration within this budget."""
    if not (is_compiled(agent) and agent._spec.explores_first and agent._spec.episodic):
        return None
    most = agent.features.d * sum(1 / threshold for threshold in agent._thresholds)
    is_ample = (episodes or math.inf) >= most and (steps or math.inf) >= most * len(agent.counts)
    if agent.stored or agent._engine.frozen or is_ample:
        return None
    needs = exploration_needs(agent, env, masks)
    if episodes is not None and episodes < needs.episodes:
        budget, needed = f"{episodes:,} episodes", f"{_rounded(needs.episodes)} episodes"
    elif steps is not None and steps < needs.steps:
        budget = f"{steps:,} steps"
        needed = f"{_rounded(needs.steps)} steps, in {_rounded(needs.episodes)} episodes,"
    else:
        return None
    pooling = could_pool(agent, env)
    return (
        f"Sup-LSVI-UCB cannot leave exploration in {budget}: filling its {agent.levels} phases "
        f"takes an estimated {needed} or more, and roughly {in_units(needs.memory)} of memory. Run "
        "longer, or use the agent ladder. It needs fewer with a larger eps_tol or fewer features, "
        f"and, without its regret bound, with a smaller alpha{' or stationary=True' * pooling}"
    )
