"""Fitted Q-iteration, the default agent for continuous observations.

This class checks the settings. The learning rule is in `mlmdp_fast/fitted_q/`.
"""

from __future__ import annotations

from typing import Any

from mlmdp._agents.base import keeps_keywords
from mlmdp._agents.ladder import LadderUCB, checked_settings
from mlmdp._agents.spec import AgentSpec
from mlmdp._support import checks
from mlmdp.features._boxes import as_adaptive
from mlmdp.features._kinds import Features, _base
from mlmdp_fast.fitted_q.learner import WIDE, FittedQLearner
from mlmdp_fast.inputs.encoder import Encoder


class FittedQIteration(LadderUCB):
    """Fitted Q-iteration on features that it adapts to the task, with a bounded replay buffer.

    `make_agent("ladder", env)` returns one where the observations are continuous. It takes
    observations and rewards in their own units, and has no regret bound.

    Parameters
    ----------
    features : Features
        `PerAction(p, n_actions)` for observations of p numbers, or a `Function` that returns
        such. The agent builds ReLU and random Fourier features on those numbers.
    horizon : int
        The most steps of an episode; at least 2.
    alpha : float, optional
        The scale of the noise that is added to the weights for exploration. By default it follows
        the regression's residuals.
    ridge : float, optional
        The penalty of the regression that all actions share. By default it is 0.01 for up to 16
        numbers, and rises to 2 for wide observations.
    levels : int, optional
        The replay buffer holds 4^levels observations for each ReLU or Fourier feature. The default
        is 4.
    stationary : bool
        Must be True, since one value function serves all steps.
    replan_growth : float, optional
        Refit when the transitions have grown by this fraction. The default is 0.12, or 0.09 for
        observations of over 128 numbers.
    half_life : float, optional
        The number of episodes in which a transition loses half of its weight. By default nothing
        is forgotten.
    seed : int, optional
        For the features, the exploration and ties.
    ties : {"random", "first"}
        How to choose among actions with equal scores.
    threads : int, optional
        The most threads of a refit, of which it uses up to 16. By default, one for each core that
        the process may use, but no more than `OMP_NUM_THREADS`. The number changes no result, and
        `save` does not keep it.
    discount : float, optional
        The weight of the next step's value, from 0 to 0.999999. The agent looks about
        1 / (1 - discount) steps ahead. By default that is 100, or four times the horizon if that
        is less. While no episode has terminated, it is at most half of the horizon, or 20 if that
        is more.
    linear : bool, optional
        Cannot be True. With False, which `make_agent("ladder")` passes for your own features,
        `features` stays as you gave it, and `weights` and `gram` cover only its columns.

    Notes
    -----
    It shares no learning rule with `LadderUCB`. It derives from that class, and is saved under its
    name, so that programs and files which know it as a `LadderUCB` keep working.

    Examples
    --------
    >>> import gymnasium, mlmdp
    >>> agent = FittedQIteration(mlmdp.features.PerAction(4, n_actions=2), horizon=100, seed=0)
    >>> mlmdp.run(agent, gymnasium.make("CartPole-v1"), episodes=60, seed=0).final_return > 80
    True
    """

    _spec = AgentSpec(
        "fitted-q",
        "FittedQIteration",
        saved_as="ladder",
        episodic=True,
        pools_steps=True,
        adapts=True,
        takes_fixed_features=False,
        tuned_by_alpha=False,
        short_run={"levels": 2, "half_life": 3, "discount": 0.7},
    )

    @keeps_keywords
    def __init__(
        self,
        features: Features,
        horizon: int,
        *,
        alpha: float | None = None,
        ridge: float | None = None,
        levels: int | None = None,
        stationary: bool = True,
        replan_growth: float | None = None,
        half_life: float | None = None,
        seed: int | None = None,
        ties: str = "random",
        threads: int | None = None,
        discount: float | None = None,
        linear: bool | None = None,
    ) -> None:
        if (horizon := checks.whole("horizon", horizon)) == 1:
            raise ValueError(
                "fitted Q-iteration needs a horizon above 1: for a bandit, use LadderUCB "
                "(--agent ladder)"
            )
        if not checks.flag("stationary", stationary):
            raise ValueError(
                "fitted Q-iteration has one value function for all steps, so it needs a task that "
                "is the same at every step, and stationary=True: use LadderUCB (--agent ladder)"
            )
        if linear is not None and checks.flag("linear", linear):
            raise ValueError(
                "fitted Q-iteration is not linear in the features that it is given: leave linear "
                "out, or use LadderUCB (--agent ladder)"
            )
        adaptive, threads = as_adaptive(features, linear is not None), checks.threads(threads)
        box: Any = _base(adaptive)
        if ridge is None:  # many coordinates offer many ways to fit the noise
            ridge = 0.01 * min(max(box._width / 16, 1) ** 2, 200)
        levels = 4 if levels is None else levels
        if replan_growth is None:  # wide observations gain from replacing features more often
            replan_growth = 0.09 if box._width > WIDE else 0.12
        settings = checked_settings(
            horizon, alpha, ridge, levels, stationary, replan_growth, half_life, seed, ties
        )
        if discount is not None:  # else the key is absent, as in the digests of older checkpoints
            settings["discount"] = checks.discount(discount)
        if linear is None:
            features = adaptive
        else:
            settings["linear"] = False
        learner = FittedQLearner(
            width=box._width,
            n_per_kind=box._n_per_kind,
            n_linear=box._n_linear,
            n_actions=box.n_actions,
            seed=checks.stream(settings["seed"], "agent"),
            random_ties=checks.ties(ties) == "random",
            half_life=settings.get("half_life"),
            discount=settings.get("discount"),
            **{k: settings[k] for k in ("horizon", "levels", "ridge", "alpha", "replan_growth")},
        )
        encoder = Encoder("point", False, p=box._width, n_actions=box.n_actions)
        self._join(features, learner, encoder, settings, settings["levels"])
        self._set_threads(threads)
