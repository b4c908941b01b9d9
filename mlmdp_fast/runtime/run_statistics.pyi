from typing import Any

import numpy as np
from numpy.typing import NDArray

CURVE_POINTS: int
UNLIMITED: int

class RunStatistics:
    episodes: int
    done: int
    last: int
    pause: int
    width: int
    final_from: int
    steps: int
    latest_return: float
    may_play: bool
    finished: bool
    sums: NDArray[np.float64]
    totals: NDArray[np.float64]
    marks: NDArray[np.float64]
    def __init__(self, episodes: int, steps: int | None = None) -> None: ...
    def add(self, total_reward: float, regret: float, steps: float, stored: float) -> None: ...
    def export(self) -> dict[str, NDArray[Any]]: ...
    def restore(self, saved: dict[str, NDArray[Any]]) -> None: ...
