"""Learning a policy from logged episodes, and estimating what a policy would earn.

For a table with a row for each step, use `mlmdp.tables.evaluate` with `episode=`. To go on learning
in the environment, use `mlmdp.make_agent` with `log=`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from mlmdp._agents.offline_policy import Policy
from mlmdp._episodes import fitting
from mlmdp._episodes.reading import read_episodes
from mlmdp._support import checks
from mlmdp._support.explanation import Decision
from mlmdp._support.notes import raise_warnings

if TYPE_CHECKING:
    from mlmdp.tables import Evaluation

__all__ = ["Decision", "Policy", "evaluate", "fit"]


def _encode_columns(*arguments: Any) -> Any:
    from mlmdp.tables._encoding.episode_dataset import encode_columns  # which needs pandas

    return encode_columns(*arguments)


def fit(episodes: Any, seed: int | None = 0, *, threads: int | None = None) -> Policy:
    """Learn a policy that follows the log, and departs from it where the evidence is clear.

    It needs no tuning, and has no guarantee. docs/methods/offline.md has the method.

    Parameters
    ----------
    episodes : Minari dataset, its id, or a sequence of mappings
        Each mapping has `observations`, `actions`, `rewards`, `terminations` and `truncations`,
        with one more observation than actions. It may have `masks`, with a row for each step, and
        `propensities`, which only `evaluate` uses. Observations are whole numbers, arrays, or
        named parts such as a dictionary of arrays or a data frame.
    seed : int
        Draws the features, and divides the episodes among the critics.
    threads : int, optional
        As for `mlmdp.FittedQIteration`. The number changes no result.

    Examples
    --------
    >>> import numpy as np
    >>> random = np.random.default_rng(0)
    >>> def episode():  # action 1 costs 1 now, and pays 3 at the next step
    ...     actions = random.integers(2, size=4)
    ...     states = np.r_[0, actions]
    ...     return {
    ...         "observations": states, "actions": actions, "rewards": 3 * states[:-1] - actions,
    ...         "terminations": [0, 0, 0, 1], "truncations": [0, 0, 0, 0],
    ...     }
    >>> policy = fit([episode() for _ in range(200)])
    >>> [policy.act(1, step) for step in range(4)]
    [1, 1, 1, 0]
    """
    threads = checks.threads(threads)
    log = read_episodes(episodes, None, _encode_columns)
    policy = fitting.fit(log, seed, threads)
    raise_warnings(log.notes)
    return policy


def evaluate(episodes: Any, policy: Any = None, seed: int | None = 0) -> Evaluation:
    """Estimate a policy's mean return from a log, and compare it with the log's own.

    Where the log cannot tell, the value is NaN, the interval spans every return that the rewards
    allow, and the verdict names the cause. Reasons to distrust the result are raised as warnings.

    Parameters
    ----------
    episodes
        As for `fit`.
    policy : optional
        An object with `act(obs, step)`, or such a function, which returns an action as the log has
        it. It gets the mask too if it has a parameter `mask`. An agent is valued as `frozen`. By
        default it is the policy that `fit` learns with this seed.
    seed : int
        As for `fit`. It also draws the features of the estimate.

    Returns
    -------
    mlmdp.tables.Evaluation
        Its `value` is the mean return of an episode, and its `agent` is the policy.
    """
    from mlmdp.tables._offpolicy.episode_report import evaluate_episodes

    report = evaluate_episodes(read_episodes(episodes, None, _encode_columns), policy, seed)
    raise_warnings(report.notes)
    return report
