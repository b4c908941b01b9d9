"""Whether a run has learned, and what to try if it has not."""

from __future__ import annotations

import time
from typing import Any

from mlmdp._agents.base import Agent, Uniform
from mlmdp._agents.constants import paper_levels
from mlmdp._runs.exploration_estimate import could_pool
from mlmdp._runs.result import Result
from mlmdp._runs.run import run
from mlmdp.envs._copying import silenced
from mlmdp.features import Function, OneHot

_COARSE_TOLERANCE = 0.3


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def measure_uniform(
    agent: Agent, env: Any, seed: int, masks: bool, seconds: float
) -> tuple[float, int]:
    """Measure the mean return of uniform play, for a task whose model is unknown.

    It takes as many `seconds` as the run that it is a baseline for, but from 0.1 to 0.5.
    It turns the environment's rendering off for good.
    """
    features = agent.features
    if features.n_actions:  # uniform play needs nothing else of them
        features = Function(lambda _: 0, OneHot(1, features.n_actions))
    uniform, env = Uniform(features, agent.horizon, seed=seed), silenced(env)
    uniform._extras = agent._extras
    until, returns = time.perf_counter() + min(max(seconds, 0.1), 0.5), list[float]()
    while len(returns) < 200 and (not returns or time.perf_counter() < until):
        returns.append(run(uniform, env, 5, masks=masks).mean_return)
    return sum(returns) / len(returns), 5 * len(returns)


def advice(agent: Agent, env: Any, result: Result, uniform: float) -> str | None:
    share, optimal = result._final_share_stored, result.optimal_return
    if agent._spec.explores_first and share > 0.1:
        knobs = []
        if could_pool(agent, env):
            knobs.append("--set stationary=true")
        if agent._spec.tuned_by_alpha and agent.alpha > 1:
            knobs.append(f"--set alpha=1 (it is {number(agent.alpha)})")
        if agent.levels > paper_levels(agent.features.d, _COARSE_TOLERANCE):
            knobs.append(f"--set eps_tol={_COARSE_TOLERANCE}")
        sooner = f"try {' or '.join(knobs)} to stop exploring sooner, " if knobs else ""
        return (
            f"This run has not left exploration: {share:.0%} of the steps in its last fifth still "
            f"explored. The published constants are made for the proof. Run longer, {sooner}or "
            "use --agent ladder, which tunes itself."
        )
    if optimal is None or not agent._spec.tuned_by_alpha:
        return None
    if result.final_return - uniform < 0.2 * (optimal - uniform):
        return (
            "This run still plays about as well as uniform, so it may not have left exploration. "
            f"Run longer, --set an alpha other than {number(agent.alpha)}, or use "
            "--agent ladder, which tunes itself."
        )
    return None
