"""Sup-LSVI-UCB, the paper's algorithm. It works on rewards mapped to [0, 1]."""

from __future__ import annotations

import math

from mlmdp._agents.base import Agent, keeps_keywords
from mlmdp._agents.constants import paper_levels, paper_thresholds, tolerance
from mlmdp._agents.spec import AgentSpec
from mlmdp._support import checks
from mlmdp.features._kinds import Features, _resolve
from mlmdp_fast.lsvi.rules.phased_elimination import PhasedElimination


class SupLSVIUCB(Agent):
    """Sup-LSVI-UCB, Algorithms 3 and 4 of Vial, Parulekar, Shakkottai and Srikant.

    Its memory and time per episode stay bounded, and it need not be told how far the task is from
    linear in the features.

    Parameters
    ----------
    features : int or Features
        Feature vectors must have Euclidean length at most 1.
    horizon : int
        The most steps of an episode.
    eps_tol : float, optional
        The error tolerance; 0.05 unless `episodes` or `eps_mis` sets it.
    delta : float
        The probability of failure.
    episodes : int, optional
        A budget K, for eps_tol = d / sqrt(K).
    eps_mis : float, optional
        A known misspecification, for eps_tol = eps_mis.
    alpha : float, optional
        The confidence width. By default the paper's, 42 d H L sqrt(log(3 d H L / delta)). Another
        gives up the regret bound, and keeps memory and time bounded.
    ridge : float
        The penalty of the regressions. Any but the paper's 16 gives up the regret bound too.
    stationary : bool
        Let all steps share their samples, which needs about H times fewer of them. It gives up
        the regret bound, and is wrong if the task changes with the step. Memory stays bounded.
    replan_growth : float
        Plan only when the store, or the run, has grown by this fraction. It gives up the regret
        bound, whose proof plans before every episode. Memory stays bounded.
    reward_range : (float, float)
        The lowest and highest reward of one step. Include 0 if episodes can end early.
    seed : int, optional
        Seeds the agent's random draws.
    ties : {"first", "random"}
        How to choose among actions with equal scores.

    Examples
    --------
    >>> agent = SupLSVIUCB(8, horizon=5, eps_tol=0.05)
    >>> agent.levels, round(agent.alpha)
    (6, 31191)
    """

    _spec = AgentSpec(
        "sup-lsvi-ucb",
        "SupLSVIUCB",
        episodic=True,
        needs_reward_range=True,
        explores_first=True,
        short_run={"alpha": 0.2, "eps_tol": 0.5, "ridge": 4.0},
    )

    @keeps_keywords
    def __init__(
        self,
        features: int | Features,
        horizon: int = 1,
        eps_tol: float | None = None,
        delta: float = 0.05,
        *,
        episodes: int | None = None,
        eps_mis: float | None = None,
        alpha: float | None = None,
        ridge: float = 16.0,
        stationary: bool = False,
        replan_growth: float = 0.0,
        reward_range: tuple[float, float] = (0.0, 1.0),
        seed: int | None = None,
        ties: str = "first",
    ) -> None:
        features, horizon = _resolve(features), checks.whole("horizon", horizon)
        d, delta = features.d, checks.fraction("delta", delta)
        eps_tol = tolerance(d, eps_tol, episodes, eps_mis)
        levels = paper_levels(d, eps_tol)
        if alpha is None:
            size = d * horizon * levels
            alpha = 42 * size * math.sqrt(math.log(3 * size) - math.log(delta))
        settings = {
            "horizon": horizon,
            "eps_tol": eps_tol,
            "alpha": (alpha := checks.real("alpha", alpha)),
            "ridge": checks.ridge(ridge),
            "reward_range": checks.reward_range(reward_range),
            "seed": seed,
            "ties": ties,
        }
        departures = {
            "stationary": checks.flag("stationary", stationary),
            "replan_growth": checks.real("replan_growth", replan_growth),
        }
        # Left out at their defaults, so that checkpoints of earlier releases find their settings.
        settings |= {name: value for name, value in departures.items() if value}
        self._start(
            features,
            PhasedElimination(alpha, projects=True),
            settings,
            levels=levels,
            thresholds=paper_thresholds(levels),
            grid=2.0 ** (-4 * levels) / d,
            incremental=not stationary,  # a certificate speaks of one step's weights
        )
