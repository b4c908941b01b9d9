"""LadderUCB, the default agent. docs/methods/ladder.md describes its method."""

from __future__ import annotations

import math
import warnings
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from mlmdp._agents import memory_bounds
from mlmdp._agents.base import Agent, keeps_keywords
from mlmdp._agents.constants import paper_thresholds
from mlmdp._agents.spec import AgentSpec
from mlmdp._compat import format1_ladder
from mlmdp._support import archive, checks
from mlmdp._support import threads as thread_counts
from mlmdp.features._boxes import Adaptive, as_adaptive
from mlmdp.features._kinds import (
    Dense,
    Features,
    FourierExpansion,
    OneHot,
    PerAction,
    Table,
    _base,
    _resolve,
)
from mlmdp_fast.common.learner import HALF_LIVES_KEPT
from mlmdp_fast.common.outliers import OutlierFilter
from mlmdp_fast.fitted_q.greedy_policy import GreedyPolicy
from mlmdp_fast.fitted_q.learner import FittedQLearner
from mlmdp_fast.lsvi.engine import Engine
from mlmdp_fast.lsvi.rules.ladder_bandit import BanditLadder
from mlmdp_fast.lsvi.rules.ladder_episodes import EpisodeLadder

_AFFORDABLE_SAMPLES = 50_000


def checked_settings(
    horizon: int,
    alpha: Any,
    ridge: Any,
    levels: Any,
    stationary: Any,
    replan_growth: Any,
    half_life: Any,
    seed: Any,
    ties: Any,
) -> dict[str, Any]:
    settings = {
        "horizon": horizon,
        "alpha": None if alpha is None else checks.real("alpha", alpha),
        "ridge": checks.ridge(ridge),
        "levels": checks.whole("levels", levels, 1, checks.MOST_LEVELS),
        "stationary": checks.flag("stationary", stationary),
        "replan_growth": checks.real("replan_growth", replan_growth),
        "seed": checks.seed(seed),
        "ties": ties,
    }
    # Without a half-life the key is absent, as it is in the digests of older checkpoints.
    return settings | ({} if half_life is None else {"half_life": checks.half_life(half_life)})


