"""`run`: letting an agent play and learn on an environment."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from mlmdp._agents.offline_policy import Policy
from mlmdp._runs.coarse_grid import coarse_grid
from mlmdp._runs.evaluation import Evaluator
from mlmdp._runs.exploration_estimate import too_short
from mlmdp._runs.make import check_env
from mlmdp._runs.own_agent import OwnAgent, is_compiled
from mlmdp._runs.policy_player import PolicyPlayer
from mlmdp._runs.result import Progress, Result
from mlmdp._runs.rollouts import check_fit
from mlmdp._runs.training import Training
from mlmdp._support import checks
from mlmdp._support.files import FilePath
from mlmdp.envs._vector import is_vector


def player_for(agent: Any, env: Any, horizon: int | None = None) -> Any:
    """The agent with all that a run asks of one, after checking that it fits the environment."""
    if not is_vector(env):
        check_env(env)
    if isinstance(agent, Policy):
        agent = PolicyPlayer(agent, env)
    elif not is_compiled(agent):
        agent = OwnAgent(agent, env, horizon)
    if not is_vector(env):
        check_fit(agent, env)
    return agent


def run(
    agent: Any,
    env: Any,
    episodes: int | None = None,
    seed: int | None = None,
    *,
    masks: bool = False,
    progress: bool = False,
    checkpoint: FilePath | None = None,
    steps: int | None = None,
    evaluate_every: int | None = None,
    evaluate_episodes: int | None = None,
    evaluate_env: gym.Env | None = None,
    stop_at: float | None = None,
    callback: Callable[[Progress], Any] | None = None,
    log_dir: FilePath | None = None,
) -> Result:
    """Let an agent play and learn for some episodes.

    Parameters
    ----------
    agent : Agent or offline.Policy
        Or an agent of your own: any object with an agent's `act` and `learn`. A policy plays until
        the environment's time limit.
    env : gymnasium.Env or gymnasium.vector.VectorEnv
        The members of a vector environment share the episodes.
    episodes : int, optional
        By default 1,000, or no limit if `steps` is given. For a table it is its rows, and for the
        trap its rounds.
    seed : int, optional
        Seeds the first reset. Without it the environment goes on from where it is, so that
        two short runs equal one long run.
    masks : bool
        Allow only the actions in `info["action_mask"]`, or else in `env.action_masks()`.
    progress : bool
        Show a progress bar if standard error is a terminal.
    checkpoint : str or path, optional
        Save there every few seconds and on Ctrl-C or SIGTERM. If the file exists, the agent
        takes the state in it and the run resumes. An agent of your own is saved by pickle, which
        can run code, so resume it only from a file that you trust.
    steps : int, optional
        A budget of steps. The episode that reaches it is played to its end.
    evaluate_every : int, optional
        After every so many episodes, and at the end, play a frozen copy of the agent on a copy of
        the environment. Training goes on as if that had not happened. The result has the
        `evaluations`, and the `best` of those agents.
    evaluate_episodes : int, optional
        The episodes of each evaluation; by default 10.
    evaluate_env : gymnasium.Env, optional
        Evaluate on this, and not on a copy. A vector environment needs one.
    stop_at : float, optional
        End the run at the first evaluation whose mean return is at least this. This and the other
        options of evaluation make `evaluate_every` 20 by default.
    callback : callable, optional
        Called with a `Progress` after each episode. If it returns True, the run stops, and can be
        resumed from its checkpoint.
    log_dir : str or path, optional
        A folder for TensorBoard's logs of this one run. It needs the extra `tensorboard`.

    Examples
    --------
    >>> import mlmdp
    >>> env = mlmdp.envs.riverswim()
    >>> result = run(mlmdp.make_agent("ladder", env, seed=0), env, episodes=5000, seed=0)
    >>> result.final_return > 0.9 * result.optimal_return
    True
    """
    evaluation = evaluate_every, evaluate_episodes, evaluate_env, stop_at
    evaluates = any(given is not None for given in evaluation)
    if isinstance(agent, Policy) and (evaluates or checkpoint is not None):
        what = "best evaluation" if evaluates else "checkpoint"
        raise ValueError(f"a policy learns nothing, so it has no {what}: leave that out")
    agent = player_for(agent, env)
    seed, masks = checks.seed(seed), checks.flag("masks", masks)
    steps = None if steps is None else checks.whole("steps", steps, 1, 2**53)
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function of one argument, not {callback!r:.60}")
    evaluator = None
    if evaluates:
        evaluator = Evaluator(
            agent, env, evaluate_env, evaluate_every, evaluate_episodes, stop_at, seed, masks
        )
    training = Training(agent, env, episodes, seed, masks, steps, checkpoint, evaluator, log_dir)
    if message := too_short(agent, env, training.episodes, steps, masks):
        warnings.warn(message, stacklevel=2)
    result = training.play(progress, callback)
    if message := coarse_grid(agent, training.recent_actions, result):
        warnings.warn(message, stacklevel=2)
    return result
