from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp_fast.plan import Plan
from mlmdp_fast.ridge import Ridge
from mlmdp_fast.rule import Rule

LIVES_KEPT: int

def fixed_bytes(horizon: int, groups: int, levels: int, blocks: int, p: int) -> int: ...

class Engine:
    ridge: Ridge
    plan: Plan
    rule: Rule
    generator: np.random.PCG64
    stored: int
    seen: int
    plans: int
    frozen: bool
    def __init__(
        self,
        rule: Rule,
        *,
        horizon: int,
        levels: int,
        blocks: int,
        p: int,
        ridge: float,
        seed: np.random.SeedSequence,
        random_ties: bool,
        pooled: bool = False,
        replan_growth: float = 0.0,
        grid: float = 0.0,
        idle_reward: float = 0.0,
        half_life: float | None = None,
    ) -> None: ...
    def freeze(self) -> None: ...
    def counts(self) -> NDArray[np.int64]: ...
    def grams(self, step: int) -> NDArray[np.float64]: ...
    def most_actions(self) -> int: ...
    def nbytes(self) -> int: ...
    def export(self) -> dict[str, NDArray[Any]]: ...
    def restore(self, saved: dict[str, NDArray[Any]], row_per_slot: bool) -> None: ...
