import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

class Clone:
    def __init__(
        self,
        points: _Array,
        actions: NDArray[np.int32],
        allowed: NDArray[np.bool_],
        n_fitted: int,
        n_per_kind: int,
        seed: np.random.SeedSequence,
    ) -> None: ...
    def fit(self, ridge: float, steps: int) -> tuple[float, _Array, _Array, _Array]: ...