class LadderUCB(Agent):
    """An optimistic agent with bounded memory, which sets its own confidence width.

    It takes rewards and features in their own units. It is this library's own method, and has no
    regret bound. Given the features that `make_agent` chooses for continuous observations, a
    horizon above 1 and `stationary=True`, this constructor builds a `FittedQIteration`.

    Parameters
    ----------
    features : int or Features
        A number d stands for `Dense(d)`.
    horizon : int
        The most steps of an episode; 1 for a bandit.
    alpha : float, optional
        A fixed width, in units of reward. By default it follows the regression's residuals.
    ridge : float, optional
        The penalty, relative to the variance of the features. By default 1 / horizon, and at most
        0.01 for one-hot features and 1/3 for the expanded rows of a labelled table or a log.
    levels : int, optional
        Each further level halves the remaining noise, and stores four times the samples. By
        default 10 where samples take no memory (bandits, `OneHot`, `Table`), else as many as
        keep the store to some tens of thousands.
    stationary : bool
        Pool the data of all steps, which is right for any task that does not change with the step.
    replan_growth : float, optional
        Plan only when the store, or the run, has grown by this fraction. By default 0.01 where
        samples take no memory, else 0.15.
    half_life : float, optional
        The number of episodes, or rounds of a bandit, in which a sample loses half of its weight.
        By default nothing is forgotten.
    seed : int, optional
        Seeds the agent's random draws.
    ties : {"random", "first"}
        How to choose among actions with equal scores.
    threads : int, optional
        The most threads of a `FittedQIteration`, if this constructor builds one. LadderUCB itself
        uses one thread.
    discount : float, optional
        The discount of a `FittedQIteration`, if this constructor builds one. LadderUCB itself plans
        for the undiscounted return, and refuses a discount below 1 unless it is a bandit.
    linear : bool, optional
        True always gives LadderUCB, which is linear in its features. False always gives a
        `FittedQIteration`, which builds further features on them. By default `make_agent` chooses
        by the task.

    Examples
    --------
    >>> agent = LadderUCB(2, seed=0)
    >>> agent.learn_batch([[[300, 0]], [[0, 300]]] * 10, action=0, reward=[-70, -20] * 10)
    >>> agent.act([[300, 0], [0, 300]])
    1
    """

    _spec = AgentSpec(
        "ladder",
        "LadderUCB",
        episodic=True,
        pools_steps=True,
        expands_rows=True,
        adapts=True,
        tuned_by_alpha=False,
        short_run={"levels": 2, "stationary": True, "half_life": 3},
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
        half_life: float | None = None,
        seed: int | None = None,
        ties: str = "random",
        threads: int | None = None,
        discount: float | None = None,
        linear: bool | None = None,
    ) -> None:
        features, horizon = _resolve(features), checks.whole("horizon", horizon)
        base = _base(features)
        one_hot = isinstance(base, OneHot)
        linear = None if linear is None else checks.flag("linear", linear)
        adapts = isinstance(base, Adaptive) and horizon > 1 and stationary
        if adapts if linear is None else not linear:
            from mlmdp._agents.fitted_q import FittedQIteration  # which derives from this class

            if type(self) is LadderUCB:  # a user's subclass keeps its methods
                self.__class__ = FittedQIteration
            FittedQIteration.__init__(
                cast(FittedQIteration, self), features, horizon, alpha=alpha, ridge=ridge,
                levels=levels, stationary=stationary, replan_growth=replan_growth,
                half_life=half_life, seed=seed, ties=ties, threads=threads, discount=discount,
                linear=linear,
            )  # fmt: skip
            return
        checks.threads(threads)
        checks.no_discount(discount, horizon)
        keeps_samples = horizon > 1 and not isinstance(base, (OneHot, Table))
        if levels is None:
            # A full level l holds about d * 4^l samples.
            affordable = int(math.log(_AFFORDABLE_SAMPLES / features.d, 4))
            levels = max(3, affordable) if keeps_samples else 10
        if replan_growth is None:
            replan_growth = 0.15 if keeps_samples else 0.01
        if ridge is None:
            most = 0.01 if one_hot else 1 / 3 if isinstance(base, FourierExpansion) else 1
            ridge = max(min(1 / horizon, most), 1e-12)
        settings = checked_settings(
            horizon, alpha, ridge, levels, stationary, replan_growth, half_life, seed, ties
        )
        if adapts:  # without it, the saved settings would build the other agent
            settings["linear"] = True
        levels = settings["levels"]
        encoder = features._encoder(unit_norm=False, constant=True)
        # With one-hot features the level that estimates an action holds the same samples of it
        # as the finest level, until they decay, so only the finest is kept.
        skipped = levels - 1 if one_hot else 0
        shared = settings["alpha"], levels, skipped, encoder.constant
        n_actions = base.d // base.n_states if isinstance(base, OneHot) else 0
        # Other kinds of features are bounded, or are looked up and not measured.
        is_measured = horizon > 1 and isinstance(base, (Dense, PerAction))
        self._start(
            features,
            BanditLadder(*shared) if horizon == 1 else EpisodeLadder(*shared, n_actions),
            settings,
            levels=levels,
            thresholds=paper_thresholds(levels)[skipped:],
            encoder=encoder,
            outliers=OutlierFilter(encoder.p - 1 if is_measured else 0),
        )

    def _own_columns(self) -> NDArray[np.bool_] | slice:
        """Which of the core's columns are the user's, and not among those that it adds."""
        if self._settings.get("linear") is False and isinstance(_base(self.features), PerAction):
            box: Any = as_adaptive(_base(self.features), all_linear=True)
            return np.tile(np.arange(box.p) >= box.p - box._width, box.n_actions)
        if not self._encoder.constant:
            return slice(None)
        return np.tile(np.arange(self._encoder.p) < self._encoder.p - 1, self._encoder.blocks)

    def weights(self, step: int = 0) -> NDArray[np.float64]:
        """The weights that `act` uses at this step, as (levels, d), without added features'."""
        if self._chose_method:
            warnings.warn(
                "this agent is fitted Q-iteration, so these weights are of your standardised "
                "features and give only a part of its estimates: use explain, or pass linear=True "
                "to make_agent for a LadderUCB, which is linear in your features",
                stacklevel=2,
            )
        return super().weights(step)[:, self._own_columns()]

    def gram(self, step: int = 0) -> NDArray[np.float64]:
        """The Gram matrices, ridge included, as (levels, d, d), without added features'."""
        own = self._own_columns()
        if isinstance(self._engine, GreedyPolicy):
            warnings.warn(
                "frozen fitted Q-iteration keeps no samples, so its Gram matrices hold only the "
                "ridge: call gram on the agent that was frozen",
                stacklevel=2,
            )
        return super().gram(step)[:, own][:, :, own]

    # A user's subclass of LadderUCB can hold a `FittedQLearner` without being a `FittedQIteration`,
    # so the next three methods handle that learner here.
    def _freeze(self) -> None:
        super()._freeze()
        if isinstance(engine := self._engine, FittedQLearner):
            self._weights(0)  # which refits to the real rewards
            self._import(engine.export_policy())

    def _import(self, arrays: archive.Arrays) -> None:
        if "greedy" in arrays and isinstance(self._engine, FittedQLearner):
            self._replace_engine(self._engine.new_policy())
        if "ridge.penalty" in arrays or not isinstance(self._engine, Engine):
            super()._import(arrays)
        else:
            super()._import(format1_ladder.migrate(arrays, self._engine, self._encoder))
            self._engine.ridge.solve_afresh()

    def _set_threads(self, threads: int | None) -> None:
        self._threads = threads
        if isinstance(self._engine, FittedQLearner):
            self._engine.set_threads(thread_counts.resolve(threads))

    def _most_samples(self) -> list[float]:
        # The user's columns may grow 10,000 times as wide as their ridge was made for.
        longest = 2e8 if self._encoder.constant else 1.001
        d = self._encoder.p * self._encoder.blocks
        # What a level forgets, it can take again; a sample's state is kept for some half-lives.
        forgotten = d * (HALF_LIVES_KEPT + 1) * math.log(2) * ("half_life" in self._settings)
        return [
            memory_bounds.most_samples(d, threshold, longest / self.ridge)
            + forgotten / math.log1p(threshold)
            for threshold in self._thresholds
        ]
