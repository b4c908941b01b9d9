from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmdp_fast.common.learner import Learner

_Array = NDArray[np.float64]
_Saved = dict[str, NDArray[Any]]

class Inputs:
    n_states: int
    time_limit: int
    width: int
    is_table: bool
    def __init__(self, saved: _Saved) -> None: ...
    def __call__(
        self, points: _Array, steps: NDArray[np.int64], standardised: bool = True
    ) -> _Array: ...

class Ensemble(Learner):
    p: int
    inputs: Inputs
    def __init__(self, saved: _Saved, *, horizon: int, seed: int, random_ties: bool) -> None: ...
    def latest(self) -> tuple[int, _Array, _Array, _Array, _Array]: ...
    def score(self, inputs: _Array, allowed: NDArray[Any]) -> _Array: ...
    def held_out(
        self, inputs: _Array, allowed: NDArray[np.bool_], sides: NDArray[np.uint8]
    ) -> tuple[NDArray[np.int64], NDArray[np.int64], _Array, NDArray[np.float32]]: ...
