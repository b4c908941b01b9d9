"""`diagnose`: gathers the model, the episodes and the features, and makes the report."""

from __future__ import annotations

import contextlib
import os
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd

from mlmdp._agents.base import Agent
from mlmdp._diagnosis import findings
from mlmdp._diagnosis.assumption_bounds import Bounds, eps_mis_bounds
from mlmdp._diagnosis.bellman_error import HeldOut, hold_out, is_one_hot
from mlmdp._diagnosis.exact_lsvi import Returns, exact_returns
from mlmdp._diagnosis.least_squares import StateFeatures
from mlmdp._diagnosis.places import COLUMNS, largest_places
from mlmdp._diagnosis.report import Diagnosis
from mlmdp._diagnosis.sources import features_for_env, features_for_log, played, within_limit
from mlmdp._episodes.log import Array, EpisodeLog
from mlmdp._episodes.reading import action_labels, read_episodes
from mlmdp._runs.make import check_env, default_horizon
from mlmdp._support import checks
from mlmdp._support.notes import raise_warnings
from mlmdp.envs._lookup import make
from mlmdp.envs._model import model_of
from mlmdp.envs._registry import is_file
from mlmdp.envs._solving import reward_bounds
from mlmdp.envs._task import task_of
from mlmdp.envs._vector import is_vector
from mlmdp.envs._wrappers import action_space, time_limit
from mlmdp.features import Features
from mlmdp.tables._encoding.episode_dataset import encode_columns

FromModel = tuple[tuple[Bounds, Bounds], Returns]


def _from_model(env: gym.Env, features: Features, horizon: int) -> FromModel | None:
    if (model := model_of(env)) is None:
        return None
    table = StateFeatures.of(
        features, (np.flatnonzero(model.acted_in) + model.first_state).tolist()
    )
    low, high = reward_bounds(env) or (0.0, 1.0)
    # The bandit agents take rewards as they are, and need no constant among their features.
    arguments = model, table, horizon, low * (horizon > 1), high - low
    return eps_mis_bounds(*arguments), exact_returns(*arguments)


def _calibration(found: HeldOut) -> Array:
    """For each tenth of the rows, by prediction: its mean, the mean error, and a half width."""
    tenths = np.array_split(np.argsort(found.predictions, kind="stable"), min(10, len(found.rows)))
    spread = found.errors * found.inflation
    return np.transpose([
        (
            found.predictions[rows].mean() * found.directions.any(), found.errors[rows].mean(),
            1.96 * spread[rows].std() / np.sqrt(len(rows)),
        )
        for rows in tenths
    ])  # fmt: skip


def _implied_eps_mis(low: float, found: HeldOut, log: EpisodeLog, env: gym.Env | None) -> float:
    """Under Assumption 1 no Bellman error exceeds eps_mis (span + max |lowest reward + V|)."""
    seen = min(log.rewards.min(), 0), max(log.rewards.max(), 0)
    least, most = (env and reward_bounds(env)) or seen
    reach = max(abs(least + value) for value in (0, *found.values)) * (log.longest > 1)
    return float(low / (most - least + reach)) if low else 0.0


def diagnose_log(
    log: EpisodeLog,
    features: Features,
    title: str,
    seed: int | None,
    stationary: bool | None,
    env: gym.Env | None = None,
    from_model: FromModel | None = None,
    is_played: bool = False,
) -> Diagnosis:
    log, task = within_limit(log, seed), None if env is None else task_of(env)
    if stationary is None and task:
        stationary = task.stationary
    pooled = not log.step_matters if stationary is None else stationary
    found = hold_out(log, features, pooled, stationary is not None or not pooled, seed)
    misfit, low, high = (float(figure[0]) for figure in found.misfit())
    places = largest_places(log, found) if low else pd.DataFrame(columns=COLUMNS)

    parts, returns = from_model or (None, None)
    eps_mis = parts and (max(parts[0][0], parts[1][0]), max(parts[0][1], parts[1][1]))
    is_exact = eps_mis == (0, 0)
    notes = [note for note in log.notes[1:] if not is_played]
    uninformative = None if is_one_hot(features) else findings.uninformative_note(found, log)
    of_rewards = log.longest > 1 and found.values == (0, 0)
    notes.append(uninformative or findings.misfit_note(found, of_rewards, places))
    if log.longest > 1 and not task:
        notes[-1] += (
            " All steps were fitted with the same weights."
            if pooled
            else " Each step was fitted with weights of its own."
        )
    # Over several steps, a model's bounds are already those of the shifted rewards.
    if log.rewards.min() < 0 and not (found.fits_constant or (eps_mis and log.longest > 1)):
        notes.append(findings.SHIFTED_REWARDS)
    elif eps_mis or not uninformative:
        if eps_mis or low:
            at_least = eps_mis[0] if eps_mis else _implied_eps_mis(low, found, log, env)
            notes.append(findings.tolerance_note(at_least, is_exact, features.d))
        notes.append(findings.agent_note(returns, is_exact, low > 0))
    notes.append(findings.limits_note(returns is not None, is_played))
    loss = None
    if returns is not None:
        loss = returns.optimal - returns.greedy
        loss *= loss > 1e-9 * max(map(abs, returns))
    return Diagnosis(
        eps_mis, loss and abs(loss), misfit, (low, high), places, notes,
        int(found.episodes.max()) + 1, len(found.rows), f"{features!r} on {title}", parts, returns,
        _calibration(found),
    )  # fmt: skip


