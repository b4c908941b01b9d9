from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp_fast.common.learner import Learner
from mlmdp_fast.fitted_q.greedy_policy import GreedyPolicy

WIDE: int

class FittedQLearner(Learner):
    most_threads: int
    def __init__(
        self,
        *,
        horizon: int,
        width: int,
        n_per_kind: int,
        n_linear: int | None = None,
        n_actions: int,
        levels: int,
        ridge: float,
        alpha: float | None,
        seed: np.random.SeedSequence,
        random_ties: bool,
        replan_growth: float,
        half_life: float | None,
        discount: float | None = None,
    ) -> None: ...
    def set_threads(self, threads: int) -> None: ...
    def new_policy(self) -> GreedyPolicy: ...
    def export_policy(self) -> dict[str, NDArray[Any]]: ...
