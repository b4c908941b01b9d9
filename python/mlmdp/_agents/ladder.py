"""LadderUCB, the default agent."""

from __future__ import annotations

import math
from typing import Any

from mlmdp._agents import memory
from mlmdp._agents.base import Agent, keeps_keywords
from mlmdp._agents.constants import paper_thresholds
from mlmdp._agents.record import Record
from mlmdp._support import checks
from mlmdp.features._kinds import Features, OneHot, Table, _base, _resolve
from mlmdp_fast.ladder import Ladder

_AFFORDABLE_SAMPLES = 50_000


class LadderUCB(Agent):
    """An optimistic agent with bounded memory, which sets its own width.

    It takes rewards in their own units, and features of any scale. This is our own rule, and it
    has no proof.

    Parameters
    ----------
    features : int or Features
    horizon : int
    alpha : float, optional
        A fixed width, in units of reward. By default it follows the regression's residuals.
    ridge : float, optional
        Relative to the typical squared length of the features. By default 1 / horizon, and at
        most 0.01 for one-hot features.
    levels : int, optional
        Each level more halves the noise that is left, and stores four times the samples. By
        default 10 where samples take no memory (bandits, `OneHot`, `Table`), else as many as
        keep the store to some tens of thousands.
    stationary : bool
        Pool the data of all steps. Right for any task that does not change with the step.
    replan_growth : float, optional
        Plan only when the store, or the run, has grown by this fraction. By default 0.01 where
        samples take no memory, else 0.15.
    seed : int, optional
    ties : {"random", "first"}

    Examples
    --------
    >>> agent = LadderUCB(2, seed=0)
    >>> agent.learn_batch([[[300, 0]], [[0, 300]]] * 10, action=0, reward=[-70, -20] * 10)
    >>> agent.act([[300, 0], [0, 300]])
    1
    """

    _record = Record(
        "ladder",
        "LadderUCB",
        episodic=True,
        pools_steps=True,
        tuned_by_alpha=False,
        short_run={"levels": 2, "stationary": True},
    )

    @keeps_keywords
    def __init__(
        self,
        features: int | Features,
        horizon: int = 1,
        *,
        alpha: float | None = None,
        ridge: float | None = None,
        levels: int | None = None,
        stationary: bool = False,
        replan_growth: float | None = None,
        seed: int | None = None,
        ties: str = "random",
    ) -> None:
        features, horizon = _resolve(features), checks.whole("horizon", horizon)
        one_hot = isinstance(_base(features), OneHot)
        keeps_samples = horizon > 1 and not one_hot and not isinstance(_base(features), Table)
        if levels is None:
            # A full level l holds about d * 4^l samples.
            affordable = int(math.log(_AFFORDABLE_SAMPLES / features.d, 4))
            levels = max(3, affordable) if keeps_samples else 10
        if replan_growth is None:
            replan_growth = 0.15 if keeps_samples else 0.01
        if ridge is None:
            ridge = max(min(1 / horizon, 0.01 if one_hot else 1), 1e-12)
        settings: dict[str, Any] = {
            "horizon": horizon,
            "alpha": None if alpha is None else checks.real("alpha", alpha),
            "ridge": checks.ridge(ridge),
            "levels": (levels := checks.whole("levels", levels, 1, checks.MOST_LEVELS)),
            "stationary": checks.flag("stationary", stationary),
            "replan_growth": checks.real("replan_growth", replan_growth),
            "seed": seed,
            "ties": ties,
        }
        # With one-hot features the level that judges an action holds just the samples that the
        # finest level holds of it, so the finest alone gives the same agent.
        skipped = levels - 1 if one_hot else 0
        self._start(
            features,
            Ladder(settings["alpha"], settings["ridge"], levels, skipped),
            settings,
            levels=levels,
            thresholds=paper_thresholds(levels)[skipped:],
            unit_norm=False,
        )

    def _most_samples(self) -> list[float]:
        # The ridge follows the first 256 samples, and then keeps the longest within 2e8 of it.
        longest = 1.001 if isinstance(_base(self.features), OneHot) else 2e8
        return [
            256 + memory.most_samples(self.features.d, threshold, longest / self.ridge)
            for threshold in self._thresholds
        ]