def diagnose_env(
    env: gym.Env,
    given: Any,
    episodes: Any,
    seed: int | None,
    horizon: int | None,
    stationary: bool | None,
    masks: bool,
    title: str | None = None,
) -> Diagnosis:
    check_env(env)
    horizon = default_horizon(env) if horizon is None else checks.whole("horizon", horizon)
    horizon = min(horizon, time_limit(env) or horizon)
    features = features_for_env(env, given, seed)
    if is_played := episodes is None or isinstance(episodes, (int, float, np.number)):
        log = played(env, features, horizon, episodes, seed, masks)
    else:
        log = read_episodes(episodes, action_labels(action_space(env)))
    # The model knows nothing of masks, so its best play may not be allowed.
    from_model = None if masks else _from_model(env, features, horizon)
    title = title or getattr(env.unwrapped.spec, "id", type(env.unwrapped).__name__)
    return diagnose_log(log, features, title, seed, stationary, env, from_model, is_played)


def diagnose(
    env: Any,
    features: Any = None,
    episodes: Any = None,
    seed: int | None = 0,
    *,
    horizon: int | None = None,
    stationary: bool | None = None,
    masks: bool = False,
) -> Diagnosis:
    """Measure how far a task is from linear in some features.

    Parameters
    ----------
    env : gymnasium.Env, str or logged episodes
        An environment, or its name for `mlmdp.envs.make`. A copy of it is played at random, or the
        environment itself if it cannot be copied. Logged episodes are as for `mlmdp.offline.fit`.
    features : Features or callable, optional
        As for `make_agent`. By default those that Sup-LSVI-UCB would get. For a log they are
        one-hot if its observations are states, and otherwise a constant and the observation's
        numbers, with separate weights for each action.
    episodes : int or logged episodes, optional
        The episodes to play: by default enough for 40,000 steps, but from 20 to 10,000. Or a log of
        the environment, to use in the place of random play.
    seed : int, optional
        For the play, the default features, the folds and the richer model.
    horizon : int, optional
        The length of an episode; by default the environment's time limit.
    stationary : bool, optional
        Whether all steps share their weights when the misfit is measured. A `FiniteMDP` knows.
        Otherwise they do by default, unless many episodes meet a short time limit.
    masks : bool
        Obey the environment's masks, as for `run`. Its model is then not used.

    Examples
    --------
    >>> import mlmdp
    >>> report = diagnose(mlmdp.envs.linear(horizon=2, eps_mis=0.2), episodes=2000)
    >>> round(report.eps_mis[1], 2), report.misfit_interval[0] > 0
    (0.2, True)
    """
    seed, masks = checks.seed(seed), checks.flag("masks", masks)
    stationary = None if stationary is None else checks.flag("stationary", stationary)
    if isinstance(env, pd.DataFrame) or (isinstance(env, (str, os.PathLike)) and is_file(env)):
        raise TypeError(
            "diagnose takes episodes, and not a table: give a list with a mapping for each, or use "
            "the command mlmdp diagnose FILE --episode COL --action COL --reward COL"
        )
    if isinstance(features, Agent):
        raise TypeError("features is an agent: give agent.features")
    if isinstance(env, (str, gym.Env)) or is_vector(env):
        title = env if isinstance(env, str) else None
        with (
            contextlib.closing(make(env, horizon)) if title else contextlib.nullcontext(env) as own
        ):
            report = diagnose_env(own, features, episodes, seed, horizon, stationary, masks, title)
    elif episodes is not None or horizon is not None or masks:
        raise ValueError("episodes, horizon and masks are for an environment: a log has its own")
    else:
        log = read_episodes(env, None, encode_columns)
        report = diagnose_log(log, features_for_log(log, features), "a log", seed, stationary)
    raise_warnings(report.notes)
    return report
