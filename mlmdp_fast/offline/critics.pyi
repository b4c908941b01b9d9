from typing import Any

import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

class _Loads:
    temperature: float
    def __init__(self, **sizes: Any) -> None: ...
    def load(
        self, transitions: dict[str, NDArray[Any]], log_probabilities: _Array, discount: float
    ) -> None: ...

class Critic(_Loads):
    def set_threads(self, threads: int) -> None: ...
    def train(self, schedule: list[int]) -> tuple[_Array, _Array]: ...

class TableCritic(_Loads):
    def train(self, schedule: list[int]) -> _Array: ...
