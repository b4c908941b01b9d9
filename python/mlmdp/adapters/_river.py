"""Wraps a `Bandit` as a contextual policy for river's `bandit` module."""

from __future__ import annotations

from typing import Any

from river import metrics
from river.bandit.base import ContextualPolicy

from mlmdp._agents.bandit import Bandit


class RiverPolicy(ContextualPolicy):
    """A `Bandit` with river's `pull` and `update`.

    Parameters
    ----------
    half_life : float, optional
        The number of updates after which a reward has half of its weight. By default nothing is
        forgotten.
    seed : int, optional
        The bandit's seed.
    reward_obj, reward_scaler, burn_in
        As for river's own policies. river's model selection sets `reward_obj` to its metric, and
        the reward is then that metric on one prediction, negated if it is a loss.

    Attributes
    ----------
    bandit : Bandit
        The bandit inside. Use it for `probabilities`, `rank` and `save`.
    """

    def __init__(
        self,
        half_life: float | None = None,
        seed: int | None = None,
        reward_obj: Any = None,
        reward_scaler: Any = None,
        burn_in: int = 0,
    ) -> None:
        if isinstance(reward_obj, metrics.base.Metric) and not isinstance(
            reward_obj, (metrics.base.MeanMetric, metrics.Accuracy)
        ):
            raise ValueError(
                f"{type(reward_obj).__name__} does not score a single prediction: give a metric "
                "that is a mean over predictions, such as Accuracy, LogLoss or MAE"
            )
        super().__init__(reward_obj, reward_scaler, burn_in)
        self.half_life, self.seed = half_life, seed  # river clones by these names
        self.bandit = Bandit(half_life, seed)

    def _pull(self, arm_ids: Any, context: Any) -> Any:
        return self.bandit.choose(context, arm_ids).action

    def update(self, arm_id: Any, context: Any = None, reward: Any = ...) -> None:
        """Learn a reward. river's `evaluate` calls `update(arm_id, reward)`, which works too.

        With a metric as `reward_obj`, the call is `update(arm_id, y_true, y_pred)`.
        """
        if isinstance(self.reward_obj, metrics.base.Metric):
            (score := self.reward_obj.clone()).update(context, reward)
            self.bandit.learn(None, arm_id, score.get() * (1 if score.bigger_is_better else -1))
            super().update(arm_id, None, context, reward)
            return
        if reward is ...:
            context, reward = None, context
        self.bandit.learn(context, arm_id, reward)
        super().update(arm_id, context, float(reward))
